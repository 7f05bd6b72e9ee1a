"""Find the noise that detectors share, band by band, by factor analysis of the residual."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.design import Design
from ..._model.noise import GroupNoise, Noise
from ..._solvers.matrix_free import MatrixFreeSolver
from ..fit import Change, Fit

_DOF_PER_MODE = 8
_EM_STEPS = 20
_GAIN_MISMATCH = 0.25


def find_common_modes(fit: Fit) -> Change | None:
    if not fit.estimating or fit.noiseless:
        return None
    noise = with_common_modes(fit.solver, fit.noise, fit.step.dof, fit.options.common_modes)
    return None if noise is fit.noise else Change(noise=noise)


def with_common_modes(solver: MatrixFreeSolver, noise: Noise, dof: Array, most: int) -> Noise:
    """Steady noise with its shared modes found anew; the same object if there are none."""
    groups = list(noise.groups)
    for number, group in enumerate(groups):
        if group.n_detectors > 1:
            counted = noise.view(dof, number)[:, : group.n_detectors].sum(axis=0).mean(axis=0)
            if group.n_modes:  # each mode has taken a detector's worth from the rest
                counted = noise.view(dof, number).sum(axis=(0, 1)) / group.n_detectors
            covariance = _residual_covariance(solver, noise, number)
            factors = [factorise(s, n, most) for s, n in zip(covariance, counted, strict=True)]
            if group.n_modes or any(shared.size for _, shared in factors):
                groups[number] = _with_modes(group, factors, _copointed(solver.design, number, group))
    return noise if tuple(groups) == noise.groups else Noise(tuple(groups))


def _residual_covariance(solver: MatrixFreeSolver, noise: Noise, number: int) -> Array:
    """(cells, detectors, detectors), with what the fit absorbs from the probes put back."""
    system, group = solver.system(noise), noise.groups[number]
    shape = (len(group.edges) - 1, group.n_detectors, group.n_detectors)
    size = int(np.prod(shape))

    def add(i: int, total: Array) -> None:
        panel, weights = system.design.panels[i], system.weights[i]
        terms = [(1.0, system.residual_modes(i, solver.solution))]
        for probe, solution in zip(solver.probes, solver.probe_solutions, strict=True):
            share = 1 / len(solver.probes)
            terms.append((share, weights.draw(probe.keys(panel.group, panel.epochs))))
            terms.append((-share, system.residual_modes(i, solution, probe)))
        for cell, matrix in enumerate(total[:size].reshape(shape)):
            for share, modes in terms:
                part = np.concatenate(modes[:, :, weights.bounds[cell] : weights.bounds[cell + 1]], 1)
                matrix += share * (part @ part.T)
        total[size:] += len(panel.epochs) * np.diff(weights.bounds)

    own = [i for i, panel in enumerate(system.design.panels) if panel.group == number]
    total = system.design.team.accumulate(add, own, size + shape[0])
    covariance = total[:size].reshape(shape) / np.maximum(total[size:], 1)[:, None, None]
    total_level = group.total_level()[0]
    for cell, matrix in enumerate(covariance):  # probes can overshoot where a band has few modes
        np.fill_diagonal(matrix, np.maximum(np.diag(matrix), total_level[:, cell] / 2))
    # Putting back what the probes lost can leave negative eigenvalues, which no covariance has.
    scale = np.sqrt(np.einsum("cii->ci", covariance))
    scale = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(covariance / scale)
    return (vectors * np.maximum(np.abs(values), 1e-12)[:, None]) @ vectors.swapaxes(1, 2) * scale


def factorise(covariance: Array, dof: float, most: int) -> tuple[Array, Array]:
    """Own variances D and loadings V, with covariance = diag(D) + V V^T and no spurious mode."""
    n, variance = len(covariance), np.diag(covariance)
    own, shared = variance, np.zeros((n, 0))
    # The largest eigenvalue of pure noise (Marchenko & Pastur), with a margin.
    chance = max((1 + (np.sqrt(n) + 2.5) / np.sqrt(max(dof, 1))) ** 2, 1.1)
    for rank in range(1, min(most, n // 2, int(dof // _DOF_PER_MODE)) + 1):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(own, own)))
        if values[-rank] < chance and (rank > 1 or values[0] > 0.1 / chance or dof < 4 * n):
            break
        strength = np.sqrt(np.maximum(values[-rank:] - values[:-rank].mean(), 0))
        shared = np.sqrt(own)[:, None] * vectors[:, -rank:] * strength
        own = np.maximum(variance - np.sum(shared**2, axis=1), 1e-6 * variance)
        for _ in range(_EM_STEPS):
            weighted = shared.T / own
            unexplained = np.linalg.pinv(np.eye(rank) + weighted @ shared, hermitian=True)
            cross = covariance @ (gain := unexplained @ weighted).T
            shared = cross @ np.linalg.pinv(unexplained + gain @ cross, hermitian=True)
            own = np.maximum(variance - np.sum(shared * cross, axis=1), 1e-6 * variance)
    # Uncorrelated modes, strongest first, so that each one's level can be fitted by itself.
    turn = np.linalg.eigh((shared.T / own) @ shared)[1][:, ::-1]
    return own, shared @ turn


def _copointed(design: Design, number: int, group: GroupNoise) -> Array:
    """For each detector, the first one that sees the same pixels at the same times."""
    panels = [panel for panel in design.panels if panel.group == number and design.n_pixels]

    def add(i: int, total: Array) -> None:
        panel = panels[i]
        step = 1 + panel.length // 64
        index = panel.blocks[0].index[:, 0].reshape(panel.signal.shape)[0, :, ::step]
        good = panel.good()[0, :, ::step]
        both = good[:, None] & good
        total += (np.sum(both & (index[:, None] == index), axis=2) - both.sum(axis=2) / 2).ravel()

    n = group.n_detectors
    same = design.team.accumulate(add, range(len(panels)), n * n).reshape(n, n) > 0
    return (same | np.eye(n, dtype=bool)).argmax(axis=1)


def _with_modes(group: GroupNoise, factors: list[tuple[Array, Array]], twin: Array) -> GroupNoise:
    n_epochs, n = len(group.level), group.n_detectors
    n_modes = max(shared.shape[1] for _, shared in factors)
    loadings = np.zeros((len(factors), n, n_modes))
    level = np.empty((n + n_modes, len(factors)))
    for cell, (own, shared) in enumerate(factors):
        level[:n, cell], level[n:, cell] = own, own.mean()
        for mode, vector in enumerate(shared.T):
            # Two detectors that see the same pixels, with slightly different shares of a mode, most likely differ in
            # gain. The fit would find a difference of the two that is free of the mode, expect some sky in it, see
            # none, and so erase the sources. Equal shares prevent that.
            mean = (np.bincount(twin, vector) / np.maximum(np.bincount(twin), 1))[twin]
            vector = np.where(np.abs(vector - mean) < _GAIN_MISMATCH * np.abs(mean), mean, vector)
            if norm := np.linalg.norm(vector):
                loadings[cell, :, mode], level[n + mode, cell] = vector / norm, norm**2
    blank = GroupNoise.stationary(group.edges, n_epochs, n + n_modes, group.shape)
    return replace(blank, level=np.tile(level, (n_epochs, 1, 1)), loadings=loadings)

"""Find the noise that detectors share, band by band, by factor analysis of the residual."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.noise import GroupNoise, Noise
from ..._solvers.matrix_free import MatrixFreeSolver
from ..factor_analysis import Covariance, factorise
from ..fit import Fit
from ..model import Proposal

_FEW_DETECTORS = 12
_NEARLY = 0.25
_SAME_LEVEL = 1.3
_WORTH_A_MODE = 3.0  # its variance summed over the detectors, in units of their own


def find_common_modes(fit: Fit) -> Proposal | None:
    noise = with_common_modes(fit.solver, fit.noise, fit.step.dof, fit.options.common_modes)
    if noise is fit.noise:
        return None
    known = fit.noise.is_shared
    same = all(_own_levels_agree(*pair) for pair in zip(noise.groups, fit.noise.groups, strict=True))
    return fit.propose(noise=noise, ends_turn=known, minor=known and same)


def _own_levels_agree(new: GroupNoise, old: GroupNoise) -> bool:
    """In every band, for the median detector."""
    ratios = new.level[0, : new.n_detectors] / old.level[0, : old.n_detectors]
    return bool(np.abs(np.median(np.log(ratios), axis=0)).max() < np.log(_SAME_LEVEL))


def with_common_modes(solver: MatrixFreeSolver, noise: Noise, dof: Array, most: int) -> Noise:
    """Steady noise with its shared modes found anew; the same object if there are none."""
    groups = list(noise.groups)
    for number, group in enumerate(groups):
        if group.n_detectors > 1 and most:
            # Each mode has taken a detector's worth from the rest.
            counted = noise.view(dof, number).sum(axis=(0, 1)) / group.n_detectors
            factors = [
                factorise(cell, n, most) for cell, n in zip(_covariances(solver, noise, number), counted, strict=True)
            ]
            if group.n_modes or any(shared.size for _, shared in factors):
                groups[number] = with_modes(group, [_even_if_nearly(*pair, most) for pair in factors])
    return noise if tuple(groups) == noise.groups else Noise(tuple(groups))


def _covariances(solver: MatrixFreeSolver, noise: Noise, number: int) -> Iterator[Covariance]:
    """Between the detectors' residuals, in each cell.

    The map absorbs a fair share of a few detectors' noise, and the probes show how much to put back.
    """
    system, group, team = solver.system(noise), noise.groups[number], solver.design.team
    own = [i for i, panel in enumerate(solver.design.panels) if panel.group == number]
    residuals = team.map(lambda i: system.residual_modes(i, solver.solution), own)
    terms = [(1.0, i, modes) for i, modes in zip(own, residuals, strict=True)]
    few = group.n_detectors <= _FEW_DETECTORS
    for probe, solution in zip(solver.probes if few else (), solver.probe_solutions, strict=False):
        for i in own:
            drawn = system.weights[i].draw(probe.keys(number, solver.design.panels[i].epochs))
            terms += [
                (1 / len(solver.probes), i, drawn),
                (-1 / len(solver.probes), i, system.residual_modes(i, solution, probe)),
            ]
    counts = team.sum(
        sum(
            (len(solver.design.panels[i].epochs) * np.diff(system.weights[i].bounds) for i in own),
            np.zeros(len(group.edges) - 1),
        )
    )
    for cell, (count, level) in enumerate(zip(counts, group.total_level()[0].T, strict=True)):
        parts = [
            (
                share / max(count, 1),
                np.concatenate(modes[:, :, slice(*system.weights[i].bounds[cell : cell + 2])], 1, dtype=float),
            )
            for share, i, modes in terms
        ]
        yield Covariance.of(parts, level, team)


def _even_if_nearly(own: Array, shared: Array, most: int) -> tuple[Array, Array]:
    """Give a mode that all detectors see nearly alike to all of them exactly alike, and the rest to another mode.

    Small differences in such a mode are more likely errors of gain than a view of the sky that is free of it.
    The fit would expect some sky in those differences, see none, and erase the large scales.
    """
    if not shared.size or np.abs(rest := shared[:, 0] - (mean := shared[:, 0].mean())).max() > _NEARLY * abs(mean):
        return own, shared
    # The rest may lie along the other modes, so they are all made uncorrelated again.
    others = np.column_stack([shared[:, 1:], rest])
    strength, turn = np.linalg.eigh((others.T / own) @ others)
    kept = max(shared.shape[1] - 1, min(np.count_nonzero(strength > _WORTH_A_MODE), most - 1, len(own) - 2))
    others = others @ turn[:, ::-1]
    return own + np.sum(others[:, kept:] ** 2, axis=1), np.column_stack([np.full(len(own), mean), others[:, :kept]])


def with_modes(group: GroupNoise, factors: list[tuple[Array, Array]]) -> GroupNoise:
    """From each cell's own variances and loadings."""
    n_epochs, n = len(group.level), group.n_detectors
    n_modes = max(shared.shape[1] for _, shared in factors)
    loadings, level = np.zeros((len(factors), n, n_modes)), np.empty((n + n_modes, len(factors)))
    for cell, (own, shared) in enumerate(factors):
        level[:n, cell], level[n:, cell] = own, own.mean()
        for mode, vector in enumerate(shared.T):
            if norm := np.linalg.norm(vector):
                # Rounding decides an eigenvector's sign, and the probes' noise must not depend on that.
                sign = 1 if vector @ np.sqrt(np.arange(1, n + 1)) > 0 else -1
                loadings[cell, :, mode], level[n + mode, cell] = sign * vector / norm, norm**2
    blank = GroupNoise.stationary(group.edges, n_epochs, n + n_modes, group.shape)
    return replace(blank, level=np.tile(level, (n_epochs, 1, 1)), loadings=loadings)

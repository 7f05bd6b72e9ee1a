"""Find the noise that detectors share, band by band: what is smooth across the array, and by factor analysis the rest.

The air and the sky's large scales look much alike to the detectors. A mode whose loadings are only nearly those of the
air, through errors of gain or of its own estimate, seems to tell the two apart. The fit then expects some sky in the
difference, sees none, and erases the large scales. So smooth modes get loadings that are exactly polynomials.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.noise import GroupNoise, Noise
from ..._sky.polynomials import monomials, orthonormal
from ..._solvers.matrix_free import MatrixFreeSolver
from ..chance import mean_square_limit
from ..factor_analysis import Covariance, factorise
from ..fit import Fit
from ..floors import floored
from ..model import Proposal

_FEW_DETECTORS = 12
_NEARLY = 0.25  # a mode is smooth if its rough part has less than this share of its rms
_QUIETER = 0.85
_WORTH_A_MODE = 3.0  # its variance summed over the detectors, in units of their own


def find_common_modes(fit: Fit) -> Proposal | None:
    if (noise := with_common_modes(fit, fit.noise, fit.step.dof)) is fit.noise:
        return None
    known = fit.noise.is_shared
    quieter = any(_is_quieter(*pair) for pair in zip(floored(fit, noise).groups, fit.noise.groups, strict=True))
    return fit.propose(noise=noise, ends_turn=True, minor=known and not quieter)


def _is_quieter(new: GroupNoise, old: GroupNoise) -> bool:
    """In the median detector's own noise, over all bands. The other finders then see more."""
    ratios = new.level[0, : new.n_detectors] / old.level[0, : old.n_detectors]
    return bool(np.median(np.log(ratios), axis=0).mean() < np.log(_QUIETER))


def with_common_modes(fit: Fit, noise: Noise, dof: Array) -> Noise:
    """Steady noise with its shared modes found anew; the same object if there are none."""
    groups, most = list(noise.groups), fit.options.common_modes
    for number, group in enumerate(groups):
        if group.n_detectors == 1 or not most:
            continue
        # Each mode has taken a detector's worth from the rest.
        counted = noise.view(dof, number).sum(axis=(0, 1)) / group.n_detectors
        patterns = _smooth_patterns(fit.layout.directions[number], group.n_detectors, most)
        factors, shown = [], np.zeros(len(patterns), dtype=bool)
        for covariance, n in zip(_covariances(fit.solver, noise, number, counted), counted, strict=True):
            own, rest = _apart_from_smooth(*factorise(covariance, n, most), np.vstack(patterns), n)
            rest = rest[:, :0] if fit.model.losses else rest  # they may be the sky that was lost
            found = np.array([np.sum(basis.T * covariance.times(basis.T)) for basis in patterns])
            expected = np.array([np.sum(basis**2 * own) + np.sum((basis @ rest) ** 2) for basis in patterns])
            sizes = np.array(list(map(len, patterns)))
            # What the band below has shown needs no more than one sigma here.
            limits = np.where(shown, 1 + np.sqrt(2 / (n * sizes)), mean_square_limit(n * sizes, counted.size * sizes.size))
            shown = found > limits * expected
            rms = np.repeat(np.sqrt(shown * (found - expected) / sizes), sizes)
            factors.append((own, np.hstack([(np.vstack(patterns).T * rms)[:, rms > 0], rest])[:, :most]))
        if group.n_modes or any(shared.size for _, shared in factors):
            groups[number] = _with_modes(group, factors)
    return noise if tuple(groups) == noise.groups else Noise(tuple(groups))


def _smooth_patterns(directions: Array | None, n_detectors: int, most: int) -> list[Array]:
    """For each degree from zero up, orthonormal polynomials across the array. They number half of it at the most."""
    found = [np.full((1, n_detectors), n_detectors**-0.5)]
    for terms in () if directions is None else monomials(directions):
        basis = np.vstack(found)
        new = orthonormal(terms - terms @ basis.T @ basis, 1e-4 * np.sum(terms**2))
        if not len(new) or len(basis) + len(new) > min(n_detectors // 2, most):
            break
        found.append(new)
    return found


def _apart_from_smooth(own: Array, shared: Array, basis: Array, dof: float) -> tuple[Array, Array]:
    """Of modes that are nearly smooth only the rough part is kept, and only if it is worth a mode."""
    rough = shared - basis.T @ (basis @ shared)
    strength, turn = (x[..., ::-1] for x in np.linalg.eigh((rough.T / own) @ rough))
    shared, rough = shared @ turn, rough @ turn
    is_smooth = strength < _NEARLY**2 * np.sum(shared.T**2 / own, axis=1)
    by_chance = (np.sqrt(len(own)) + 2.5) ** 2 / max(dof, 1)  # from the errors of a mode's own loadings
    kept = ~is_smooth | ((strength > max(_WORTH_A_MODE, by_chance)) & (np.arange(len(strength)) < len(own) - 2))
    return own + np.sum(rough[:, ~kept] ** 2, axis=1), np.where(is_smooth, rough, shared)[:, kept]


def _covariances(solver: MatrixFreeSolver, noise: Noise, number: int, dof: Array) -> Iterator[Covariance]:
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
    counts = noise.view(solver.modes(noise), number)[:, 0].sum(axis=0) if few else dof
    for cell, (count, level) in enumerate(zip(counts, group.total_level()[0].T, strict=True)):
        spans = {i: slice(*system.weights[i].bounds[cell : cell + 2]) for i in own}
        flat = {i: _flattening(modes, spans[i], level) for i, modes in zip(own, residuals, strict=True)}
        parts = [(share / max(count, 1), np.concatenate(modes[..., spans[i]] * flat[i], 1)) for share, i, modes in terms]
        yield Covariance.of(parts, level, team)


def _flattening(modes: Array, span: slice, level: Array) -> Array:
    """Factors that take the slope out of a band's own noise. Its slowest few modes would pass for shared ones."""
    if span.stop < 1.3 * span.start:
        return np.ones(span.stop - span.start)
    band, log_k = modes[..., span].astype(float), np.log(np.arange(span.start, span.stop))
    power = np.einsum("edk,d->k", (band - band.mean(axis=1, keepdims=True)) ** 2, 1 / level) + 1e-300
    log_k -= log_k.mean()
    weight = np.exp(-log_k * (log_k @ np.log(power)) / (log_k @ log_k + 1))
    return np.sqrt(weight * power.sum() / (weight @ power))


def _with_modes(group: GroupNoise, factors: list[tuple[Array, Array]]) -> GroupNoise:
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

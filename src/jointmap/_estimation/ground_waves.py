"""Whether the residual holds a ground. It is sought in a few waves across the range of azimuth, and in two ways.

Each detector sees it a little differently, which neither the sky nor the air can take up. What all have in common
shows only as far as the field has turned.
"""

import numpy as np

from .._base import Array
from .._model.runs import filled_in
from .._model.terms.ground import EVERY_OBSERVATION, Ranges, azimuth_in_range
from .._solvers.probes import Source
from .chance import beyond_chance, mean_square_limit
from .derivatives import Derivatives, Quantity
from .evidence import moving_together, some_panels
from .fit import Fit

_WAVES = 5
_SLOWEST_MODE = 4  # slower ones are too few to measure their own noise
_FEW_DETECTORS = 8  # more show the ground in their differences
_MOST_MODES = 256  # to measure how alike the detectors' noise is
_LEAST_SHARE = 0.3  # of what follows the azimuth must fail to turn with the sky, or it is sky with another fault
_MOSTLY = 0.7
_MOST_TAKEN = 10.0  # by this factor: a wrong delay or filter reaches beyond the loose samples
_MOST_ITERATIONS = 40
_TRIALS = 4  # two ways, of a ground that lasts and of one that changes


def shows_ground(fit: Fit, ranges: Ranges, wrong: float, by_direction: bool = False) -> bool:
    """`wrong` is the share by which the fitted sky and noise may still be off."""
    layout, apart = fit.layout, EVERY_OBSERVATION not in ranges
    waves = {i: _waves(fit, i, ranges, by_direction) for i in some_panels(fit)}
    of_the_sky = wrong if _curved_share(fit, waves) < _MOSTLY else 0.0
    if _differs_by_detector(fit, waves, layout.row_channels if apart else layout.owners, wrong, of_the_sky):
        return True
    observations = [rows if apart else np.zeros_like(rows) for rows in layout.row_observations]
    few = max(len(group.detectors) for group in layout.groups) <= _FEW_DETECTORS
    return few and _is_in_all_detectors(fit, waves, observations, wrong)


def _waves(fit: Fit, i: int, ranges: Ranges, by_direction: bool) -> Array:
    """Their modes on panel i, as (epochs, waves, length). The first detector's azimuth stands for all."""
    sheet = fit.layout.sheets[i].part(slice(None, None, fit.design.panels[i].n_detectors))
    az, low, high = azimuth_in_range(fit.layout, sheet, ranges)
    place = (az - low[:, None]) / (high - low)[:, None]
    for row, known in zip(place, sheet.present & np.isfinite(place), strict=True):
        row[:] = filled_in(row.clip(0, 1), known)
    orders = np.arange(_WAVES) if by_direction else np.arange(1, _WAVES + 1)  # an even ground is only an offset
    waves = np.cos(np.pi * orders[:, None] * place[:, None])
    modes = fit.system.to_modes(waves * np.gradient(place, axis=1)[:, None] if by_direction else waves)
    modes[..., :_SLOWEST_MODE] = 0
    return modes


def _sky_modes(fit: Fit, i: int) -> Array:
    """As far as a wrong response could leave it in the residual: loose samples take up most of that."""
    panel, system = fit.design.panels[i], fit.system
    seen, weights = Derivatives(fit, fit.solver.solution).pattern(i, Quantity.GAIN), system.row_weights[i]
    if len(panel.loose):
        seen -= np.median(seen, axis=1, keepdims=True)
        seen.reshape(-1)[panel.loose] /= np.minimum(1 + weights[panel.loose // panel.length] * panel.slack, _MOST_TAKEN)
    return system.to_modes(seen.reshape(panel.signal.shape))


def _curved_share(fit: Fit, waves: dict[int, Array]) -> float:
    """Of the fitted sky's power, what follows the azimuth alike in all detectors, and is no slope.

    A sky that is mostly so is the ground itself, and excuses nothing.
    """
    sums = np.zeros(2)
    for i, own in waves.items():
        seen = _sky_modes(fit, i)[..., _SLOWEST_MODE:]
        basis = np.linalg.qr(own[..., _SLOWEST_MODE:].swapaxes(1, 2))[0][..., 1:]
        sums += seen.shape[1] * np.sum(np.einsum("ek,eka->ea", seen.mean(axis=1), basis) ** 2), np.sum(seen**2)
    curved, total = fit.design.team.sum(sums)
    return float(curved / (total + 1e-300))


def _normal(fit: Fit, parts: list[tuple[Array, Array, Array]]) -> tuple[Array, Array]:
    """For each owner, the waves' scores in the residual and in the sky, and their inverse weight matrix."""
    n = len(fit.layout.channels)
    scores, weights = np.zeros((n, 2, _WAVES)), np.zeros((n, _WAVES, _WAVES))
    for owners, score, weight in parts:
        np.add.at(scores, owners, score)
        np.add.at(weights, owners, weight)
    return fit.design.team.sum(scores), np.linalg.pinv(fit.design.team.sum(weights), 1e-4, hermitian=True)


def _differs_by_detector(
    fit: Fit, waves: dict[int, Array], owners: list[Array], wrong: float, of_the_sky: float
) -> bool:
    """The residual less the mean detector is weighted by its own spectrum: shared modes would hide such a ground."""
    parts, alike = [], [1.0]
    for i, own in waves.items():
        if fit.design.panels[i].n_detectors < 2 or not own.any():
            continue
        score, matrix, together = _less_the_mean_detector(fit, i, own)
        parts.append((owners[i], score, matrix))
        alike.append(together)
    scores, inverse = _normal(fit, parts)
    left, sky = np.einsum("ova,oab,ovb->vo", scores, inverse, scores) / _WAVES
    return beyond_chance(
        np.repeat(left / ((1 + wrong) ** 2 + of_the_sky**2 * sky), _WAVES), _TRIALS, max(fit.design.team.join(alike))
    )


def _less_the_mean_detector(fit: Fit, i: int, waves: Array) -> tuple[Array, Array, float]:
    """For each row, the waves' scores and their weight matrix; and how many rows at a time scatter alike."""
    rest = fit.system.residual_modes(i, fit.solver.solution)
    rest -= rest.mean(axis=1, keepdims=True)
    k = np.arange(rest.shape[2])
    octave = np.log2(np.maximum(k, _SLOWEST_MODE) / _SLOWEST_MODE).astype(int)
    power, size = (np.einsum("edk,edk->k", x, x) * (k >= _SLOWEST_MODE) for x in (rest, waves))
    weight = (np.bincount(octave) / (np.bincount(octave, power) + 1e-300))[octave]
    share = (np.bincount(octave, size) / np.bincount(octave))[octave] * weight  # of the test, in each mode
    share[:_SLOWEST_MODE] = 0
    # Each detector's own noise, in the modes that count.
    level = np.einsum("edk,edk,k->d", rest, rest, share * weight)[:, None, None] / (share.sum() * len(rest)) + 1e-300
    score = np.stack([x @ (waves * weight).swapaxes(1, 2) for x in (rest, _sky_modes(fit, i))], 2) / level
    matrix = np.einsum("eak,ebk->eab", waves * weight, waves)[:, None] / level
    order = np.argsort(-share)
    used = order[: np.clip(np.searchsorted(np.cumsum(share[order]), 0.8 * share.sum()), 8, _MOST_MODES)]
    together = moving_together(np.hstack(rest[..., used] * np.sqrt(weight[used]))[:, :_MOST_MODES])
    return score.reshape(-1, 2, _WAVES), matrix.reshape(-1, _WAVES, _WAVES), together


def _is_in_all_detectors(fit: Fit, waves: dict[int, Array], observations: list[Array], wrong: float) -> bool:
    """The map takes up most of such a ground, and so tells its shape. The residual must hold the rest of that shape."""
    design, system, parts = fit.design, fit.system, []
    for i, own in waves.items():
        panel, weigh = design.panels[i], system.weights[i].weigh
        views = system.residual_modes(i, fit.solver.solution), _sky_modes(fit, i)
        score = np.einsum("vek,eak->eva", [weigh(view).sum(axis=1) for view in views], own)
        matrix = np.einsum("eak,ek,ebk->eab", own, weigh(np.ones(panel.signal.shape)).sum(axis=1), own)
        parts.append((observations[i][:: panel.n_detectors], score, matrix))
    scores, inverse = _normal(fit, parts)
    dof, left, both = _WAVES * int(inverse.any(axis=(1, 2)).sum()), scores[:, 0], scores.sum(axis=1)
    shape, limit = np.einsum("oab,ob->oa", inverse, both), dof * mean_square_limit(dof, _TRIALS)
    if np.einsum("oa,oab,ob->", left, inverse, left) > limit + wrong**2 * np.sum(shape * both):
        return True
    if not np.sum(shape * both) > limit:
        return False

    def ground(i: int) -> Array:
        size = design.panels[i].signal.shape
        if i not in waves:
            return np.zeros(size)
        modes = np.einsum("ea,eak->ek", shape[observations[i][:: size[1]]], waves[i])
        return np.repeat(system.to_samples(modes)[:, None], size[1], axis=1)

    def against_ground(solution: Array, source: Source) -> float:
        """The product of a residual with the ground's, under N^-1. It is right even if a solve is not finished."""
        own = sum(np.sum(pattern(i) * system.weighted_residual(i, solution, source)) for i in waves)
        return design.team.total(own) - system.dot(mapped, system.gradient(solution, source))

    pattern, mapped = design.team.collect(ground, design.numbers).__getitem__, np.zeros(design.size)
    system.solve(mapped, pattern, tolerance_sigma=1.0, max_iterations=_MOST_ITERATIONS)
    found, expected = against_ground(fit.solver.solution, None), against_ground(mapped, pattern)
    return bool(found > (_LEAST_SHARE + wrong) * expected > 0 and found**2 > limit * expected)

"""Relative gains, and their slow drift, from noise that all detectors see: the air.

In the octaves where that noise is far above their own, each detector's residual is regressed on their mean c:

    e_d = c x sum over k of a_dk P_k(t)

for Legendre polynomials P_k over each observation. a_d0 is the gain, and the rest are its drift. Each octave is
weighted by what the gain leaves in it, so no noise model is needed, and the errors include tilts of the air.
"""

from collections.abc import Iterator

import numpy as np

from .._base import Array
from .._model.instrument import drift_phase
from .._model.panel import Panel
from .contrast import OVERLAP
from .fit import Fit
from .priors import Estimate
from .white_level import white_variance

_NARROWEST, _OCTAVES = 2, 12  # of the contrasts' widths, in samples
_FEWEST_CONTRASTS, _FEWEST_IN_ALL = 4, 24  # in an octave; and in all that are used, or their scatter says too little
_MANY, _FEWEST_OF_MANY = 12, 6  # so many detectors show each other's scatter, and each needs fewer contrasts
_PRIOR_DOF = 12  # that the octave before counts for, in the variance of the next
_SLOW_OCTAVES = 5  # the air dominates one of so many slowest, unless it is no air
_RARE_DIP = 0.01  # the chance that white noise seems to end; red air does so far more rarely
_WIDEST_DRIFT = 0.05  # of the first degree, in one step; each higher one's is that over its degree
_DOMINANT = 5.0  # the shared variance in the median detector, over its own


def air_gains(fit: Fit, degree: int = 0) -> Estimate:
    """a_dk as (1 + degree, channels), for the data as they are now corrected. An observation's median gain is 1."""
    layout, n_terms = fit.layout, 1 + degree
    shape = len(layout.channels), _OCTAVES, 2 + 2 * n_terms
    gram_shape = len(layout.spans_s), _OCTAVES, n_terms, n_terms

    def unpacked(total: Array) -> tuple[Array, Array]:
        return total[: np.prod(shape)].reshape(shape), total[np.prod(shape) :].reshape(gram_shape)

    def add(i: int, total: Array) -> None:
        panel, sheet = fit.design.panels[i], layout.sheets[i]
        sums, gram = unpacked(total)
        n_epochs, n_detectors, _ = panel.signal.shape
        channels = layout.row_channels[i].reshape(n_epochs, -1)
        white = white_variance(panel).reshape(n_epochs, -1)
        # A blind detector is quiet, and must not outweigh the rest.
        weight = 1 / np.maximum(white, np.median(white, axis=1, keepdims=True) + 1e-300)
        firsts = range(0, len(sheet.segments), n_detectors)
        phase = np.array([drift_phase(sheet.times_s(r), layout.spans_s[sheet.segments[r].observation]) for r in firsts])
        for octave, (value, valid, middles) in enumerate(_octaves(panel, fit.solver.solution)):
            shared = _mean_detector(value, valid, weight)
            columns = shared[..., None] * np.polynomial.legendre.legvander(phase[:, middles], degree)
            crossed = (np.einsum("edt,etk->edk", x, columns) for x in (valid * shared[:, None], value))
            np.add.at(sums[:, octave], channels, np.dstack([valid.sum(axis=2), np.sum(value**2, axis=2), *crossed]))
            products = np.einsum("etk,etl->ekl", columns, columns)
            np.add.at(gram[:, octave], layout.channel_observations[channels[:, 0]], products)

    may_share = fit.model.noise is None or fit.noise.is_shared
    several = [i for i, panel in enumerate(fit.design.panels) if may_share and panel.n_detectors > 1]
    sums, grams = unpacked(layout.team.accumulate(add, several, int(np.prod(shape) + np.prod(gram_shape))))
    found = np.zeros((2, n_terms, shape[0]))
    for observation, gram in enumerate(grams):
        own = layout.channel_observations == observation
        found[..., own] = _weighted_fit(sums[own], gram)
    return Estimate(*found)


def _octaves(panel: Panel, solution: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The residual's contrasts at ever greater widths, whether half of the samples are good, and their middles."""
    rest = panel.bridged(panel.unexplained(solution))
    good: Array = panel.good().astype(np.float32)
    for width in _NARROWEST * 2 ** np.arange(_OCTAVES):
        if (n := rest.shape[2] // 2) < 3:
            return
        rest, good = ((x[..., : 2 * n : 2] + x[..., 1 : 2 * n : 2]) / 2 for x in (rest, good))
        valid = np.minimum(np.minimum(good[..., :-2], good[..., 2:]), good[..., 1:-1]) > 0.5
        value = valid * (rest[..., 1:-1] - (rest[..., :-2] + rest[..., 2:]) / 2)
        yield value, valid, width * np.arange(1, n - 1) + width // 2


def _mean_detector(value: Array, valid: Array, weight: Array) -> Array:
    """For each epoch. Detectors that run against a typical one are turned first, so that they cannot cancel it."""
    typical = np.argsort(np.sum(value**2, axis=2), axis=1)[:, value.shape[1] // 2]
    signs = np.where(np.einsum("edt,et->ed", value, value[np.arange(len(value)), typical]) < 0, -1.0, 1.0)
    signs *= np.sign(signs.sum(axis=1) + signs[:, 0] / 2)[:, None]
    return np.einsum("ed,edt->et", weight * signs, value) / (np.einsum("ed,edt->et", weight, valid) + 1e-300)


def _weighted_fit(sums: Array, gram: Array) -> tuple[Array, Array]:
    """One observation's values and errors, each as (terms, detectors).

    Args:
        sums: For each detector and octave: the number of contrasts, the sum of their squares, and the products with
            each regressor of the mean, where this detector is good, and of the contrasts.
        gram: For each octave, the regressors' products with each other.
    """
    (count, power), (of_mean, cross) = np.moveaxis(sums[..., :2], 2, 0), np.split(sums[..., 2:], 2, axis=2)
    shared = of_mean[..., 0] + 1e-300
    # A detector's own gaps would pass for a drift. So its gain's part is put as it would be without them.
    cross = cross - cross[..., :1] * (of_mean / shared[..., None] - gram[:, 0] / (gram[:, 0, :1] + 1e-300))
    explained = cross[..., 0] ** 2 / shared
    variance = _own_variance(np.maximum(power - explained, 1e-14 * power), np.maximum(count - 1, 0))
    # The mean holds a share of each detector's own noise, which would pass for shared.
    n = len(sums)
    ratio = np.sort(explained / np.maximum(count, 1) / variance, axis=0)[(n - 1) // 2]
    enough = count >= _FEWEST_CONTRASTS
    level = np.median(shared / np.maximum(count, 1), axis=0)
    octaves = _octaves_of_air(ratio, level, count)
    octaves &= _slower_than_lines(level, np.median(count * enough, axis=0), cross[..., 0].min(axis=0) < 0)
    weight = (octaves & enough & (power > 0)) / variance / OVERLAP
    weight *= np.sum(count * (weight > 0), axis=1, keepdims=True) >= (_FEWEST_IN_ALL if n < _MANY else _FEWEST_OF_MANY)
    if not (used := weight.any(axis=1)).any():
        return np.zeros((len(gram[0]), n)), np.full((len(gram[0]), n), np.inf)
    normal = np.einsum("do,okl->dkl", weight * shared / (gram[:, 0, 0] + 1e-300), gram)
    # A few slow contrasts cannot tell the polynomials apart, and a wide prior keeps them from cancelling each other.
    prior = np.diag((np.arange(len(gram[0])) / _WIDEST_DRIFT) ** 2)
    covariance = np.linalg.pinv(normal + prior, 1e-10, hermitian=True)
    value = np.einsum("dkl,do,dol->kd", covariance, weight, cross)
    sigma = np.sqrt(np.einsum("dkk->kd", covariance))
    # The gain is fitted alone. The slowest octaves measure it best, and a drift would take up all that they say.
    sigma[0, used] = normal[used, 0, 0] ** -0.5
    value[0] = np.sum(weight * cross[..., 0], axis=1) * sigma[0] ** 2
    # The ground is much alike in all detectors too, but has other ratios than the air. The octaves then disagree.
    chi2 = np.sum(weight * (cross[..., 0] - value[0, :, None] * shared) ** 2 / shared)
    sigma *= np.sqrt(max(chi2 / max(np.count_nonzero(weight) - used.sum(), 1), 1))
    scale = np.median(np.abs(value[0, used]))
    return value / scale, np.where(used, sigma / scale + 1e-12, np.inf)


def _octaves_of_air(ratio: Array, level: Array, count: Array) -> Array:
    """From each octave's shared variance: over the median detector's own, and as it is."""
    n = len(count)
    octaves = _red_part(ratio > (n * _DOMINANT + 1) / max(n - 1, 1), count.max(axis=0) >= _FEWEST_CONTRASTS)
    # A bright source that the detectors cross together is shared too, but its power falls towards the slower octaves.
    first = octaves.argmax()
    octaves &= first == 0 or level[octaves].max() > level[first - 1]
    # Short data have few slow contrasts. Faster ones then help, as long as the air is still the larger part of them.
    for faster in reversed(range(octaves.argmax())):
        if np.median(count @ octaves) >= _FEWEST_IN_ALL or ratio[faster] < (n + 1) / max(n - 1, 1):
            break
        octaves[faster] = True
    return octaves


def _red_part(dominant: Array, usable: Array) -> Array:
    """The slowest run of dominant octaves, if it is slow. A line is shared too, but each detector has its own phase."""
    octaves, found = np.arange(len(dominant)), dominant & usable
    slowest = octaves[found].max(initial=-1)
    is_slow = np.count_nonzero(usable[slowest + 1 :]) < _SLOW_OCTAVES
    return found & is_slow & (octaves > octaves[:slowest][~found[:slowest]].max(initial=-1))


def _slower_than_lines(level: Array, count: Array, has_both_signs: Array) -> Array:
    """The octaves past the last one where the shared power ends, as a line's does and the air's never.

    Among few detectors, a line's phases may by chance be alike or opposite. It then looks like air with odd gains.
    A sky that twins cross together ends too, but has one sign in all, and does show their gains.
    """
    from scipy.special import chdtri

    octaves = np.arange(len(level))
    density = level * 2.0**octaves  # flat for white noise
    slower_power, slower_count = (np.cumsum(own[::-1])[::-1] - own for own in (count * density, count))
    dof = np.maximum(slower_count, 1) / OVERLAP
    least_share = np.minimum(chdtri(dof, 1 - _RARE_DIP) / dof, 0.5)  # a white plateau may sag a little
    ends = has_both_signs & (slower_power < slower_count * density * least_share)
    # A line leaks into slower contrasts, at most as 1 / width^2, from up to four times its own octave's level.
    leak = level * 4.0**octaves
    return (octaves > octaves[ends].max(initial=-1)) & (leak > 4 * leak[ends].max(initial=0))


def _own_variance(left: Array, count: Array) -> Array:
    """Of a contrast, as (detectors, octaves), from the sums of squares that the gain leaves.

    The slowest octaves have too few to say. So each has the one before as its prior, times the median detector's rise,
    which slackens only where that is clear, as it is past a line.
    """
    dof, own = count / OVERLAP, left / np.maximum(count, 1) + 1e-300
    variance, rise = own.copy(), 0.5  # that of white noise
    variance[:, 0] = np.where(count[:, 0] > 0, own[:, 0], own.max(axis=1))  # flags may leave no narrow contrast
    for k in range(1, own.shape[1]):
        typical_dof = max(np.median(dof[:, k]), 1)
        median_of_chi2 = (1 - 2 / (9 * typical_dof)) ** 3
        measured = np.median(own[:, k] / variance[:, k - 1]) / median_of_chi2
        rise = np.clip(rise, measured, measured * np.exp(2 * np.sqrt(2 / typical_dof)))
        expected = rise * variance[:, k - 1] + 1e-300
        variance[:, k] = (dof[:, k] * own[:, k] + _PRIOR_DOF * expected) / (dof[:, k] + _PRIOR_DOF)
    return variance

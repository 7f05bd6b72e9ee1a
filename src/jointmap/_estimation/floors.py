"""Lower limits on the noise, where the estimate itself would be unsafe as a weight."""

import numpy as np

from .._base import Array
from .._model.noise import Noise, pool
from .fit import Fit

MEASURED_SHARE = 0.4  # of a band's modes, at the least, are left to the residual where the scan measures it
# Waves shorter than this many pixels may have so many times the weight of any longer one. What the pixels cannot
# describe would otherwise decide the map, as it does behind a low-pass filter. Each loss of signal moves one step on.
_FLATTENINGS = ((4.0, 4.0), (16.0, 1.0), (128.0, 1.0), (np.inf, 1.0))
_MODULATED = 1 / 16  # cycles a sample. A wave plate may put Q and U up here, however slowly the pixels pass.
_MOST_UNEVEN = 9.0  # the median detector's variance over the best one's, where neither is well measured
MOST_LOSSES = len(_FLATTENINGS) - 1


def how_unmeasured(noise: Noise, share: Array) -> Array:
    """From 0, for a level whose band the scan measures, to 1.

    `share` is (n_alpha - h_alpha) / n_alpha, the part of a level's modes that the map cannot absorb.
    """
    in_band = pool(share, noise.ties[0]) / np.maximum(pool(1.0 * (share > 0), noise.ties[0]), 1)
    return np.clip(2 * (MEASURED_SHARE - in_band) / abs(MEASURED_SHARE), 0, 1)


def _white_level(level: Array) -> Array:
    """The median over the fastest quarter of the cells, which are the last axis."""
    return np.median(level[..., -1 - level.shape[-1] // 4 :], axis=-1, keepdims=True)


def flattening(fit: Fit, noise: Noise) -> Array:
    """The factor that each level must rise by. It is the same in all epochs, which keeps bands and zones as they are.

    Once signal has been lost, no band may outweigh the white level either, nor a detector the median one.
    """
    factor, n_losses = np.ones(len(noise.level)), len(fit.model.losses)
    wavelength_pixels, excess = _FLATTENINGS[n_losses]
    frequency = 1 / (wavelength_pixels * fit.design.samples_per_pixel)
    if fit.design.n_stokes > 1 and not n_losses:
        frequency = max(frequency, _MODULATED)
    for number, group in enumerate(noise.groups if fit.design.interpolates or n_losses else ()):
        n_slow = max(int(group.edges.searchsorted(frequency)), 1)
        own = np.exp(np.log(group.level[:, : group.n_detectors]).mean(axis=0))
        if n_losses:  # the map may have absorbed the slowest bands, so their lowest level is no guide
            edge = own[:, n_slow - 1 : n_slow + 2 if n_losses < MOST_LOSSES else None].max(axis=1, keepdims=True)
            flat = np.maximum(own, np.maximum(edge, _white_level(own)))
            flat = np.maximum(flat, np.median(flat, axis=0))
        else:
            flat = np.maximum(own, own[:, :n_slow].min(axis=1, keepdims=True) / excess)
        if 2 * fit.design.n_loose > fit.design.n_good:  # slack hides the levels, and some would sink to nothing
            flat = np.maximum(flat, np.median(flat, axis=0) / _MOST_UNEVEN)
        noise.view(factor, number)[:, : group.n_detectors] = flat / own
    return factor


def floored(fit: Fit, noise: Noise) -> Noise:
    level = np.maximum(noise.level * flattening(fit, noise), fit.model.suspect_floor)
    return noise if np.array_equal(level, noise.level) else noise.with_level(level)


class Floor:
    """A floor for each level, through one run of the loop.

    Where a scan does not cross itself, the map fits the slow bands almost exactly, and their level
    could sink to nothing. Such a band is held up to the white level. That makes it look better measured, so
    it never counts as better measured again: the level would go up and down for ever.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._unmeasured = fit, np.zeros(len(fit.noise.level))

    def __call__(self, noise: Noise, share: Array) -> Array:
        self._unmeasured = np.maximum(self._unmeasured, how_unmeasured(noise, share))
        # While the solves do not converge, what the probes leave is no proof that a band is measured.
        floor = np.maximum(self._unmeasured, how_unmeasured(noise, share * self._fit.solver.converged))
        for number, group in enumerate(noise.groups):
            noise.view(floor, number)[:] *= _white_level(group.level)
            noise.view(floor, number)[:, group.n_detectors :] = 0
        level = np.maximum(noise.level, floor)
        factor = flattening(self._fit, noise.with_level(level))
        return np.where(factor > 1, level * factor, floor)

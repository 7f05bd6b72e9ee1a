"""Weights that cannot take the sky out of the map, for when the estimated ones have."""

from dataclasses import replace

import numpy as np

from .._estimation.band_choice import smooth_bands
from .._estimation.fit import QUIETEST_RMS, Fit
from .._estimation.floors import white_level
from .._estimation.loop import Estimator, first_step, iterate
from .._estimation.search import Watcher
from .._model.noise import Noise
from .lost_signal import Recoveries, measure_recovery

_SAFE_WAVELENGTHS_PIXELS = (16, 128, np.inf)
_WHITE_ITERATIONS = 30


def fall_back(fit: Fit, watcher: Watcher) -> Recoveries:
    """Refit with ever flatter weights and no shared modes, until the map keeps its signal. The last are white."""
    bands = smooth_bands(fit.layout, fit.design)
    bands = bands.with_level(fit.lowest_level(bands) / QUIETEST_RMS**2)
    estimator = Estimator(lowest_level=fit.lowest_level(bands))
    # The present residual holds the lost sky. That of a map with white weights cannot.
    fit.solver.start_from_binned(bands)
    fit.solver.system(bands).solve(
        fit.solver.solution, tolerance_sigma=0.0, fraction=1e-6, max_iterations=_WHITE_ITERATIONS
    )
    measured = first_step(fit.solver, bands, estimator).noise
    for wavelength_pixels in _SAFE_WAVELENGTHS_PIXELS:
        watcher.progress("safer weights", -1)
        # The weights stay as they are, since estimating them again is what loses the sky. The step is for the report.
        fit.state.noise = _flattened(measured, 1 / (wavelength_pixels * fit.design.samples_per_pixel))
        fit.step = replace(next(iterate(fit.solver, fit.noise, estimator)), change_sigma=0.0)
        if (found := measure_recovery(fit)).worst is None:
            break
    return found


def _flattened(noise: Noise, frequency: float) -> Noise:
    """Level from that frequency up, in cycles a sample. Then nothing within a pixel outweighs the scales below it."""
    groups = []
    for group in noise.groups:
        slow = group.level[..., : max(int(group.edges.searchsorted(frequency)), 1)].min(axis=2, keepdims=True)
        groups.append(replace(group, level=np.maximum(group.level, np.maximum(slow, white_level(group.level)))))
    return Noise(tuple(groups))

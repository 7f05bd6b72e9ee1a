"""Weights that cannot take the sky out of the map, for when the estimated ones have."""

from dataclasses import replace

import numpy as np

from .._base import Array
from .._estimation.band_choice import smooth_bands
from .._estimation.finders.common_modes import with_modes
from .._estimation.fit import QUIETEST_RMS, Fit
from .._estimation.floors import white_level
from .._estimation.loop import Estimator, first_step, iterate
from .._estimation.search import Watcher
from .._model.noise import GroupNoise, Noise
from .lost_signal import Recoveries, measure_recovery

_SAFE_WAVELENGTHS_PIXELS = (16, 128, np.inf)
_WHITE_ITERATIONS = 30


def fall_back(fit: Fit, lost: Recoveries, watcher: Watcher) -> Recoveries:
    """Refit with ever flatter weights, until the map keeps its signal. If none does, take the one that keeps most."""
    solver, misfit = fit.solver, fit.model.misfit
    tried = [(lost, fit.noise, fit.step, misfit, solver.solution[: fit.design.n_shared].copy())]
    if misfit is not None:  # weights that depend on the sky can bias it too
        fit.adopt(replace(fit.model, misfit=0 * misfit))
    bands = smooth_bands(fit.layout, fit.design)
    bands = bands.with_level(fit.lowest_level(bands) / QUIETEST_RMS**2)
    # The present residual holds the lost sky. That of a map with white weights cannot.
    solver.system(bands).solve(solver.solution, tolerance_sigma=0.0, fraction=1e-6, max_iterations=_WHITE_ITERATIONS)
    measured = first_step(solver, bands, Estimator(lowest_level=fit.lowest_level(bands))).noise
    shared = Noise(tuple(_with_median_detector(fit, measured, number) for number in range(len(measured.groups))))
    for wavelength_pixels in _SAFE_WAVELENGTHS_PIXELS:
        watcher.progress("safer weights", -1)
        # The weights stay as they are, since estimating them again is what loses the sky. The step is for the report.
        fit.record(noise=_flattened(shared, 1 / (wavelength_pixels * fit.design.samples_per_pixel)))
        steps = iterate(solver, fit.noise, Estimator(lowest_level=fit.lowest_level(fit.noise)))
        fit.step = replace(next(steps), change_sigma=0.0)
        if (found := measure_recovery(fit)).worst is None:
            return found
        tried.append((found, fit.noise, fit.step, fit.model.misfit, solver.solution[: fit.design.n_shared].copy()))
    found, noise, fit.step, misfit, amplitudes = max(
        tried, key=lambda trial: trial[0].worst.recovered if trial[0].worst else 1
    )
    fit.adopt(replace(fit.model, noise=noise, misfit=misfit))
    solver.start_from(amplitudes)
    solver.solve(noise)
    return found


def _with_median_detector(fit: Fit, noise: Noise, number: int) -> GroupNoise:
    """One shared mode, the median detector, that all see alike. No difference between them is then free of sky."""
    group, system = noise.groups[number], fit.solver.system(noise)
    if group.n_detectors < 3:
        return group

    def add(i: int, total: Array) -> None:
        modes, bounds = system.residual_modes(i, fit.solver.solution), system.weights[i].bounds
        median = np.median(modes, axis=1, keepdims=True)
        power = np.cumsum(
            np.sum(
                np.concatenate([modes - median, median, np.ones_like(median)], axis=1, dtype=float)[..., ::-1] ** 2,
                axis=0,
            ),
            axis=1,
        )
        total -= np.diff(np.pad(power[:, ::-1], ((0, 0), (0, 1)))[:, bounds]).ravel()

    own = [i for i, panel in enumerate(fit.design.panels) if panel.group == number]
    *sums, count = fit.design.team.accumulate(add, own, (group.n_detectors + 2) * group.level.shape[2]).reshape(
        group.n_detectors + 2, -1
    )
    level = np.maximum(np.array(sums) / np.maximum(count, 1), fit.quietest[number])
    # The median detector is itself one of them, and would seem to have no noise.
    own_level = np.maximum(level[:-1], np.median(level[:-1], axis=0))
    return with_modes(
        group,
        [(own, np.full((len(own), 1), np.sqrt(shared))) for own, shared in zip(own_level.T, level[-1], strict=True)],
    )


def _flattened(noise: Noise, frequency: float) -> Noise:
    """Level from that frequency up, in cycles a sample. Then nothing within a pixel outweighs the scales below it."""
    groups = []
    for group in noise.groups:
        slow = group.level[..., : max(int(group.edges.searchsorted(frequency)), 1)].min(axis=2, keepdims=True)
        floor = np.maximum(slow, white_level(group.level)) * (np.arange(slow.shape[1]) < group.n_detectors)[:, None]
        groups.append(replace(group, level=np.maximum(group.level, floor)))
    return Noise(tuple(groups))

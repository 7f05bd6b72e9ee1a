"""Follow the slope of the noise within its lowest band."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.noise import Noise
from ..band_choice import band_bounds, bin_count, cell_bounds, fine_spectra, subdivided
from ..fit import Fit
from ..model import Proposal


def find_slowest_noise(fit: Fit) -> Proposal | None:
    """Give each lowest band octave steps that follow a fitted power law.

    That band spans many octaves. One level would overweight the slowest modes, and so understate
    the error of a slow template or of the map's largest scales.
    """
    if fit.options.single_tone:
        return None
    layout, solver, noise = fit.layout, fit.solver, fit.noise
    groups = list(noise.groups)
    for number, group in enumerate(groups):
        n_bins = bin_count(layout, number)
        bands, cells = band_bounds(group, n_bins), cell_bounds(group, n_bins)
        if (widest := max(own[1] for own in bands)) < 4:
            continue
        power, dof = fine_spectra(layout, solver, noise, number)
        tilted, firsts = subdivided(group, n_bins, 2 ** np.arange(int(np.log2(widest))))
        factor = np.ones(tilted.band.shape)
        for c, own in enumerate(bands):
            k = np.arange(1, own[min(3, len(own) - 1)])
            level = np.exp(np.log(group.level[:, c]).mean(axis=0))[cells.searchsorted(k, "right") - 1]
            shape = _expected_shape(k, power[c, k] * level, dof[c, k])
            octave = np.log2(np.arange(1, own[1])).astype(int).clip(max=max(int(np.log2(own[1])) - 1, 0))
            steps = (np.bincount(octave, shape[: len(octave)]) / np.bincount(octave))[octave]
            inside = firsts < own[1]
            factor[c, inside] = steps[firsts[inside] - 1] / steps.mean()
        if np.ptp(factor) > 0:
            groups[number] = replace(tilted, level=tilted.level * factor)
    return None if tuple(groups) == noise.groups else fit.propose(noise=Noise(tuple(groups)))


def _expected_shape(k: Array, power: Array, dof: Array) -> Array:
    """The posterior mean of a power law in k; flat unless a slope is clearly better.

    The likeliest law would be too low for the few slowest modes as often as too high, and too low costs more.
    """
    tilts = k ** np.arange(0, 3.01, 0.125)[:, None]
    amplitudes = tilts @ power + 1e-300
    cost = dof.sum() * np.log(amplitudes) - np.log(tilts) @ dof
    if cost[0] - cost.min() < 4:
        return np.ones(len(k))
    return (np.exp((cost.min() - cost) / 2) * amplitudes / amplitudes.max()) @ (1 / tilts)

"""Follow the slope of the noise within its lowest band."""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.noise import Noise
from ..band_choice import bin_count, cell_bounds, fine_spectra, subdivided
from ..fit import Fit
from ..model import Proposal


def find_slowest_noise(fit: Fit) -> Proposal | None:
    """Give each lowest band steps of half an octave that follow a fitted power law.

    That band spans many octaves. One level would overweight the slowest modes, and so understate
    the error of a slow template or of the map's largest scales.
    """
    if fit.options.single_tone:
        return None
    layout, solver, noise = fit.layout, fit.solver, fit.noise
    groups = list(noise.groups)
    for number, group in enumerate(groups):
        n_bins, n = bin_count(layout, number), group.n_detectors
        if (cells := cell_bounds(group, n_bins))[1] < 4:
            continue
        k = np.arange(1, cells[min(3, len(cells) - 1)])
        power, dof = (x[:, k] for x in fine_spectra(layout, solver, noise, number))
        level = np.log(group.level).mean(axis=0)[:, cells.searchsorted(k, "right") - 1]
        power *= np.exp(level - level.mean(axis=1, keepdims=True))
        # The detectors have one slope between them, and so have the shared modes. The map takes up the slowest of the
        # air's tilts, so the strongest mode must speak for those.
        shapes = [_expected_shape(k, power[:n], dof[:n], len(group.level))] * n
        if group.n_modes:
            shapes += [_expected_shape(k, power[n : n + 1], dof[n : n + 1], len(group.level))] * group.n_modes
        firsts = np.unique(np.rint(2 ** np.arange(0, np.log2(cells[1] - 1), 0.5)).astype(int))
        widths = np.diff(firsts, append=cells[1])
        steps = np.add.reduceat(np.array(shapes)[:, : cells[1] - 1], firsts - 1, axis=1) / widths
        tilted, _ = subdivided(group, n_bins, firsts)
        factor = np.ones(tilted.band.shape)
        factor[:, : len(firsts)] = steps / np.average(steps, 1, widths, keepdims=True)
        if np.ptp(factor) > 0:
            groups[number] = replace(tilted, level=tilted.level * factor)
    return None if tuple(groups) == noise.groups else fit.propose(noise=Noise(tuple(groups)))


def _expected_shape(k: Array, power: Array, dof: Array, n_epochs: int) -> Array:
    """The posterior mean of a power law in k; flat unless a slope is clearly better.

    The likeliest law would be too low for the few slowest modes as often as too high, and too low costs more.
    """
    # A rough solve leaves its error in the slowest modes, which could count for more than there are.
    power, dof = power.sum(axis=0), np.minimum(dof.sum(axis=0), len(dof) * n_epochs)
    tilts = k ** np.arange(0, 3.01, 0.125)[:, None]
    amplitudes = tilts @ power + 1e-300
    cost = dof.sum() * np.log(amplitudes) - np.log(tilts) @ dof
    if cost[0] - cost.min() < 4:
        return np.ones(len(k))
    return (np.exp((cost.min() - cost) / 2) * amplitudes / amplitudes.max()) @ (1 / tilts)

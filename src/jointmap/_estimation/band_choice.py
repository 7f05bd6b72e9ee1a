"""Smooth noise bands to start from, and the means by which finders add more."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import iadd

import numpy as np

from .._base import Array
from .._model.bands import grid_bins, grid_edges, smooth_bounds
from .._model.design import Design
from .._model.layout import Layout
from .._model.noise import GroupNoise, Noise
from .._solvers.matrix_free import MatrixFreeSolver
from .._solvers.probes import Source
from .._solvers.system import System
from .knee_fit import band_average, fit_knee


def bin_count(layout: Layout, number: int) -> int:
    return int(layout.groups[number].lengths.max())


def smooth_bands(layout: Layout, design: Design) -> Noise:
    """Unit noise, in bands that the number of good samples can support."""
    good = np.zeros(len(layout.groups))
    for panel in design.panels:
        good[panel.group] += panel.signal.size - len(panel.gaps)
    good = layout.team.sum(good) * max(1 - design.n_shared / design.n_good, 0.05)
    groups = []
    for number, group in enumerate(layout.groups):
        n_bins, n_detectors = bin_count(layout, number), len(group.detectors)
        modes = np.zeros(n_bins)
        for length, count in zip(*np.unique(group.lengths, return_counts=True), strict=True):
            modes += count * np.bincount(grid_bins(length, layout.periodic, n_bins)[1:], None, n_bins)
        dof = modes * good[number] / n_detectors / modes.sum()
        edges = grid_edges(smooth_bounds(dof), n_bins)
        groups.append(GroupNoise.stationary(edges, len(group.epochs), n_detectors))
    return Noise(tuple(groups))


def with_knee_shape(layout: Layout, noise: Noise, dof: Array) -> Noise:
    """Steady noise of single detectors, with a fitted knee and slope as the shape P_k in each band.

    A signal at one frequency needs the noise there, not the mean over a sloping band.
    """
    groups = []
    for number, group in enumerate(noise.groups):
        edges = np.maximum(group.edges, 0.25 / bin_count(layout, number))
        level, counted = group.level[0, 0], noise.view(dof, number).sum(axis=(0, 1))
        fit = fit_knee(edges[:-1], edges[1:], level, level * np.sqrt(2 / np.maximum(counted, 1)))
        if fit.knee_hz:
            shape = _KneeShape(fit.knee_hz, fit.slope)
            mean = band_average(edges[:-1], edges[1:], shape.knee, shape.slope) / shape.at_nyquist
            group = replace(group, level=group.level / mean, shape=shape)
        groups.append(group)
    return noise if tuple(groups) == noise.groups else Noise(tuple(groups))


@dataclass(frozen=True)
class _KneeShape:
    knee: float
    slope: float

    @property
    def at_nyquist(self) -> float:
        return float(1 + (2 * self.knee) ** self.slope)

    def __call__(self, frequency: Array) -> Array:
        return (1 + (self.knee / frequency) ** self.slope) / self.at_nyquist


def _binned_power(layout: Layout, system: System, number: int, solution: Array, source: Source) -> Array:
    n_bins, n_components = bin_count(layout, number), system.noise.groups[number].level.shape[1]

    def add(i: int, total: Array) -> None:
        white = system.whitened_residual(i, solution, source)
        power = np.square(white[0], out=white[0]) if len(white) == 1 else np.einsum("eck,eck->ck", white, white)
        if white.shape[2] == n_bins and not layout.periodic:
            total += power
        else:
            bins = grid_bins(white.shape[2], layout.periodic, n_bins)
            total += [np.bincount(bins, row, n_bins) for row in power]

    own = [i for i, panel in enumerate(system.design.panels) if panel.group == number]
    return layout.team.accumulate(add, own, n_components, n_bins)


def fine_spectra(layout: Layout, solver: MatrixFreeSolver, noise: Noise, number: int) -> tuple[Array, Array]:
    """A group's whitened power at full resolution, and its expectation: (components, bins)."""
    power_of, (data, *probes) = partial(_binned_power, layout, solver.system(noise), number), solver.fits
    dof = reduce(iadd, (power_of(*probe) for probe in probes))  # in place, since each may be as large as the data
    dof /= len(probes)
    return power_of(*data), dof


def cell_bounds(group: GroupNoise, n_bins: int) -> Array:
    return np.clip(np.ceil(group.edges * 2 * n_bins).astype(int), 1, n_bins)


def band_bounds(group: GroupNoise, n_bins: int) -> list[Array]:
    cells = cell_bounds(group, n_bins)
    return [cells[np.flatnonzero(np.diff(band, prepend=-1, append=-1))] for band in group.band]


def subdivided(group: GroupNoise, n_bins: int, more: Array) -> tuple[GroupNoise, Array]:
    """The same noise with more cells, and the first bin of each."""
    cells = cell_bounds(group, n_bins)
    bounds = np.union1d(cells, more)
    parent = cells.searchsorted(bounds[:-1], "right") - 1
    copied = {name: getattr(group, name)[..., parent] for name in ("level", "band", "zone")}
    return replace(group, edges=grid_edges(bounds, n_bins), loadings=group.loadings[parent], **copied), bounds[:-1]

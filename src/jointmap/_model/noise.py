"""The noise model N: a variance for each mode, constant in bands up to a fixed shape P_k."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .._base import Array
from .basis import mode_frequencies

# P_k as a function of frequency in cycles a sample.
Shape = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class GroupNoise:
    """The noise of one group of simultaneous detectors.

    A *component* is a detector's own noise or, after those, a mode that the detectors share. A
    *cell* is the frequencies between two edges. In a cell the covariance between detectors is

        P_k [diag(level of each detector) + loadings diag(level of each mode) loadings^T].

    Levels move together: a *band* is cells of one component, over all epochs, and a *zone* is
    bands of one component in one *stretch* of epochs. So a level is the component's long-run
    spectrum times a smoother, local factor.
    """

    edges: Array  # (cells + 1,), cycles a sample, from 0 to 0.5
    level: Array  # (epochs, components, cells), variance of a mode
    band: Array  # (components, cells), counted from 0 in each component
    stretch: Array  # (epochs, components), counted from 0 in each component
    zone: Array  # (epochs, components, cells), counted from 0 in each stretch
    loadings: Array  # (cells, detectors, modes)
    shape: Shape | None = None

    @classmethod
    def stationary(
        cls, edges: Array, n_epochs: int = 1, n_detectors: int = 1, shape: Shape | None = None
    ) -> "GroupNoise":
        """Unit noise, with one band a cell and nothing shared between detectors."""
        size = (n_epochs, n_detectors, len(edges) - 1)
        return cls(
            edges,
            np.ones(size),
            np.tile(np.arange(size[2]), (n_detectors, 1)),
            np.zeros(size[:2], dtype=int),
            np.zeros(size, dtype=int),
            np.zeros((size[2], n_detectors, 0)),
            shape,
        )

    @property
    def n_detectors(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def n_modes(self) -> int:
        return int(self.loadings.shape[2])

    def bounds(self, length: int, periodic: bool) -> Array:
        """The first coefficient of each cell. Coefficient 0, the mean, is in none."""
        bounds = np.maximum(_frequencies(length, periodic).searchsorted(self.edges), 1)
        bounds[-1] = length
        return bounds

    def mode_shape(self, length: int, periodic: bool) -> Array | None:
        return None if self.shape is None else _mode_shape(self.shape, length, periodic)

    def total_level(self) -> Array:
        """Each detector's variance, shared modes included: (epochs, detectors, cells)."""
        own, modes = np.split(self.level, [self.n_detectors], axis=1)
        return own + np.einsum("cdm,emc->edc", self.loadings**2, modes)

    def divided(self, gains: Array) -> "GroupNoise":
        """The noise of the same data, once each detector's are divided by its gain."""
        level = self.level.copy()
        level[:, : len(gains)] /= gains[:, None] ** 2
        loadings = self.loadings / gains[:, None]
        # A mode that was even across the detectors was made so, and is meant to stay so.
        even = np.ptp(self.loadings, axis=1, keepdims=True) == 0
        return replace(self, level=level, loadings=np.where(even, self.loadings, loadings))

    def ties(self) -> tuple[Array, Array]:
        """For each level, a number for its band and one for its zone, unique in the group."""
        _, n_components, n_cells = self.level.shape
        component = np.arange(n_components)[:, None]
        bands = np.broadcast_to(component * n_cells + self.band, self.level.shape)
        zones = (self.stretch[:, :, None] * n_components + component) * n_cells + self.zone
        return bands, zones


@lru_cache(maxsize=16)
def _frequencies(length: int, periodic: bool) -> Array:
    return mode_frequencies(length, periodic)


@lru_cache(maxsize=16)
def _mode_shape(shape: Shape, length: int, periodic: bool) -> Array:
    return np.concatenate([[1.0], shape(_frequencies(length, periodic)[1:])])


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of every group. The loop sees it as one flat vector of levels."""

    groups: tuple[GroupNoise, ...]

    @cached_property
    def level(self) -> Array:
        return np.concatenate([group.level.ravel() for group in self.groups])

    @property
    def is_shared(self) -> bool:
        return any(group.n_modes for group in self.groups)

    @cached_property
    def is_slowest_shared(self) -> Array:
        """For each level, whether it is in the lowest band of a shared mode."""
        found = np.zeros(len(self.level), dtype=bool)
        for number, group in enumerate(self.groups):
            self.view(found, number)[:, group.n_detectors :] = group.band[group.n_detectors :] == 0
        return found

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0] + [group.level.size for group in self.groups])

    def view(self, flat: Array, group: int) -> Array:
        """A group's part of a vector that has one entry a level, shaped like its levels."""
        part = flat[self._starts[group] : self._starts[group + 1]]
        return part.reshape(self.groups[group].level.shape)

    def with_level(self, flat: Array) -> "Noise":
        return Noise(tuple(replace(g, level=self.view(flat, i)) for i, g in enumerate(self.groups)))

    @cached_property
    def ties(self) -> tuple[Array, Array]:
        """For each level, a number for its band and one for its zone."""
        numbered = [np.array(group.ties()).reshape(2, -1) + self._starts[i] for i, group in enumerate(self.groups)]
        bands, zones = np.concatenate(numbered, axis=1)
        return bands, zones


def pool(values: Array, tie: Array) -> Array:
    """Each entry replaced by the sum over the entries tied to it."""
    return np.bincount(tie.ravel(), values.ravel())[tie]

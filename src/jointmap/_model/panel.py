"""The samples of one sheet, and their part of the design X."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base import Array, Sparse, compiled
from .blocks import Block
from .runs import Runs, bridge_runs, find_runs

_STRIP_SAMPLES = 2**17  # few enough to stay in cache from the gather to the transform
_STRIP_ROWS = 4  # are transformed at once


class Strip(NamedTuple):
    """Some rows of a panel, and where their gaps and loose samples are among the panel's."""

    panel: "Panel"
    rows: slice
    gaps: slice
    loose: slice

    def of(self, samples: Array) -> Array:
        """Its part of an array that is shaped like the whole panel."""
        return samples.reshape(-1, self.panel.length)[self.rows].reshape(self.panel.signal.shape)


@dataclass(frozen=True, eq=False)
class Panel:
    """The samples of one sheet."""

    group: int
    epochs: Array
    signal: Array  # (epochs, detectors, length), zero in the gaps
    gaps: Array  # sorted places in the flattened signal, int32
    blocks: tuple[Block, ...] = ()
    loose: Array = field(default_factory=lambda: np.zeros(0, np.int32))  # places like the gaps', and none of them
    slack: Array = field(default_factory=lambda: np.zeros(0))  # each loose sample's extra variance

    @property
    def length(self) -> int:
        return int(self.signal.shape[2])

    @property
    def n_detectors(self) -> int:
        return int(self.signal.shape[1])

    @property
    def sky(self) -> Block:
        """The first of a map's blocks. The terms' follow."""
        return self.blocks[0]

    def good(self) -> Array:
        good = np.ones(self.signal.shape, dtype=bool)
        good.reshape(-1)[self.gaps] = False
        return good

    @cached_property
    def spanned(self) -> Array:
        """For each epoch, the samples from its first good one to its last."""
        good = self.good().max(axis=1)
        return self.length - good.argmax(axis=1) - good[:, ::-1].argmax(axis=1)

    def without(self, places: Array) -> "Panel":
        """The panel with more samples flagged."""
        if len(places) == 0:
            return self
        signal = self.signal.copy()
        signal.reshape(-1)[places] = 0
        gaps, kept = np.union1d(self.gaps, places).astype(np.int32), ~np.isin(self.loose, places)
        return replace(self, signal=signal, gaps=gaps, loose=self.loose[kept], slack=self.slack[kept])

    def sample_weights(self, row_weights: Array) -> Array:
        """The inverse variance of each sample, if each row had white noise of this weight."""
        weight = np.repeat(row_weights, self.length)
        weight[self.gaps] = 0
        weight[self.loose] /= 1 + weight[self.loose] * self.slack
        return weight

    def main_pixels(self, places: Array | slice) -> Array:
        """The pixel that each of these samples sees most of."""
        sky = self.sky
        if sky.weight is None or sky.index.shape[1] == 1:
            return sky.index[places, 0]
        heaviest = sky.weight[places, :, 0].argmax(axis=-1, keepdims=True)
        return np.take_along_axis(sky.index[places], heaviest, axis=-1)[..., 0]

    def part(self, epoch: int, detectors: slice) -> "Panel":
        first, stop = (epoch * self.n_detectors + d for d in (detectors.start, detectors.stop))
        span = slice(first * self.length, stop * self.length)
        gaps = self.gaps[slice(*_between(self.gaps, span.start, span.stop))] - span.start
        loose = slice(*_between(self.loose, span.start, span.stop))
        return Panel(
            self.group,
            self.epochs[epoch : epoch + 1],
            self.signal[epoch : epoch + 1, detectors],
            gaps,
            tuple(block.part(span) for block in self.blocks),
            self.loose[loose] - span.start,
            self.slack[loose],
        )

    @property
    def strips(self) -> list[Strip]:
        """Detectors that share noise are one panel, however many. Whatever treats rows apart can work in strips."""
        return self._strips or [Strip(self, slice(None), slice(None), slice(None))]

    @cached_property
    def _strips(self) -> list[Strip]:
        n_epochs, n_detectors, length = self.signal.shape
        step = _STRIP_ROWS * max(_STRIP_SAMPLES // (_STRIP_ROWS * length), 1)
        found = []
        for first in range(0, n_detectors if n_epochs == 1 and n_detectors > step else 0, step):
            rows = slice(first, min(first + step, n_detectors))
            spans = (
                slice(*_between(places, rows.start * length, rows.stop * length)) for places in (self.gaps, self.loose)
            )
            found.append(Strip(self.part(0, rows), rows, *spans))
        return found

    def apply(self, shared: Array, own: Array, dtype: Any = np.float64) -> Array:
        """X b, for the shared parameters and this panel's gap parameters."""
        samples = (np.empty if self.blocks else np.zeros)(self.signal.size, dtype=dtype)
        for k, block in enumerate(self.blocks):
            block.apply(shared, samples, samples if k else None)
        _put(samples, self.gaps, own)
        return samples.reshape(self.signal.shape)

    def residual(self, data: Array, shared: Array, own: Array, dtype: Any = np.float64) -> Array:
        """data - X b. Only the difference is rounded to `dtype`, however bright the sky."""
        rest = data.reshape(-1)
        for block in self.blocks:
            base, rest = rest, np.empty(data.size, dtype if block is self.blocks[-1] else np.float64)
            block.apply(shared, rest, base, -1)
        rest = rest.astype(dtype, copy=not self.blocks)
        _put(rest, self.gaps, data.take(self.gaps) - own)
        return rest.reshape(self.signal.shape)

    def adjoint(self, samples: Array, shared: Array, own: Array) -> None:
        """Add X^T samples to `shared`, and write its gap part to `own`. Zeroes the gaps."""
        flat = samples.reshape(-1)
        _pull(flat, self.gaps, own)
        for block in self.blocks:
            block.adjoint(flat, shared)

    def matrix(self, n_shared: int) -> Sparse:
        """X as a sparse matrix: the shared columns, then this panel's gaps, then its loose samples."""
        from scipy import sparse

        n, places = self.signal.size, np.append(self.gaps, self.loose)
        shared = sum((b.matrix(n_shared) for b in self.blocks), sparse.csr_array((n, n_shared)))
        shared = sparse.diags_array(self.good().ravel().astype(float)) @ shared
        own = sparse.csc_array((np.ones(len(places)), (places, np.arange(len(places)))), shape=(n, len(places)))
        return sparse.hstack([shared.tocsc(), own], format="csc")

    @cached_property
    def runs(self) -> Runs:
        return Runs(*find_runs(self.gaps, self.length))

    def bridge(self, samples: Array) -> Array:
        """Values for the gaps, on straight lines between the samples on either side."""
        values = np.zeros(len(self.gaps))
        bridge_runs(samples.reshape(-1), self.length, self.gaps, self.runs.bounds, values)
        return values

    def bridged(self, samples: Array) -> Array:
        """The same array, with those values put in."""
        samples.reshape(-1)[self.gaps] = self.bridge(samples)
        return samples

    def scanned(self, sky: Array) -> Array:
        """The samples that the sky alone gives, as (rows, length). Those in the gaps mean nothing."""
        self.sky.apply(sky, samples := np.empty(self.signal.size))
        return samples.reshape(-1, self.length)

    def bridge_residual(self, shared: Array) -> Array:
        """Gap parameters that run the residual straight through each gap."""
        firsts, stops = self.runs.bounds[:-1], self.runs.bounds[1:]
        beside = np.clip(np.append(self.gaps[firsts] - 1, self.gaps[stops - 1] + 1), 0, self.signal.size - 1)
        excess, samples = -self.signal.take(beside), np.empty(self.signal.size)
        for block in self.blocks:
            block.at(beside).apply(shared, excess, excess)
        samples[beside] = excess
        return self.bridge(samples)

    def unexplained(self, shared: Array) -> Array:
        """The data less the sky and the templates, and zero in the gaps."""
        return self.residual(self.signal, shared, np.zeros(len(self.gaps)))

    def loose_excess(self, shared: Array) -> Array:
        """How far each loose sample lies from a residual that runs straight between the firm ones."""
        rest, firm = self.unexplained(shared).reshape(-1, self.length), self.good().reshape(-1, self.length)
        firm.reshape(-1)[self.loose] = False
        rows, places = np.divmod(self.loose, self.length)
        excess = np.zeros(len(rows))
        for row in np.unique(rows):
            own, anchors = slice(*rows.searchsorted([row, row + 1])), np.flatnonzero(firm[row])
            if len(anchors):
                excess[own] = rest[row, places[own]] - np.interp(places[own], anchors, rest[row, anchors])
        return excess


def _between(places: Array, first: int, stop: int) -> list[int]:
    # Bounds of another type would make NumPy convert all the places.
    return list(places.searchsorted(np.array([first, stop], places.dtype)))


@compiled
def _put(samples: Array, places: Array, values: Array) -> None:
    for i in range(len(places)):
        samples[places[i]] = values[i]


@compiled
def _pull(samples: Array, places: Array, values: Array) -> None:
    for i in range(len(places)):
        values[i] = samples[places[i]]
        samples[places[i]] = 0

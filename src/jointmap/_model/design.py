"""The data d and the design X, panel by panel.

The parameter vector holds the *shared* parameters (the sky, then the templates), and then one for
each of this rank's *gaps*: flagged, missing or padded samples. A gap's parameter stands in for the
whole model at that sample, which is the same as giving the sample infinite noise. Last come this
rank's *loose* samples, where the sky is too bright for the pixels to describe it. Each has a
parameter that adds to the model and has a Gaussian prior: the same as extra white noise there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import Array, compiled
from .._scratch import Trimming
from .._team import Team
from .blocks import Block
from .runs import Runs, bridge_runs, find_runs

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array


_NO_WEIGHT = 1e-3  # of one sample's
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

    def main_pixels(self, places: Array) -> Array:
        """The pixel that each of these samples sees most of."""
        sky = self.blocks[0]
        if sky.weight is None or sky.index.shape[1] == 1:
            return sky.index[places, 0]
        return sky.index[places, sky.weight[places, :, 0].argmax(axis=-1)]

    def part(self, epoch: int, detectors: slice) -> "Panel":
        first, stop = (epoch * self.signal.shape[1] + d for d in (detectors.start, detectors.stop))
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

    def matrix(self, n_shared: int) -> "csc_array":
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


@dataclass(frozen=True, eq=False)
class Design:
    panels: list[Panel]
    n_pixels: int = 0
    n_stokes: int = 1
    n_templates: int = 0
    periodic: bool = False
    team: Team = field(default_factory=lambda: Team(threads=1))
    hits: Array | None = None  # of each pixel
    coarse: Block | None = None  # smooth maps: interpolation from a coarse grid to the pixels
    directions: Callable[[], Array] | None = None  # of the pixels, as unit vectors
    # For each panel, (rows, slots): the templates that each row has, or -1. The first `n_kinds` slots mean the
    # same in all.
    template_slots: list[Array] | None = None
    n_kinds: int = 0
    observations: list[Array] | None = None  # for each panel, the number of each epoch's
    template_prior: Array | None = None  # (2, templates): each one's centre and weight
    links: "csr_array | None" = None  # each row is a sum of shared parameters that has a unit Gaussian prior
    unpolarised: Array | None = None  # the pixels whose angles cannot separate Q and U
    level_on: Array | None = None  # whether each pixel counts for the published zero level; None for all
    free: Array | None = None  # orthonormal rows: modes of the sky that templates can stand in for

    def __post_init__(self) -> None:
        if not isinstance(self.panels, Trimming):
            object.__setattr__(self, "panels", Trimming(self.panels))

    @property
    def n_sky(self) -> int:
        return self.n_pixels * self.n_stokes

    @property
    def n_shared(self) -> int:
        return self.n_sky + self.n_templates

    @cached_property
    def own(self) -> list[slice]:
        """Each panel's gap parameters."""
        ends = self.n_shared + np.cumsum([len(panel.gaps) for panel in self.panels], dtype=int)
        return [slice(end - len(p.gaps), end) for p, end in zip(self.panels, ends, strict=True)]

    @cached_property
    def loose(self) -> list[slice]:
        """Each panel's loose parameters."""
        first = self.own[-1].stop if self.panels else 0
        ends = first + np.cumsum([len(panel.loose) for panel in self.panels], dtype=int)
        return [slice(end - len(p.loose), end) for p, end in zip(self.panels, ends, strict=True)]

    @cached_property
    def n_loose(self) -> int:
        """On all ranks."""
        return int(self.team.total(sum(len(panel.loose) for panel in self.panels)))

    @property
    def size(self) -> int:
        return int(self.loose[-1].stop) if self.panels else self.n_shared

    @cached_property
    def interpolates(self) -> bool:
        """Whether the pointing is bilinear."""
        return bool(self.n_pixels and any(self.team.join([p.blocks[0].index.shape[1] > 1 for p in self.panels[:1]])))

    @cached_property
    def samples_per_pixel(self) -> float:
        """The mean number of consecutive samples in one pixel."""
        counts = np.zeros(2)
        for panel in self.panels if self.n_pixels else []:
            pixels = panel.blocks[0].index[: 2**15, 0]
            good = np.ones(len(pixels), dtype=bool)
            good[panel.gaps[: panel.gaps.searchsorted(len(pixels))]] = False
            visits = pixels[good][np.diff(pixels[good], prepend=-1) != 0]
            # A track that wavers along a pixel's edge goes to and fro. One that turns round comes back only once.
            back = visits[2:] == visits[:-2]
            counts += good.sum(), max(len(visits) - int(np.sum(back[1:] & back[:-1])), 1)
        samples, visits = self.team.sum(counts)
        return float(samples / visits) if visits else 1.0

    @property
    def crossings(self) -> float:
        """Of the mean pixel, by all detectors."""
        return self.n_good / self.samples_per_pixel / max(self.n_pixels, 1)

    @cached_property
    def largest_first(self) -> list[int]:
        """The panels' numbers, in the order that lets threads end most nearly together."""
        return sorted(range(len(self.panels)), key=lambda i: -self.panels[i].signal.size)

    @property
    def gap_team(self) -> Team:
        """For light work on the gaps, which may be few."""
        return self.team.sized_for(self.size - self.n_shared)

    @cached_property
    def n_good(self) -> int:
        return int(self.team.total(sum(p.signal.size - len(p.gaps) for p in self.panels)))

    @cached_property
    def patches(self) -> Array:
        """For each pixel, the number of its patch: the pixels that scans link to it."""

        def link(share: slice) -> Array:
            parent = np.arange(self.n_pixels, dtype=np.int32)
            for panel in self.panels[share] if self.n_pixels else []:
                _link_rows(parent, panel.blocks[0].index, panel.gaps, panel.length)
            return parent

        parent, *others = self.team.divide(link, len(self.panels)) or [link(slice(0))]
        for other in others:
            _link_to(parent, other)
        for other in self.team.join([parent]):
            _link_to(parent, other)
        return (np.cumsum(parent == np.arange(self.n_pixels), dtype=np.int32) - 1)[parent]

    @cached_property
    def emptied(self) -> Array:
        """Whether no good sample sees a pixel. Spikes are flagged after the pixels have been chosen."""

        def add(i: int, total: Array) -> None:
            self.panels[i].blocks[0].adjoint(self.panels[i].good().ravel().astype(float), total)

        return self.team.accumulate(add, range(len(self.panels)), self.n_sky)[:: self.n_stokes] < _NO_WEIGHT

    @property
    def n_patches(self) -> int:
        return len(np.unique(self.patches[~self.emptied]))

    def without_slack(self) -> "Design":
        return replace(self, panels=[replace(p, loose=p.loose[:0], slack=p.slack[:0]) for p in self.panels])

    def centre(self, amplitudes: Array) -> Array:
        """The shared parameters, with each patch's unmeasured mean intensity, and any free modes, set to zero."""
        shared = amplitudes[: self.n_shared].copy()
        if self.n_pixels:
            intensity = shared[: self.n_sky : self.n_stokes]
            means = np.bincount(self.patches, intensity) / np.bincount(self.patches)
            intensity -= means[self.patches]
        if self.free is not None:
            shared[: self.n_sky] -= self.free @ shared[: self.n_sky] @ self.free
        return shared

    def levelled(self, amplitudes: Array) -> Array:
        """Likewise, but the zero level is the mean over the pixels that count for it, in each patch that has any."""
        shared = self.centre(amplitudes)
        if self.level_on is not None:
            intensity, counts = shared[: self.n_sky : self.n_stokes], np.bincount(self.patches, self.level_on)
            intensity -= (np.bincount(self.patches, intensity * self.level_on) / np.maximum(counts, 1))[self.patches]
        return shared

    def centre_covariance(self, covariance: Array) -> Array:
        """The covariance of what `levelled` returns."""
        centred = covariance[: self.n_shared, : self.n_shared].copy()
        for row in centred:
            row[:] = self.levelled(row)
        centred = centred.T.copy()
        for row in centred:
            row[:] = self.levelled(row)
        return centred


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


@compiled
def _link(parent: Array, a: int, b: int) -> int:
    """Union-find: join the trees of a and b under the lower root, and return it."""
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    while parent[b] != b:
        parent[b] = parent[parent[b]]
        b = parent[b]
    parent[max(a, b)] = min(a, b)
    return min(a, b)


@compiled
def _link_rows(parent: Array, index: Array, gaps: Array, length: int) -> None:
    next_gap = 0
    for start in range(0, len(index), length):
        root = np.int32(-1)
        for t in range(start, start + length):
            if next_gap < len(gaps) and gaps[next_gap] == t:
                next_gap += 1
                continue
            for c in range(index.shape[1]):
                if parent[index[t, c]] != root:
                    root = np.int32(_link(parent, index[t, c] if root < 0 else root, index[t, c]))  # type: ignore[arg-type]


@compiled
def _link_to(parent: Array, other: Array) -> None:
    """Merge another forest into this one, and point every pixel straight at its root."""
    for pixel in range(len(parent)):
        _link(parent, np.int32(pixel), other[pixel])  # type: ignore[arg-type]
    for pixel in range(len(parent)):
        parent[pixel] = parent[parent[pixel]]

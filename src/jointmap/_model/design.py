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

import numpy as np

from .._base import Array, Sparse
from .._scratch import Trimming
from .._team import Team
from .blocks import Block
from .panel import Panel
from .patches import link_rows, link_to
from .prior import ON_LINKS, ON_TEMPLATES, Prior

_NO_WEIGHT = 1e-3  # of one sample's
_OF_ALL_RANKS = ("n_good", "n_loose", "interpolates", "samples_per_pixel")  # what work on one panel may ask for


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
    observations: list[Array] | None = None  # for each panel, each epoch's number; None if all share their terms
    template_prior: Array | None = None  # (2, templates): each one's centre and weight
    links: Sparse | None = None  # each row is a sum of shared parameters that has a unit Gaussian prior
    unpolarised: Array | None = None  # the pixels whose angles cannot separate Q and U
    level_on: Array | None = None  # whether each pixel counts for the published zero level; None for all
    free: Array | None = None  # orthonormal rows: modes of the sky that templates can stand in for

    def __post_init__(self) -> None:
        if not isinstance(self.panels, Trimming):
            object.__setattr__(self, "panels", Trimming(self.panels))
        # All ranks make a design together. Left to its first use, a sum over them might be begun by only some.
        for name in _OF_ALL_RANKS if self.team.size > 1 else ():
            getattr(self, name)

    @property
    def n_sky(self) -> int:
        return self.n_pixels * self.n_stokes

    @property
    def n_shared(self) -> int:
        return self.n_sky + self.n_templates

    @property
    def intensity(self) -> slice:
        """The parameters that are the pixels' Stokes I."""
        return slice(0, self.n_sky, self.n_stokes)

    @property
    def templates(self) -> slice:
        return slice(self.n_sky, self.n_shared)

    def unpolarised_sky(self, intensity: Array) -> Array:
        """The sky's parameters, with no Q or U."""
        return np.outer(intensity, np.eye(1, self.n_stokes)).ravel()

    @property
    def numbers(self) -> range:
        """Of this rank's panels."""
        return range(len(self.panels))

    def summed(self, add: Callable[[int, Array], object], *shape: int) -> Array:
        """What `add(i, total)` adds to zeros of that shape, over the panels i of all ranks."""
        return self.team.accumulate(add, self.numbers, *shape)

    def binned(self, samples_of: Callable[[int], Array]) -> Array:
        """For each pixel, the sum of the samples that see more of it than of any other."""

        def add(i: int, total: Array) -> None:
            Block(self.panels[i].main_pixels(slice(None))[:, None]).adjoint(samples_of(i).ravel(), total)

        return self.summed(add, self.n_pixels)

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
        return bool(self.n_pixels and any(self.team.join([p.sky.index.shape[1] > 1 for p in self.panels[:1]])))

    @cached_property
    def samples_per_pixel(self) -> float:
        """The mean number of consecutive samples in one pixel."""
        counts = np.zeros(2)
        for panel in self.panels if self.n_pixels else []:
            pixels = panel.sky.index[: 2**15, 0]
            good = np.ones(len(pixels), dtype=bool)
            good[panel.gaps[: panel.gaps.searchsorted(len(pixels))]] = False
            visits = pixels[good][np.diff(pixels[good], prepend=-1) != 0]
            # A track that wavers along a pixel's edge goes to and fro. One that turns round comes back only once.
            back = visits[2:] == visits[:-2]
            counts += good.sum(), max(len(visits) - int(np.sum(back[1:] & back[:-1])), 1)
        samples, visits = self.team.sum(counts)
        return float(samples / visits) if visits else 1.0

    def samples_across(self, pixels: float) -> int:
        return max(round(pixels * self.samples_per_pixel), 1)

    @property
    def crossings(self) -> float:
        """Of the mean pixel, by all detectors."""
        return self.n_good / self.samples_per_pixel / max(self.n_pixels, 1)

    @cached_property
    def largest_first(self) -> list[int]:
        """The panels' numbers, in the order that lets threads end most nearly together."""
        return sorted(self.numbers, key=lambda i: -self.panels[i].signal.size)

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
                link_rows(parent, panel.sky.index, panel.gaps, panel.length)
            return parent

        parent, *others = self.team.divide(link, len(self.panels)) or [link(slice(0))]
        for other in others:
            link_to(parent, other)
        for other in self.team.join([parent]):
            link_to(parent, other)
        return (np.cumsum(parent == np.arange(self.n_pixels), dtype=np.int32) - 1)[parent]

    @cached_property
    def emptied(self) -> Array:
        """Whether no good sample sees a pixel. Spikes are flagged after the pixels have been chosen."""

        def add(i: int, total: Array) -> None:
            self.panels[i].sky.adjoint(self.panels[i].good().ravel().astype(float), total)

        return self.summed(add, self.n_sky)[:: self.n_stokes] < _NO_WEIGHT

    @property
    def n_patches(self) -> int:
        return len(np.unique(self.patches[~self.emptied]))

    @cached_property
    def priors(self) -> list[Prior]:
        found = [] if self.links is None else [Prior(self.links, ON_LINKS)]
        if self.template_prior is not None:
            centre, weight = self.template_prior
            found.append(Prior.on_each(weight, self.n_sky, self.n_shared, ON_TEMPLATES, centre))
        return found

    def without_slack(self) -> "Design":
        return replace(self, panels=[replace(p, loose=p.loose[:0], slack=p.slack[:0]) for p in self.panels])

    def centre(self, amplitudes: Array) -> Array:
        """The shared parameters, with each patch's unmeasured mean intensity, and any free modes, set to zero."""
        shared = amplitudes[: self.n_shared].copy()
        if self.n_pixels:
            intensity = shared[self.intensity]
            means = np.bincount(self.patches, intensity) / np.bincount(self.patches)
            intensity -= means[self.patches]
        if self.free is not None:
            shared[: self.n_sky] -= self.free @ shared[: self.n_sky] @ self.free
        return shared

    def levelled(self, amplitudes: Array) -> Array:
        """Likewise, but the zero level is the mean over the pixels that count for it, in each patch that has any."""
        shared = self.centre(amplitudes)
        if self.level_on is not None:
            intensity, counts = shared[self.intensity], np.bincount(self.patches, self.level_on)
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

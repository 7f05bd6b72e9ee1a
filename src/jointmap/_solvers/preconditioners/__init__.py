"""An approximate inverse of the normal matrix: a sum of parts, one for each kind of parameter or weak mode."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._base import Array
from ..._model.design import Design
from ..._model.noise import Noise
from ..._model.prior import Prior
from ..._model.weights import Weights
from ..._team import even_shares
from .coarse import coarse_correction
from .direct import PATIENCE, DirectPreconditioner, direct_patience
from .gaps import GapPreconditioner
from .held_gaps import Correction, HeldGaps
from .learnt import LearntModes
from .loose import LoosePreconditioner
from .shared import SharedGaps, outline, smooth_correction
from .sky import SkyPreconditioner, WhiteFactors
from .templates import TemplatePreconditioner
from .weight_spectrum import Frequencies, WeightSpectrum

_Part = TypeVar("_Part")
# The weights may move by these factors before a part is built again. The dearer it is, the longer it is kept.
_CHEAP, _DEAR, _DEAREST = 1.2, 2.0, 3.0


class Resort(NamedTuple):
    """Sparse factors, for solves that crawl: of the whole of a simpler model, or of the sky under white noise."""

    patience: int  # iterations of one solve, after which they are worth their cost
    is_direct: bool


class _Kept(NamedTuple):
    part: Any
    arrays: list[Array | None]  # that it was made of
    outlines: list[Array]  # logarithms of the weights that it depends on


class Preconditioner:
    """Each part is built at first use. The costly ones are taken over from `previous` until they are stale."""

    def __init__(self, design: Design, noise: Noise, weights: list[Weights], previous: "Preconditioner | None") -> None:
        self._design, self._noise, self._weights = design, noise, weights
        self._kept: dict[object, _Kept] = previous._kept if previous else {}

    def _part(
        self, build: Callable[..., _Part], *given: Any, outlines: list[Array], factor: float, on_loose: bool = False
    ) -> _Part:
        """It is stale if, on any rank, the samples that count have changed or the weights have moved by `factor`."""
        design, old = self._design, self._kept.get(build)
        arrays = [
            design.template_prior,
            *(p.gaps for p in design.panels),
            *(p.loose for p in design.panels if on_loose),
        ]
        stale = (
            old is None
            or any(now is not then for now, then in zip(arrays, old.arrays, strict=True))
            or any(
                now.shape != then.shape or np.abs(now - then).max() > np.log(factor)
                for now, then in zip(outlines, old.outlines, strict=True)
            )
        )
        if design.team.total(stale):
            self._kept[build] = _Kept(build(design, *given), arrays, outlines)
        return self._kept[build].part

    @cached_property
    def _outlines(self) -> list[Array]:
        return list(map(outline, self._weights))

    @cached_property
    def _needs_coarse_grid(self) -> bool:
        """It knows only each detector's own noise, so it is of no use where nearly all slow noise is shared."""
        if self._design.coarse is None or not all(group.n_modes for group in self._noise.groups):
            return self._design.coarse is not None
        slow = 1 / (self._design.samples_per_pixel * np.sqrt(self._design.n_pixels))
        for group in self._noise.groups:
            own = np.median(group.level[:, : group.n_detectors], axis=(0, 1))
            across_the_field = np.median(own[max(int(group.edges.searchsorted(slow)) - 3, 0) :][:5])
            if across_the_field > 4 * own.min(where=own > np.median(own) / 2, initial=np.inf):  # the white level
                return True
        return False

    @cached_property
    def row_weights(self) -> list[Array]:
        return [spectrum.kernel[:, 0] for spectrum in self._spectra]

    @cached_property
    def sky(self) -> SkyPreconditioner:
        outlines = list(map(np.log, self.row_weights))
        return self._part(SkyPreconditioner, self.row_weights, outlines=outlines, factor=_CHEAP, on_loose=True)

    @cached_property
    def priors(self) -> list[Prior]:
        """The design's, and the weak one on Q and U where a solve needs it."""
        return [*self._design.priors, *(() if self._design.unpolarised is None else self.sky.priors)]

    @cached_property
    def _spectra(self) -> list[WeightSpectrum]:
        groups = [panel.group for panel in self._design.panels]
        spectrum = {group: cache(Frequencies(self._noise.groups[group]).spectrum) for group in set(groups)}
        return [spectrum[group](weights) for group, weights in zip(groups, self._weights, strict=True)]

    @cached_property
    def _gaps(self) -> list[tuple[slice, GapPreconditioner]]:
        """Two for each thread, each with its span of the parameters."""
        design, spectra = self._design, self._spectra

        def build(share: slice) -> tuple[slice, GapPreconditioner]:
            span = slice(design.own[share.start].start, design.own[share.stop - 1].stop)
            return span, GapPreconditioner(design.panels[share], spectra[share], design.periodic)

        return design.gap_team.map(build, even_shares(len(design.panels), 2 * design.team.threads))

    @cached_property
    def _corrections(self) -> list[Correction]:
        found = []
        if self._needs_coarse_grid:
            outlines = [spectrum.outline for spectrum in self._spectra]
            found.append(self._part(coarse_correction, self._spectra, outlines=outlines, factor=_DEAR))
        if self._noise.is_shared and self._design.directions is not None:
            given = self._weights, self.row_weights
            found.append(self._part(smooth_correction, *given, outlines=self._outlines, factor=_DEAR))
        return found

    @cached_property
    def _held_gaps(self) -> HeldGaps:
        return self._part(HeldGaps, outlines=[], factor=np.inf)

    @cached_property
    def resorts(self) -> list[Resort]:
        """In the order in which they are tried."""
        patience = direct_patience(self._design, self._noise)
        has_white = patience != PATIENCE and self._design.n_stokes > 1 and WhiteFactors.are_affordable(self._design)
        return ([Resort(PATIENCE, False)] if has_white else []) + ([Resort(patience, True)] if patience else [])

    @cached_property
    def _white(self) -> WhiteFactors:
        outlines = list(map(np.log, self.row_weights))
        return self._part(WhiteFactors, self.row_weights, self.sky, outlines=outlines, factor=_DEAR, on_loose=True)

    @cached_property
    def _direct(self) -> DirectPreconditioner:
        given = self._noise, self._weights, self.priors
        return self._part(DirectPreconditioner, *given, outlines=self._outlines, factor=_DEAREST, on_loose=True)

    @cached_property
    def learnt(self) -> LearntModes:
        return self._part(LearntModes, outlines=self._outlines, factor=_DEAREST, on_loose=True)

    @cached_property
    def _templates(self) -> TemplatePreconditioner:
        return self._part(TemplatePreconditioner, self._weights, outlines=self._outlines, factor=_DEAREST)

    @cached_property
    def _shared_gaps(self) -> SharedGaps:
        return self._part(SharedGaps, self._noise, self._weights, outlines=self._outlines, factor=_DEAR)

    @cached_property
    def _loose(self) -> LoosePreconditioner:
        return LoosePreconditioner(self._design, self._spectra)

    def apply(self, residual: Array, sky: bool, templates: bool, resort: Resort | None) -> Array:
        """Without `sky` or `templates`, those parameters get zero."""
        if resort and resort.is_direct and sky and templates:
            return self._direct.apply(residual)
        design, out = self._design, np.empty_like(residual)
        out[design.n_sky if sky else 0 : design.n_shared] = 0

        def on_sky() -> None:
            own = self._white if resort and not resort.is_direct else self.sky
            if design.n_loose:
                self._loose.apply_with_sky(own.apply, residual, out)
            else:
                own.apply(residual[: design.n_sky], out[: design.n_sky])

        design.team.map(
            lambda part: part[1].apply(residual[part[0]], out[part[0]]),
            self._gaps,
            first=on_sky if sky and design.n_pixels else None,
        )
        if sky and self._corrections:
            self._held_gaps.add_to(out, residual, self._corrections)
        if design.n_loose and not sky:
            self._loose.apply(residual, out)
        if self._noise.is_shared:
            self._shared_gaps.add_to(out, residual)
        if templates and design.n_templates:
            self._templates.add_to(out, residual)
        if sky and templates:
            self.learnt.add_to(out, residual)
        return out

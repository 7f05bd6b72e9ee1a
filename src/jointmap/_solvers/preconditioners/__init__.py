"""An approximate inverse of the normal matrix: a sum of parts, one for each kind of parameter or weak mode."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ..._base import Array
from ..._model.design import Design
from ..._model.noise import Noise
from ..._model.weights import Weights
from ..._team import even_shares
from .coarse import CoarsePreconditioner
from .direct import DirectPreconditioner, can_help
from .gaps import GapPreconditioner
from .loose import LoosePreconditioner
from .pickup import PickupPreconditioner
from .shared import SharedGaps, SmoothModes
from .sky import SkyPreconditioner
from .templates import TemplatePreconditioner
from .weight_spectrum import Frequencies, WeightSpectrum


class Preconditioner:
    """Each part is built at first use. The costly ones are taken over from `previous` while they still suit."""

    def __init__(self, design: Design, noise: Noise, weights: list[Weights], previous: "Preconditioner | None") -> None:
        self._design, self._noise, self._weights = design, noise, weights
        self._old_sky: SkyPreconditioner | None = previous._old_sky if previous else None
        self._old_coarse: CoarsePreconditioner | None = previous._old_coarse if previous else None
        self._old_smooth: SmoothModes | None = previous._old_smooth if previous else None
        self._old_direct: DirectPreconditioner | None = previous._old_direct if previous else None
        self._old_pickup: PickupPreconditioner | None = previous._old_pickup if previous else None
        self._templates: TemplatePreconditioner | None = None
        if previous and previous._design is not design and (design.n_loose or previous._design.n_loose):
            self._old_sky = None

    @cached_property
    def has_last_resort(self) -> bool:
        return can_help(self._design, self._noise)

    @cached_property
    def _needs_coarse_grid(self) -> bool:
        """It knows only each detector's own noise, so it is of no use where nearly all slow noise is shared."""
        if self._design.coarse is None or not all(group.n_modes for group in self._noise.groups):
            return self._design.coarse is not None
        slow = 1 / (self._design.samples_per_pixel * np.sqrt(self._design.n_pixels))
        for group in self._noise.groups:
            own = np.median(group.level[:, : group.n_detectors], axis=(0, 1))
            if np.median(own[max(int(group.edges.searchsorted(slow)) - 3, 0) :][:5]) > 4 * own.min(
                where=own > np.median(own) / 2, initial=np.inf
            ):
                return True
        return False

    @cached_property
    def row_weights(self) -> list[Array]:
        return [spectrum.kernel[:, 0] for spectrum in self._spectra]

    @cached_property
    def sky(self) -> SkyPreconditioner:
        if self._old_sky is None or not self._old_sky.suits(self.row_weights):
            self._old_sky = SkyPreconditioner(self._design, self.row_weights)
        return self._old_sky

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
    def _coarse(self) -> CoarsePreconditioner:
        if self._old_coarse is None or not self._old_coarse.suits(self._design, self._spectra):
            self._old_coarse = CoarsePreconditioner(self._design, self._spectra)
        return self._old_coarse

    @cached_property
    def _smooth(self) -> SmoothModes:
        if self._old_smooth is None or not self._old_smooth.suits(self._design, self._weights):
            self._old_smooth = SmoothModes(self._design, self._weights, self.row_weights)
        return self._old_smooth

    @cached_property
    def _direct(self) -> DirectPreconditioner:
        if self._old_direct is None or not self._old_direct.suits(self._design, self._weights):
            self._old_direct = DirectPreconditioner(self._design, self._noise, self._weights)
        return self._old_direct

    @cached_property
    def _pickup(self) -> PickupPreconditioner:
        if self._old_pickup is None or not self._old_pickup.suits(self._design, self._weights):
            self._old_pickup = PickupPreconditioner(self._design, self._weights)
        return self._old_pickup

    @cached_property
    def _shared_gaps(self) -> SharedGaps:
        return SharedGaps(self._design, self._noise, self._weights)

    @cached_property
    def _loose(self) -> LoosePreconditioner:
        return LoosePreconditioner(self._design, self._spectra)

    def apply(
        self, residual: Array, weigh: Callable[[int, Array], Array], sky: bool, templates: bool, last_resort: bool
    ) -> Array:
        """`weigh(i, samples)` applies N^-1 on panel i. Without `sky` or `templates`, those parameters get zero."""
        if last_resort and sky and templates and self.has_last_resort:
            return self._direct.apply(residual)
        design, out = self._design, np.empty_like(residual)
        out[design.n_sky if sky else 0 : design.n_shared] = 0
        smooth: list[Array] = []

        def on_sky() -> None:
            if design.n_loose:
                self._loose.apply_with_sky(self.sky.apply, residual, out)
            else:
                self.sky.apply(residual[: design.n_sky], out[: design.n_sky])
            if self._needs_coarse_grid:
                smooth.append(self._coarse.add_to_sky(out, residual))

        design.team.map(
            lambda part: part[1].apply(residual[part[0]], out[part[0]]),
            self._gaps,
            first=on_sky if sky and design.n_pixels else None,
        )
        if smooth:
            self._coarse.add_to_gaps(out, *smooth)
        if design.n_loose and not sky:
            self._loose.apply(residual, out)
        if any(group.n_modes for group in self._noise.groups):
            self._shared_gaps.add_to(out, residual)
            if sky and design.directions is not None:
                self._smooth.add_to(out, residual)
        if templates and design.n_templates and design.template_slots is not None:
            self._pickup.add_to(out, residual)
        elif templates and design.n_templates:
            self._templates = self._templates or TemplatePreconditioner(design, weigh)
            self._templates.add_to(out, residual)
        return out

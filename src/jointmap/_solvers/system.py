"""The normal equations X^T N^-1 X b = X^T N^-1 d for one noise model, with no matrix formed.

One product costs a gather, two FFTs and a scatter for each sample, panel by panel in cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .._base import Array
from .._model.basis import to_modes, to_samples
from .._model.design import Design
from .._model.noise import Noise
from .._model.weights import Weights, panel_weights
from .._team import even_shares
from .coarse_preconditioner import CoarsePreconditioner
from .conjugate_gradient import descend, inner
from .direct_preconditioner import DirectPreconditioner, can_help
from .gap_preconditioner import GapPreconditioner
from .loose_preconditioner import LoosePreconditioner
from .multirate import Multirate
from .shared_preconditioner import SharedGaps, SmoothModes
from .sky_preconditioner import SkyPreconditioner
from .template_preconditioner import TemplatePreconditioner
from .weight_spectrum import Frequencies, WeightSpectrum

TOLERANCE_SIGMA = 0.1
MAX_ITERATIONS = 2000
_PATIENCE = 25  # iterations of one solve, after which a sparse factorisation is worth its cost
# From this many samples, single precision and shorter FFTs are used where the spectrum allows.
FAST_FROM_SAMPLES = 2**20


@dataclass(frozen=True)
class Probe:
    """Stands for a fixed, seeded draw of noise in place of the data."""

    seed: int

    def keys(self, group: int, epochs: Array) -> Array:
        states = [np.random.SeedSequence([self.seed, group, int(epoch)]) for epoch in epochs]
        return np.array([state.generate_state(1, np.uint64)[0] for state in states])

    def signs(self, group: int, epoch: int, places: Array) -> Array:
        """A sign for each place, which does not depend on the other places."""
        rng = np.random.default_rng([self.seed, group, int(epoch), 1])
        return 2.0 * rng.integers(2, size=int(places.max()) + 1, dtype=np.int8)[places] - 1


# What is fitted: the design's data (None), a probe, or samples for each panel by its number.
Source = None | Probe | Callable[[int], Array]


def _fits_single_precision(noise: Noise) -> bool:
    level = noise.level
    plain = all(group.shape is None and not group.n_modes for group in noise.groups)
    return bool(plain and level.min() > 1e-25 and level.max() < min(1e25, 1e8 * level.min()))


class System:
    def __init__(
        self, design: Design, noise: Noise, previous: "System | None" = None, weights: list[Weights] | None = None
    ) -> None:
        """`previous` lends what it learnt, if it was on the same sky."""
        self.design, self.noise = design, noise
        self.weights = weights or panel_weights(design, noise)
        self.numbers = range(len(design.panels))
        self.fft_threads = design.team.threads if len(design.panels) == 1 else 1
        self.iterations: int = previous.iterations if previous else 0
        # The smallest eigenvalue seen, or 1. Doubling lets it recover as the noise model improves.
        self._smallest = 1.0
        if previous and previous._smallest < 1:
            self._smallest = min(2 * previous._smallest, 0.999)
        self._sky: SkyPreconditioner | None = previous._sky if previous else None
        self._coarse: CoarsePreconditioner | None = previous._coarse if previous else None
        self._smooth: SmoothModes | None = previous._smooth if previous else None
        self._direct: DirectPreconditioner | None = None
        if previous and previous._direct and can_help(design, noise):
            self._direct = previous._direct
        if previous and previous.design is not design and (design.n_loose or previous.design.n_loose):
            self._sky = None
        self._coupled = any(group.n_modes for group in noise.groups)
        large = design.n_good >= FAST_FROM_SAMPLES and not design.periodic
        self._dtype = np.float32 if large and _fits_single_precision(noise) else np.float64
        self._multirate = list(map(cache(Multirate.of), self.weights)) if large else [None] * len(self.weights)

    def to_modes(self, samples: Array) -> Array:
        return to_modes(samples, self.design.periodic, self.fft_threads)

    def to_samples(self, modes: Array) -> Array:
        return to_samples(modes, self.design.periodic, self.fft_threads)

    def model(self, i: int, solution: Array, dtype: Any = np.float64) -> Array:
        """X b on panel i."""
        samples = self.design.panels[i].apply(solution, solution[self.design.own[i]], dtype)
        return self._add_loose(i, samples, solution[self.design.loose[i]])

    def _add_loose(self, i: int, samples: Array, values: Array) -> Array:
        if len(values):
            samples.reshape(-1)[self.design.panels[i].loose] += values
        return samples

    def filter(self, i: int, samples: Array) -> Array:
        """N^-1 samples, in place."""
        if multirate := self._multirate[i]:
            return multirate.filter(samples, self.fft_threads)
        return self.to_samples(self.weights[i].weigh(self.to_modes(samples)))

    def _draw(self, i: int, probe: Probe) -> Array:
        panel = self.design.panels[i]
        return self.weights[i].draw(probe.keys(panel.group, panel.epochs), self._dtype)

    def _residual(self, i: int, solution: Array, source: Source) -> Array:
        panel = self.design.panels[i]
        if isinstance(source, Probe):
            data = self.to_samples(self._draw(i, source))
        else:
            data = panel.signal if source is None else source(i)
        rest = panel.residual(data, solution, solution[self.design.own[i]], self._dtype)
        return self._add_loose(i, rest, -solution[self.design.loose[i]])

    def residual_modes(self, i: int, solution: Array, source: Source = None) -> Array:
        if isinstance(source, Probe):
            modes = self.to_modes(self.model(i, solution, self._dtype))
            return np.subtract(self._draw(i, source), modes, out=modes)
        return self.to_modes(self._residual(i, solution, source))

    def weighted_residual(self, i: int, solution: Array, source: Source = None) -> Array:
        """N^-1 (d - X b), as samples."""
        if self._multirate[i]:
            return self.filter(i, self._residual(i, solution, source))
        return self.to_samples(self.weights[i].weigh(self.residual_modes(i, solution, source)))

    def whitened_residual(self, i: int, solution: Array, source: Source = None) -> Array:
        """The modes of each noise component, in units of their rms."""
        return self.weights[i].whiten(self.residual_modes(i, solution, source))

    def adjoint(self, samples_of: Callable[[int], Array]) -> Array:
        """X^T of the samples that a function gives for each panel."""
        design, out = self.design, np.empty(self.design.size)

        def add(i: int, shared: Array) -> None:
            panel, samples = design.panels[i], samples_of(i)
            out[design.loose[i]] = samples.reshape(-1)[panel.loose]
            panel.adjoint(samples, shared, out[design.own[i]])

        design.team.sliced(
            np.copyto, out[: design.n_shared], design.team.accumulate(add, design.largest_first, design.n_shared)
        )
        return out

    def gradient(self, solution: Array, source: Source = None) -> Array:
        """X^T N^-1 (d - X b), less the priors' pull. A probe also draws the priors' centres."""
        out = self.adjoint(lambda i: self.weighted_residual(i, solution, source))
        for panel, span in zip(self.design.panels, self.design.loose, strict=True):
            out[span] -= solution[span] / panel.slack
            if isinstance(source, Probe) and len(panel.loose):
                out[span] += source.signs(panel.group, panel.epochs[0], panel.loose) / np.sqrt(panel.slack)
        return out

    def apply(self, vector: Array, dtype: Any = np.float64) -> Array:
        """(X^T N^-1 X + the priors' weights) vector."""
        design = self.design
        shared = vector[: design.n_shared].astype(dtype, copy=False)

        def weighted(i: int) -> Array:
            samples = design.panels[i].apply(shared, vector[design.own[i]], dtype)
            return self.filter(i, self._add_loose(i, samples, vector[design.loose[i]]))

        out = self.adjoint(weighted)
        for panel, span in zip(design.panels, design.loose, strict=True):
            if len(panel.loose):
                out[span] += vector[span] / panel.slack
        return out

    def power(self, solution: Array, source: Source = None) -> Array:
        """The whitened residual's power, for each noise level."""

        def add(i: int, total: Array) -> None:
            panel = self.design.panels[i]
            power = self.weights[i].cell_power(self.whitened_residual(i, solution, source))
            self.noise.view(total, panel.group)[panel.epochs] = power

        return self.design.team.accumulate(add, self.design.largest_first, len(self.noise.level))

    def dot(self, a: Array, b: Array) -> float:
        n, team = self.design.n_shared, self.design.team
        return sum(team.sliced(inner, a[:n], b[:n])) + team.total(sum(team.sliced(inner, a[n:], b[n:])))

    @cached_property
    def _spectra(self) -> list[WeightSpectrum]:
        groups = [panel.group for panel in self.design.panels]
        spectrum = {group: cache(Frequencies(self.noise.groups[group]).spectrum) for group in set(groups)}
        return [spectrum[group](weights) for group, weights in zip(groups, self.weights, strict=True)]

    @cached_property
    def _gap_preconditioners(self) -> list[tuple[slice, GapPreconditioner]]:
        """Two for each thread, each with its span of the parameters."""
        design, spectra = self.design, self._spectra

        def build(share: slice) -> tuple[slice, GapPreconditioner]:
            span = slice(design.own[share.start].start, design.own[share.stop - 1].stop)
            return span, GapPreconditioner(design.panels[share], spectra[share], design.periodic)

        return design.gap_team.map(build, even_shares(len(design.panels), 2 * design.team.threads))

    @cached_property
    def _coarse_preconditioner(self) -> CoarsePreconditioner:
        if self._coarse is None or not self._coarse.suits(self.design, self._spectra):
            self._coarse = CoarsePreconditioner(self.design, self._spectra)
        return self._coarse

    @cached_property
    def _smooth_modes(self) -> SmoothModes:
        if self._smooth is None or not self._smooth.suits(self.design, self.weights):
            self._smooth = SmoothModes(self.design, self.weights, self.row_weights)
        return self._smooth

    @cached_property
    def _direct_preconditioner(self) -> DirectPreconditioner:
        if self._direct is None or not self._direct.suits(self.design, self.weights):
            self._direct = DirectPreconditioner(self.design, self.noise, self.weights)
        return self._direct

    @cached_property
    def _shared_gaps(self) -> SharedGaps:
        return SharedGaps(self.design, self.noise, self.weights)

    @cached_property
    def _loose_preconditioner(self) -> LoosePreconditioner:
        return LoosePreconditioner(self.design, self._spectra)

    @cached_property
    def row_weights(self) -> list[Array]:
        """The diagonal of N^-1 in time, for each row of each panel."""
        return [spectrum.kernel[:, 0] for spectrum in self._spectra]

    @cached_property
    def sky_preconditioner(self) -> SkyPreconditioner:
        if self._sky is not None:
            pairs = zip(self.row_weights, self._sky.row_weights, strict=True)
            moved = any(np.abs(np.log(new / old)).max() > 0.2 for new, old in pairs)
            if not self.design.team.total(moved):
                return self._sky
        self._sky = SkyPreconditioner(self.design, self.row_weights)
        return self._sky

    @cached_property
    def _template_preconditioner(self) -> TemplatePreconditioner:
        return TemplatePreconditioner(self.design, self.filter)

    def precondition(self, residual: Array, sky: bool = True, templates: bool = True) -> Array:
        """An approximate inverse. Parameters that it leaves out stay as they are in a solve."""
        if self._direct and sky and templates:
            return self._direct_preconditioner.apply(residual)
        design, out = self.design, np.empty_like(residual)
        out[design.n_sky if sky else 0 : design.n_shared] = 0
        smooth: list[Array] = []

        def on_sky() -> None:
            if design.n_loose:
                self._loose_preconditioner.apply_with_sky(self.sky_preconditioner.apply, residual, out)
            else:
                self.sky_preconditioner.apply(residual[: design.n_sky], out[: design.n_sky])
            if design.coarse is not None:
                smooth.append(self._coarse_preconditioner.add_to_sky(out, residual))

        design.team.map(
            lambda part: part[1].apply(residual[part[0]], out[part[0]]),
            self._gap_preconditioners,
            first=on_sky if sky and design.n_pixels else None,
        )
        if smooth:
            self._coarse_preconditioner.add_to_gaps(out, *smooth)
        if design.n_loose and not sky:
            self._loose_preconditioner.apply(residual, out)
        if self._coupled:
            self._shared_gaps.add_to(out, residual)
            if sky and design.directions is not None:
                self._smooth_modes.add_to(out, residual)
        if templates and design.n_templates:
            self._template_preconditioner.add_to(out, residual)
        return out

    def solve(
        self,
        solution: Array,
        source: Source = None,
        *,
        residual: Array | None = None,
        tolerance_sigma: float = TOLERANCE_SIGMA,
        fraction: float = 0.0,
        max_iterations: int = MAX_ITERATIONS,
        sky: bool = True,
        templates: bool = True,
    ) -> bool:
        """Improve `solution` in place, and say whether it converged.

        `residual`, which is used up, replaces the source's own b - A x.
        """
        if not self._direct and sky and templates and max_iterations > _PATIENCE and can_help(self.design, self.noise):
            limits: Any = {"residual": residual, "tolerance_sigma": tolerance_sigma, "fraction": fraction}
            if self.solve(solution, source, **limits, max_iterations=_PATIENCE):
                return True
            self._direct, self._smallest = self._direct_preconditioner, 1.0
        if templates and self.design.n_templates and self.design.n_pixels:
            tolerance_sigma /= 10  # a template much like the sky is a slow mode that shows up late
        # A given residual cannot be recomputed, so its solve may not run out of precision.
        dtype = self._dtype if residual is None else np.float64
        for precision, kind in [(1e-9, np.float32)] * (2 * (dtype == np.float32)) + [(1e-22, float)]:
            descent = descend(
                partial(self.apply, dtype=kind),
                partial(self.precondition, sky=sky, templates=templates),
                self.dot,
                solution,
                self.gradient(solution, source) if residual is None else residual,
                team=self.design.team,
                chi2_error=tolerance_sigma**2,
                fraction=fraction,
                precision=precision,
                smallest_eigenvalue=self._smallest,
                max_iterations=max_iterations,
            )
            self.iterations += descent.iterations
            self._smallest = descent.smallest_eigenvalue
            if descent.converged or not descent.exhausted:
                return descent.converged
        return True

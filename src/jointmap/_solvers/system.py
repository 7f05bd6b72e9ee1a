"""The normal equations X^T N^-1 X b = X^T N^-1 d for one noise model, with no matrix formed.

One product costs a gather, two FFTs and a scatter for each sample, panel by panel in cache.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from .._base import Array
from .._model.basis import to_modes, to_samples
from .._model.design import Design
from .._model.noise import Noise
from .._model.weights import Weights, panel_weights
from .conjugate_gradient import descend, inner
from .multirate import Multirate
from .preconditioners import Preconditioner

TOLERANCE_SIGMA = 0.1
MAX_ITERATIONS = 2000
_PATIENCE = 40  # iterations of one solve, after which a sparse factorisation is worth its cost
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
        self.preconditioner: Preconditioner = Preconditioner(
            design, noise, self.weights, previous.preconditioner if previous else None
        )
        self.slow: bool = bool(previous and previous.slow)  # whether a solve has run out of patience
        large = design.n_good >= FAST_FROM_SAMPLES and not design.periodic
        self._dtype = np.float32 if large and _fits_single_precision(noise) else np.float64
        # Shared noise spans too wide a range for the data to be rounded. A search direction holds no noise, and can be.
        coupled = (
            design.n_good >= FAST_FROM_SAMPLES // 8 and not design.periodic and any(g.n_modes for g in noise.groups)
        )
        self._search_dtype = np.float32 if coupled and 1e-25 < noise.level.min() < 1e20 else self._dtype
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
        if self.design.template_prior is not None:
            (centre, weight), span = self.design.template_prior, slice(self.design.n_sky, self.design.n_shared)
            out[span] += weight * ((centre if source is None else 0) - solution[span])
            if isinstance(source, Probe):
                out[span] += np.sqrt(weight) * source.signs(2**31, 0, np.arange(len(weight)))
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
        if design.template_prior is not None:
            out[design.n_sky : design.n_shared] += design.template_prior[1] * vector[design.n_sky : design.n_shared]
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

    @property
    def row_weights(self) -> list[Array]:
        """The diagonal of N^-1 in time, for each row of each panel."""
        return self.preconditioner.row_weights

    def precondition(self, residual: Array, sky: bool = True, templates: bool = True) -> Array:
        """An approximate inverse. Parameters that it leaves out stay as they are in a solve."""
        return self.preconditioner.apply(residual, self.filter, sky, templates, self.slow)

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
        if templates and self.design.n_templates and self.design.n_pixels and tolerance_sigma < 1:
            tolerance_sigma /= 10  # a template much like the sky is a slow mode that shows up late
        # A given residual cannot be recomputed, so its solve may not run out of precision.
        dtype = self._search_dtype if residual is None else np.float64
        precisions = [(1e-9, np.float32)] * (2 * (dtype == np.float32)) + [(1e-22, float)]
        while precisions:
            patient = (
                self.slow
                or not (sky and templates)
                or max_iterations <= _PATIENCE
                or not self.preconditioner.has_last_resort
            )
            descent = descend(
                partial(self.apply, dtype=precisions[0][1]),
                partial(self.precondition, sky=sky, templates=templates),
                self.dot,
                solution,
                self.gradient(solution, source) if residual is None else residual,
                team=self.design.team,
                chi2_error=tolerance_sigma**2,
                fraction=fraction,
                precision=precisions[0][0],
                smallest_eigenvalue=self._smallest,
                max_iterations=max_iterations if patient else _PATIENCE,
            )
            self.iterations += descent.iterations
            self._smallest = descent.smallest_eigenvalue
            if descent.converged or (patient and not descent.exhausted):
                return descent.converged
            if descent.exhausted:
                precisions.pop(0)
            else:
                self.slow, self._smallest = True, 1.0
        return True

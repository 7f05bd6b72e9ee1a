"""The normal equations X^T N^-1 X b = X^T N^-1 d for one noise model, with no matrix formed.

One product costs a gather, two FFTs and a scatter for each sample, panel by panel in cache.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from .._model.basis import to_modes, to_samples
from .._model.design import Design
from .._model.noise import Noise
from .._model.panel import Panel, Strip
from .._model.weights import Weights, panel_weights
from .._team import Team
from .conjugate_gradient import descend, inner, smallest_eigenvalue
from .multirate import Multirate
from .preconditioners import Preconditioner, Resort
from .preconditioners.direct import PATIENCE
from .probes import Probe, Source
from .recent_modes import RecentModes

TOLERANCE_SIGMA = 0.1
MAX_ITERATIONS = 2000
# From this many samples, single precision and shorter FFTs are used where the spectrum allows.
FAST_FROM_SAMPLES = 2**20
_PRIORS = 2**31  # stands for a group in the seeds of their draws, and is the number of none
_WORTH_MEASURING = 0.01  # an eigenvalue that lengthens each solve by several iterations


class _Precision(NamedTuple):
    dtype: Any
    reach: float  # the share of a squared residual, under which rounding decides


_SINGLE, _DOUBLE = _Precision(np.float32, 1e-9), _Precision(np.float64, 1e-22)


def _fits_single_precision(noise: Noise) -> bool:
    level = noise.level
    plain = all(group.shape is None and not group.n_modes for group in noise.groups)
    return bool(plain and level.min() > 1e-25 and level.max() < min(1e25, 1e8 * level.min()))


def _with_loose(panel: Panel, samples: Array, values: Array) -> Array:
    if len(values):
        samples.reshape(-1)[panel.loose] += values
    return samples


class System:
    def __init__(
        self, design: Design, noise: Noise, previous: "System | None" = None, weights: list[Weights] | None = None
    ) -> None:
        """`previous` lends what it learnt, if it was on the same sky."""
        self.design, self.noise = design, noise
        self.weights = weights or panel_weights(design, noise)
        self.fft_threads = design.team.threads if len(design.panels) == 1 else 1
        self._within_panel = Team(self.fft_threads)
        same = previous is not None and previous.design.panels is design.panels
        self._recent: RecentModes = previous._recent if previous and same else RecentModes(design)
        self.iterations: int = previous.iterations if previous else 0
        self.unconverged = 0  # solves that were meant to converge, and did not
        # How often a solve has run out of patience. The modes that links hold are too weak to show before one ends.
        self.slow: int = max(previous.slow if previous else 0, design.links is not None)
        # The smallest eigenvalue seen, or 1. Doubling lets it recover as the noise model improves.
        self._smallest = 1.0
        self._measured_with = 0  # learnt modes
        if previous and previous._smallest < 1:
            self._smallest = min(2 * previous._smallest, 0.999)
        self.preconditioner: Preconditioner = Preconditioner(
            design, noise, self.weights, previous.preconditioner if previous else None
        )
        large = design.n_good >= FAST_FROM_SAMPLES and not design.periodic
        self._dtype = np.float32 if large and _fits_single_precision(noise) else np.float64
        # Shared noise spans too wide a range for the data to be rounded. A search direction holds no noise, and can be.
        coupled = design.n_good >= FAST_FROM_SAMPLES // 8 and not design.periodic and noise.is_shared
        self._search_dtype = np.float32 if coupled and 1e-25 < noise.level.min() < 1e20 else self._dtype
        self._multirate = list(map(cache(Multirate.of), self.weights)) if large else [None] * len(self.weights)

    def to_modes(self, samples: Array) -> Array:
        return to_modes(samples, self.design.periodic, self.fft_threads)

    def to_samples(self, modes: Array) -> Array:
        return to_samples(modes, self.design.periodic, self.fft_threads)

    def model(self, i: int, solution: Array, dtype: Any = np.float64, strip: Strip | None = None) -> Array:
        """X b on panel i, or on a strip of it."""
        panel, own, loose = self._parameters(i, solution, strip)
        return _with_loose(panel, panel.apply(solution, own, dtype), loose)

    def _parameters(self, i: int, solution: Array, strip: Strip | None) -> tuple[Panel, Array, Array]:
        """The panel or strip, and the parameters of its gaps and of its loose samples."""
        own, loose = solution[self.design.own[i]], solution[self.design.loose[i]]
        return (strip.panel, own[strip.gaps], loose[strip.loose]) if strip else (self.design.panels[i], own, loose)

    def _modes_of(self, i: int, samples_of: Callable[[Strip], Array], dtype: Any) -> Array:
        """The modes of panel i, from its samples strip by strip."""
        panel = self.design.panels[i]
        if len(strips := panel.strips) == 1:
            return self.to_modes(samples_of(strips[0]))
        modes = np.empty(panel.signal.shape, dtype)
        self._within_panel.map(
            lambda strip: np.copyto(strip.of(modes), to_modes(samples_of(strip), self.design.periodic)), strips
        )
        return modes

    def filter(self, i: int, samples: Array) -> Array:
        """N^-1 samples, in place."""
        if multirate := self._multirate[i]:
            return multirate.filter(samples, self.fft_threads)
        return self.to_samples(self.weights[i].weigh(self.to_modes(samples)))

    def _draw(self, i: int, probe: Probe) -> Array:
        panel = self.design.panels[i]
        return self.weights[i].draw(probe.keys(panel.group, panel.epochs), self._dtype)

    def _data(self, i: int, source: Source) -> Array:
        if isinstance(source, Probe):
            return self.to_samples(self._draw(i, source))
        return self.design.panels[i].signal if source is None else source(i)

    def _residual(self, i: int, solution: Array, data: Array, strip: Strip | None = None) -> Array:
        panel, own, loose = self._parameters(i, solution, strip)
        rest = panel.residual(strip.of(data) if strip else data, solution, own, self._dtype)
        return _with_loose(panel, rest, -loose)

    def residual_modes(self, i: int, solution: Array, source: Source = None) -> Array:
        if isinstance(source, Probe):
            drawn = self._draw(i, source)
            if solution.any():
                model = partial(self._modes_of, i, partial(self.model, i, solution, self._dtype), self._dtype)
                drawn -= self._recent.get(i, solution, source.seed, self._dtype, model)
            return drawn
        find = partial(self._modes_of, i, partial(self._residual, i, solution, self._data(i, source)), self._dtype)
        return find() if source else np.require(self._recent.get(i, solution, None, self._dtype, find), None, "W")

    def weighted_residual(self, i: int, solution: Array, source: Source = None) -> Array:
        """N^-1 (d - X b), as samples."""
        if self._multirate[i]:
            return self.filter(i, self._residual(i, solution, self._data(i, source)))
        return self.to_samples(self.weights[i].weigh(self.residual_modes(i, solution, source)))

    def weighted_excess(self, i: int, solution: Array, source: Source = None) -> Array:
        """Of the loose samples, over their slack. At the solution this equals their weighted residual."""
        panel = self.design.panels[i]
        weighted = solution[self.design.loose[i]] / panel.slack
        if isinstance(source, Probe) and len(panel.loose):
            weighted -= source.signs(panel.group, panel.epochs[0], panel.loose) / np.sqrt(panel.slack)
        return weighted

    def whitened_residual(self, i: int, solution: Array, source: Source = None) -> Array:
        """The modes of each noise component, in units of their rms."""
        return self.weights[i].whiten(self.residual_modes(i, solution, source))

    def adjoint(self, values_of: Callable[[int], Array], in_modes: Callable[[int], bool] = lambda i: False) -> Array:
        """X^T of the samples that a function gives for each panel, or of their modes for the panels `in_modes`."""
        design, out, team = self.design, np.empty(self.design.size), self._within_panel

        def add(i: int, shared: Array) -> None:
            strips, values = design.panels[i].strips, values_of(i)
            threads = self.fft_threads if len(strips) == 1 else 1

            def add_strip(strip: Strip, total: Array) -> None:
                samples = to_samples(strip.of(values), design.periodic, threads) if in_modes(i) else strip.of(values)
                out[design.loose[i]][strip.loose] = samples.reshape(-1)[strip.panel.loose]
                strip.panel.adjoint(samples, total, out[design.own[i]][strip.gaps])

            if len(strips) > 1 and team.threads > 1:
                shared += team.accumulate(add_strip, strips, len(shared))
            else:
                for strip in strips:
                    add_strip(strip, shared)

        design.team.sliced(
            np.copyto, out[: design.n_shared], design.team.accumulate(add, design.largest_first, design.n_shared)
        )
        return out

    def _at_full_rate(self, i: int) -> bool:
        return self._multirate[i] is None

    def gradient(self, solution: Array, source: Source = None) -> Array:
        """X^T N^-1 (d - X b), less the priors' pull. A probe also draws the priors' centres."""

        def weighted(i: int) -> Array:
            if self._at_full_rate(i):
                return self.weights[i].weigh(self.residual_modes(i, solution, source))
            return self.weighted_residual(i, solution, source)

        out = self.adjoint(weighted, self._at_full_rate)
        for i, span in enumerate(self.design.loose):
            out[span] -= self.weighted_excess(i, solution, source)
        for prior in self.preconditioner.priors:
            centre = prior.centre if source is None else 0.0
            if isinstance(source, Probe):
                centre = source.signs(_PRIORS, prior.kind, np.arange(prior.rows.shape[0]))
            out[: self.design.n_shared] += (centre - prior.rows @ solution[: self.design.n_shared]) @ prior.rows
        return out

    def apply(self, vector: Array, dtype: Any = np.float64) -> Array:
        """(X^T N^-1 X + the priors' weights) vector."""
        design = self.design
        shared = vector[: design.n_shared].astype(dtype, copy=False)

        def scanned(i: int, strip: Strip | None = None) -> Array:
            panel, own, loose = self._parameters(i, vector, strip)
            return _with_loose(panel, panel.apply(shared, own, dtype), loose)

        def weighted(i: int) -> Array:
            if self._at_full_rate(i):
                return self.weights[i].weigh(self._modes_of(i, partial(scanned, i), dtype))
            return self.filter(i, scanned(i))

        out = self.adjoint(weighted, self._at_full_rate)
        for panel, span in zip(design.panels, design.loose, strict=True):
            if len(panel.loose):
                out[span] += vector[span] / panel.slack
        for prior in self.preconditioner.priors:
            out[: design.n_shared] += prior.weight @ vector[: design.n_shared]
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
        return self.preconditioner.apply(residual, sky, templates, self._resort if sky else None)

    @property
    def _resort(self) -> Resort | None:
        tried = self.preconditioner.resorts[: self.slow] if self.slow else []
        return tried[-1] if tried else None

    def measure_weakest_mode(self) -> None:
        """Worth it before many solves. They stop by the weakest mode yet seen, which may since have been learnt."""
        design, count = self.design, self.preconditioner.learnt.count
        if self._smallest > _WORTH_MEASURING or count == self._measured_with:
            return
        self._measured_with, residual = count, np.zeros(design.size)
        for is_sky, span in ((True, slice(design.n_sky)), (False, design.templates)):
            pull = np.zeros(design.size)
            pull[span] = np.random.default_rng(0).standard_normal(len(pull[span]))
            pull[: design.n_shared] = design.centre(pull)
            # Each part alone, since their units differ; and so without the learnt modes, which would outweigh the rest.
            size = self.dot(pull, self.precondition(pull, sky=is_sky, templates=not is_sky))
            residual += pull * np.sqrt(len(pull[span]) / size if size > 0 else 0)
        iterations, smallest = smallest_eigenvalue(self.apply, self.precondition, self.dot, residual, design.team)
        self.iterations, self._smallest = self.iterations + iterations, max(self._smallest, smallest)

    def _precisions(self, can_restart: bool, precise: bool) -> list[_Precision]:
        """To be tried in turn. A solve can start again only if its residual can be found again."""
        if self._search_dtype != np.float32:
            return [_DOUBLE]
        return [_SINGLE, _SINGLE, _DOUBLE] if can_restart else [_DOUBLE if precise else _SINGLE]

    def solve(
        self,
        solution: Array,
        source: Source = None,
        *,
        residual: Array | None = None,
        precise: bool = True,
        tolerance_sigma: float = TOLERANCE_SIGMA,
        fraction: float = 0.0,
        max_iterations: int = MAX_ITERATIONS,
        sky: bool = True,
        templates: bool = True,
        enough: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Improve `solution` in place, and say whether it converged.

        Args:
            residual: It replaces the source's own b - A x, and is used up.
            precise: Otherwise four digits of that residual's solution will do.
            tolerance_sigma: No combination of parameters may be off by more than this much of its error;
            fraction: or else, no more than this share of the fall in chi^2 may be left.
            sky: Whether the sky moves. The gaps and the loose samples always do.
            templates: Whether those move.
            enough: It is asked after each iteration, and may end the solve.
        """
        if templates and self.design.n_templates and self.design.n_pixels and tolerance_sigma < 1:
            tolerance_sigma /= 10  # a template much like the sky is a slow mode that shows up late
        precisions = self._precisions(can_restart=residual is None, precise=precise)
        learnt = self.preconditioner.learnt
        while precisions:
            untried = self.preconditioner.resorts[self.slow :] if sky and templates else []
            most = min([max_iterations, *(resort.patience for resort in untried)])
            patient = most == max_iterations
            # Learnt modes add nothing to the direct factors, and a short first try has few to teach.
            learns = sky and templates and most > PATIENCE and not (self._resort and self._resort.is_direct)
            descent = descend(
                partial(self.apply, dtype=precisions[0].dtype),
                partial(self.precondition, sky=sky, templates=templates),
                self.dot,
                solution,
                self.gradient(solution, source) if residual is None else residual,
                team=self.design.team,
                chi2_error=tolerance_sigma**2,
                fraction=fraction,
                precision=precisions[0].reach,
                smallest_eigenvalue=self._smallest,
                max_iterations=most,
                most_kept=learnt.most_steps if learns else 0,
                enough=enough,
            )
            self.iterations += descent.iterations
            self._smallest = descent.smallest_eigenvalue
            learnt.learn(*descent.lanczos)
            if descent.converged or (patient and not descent.exhausted):
                self.unconverged += max_iterations >= MAX_ITERATIONS and not descent.converged
                return descent.converged
            if descent.exhausted:
                precisions.pop(0)
            else:
                self.slow, self._smallest = self.slow + 1, 1.0
        return True


def noise_map(system: System, seed: int) -> Array:
    """The solution for one draw of noise."""
    solution = np.zeros(system.design.size)
    system.solve(solution, Probe(seed), tolerance_sigma=0.3)  # what is unsolved lies in the few weakest modes
    return solution

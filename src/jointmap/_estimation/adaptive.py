"""The loop on users' data, where the noise model's structure must be found too.

Each stage looks at the residual and may flag samples or add structure. The loop then runs for a few
rough iterations, and at the end to convergence.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._model.design import Design
from .._model.layout import Layout, Place
from .._model.loading import flag_places
from .._model.noise import Noise, pool
from .._solvers.matrix_free import MatrixFreeSolver
from .band_choice import refine_bands, smooth_bands, tilt_lowest_bands, with_knee_shape
from .common_modes import MOST_COMMON_MODES, find_common_modes
from .loop import MAX_NOISE_ITERATIONS, Estimator, Momentum, Step, first_step, iterate, settle
from .noise_table import NoiseTable, tabulate
from .spikes import find_spikes
from .stretches import choose_stretches, find_cuts

Progress = Callable[[str, float], None]

NOISE_TOLERANCE_SIGMA = 0.2
_ROUGH_TOLERANCE_SIGMA = 2.0
_ROUGH_ITERATIONS = 15
# Pointing weights are single precision, so nothing quieter than this can be told from zero.
_QUIETEST_RMS = 3e-7
_SPIKE_ROUNDS = 4
_FEW_GAPS = 0.99


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    design: Design


@dataclass(frozen=True)
class Options:
    estimator: str = "reml"
    common_modes: int = MOST_COMMON_MODES
    despike: bool = True
    stationary: bool = False
    max_iterations: int = MAX_NOISE_ITERATIONS
    # For a signal at one frequency: bands take the shape of a fitted knee, and are never split,
    # since a narrow band around that frequency would have nothing left to measure.
    single_tone: bool = False


@dataclass
class State:
    """All that is needed to go on from the last iteration."""

    stage: int = 0
    cuts: list[Place] = field(default_factory=list)
    spikes: list[Place] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    noise: Noise | None = None
    amplitudes: Array | None = None


def _good_share(design: Design, noise: Noise) -> Array:
    """For each level, the share of its detector's samples that are good. The others carry no white noise."""
    good, spanned = counts = np.zeros((2, len(noise.level)))
    for panel in design.panels:
        lost = np.diff(panel.gaps.searchsorted(np.arange(0, panel.signal.size + 1, panel.length)))
        noise.view(good, panel.group)[panel.epochs] = panel.length - lost.reshape(len(panel.epochs), -1, 1)
        noise.view(spanned, panel.group)[panel.epochs] = panel.spanned[:, None, None]
    good, spanned = (pool(count, noise.ties[0]) for count in design.team.sum(counts))
    return np.maximum(good, 1) / spanned


def _flag_new_spikes(problem: Problem, solver: MatrixFreeSolver, noise: Noise) -> list[Place]:
    layout, design = problem.layout, solver.design
    found = find_spikes(layout, solver.system(noise), solver.solution)
    if found:
        solver.redesign(replace(design, panels=flag_places(layout, design.panels, found)))
    return found


def flag_spikes_with(problem: Problem, solver: MatrixFreeSolver, noise: Noise) -> int:
    """Flag spikes and solve again, with the noise held fixed. Returns the samples flagged."""
    count = 0
    for _ in range(_SPIKE_ROUNDS):
        if not (found := _flag_new_spikes(problem, solver, noise)):
            break
        count += len(found)
        solver.solve(noise)
    return count


class NoiseFit:
    """Call `run`, then read `solver`, `noise`, `step` and `converged`."""

    step: Step
    first_table: NoiseTable | None = None  # the periodogram of the data

    def __init__(
        self,
        build: Callable[[list[Place]], Problem],
        options: Options,
        progress: Progress = lambda what, fraction: None,
        state: State | None = None,
        save: Callable[[State], None] = lambda state: None,
    ) -> None:
        self._build, self.options, self._progress, self._save = build, options, progress, save
        self.state = state or State()
        self._set_up()

    def _set_up(self) -> None:
        self.problem = self._build(self.state.cuts)
        design = self.problem.design
        if design.n_good - design.n_shared < 32:
            raise InputError(
                f"too few samples: {design.n_good:,} good ones for {design.n_shared:,} unknowns "
                "leave nothing to measure the noise with. Use larger pixels, or give the noise."
            )
        panels = flag_places(self.problem.layout, design.panels, self.state.spikes)
        self.solver = MatrixFreeSolver(replace(design, panels=panels))
        self._measure_scale()
        if self.state.noise is None or self.state.amplitudes is None:
            self.noise = self._first_guess()
        else:
            self.noise = self.state.noise
            self.solver.start_from(self.state.amplitudes)

    def _measure_scale(self) -> None:
        design, variance = self.solver.design, np.zeros((2, len(self.problem.layout.groups)))
        for panel in design.panels:
            variance[:, panel.group] += (np.mean(panel.signal[..., :: 1 + panel.length // 2048] ** 2), 1)
        total, count = design.team.sum(variance)
        self._quietest = _QUIETEST_RMS**2 * total / count

    def lowest_level(self, noise: Noise) -> Array:
        floors = [
            np.full(group.level.size, quietest if group.shape is None else quietest * 1e-6)
            for group, quietest in zip(noise.groups, self._quietest, strict=True)
        ]
        return np.maximum(np.concatenate(floors), 1e-150)

    def _first_guess(self) -> Noise:
        """In each band, the lower of the periodograms of the data and of the raw map's residual.

        The first is too high where the sky is bright, the second where the raw map is striped.
        """
        bands = smooth_bands(self.problem.layout, self.solver.design)
        estimator = Estimator("reml", lowest_level=self.lowest_level(bands))
        # Unit levels would make the damping of thin bands depend on the data's unit.
        bands = bands.with_level(self.lowest_level(bands) / _QUIETEST_RMS**2)
        step = first_step(self.solver, bands, estimator)
        noise = step.noise
        self.first_table = tabulate(self.problem.layout, noise, step.dof)
        if not self.solver.design.n_pixels:
            return noise
        self.solver.start_from_binned(noise)
        good = _good_share(self.solver.design, noise)
        if good.min() < _FEW_GAPS:  # straight lines through the gaps add slow noise, and one step removes most
            self.solver.system(noise).solve(self.solver.solution, max_iterations=1, sky=False, templates=False)
        raw = first_step(self.solver, noise, estimator).noise
        lower = noise.with_level(np.minimum(noise.level, raw.level) / good)
        if np.sum(step.dof * np.log(raw.level / noise.level)) < 0:  # not BLAS, whose idle threads would slow the solve
            return lower
        # Stripes dominate. If they are a common mode, leaving it out would make the solves crawl.
        self.solver.start_from(np.zeros(self.solver.design.n_shared))
        return find_common_modes(self.solver, lower, step.dof, self.options.common_modes)

    def run(self) -> "NoiseFit":
        stages: list[tuple[str, Callable[[], bool]]] = [
            ("first estimate", lambda: True),
            *[("spikes", self._flag_spikes)] * _SPIKE_ROUNDS,
            ("changes in time", self._cut),
            *[("common modes", self._share)] * 2,
            ("knee and slope", self._shape),
            ("local spectra", self._localise),
            *[("lines", self._refine)] * 2,
            ("slowest noise", self._tilt),
            *[("spikes", self._flag_spikes)] * 2,
            ("noise and map", lambda: True),
        ]
        resumed_at = self.state.stage
        fruitless: set[str] = set()  # stages that found nothing in the present residual
        for number, (name, stage) in list(enumerate(stages))[resumed_at:]:
            self._progress(name, number / len(stages))
            self.state.stage = number
            if number == resumed_at or (name not in fruitless and stage()):
                fruitless.clear()
                self.settle(name, final=number == len(stages) - 1)
            else:
                fruitless.add(name)
        return self

    def settle(self, name: str, final: bool = True) -> None:
        def watch(step: Step) -> None:
            self.state.history.append(
                {"stage": name, "eta_map": step.eta_map, "eta_noise": step.eta_noise,
                 "change_sigma": step.change_sigma}
            )  # fmt: skip
            self.state.noise, self.state.amplitudes = step.noise, step.amplitudes
            self._progress(f"{name}, iteration {len(self.state.history)}", -1)
            self._save(self.state)

        # Structure is judged against what the fit leaves of pure noise, so that part is REML.
        kind = self.options.estimator if final else "reml"
        estimator = Estimator(kind, lowest_level=self.lowest_level(self.noise))
        tolerance = NOISE_TOLERANCE_SIGMA if final else _ROUGH_TOLERANCE_SIGMA
        limit = self.options.max_iterations if final else _ROUGH_ITERATIONS
        steps = iterate(self.solver, self.noise, estimator, Momentum(), rough=not final)
        self.step = settle(steps, tolerance, limit, watch)
        self.noise = self.step.noise

    @property
    def converged(self) -> bool:
        return self.solver.converged and self.step.change_sigma < NOISE_TOLERANCE_SIGMA

    @property
    def noiseless(self) -> bool:
        return bool(np.mean(self.noise.level < 4 * self.lowest_level(self.noise)) > 0.9)

    def _adopt(self, noise: Noise) -> bool:
        changed, self.noise = noise is not self.noise, noise
        return changed

    def _flag_spikes(self) -> bool:
        if not self.options.despike:
            return False
        if found := _flag_new_spikes(self.problem, self.solver, self.noise):
            self.state.spikes += found
            self._measure_scale()
        return bool(found)

    def _cut(self) -> bool:
        if self.options.stationary or self.noiseless:
            return False
        self.state.cuts = find_cuts(self.problem.layout, self.solver, self.noise)
        if self.state.cuts:
            iterations = self.solver.iterations
            self.state.noise = None
            del self.problem, self.solver
            self._set_up()
            self.solver.system(self.noise).iterations += iterations
        return bool(self.state.cuts)

    def _share(self) -> bool:
        most = self.options.common_modes
        if self.noiseless:
            return False
        return self._adopt(find_common_modes(self.solver, self.noise, self.step.dof, most))

    def _shape(self) -> bool:
        if not self.options.single_tone or self.noiseless:
            return False
        return self._adopt(with_knee_shape(self.problem.layout, self.noise, self.step.dof))

    def _localise(self) -> bool:
        if self.options.stationary or self.noiseless:
            return False
        return self._adopt(choose_stretches(self.noise, self.step.power, self.step.dof))

    def _refine(self) -> bool:
        if self.options.single_tone or self.noiseless:
            return False
        return self._adopt(refine_bands(self.problem.layout, self.solver, self.noise))

    def _tilt(self) -> bool:
        if self.options.single_tone or self.noiseless:
            return False
        return self._adopt(tilt_lowest_bands(self.problem.layout, self.solver, self.noise))

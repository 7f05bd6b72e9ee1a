"""The present fit to users' data: what the finders look at, and how it takes in what they return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._model.design import Design
from .._model.findings import Findings
from .._model.layout import Layout, Place
from .._model.loading import flag_places
from .._model.noise import Noise
from .._model.pointing import Sky
from .._noise_table import NoiseTable
from .._solvers.matrix_free import MatrixFreeSolver
from .degeneracy import FreeModes, Label
from .loop import MAX_NOISE_ITERATIONS, Step

MOST_COMMON_MODES = 48
# Pointing weights are single precision, so nothing quieter than this can be told from zero.
QUIETEST_RMS = 3e-7
_SAME_GAIN = 0.02  # a larger change makes a template's prior stale
_LEAST_SLACK = 0.5  # of the white variance; less is not worth a parameter


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    design: Design
    flagged: Mapping[str, int] = field(default_factory=dict)  # samples left out in loading, by reason
    sky: Sky | None = None
    labels: Sequence[Label] = ()  # of a map's templates
    free: FreeModes = field(default_factory=FreeModes)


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
    known_noise: NoiseTable | None = None
    terms: frozenset[str] = frozenset()  # of the instrument, that may be fitted
    insisted: frozenset[str] = frozenset()  # those that the user named


@dataclass(frozen=True, eq=False)
class Change:
    """What a finder returns. Whatever it leaves unset stays as it is."""

    noise: Noise | None = None
    spikes: Sequence[Place] = ()
    misfit: Array | None = None
    findings: Findings | None = None  # the data are loaded again
    last: bool = False  # asking the same finder again at once would add nothing
    minor: bool = False  # it gives the other finders nothing new to see


@dataclass
class State:
    """All that is needed to go on from the last iteration."""

    findings: Findings = field(default_factory=Findings)
    misfit: Array | None = None  # for each pixel, the white variance that stands for what the model cannot fit
    noise: Noise | None = None
    amplitudes: Array | None = None
    phase: int = 0  # of the search
    changes: dict[str, int] = field(default_factory=dict)  # how many each finder has made
    history: list[dict[str, Any]] = field(default_factory=list)


def white_variance(design: Design, i: int) -> Array:
    """For each row of a panel, from the median step between samples. It needs no noise model."""
    panel = design.panels[i]
    rows, good = panel.signal.reshape(-1, panel.length), panel.good().reshape(-1, panel.length)
    at = np.arange(1, panel.length - 1, 1 + panel.length // 2048)
    steps = np.abs(rows[:, at] - (rows[:, at - 1] + rows[:, at + 1]) / 2)
    usable = good[:, at] & good[:, at - 1] & good[:, at + 1]
    steps = np.sort(np.where(usable, steps, np.inf), axis=1)
    count, numbers = usable.sum(axis=1), np.arange(len(rows))
    # Coarse data repeat their value so often that the median step is zero.
    middle, high = steps[numbers, count // 2] / 0.6745, steps[numbers, count * 9 // 10] / 1.645
    return np.where(count > 0, np.where(middle > 0, middle, high), 0) ** 2 / 1.5


def loosened(design: Design, misfit: Array | None) -> Design:
    def loosen(i: int) -> Any:
        panel, slack = design.panels[i], np.zeros(design.panels[i].signal.size)
        panel.blocks[0].apply(variance, slack)
        slack[panel.gaps] = 0
        least = np.maximum(_LEAST_SLACK * white_variance(design, i), 1e-12 * variance.max())
        loose = np.flatnonzero(slack.reshape(len(least), -1) > least[:, None]).astype(np.int32)
        return replace(panel, loose=loose, slack=slack[loose])

    if misfit is None:
        return design
    variance = np.zeros(design.n_sky)
    variance[:: design.n_stokes] = misfit
    return replace(design, panels=design.team.map(loosen, range(len(design.panels))))


class Fit:
    """A problem, its solution so far, and its noise. `build` loads the data, given what has been found."""

    step: Step  # of the last noise iteration
    first_table: NoiseTable | None = None  # the periodogram of the data
    # While a quiet detector has not shown that it sees the sky, no level may be below this.
    caution: float = 0.0
    last_stride: float = np.inf  # the size of the last step in the detectors' responses
    last_misfit: float = 0.0  # the total, before that step
    offsets_pending: bool = False  # whether the last look at them still asked for large steps
    before_steps: Findings | None = None  # as they were before the first such step
    withdrawn: bool = False  # whether those steps were undone, for want of evidence

    def __init__(self, build: Callable[[Findings], Problem], options: Options, state: State) -> None:
        self._build, self.options, self.state = build, options, state
        self.resumed_from = len(state.history)
        self._load()
        if state.amplitudes is not None and len(state.amplitudes) == self.design.n_shared:
            self.solver.start_from(state.amplitudes)

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def design(self) -> Design:
        return self.solver.design

    @property
    def sky(self) -> Sky:
        assert self.problem.sky is not None
        return self.problem.sky

    @property
    def noise(self) -> Noise:
        assert self.state.noise is not None
        return self.state.noise

    @property
    def estimating(self) -> bool:
        return self.options.known_noise is None

    @property
    def noiseless(self) -> bool:
        if self.state.noise is None or not self.estimating:
            return False
        return bool(np.mean(self.noise.level < 4 * self.lowest_level(self.noise)) > 0.9)

    def lowest_level(self, noise: Noise) -> Array:
        floors = [
            np.full(group.level.size, quietest if group.shape is None else quietest * 1e-6)
            for group, quietest in zip(noise.groups, self.quietest, strict=True)
        ]
        return np.maximum(np.concatenate(floors), 1e-150)

    def _load(self) -> None:
        self.problem = self._build(self.state.findings)
        design = self.problem.design
        if self.estimating and design.n_good - design.n_shared < 32:
            raise InputError(
                f"too few samples: {design.n_good:,} good ones for {design.n_shared:,} unknowns "
                "leave nothing to measure the noise with. Use larger pixels, or give the noise."
            )
        wild = self.state.findings.spikes + self.state.findings.near_jumps
        design = replace(design, panels=flag_places(self.layout, design.panels, wild))
        if self.state.misfit is not None and len(self.state.misfit) != design.n_pixels:
            self.state.misfit = None
        self.solver = MatrixFreeSolver(loosened(design, self.state.misfit))
        self._measure_scale()

    def _measure_scale(self) -> None:
        variance = np.zeros((2, len(self.layout.groups)))
        for panel in self.design.panels:
            variance[:, panel.group] += (np.mean(panel.signal[..., :: 1 + panel.length // 2048] ** 2), 1)
        total, count = self.design.team.sum(variance)
        self.quietest = QUIETEST_RMS**2 * total / count  # for each group, the variance of rounding

    def adopt(self, change: Change) -> None:
        state = self.state
        if change.noise is not None:
            state.noise = change.noise
        if change.spikes:
            state.findings = replace(state.findings, spikes=(*state.findings.spikes, *change.spikes))
            self.solver.redesign(
                replace(self.design, panels=flag_places(self.layout, self.design.panels, change.spikes))
            )
            self._measure_scale()
        if change.misfit is not None:
            state.misfit = change.misfit
            self.solver.redesign(loosened(self.design, state.misfit))
        if change.findings is not None:
            self._reload(change.findings)

    def _reload(self, findings: Findings) -> None:
        """Load the data again, and keep of the fit whatever still applies."""
        state, earlier, shapes = self.state, self.solver.retire(), _shapes(self.layout)
        sky, labels, prior, n_sky = self.problem.sky, self.problem.labels, self.design.template_prior, self.design.n_sky
        factors = {
            name: findings.response(name).gain / state.findings.response(name).gain for name in self.layout.detectors
        }
        regained = max(abs(factor - 1) for factor in factors.values())
        del self.problem, self.solver
        misfit, state.findings, state.misfit = state.misfit, findings, None
        self._load()
        if _shapes(self.layout) != shapes:
            state.noise = None
        if state.noise is not None and self.estimating and regained:
            pairs = zip(self.layout.groups, self.noise.groups, strict=True)
            state.noise = Noise(
                tuple(noise.divided(np.array([factors[name] for name in group.detectors])) for group, noise in pairs)
            )
        if sky is None:
            self.solver.follow(earlier, lambda shared: shared)
            return
        # A pixel that is new takes the value of the one before it in the list, which is nearly always a neighbour.
        pixels = np.clip(sky.pixels.searchsorted(self.sky.pixels, "right") - 1, 0, None)
        numbers = {label: number for number, label in enumerate(labels)}
        templates = np.array([numbers.get(label, -1) for label in self.problem.labels], dtype=int)
        if misfit is not None:
            state.misfit = misfit[pixels]
        design = loosened(self.design, state.misfit)
        same_kinds = {label[0] for label in self.problem.labels} - {"jump"} == {label[0] for label in labels} - {"jump"}
        if prior is not None and same_kinds and regained < _SAME_GAIN:
            design = replace(design, template_prior=np.pad(prior, ((0, 0), (0, 1)))[:, templates])
        self.solver = MatrixFreeSolver(design)

        def carry(shared: Array) -> Array:
            return np.append(
                shared[:n_sky].reshape(-1, design.n_stokes)[pixels], np.append(shared[n_sky:], 0)[templates]
            )

        self.solver.follow(earlier, carry)


def _shapes(layout: Layout) -> list[tuple[tuple[str, ...], list[int]]]:
    return [(group.detectors, group.lengths.tolist()) for group in layout.groups]

"""The present fit to users' data: what the finders look at, and how it follows a change of its model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._model.design import Design
from .._model.findings import Findings
from .._model.layout import Group, Layout
from .._model.loading import flag_places
from .._model.noise import Noise
from .._model.panel import Panel
from .._model.pointing import Sky
from .._model.terms.term import Label
from .._noise_table import NoiseTable
from .._solvers.matrix_free import MatrixFreeSolver, WarmStart, default_probes
from .._solvers.system import System
from .degeneracy import FreeModes
from .loop import MAX_NOISE_ITERATIONS, Step
from .model import Model, Proposal
from .white_level import white_variance

MOST_COMMON_MODES = 48
# Pointing weights are single precision, so nothing quieter than this can be told from zero.
QUIETEST_RMS = 3e-7
_SAME_GAIN = 0.02  # a larger change makes a template's prior stale
_LEAST_SLACK = 0.5  # of the white variance; less is not worth a parameter

# All that a group's noise must agree with: its epochs' observations, its detectors, its epochs' lengths, and its rate.
Shape = tuple[tuple[str, ...], tuple[str, ...], tuple[int, ...], float]


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    design: Design
    flagged: Mapping[str, int] = field(default_factory=dict)  # samples left out in loading, by reason
    sky: Sky | None = None
    labels: Sequence[Label] = ()  # of a map's templates
    free: FreeModes = field(default_factory=FreeModes)
    railed: Sequence[str] = ()  # the detectors that have clipped samples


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
    thorough: bool = False  # look for lost signal in all of long data
    gathers: bool = False  # each observation has been fitted alone, so only what needs them all is sought
    given: Findings = field(default_factory=Findings)  # what the user knows of the detectors


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A fit whose solver has yet to run. One that is made from this goes on exactly as the original does."""

    model: Model
    start: WarmStart | None = None
    template_prior: Array | None = None


def loosened(design: Design, misfit: Array | None) -> Design:
    """With each pixel's misfit as the slack of the samples that see it."""

    def loosen(i: int) -> Panel:
        slack = (panel := design.panels[i]).scanned(variance).ravel()
        slack[panel.gaps] = 0
        least = np.maximum(_LEAST_SLACK * white_variance(panel), 1e-12 * variance.max())
        loose = np.flatnonzero(slack.reshape(len(least), -1) > least[:, None]).astype(np.int32)
        return replace(panel, loose=loose, slack=slack[loose])

    if misfit is None:
        return design
    variance = design.unpolarised_sky(misfit)
    return replace(design, panels=design.team.map(loosen, design.numbers))


class Fit:
    """A model, the problem that it makes of the data, and the solution so far. `build` makes that problem."""

    step: Step  # of the last noise iteration
    first_table: NoiseTable | None = None  # the periodogram of the data
    starts_afresh = False  # whether the last model that was adopted got a new solver

    def __init__(self, build: Callable[[Findings], Problem], options: Options, snapshot: Snapshot) -> None:
        self._build, self.options, self._model = build, options, snapshot.model
        self.resumed_from = len(self.model.history)
        design = replace(self._load(), template_prior=snapshot.template_prior)
        self.solver = self._new_solver(design)
        # An earlier release's checkpoint may have had fewer terms.
        if snapshot.start is not None and len(snapshot.start.solution) == design.n_shared:
            self.solver.follow(snapshot.start)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def findings(self) -> Findings:
        return self.model.findings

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
        assert self.model.noise is not None
        return self.model.noise

    @property
    def system(self) -> System:
        """The normal equations under the present noise."""
        return self.solver.system(self.noise)

    @property
    def estimating(self) -> bool:
        return self.options.known_noise is None

    @property
    def noiseless(self) -> bool:
        if self.model.noise is None or not self.estimating:
            return False
        return bool(np.mean(self.noise.level < 4 * self.lowest_level(self.noise)) > 0.9)

    def lowest_level(self, noise: Noise) -> Array:
        floors = [
            np.full(group.level.size, quietest if group.shape is None else quietest * 1e-6)
            for group, quietest in zip(noise.groups, self.quietest, strict=True)
        ]
        return np.maximum(np.concatenate(floors), 1e-150)

    def propose(self, *, ends_turn: bool = False, minor: bool = False, **changes: Any) -> Proposal:
        """The present model, with some of its fields replaced."""
        return Proposal(replace(self.model, **changes), ends_turn, minor)

    @property
    def is_stationary(self) -> bool:
        """Once signal has been lost, weights that change with time would follow the sky."""
        return self.options.stationary or bool(self.model.losses)

    def would_change(self, model: Model) -> bool:
        """Otherwise that model differs only in what is reported."""
        new_arrays = model.misfit is not self.model.misfit or model.noise is not self.model.noise
        return (
            new_arrays or model.suspect_floor != self.model.suspect_floor or not model.findings.same_as(self.findings)
        )

    def record(self, **changes: Any) -> None:
        """Of the model's fields that leave the design as it is."""
        self._model = replace(self.model, **changes)

    def adopt(self, model: Model, afresh: bool = False) -> None:
        """Make the design follow the model, with as little work as will do; or `afresh`, with a new solver."""
        old, self._model = self.model, model
        spikes = model.findings.places("spikes")
        self.starts_afresh = afresh or not model.findings.same_as(old.findings.with_spikes(spikes))
        if self.starts_afresh:
            self._rebuild(old.findings)
            return
        if new_spikes := set(spikes) - set(old.findings.places("spikes")):
            panels = flag_places(self.layout, self.design.panels, new_spikes, model.findings)
            self.solver.redesign(replace(self.design, panels=panels))
            self._measure_scale(self.design)
        if model.misfit is not old.misfit:
            self.solver.redesign(loosened(self.design, model.misfit))

    def snapshot(self) -> Snapshot:
        assert self.starts_afresh
        return Snapshot(self.model, self.solver.warm_start(), self.design.template_prior)

    def _new_solver(self, design: Design) -> MatrixFreeSolver:
        n_probes = default_probes(design, rough=self.model.agenda.phase == 0)
        return MatrixFreeSolver(loosened(design, self.model.misfit), n_probes=n_probes)

    def _load(self) -> Design:
        """The design under the present findings, with no loose samples."""
        vars(self).pop("problem", None)  # before another takes as much memory
        self.problem = self._build(self.findings)
        design = self.problem.design
        if self.estimating and design.n_good - design.n_shared < 32:
            raise InputError(
                f"too few samples: {design.n_good:,} good ones for {design.n_shared:,} unknowns "
                "leave nothing to measure the noise with. Use larger pixels, or give the noise."
            )
        wild = self.findings.places("spikes", "near_jumps")
        design = replace(design, panels=flag_places(self.layout, design.panels, wild, self.findings))
        self._measure_scale(design)
        return design

    def _measure_scale(self, design: Design) -> None:
        variance = np.zeros((2, len(self.layout.groups)))
        for panel in design.panels:
            variance[:, panel.group] += (np.mean(panel.signal[..., :: 1 + panel.length // 2048] ** 2), 1)
        total, count = design.team.sum(variance)
        self.quietest = QUIETEST_RMS**2 * total / count  # for each group, the variance of rounding

    def _rebuild(self, before: Findings) -> None:
        """A new design and solver. They keep whatever still applies of the fit that had the findings `before`."""
        earlier, shapes, prior = self.solver.warm_start(), group_shapes(self.layout), self.design.template_prior
        sky, labels = self.problem.sky, self.problem.labels
        del self.solver
        design = self._load()
        self.record(noise=self._noise_after(before, shapes))
        if sky is not None:
            # A pixel that is new takes the value of the one before it in the list, which is nearly always a neighbour.
            pixels = np.maximum(sky.pixels.searchsorted(self.sky.pixels, "right") - 1, 0)
            numbers = {label: number for number, label in enumerate(labels)}
            templates = np.array([numbers.get(label, -1) for label in self.problem.labels], dtype=int)
            on_sky = (design.n_stokes * pixels[:, None] + np.arange(design.n_stokes)).ravel()
            earlier = earlier.renumbered(
                np.append(on_sky, np.where(templates < 0, -1, templates + design.n_stokes * len(sky.pixels)))
            )
            self.record(misfit=None if self.model.misfit is None else self.model.misfit[pixels])
            if prior is not None and self._prior_holds(before):
                design = replace(design, template_prior=np.pad(prior, ((0, 0), (0, 1)))[:, templates])
        self.solver = self._new_solver(design)
        self.solver.follow(earlier)

    def _noise_after(self, before: Findings, shapes: list[Shape]) -> Noise | None:
        """That of the same data, once they are divided by the new gains. None if a group is new."""
        if self.model.noise is None or not set(now := group_shapes(self.layout)) <= set(shapes):
            return None
        if not self.estimating and now == shapes:
            return self.model.noise
        groups = [self.noise.groups[shapes.index(shape)] for shape in now]

        def factor(group: Group) -> Array:
            """By which its gains have changed, in the mean over its observations."""
            observations, names = np.unique(group.observations).tolist(), group.detectors
            changes = [self.findings.gains(own, names) / before.gains(own, names) for own in observations]
            return np.mean(changes, axis=0) if self.estimating else np.ones(len(group.detectors))

        return Noise(tuple(noise.divided(factor(own)) for noise, own in zip(groups, self.layout.groups, strict=True)))

    def _prior_holds(self, before: Findings) -> bool:
        now, channels = self.findings, self.layout.channels
        same_terms = (now.forms.keys(), now.changing) == (before.forms.keys(), before.changing)
        return same_terms and all(
            abs(now.to_the_sky(*own).gain / before.to_the_sky(*own).gain - 1) < _SAME_GAIN for own in channels
        )


def group_shapes(layout: Layout) -> list[Shape]:
    return [
        (tuple(group.observations.tolist()), group.detectors, tuple(group.lengths.tolist()), group.rate_hz)
        for group in layout.groups
    ]

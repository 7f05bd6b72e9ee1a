"""A season, in the paper's two steps: each observation's model alone, and then the sky given them all.

Most of a model needs no other observation: its spikes, jumps, dead detectors, gains and noise. So each is fitted once,
on a sky of its own, and kept. The gather starts from those, and from the last season's sky if there is one. It then
seeks only what all of them show better: transmission, pointing and the instrument's lasting responses.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from .._base import Array, counted
from .._errors import InputError, NoSamplesError
from .._estimation.fit import Fit, Problem, Snapshot, group_shapes
from .._estimation.merging import ALONE, merged
from .._estimation.model import Model
from .._estimation.search import Watcher, search
from .._model.findings import Findings
from .._model.noise import Noise
from .._model.observations import PAUSE_S
from .._model.pointing import Sky
from .._model.segments import Segment
from .._results.atomic import DEFAULT_MODELS
from .._results.map_result import describe_pixelization, described_pixelization
from .._results.model_store import Learnt, ModelStore
from .._settings import MapSettings, Progress
from .._solvers.matrix_free import WarmStart
from .._team import Team
from .assembly import Assembler, Survey
from .model_keys import observation_key, season_key
from .observations import NO_SAMPLES, by_observation
from .prepare import options_of, with_grid

# Without --models, a season is fitted in this way when it has many observations, each long enough to measure its own
# noise. With fewer, one search over all of them is quicker.
_MANY_OBSERVATIONS, _LONG_SAMPLES = 12, 50_000
_SHARE_ALONE = 0.7  # of the time, if no model is known yet


def is_a_season(survey: Survey, settings: MapSettings) -> bool:
    observations = by_observation(survey.segments).values()
    sizes = [sum(segment.length for segment in own) for own in observations]
    # A satellite never pauses. One search over its days is several times quicker, since they are alike.
    has_many = _count_unbroken(observations) > _MANY_OBSERVATIONS
    return settings.models is not None or (has_many and float(np.median(sizes)) >= _LONG_SAMPLES)


def _count_unbroken(observations: Iterable[list[Segment]]) -> int:
    """Those that begin where another ends count as one. Short files whose clocks each start from zero do not."""
    spans_s = sorted((min(s.start_s for s in own), max(s.stop_s for s in own)) for own in observations)
    return 1 + sum(
        abs(start_s - stop_s) > min(PAUSE_S, (stop_s - first_s) / 2)
        for (first_s, stop_s), (start_s, _) in pairwise(spans_s)
    )


class Season:
    """Making one fits the observations that have no model yet. The ranks share them out."""

    def __init__(self, survey: Survey, settings: MapSettings, progress: Progress) -> None:
        default = settings.checkpoint and Path(settings.checkpoint).with_name(DEFAULT_MODELS)
        self._store = ModelStore(Path(folder) if (folder := settings.models or default) else None)
        self._survey, self._settings, self._report, team = survey, settings, progress, survey.team
        wanted = {
            name: own
            for name, own in by_observation(survey.segments).items()
            if not survey.given.observation(name).dropped
        }
        self._season_key, mine = season_key(survey, settings), list(wanted)[team.rank :: team.size]
        self._keys = dict(team.join([(name, observation_key(survey, settings, wanted[name])) for name in mine]))
        stored = dict(team.join([(name, self._store.load(self._keys[name])) for name in mine]))
        self.fitted = [name for name in wanted if stored[name] is None]
        self._share, found = _SHARE_ALONE * len(self.fitted) / len(wanted), []
        for number, name in list(enumerate(self.fitted))[team.rank :: team.size]:
            if learnt := self._fitted_alone(wanted[name], partial(self._progress_alone, number)):
                self._store.save(name, self._keys[name], learnt)
            found.append((name, learnt))
        models = stored | dict(team.join(found))
        self._models = {name: own for name in wanted if (own := models[name])}
        self.is_complete = len(self._models) == len(wanted) and any(own.noise for own in self._models.values())
        kept = len(wanted) - len(self.fitted)
        self.notes = [f"{counted(len(self.fitted), 'observation')} fitted alone, and {kept:,} taken from earlier runs."]
        if not self.is_complete:
            self.notes.append("Some are too short to be fitted alone, so all were fitted together.")

    def progress(self, what: str, fraction: float) -> None:
        """Of the gather."""
        self._report(f"all {len(self._keys)} observations: {what}", self._share + (1 - self._share) * fraction)

    def _progress_alone(self, done: int, what: str, fraction: float) -> None:
        n = len(self.fitted)
        self._report(f"observation {done + 1} of {n}: {what}", self._share * (done + fraction) / n)

    def _fitted_alone(self, segments: list[Segment], progress: Progress) -> Learnt | None:
        """None if it has too few samples, even for pixels that suit it."""
        numbers = {old: new for new, old in enumerate(sorted({segment.stream for segment in segments}))}
        alone = replace(
            self._survey, streams=[self._survey.streams[old] for old in numbers], team=Team(self._survey.team.threads),
            segments=[replace(s, stream=numbers[s.stream], observation=ALONE, tau=0.0) for s in segments],
            given=replace(self._survey.given, observations={}),
        )  # fmt: skip
        asked = replace(
            self._settings, center_deg=None, size_arcmin=None, splits=None, split_by="time", noise_maps=0, checks=False,
            zero_outside_arcmin=None,
        )  # fmt: skip
        for settings in (asked, replace(asked, nside=None, pixel_size_arcmin=None, like=None)):
            try:
                survey = with_grid(alone, settings)
                options = options_of(survey, settings)
                fit = search(Fit(Assembler(survey), options, Snapshot(Model(survey.given))), Watcher(progress))
            except NoSamplesError:
                return Learnt(Findings().with_observations({ALONE: {"dropped": NO_SAMPLES}}), {})
            except InputError:  # if the cause is another, the gather meets it too
                continue
            return _learnt(fit)
        return None

    def start(self, build: Callable[[Findings], Problem]) -> Snapshot:
        last = self._survey.team.from_first(lambda: self._store.load(self._season_key))
        same = {name for name, key in self._keys.items() if last and last.plain["keys"].get(name) == key}
        new = {name: own for name, own in self._models.items() if name not in same}
        turns = {
            name: complex(np.mean([s.turn[1].mean() if s.turn else 0 for s in own]))
            for name, own in by_observation(self._survey.segments).items()
        }
        last, of_new = last if same else None, {name: own.findings for name, own in new.items()}
        findings = merged(self._survey.given, last.findings if last else None, same, of_new, turns)
        problem = build(findings)
        groups = []
        for group, (names, *rest) in zip(problem.layout.groups, group_shapes(problem.layout), strict=True):
            source, name = (last, names[0]) if last and names[0] in same else (new[names[0]], ALONE)
            if (noise := source.noise.get(((name,) * len(names), *rest))) is not None:  # type: ignore[arg-type]
                now, then = findings.gains(names[0], group.detectors), source.findings.gains(name, group.detectors)
                groups.append(noise.divided(now / then))
        model = Model(findings, noise=Noise(tuple(groups)) if len(groups) == len(problem.layout.groups) else None)
        if not last or problem.sky is None or not problem.sky.is_located:
            return Snapshot(model)
        misfit, *skies = _regridded(last, problem.sky)
        starts = [np.pad(own.ravel(), (0, problem.design.n_templates)) for own in skies]
        return Snapshot(
            replace(model, misfit=misfit[:, 0] if misfit.any() else None), WarmStart(0, 0, starts[0], starts[1:])
        )

    def remember(self, fit: Fit) -> None:
        if self._survey.team.rank or self._settings.models is None:
            return
        design, grid = fit.design, describe_pixelization(fit.sky.pixelization)
        skies = [design.centre(own)[: design.n_sky] for own in (fit.solver.solution, *fit.solver.probe_solutions)]
        misfit = np.zeros(design.n_pixels) if fit.model.misfit is None else fit.model.misfit
        arrays = {"pixels": fit.sky.pixels, "misfit": misfit, "skies": np.array(skies)}
        # One that was left out is judged again, against the observations of that day.
        keys = {name: key for name, key in self._keys.items() if name in fit.layout.spans_s}
        self._store.save(
            "season", self._season_key, replace(_learnt(fit), plain={"keys": keys, "grid": grid}, arrays=arrays)
        )


def _learnt(fit: Fit) -> Learnt:
    return Learnt(fit.findings, dict(zip(group_shapes(fit.layout), fit.noise.groups, strict=True)))


def _regridded(last: Learnt, sky: Sky) -> list[Array]:
    """The last season's misfit and skies on these pixels, as (pixels, Stokes). They are zero where it had none."""
    grid, pixels = described_pixelization(last.plain["grid"]), last.arrays["pixels"]
    corners, share = grid.corners(*sky.grid.centres_deg(sky.pixels))
    slot = Sky(grid, pixels, pixels).slot[corners]
    share = share * (slot > 0) / np.maximum(np.sum(share * (slot > 0), axis=1, keepdims=True), 1e-9)
    maps = (own.reshape(len(pixels), -1) for own in (last.arrays["misfit"], *last.arrays["skies"]))
    return [np.einsum("pc,pcj->pj", share, own[slot - 1]) for own in maps]

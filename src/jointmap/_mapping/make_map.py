"""From timestreams to a map: prepare, fit, check, result."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._estimation.errors.further import FurtherErrors
from .._estimation.fit import Fit, Problem, Snapshot
from .._estimation.model import Model
from .._estimation.search import Watcher, search
from .._keywords import keywords_of
from .._model.findings import Findings
from .._model.observations import as_places
from .._model.pixel_means import mean_matrix
from .._noise_table import NoiseTable
from .._readers.tables import read_noise
from .._results.checkpoint import Checkpoint, fingerprint
from .._results.map_result import LAYERS, MapResult, Split, describe_pixelization
from .._scratch import scratch_for
from .._settings import MapSettings, Progress
from .._sky.patch import Patch
from .._stages import Stages
from .._timestream import Timestream, as_timestreams
from .assembly import Assembler, Survey
from .checking import check_errors, signal_kept
from .finish import finish
from .noise_maps import draw_noise_maps
from .prepare import options_of, prepare, without_grid
from .remarks import if_unconverged
from .season import Season, is_a_season
from .splits import require_samples_for_splits, with_splits

_AFTER_THE_FIT = (
    "max_iterations", "errors", "checks", "splits", "split_by", "noise_maps", "zero_outside_arcmin", "beam_fwhm_arcmin",
    "header",
)  # fmt: skip
# Checkpoints from before these existed must still resume.
_LATER_SETTINGS = (
    "site", "track", "high_pass_hz", "center_deg", "size_arcmin", "like", "observations", "gathers", "tau", "factor",
    "unit",
)  # fmt: skip


@keywords_of(MapSettings)
def make_map(data: Timestream | Iterable[Timestream], settings: MapSettings) -> MapResult:
    """Fit d = P map + templates + n, with the spectrum of the noise n unknown.

    Args:
        data: The timestreams. Their `templates` get an amplitude for each detector.

    Raises:
        InputError: The data or a setting cannot be used.
    """
    near = settings.models or (settings.checkpoint and Path(settings.checkpoint).parent)
    with scratch_for(settings.memory_gb, Path(near) if near else None):
        return _mapped(as_timestreams(data), settings)


@keywords_of(MapSettings)
def fit_observations(data: Timestream | Iterable[Timestream], settings: MapSettings) -> list[str]:
    """Fit each observation alone, and keep its model in the folder `models`, where `make_map` will find it.

    It takes the keywords of `make_map`, so that the same ones serve both. Those that only shape the result have no
    effect here.

    Returns:
        The names of the observations that had no model yet.
    """
    if settings.models is None or settings.noise is not None:
        raise InputError("fitting observations needs a folder for their models (--models DIR), and no --noise")
    with scratch_for(settings.memory_gb, Path(settings.models)):
        survey = without_grid(as_timestreams(data), replace(settings, observations=None))
        return Season(survey, settings, Stages(settings.progress, {"fitting": 1}).begin("fitting")).fitted


def _mapped(streams: list[Timestream], settings: MapSettings) -> MapResult:
    stage = Stages(settings.progress, _shares_of_time(settings)).begin
    stage("reading")
    known = settings.noise if isinstance(settings.noise, NoiseTable | None) else read_noise(settings.noise)
    survey = prepare(streams, settings, known)
    survey, fit = _fit(survey, settings, known, stage("solving"))
    watcher = Watcher(stage("checks"))
    checked = signal_kept(survey, fit)
    means = mean_matrix(fit.sky, fit.design) if survey.bilinear else None
    if settings.checks:
        checked |= check_errors(survey, fit, means, watcher)
    further = FurtherErrors(fit, means) if settings.errors or settings.noise_maps else None
    result = finish(survey, fit, means, checked, further, settings, stage("error bars"))
    if further and settings.noise_maps:
        note = "The noise maps did not converge, and lack some large scales."
        with if_unconverged(fit, result.summary["notes"], note):
            draws = draw_noise_maps(fit, means, settings.noise_maps, stage("noise maps"), checked.widening, further)
        result = replace(result, noise_maps=draws)
    if settings.splits:
        result = with_splits(result, survey, fit, settings, stage("splits"), checked.widening.by_scale)
    return _as_asked(result, survey)


def _shares_of_time(settings: MapSettings) -> dict[str, float]:
    """Roughly, for the progress bar."""
    splits = 0.0 if settings.splits is None else 2.0 + 3 * settings.errors
    return {
        "reading": 1, "solving": 10, "checks": 0.5 + 2.5 * settings.checks, "error bars": 0.3 + 3 * settings.errors,
        "noise maps": 0.7 * settings.noise_maps, "splits": splits,
    }  # fmt: skip


def _fit(survey: Survey, settings: MapSettings, known: NoiseTable | None, progress: Progress) -> tuple[Survey, Fit]:
    """Also the survey as it was fitted."""
    options, places = options_of(survey, settings, known), partial(as_places, survey.streams, survey.segments)
    season = Season(survey, settings, progress) if known is None and is_a_season(survey, settings) else None
    if gathers := bool(season and season.is_complete):
        survey, options = replace(survey, apart=True), replace(options, gathers=True)
    assemble, team, resumed = Assembler(survey), survey.team, None
    watcher = Watcher(season.progress if season else progress)
    if settings.checkpoint is not None and known is None:
        job = partial(fingerprint, survey.streams, _job(survey, settings, gathers))
        checkpoint = Checkpoint(Path(settings.checkpoint), job, team.rank == 0)
        resumed, watcher = team.from_first(lambda: checkpoint.load(places)), replace(watcher, save=checkpoint.save)

    def build(findings: Findings) -> Problem:
        problem = assemble(findings)
        require_samples_for_splits(problem.design, settings.splits)
        return problem

    start = Snapshot(Model(survey.given.with_places(cuts=places(known.cuts())) if known else survey.given))
    fit = search(Fit(build, options, resumed or (season.start(build) if season and gathers else start)), watcher)
    if season and gathers:
        season.remember(fit)
    return replace(survey, notes=[*survey.notes, *(season.notes if season else ())]), fit


def _job(survey: Survey, settings: MapSettings, gathers: bool) -> dict[str, Any]:
    """All that a checkpoint depends on, beside the data."""
    job = {
        key: value
        for key, value in (settings.record() | {"gathers": gathers or None}).items()
        if key not in _AFTER_THE_FIT and (value is not None or key not in _LATER_SETTINGS)
    }
    if opacities := sorted({(s.observation, s.tau) for s in survey.segments if s.tau}):
        job["opacities"] = opacities
    if survey.given.observations:
        job["given"] = repr(survey.given.observations)
    return job


def _as_asked(result: MapResult, survey: Survey) -> MapResult:
    """The samples around a chosen patch were mapped too, and are now cut off."""
    if survey.shown is None or not isinstance(survey.pixelization, Patch):
        return result
    window: Any = (..., *survey.pixelization.window(survey.shown))

    def crop(layers: Any, names: Iterable[str]) -> dict[str, Any]:
        return {name: None if (own := getattr(layers, name)) is None else own[window].copy() for name in names}

    layers, splits = crop(result, LAYERS), tuple(Split(**crop(split, vars(split))) for split in result.splits)
    outside = int(result.hits.sum() - layers["hits"].sum())
    summary: dict[str, Any] = result.summary | {
        "pixelization": describe_pixelization(survey.shown),
        "pixels": int(np.count_nonzero(layers["hits"])),
    }
    if outside > 0:
        summary["notes"].append(f"{outside:,} samples lie outside the map. They helped to measure the noise.")
    draws = result._draws and result._draws._replace(maps=result._draws.maps[window].copy())
    model = None if outside else result._model
    return replace(
        result, **layers, splits=splits, summary=summary, _pixelization=survey.shown, _model=model, _draws=draws
    )

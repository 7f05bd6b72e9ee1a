"""From timestreams to a map: prepare, fit, check, result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._estimation.fit import MOST_COMMON_MODES, Fit, Options, Problem, Snapshot
from .._estimation.model import Model
from .._estimation.search import Watcher, search
from .._limits import require_memory
from .._model.absolute_gains import in_kelvin
from .._model.findings import Findings
from .._model.layout import split_streams
from .._model.loading import require_room
from .._model.located import body_track, in_offsets, on_the_sky, table_track
from .._model.observations import as_places, in_observations
from .._model.pixel_means import mean_matrix
from .._model.pixel_size import suitable_pixels
from .._model.pixels import choose_pixelization
from .._noise_table import NoiseTable
from .._readers.files import read_table
from .._readers.roles import track_timestream
from .._readers.tables import read_detectors, read_gains, read_noise
from .._results.checkpoint import Checkpoint, fingerprint
from .._results.map_result import MapResult
from .._settings import MapSettings, Progress, UnsetCount, chosen_terms, keywords_of, names_a_file
from .._sky.dipole import Dipole
from .._sky.healpix import Healpix
from .._stages import Stages
from .._team import Team
from .._timestream import Timestream, as_timestreams, common_value
from .assembly import Assembler, Survey
from .checking import check_errors, signal_kept
from .detectors import given_findings, require_columns, with_high_pass
from .finish import finish
from .noise_maps import draw_noise_maps, require_room_for_draws
from .remarks import if_unconverged
from .splits import require_samples_for_splits, require_splittable, with_splits

_AFTER_THE_FIT = ("max_iterations", "errors", "checks", "splits", "split_by", "noise_maps")
_LATER_SETTINGS = ("site", "track", "high_pass_hz")  # checkpoints from before they existed must still resume


@keywords_of(MapSettings)
def make_map(data: Timestream | Iterable[Timestream], settings: MapSettings) -> MapResult:
    """Fit d = P map + templates + n, with the spectrum of the noise n unknown.

    Args:
        data: The timestreams. Their `templates` get an amplitude for each detector.

    Raises:
        InputError: The data or a setting cannot be used.
    """
    stage = Stages(settings.progress, _shares_of_time(settings)).begin
    stage("reading")
    known = (
        settings.noise
        if settings.noise is None or isinstance(settings.noise, NoiseTable)
        else read_noise(settings.noise)
    )
    survey = _prepare(as_timestreams(data), settings, known)
    fit = _fit(survey, settings, known, stage("solving"))
    watcher = Watcher(stage("checks"))
    checked = signal_kept(survey, fit)
    means = mean_matrix(fit.sky, fit.design) if survey.bilinear else None
    if settings.checks:
        checked |= check_errors(survey, fit, means, watcher)
    result = finish(survey, fit, means, checked, settings, stage("error bars"))
    if settings.noise_maps:
        with if_unconverged(
            fit, result.summary["notes"], "The noise maps did not converge, and lack some large scales."
        ):
            draws = draw_noise_maps(fit, means, settings.noise_maps, stage("noise maps"), checked.widening)
        result = replace(result, noise_maps=draws)
    return (
        with_splits(result, survey, fit, settings, stage("splits"), checked.widening.by_scale)
        if settings.splits
        else result
    )


def _shares_of_time(settings: MapSettings) -> dict[str, float]:
    """Roughly, for the progress bar."""
    splits = 0.0 if settings.splits is None else 2.0 + 3 * settings.errors
    return {
        "reading": 1, "solving": 10, "checks": 0.5 + 2.5 * settings.checks, "error bars": 0.3 + 3 * settings.errors,
        "noise maps": 0.7 * settings.noise_maps, "splits": splits,
    }  # fmt: skip


def _tracked(streams: list[Timestream], settings: MapSettings) -> list[Timestream]:
    if settings.track is None:
        return streams
    if not names_a_file("track", settings.track):
        body = str(settings.track).lower()
        name = f"the {body.title()}" if body in ("sun", "moon") else body.title()
        return [in_offsets(stream, name, partial(body_track, body, settings.site)) for stream in streams]
    table = track_timestream(read_table(Path(settings.track)))
    streams = [replace(stream, warnings=stream.warnings + table.warnings) for stream in streams]
    return [in_offsets(stream, "the target", partial(table_track, table)) for stream in streams]


def _prepare(streams: list[Timestream], settings: MapSettings, known: NoiseTable | None) -> Survey:
    team, gains = Team(settings.threads, settings.comm), settings.gains
    streams = on_the_sky(streams, settings.site, settings.stokes == "IQU")
    if gains is not None or settings.remove_dipole:
        dipole = None if settings.remove_dipole is False else Dipole(settings.solar_dipole, settings.orbital_dipole)
        streams = in_kelvin(
            streams, gains if gains is None or isinstance(gains, Mapping) else read_gains(gains), dipole
        )
    for attribute in ("unit", "frame"):
        common_value(streams, attribute)  # refuses inputs that differ, before any work is done
    streams, notes = _tracked(streams, settings), []
    nside, pixel_arcmin, n_stokes = settings.nside, settings.pixel_size_arcmin, len(settings.stokes)
    undecided = (nside, pixel_arcmin) == (None, None) and any(s.pixel is None for s in streams)
    if undecided and all(s.lon_deg is not None for s in streams) and (chosen := suitable_pixels(streams)):
        nside, pixel_arcmin = chosen.nside, None if chosen.nside else chosen.size_arcmin
        notes.append(f"The pixels were chosen from the scan: {chosen.flag}. About a third of the beam's width is best.")
    coordinates = all(s.lon_deg is not None for s in streams) and (nside, pixel_arcmin) != (None, None)
    if settings.interpolation == "bilinear" and not coordinates:
        raise InputError("bilinear pointing needs coordinates, and an nside or a pixel size")
    bilinear = coordinates and settings.interpolation != "nearest"
    templates = tuple(dict.fromkeys(name for stream in streams for name in stream.templates))
    require_room(streams, team, 16 + (16 if bilinear else 4) * (1 + n_stokes) + 8 * len(templates))

    def require_map_room(n_pixels: float) -> None:
        needed = n_pixels * (16 + 8 * team.threads + 32 * n_stokes)
        require_memory(needed, f"A map of {n_pixels:,.0f} pixels", "Use larger pixels, or a smaller field.")

    if nside is not None:
        require_map_room(Healpix(nside).shape[0])
    segments, left_out = split_streams(streams, settings.segment_s)
    segments = in_observations(streams, segments)
    require_splittable(streams, segments, settings)
    shares = bool(known.shared) if known else settings.common_modes > 0 and settings.estimator == "reml"
    require_columns(_insisted(settings), streams, bilinear)
    table = (
        settings.detectors
        if settings.detectors is None or isinstance(settings.detectors, Mapping)
        else read_detectors(settings.detectors)
    )
    given = Findings() if table is None else given_findings(table, streams)
    given = with_high_pass(given, settings.high_pass_hz, streams, segments)
    pixelization = choose_pixelization(streams, segments, given.responses, team, nside, pixel_arcmin)
    require_map_room(float(np.prod(pixelization.shape)))
    require_room_for_draws(pixelization, settings)
    return Survey(
        streams,
        segments,
        team,
        pixelization,
        n_stokes,
        bilinear,
        templates,
        shares,
        left_out=left_out,
        given=given,
        notes=notes,
    )


def _insisted(settings: MapSettings) -> frozenset[str]:
    automatic = isinstance(settings.instrument, str) and settings.instrument.strip().lower() == "auto"
    return frozenset() if automatic else chosen_terms(settings.instrument)


def _fit(survey: Survey, settings: MapSettings, known: NoiseTable | None, progress: Progress) -> Fit:
    options = Options(
        settings.estimator,
        MOST_COMMON_MODES if isinstance(settings.common_modes, UnsetCount) else settings.common_modes,
        settings.despike,
        settings.stationary,
        settings.max_iterations,
        known_noise=known,
        terms=chosen_terms(settings.instrument),
        insisted=_insisted(settings),
        thorough=settings.checks,
        given=survey.given,
    )
    places, assemble = partial(as_places, survey.streams, survey.segments), Assembler(survey)
    start = Snapshot(Model(survey.given.with_places(cuts=places(known.cuts())) if known else survey.given))
    watcher, team = Watcher(progress), survey.team
    if settings.checkpoint is not None and known is None:
        job = {
            key: value
            for key, value in settings.record().items()
            if key not in _AFTER_THE_FIT and (value is not None or key not in _LATER_SETTINGS)
        }
        checkpoint = Checkpoint(Path(settings.checkpoint), lambda: fingerprint(survey.streams, job), team.rank == 0)
        start = team.join([checkpoint.load(places)] if team.rank == 0 else [])[0] or start
        watcher = replace(watcher, save=checkpoint.save)

    def build(findings: Findings) -> Problem:
        problem = assemble(findings)
        require_samples_for_splits(problem.design, settings.splits)
        return problem

    return search(Fit(build, options, start), watcher)

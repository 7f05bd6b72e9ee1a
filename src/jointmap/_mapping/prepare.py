"""From timestreams and settings to a survey: the data as they will be fitted, and the map that is asked of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._estimation.fit import MOST_COMMON_MODES, Options
from .._keywords import UnsetCount
from .._limits import require_memory
from .._model.absolute_gains import calibrated
from .._model.air import with_opacities
from .._model.findings import Findings
from .._model.layout import split_streams
from .._model.loading import require_room
from .._model.located import body_track, in_offsets, on_the_sky, table_track, with_elevation
from .._model.observations import in_observations
from .._model.segments import Segment
from .._model.slips import repeated_data, with_spread_times, without_strays
from .._model.turning import with_turns
from .._noise_table import NoiseTable
from .._readers.files import read_table
from .._readers.roles import track_timestream
from .._readers.tables import read_detectors, read_gains, read_observations
from .._settings import MapSettings, chosen_terms, names_a_file
from .._sky.dipole import Dipole
from .._sky.pixelization import Labels
from .._team import Team
from .._timestream import Timestream, common_value
from .assembly import Survey
from .detectors import empty_cells, given_findings, require_columns, with_high_pass
from .grid import choose_grid
from .noise_maps import require_room_for_draws
from .observations import opacities, with_observations
from .split_parts import require_splittable


def prepare(streams: list[Timestream], settings: MapSettings, known: NoiseTable | None = None) -> Survey:
    return with_grid(without_grid(streams, settings, known), settings)


def without_grid(streams: list[Timestream], settings: MapSettings, known: NoiseTable | None = None) -> Survey:
    """Its pixels are only a placeholder, so that each observation can then get a grid of its own."""
    team = Team(settings.threads, settings.comm)
    streams = with_spread_times(streams)
    if (settings.nside, settings.size_arcmin, settings.like) == (None, None, None):  # the pointing sets the map's size
        streams = without_strays(streams)
    streams = on_the_sky(streams, settings.site, settings.stokes == "IQU")
    dipole, gains = Dipole(settings.solar_dipole, settings.orbital_dipole), _table(settings.gains, read_gains)
    streams = calibrated(streams, gains, dipole, settings.remove_dipole, settings.factor, settings.unit)
    streams = [with_elevation(stream, settings.site) for stream in streams]
    for attribute in ("unit", "frame"):
        common_value(streams, attribute)  # refuses inputs that differ, before any work is done
    streams, n_stokes = _tracked(streams, settings), len(settings.stokes)
    templates = tuple(dict.fromkeys(name for stream in streams for name in stream.templates))
    interpolates = settings.interpolation != "nearest" and all(stream.lon_deg is not None for stream in streams)
    require_room(streams, team, 80 + (16 if interpolates else 4) * (1 + n_stokes) + 8 * len(templates))
    segments, left_out = split_streams(streams, settings.segment_s)
    segments = in_observations(streams, segments)
    observations = _table(settings.observations, read_observations)
    detectors = _table(settings.detectors, read_detectors)
    given = _given(streams, segments, settings.high_pass_hz, detectors, observations)
    warnings = [*repeated_data(streams, segments), *(empty_cells(detectors) if detectors else ())]
    segments, notes = with_opacities(streams, segments, opacities(observations or {}, streams, segments), settings.tau)
    shares = bool(known.shared) if known else settings.common_modes > 0 and settings.estimator == "reml"
    return Survey(
        streams, segments, team, Labels(np.zeros(0, int)), n_stokes, interpolates, templates, shares, left_out=left_out,
        given=given, notes=notes, warnings=warnings,
    )  # fmt: skip


def with_grid(survey: Survey, settings: MapSettings) -> Survey:
    require_splittable(survey.streams, survey.segments, settings)
    grid = choose_grid(survey.streams, survey.segments, survey.given, settings, survey.team)
    bilinear = survey.bilinear and not isinstance(grid.solved, Labels)
    if settings.interpolation == "bilinear" and not bilinear:
        raise InputError("bilinear pointing needs coordinates, and an nside or a pixel size")
    require_columns(_insisted(settings), survey.streams, bilinear)
    n_pixels = float(np.prod(grid.solved.shape))
    needed = n_pixels * (24 + 8 * survey.team.threads + 56 * survey.n_stokes)
    require_memory(needed, f"A map of {n_pixels:,.0f} pixels", "Use larger pixels, or a smaller field.")
    require_room_for_draws(grid.solved, settings)
    given = survey.given.with_observations({name: {"dropped": why} for name, why in grid.left_out.items()})
    segments = with_turns(survey.streams, survey.segments)
    return replace(
        survey,
        segments=segments,
        pixelization=grid.solved,
        shown=grid.shown,
        bilinear=bilinear,
        given=given,
        notes=[*survey.notes, *grid.notes],
        blank_beyond_arcmin=settings.zero_outside_arcmin,
    )


def options_of(survey: Survey, settings: MapSettings, known: NoiseTable | None = None) -> Options:
    return Options(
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


def _table(given: Any, read: Callable[[Any], dict[str, Array]]) -> Mapping[str, Array] | None:
    return given if given is None or isinstance(given, Mapping) else read(given)


def _given(
    streams: list[Timestream], segments: list[Segment], high_pass_hz: float | None,
    detectors: Mapping[str, Array] | None, observations: Mapping[str, Array] | None,
) -> Findings:  # fmt: skip
    given = Findings() if detectors is None else given_findings(detectors, streams)
    given = with_high_pass(given, high_pass_hz, streams, segments)
    return given if observations is None else with_observations(given, observations, streams, segments)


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


def is_automatic(settings: MapSettings) -> bool:
    """Whether the data alone decide which terms are fitted."""
    return isinstance(settings.instrument, str) and settings.instrument.strip().lower() == "auto"


def _insisted(settings: MapSettings) -> frozenset[str]:
    return frozenset() if is_automatic(settings) else chosen_terms(settings.instrument)

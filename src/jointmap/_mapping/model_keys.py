"""The keys under which models are stored: hashes of all that each depends on, so that a stale one is never found."""

import hashlib
import json
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from .._base import Array
from .._model.segments import Segment
from .._readers.grids import read_grid
from .._settings import MapSettings, chosen_terms
from .._timestream import Timestream, take
from .._version import __version__
from .assembly import Survey
from .prepare import is_automatic

_SETTINGS_OF_A_MODEL = (
    "despike", "stationary", "nside", "pixel_size_arcmin", "stokes", "interpolation", "estimator", "common_modes",
    "instrument", "like",
)  # fmt: skip
_COLUMNS = ("signal", "lon_deg", "lat_deg", "pixel", "psi_rad", "flag", "az_deg", "el_deg", "hwp_rad")


def observation_key(survey: Survey, settings: MapSettings, segments: list[Segment]) -> str:
    """Its name and its files' names are no part of it."""
    streams, given = survey.streams, survey.given
    digest = hashlib.sha256(json.dumps([__version__, _described(settings)], default=str).encode())
    for segment in sorted(segments, key=lambda s: (streams[s.stream].detector, s.place)):
        stream = streams[segment.stream]
        known = given.response(stream.detector), given.dropped.get(stream.detector)
        digest.update(repr((stream.detector, stream.pol_efficiency, segment.length, segment.rate_hz, known)).encode())
        for values in _samples(stream, segment):
            digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()[:20]


def season_key(survey: Survey, settings: MapSettings) -> str:
    known = {name: own for name, own in survey.given.observations.items() if own.known}
    described = json.dumps([__version__, _described(settings), repr(known)], default=str)
    return hashlib.sha256(described.encode()).hexdigest()[:20]


def _described(settings: MapSettings) -> list[Any]:
    """In one form, whether they came from Python or from the command line."""
    values = settings.record() | {"instrument": sorted(chosen_terms(settings.instrument)), "like": None}
    values["auto"] = is_automatic(settings)
    if settings.like is not None:  # the pixels' size alone, so that a map may be made again like its last self
        values["like"] = read_grid(settings.like)[0].pixel_rad
    chosen = (values[name] for name in (*_SETTINGS_OF_A_MODEL, "auto"))
    return [float(value) if isinstance(value, Real) else value for value in chosen]


def _samples(stream: Timestream, segment: Segment) -> Iterator[Array]:
    columns = [*(getattr(stream, name) for name in _COLUMNS), *stream.templates.values()]
    yield from (take(column, segment.rows, None) for column in columns if column is not None)
    yield from [] if segment.slots is None else [segment.slots]

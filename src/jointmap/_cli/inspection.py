"""`jointmap inspect`: what would be read, from a glance at each table."""

import datetime
from collections.abc import Iterator

import numpy as np

from .._base import Array, listed
from .._readers.table import Table, glimpse, quoted
from .._readers.timestreams import Part
from .._sky.sphere import local_axes, lon_lat_deg, project, unit_vectors
from .._timestream import Timestream, take, usable

_SHOWN_TABLES = 8
_LOOKED_AT = 2**19  # samples, of all the data
_PIECE = 4096
_LEAST_HITS, _LEAST_SURROUNDED = 10, 0.6
_SIZES_ARCMIN = np.outer(10.0 ** np.arange(-3, 3), [1, 1.5, 2, 3, 5, 7]).ravel()


def describe_parts(parts: list[Part]) -> Iterator[str]:
    for part in parts[:_SHOWN_TABLES]:
        yield part.name
        for role, name in part.roles.items():
            yield f"  {role:<10}{name}{_unit(part.table, name)}"
        used = {name for names in part.roles.values() for name in (names, *names.split(", "))}
        if part.table and (others := [name for name in part.table.fields if name not in used]):
            yield f"  {'not used':<10}{quoted(others)}"
    if len(parts) > _SHOWN_TABLES:
        yield f"... and {len(parts) - _SHOWN_TABLES:,} more tables"
    streams = [stream for part in parts for stream in part.streams if len(stream.signal)]
    names, total = sorted({stream.detector for stream in streams}), sum(len(stream.signal) for stream in streams)
    yield f"Samples: {total:,}, in {listed(sorted({s.unit or 'no stated unit' for s in streams}))}"
    yield f"Detectors: {len(names):,} ({listed(names)})"
    yield f"Frame: {listed(sorted({stream.frame or 'not stated' for stream in streams}))}"
    if not streams:
        return
    yield from _timing(streams)
    pieces = [(s, slice(i, i + _PIECE)) for s in streams for i in range(0, len(s.signal), _PIECE)]
    # At random, since a regular choice would follow the scan.
    pieces = [
        pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))[: _LOOKED_AT * len(pieces) // total + 1]
    ]
    good = [usable(*piece) for piece in pieces]
    flags = np.concatenate(good)
    yield f"Flagged: {'about ' * (len(flags) < total)}{1 - flags.mean():.2%}"
    if all(stream.lon_deg is not None for stream in streams):
        places = [
            unit_vectors(take(s.lon_deg, rows), take(s.lat_deg, rows))[ok]
            for (s, rows), ok in zip(pieces, good, strict=True)
        ]
        yield _pixel_advice(np.concatenate(places), total / len(flags))


def _unit(table: Table | None, name: str) -> str:
    return f" [{unit}]" if table and name in table.fields and (unit := table.fields[name].unit) else ""


def _timing(streams: list[Timestream]) -> Iterator[str]:
    if any(stream.time_s is None for stream in streams):
        rate_hz = streams[0].sample_rate_hz
        yield f"Rate: {rate_hz or 1:g} Hz{', assumed' * (rate_hz is None)}. There are no times."
        return
    seen = [
        np.unique(np.append(glimpse(stream.time_s), stream.time_s[-1:]))
        for stream in streams[:: 1 + len(streams) // 512]
    ]
    steps, times = np.concatenate([np.diff(own) for own in seen]), np.concatenate(seen)
    if not np.isfinite(steps).any():
        yield "Rate: unknown. The times do not change."
        return
    yield f"Rate: {1 / np.nanmedian(steps):.4g} Hz"
    first, since = np.nanmin(times), ", with no date"
    if all(stream.absolute_time for stream in streams) and 0 < first < 1e11:
        since = f", from {datetime.datetime.fromtimestamp(first, datetime.UTC):%Y-%m-%d %H:%M:%S} UTC"
    yield f"Span: {np.nanmax(times) - first:,.1f} s{since}"


def _pixel_advice(places: Array, thinning: float) -> str:
    """The smallest pixels that get enough samples, and that the scan leaves few holes between."""
    places = places[np.isfinite(places).all(axis=1)]
    if len(places):
        out, south, east = local_axes(*lon_lat_deg(places.mean(axis=0)))
        lon, lat = lon_lat_deg(project(places, np.array([out, east, -south])))
        x, y = 60 * ((lon + 180) % 360 - 180) * np.cos(np.radians(lat)), 60 * lat  # a projection that keeps areas
        for size in _SIZES_ARCMIN[np.sqrt(np.ptp(x) * np.ptp(y) / len(x)) / 30 < _SIZES_ARCMIN]:
            keys = np.sort((x // size).astype(np.int64) * 2**31 + (y // size).astype(np.int64))
            cells = keys[np.append(True, np.diff(keys) > 0)]
            if len(x) * thinning < _LEAST_HITS * len(cells):
                continue
            neighbours = cells + np.array([[1], [-1], [2**31], [-(2**31)]])
            seen = cells.take(cells.searchsorted(neighbours), mode="clip") == neighbours
            if seen.all(axis=0).mean() > _LEAST_SURROUNDED:
                nside = 2 ** max(int(np.log2(3518 / size)), 0)
                flag = f"--nside {nside}" if max(np.ptp(x), np.ptp(y)) > 60 * 60 else f"--pixel-size {size:g}"
                return f"The sampling supports pixels of {size:g} arcmin or more: {flag}"
    return "The scan covers no area, so it suggests no pixel size."

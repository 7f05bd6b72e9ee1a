"""Slips in how the data were logged or handed over: coarse clocks, lost pointing, and the same samples twice."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from .._base import Array
from .._sky.sphere import unit_vectors
from .._timestream import Column, Timestream, derive, take
from .segments import Segment

_LOOKED_AT, _BLOCK = 1024, 2**18
_FAR = 10.0  # times the radius that holds most of a scan
_MOST, _FEW_PLACES = 0.75, 3
_COMPARED = 32


def with_spread_times(streams: list[Timestream]) -> list[Timestream]:
    """Where a clock ticks more slowly than the samples come, and the pointing moves on between its ticks."""
    done: dict[int, Array | None] = {}
    for stream in streams:
        if id(stream.time_s) not in done:
            done[id(stream.time_s)] = _spread(take(stream.time_s, slice(None))) if _is_coarse(stream) else None
    note = "Several samples share each time, so they were spread evenly over that tick of the clock."
    return [
        s if (times := done[id(s.time_s)]) is None else replace(s, time_s=times, notes=(*s.notes, note))
        for s in streams
    ]


def _is_coarse(stream: Timestream) -> bool:
    first = slice(0, min(len(stream.signal), _LOOKED_AT))
    places = (stream.az_deg, stream.el_deg) if stream.lon_deg is None else (stream.lon_deg, stream.lat_deg)
    if stream.time_s is None or places[0] is None or places[1] is None or first.stop < _COMPARED:
        return False
    steps = np.diff(take(stream.time_s, first))
    if not (np.all(steps >= 0) and 0.1 < np.mean(steps == 0) < 0.99):
        return False
    # Detectors that share each time either stand still in between, or jump to and fro across the array.
    moves = np.nan_to_num(np.diff(unit_vectors(*(take(own, first) for own in places)), axis=0))
    onwards = np.sum(moves[1:] * moves[:-1], axis=1)
    at_ticks, between = (np.mean(np.linalg.norm(moves[own], axis=1)) for own in (steps > 0, steps == 0))
    return bool(np.mean(onwards < 0) < 0.2 and between > at_ticks / 2 > 0)


def _spread(times_s: Array) -> Array:
    """Each stretch with no tick missing gets one rate, if that keeps every sample within its tick."""
    steps, spread = np.diff(times_s), times_s.copy()
    tick_s = np.median(steps[steps > 0])
    for first, stop in pairwise([0, *(np.flatnonzero(~((steps >= 0) & (steps < 1.5 * tick_s))) + 1), len(times_s)]):
        rows, own = np.arange(stop - first), times_s[first:stop] - times_s[first]
        if len(starts := np.flatnonzero(np.diff(own) > 0) + 1) < 2:
            spread[first:stop] = np.nan
            continue
        line = np.polyval(np.polyfit(starts - 0.5, own[starts], 1), rows)
        wander = np.interp(rows, starts - 0.5, own[starts] - np.interp(starts - 0.5, rows, line))
        spread[first:stop] = times_s[first] + line + wander * (np.abs(wander).max() > tick_s / 2)
    return spread


def without_strays(streams: list[Timestream]) -> list[Timestream]:
    """Positions that lie far from the scan, and are alone or frozen there, mean that the pointing was lost."""
    done: dict[tuple[int, int], Array] = {}
    found = []
    for stream in streams:
        if stream.lon_deg is not None and (key := (id(stream.lon_deg), id(stream.lat_deg))) not in done:
            done[key] = _strays(stream.lon_deg, stream.lat_deg)
        if stream.lon_deg is None or not len(strays := done[id(stream.lon_deg), id(stream.lat_deg)]):
            found.append(stream)
            continue
        note = f"Places far from the scan, such as ({strays[0].real:g}, {strays[0].imag:g}), were flagged as lost."
        lat_deg = derive(partial(_less, strays), stream.lon_deg, stream.lat_deg)
        found.append(replace(stream, lat_deg=lat_deg, notes=(*stream.notes, note)))
    return found


def _less(strays: Array, lon_deg: Array, lat_deg: Array) -> Array:
    return np.where(np.isin(lon_deg + 1j * lat_deg.astype(float), strays), np.nan, lat_deg)


def _strays(lon_deg: Column, lat_deg: Column) -> Array:
    """As longitude + i latitude."""
    strays = [np.zeros(0, complex)]
    for first in range(0, len(lon_deg), _BLOCK):
        lon, lat = (take(own, slice(first, first + _BLOCK)) for own in (lon_deg, lat_deg))
        vectors = unit_vectors(*(own[:: 1 + len(own) // _LOOKED_AT] for own in (lon, lat)))
        if len(vectors := vectors[np.isfinite(vectors).all(axis=1)]) < _COMPARED:
            continue
        middle = np.median(vectors, axis=0)
        reach = _FAR * np.quantile(np.linalg.norm(vectors - middle, axis=1), _MOST)
        if not 0 < reach < 2 or np.radians(np.ptp(lon) + np.ptp(lat)) < reach / 2:
            continue
        far = np.flatnonzero((np.linalg.norm(unit_vectors(lon, lat) - middle, axis=1) > reach) & (np.abs(lat) <= 90))
        # A slew, or another target, passes through many places in a row.
        for run in np.split(far, np.flatnonzero(np.diff(far) > 1) + 1):
            if len(places := np.unique(lon[run] + 1j * lat[run])) <= _FEW_PLACES:
                strays.append(places)
    return np.unique(np.concatenate(strays))


def repeated_data(streams: list[Timestream], segments: list[Segment]) -> list[str]:
    """A warning, if two timestreams of one detector have the same samples at the same times."""
    by_detector = defaultdict(list)
    for segment in segments:
        by_detector[streams[segment.stream].detector].append(segment)

    def opening(segment: Segment, from_s: float) -> Array:
        skipped = round((from_s - segment.start_s) * segment.rate_hz)
        part = segment.part(skipped, min(skipped + _COMPARED, segment.length))
        return take(streams[part.stream].signal, part.rows) if part.has_samples else np.zeros(1)

    for own in by_detector.values():
        own.sort(key=lambda segment: segment.start_s)
        # Files without dates all start together, and are then ordered by their first sample.
        if any(a.start_s == b.start_s for a, b in pairwise(own)):
            own.sort(key=lambda segment: (segment.start_s, np.nan_to_num(opening(segment, segment.start_s)[0])))
        for a, b in pairwise(own):
            if a.stream == b.stream or b.start_s > a.stop_s - 2 * _COMPARED / a.rate_hz:
                continue
            one, other = opening(a, b.start_s), opening(b, b.start_s)
            if len(one) == len(other) and np.ptp(one) > 0 and np.std(one - other) < 0.01 * np.std(np.diff(one)):
                return [
                    f"{streams[a.stream].name} and {streams[b.stream].name} hold the same samples. Counting data twice "
                    "makes the errors too small. Leave one out."
                ]
    return []

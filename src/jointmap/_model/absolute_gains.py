"""Apply gains to timestreams, and take the dipole out."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from .._base import Array
from .._errors import InputError
from .._sky.dipole import Dipole
from .._timestream import Lazy, Timestream, take
from .._units import factor

_WORST_RELATIVE_ERROR = 0.2


def sample_times_s(stream: Timestream, rows: slice | Array) -> Array:
    if stream.time_s is not None:
        return take(stream.time_s, rows)
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return numbers / (stream.sample_rate_hz or 1.0)


def in_kelvin(streams: list[Timestream], gains: Mapping[str, Array] | None, dipole: Dipole | None) -> list[Timestream]:
    """signal / gain - dipole. Samples whose gain is missing or too uncertain become NaN."""
    if gains is not None and not {stream.detector for stream in streams} & set(gains["detector"]):
        found = ", ".join(np.unique(gains["detector"])[:10])
        raise InputError(f"the gains are for {found}, and none is for {streams[0].name}")
    converted = []
    for stream in streams:
        intervals, warnings = _unit_gain(stream) if gains is None else _intervals(stream, gains)
        signal = Lazy(len(stream.signal), partial(_convert, stream, intervals, dipole))
        converted.append(replace(stream, signal=signal, unit="K", warnings=(*stream.warnings, *warnings)))
    return converted


def _unit_gain(stream: Timestream) -> tuple[Array, list[str]]:
    if (kelvin := factor(stream.unit, "temperature")) is None:
        raise InputError(
            f"{stream.name}: to take the dipole out, give gains, or state that the signal is in K, mK or uK"
        )
    return np.array([[-np.inf], [np.inf], [1 / kelvin]]), []


def _intervals(stream: Timestream, gains: Mapping[str, Array]) -> tuple[Array, list[str]]:
    """Rows of start, stop and gain, in order of time."""
    own = np.asarray(gains["detector"]) == stream.detector
    if not own.any():
        return np.full((3, 1), np.nan), [f"There is no gain for {stream.detector}."]
    columns = np.array(
        [np.asarray(gains[name], dtype=float)[own] for name in ("t_start", "t_stop", "gain", "gain_sigma")]
    )
    start, stop, gain, sigma = columns[:, np.argsort(columns[0])]
    poor = ~(sigma < _WORST_RELATIVE_ERROR * np.abs(gain))
    warnings = []
    if poor.any():
        warnings.append(
            f"{poor.sum()} of {len(poor)} gains of {stream.detector} are uncertain by more than "
            f"{_WORST_RELATIVE_ERROR:.0%}, and their samples were left out."
        )
    time_s = sample_times_s(stream, slice(0, len(stream.signal)))
    interval = start.searchsorted(time_s, "right") - 1
    outside = np.count_nonzero(np.isfinite(time_s) & ((interval < 0) | (time_s > stop[interval])))
    if outside == len(time_s):
        raise InputError(
            f"{stream.name}: the gains, from t = {start[0]:.10g} to {stop[-1]:.10g} s, cover none of its times"
        )
    if outside > 0.01 * len(time_s):
        warnings.append(f"{outside:,} samples of {stream.name} lie outside the gains' times, and were left out.")
    return np.array([start, stop, np.where(poor, np.nan, gain)]), warnings


def _convert(stream: Timestream, intervals: Array, dipole: Dipole | None, rows: slice) -> Array:
    time_s, (start, stop, gain) = sample_times_s(stream, rows), intervals
    interval = start.searchsorted(time_s, "right") - 1
    covered = (interval >= 0) & (time_s <= stop[interval])
    signal = take(stream.signal, rows) / np.where(covered, gain[interval], np.nan)
    return signal if dipole is None else signal - dipole.seen_by(stream, rows)

"""Calibrate timestreams: divide by their gains, take the dipole out, and state the unit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from .._base import Array
from .._errors import InputError
from .._sky.dipole import Dipole
from .._timestream import Column, Lazy, Timestream, derive, take
from .._units import factor, is_a_flux

_WORST_RELATIVE_ERROR = 0.2
_SUBTRACTED = "The CMB dipole was subtracted. --no-remove-dipole leaves it in."
_NOT_SUBTRACTED = "The signal was divided by the gains. The CMB dipole was not subtracted."


def sample_times_s(stream: Timestream, rows: slice | Array) -> Array:
    if stream.time_s is not None:
        return take(stream.time_s, rows)
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return numbers / (stream.sample_rate_hz or 1.0)


def calibrated(
    streams: list[Timestream], gains: Mapping[str, Array] | None, dipole: Dipole, remove_dipole: bool | None,
    scale: float | None, unit: str | None,
) -> list[Timestream]:  # fmt: skip
    """(signal / gain - dipole) x scale. Samples whose gain is missing or too uncertain become NaN.

    Gains with times are a calibration's on the dipole, and so give kelvin, unless a unit says otherwise. Others keep
    the unit. With no `scale`, `unit` is that of signal / gain.
    """
    if gains is not None:
        _require_gains(gains, streams)
    return [_calibrated(stream, gains, dipole, remove_dipole, scale, unit) for stream in streams]


def _calibrated(
    stream: Timestream, gains: Mapping[str, Array] | None, dipole: Dipole, remove_dipole: bool | None,
    scale: float | None, unit: str | None,
) -> Timestream:  # fmt: skip
    are_absolute = gains is not None and "t_start" in gains and not is_a_flux(stream.unit)
    divided_unit = unit if unit is not None and scale is None else "K" if are_absolute else stream.unit
    kelvin, signal, warnings, notes = factor(divided_unit, "temperature"), stream.signal, list[str](), []
    subtracts = bool(are_absolute and kelvin) if remove_dipole is None else remove_dipole
    if subtracts and kelvin is None:
        raise InputError(
            f"{stream.name}: to take the dipole out, give a calibration's gains, or state that the signal is in "
            "K, mK or uK"
        )
    if gains is not None:
        intervals, warnings = _intervals(stream, gains)
        signal, notes = Lazy(len(signal), partial(_divided, stream, intervals)), [_NOT_SUBTRACTED]
    if subtracts and kelvin:
        signal, notes = Lazy(len(signal), partial(_less_dipole, stream, signal, dipole, kelvin)), [_SUBTRACTED]
    if subtracts and unit is None and scale is None:
        scale, unit = kelvin, "K"
    if scale not in (None, 1):
        signal = derive(partial(np.multiply, scale, dtype=float), signal)
    stream = replace(stream, signal=signal, unit=divided_unit if unit is None else unit)
    return replace(stream, warnings=(*stream.warnings, *warnings), notes=(*stream.notes, *notes))


def _require_gains(gains: Mapping[str, Array], streams: list[Timestream]) -> None:
    if not {"detector", "gain"} <= set(gains) or ("t_start" in gains) != ("t_stop" in gains):
        raise InputError("the gains need the columns detector and gain, and both or neither of t_start and t_stop")
    if not {stream.detector for stream in streams} & set(gains["detector"]):
        found = ", ".join(np.unique(gains["detector"])[:10])
        raise InputError(f"the gains are for {found}, and none is for {streams[0].name}")
    names, counts = np.unique(gains["detector"], return_counts=True)
    if "t_start" not in gains and counts.max() > 1:
        raise InputError(
            f"the gains have {names[counts.argmax()]} twice, and no t_start and t_stop to tell which holds"
        )


def _intervals(stream: Timestream, gains: Mapping[str, Array]) -> tuple[Array, list[str]]:
    """Rows of start, stop and gain, in order of time."""
    own = np.asarray(gains["detector"]) == stream.detector
    if not own.any():
        return np.full((3, 1), np.nan), [f"There is no gain for {stream.detector}."]
    defaults = {"t_start": -np.inf, "t_stop": np.inf, "gain": np.nan, "gain_sigma": 0.0}
    columns = np.array(
        [np.broadcast_to(np.asarray(gains.get(*item), float), own.shape)[own] for item in defaults.items()]
    )
    start, stop, gain, sigma = columns[:, np.argsort(columns[0])]
    poor = ~(sigma < _WORST_RELATIVE_ERROR * np.abs(gain))
    warnings = []
    if poor.any():
        warnings.append(
            f"{poor.sum()} of {len(poor)} gains of {stream.detector} are missing, zero or uncertain by more than "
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


def _divided(stream: Timestream, intervals: Array, rows: slice) -> Array:
    time_s, (start, stop, gain) = sample_times_s(stream, rows), intervals
    interval = start.searchsorted(time_s, "right") - 1
    covered = (interval >= 0) & (time_s <= stop[interval])
    return take(stream.signal, rows) / np.where(covered, gain[interval], np.nan)


def _less_dipole(stream: Timestream, signal: Column, dipole: Dipole, kelvin_per_unit: float, rows: slice) -> Array:
    return take(signal, rows) - dipole.seen_by(stream, rows) / kelvin_per_unit

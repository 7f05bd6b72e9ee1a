"""How a real detector differs from an ideal one, and how that is undone.

    d(t) = gain (1 + drift(t)) x exp(-t / time_constant) * sky(pointing(t - lag) + offset)

and then a high-pass filter of one pole. The gain and the two filters are taken out of the signal. The lag and the
offset are put into the pointing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base import Array
from .._sky.sphere import lon_lat_deg, unit_vectors
from .._timestream import Timestream, coordinates_deg
from .runs import filled_in
from .segments import Segment

POINTING_TERMS = ("lag", "time-constants", "offsets")
POINTING_VALUES = ("lag_s", "time_constant_s", "offset_x_arcmin", "offset_y_arcmin")
TURNING_VALUES = ("turning_x_arcmin", "turning_y_arcmin")
VALUES = ("gain", *POINTING_VALUES, "high_pass_hz")
DERIVATIVE_REACH = 2  # samples on each side


@dataclass(frozen=True)
class Response:
    gain: float = 1.0
    lag_s: float = 0.0  # positive if the signal comes after the pointing
    time_constant_s: float = 0.0
    offset_x_arcmin: float = 0.0  # east
    offset_y_arcmin: float = 0.0  # north
    high_pass_hz: float = 0.0
    turning_x_arcmin: float = 0.0  # an offset that turns with the focal plane, as at its mean orientation
    turning_y_arcmin: float = 0.0
    drift: tuple[float, ...] = ()  # of Legendre polynomials from the first degree up, over `drift_span_s`
    drift_span_s: tuple[float, ...] = (0.0, 1.0)
    sigma: Mapping[str, float] = field(default_factory=dict, compare=False)  # of the values that were fitted

    @property
    def turning_arcmin(self) -> complex:
        return complex(self.turning_x_arcmin, self.turning_y_arcmin)

    @property
    def alters_signal(self) -> bool:
        return self.gain != 1 or bool(self.time_constant_s or self.high_pass_hz) or len(self.drift) > 0

    @property
    def alters_pointing(self) -> bool:
        return bool(self.lag_s or self.offset_x_arcmin or self.offset_y_arcmin or self.turning_arcmin)


def derivative(rows: Array) -> Array:
    """Per sample, along the last axis, to fourth order. It is zero within `DERIVATIVE_REACH` of the ends."""
    slope = np.zeros_like(rows)
    inner = np.subtract(rows[..., 3:-1], rows[..., 1:-3], out=slope[..., 2:-2])  # in place, since rows may be many
    inner *= 8
    inner -= rows[..., 4:]
    inner += rows[..., :-4]
    inner /= 12
    return slope


def drift_phase(time_s: Array, span_s: Sequence[float]) -> Array:
    return np.clip(2 * (time_s - span_s[0]) / (span_s[1] - span_s[0]) - 1, -1, 1)


def correct_signal(row: Array, good: Array, time_s: Array, rate_hz: float, response: Response) -> None:
    """In place. Undoing a time constant spoils the samples within `DERIVATIVE_REACH` of a bad one."""
    if response.high_pass_hz and good.any():
        passed, at = filled_in(row, good), np.flatnonzero(good)
        passed -= passed[at[0] : at[-1] + 1].mean()  # no filter passes a constant, so that is the converter's own
        row += 2 * np.tan(np.pi * response.high_pass_hz / rate_hz) * (np.cumsum(passed) - passed / 2)
    row /= response.gain
    if len(response.drift):
        row /= np.polynomial.legendre.legval(drift_phase(time_s, response.drift_span_s), [1, *response.drift])
    if response.time_constant_s:
        row += response.time_constant_s * rate_hz * derivative(row)


def delayed(rows: Array, segment: Segment, lag_s: float, known: Array | slice) -> Array:
    """Each row's values so long before each sample, on straight lines between those that are `known`."""
    slots = np.arange(rows.shape[1]) if segment.slots is None else segment.slots
    if not lag_s or len(at := slots[known]) < 2:
        return rows
    wanted = slots - lag_s * segment.rate_hz
    before = np.clip(at.searchsorted(wanted) - 1, 0, len(at) - 2)  # past an end, the last step goes on
    share = (wanted - at[before]) / np.diff(at)[before]
    return np.array([row[known][before] + share * np.diff(row[known])[before] for row in rows])


def pointing_deg(stream: Timestream, segment: Segment, response: Response) -> tuple[Array, Array, Array | None]:
    """Where the detector really looked, and which samples do not say."""
    lon, lat, missing = coordinates_deg(stream, segment.rows)
    if not response.alters_pointing:
        return lon, lat, missing
    x, y, z = delayed(unit_vectors(lon, lat).T, segment, response.lag_s, slice(None) if missing is None else ~missing)
    offset: Any = complex(response.offset_x_arcmin, response.offset_y_arcmin)
    if response.turning_arcmin:
        offset += response.turning_arcmin * segment.turn_at(segment.times_s())
    east, north = np.radians([offset.real, offset.imag]) / 60
    across = np.maximum(np.sqrt(x * x + y * y), 1e-300)
    moved = x - (east * y + north * z * x) / across, y + (east * x - north * z * y) / across, z + north * across
    lon, lat = lon_lat_deg(np.stack(moved, axis=-1))
    return lon, lat, missing

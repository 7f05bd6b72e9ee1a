"""How a real detector differs from an ideal one, and how that is undone.

    d(t) = gain (1 + drift(t)) x exp(-t / time_constant) * sky(pointing(t - lag) + offset)

The gain and the time constant are taken out of the signal, and the lag and the offset put into the pointing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._base import Array
from .._sky.sphere import lon_lat_deg, unit_vectors
from .._timestream import Timestream, coordinates_deg
from .segments import Segment

POINTING_TERMS = ("lag", "time-constants", "offsets")
VALUES = ("gain", "lag_s", "time_constant_s", "offset_x_arcmin", "offset_y_arcmin")
DERIVATIVE_REACH = 2  # samples on each side


@dataclass(frozen=True)
class Response:
    gain: float = 1.0
    lag_s: float = 0.0  # positive if the signal comes after the pointing
    time_constant_s: float = 0.0
    offset_x_arcmin: float = 0.0  # east
    offset_y_arcmin: float = 0.0  # north
    drift: tuple[float, ...] = ()  # of Legendre polynomials from the first degree up, over `drift_span_s`
    drift_span_s: tuple[float, ...] = (0.0, 1.0)
    sigma: Mapping[str, float] = field(default_factory=dict, compare=False)  # of the values that were fitted

    @property
    def alters_signal(self) -> bool:
        return self.gain != 1 or bool(self.time_constant_s) or len(self.drift) > 0

    @property
    def alters_pointing(self) -> bool:
        return bool(self.lag_s or self.offset_x_arcmin or self.offset_y_arcmin)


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


def correct_signal(row: Array, time_s: Array, rate_hz: float, response: Response) -> None:
    """In place. Undoing a time constant spoils the samples within `DERIVATIVE_REACH` of a bad one."""
    row /= response.gain
    if len(response.drift):
        row /= np.polynomial.legendre.legval(drift_phase(time_s, response.drift_span_s), [1, *response.drift])
    if response.time_constant_s:
        row += response.time_constant_s * rate_hz * derivative(row)


def pointing_deg(stream: Timestream, segment: Segment, response: Response) -> tuple[Array, Array, Array | None]:
    """Where the detector really looked, and which samples do not say."""
    lon, lat, missing = coordinates_deg(stream, segment.rows)
    if not response.alters_pointing:
        return lon, lat, missing
    known = slice(None) if missing is None else ~missing
    slots = np.arange(len(lon)) if segment.slots is None else segment.slots
    x, y, z = np.ascontiguousarray(unit_vectors(lon, lat).T)
    if response.lag_s and len(at := slots[known]) > 1:
        wanted = slots - response.lag_s * segment.rate_hz
        before = np.clip(at.searchsorted(wanted) - 1, 0, len(at) - 2)  # past an end, the last step goes on
        share = (wanted - at[before]) / np.diff(at)[before]
        x, y, z = (axis[known][before] + share * np.diff(axis[known])[before] for axis in (x, y, z))
    east, north = np.radians([response.offset_x_arcmin, response.offset_y_arcmin]) / 60
    across = np.maximum(np.hypot(x, y), 1e-300)
    moved = x - (east * y + north * z * x) / across, y + (east * x - north * z * y) / across, z + north * across
    lon, lat = lon_lat_deg(np.stack(moved, axis=-1))
    return lon, lat, missing

"""How a real detector differs from an ideal one, and how that is undone.

    d(t) = gain (1 + drift(t)) x exp(-t / time_constant) * sky(pointing(t - lag) + offset)

The gain and the time constant are taken out of the signal, and the lag and the offset put into the pointing.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from .._base import Array
from .._sky.sphere import lon_lat_deg, unit_vectors
from .._timestream import Lazy, Timestream, coordinates_deg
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
    drift: Sequence[float] = ()  # of Legendre polynomials from the first degree up, over `drift_span_s`
    drift_span_s: Sequence[float] = (0.0, 1.0)
    sigma: Mapping[str, float] = field(default_factory=dict)  # of the values that were fitted

    @property
    def alters_signal(self) -> bool:
        return self.gain != 1 or bool(self.time_constant_s) or len(self.drift) > 0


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


def correct_signal(row: Array, bad: Array, time_s: Array, rate_hz: float, response: Response) -> None:
    """In place. Undoing a time constant needs a sample's neighbours, so the bad ones spread."""
    row /= response.gain
    if len(response.drift):
        row /= np.polynomial.legendre.legval(drift_phase(time_s, response.drift_span_s), [1, *response.drift])
    if response.time_constant_s:
        row[bad] = 0
        row += response.time_constant_s * rate_hz * derivative(row)
        bad[:] = np.convolve(bad, np.ones(2 * DERIVATIVE_REACH + 1), "same") > 0


def repointed(
    streams: list[Timestream], segments: list[Segment], responses: Mapping[str, Response]
) -> list[Timestream]:
    """The streams, with coordinates that say where each detector really looked."""
    own, corrected = defaultdict(list), list(streams)
    for segment in segments:
        own[segment.stream].append(segment)
    for number, parts in own.items():
        stream, response = streams[number], responses.get(streams[number].detector, Response())
        if response.lag_s or response.offset_x_arcmin or response.offset_y_arcmin:
            corrected[number] = _with_moved_pointing(stream, parts, response)
    return corrected


def _with_moved_pointing(stream: Timestream, segments: list[Segment], response: Response) -> Timestream:
    """Each segment is moved at first use, so that an MPI rank holds only the pointing of its own."""
    moved = cache(lambda k: _moved(stream, segments[k], response))
    firsts, stops = np.array([_bounds(segment.rows) for segment in segments]).T

    def fetch(which: int, wanted: slice) -> Array:
        values = np.full(max(wanted.stop - wanted.start, 0), np.nan)
        for k in np.flatnonzero((firsts < wanted.stop) & (stops > wanted.start)).tolist():
            if isinstance(rows := segments[k].rows, slice):
                low, high = max(rows.start, wanted.start), min(rows.stop, wanted.stop)
                values[low - wanted.start : high - wanted.start] = moved(k)[which][low - rows.start : high - rows.start]
            else:
                inside = (rows >= wanted.start) & (rows < wanted.stop)
                values[rows[inside] - wanted.start] = moved(k)[which][inside]
        return values

    lon, lat = (Lazy(len(stream.signal), partial(fetch, which)) for which in range(2))
    return replace(stream, lon_deg=lon, lat_deg=lat)


def _bounds(rows: slice | Array) -> tuple[int, int]:
    return (rows.start, rows.stop) if isinstance(rows, slice) else (int(rows.min()), int(rows.max()) + 1)


def _moved(stream: Timestream, segment: Segment, response: Response) -> tuple[Array, Array]:
    lon, lat, missing = coordinates_deg(stream, segment.rows)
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
    return lon, lat if missing is None else np.where(missing, np.nan, lat)

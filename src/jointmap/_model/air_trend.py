"""How the airmass of a fixed place on the sky changes as it rises or sets.

The weather drifts as slowly, and in the same way from one subscan to the next, though the noise model takes subscans
as independent. So this part would measure the glow with far too small an error, and is left to the noise.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from .._base import Array
from .._sky.sphere import unit_vectors
from .._timestream import take, usable
from .air import airmass
from .instrument import drift_phase
from .layout import Layout, Sheet
from .segments import Segment

_DEGREE = 4
_MOST_SEGMENTS, _MOST_STEPS = 256, 64
_LEAST_MOTION = 0.02  # of the scan's, in any direction. The direction out of the sphere has less.


def airmass_trend(layout: Layout, sheet: Sheet) -> Array:
    """For each sample. It is zero in an observation of one segment, whose slow noise is in the model."""
    known, rows = layout.airmass_trends, []
    for row, segment in enumerate(sheet.segments):
        if segment.observation not in known:
            known[segment.observation] = _coefficients(layout, segment.observation)
        own = known[segment.observation]
        rows.append(_in_time(layout, segment, sheet.times_s(row)) @ own if own.any() else np.zeros(sheet.length))
    return np.array(rows)


def _in_time(layout: Layout, segment: Segment, times_s: Array) -> Array:
    return legvander(drift_phase(times_s, layout.spans_s[segment.observation]), _DEGREE)


def _coefficients(layout: Layout, observation: str) -> Array:
    """From the steps within segments. What the scan's own motion can explain is no trend."""
    firsts = {e[0].start_s: e[0] for group in layout.groups for e in group.epochs if e[0].observation == observation}
    streams = ((s, layout.streams[s.stream]) for s in firsts.values())
    located = [s for s, stream in streams if stream.el_deg is not None and stream.lon_deg is not None]
    if len(located) < 2:
        return np.zeros(_DEGREE + 1)
    stride = len(located) // _MOST_SEGMENTS | 1  # an odd one keeps both directions of a raster
    rise, in_time, in_place = map(np.concatenate, zip(*(_steps(layout, s) for s in located[::stride]), strict=True))
    if not in_place.any():
        return np.zeros(_DEGREE + 1)
    both = np.column_stack([rise, in_time])
    left = both - in_place @ np.linalg.lstsq(in_place, both, rcond=_LEAST_MOTION)[0]
    ridge = _LEAST_MOTION**2 * np.diag(np.sum(in_time**2, axis=0))
    return np.linalg.lstsq(left[:, 1:].T @ left[:, 1:] + ridge, left[:, 1:].T @ left[:, 0])[0]


def _steps(layout: Layout, segment: Segment) -> tuple[Array, Array, Array]:
    """Of the airmass, of the polynomials in time, and of the pointing times those, since the field turns."""
    stream = layout.streams[segment.stream]
    values = airmass(stream, segment.rows)
    used = np.flatnonzero(usable(stream, segment.rows) & np.isfinite(values))[:: 1 + len(values) // _MOST_STEPS]
    polynomials = _in_time(layout, segment, segment.times_s()[used])
    moves = np.diff(unit_vectors(*(take(x, segment.rows)[used] for x in (stream.lon_deg, stream.lat_deg))), axis=0)
    turning = (moves[:, :, None] * polynomials[1:, None]).reshape(-1, 3 * (_DEGREE + 1))
    return np.diff(values[used]), np.diff(polynomials, axis=0), turning

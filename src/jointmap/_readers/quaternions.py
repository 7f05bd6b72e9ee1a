"""Pointing from (x, y, z, w) quaternions, as TOAST and litebird_sim both store them."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array
from .._sky.sphere import project
from .._timestream import Lazy


def angles(boresight: Array, detector: Array) -> tuple[Array, Array, Array]:
    """Longitude and latitude (degrees) of the rotated z axis, and the x axis's angle from south."""
    valid = np.einsum("nk,nk->n", boresight, boresight) > 0.25  # not zero or NaN, as flagged samples may be
    a, b, c, d = detector
    times_detector = np.array([[d, c, -b, a], [-c, d, a, b], [b, -a, d, c], [-a, -b, -c, d]])
    x, y, z, w = project(np.where(valid[:, None], boresight, [0.0, 0, 0, 1]), times_detector).T
    # The Euler angles about z, y and z are the longitude, the colatitude and psi.
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(-x, y)
    lat = 90 - 2 * np.degrees(np.arctan2(np.sqrt(x * x + y * y), np.sqrt(z * z + w * w)))
    psi = (half_sum - half_difference + np.pi) % (2 * np.pi) - np.pi
    return np.degrees(half_sum + half_difference) % 360, np.where(valid, lat, np.nan), psi


def slerp(quaternions: Array, position: Array) -> Array:
    """Quaternions at fractional places in a sequence. Past its end it wraps, as litebird_sim's does."""
    before = np.floor(position).astype(int)
    a, b = (quaternions[(before + step) % len(quaternions)] for step in (0, 1))
    cosine = np.sum(a * b, axis=1, keepdims=True)
    arc, t = np.arccos(np.minimum(np.abs(cosine), 1)) / np.pi, (position - before)[:, None]
    return (1 - t) * np.sinc((1 - t) * arc) * a + t * np.sinc(t * arc) * np.where(cosine < 0, -b, b)


_recent = threading.local()


def pointing_columns(n: int, compute: Callable[[slice], tuple[Array, Array, Array]]) -> dict[str, Any]:
    """Lazy lon, lat and psi. They are asked for in turn, so each thread keeps its last result."""

    def column(which: int) -> Lazy:
        def fetch(rows: slice) -> Array:
            if getattr(_recent, "key", None) != (compute, rows):
                _recent.angles, _recent.key = compute(rows), (compute, rows)
            return np.asarray(_recent.angles[which])

        return Lazy(n, fetch)

    return {"lon_deg": column(0), "lat_deg": column(1), "psi_rad": column(2)}

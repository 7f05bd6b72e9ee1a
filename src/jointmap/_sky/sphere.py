"""Directions on the sphere, and rotations between frames."""

from functools import cache
from math import factorial

import numpy as np

from .._base import Array, compiled

_SINE_TERMS = tuple((-1) ** k / factorial(2 * k + 1) for k in reversed(range(9)))


def unit_vectors(lon_deg: Array | float, lat_deg: Array | float) -> Array:
    lon, lat = np.broadcast_arrays(lon_deg, lat_deg)
    return np.ascontiguousarray(along_axes(lon.ravel(), lat.ravel(), np.eye(3)).T).reshape(*lon.shape, 3)


def along_axes(lon_deg: Array, lat_deg: Array, axes: Array) -> Array:
    """The components of each direction along three axes: (axes, directions)."""
    found = np.empty((3, len(lon_deg)))
    _along_axes(*(np.require(x, float, ["C", "W"]) for x in (lon_deg, lat_deg, axes)), *found)
    return found


@compiled
def _cos_sin(angle_deg: float) -> tuple[float, float]:
    """To rounding. Unlike the C library's, it lets a loop vectorise, which is five times as quick."""
    quarters = np.rint(angle_deg / 90)
    rest, sine = (angle_deg - 90 * quarters) * (np.pi / 180), 0.0
    for term in _SINE_TERMS:
        sine = sine * rest * rest + term
    sine *= rest
    cosine, quarter = np.sqrt(1 - sine * sine), quarters - 4 * np.floor(quarters / 4)
    x, y = (-sine, cosine) if abs(quarter - 2) == 1 else (cosine, sine)
    return (-x, -y) if quarter >= 2 else (x, y)


@compiled
def _along_axes(lon_deg: Array, lat_deg: Array, axes: Array, first: Array, second: Array, third: Array) -> None:
    (a, b, c), (d, e, f), (g, h, i) = axes[0], axes[1], axes[2]
    for t in range(len(lon_deg)):
        (x, y), (across, z) = _cos_sin(lon_deg[t]), _cos_sin(lat_deg[t])
        x, y = across * x, across * y
        first[t], second[t], third[t] = a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z


def lon_lat_deg(vectors: Array) -> tuple[Array, Array]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    lon = np.degrees(np.arctan2(y, x))
    return lon + 360 * (lon < 0), np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))  # % and hypot are slow


def local_axes(lon_deg: Array | float, lat_deg: Array | float) -> Array:
    """Unit vectors outwards, south and east: (..., 3 axes, 3)."""
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    c, s, across, up = np.cos(lon), np.sin(lon), np.cos(lat), np.sin(lat)
    axes = [across * c, across * s, up, up * c, up * s, -across, -s, c, np.zeros_like(c)]
    return np.stack(axes, axis=-1).reshape(*np.shape(lon), 3, 3)


def project(vectors: Array, axes: Array) -> Array:
    """vectors @ axes.T, without BLAS, whose threads would fight ours."""
    return np.einsum("...j,ij->...i", vectors, axes)


@cache
def rotation(source: str, target: str) -> Array:
    """The matrix that takes vectors from one frame to another. The ecliptic is that of J2000."""
    if source == target:
        return np.eye(3)
    from astropy.coordinates import CartesianRepresentation, SkyCoord

    names = {"galactic": "galactic", "equatorial": "icrs", "ecliptic": "barycentricmeanecliptic"}
    axes = SkyCoord(CartesianRepresentation(np.eye(3)), frame=names[source])
    return np.array(axes.transform_to(names[target]).cartesian.xyz.value)

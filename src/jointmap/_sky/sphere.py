"""Directions on the sphere, and rotations between frames."""

from functools import cache

import numpy as np

from .._base import Array


def unit_vectors(lon_deg: Array | float, lat_deg: Array | float) -> Array:
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    across = np.cos(lat)
    return np.stack([across * np.cos(lon), across * np.sin(lon), np.sin(lat)], axis=-1)


def lon_lat_deg(vectors: Array) -> tuple[Array, Array]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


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

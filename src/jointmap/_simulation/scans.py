"""Scan strategies. The paper's give pixel numbers, and the others coordinates."""

import numpy as np

from .._base import Array
from .._sky.sphere import local_axes, lon_lat_deg


def _sweeps(n_samples: int, width: int, n_lines: int) -> tuple[Array, Array]:
    """The line, and the place along it, of a beam that sweeps back and forth while it drifts."""
    sweep, step = np.divmod(np.arange(n_samples), width)
    return sweep * n_lines // (sweep[-1] + 1), np.where(sweep % 2, width - 1 - step, step)


def fence_scan(n_samples: int, side: int = 10) -> Array:
    """Rows of a square patch for half the time, then columns; one sample a pixel crossing."""
    row, along = _sweeps(n_samples // 2, side, side)
    column, down = _sweeps(n_samples - n_samples // 2, side, side)
    return np.concatenate([row * side + along, down * side + side - 1 - column])


def poles_scan(n_samples: int, side: int = 10) -> Array:
    """Rows whose two end pixels, the poles, are shared by all. The poles are the last two pixels."""
    row, along = _sweeps(n_samples, side, side)
    inner = side * (side - 2)
    return np.select([along == 0, along == side - 1], [inner, inner + 1], row * (side - 2) + along - 1)


def great_circle_scan(n_samples: int, n_pixels: int) -> Array:
    return np.arange(n_samples) % n_pixels


PAPER_SCANS = {"fence": fence_scan, "poles": poles_scan, "circle": great_circle_scan}


def raster_scan(
    n_samples: int, size_deg: float, centre_deg: tuple[float, float], sweep_samples: float = 100.37
) -> tuple[Array, Array]:
    """The fence scan with continuous pointing, as longitude and latitude."""
    time = np.arange(n_samples)
    fast = np.abs(time / sweep_samples % 2 - 1) - 0.5
    second, slow = np.divmod(2 * time / n_samples, 1)
    offsets = np.where(second, [fast, slow - 0.5], [slow - 0.5, fast]) * np.radians(size_deg)
    out, south, east = local_axes(*centre_deg)
    return lon_lat_deg(out + offsets[0][:, None] * south + offsets[1][:, None] * east)


def spinning_scan(
    time: Array,
    spin_period: float,
    precession_period: float = np.inf,
    orbit_period: float = np.inf,
    opening_deg: float = 50.0,
    precession_deg: float = 45.0,
) -> tuple[Array, Array, Array]:
    """Longitude, latitude and scan direction psi (radians) of a spinning telescope.

    The beam circles an axis, which precesses about a direction that goes round the equator.
    """
    from scipy.spatial.transform import Rotation

    turns = [2 * np.pi * time / period for period in (orbit_period, precession_period, spin_period)]
    tilt = Rotation.from_euler("y", [[90], [precession_deg], [opening_deg]], degrees=True)
    axes = np.eye(3)[:, [2, 1]]  # the beam, and the direction in which it moves
    for i in (2, 1, 0):
        x, y, z = np.tensordot(tilt[i].as_matrix(), axes, 1).reshape(3, 2, -1)
        cos, sin = np.cos(turns[i]), np.sin(turns[i])
        axes = np.array([cos * x - sin * y, sin * x + cos * y, z + 0 * cos])
    lon, lat = lon_lat_deg(axes[:, 0].T)
    south, east = np.einsum("nij,jn->in", local_axes(lon, lat)[:, 1:], axes[:, 1])
    return lon, lat, np.arctan2(east, south)

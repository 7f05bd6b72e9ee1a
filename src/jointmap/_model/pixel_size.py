"""The pixels that a scan supports."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._sky.sphere import local_axes, lon_lat_deg, project, unit_vectors
from .._timestream import Timestream, take, usable

_LOOKED_AT = 2**19  # samples, of all the data
_PIECE = 4096
_LEAST_HITS, _LEAST_SURROUNDED = 30, 0.65
_LEAST_STEPS = 1.5  # of the scan between samples, across a pixel
_SIZES_ARCMIN = np.outer(10.0 ** np.arange(-3, 3), [1, 1.5, 2, 3, 5, 7]).ravel().round(6)
_WIDEST_PATCH_ARCMIN = 3600


class Pixels(NamedTuple):
    size_arcmin: float
    nside: int | None  # for a field that is too wide for a flat patch

    @property
    def flag(self) -> str:
        return f"--nside {self.nside}" if self.nside else f"--pixel-size {self.size_arcmin:g}"


def some_pieces(streams: list[Timestream]) -> list[tuple[Timestream, slice]]:
    """At random, since a regular choice would follow the scan."""
    pieces = [(s, slice(i, i + _PIECE)) for s in streams for i in range(0, len(s.signal), _PIECE)]
    wanted = _LOOKED_AT * len(pieces) // max(sum(len(stream.signal) for stream in streams), 1) + 1
    return [pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))[:wanted]]


def suitable_pixels(streams: list[Timestream]) -> Pixels | None:
    """The smallest that get enough samples, and that the scan leaves few holes between. None if it covers no area."""
    pieces = [(unit_vectors(take(s.lon_deg, r), take(s.lat_deg, r)), usable(s, r)) for s, r in some_pieces(streams)]
    thinning = sum(len(stream.signal) for stream in streams) / max(sum(len(good) for _, good in pieces), 1)
    places = np.concatenate([np.empty((0, 3)), *(vectors[good] for vectors, good in pieces)])
    if len(places := places[np.isfinite(places).all(axis=1)]) < 2:
        return None
    step_arcmin = 60 * np.degrees(np.median(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    out, south, east = local_axes(*lon_lat_deg(places.mean(axis=0)))
    lon, lat = lon_lat_deg(project(places, np.array([out, east, -south])))
    x, y = 60 * ((lon + 180) % 360 - 180) * np.cos(np.radians(lat)), 60 * lat  # a projection that keeps areas
    width = max(np.ptp(x), np.ptp(y))
    # Samples in no order have steps as wide as the field.
    least = max(np.sqrt(np.ptp(x) * np.ptp(y) / len(x)) / 30, _LEAST_STEPS * step_arcmin * (step_arcmin < width / 20))
    for size in _SIZES_ARCMIN[least < _SIZES_ARCMIN]:
        if _is_filled(x // size, y // size, thinning):
            return Pixels(
                float(size), 2 ** max(round(np.log2(3518 / size)), 0) if width > _WIDEST_PATCH_ARCMIN else None
            )
    return None


def _is_filled(columns: Array, rows: Array, thinning: float) -> bool:
    keys = np.sort(columns.astype(np.int64) * 2**31 + rows.astype(np.int64))
    cells = keys[np.append(True, np.diff(keys) > 0)]
    if len(keys) * thinning < _LEAST_HITS * len(cells):
        return False
    neighbours = cells + np.array([[1], [-1], [2**31], [-(2**31)]])
    seen = cells.take(cells.searchsorted(neighbours), mode="clip") == neighbours
    inside = max(1 - 2 / np.sqrt(len(cells)), 0.1) ** 2  # the share that a full square would have
    return bool(seen.all(axis=0).mean() > _LEAST_SURROUNDED * inside)

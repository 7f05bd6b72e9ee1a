"""The HEALPix RING pixelisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any

import ducc0
import numpy as np

from .._base import Array, compiled
from .._errors import InputError
from .._limits import MAX_NSIDE

_SINE_TERMS = tuple((-1) ** k / factorial(2 * k + 1) for k in reversed(range(9)))


@dataclass(frozen=True)
class Healpix:
    nside: int

    def __post_init__(self) -> None:
        if not 1 <= self.nside <= MAX_NSIDE or self.nside != int(self.nside):
            raise InputError(f"nside must be a whole number from 1 to {MAX_NSIDE}, not {self.nside}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (12 * self.nside**2,)

    @property
    def pixel_rad(self) -> float:
        return float(np.sqrt(4 * np.pi / self.shape[0]))

    @cached_property
    def _base(self) -> Any:
        return ducc0.healpix.Healpix_Base(int(self.nside), "RING")

    def coarser(self, factor: int) -> "Healpix":
        return Healpix(max(int(self.nside) // factor, 1))

    def nearest(self, lon_deg: Array, lat_deg: Array) -> Array:
        pixels = np.empty(len(lon_deg), dtype=np.int32)
        _locate(int(self.nside), np.ascontiguousarray(lon_deg, float), np.ascontiguousarray(lat_deg, float), pixels)
        return pixels

    def centres_deg(self, pixels: Array) -> tuple[Array, Array]:
        theta, phi = np.degrees(self._base.pix2ang(pixels.astype(np.int64))).T
        return phi, 90 - theta

    def points_within_deg(self, pixels: Array) -> Iterator[tuple[Array, Array]]:
        """The centres of each pixel's sixteen equal parts."""
        fine = ducc0.healpix.Healpix_Base(4 * int(self.nside), "RING")
        corner = self._base.pix2xyf(pixels.astype(np.int64)) * [4, 4, 1]
        for x, y in np.ndindex(4, 4):
            theta, phi = np.degrees(fine.pix2ang(fine.xyf2pix(corner + np.array([x, y, 0])))).T
            yield np.ascontiguousarray(phi), 90 - theta

    @cached_property
    def _rings(self) -> tuple[Array, Array, Array, Array, Array]:
        """Each ring's latitude, size, first pixel and its longitude; and a table to find rings."""
        info = self._base.sht_info()
        colatitude = np.concatenate([[0], np.degrees(info["theta"]), [180]])
        size, start = (np.pad(info[k].astype(np.int64), 1, "edge") for k in ("nphi", "ringstart"))
        above = colatitude[:-1].searchsorted(np.linspace(0, 180, 8 * self.nside + 1), "right") - 1
        return colatitude, size, start, np.pad(np.degrees(info["phi0"]), 1, "edge"), above

    def corners(self, lon_deg: Array, lat_deg: Array) -> tuple[Array, Array]:
        """Four pixels and weights for each direction: linear along two rings, then between them."""
        index = np.empty((len(lon_deg), 4), dtype=np.int32)
        weight = np.empty(index.shape, dtype=np.float32)
        _interpolate(lon_deg, lat_deg, *self._rings, index, weight)
        return index, weight


@compiled
def _sine(angle: float) -> float:
    """To rounding, for up to 45 degrees. Unlike the C library's, it lets a loop vectorise."""
    total = 0.0
    for term in _SINE_TERMS:
        total = total * angle * angle + term
    return total * angle


@compiled
def _locate(nside: int, lon_deg: Array, lat_deg: Array, pixels: Array) -> None:
    """Count the pixel edges that rise and that fall to the west of each point (Gorski et al. 2005).

    ducc's ang2pix takes ten times as long, and would be the largest part of reading the data.
    """
    for t in range(len(pixels)):
        turns = lon_deg[t] / 360
        quadrant = 4 * (turns - np.floor(turns))
        depth = 2 * _sine((90 - abs(lat_deg[t])) * (np.pi / 360)) ** 2  # 1 - |z|, exact near a pole
        if depth < 1 / 3:
            reach, inside = nside * np.sqrt(3 * depth), quadrant - np.floor(quadrant)
            ring = min(np.floor(inside * reach) + np.floor((1 - inside) * reach) + 1, nside)
            first = 2 * ring * (ring - 1) if lat_deg[t] > 0 else 12 * nside * nside - 2 * ring * (ring + 1)
            along = min(np.floor(quadrant * ring), 4 * ring - 1)
        else:
            east, north = nside * (0.5 + quadrant), 0.75 * nside * np.copysign(1 - depth, lat_deg[t])
            rising, falling = np.floor(east - north), np.floor(east + north)
            first = 2 * nside * (nside - 1) + 4 * nside * min(max(nside + rising - falling, 0), 2 * nside)
            along = np.floor((rising + falling - nside + 1) / 2)
            along -= 4 * nside * (along >= 4 * nside)
        pixels[t] = np.int32(first + along)


@compiled
def _interpolate(
    lon_deg: Array,
    lat_deg: Array,
    colatitude: Array,
    size: Array,
    start: Array,
    first_lon: Array,
    above: Array,
    index: Array,
    weight: Array,
) -> None:
    south_pole, cells_per_deg = len(colatitude) - 1, (len(above) - 1) / 180
    for t in range(len(lon_deg)):
        theta = 90 - lat_deg[t]
        ring = above[np.uint32(theta * cells_per_deg)]  # the table's cells are narrower than any ring
        ring = min(ring + (colatitude[np.uint32(ring + 1)] <= theta), south_pole - 1)
        upper = colatitude[np.uint32(ring)]
        down = (theta - upper) / (colatitude[np.uint32(ring + 1)] - upper)
        for side in range(2):
            r, share = np.uint32(ring + side), down if side else 1 - down
            turns, n, first = (lon_deg[t] - first_lon[r]) * (1 / 360), size[r], start[r]
            along = (turns - np.floor(turns)) * n
            left = min(int(along), n - 1)
            index[t, 2 * side] = first + left
            index[t, 2 * side + 1] = first + (left + 1) * (left + 1 < n)
            weight[t, 2 * side] = share * (1 - (along - left))
            weight[t, 2 * side + 1] = share * (along - left)
        if ring == 0 or ring + 1 == south_pole:  # a pole is the mean of its four pixels
            pole, share = (0, 1 - down) if ring == 0 else (2, down)
            first = start[ring]
            for c in range(2):
                index[t, pole + c] = first + (index[t, pole + c] - first + 2) % 4
                weight[t, pole + c] = share / 4
                weight[t, 2 - pole + c] += share / 4

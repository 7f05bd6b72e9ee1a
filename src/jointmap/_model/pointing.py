"""The sky's block of the design: nearest or bilinear, intensity or IQU."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base import Array, Sparse, compiled
from .._errors import InputError
from .._limits import MAX_NSIDE
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.pixelization import Labels, Pixelization
from .._sky.sphere import local_axes, lon_lat_deg
from .._timestream import take
from .blocks import Block
from .instrument import delayed
from .layout import Layout, Sheet
from .panel import Panel
from .segments import Segment

# Below this ratio of its Stokes block's eigenvalues a pixel is cut. Even angles give 0.5.
_WORST_CONDITION = 1e-3
_LEAST_INTENSITY_SHARE = 0.2
# A coarse grid has this many unknowns times the cube root of the samples, so inverting costs less than an iteration.
_COARSE_SCALE = 2.4
_COARSE_UNKNOWNS = (330, 2000)
_CHUNK = 256  # samples whose scratch stays in the first cache


@dataclass(frozen=True, eq=False)
class Sky:
    """The pixels that are solved for."""

    pixelization: Pixelization
    pixels: Array  # flat indices into the pixelisation, sorted
    hits: Array
    n_cut: int = 0  # further pixels that were seen, at angles that cannot separate I, Q and U
    polarised: Array | None = None  # for IQU, whether each pixel has Q and U, and not I alone

    @property
    def is_located(self) -> bool:
        """Whether the pixels have places on the sky, and are not only labels."""
        return not isinstance(self.pixelization, Labels)

    @property
    def grid(self) -> Healpix | Patch:
        assert not isinstance(self.pixelization, Labels)
        return self.pixelization

    @property
    def pixel_arcmin(self) -> float:
        return float(60 * np.degrees(self.grid.pixel_rad))

    @cached_property
    def slot(self) -> Array:
        """For each pixel of the pixelisation, one more than its place in `pixels`, or zero."""
        slot = np.zeros(np.prod(self.pixelization.shape), dtype=np.int32)
        slot[self.pixels] = np.arange(1, len(self.pixels) + 1)
        return slot

    @cached_property
    def axes(self) -> Array:
        return local_axes(*self._centres_deg)

    def directions(self) -> Array:
        return self.axes[:, 0]

    @cached_property
    def neighbours(self) -> list[Sparse]:
        """The matrices that read a map one pixel to the east, west, north and south of each pixel."""
        from scipy.sparse import csr_array

        n, (out, south, east), found = len(self.pixels), self.axes.swapaxes(0, 1), []
        for step in (east, -east, -south, south):
            corners, share = self.grid.corners(*lon_lat_deg(out + self.grid.pixel_rad * step))
            keep_solved(corners, share, self.slot, np.arange(n, dtype=np.int32))
            found.append(csr_array((share.ravel(), corners.ravel(), 4 * np.arange(n + 1)), shape=(n, n)))
        return found

    def smoothed(self, values: Array) -> Array:
        """The mean of each pixel's four neighbours."""
        return self._around @ values

    @cached_property
    def _around(self) -> Sparse:
        east, west, north, south = self.neighbours
        return (east + west + north + south) / 4

    def blurred(self, values: Array, steps: int) -> Array:
        """Each step adds a quarter of a pixel^2 to the blur's variance along each axis."""
        for _ in range(steps):
            values = (values + self.smoothed(values)) / 2
        return values

    def against_surroundings(self, values: Array) -> Array:
        """Each pixel less the mean around it, under a Gaussian with a sigma of three pixels."""
        return values - self.blurred(values, 36)

    def interpolation_from(self, factor: int) -> Block:
        """From a grid whose pixels are that many times as wide."""
        index, share = self.grid.coarser(factor).corners(*self._centres_deg)
        return Block(index, share[:, :, None])

    @cached_property
    def _centres_deg(self) -> list[Array]:
        return [np.ascontiguousarray(angle) for angle in self.grid.centres_deg(self.pixels)]

    def neighbourhoods(self, size_pixels: float) -> Array:
        """For each pixel, the number of a piece of sky of about this size. Labels have no neighbours."""
        if not self.is_located or size_pixels <= 1:
            return np.arange(len(self.pixels))
        lattice = np.floor(self.directions() / (size_pixels * self.grid.pixel_rad)).astype(np.int64)
        return np.unique(lattice @ [1, 2**21 + 7, 2**42 + 1009], return_inverse=True)[1]

    @cached_property
    def attitudes(self) -> Array:
        """Each pixel's axes, as a quaternion."""
        lon, lat = self._centres_deg
        return _quaternions(_half_angles(lon, lat, np.zeros(len(lon)))).T.copy()

    def coarse(self, n_stokes: int) -> Block | None:
        """Interpolation to these pixels, from the nodes of a coarse HEALPix grid that they need."""
        if not self.is_located:
            return None
        most = int(np.clip(_COARSE_SCALE * np.cbrt(self.hits.sum()), *_COARSE_UNKNOWNS)) // n_stokes
        node_sr = self.grid.pixel_rad**2 * max(len(self.pixels) / most, 4)
        nside = int(np.clip(np.sqrt(np.pi / (3 * node_sr)), 1, MAX_NSIDE))
        while True:
            index, share = Healpix(nside).corners(*self._centres_deg)
            if len(used := np.unique(index)) <= most:
                return Block(used.searchsorted(index).astype(np.int32), share[:, :, None])
            nside = max(int(nside * np.sqrt(most / len(used))), 1)


def angles_rad(layout: Layout, segment: Segment) -> Array:
    stream = layout.streams[segment.stream]
    if stream.psi_rad is None:
        raise InputError(f"{stream.name}: polarisation needs the angle psi (--columns psi=NAME)")
    psi, lag_s = take(stream.psi_rad, segment.rows), layout.response(segment).lag_s
    if not lag_s:
        return psi
    unwrapped, known = psi.copy(), np.isfinite(psi)
    unwrapped[known] = np.unwrap(psi[known], period=np.pi)
    return np.where(known, delayed(unwrapped[None], segment, lag_s, known)[0], np.nan)


def _cos_sin(angle: Array, period: float) -> tuple[Array, Array]:
    """In single precision, which is enough within one turn, and ten times as quick."""
    within = _within_one_turn(np.ascontiguousarray(angle), period)
    return np.cos(within), np.sin(within)


def _half_angles(lon_deg: Array, lat_deg: Array, psi_rad: Array) -> tuple[Array, ...]:
    """The cosine and sine of half of the colatitude, of the longitude and of psi."""
    return *_cos_sin(90 - lat_deg, 720.0), *_cos_sin(lon_deg, 720.0), *_cos_sin(psi_rad, 4 * np.pi)


def stokes_response(layout: Layout, sheet: Sheet) -> Array:
    """(1, eta cos 2 psi, eta sin 2 psi) for each sample; NaN where the angle is missing."""
    response = np.zeros((len(sheet.segments), sheet.length, 3), dtype=np.float32)
    for row, segment, where in sheet.rows():
        efficiency = float(layout.streams[segment.stream].pol_efficiency)
        cosine, sine = _cos_sin(angles_rad(layout, segment), np.pi)
        response[row, where, 0] = 1
        response[row, where, 1] = cosine * efficiency
        response[row, where, 2] = sine * efficiency
    return response


def separable(layout: Layout, panels: list[Panel], blocks: list[Block], n_pixels: int) -> tuple[Array, Array]:
    """Whether each pixel's angles can tell I, Q and U apart; and whether they can at least tell I from the rest."""

    def add(i: int, total: Array) -> None:
        blocks[i].add_outer(panels[i].good().ravel().astype(float), total.reshape(-1))

    normal = layout.team.accumulate(add, range(len(panels)), n_pixels, 3, 3)
    values = np.linalg.eigvalsh(normal)
    polarised = values[:, 0] > _WORST_CONDITION * values[:, 2]
    (i, q, u), qq, qu, uu = normal[:, :, 0].T, normal[:, 1, 1], normal[:, 2, 1], normal[:, 2, 2]
    qq, uu = qq + 1e-6 * i, uu + 1e-6 * i
    left_to_intensity = i - (q * q * uu - 2 * q * u * qu + u * u * qq) / (qq * uu - qu * qu)
    return polarised, polarised | (left_to_intensity > _LEAST_INTENSITY_SHARE * i)


def bilinear_block(layout: Layout, sheet: Sheet, sky: Sky, nearest: Block) -> Block:
    """Corners that no sample hits are left out, and the others share their weight."""
    shape = (len(sheet.segments), sheet.length)
    index = np.zeros((*shape, 4), dtype=np.int32)
    weight = np.zeros((*shape, 4, nearest.width), dtype=np.float32)
    for row, segment, where in sheet.rows():
        stream = layout.streams[segment.stream]
        lon, lat = map(np.ascontiguousarray, layout.pointing_deg(segment)[:2])
        corners, share = sky.grid.corners(lon, lat)
        keep_solved(corners, share, sky.slot, nearest.index.reshape(shape)[row, where])
        index[row, where] = corners
        if nearest.width == 1:
            weight[row, where, :, 0] = share
            continue
        attitudes = _quaternions(_half_angles(lon, lat, angles_rad(layout, segment)))
        response = weight[row, where]
        _transport(attitudes, np.float32(stream.pol_efficiency), sky.attitudes, corners, share, response)
        if not isinstance(where, slice):
            weight[row, where] = response
    return Block(index.reshape(-1, 4), weight.reshape(-1, 4, nearest.width))


@compiled
def keep_solved(index: Array, share: Array, slot: Array, fallback: Array) -> None:
    for t in range(len(index)):
        total = 0.0
        for c in range(4):
            solved = slot[np.uint32(index[t, c])]
            index[t, c] = solved - 1 if solved else fallback[t]
            share[t, c] = share[t, c] if solved else 0
            total += share[t, c]
        if total < 1e-6:
            index[t, 0], share[t, 0] = fallback[t], 1 - total + share[t, 0]
        elif total < 0.9999999:
            for c in range(4):
                share[t, c] /= total


@compiled
def _within_one_turn(angle: Array, period: float) -> Array:
    within = np.empty(len(angle), np.float32)
    for t in range(len(angle)):
        turns = angle[t] * (1 / period)
        within[t] = 2 * np.pi * (turns - np.rint(turns))
    return within


@compiled
def _quaternions(half_angles: tuple[Array, ...]) -> Array:
    """Of the rotations Rz(lon) Ry(colatitude) Rz(psi), as rows w, x, y and z. A missing psi gives zeros."""
    c_theta, s_theta, c_lon, s_lon, c_psi, s_psi = half_angles
    found, zero = np.empty((4, len(c_psi)), np.float32), np.float32(0)
    for t in range(len(c_psi)):
        c, s = (zero, zero) if np.isnan(c_psi[t]) else (c_psi[t], s_psi[t])
        found[0, t] = c_theta[t] * (c_lon[t] * c - s_lon[t] * s)
        found[1, t] = s_theta[t] * (c_lon[t] * s - s_lon[t] * c)
        found[2, t] = s_theta[t] * (c_lon[t] * c + s_lon[t] * s)
        found[3, t] = c_theta[t] * (s_lon[t] * c + c_lon[t] * s)
    return found


@compiled
def _transport(attitudes: Array, efficiency: Any, pixels: Array, index: Array, share: Array, weight: Array) -> None:
    """Carry the detector's direction along the great circle to each corner, and read its angle there.

    The rotation from a pixel's axes to the detector's is a swing along that circle and a twist by that
    angle. Its quaternion has w + iz = |w + iz| exp(i angle / 2), whatever the swing.
    """
    real, imaginary = np.empty(4 * _CHUNK, np.float32), np.empty(4 * _CHUNK, np.float32)
    for first in range(0, len(index), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        corners, shares, out = index[chunk].reshape(-1), share[chunk].reshape(-1), weight[chunk].reshape(-1)
        for t in range(len(corners) // 4):
            own = np.uint64(first + t)
            w, x, y, z = attitudes[0, own], attitudes[1, own], attitudes[2, own], attitudes[3, own]
            for c in range(4):
                at = np.uint64(4 * t + c)
                p = np.uint32(corners[at])
                pw, px, py, pz = pixels[p, 0], pixels[p, 1], pixels[p, 2], pixels[p, 3]
                real[at], imaginary[at] = pw * w + px * x + py * y + pz * z, pw * z - px * y + py * x - pz * w
        for k in range(len(corners)):  # a loop of its own vectorises
            a, b = real[k] * real[k], imaginary[k] * imaginary[k]
            cosine, sine = a - b, np.float32(2) * real[k] * imaginary[k]
            scale = shares[k] * efficiency / ((a + b) * (a + b) + np.float32(1e-30))
            out[np.uint64(3 * k)] = shares[k]
            out[np.uint64(3 * k + 1)] = scale * (cosine * cosine - sine * sine)
            out[np.uint64(3 * k + 2)] = scale * np.float32(2) * cosine * sine

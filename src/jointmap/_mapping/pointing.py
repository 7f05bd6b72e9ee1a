"""The sky's block of the design: nearest or bilinear, intensity or IQU."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import Array, InputError, compiled
from .._limits import MAX_NSIDE
from .._model.blocks import Block
from .._model.design import Panel
from .._model.layout import Layout, Sheet
from .._model.segments import Segment
from .._sky.healpix import Healpix
from .._sky.pixelization import Labels, Pixelization
from .._sky.sphere import local_axes
from .._timestream import coordinates_deg, take

# Below this ratio of its Stokes block's eigenvalues a pixel is cut. Even angles give 0.5.
_WORST_CONDITION = 1e-3
# A coarse grid has this many unknowns times the cube root of the samples, so inverting costs less than an iteration.
_COARSE_SCALE = 2.4
_COARSE_UNKNOWNS = (330, 2000)


@dataclass(frozen=True, eq=False)
class Sky:
    """The pixels that are solved for."""

    pixelization: Pixelization
    pixels: Array  # flat indices into the pixelisation, sorted
    hits: Array

    @cached_property
    def slot(self) -> Array:
        """For each pixel of the pixelisation, one more than its place in `pixels`, or zero."""
        slot = np.zeros(np.prod(self.pixelization.shape), dtype=np.int32)
        slot[self.pixels] = np.arange(1, len(self.pixels) + 1)
        return slot

    @cached_property
    def axes(self) -> Array:
        assert not isinstance(self.pixelization, Labels)
        return local_axes(*self.pixelization.centres_deg(self.pixels))

    def coarse(self, n_stokes: int) -> Block | None:
        """Interpolation to these pixels, from the nodes of a coarse HEALPix grid that they need."""
        if isinstance(self.pixelization, Labels):
            return None
        most = int(np.clip(_COARSE_SCALE * np.cbrt(self.hits.sum()), *_COARSE_UNKNOWNS)) // n_stokes
        node_sr = self.pixelization.pixel_rad**2 * max(len(self.pixels) / most, 4)
        nside = int(np.clip(np.sqrt(np.pi / (3 * node_sr)), 1, MAX_NSIDE))
        centres = [np.ascontiguousarray(angle) for angle in self.pixelization.centres_deg(self.pixels)]
        while True:
            index, share = Healpix(nside).corners(*centres)
            if len(used := np.unique(index)) <= most:
                return Block(used.searchsorted(index).astype(np.int32), share[:, :, None])
            nside = max(int(nside * np.sqrt(most / len(used))), 1)


def angles_rad(layout: Layout, segment: Segment) -> Array:
    stream = layout.streams[segment.stream]
    if stream.psi_rad is None:
        raise InputError(f"{stream.name}: polarisation needs the angle psi (--columns psi=NAME)")
    return take(stream.psi_rad, segment.rows)


def _cos_sin(turns: Array) -> tuple[Array, Array]:
    """In single precision, which is enough within one turn, and ten times as quick."""
    with np.errstate(invalid="ignore"):
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angle), np.sin(angle)


def stokes_response(layout: Layout, sheet: Sheet) -> Array:
    """(1, eta cos 2 psi, eta sin 2 psi) for each sample; NaN where the angle is missing."""
    response = np.zeros((len(sheet.segments), sheet.length, 3), dtype=np.float32)
    for row, segment, where in sheet.rows():
        efficiency = float(layout.streams[segment.stream].pol_efficiency)
        cosine, sine = _cos_sin(angles_rad(layout, segment) / np.pi)
        response[row, where, 0] = 1
        response[row, where, 1] = cosine * efficiency
        response[row, where, 2] = sine * efficiency
    return response


def separable(layout: Layout, panels: list[Panel], blocks: list[Block], n_pixels: int) -> Array:
    """Whether each pixel's angles can tell I, Q and U apart."""

    def add(i: int, total: Array) -> None:
        blocks[i].add_outer(panels[i].good().ravel().astype(float), total)

    normal = layout.team.accumulate(add, range(len(panels)), 9 * n_pixels).reshape(-1, 3, 3)
    values = np.linalg.eigvalsh(normal)
    return values[:, 0] > _WORST_CONDITION * values[:, 2]


def bilinear_block(layout: Layout, sheet: Sheet, sky: Sky, nearest: Block) -> Block:
    """Corners that no sample hits are left out, and the others share their weight."""
    assert not isinstance(sky.pixelization, Labels)
    shape = (len(sheet.segments), sheet.length)
    index = np.zeros((*shape, 4), dtype=np.int32)
    weight = np.zeros((*shape, 4, nearest.width), dtype=np.float32)
    for row, segment, where in sheet.rows():
        stream = layout.streams[segment.stream]
        lon, lat = map(np.ascontiguousarray, coordinates_deg(stream, segment.rows)[:2])
        corners, share = sky.pixelization.corners(lon, lat)
        _keep_solved(corners, share, sky.slot, nearest.index.reshape(shape)[row, where])
        index[row, where] = corners
        if nearest.width == 1:
            weight[row, where, :, 0] = share
            continue
        psi = np.nan_to_num(angles_rad(layout, segment), posinf=0, neginf=0)
        angles = (*_cos_sin(lon / 360), *_cos_sin(lat / 360), *_cos_sin(psi / (2 * np.pi)))
        response = weight[row, where]
        _transport(angles, float(stream.pol_efficiency), sky.axes, corners, share, response)
        if not isinstance(where, slice):
            weight[row, where] = response
    return Block(index.reshape(-1, 4), weight.reshape(-1, 4, nearest.width))


@compiled
def _keep_solved(index: Array, share: Array, slot: Array, fallback: Array) -> None:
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
def _transport(
    angles: tuple[Array, ...], efficiency: float, pixel_axes: Array, index: Array, share: Array, weight: Array
) -> None:
    """Carry the detector's direction along the great circle to each corner, and read it there.

    `angles` are the cosine and sine of the longitude, of the latitude and of psi.
    """
    c_lon, s_lon, c_lat, s_lat, c_psi, s_psi = angles
    for t in range(len(index)):
        here = (c_lat[t] * c_lon[t], c_lat[t] * s_lon[t], s_lat[t])
        along = c_psi[t] * s_lat[t]
        direction = (
            along * c_lon[t] - s_psi[t] * s_lon[t],
            along * s_lon[t] + s_psi[t] * c_lon[t],
            -c_psi[t] * c_lat[t],
        )
        for c in range(4):
            there = np.uint32(index[t, c])
            towards = cosine = south = east = here_south = here_east = 0.0
            for k in range(3):
                towards += direction[k] * pixel_axes[there, 0, k]
                south += direction[k] * pixel_axes[there, 1, k]
                east += direction[k] * pixel_axes[there, 2, k]
                cosine += here[k] * pixel_axes[there, 0, k]
                here_south += here[k] * pixel_axes[there, 1, k]
                here_east += here[k] * pixel_axes[there, 2, k]
            tilt = towards / max(1 + cosine, 1e-6)
            south, east = south - tilt * here_south, east - tilt * here_east
            weight[t, c, 0] = share[t, c]
            weight[t, c, 1] = share[t, c] * efficiency * (south * south - east * east)
            weight[t, c, 2] = share[t, c] * efficiency * 2 * south * east

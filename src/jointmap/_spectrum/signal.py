"""The signal covariance C_T(p, p') = sum over l of (2 l + 1) / 4 pi C_l B_l^2 P_l(cos angle)."""

from typing import NamedTuple

import numpy as np

from .._base import Array, compiled
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.sphere import unit_vectors

_POINTS_PER_PERIOD = 128  # with six-point interpolation, good to 1e-10
_ALONG_A_RING = 1.37  # the distance between HEALPix pixels, in the mean over the sphere and in units of their size


def gaussian_beam(fwhm_arcmin: float, l_max: int) -> Array:
    ell, sigma = np.arange(l_max + 1.0), np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.exp(-ell * (ell + 1) * sigma**2 / 2)


def pixel_window(grid: Healpix | Patch, l_max: int) -> Array:
    """The root of the mean of J_0(l x distance) over pairs of points in a pixel, and over pixels of all shapes."""
    from scipy.special import j0

    if isinstance(grid, Patch):
        points = np.pad((np.indices((4, 4)).reshape(2, -1, 1).T - 1.5) * grid.pixel_rad / 4, ((0, 0), (0, 0), (0, 1)))
    else:
        pixels = np.random.default_rng(0).integers(grid.shape[0], size=4000)
        points = np.stack([unit_vectors(*point) for point in grid.points_within_deg(pixels)], axis=1)
    # Four points a side have 15/16 of the variance of all places.
    apart = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1).ravel() * np.sqrt(16 / 15)
    groups = (200 * apart / apart.max()).astype(int)
    counts = np.bincount(groups)
    distances = np.sqrt(np.bincount(groups, apart**2) / np.maximum(counts, 1))
    ell = np.linspace(0, l_max, min(l_max + 1, 1000))
    window = np.sqrt(np.maximum(j0(np.outer(ell + 0.5, distances)) @ counts / counts.sum(), 1e-4))
    return np.interp(np.arange(l_max + 1), ell, window)


def surface_window(grid: Healpix | Patch, l_max: int) -> Array:
    """What the pixel means of a fitted bilinear surface keep of a wave, over what true means keep.

    The fit gives the nodes H(k) / sum H^2 of it, where H is the transform of one node's share, and the sum is over the
    waves k + G that the nodes cannot tell from it. Their mean over a pixel of transform W is then sum H W.
    """
    # In pixels: the nodes' distances along and between rows, and the pixel's two edges.
    along = 1.0 if isinstance(grid, Patch) else _ALONG_A_RING
    edges = np.eye(2) if isinstance(grid, Patch) else np.array([[along / 2, 1 / along], [-along / 2, 1 / along]])
    aliases = (np.indices((5, 5)).reshape(2, -1).T - 2) @ np.linalg.inv(edges).T
    ell, angle = np.linspace(0, l_max, 60), np.linspace(0, np.pi, 24, endpoint=False)
    waves = (ell * grid.pixel_rad / (2 * np.pi))[:, None, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    every, own = waves[:, :, None] + aliases, len(aliases) // 2
    share, pixel = (
        np.prod(np.sinc(every * [along, 1 / along]) ** 2, axis=-1),
        np.prod(np.sinc(every @ edges.T), axis=-1),
    )
    # On the sphere, that mean is taken over four points a side.
    at_points = np.prod(np.cos(np.pi * every @ edges.T / 2) * np.cos(np.pi * every @ edges.T / 4), axis=-1)
    kept = (
        share[..., own]
        * np.sum(share * (pixel if isinstance(grid, Patch) else at_points), axis=-1)
        / np.sum(share**2, axis=-1)
    )
    return np.interp(np.arange(l_max + 1), ell, np.sqrt(np.sum(kept**2, axis=1) / np.sum(pixel[..., own] ** 2, axis=1)))


class Smoothing(NamedTuple):
    """What lies between the sky and a map of it."""

    beam_fwhm_arcmin: float
    pixels: bool = False
    bilinear: bool = False

    def transfer(self, grid: Healpix | Patch, l_max: int) -> Array:
        window = pixel_window(grid, l_max) * (surface_window(grid, l_max) if self.bilinear else 1) if self.pixels else 1
        return gaussian_beam(self.beam_fwhm_arcmin, l_max) * window


def band_spectra(edges: Array, beam: Array) -> Array:
    """For each band, the C_l B_l^2 of D_l = 1 within it: (bands, multipoles)."""
    ell = np.arange(edges[-1])
    inside = (edges[:-1, None] <= ell) & (ell < edges[1:, None])
    return inside * 2 * np.pi / np.maximum(ell * (ell + 1.0), 1) * beam[: len(ell)] ** 2


def signal_covariance(directions: Array, c_ell: Array) -> Array:
    """(spectra, pixels, pixels), for unit vectors and one row of C_l B_l^2 for each spectrum.

    The sum is exact on the sphere, so it serves cut skies and small flat patches alike.
    """
    c_ell = np.atleast_2d(c_ell)
    step = 2 * np.pi / c_ell.shape[1] / _POINTS_PER_PERIOD
    widest = min(np.pi, 4 * np.arcsin(min(np.linalg.norm(directions - directions[0], axis=1).max() / 2, 1)))
    angles = step * np.arange(-2, int(widest / step) + 6)
    table = np.zeros((len(angles), len(c_ell)))
    terms = c_ell * (2 * np.arange(c_ell.shape[1]) + 1) / (4 * np.pi)
    _legendre_sums(2 * np.sin(angles / 2) ** 2, np.ascontiguousarray(terms.T), table)
    covariance = np.empty((len(c_ell), len(directions), len(directions)))
    _look_up(np.ascontiguousarray(directions), table, step, covariance)
    return covariance


@compiled
def _legendre_sums(versine: Array, terms: Array, table: Array) -> None:
    """The recurrence runs on P_l - P_(l-1) and 1 - cos, which keeps its precision at tiny angles."""
    for i in range(len(versine)):
        value, change = 1.0, 0.0
        for ell in range(len(terms)):
            for b in range(terms.shape[1]):
                table[i, b] += terms[ell, b] * value
            change = (ell * change - (2 * ell + 1) * versine[i] * value) / (ell + 1)
            value += change


@compiled
def _look_up(directions: Array, table: Array, step: float, covariance: Array) -> None:
    scales = (-1 / 120, 1 / 24, -1 / 12, 1 / 12, -1 / 24, 1 / 120)
    weights = np.empty(6)
    for p in range(len(directions)):
        for q in range(p + 1):
            apart = together = 0.0
            for k in range(3):
                apart += (directions[p, k] - directions[q, k]) ** 2
                together += (directions[p, k] + directions[q, k]) ** 2
            place = 2 * np.arctan2(np.sqrt(apart), np.sqrt(together)) / step
            first = int(place)
            for j in range(6):
                weights[j] = scales[j]
                for k in range(6):
                    if k != j:
                        weights[j] *= place - first + 2 - k
            for b in range(table.shape[1]):
                total = 0.0
                for j in range(6):
                    total += weights[j] * table[first + j, b]
                covariance[b, p, q] = total
    for matrix in covariance:  # in tiles that stay in cache
        for first in range(0, len(matrix), 32):
            for q in range(first, len(matrix)):
                for p in range(first, min(first + 32, q)):
                    matrix[p, q] = matrix[q, p]

"""The bands of a spectrum. Power outside the user's would leak into them, so that gets bands too."""

from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._errors import InputError
from .._sky.healpix import Healpix
from .._sky.patch import Patch

_EXACT_BANDS = 8
_PSEUDO_BANDS = 32


def _limits(grid: Healpix | Patch, beam_fwhm_arcmin: float) -> tuple[int, int]:
    """The l that the pixels resolve, and that at which the beam leaves 1e-8 of the power."""
    top = 3 * grid.nside if isinstance(grid, Healpix) else int(np.pi / grid.pixel_rad)
    return top, int(10 / np.radians(beam_fwhm_arcmin / 60)) if beam_fwhm_arcmin else 10 * top


def reported_edges(
    grid: Healpix | Patch, n_pixels: float, bins: Sequence[int] | None, beam_fwhm_arcmin: float, exact: bool
) -> Array:
    top, visible = _limits(grid, beam_fwhm_arcmin)
    if bins is None:
        resolution = np.pi / (np.sqrt(n_pixels) * grid.pixel_rad)
        # Near their limit, pixels alias a pseudo-spectrum.
        low, high = (
            max(2, round(resolution * (1 if exact else 2))),
            max(min(top if exact else 2 * top // 3, visible // 2), 4),
        )
        n_bands = int(
            np.clip((high - low) / ((3 if exact else 5) * resolution), 1, _EXACT_BANDS if exact else _PSEUDO_BANDS)
        )
        return np.unique(np.linspace(min(low, high - 1), high, n_bands + 1).round().astype(int))
    edges = np.asarray(bins)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 2 or np.any(np.diff(edges) <= 0) or np.any(edges % 1):
        raise InputError(f"bins must be at least two rising whole numbers, from 2 up, not {list(bins)}")
    if edges[-1] > 4 * top or edges[-2] >= min(visible, np.inf if exact else top - 1):
        raise InputError(f"this map and beam hold no information much past l = {min(top, visible)}")
    return edges.astype(int)


def with_outer_bands(grid: Healpix | Patch, edges: Array, beam_fwhm_arcmin: float) -> tuple[Array, slice]:
    """For the likelihood, one at each end; and which bands are reported."""
    top, visible = _limits(grid, beam_fwhm_arcmin)
    highest = min(top if isinstance(grid, Healpix) else int(top * np.sqrt(2)), visible)
    below, above = [2] * int(edges[0] > 2), [highest] * int(edges[-1] < 0.95 * highest)
    return np.array([*below, *edges, *above], dtype=int), slice(len(below), len(below) + len(edges) - 1)


def with_bands_up_to(l_max: int, edges: Array, least_width: float, lowest: int) -> tuple[Array, slice]:
    """For pseudo-spectra, bands are cheap, so the outer ones are narrow enough to follow a steep spectrum.

    `lowest` is the l of the first mode.
    """
    width, rest = max(edges[-1] - edges[-2], least_width), l_max + 1 - edges[-1]
    above = np.linspace(edges[-1], l_max + 1, 1 + int(np.clip(rest / width, 1, 12)))[1:][: 12 * (rest > 0)]
    below = np.linspace(2, edges[0], 1 + int(np.clip(edges[0] / least_width, 1, 6)))[:-1][: 6 * (edges[0] > lowest)]
    found = np.array([*below, *np.minimum(edges, l_max + 1), *above]).astype(int)
    return found, slice(len(below), len(below) + len(edges) - 1)

"""Random fields that are continuous, so that no pixel grid is hidden in them."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from ..._base import Array

Field = Callable[[Array], Array]  # from places of (n, dimensions) to n values


def power_law(shape: tuple[int, ...], index: float, blur_cells: float, rng: np.random.Generator) -> Array:
    """A periodic Gaussian field of unit rms, whose power in a plane goes as k^index below a Gaussian cut."""
    axes = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    k2 = sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij", sparse=True))
    # A plane through a solid sums over one more wavenumber, which makes its spectrum one power less steep.
    amplitude = np.where(k2 > 0, k2, np.inf) ** ((index + 2 - len(shape)) / 4)
    amplitude *= np.exp(-2 * (np.pi * blur_cells) ** 2 * k2)
    values = fft.irfftn(fft.rfftn(rng.standard_normal(shape)) * amplitude, shape)
    return values / values.std()


def continuous(values: Array, cell: float) -> Field:
    """The periodic cubic spline through values on a grid."""
    spline = ndimage.spline_filter(values, mode="grid-wrap")
    return lambda places: ndimage.map_coordinates(spline, places.T / cell, mode="grid-wrap", prefilter=False)

"""The weight of each row as a function of frequency, in the forms that the preconditioners need."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from ..._base import Array
from ..._model.noise import GroupNoise
from ..._model.weights import Weights

KERNEL_LAGS = 192


class Frequencies:
    """Intervals over which one group's weights are taken to be flat."""

    def __init__(self, noise: GroupNoise) -> None:
        self.edges = noise.edges
        if noise.shape is not None:
            self.edges = np.union1d(noise.edges, np.geomspace(1e-6, 0.5, 100))
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        self._cell = noise.edges.searchsorted(centres) - 1
        self._shape = 1.0 if noise.shape is None else noise.shape(centres)
        edges = self.edges[:, None]
        self._cosines = np.diff(2 * edges * np.sinc(2 * edges * np.arange(KERNEL_LAGS)), axis=0)

    def spectrum(self, weights: Weights) -> "WeightSpectrum":
        return self.of_rows(weights.diagonal(), weights.length)

    def of_rows(self, diagonal: Array, length: int) -> "WeightSpectrum":
        """`diagonal` is each row's weight in each cell."""
        density = diagonal.reshape(-1, diagonal.shape[-1])[:, self._cell] / self._shape
        return WeightSpectrum(self.edges, density, np.einsum("rc,cl->rl", density, self._cosines), length)


@dataclass(frozen=True, eq=False)
class WeightSpectrum:
    """For the rows of one panel."""

    edges: Array  # cycles a sample
    density: Array  # (rows, intervals)
    kernel: Array  # N^-1 in time: (rows, lags)
    length: int

    def _between(self, row: int, edges: Array) -> Array:
        """The integral of a row's weight from each of these frequencies to the next."""
        below = np.cumsum(np.append(0, self.density[row] * np.diff(self.edges)))
        return np.maximum(np.diff(np.interp(edges, self.edges, below)), 1e-13 * below[-1] * np.diff(edges))

    def sine_variance(self, row: int, n: int) -> Array:
        """The inverse weight of each of n sine modes."""
        step = 0.5 / (n + 1)
        return step / self._between(row, (np.arange(n + 1) + 0.5) * step)

    def long_kernel(self, row: int, n: int) -> Array:
        """A row's N^-1 at n lags, raised a little so that it stays positive after rounding."""
        kernel = ducc0.fft.dct(self._between(row, np.linspace(0, 0.5, 4 * ducc0.fft.good_size(n, True) + 1)), 2)[:n]
        kernel[0] *= 1 + 1e-9
        return kernel

    @cached_property
    def outline(self) -> Array:
        """The logarithm of each row's weight below a few frequencies."""
        tops = np.geomspace(min(16 / self.length, 0.5), 0.5, 6)
        return np.log(np.einsum("rc,tc->rt", self.density, np.diff(np.minimum(self.edges, tops[:, None]))))

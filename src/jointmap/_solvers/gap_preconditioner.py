"""An approximate inverse of N^-1 within each run of gaps.

That block is a Toeplitz matrix. Short runs invert it by Levinson's recursion. Long ones use the
sine transform, which diagonalises it but for terms at the run's ends. Where the noise is nearly
white over a run, its diagonal does as well.
"""

import ducc0
import numpy as np

from .._base import Array, compiled
from .._model.design import Panel
from .._model.noise import GroupNoise

_LONGEST_LEVINSON = 192
_NEARLY_WHITE = 0.75  # the most by which the rest of a row may move an eigenvalue, over the diagonal


class WeightSpectrum:
    """Integrals over frequency of one group's weights."""

    def __init__(self, noise: GroupNoise) -> None:
        self.edges = noise.edges
        if noise.shape is not None:
            self.edges = np.union1d(noise.edges, np.geomspace(1e-6, 0.5, 100))
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        self._cell = noise.edges.searchsorted(centres) - 1
        self._shape = 1.0 if noise.shape is None else noise.shape(centres)
        lags = np.arange(_LONGEST_LEVINSON)
        edges = self.edges[:, None]
        self.cosines = np.diff(2 * edges * np.sinc(2 * edges * lags), axis=0)

    def density(self, diagonal: Array) -> Array:
        """Each row's weight between `edges`."""
        return diagonal.reshape(-1, diagonal.shape[-1])[:, self._cell] / self._shape


class GapPreconditioner:
    """For several panels at once, so that a thread has one call to make. Their gaps follow each other."""

    def __init__(self, panels: list[Panel], spectra: list[WeightSpectrum], diagonals: list[Array]) -> None:
        self.kernels: list[Array] = []  # N^-1 at each lag, for the rows of each panel
        self.long: list[tuple[slice, Array]] = []
        all_runs, all_rows, n_rows = [np.zeros(1, dtype=np.int64)], [], 0
        for panel, spectrum, diagonal in zip(panels, spectra, diagonals, strict=True):
            density = spectrum.density(diagonal)
            self.kernels.append(np.einsum("rc,cl->rl", density, spectrum.cosines))
            first = all_runs[-1][-1]
            runs, rows = panel.runs[0] + first, panel.runs[1]
            for run in np.flatnonzero(np.diff(runs) > _LONGEST_LEVINSON):
                below = np.cumsum(np.append(0, density[rows[run]] * np.diff(spectrum.edges)))
                n = int(runs[run + 1] - runs[run])
                step = 0.5 / (n + 1)
                weight = np.diff(np.interp((np.arange(n + 1) + 0.5) * step, spectrum.edges, below))
                self.long.append((slice(runs[run], runs[run + 1]), step / np.maximum(weight, 1e-13 * below[-1] * step)))
            all_runs += [runs[1:]] if len(rows) else []
            all_rows.append(rows + n_rows)
            n_rows += len(density)
        self.kernel, self.runs, self.rows = map(np.concatenate, (self.kernels, all_runs, all_rows))
        beside = 2 * np.cumsum(np.abs(self.kernel[:, 1:]), axis=1)
        self.longest_white = 1 + np.count_nonzero(beside < _NEARLY_WHITE * self.kernel[:, :1], axis=1)

    def apply(self, residual: Array, out: Array) -> None:
        _levinson(self.kernel, self.longest_white, self.runs, self.rows, residual, out)
        for span, variance in self.long:
            modes = ducc0.fft.dst(residual[span], 1, inorm=1) * variance
            ducc0.fft.dst(modes, 1, inorm=1, out=out[span])


@compiled
def _levinson(kernel: Array, longest_white: Array, runs: Array, rows: Array, residual: Array, out: Array) -> None:
    """T^-1 = sum over orders m of a_m a_m^T / e_m, with the prediction filters a_m of the row."""
    longest = kernel.shape[1]
    filters, inverse_error = np.empty((longest, longest)), np.empty(longest)
    row, known = -1, 0
    for run in range(len(rows)):
        first, n = runs[run], runs[run + 1] - runs[run]
        if n > longest:
            continue
        if rows[run] != row:
            row, known = rows[run], 1
            filters[0, 0], inverse_error[0] = 1, 1 / (kernel[row, 0] * (1 + 1e-9))
        if n <= longest_white[row]:
            for i in range(np.uint64(first), np.uint64(first + n)):
                out[i] = residual[i] * inverse_error[0]
            continue
        for m in range(known, n):
            overlap = 0.0
            for i in range(m):
                overlap += filters[m - 1, i] * kernel[row, i + 1]
            reflection = -overlap * inverse_error[m - 1]
            filters[m, 0], filters[m, m] = reflection, 1
            for i in range(1, m):
                filters[m, i] = filters[m - 1, i - 1] + reflection * filters[m - 1, m - 1 - i]
            inverse_error[m] = inverse_error[m - 1] / (1 - reflection * reflection)
        known = max(known, n)
        out[first] = residual[first] * inverse_error[0]
        given, solved = residual[first : first + n], out[first : first + n]
        for m in range(1, n):
            innovation = 0.0
            for i in range(m + 1):
                innovation += filters[m, i] * given[i]
            innovation *= inverse_error[m]
            solved[m] = 0
            for i in range(m + 1):
                solved[i] += filters[m, i] * innovation

"""An approximate inverse of N^-1 within each run of gaps.

That block is a Toeplitz matrix. Short runs invert it by Levinson's recursion. Long ones use the
sine transform, which diagonalises it but for terms at the run's ends. Under noise steeper than 1/f^2
those terms outweigh the rest, and the exact inverse is applied by FFT. Where the noise is nearly
white over a run, its diagonal does as well. Cosine modes mirror a row at its ends, so a run there is
solved together with its image.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial

import ducc0
import numpy as np

from ..._base import Array, compiled
from ..._model.panel import Panel
from .weight_spectrum import KERNEL_LAGS, WeightSpectrum

_NEARLY_WHITE = 0.75  # the most by which the rest of a row may move an eigenvalue, over the diagonal
_STEEP = 2.0  # what the ends add to the weight of the slowest sine, over its own
_MOST_SET_UP = 256  # an exact inverse costs a run's length squared; this much is allowed for each sample of its row


class GapPreconditioner:
    """For several panels at once, so that a thread has one call to make. Their gaps follow each other."""

    def __init__(self, panels: list[Panel], spectra: list[WeightSpectrum], periodic: bool) -> None:
        bounds, rows, sides = zip(*(panel.runs for panel in panels), strict=True)
        owner = np.repeat(np.arange(len(panels)), [len(part) for part in rows])
        first_gap = np.cumsum([0, *(len(panel.gaps) for panel in panels)])
        first_row = np.cumsum([0, *(len(spectrum.kernel) for spectrum in spectra)])
        self.runs = np.append(0, np.concatenate([part[1:] for part in bounds]) + first_gap[owner])
        self.rows = np.concatenate(rows) + first_row[owner]
        self.mirrors = np.concatenate(sides) * np.int8(not periodic)
        self.kernel = np.concatenate([spectrum.kernel for spectrum in spectra])
        lengths, alike = np.diff(self.runs) * (1 + np.abs(self.mirrors)), defaultdict(list)
        long = np.flatnonzero(lengths > KERNEL_LAGS)
        distinct = np.unique([self.rows[long], lengths[long]], axis=1)
        set_up = np.bincount(distinct[0], distinct[1] ** 2.0)

        @cache
        def describe(panel: int, row: int, n: int, mirrored: bool) -> tuple[Callable[..., Array], Array]:
            affordable = set_up[row] <= _MOST_SET_UP * spectra[panel].length
            return _describe(spectra[panel], row - first_row[panel], n, mirrored, affordable)

        for run in long:
            n, mirrored = int(lengths[run]), bool(self.mirrors[run])
            solve, numbers = describe(owner[run], self.rows[run], n, mirrored)
            places = np.arange(self.runs[run], self.runs[run + 1])[:: self.mirrors[run] or 1]
            alike[n, mirrored, solve].append((places, numbers))
        # Long runs of one length, such as all detectors' padding, are transformed together.
        self.long = [
            (mirrored, np.array([run[0] for run in runs]), partial(solve, np.array([run[1] for run in runs])))
            for (_, mirrored, solve), runs in alike.items()
        ]
        beside = 2 * np.cumsum(np.abs(self.kernel[:, 1:]), axis=1)
        self.longest_white = 1 + np.count_nonzero(beside < _NEARLY_WHITE * self.kernel[:, :1], axis=1)

    def apply(self, residual: Array, out: Array) -> None:
        _levinson(self.kernel, self.longest_white, self.runs, self.rows, self.mirrors, residual, out)
        for mirrored, places, solve in self.long:
            out[places] = solve(residual[places], mirrored)[:, -places.shape[1] :]


def _describe(
    spectrum: WeightSpectrum, row: int, n: int, mirrored: bool, affordable: bool
) -> tuple[Callable[..., Array], Array]:
    """The function that solves for a long run, and the numbers that it needs."""
    from scipy.linalg import solve_toeplitz

    # A run at a row's end may be taken as a little longer, which can make its transform far quicker.
    variance = spectrum.sine_variance(row, ducc0.fft.good_size(n + 1, True) - 1 if mirrored else n)
    if not affordable or np.sum(variance[0] / variance[1:] / np.arange(2.0, len(variance) + 1) ** 4) < _STEEP:
        return _by_sines, variance
    column = solve_toeplitz(spectrum.long_kernel(row, n), np.eye(1, n)[0])
    filters = np.array([column, np.append(0, column[:0:-1])]) / np.sqrt(column[0])
    return _by_filters, np.fft.rfft(filters, 2 * ducc0.fft.good_size(n, True))


def _by_sines(variance: Array, given: Array, mirrored: bool) -> Array:
    if mirrored:
        between = np.zeros((len(given), variance.shape[1] - 2 * given.shape[1]))
        given = np.hstack([given[:, ::-1], between, given])
    return ducc0.fft.dst(ducc0.fft.dst(given, 1, (1,), 1) * variance, 1, (1,), 1)


def _by_filters(filters: Array, given: Array, mirrored: bool) -> Array:
    """Gohberg & Semencul's T^-1 = A A^T - B B^T, where A and B are causal filters."""
    if mirrored:
        given = np.hstack([given[:, ::-1], given])
    n, size = given.shape[1], 2 * (filters.shape[2] - 1)
    halfway = np.fft.irfft(np.fft.rfft(given, size)[:, None] * filters.conj())[..., :n]
    both = np.fft.rfft(halfway, size) * filters
    return np.fft.irfft(both[:, 0] - both[:, 1])[:, :n]


@compiled
def _levinson(
    kernel: Array, longest_white: Array, runs: Array, rows: Array, mirrors: Array, residual: Array, out: Array
) -> None:
    """T^-1 = sum over orders m of a_m a_m^T / e_m, with the prediction filters a_m of the row."""
    longest = kernel.shape[1]
    filters, inverse_error = np.empty((longest, longest)), np.empty(longest)
    given, solved = np.empty(longest), np.empty(longest)
    row, known = -1, 0
    for run in range(len(rows)):
        first, own = runs[run], runs[run + 1] - runs[run]
        n = 2 * own if mirrors[run] else own
        if n > longest:
            continue
        if rows[run] != row:
            if row < 0 or not np.array_equal(kernel[rows[run]], kernel[row]):  # else the filters still hold
                known, filters[0, 0], inverse_error[0] = 1, 1, 1 / (kernel[rows[run], 0] * (1 + 1e-9))
            row = rows[run]
        if n <= longest_white[row]:
            for i in range(np.uint64(first), np.uint64(first + own)):
                out[i] = residual[i] * inverse_error[0]
            continue
        for m in range(known, n):
            overlap, before, now, lags = 0.0, filters[m - 1, :m], filters[m, 1:m], kernel[row, 1:]
            for i in range(len(before)):  # indices that start at zero let a loop vectorise
                overlap += before[i] * lags[i]
            reflection = -overlap * inverse_error[m - 1]
            filters[m, 0], filters[m, m] = reflection, 1
            for i in range(len(now)):
                now[i] = before[i] + reflection * before[np.uint64(m - 2 - i)]
            inverse_error[m] = inverse_error[m - 1] / (1 - reflection * reflection)
        known = max(known, n)
        shift = own if mirrors[run] > 0 else 0
        for i in range(own):
            given[n - 1 - shift - i] = residual[first + i]  # the image, which a lone run overwrites
        for i in range(own):
            given[shift + i] = residual[first + i]
        solved[0] = given[0] * inverse_error[0]
        for m in range(1, n):
            innovation = 0.0
            for i in range(m + 1):
                innovation += filters[m, i] * given[i]
            innovation *= inverse_error[m]
            solved[m] = 0
            for i in range(m + 1):
                solved[i] += filters[m, i] * innovation
        for i in range(own):
            out[first + i] = solved[shift + i]

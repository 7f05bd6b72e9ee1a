"""An approximate inverse of N^-1 within each run of gaps.

That block is a Toeplitz matrix. Short runs invert it by Levinson's recursion. Long ones use the
sine transform, which diagonalises it but for terms at the run's ends. Where the noise is nearly
white over a run, its diagonal does as well. Cosine modes mirror a row at its ends, so a run there is
solved together with its image.
"""

from collections import defaultdict

import ducc0
import numpy as np

from ..._base import Array, compiled
from ..._model.design import Panel
from .weight_spectrum import KERNEL_LAGS, WeightSpectrum

_NEARLY_WHITE = 0.75  # the most by which the rest of a row may move an eigenvalue, over the diagonal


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
        for run in np.flatnonzero(lengths > KERNEL_LAGS):
            # A run at a row's end may be taken as a little longer, which can make its transform far quicker.
            n = ducc0.fft.good_size(int(lengths[run]) + 1, True) - 1 if self.mirrors[run] else int(lengths[run])
            variance = spectra[owner[run]].sine_variance(self.rows[run] - first_row[owner[run]], n)
            places = np.arange(self.runs[run], self.runs[run + 1])[:: self.mirrors[run] or 1]
            alike[lengths[run], bool(self.mirrors[run])].append((places, variance))
        # Long runs of one length, such as all detectors' padding, are transformed together.
        self.long = [
            (mirrored, np.array([run[0] for run in runs]), np.array([run[1] for run in runs]))
            for (_, mirrored), runs in alike.items()
        ]
        beside = 2 * np.cumsum(np.abs(self.kernel[:, 1:]), axis=1)
        self.longest_white = 1 + np.count_nonzero(beside < _NEARLY_WHITE * self.kernel[:, :1], axis=1)

    def apply(self, residual: Array, out: Array) -> None:
        _levinson(self.kernel, self.longest_white, self.runs, self.rows, self.mirrors, residual, out)
        for mirrored, places, variance in self.long:
            given = residual[places]
            if mirrored:
                between = np.zeros((len(given), variance.shape[1] - 2 * given.shape[1]))
                given = np.hstack([given[:, ::-1], between, given])
            modes = ducc0.fft.dst(given, 1, (1,), 1) * variance
            out[places] = ducc0.fft.dst(modes, 1, (1,), 1)[:, -places.shape[1] :]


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

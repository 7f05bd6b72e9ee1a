"""x^T N^-1 x, roughly and without an FFT, as a positive sum of (x_t - x_s)^2 over a few pairs of samples.

A weight that rises with frequency is a sum of steps. A step at frequency f acts like differences
over lags shorter than a period. So lags are drawn in proportion to the steps.
"""

import numpy as np

from ..._base import Array, compiled
from .weight_spectrum import WeightSpectrum

# The longest lag, in periods. For 1/f noise 0.2 is exact on average. More lag, or redder noise, errs high: safely.
_LAG_PERIODS = 0.25


def draw_pairs(spectrum: WeightSpectrum, stride: float) -> tuple[Array, Array]:
    """Places in the flattened rows, pair after pair, and each pair's weight. One pair in `stride` samples.

    Dips in the spectrum, at lines, are filled.
    """
    density, edges, length = spectrum.density, spectrum.edges, spectrum.length
    mean = 2 * np.einsum("rc,c->r", density, np.diff(edges))
    rising = np.minimum(np.maximum.accumulate(density, axis=1), mean[:, None])
    reach = np.minimum(_LAG_PERIODS / np.maximum(edges[:-1], 1e-30), length)
    return _draw(rising, reach, length, max(int(length / stride), 1))


@compiled
def _draw(rising: Array, reach: Array, length: int, per_row: int) -> tuple[Array, Array]:
    """Multiples of three irrational numbers spread the place, the step and the lag more evenly than chance."""
    places, weight = np.empty(2 * len(rising) * per_row, np.int32), np.empty(len(rising) * per_row)
    for k in range(len(weight)):
        row, t = k // per_row, int((k % per_row + (k * 0.8191725134) % 1) * length / per_row)
        share, step = ((k + 0.5) * 0.6710436067) % 1 * rising[row, -1], len(reach) - 1
        while step > 0 and rising[row, step - 1] > share:
            step -= 1
        spread = 2 * ((k + 0.5) * 0.5497004779 % 1) - 1
        s = t + int(spread * reach[step]) + (1 if spread > 0 else -1)
        s = max(s, -1 - s) if s < length else 2 * length - 1 - s  # mirrored, like the cosines
        places[2 * k], places[2 * k + 1] = row * length + t, row * length + s
        weight[k] = rising[row, -1] * length / (2 * per_row)
    return places, weight

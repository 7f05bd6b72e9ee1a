"""The white noise of each row, with no noise model."""

import numpy as np

from .._base import Array
from .._model.panel import Panel

_MOST_STEPS = 2048  # of a row are looked at
_WINDOW, _MOST_WINDOWS = 64, 16  # in which a low-pass filter is sought
_ROLLED_OFF = 0.1  # of the power in one band, over that in the band below


def white_variance(panel: Panel, lag: int | None = None) -> Array:
    """For each row, from the median departure of a sample from those that are `lag` before and after it."""
    rows, good = panel.signal.reshape(-1, panel.length), panel.good().reshape(-1, panel.length)
    lag = lag or _independent_lag(rows, good)
    at = np.arange(lag, panel.length - lag, 1 + panel.length // _MOST_STEPS)
    steps = np.abs(rows[:, at] - (rows[:, at - lag] + rows[:, at + lag]) / 2)
    usable = good[:, at] & good[:, at - lag] & good[:, at + lag]
    steps = np.sort(np.where(usable, steps, np.inf), axis=1)
    count, numbers = usable.sum(axis=1), np.arange(len(rows))
    # Coarse data repeat their value so often that the median step is zero.
    middle, high = steps[numbers, count // 2] / 0.6745, steps[numbers, count * 9 // 10] / 1.645
    return np.where(count > 0, np.where(middle > 0, middle, high), 0) ** 2 / 1.5


def _independent_lag(rows: Array, good: Array) -> int:
    """Behind a low-pass filter, neighbours are so alike that the noise would seem far lower than it is."""
    n = min(rows.shape[1], _MOST_STEPS) // _WINDOW
    whole = np.flatnonzero(good[:_MOST_WINDOWS, : n * _WINDOW].reshape(-1, _WINDOW).all(axis=1))
    if not len(whole):
        return 1
    row, window = np.divmod(whole[:: 1 + len(whole) // _MOST_WINDOWS, None], n)
    samples = rows[row, window * _WINDOW + np.arange(_WINDOW)]
    power = np.abs(np.fft.rfft((samples - samples.mean(axis=1, keepdims=True)) * np.blackman(_WINDOW))) ** 2
    # A sky or the air may fill the slower bands, but leaves the white noise in the fastest.
    *_, slow, middle, fast = (np.median(band) for band in np.split(power[:, 1:], 4, axis=1))
    return 1 if not fast < _ROLLED_OFF * middle else 4 if middle < _ROLLED_OFF * slow else 2

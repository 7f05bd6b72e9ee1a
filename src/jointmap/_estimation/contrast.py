"""Contrasts along a scan: a filter that no noise model has a say in.

A *contrast* is the mean of a few consecutive samples, less the mean of as many on each side. It
ignores offsets and slopes, and so most slow noise, and picks out the sky at about its own width.
"""

from typing import NamedTuple

import numpy as np

from .._base import Array, compiled
from .._model.panel import Panel

WHITE_VARIANCE = 1.5  # of a contrast of unit white noise, times its width
OVERLAP = 2.0  # neighbouring contrasts share samples, so a sum of their squares has about this much more variance


class Contrasts(NamedTuple):
    """(rows, contrasts in a row), with one for each `width` samples."""

    value: Array
    valid: Array  # where no gap is involved; the value is zero elsewhere
    places: Array  # of the middle samples, in the flattened panel


def contrasts(panel: Panel, samples: Array, width: int) -> Contrasts:
    rows, n = samples.reshape(-1, panel.length), max(panel.length // width, 1)
    value, valid = np.zeros((len(rows), n)), np.ones((len(rows), n), dtype=bool)
    _contrasts(rows, panel.gaps, width, value, valid)
    middles = np.minimum(np.arange(n, dtype=np.int32) * width + width // 2, panel.length - 1)
    return Contrasts(value, valid, np.arange(len(rows), dtype=np.int32)[:, None] * panel.length + middles)


@compiled
def _contrasts(rows: Array, gaps: Array, width: int, value: Array, valid: Array) -> None:
    length, n = rows.shape[1], value.shape[1]
    valid[:, 0], valid[:, -1] = False, False
    for gap in gaps:
        block = gap % length // width
        valid[gap // length, max(block - 1, 0) : block + 2] = False
    for row in range(len(rows) if n > 2 else 0):
        before = middle = 0.0
        for j in range(n):
            after = 0.0
            for t in range(np.uint64(j * width), np.uint64((j + 1) * width)):
                after += rows[row, t]
            if j > 1 and valid[row, j - 1]:
                value[row, j - 1] = (middle - (before + after) / 2) / width
            before, middle = middle, after

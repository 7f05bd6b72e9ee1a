"""The unbroken runs of gaps in a panel's rows."""

from typing import NamedTuple

import numpy as np

from .._base import Array, compiled


class Runs(NamedTuple):
    bounds: Array  # where in the gaps each run begins, and the last ends
    rows: Array
    sides: Array  # 1 if a run opens its row, -1 if it closes it, 0 if neither or both


def filled_in(row: Array, known: Array) -> Array:
    """On straight lines between the values that are `known`, and level beyond them. Zero if none is."""
    return np.interp(np.arange(len(row)), np.flatnonzero(known), row[known]) if known.any() else np.zeros(len(row))


@compiled
def find_runs(gaps: Array, length: int) -> tuple[Array, Array, Array]:
    bounds, rows, sides = np.empty(len(gaps) + 1, np.int32), np.empty(len(gaps), np.int32), np.empty(len(gaps), np.int8)
    n, first = 0, 0
    while first < len(gaps):
        row, stop = gaps[first] // length, first + 1
        end = (row + 1) * length
        while stop < len(gaps) and gaps[stop] == gaps[stop - 1] + 1 and gaps[stop] < end:
            stop += 1
        bounds[n], rows[n], sides[n] = first, row, int(gaps[first] == end - length) - int(gaps[stop - 1] == end - 1)
        n, first = n + 1, stop
    bounds[n] = len(gaps)
    return bounds[: n + 1].copy(), rows[:n].copy(), sides[:n].copy()


@compiled
def bridge_runs(samples: Array, length: int, gaps: Array, runs: Array, values: Array) -> None:
    for run in range(len(runs) - 1):
        n = runs[run + 1] - runs[run]
        before, after = gaps[runs[run]] - 1, gaps[runs[run]] + n
        if n < length:
            left = samples[before if (before + 1) % length else after]
            right = samples[after if after % length else before]
            for i in range(n):
                values[runs[run] + i] = left + (right - left) * (i + 1) / (n + 1)

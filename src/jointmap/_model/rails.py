"""Samples that sit on one extreme value: the rail of a converter, or a mark for missing data."""

import numpy as np

from .._base import Array

CLIPPED, FILL_VALUE = "clipped", "fill value"
_FEWEST = 4
_NEIGHBOURS = 8  # distinct values next to the extreme, which show how often a value repeats by chance
_EXCESS = 4.0
_FAR = 10.0  # a fill value lies further than this many ranges of the other samples from them


def _repeated_extreme(values: Array, top: float) -> str | None:
    """`top` is the largest of the values."""
    count, rest = np.count_nonzero(values == top), values[values < top]
    first = max(len(rest) - _NEIGHBOURS * int(count) - 1024, 0)
    distinct, counts = np.unique(np.partition(rest, first)[first:] if len(rest) else rest, return_counts=True)
    if len(distinct) < _NEIGHBOURS:  # a few levels are all that coarse data have
        return None
    low, high = np.quantile(rest[:: 1 + len(rest) // 4096], [0.1, 0.9])
    if top - distinct[-1] > _FAR * (high - low) and top - distinct[-1] > _FAR * np.ptp(distinct[-_NEIGHBOURS:]):
        return FILL_VALUE
    # Noiseless data creep up to their extreme.
    if top - distinct[-_NEIGHBOURS] < 1e-9 * (top - rest.min()):
        return None
    # Whole numbers tie by chance, so they must do so more often.
    chance = counts[-_NEIGHBOURS:].max() + (len(np.unique(rest[:4096])) < 0.95 * len(rest[:4096]))
    return CLIPPED if count >= _EXCESS * chance else None


def on_rails(values: Array, lost: Array) -> list[tuple[str, float]]:
    """Why samples are bad, and their value, apart from those that are `lost` already."""
    found = []
    good = values[~lost] if lost.any() else values
    for sign in (1, -1):
        for _ in range(2):  # a rail may hide behind a fill value
            extreme = (good.max if sign > 0 else good.min)() if len(good) else 0.0
            repeats = np.count_nonzero(good == extreme) >= _FEWEST
            if not (repeats and (why := _repeated_extreme(sign * good, sign * extreme))):
                break
            found.append((why, float(extreme)))
            good = good[good != extreme]
    return found

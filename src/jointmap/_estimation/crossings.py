"""Do other crossings of a place see it too? The sky repeats from one to the next, and noise and faults do not."""

from typing import NamedTuple

import numpy as np

from .._base import Array, compiled
from .._model.pointing import Sky
from .._team import Team

SAME_CROSSING = 16  # samples apart, at the most
_SPARED = 0.02  # of the faults may pass for sky. That is no false alarm, but a miss.


class Visits:
    """A *visit* is all that one witness saw of one cell of the sky. A witness's values must follow each other."""

    def __init__(self, witness: Array, cell: Array, n_cells: int, team: Team) -> None:
        self._number, firsts = _number_visits(witness, cell, n_cells)
        self.witness, self._cell, self._n_cells, self._team = witness[firsts], cell[firsts], n_cells, team
        self.count = np.bincount(self._number)

    def sums(self, values: Array) -> Array:
        return np.bincount(self._number, values)

    def of_others(self, own: Array) -> Array:
        """For each visit, the sum over the others of its cell, on all ranks."""
        return self._team.sum(np.bincount(self._cell, own, self._n_cells).astype(float))[self._cell] - own


@compiled
def _number_visits(witness: Array, cell: Array, n_cells: int) -> tuple[Array, Array]:
    """Each value's visit, and each visit's first value."""
    latest, number, firsts, n = np.full(n_cells, -1), np.empty(len(cell), np.int32), np.empty(len(cell), np.int32), 0
    for t in range(len(cell)):
        if latest[cell[t]] < 0 or witness[firsts[latest[cell[t]]]] != witness[t]:
            latest[cell[t]], firsts[n] = n, t
            n += 1
        number[t] = latest[cell[t]]
    return number, firsts[:n]


class Excursions(NamedTuple):
    pixel: Array
    height: Array
    moment: Array  # in samples, on a clock that all detectors share

    @classmethod
    def joined(cls, parts: list[Array], team: Team) -> "Excursions":
        """From all ranks' arrays with a row for each field."""
        pixel, height, moment = np.hstack([np.empty((3, 0)), *team.join(parts)])
        return cls(pixel.astype(int), height, moment)


def seen_by_others(
    sky: Sky,
    events: Excursions,
    witnesses: Excursions,
    bars: Array,
    rates: Array,
    radius_pixels: float,
    trials: int = 1,
) -> Array:
    """Whether more other crossings near each event stand out than chance would have it.

    Args:
        bars: For each event, how high a witness must be: in the event's direction, and in the opposite one.
        rates: For each event, the share of all samples that are that high by chance.
        trials: Where many events are judged once and for all, none should be spared by chance.
    """
    from scipy.spatial import KDTree
    from scipy.special import pdtrc

    positions, counts = _positions(sky), np.zeros(len(bars))
    nearby = KDTree(positions[witnesses.pixel]).query_ball_point(positions[events.pixel], radius_pixels)
    for k, (near, (along, against)) in enumerate(zip(nearby, bars, strict=True)):
        height = witnesses.height[near] * np.sign(events.height[k])
        apart = np.sort(witnesses.moment[near][(height > along) | (-height > against)] - events.moment[k])
        counts[k] = np.count_nonzero(np.diff(apart[np.abs(apart) > SAME_CROSSING], prepend=-np.inf) > SAME_CROSSING)
    area = max(np.pi * radius_pixels**2, 1) if sky.is_located else 1
    expected = rates * area * sky.hits[events.pixel]
    return (counts > 0) & (pdtrc(np.maximum(counts - 1, 0), expected) < min(_SPARED, 0.5 / trials))


def _positions(sky: Sky) -> Array:
    """In units of a pixel. Pixels that are only labels are all far apart."""
    if not sky.is_located:
        return 10.0 * np.arange(len(sky.pixels))[:, None]
    return sky.directions() / sky.grid.pixel_rad

"""Split a run of pieces of noise into the stretches that each have one spectrum."""

import numpy as np

from .._base import Array, compiled

ZONE_FLOOR_DOF = 20.0
# No piece counts for more than this, so that changes of a few per cent, which cost nothing, pass.
_MOST_DOF = 1000.0


def change_points(power: Array, dof: Array, strictness: float = 1.0) -> Array:
    """The first piece of each stretch, for power and dof of (pieces, zones).

    This is the exact best partition under the Whittle likelihood, with a penalty for each stretch
    that steady noise rarely pays for.
    """
    softening = 1 / (1 + dof / _MOST_DOF)
    power_below, dof_below = [np.cumsum(np.pad(x * softening, ((1, 0), (0, 0))), axis=0) for x in (power, dof)]
    previous = np.zeros(len(power) + 1, dtype=np.int64)
    _partition(power_below, dof_below, strictness * (2 * power.shape[1] + 2 * np.log(len(power)) + 4), previous)
    starts = [previous[-1]]
    while starts[-1]:
        starts.append(previous[starts[-1]])
    return np.array(starts[::-1])


@compiled
def _partition(power: Array, dof: Array, penalty: float, previous: Array) -> None:
    best = np.zeros(len(power))
    for end in range(1, len(power)):
        best[end] = np.inf
        for begin in range(end):
            cost, total = best[begin] + penalty, 0.0
            for zone in range(power.shape[1]):
                n, q = dof[end, zone] - dof[begin, zone], power[end, zone] - power[begin, zone]
                cost += (n + 1) * np.log((max(q, 0.0) + 1) / (n + 1))
                total += n
            if cost < best[end] and (total >= 3 * ZONE_FLOOR_DOF or begin == 0):
                best[end], previous[end] = cost, begin

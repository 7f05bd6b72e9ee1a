"""Find observations that hold a source which the others do not see, as when a planet passes.

A fit would share that source out among all of them, and take their transmissions for the cause. So they are compared
first, in contrasts, with no noise model.
"""

import numpy as np

from ..._base import Array
from ..chance import sigmas
from ..fit import Fit
from ..looks import WIDTH_PIXELS, summed_looks
from ..model import Proposal

HOLDS_A_SOURCE = "holds a source that the others do not see"
_FEWEST_CONTRASTS = 6  # in a piece of sky. They must agree with each other, so one spike or jump cannot count.
_BRIGHTER = 5.0  # than any other observation could be there: more than weather and pointing can do
_MARGIN_SIGMA = 3.0


def find_intruders(fit: Fit) -> Proposal | None:
    if len(names := fit.layout.observations) < 3 or not fit.design.interpolates:
        return None
    sky = fit.sky
    # For each pixel: the height that one observation surely has there, its number, and the two highest limits.
    surest, owner, limits = np.zeros(len(sky.pixels)), np.zeros(len(sky.pixels), int), np.zeros((2, len(sky.pixels)))
    leader, witnesses, cells = owner.copy(), np.zeros(len(sky.pixels)), sky.neighbourhoods(WIDTH_PIXELS)
    for number in range(len(names)):
        count, mean, error = (x[cells] for x in _mean_contrasts(fit, number, cells))
        typical = np.median(error[count > 0]) if count.any() else 0.0
        sure = (mean > np.maximum(sigmas(len(names) * len(cells)) * typical, _MARGIN_SIGMA * error)) * mean
        owner, surest = np.where(sure > surest, number, owner), np.maximum(sure, surest)
        limit = np.abs(mean) + _MARGIN_SIGMA * error
        for _ in range(2 * WIDTH_PIXELS):  # it may have pointed a little differently
            limit = np.max([limit, *(matrix @ limit for matrix in sky.neighbours)], axis=0)
        leader, limits = np.where(limit > limits[1], number, leader), np.sort([*limits, limit], axis=0)[1:]
        witnesses += count > 0
    others = np.where(leader == owner, limits[0], limits[1])
    intruders = np.unique(owner[(surest > _BRIGHTER * others) & (witnesses > 2)])
    if not 0 < len(intruders) < len(names) / 2:
        return None
    return fit.propose(
        findings=fit.findings.with_observations({names[k]: {"dropped": HOLDS_A_SOURCE} for k in intruders})
    )


def _mean_contrasts(fit: Fit, number: int, cells: Array) -> Array:
    """For each piece of sky: one observation's contrasts there, their mean and its error. All are zero if too few."""
    n = int(cells.max()) + 1
    count, total, squares = summed_looks(
        fit, number, lambda value, pixels: [np.bincount(cells[pixels], x, n) for x in (None, value, value**2)], 3, n
    )
    mean = total / np.maximum(count, 1)
    error = np.sqrt(np.maximum(squares - count * mean**2, 0) / np.maximum(count * (count - 1), 1))
    return (count >= _FEWEST_CONTRASTS) * np.array([count, mean, error])

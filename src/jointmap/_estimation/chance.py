"""Every threshold of significance, from one false-alarm rate.

Each finder and each check asks one question of the data, and has an equal share of the rate. One that makes several
trials, such as one for each sample or detector, divides its share among them. So thresholds rise with the data's size.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from .._base import Array

QUESTIONS = 29  # at the most
# Of runs, on data that are as the model says, in which anything is found or warned of. It is about 0.002, and is stated
# so that one more question moves no other's threshold.
FALSE_ALARM_RATE = QUESTIONS / 13000


def chance(trials: float = 1) -> float:
    """That one trial may take."""
    return FALSE_ALARM_RATE / QUESTIONS / max(trials, 1)


def sigmas(trials: float = 1) -> float:
    """How far from zero chance may take a Gaussian value, on either side."""
    return -NormalDist().inv_cdf(chance(trials) / 2)


def students_sigmas(dof: Any, trials: float = 1) -> Any:
    """Likewise, where sigma itself is measured with so many degrees of freedom."""
    from scipy.special import stdtrit

    return -stdtrit(dof, chance(trials) / 2)


def mean_square_limit(dof: Array | float, trials: float = 1) -> Array:
    """How high chance may take chi^2 / dof (Wilson & Hilferty 1931). It errs high at the smallest dof."""
    variance = 2 / (9 * np.maximum(dof, 1))
    return (1 - variance - NormalDist().inv_cdf(chance(trials)) * np.sqrt(variance)) ** 3


def tail(chi2: Array, together: float = 1.0) -> float:
    """The chance of such chi^2 values, of one degree of freedom each, if about `together` at a time move as one."""
    from scipy.special import chdtrc

    dof = max(np.count_nonzero(chi2) / together, 1)
    return float(chdtrc(dof, chi2[chi2 > 0].mean() * dof)) if chi2.any() else 1.0


def beyond_chance(chi2: Array, trials: float = 1, together: float = 1.0) -> bool:
    return tail(chi2, together) < chance(trials)


def hinted(chi2: Array, trials: float = 1) -> bool:
    """Half of the evidence that is needed, and so worth a closer look."""
    return tail(chi2) < np.sqrt(chance()) / trials

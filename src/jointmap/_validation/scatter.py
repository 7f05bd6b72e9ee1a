"""How far chance alone takes a statistic, learnt from draws of the map's noise."""

import numpy as np
from scipy import stats

from .._base import Array


def mean_square_range(draws: Array, rate: float, repeats: float = 1) -> tuple[float, float]:
    """The bounds that a mean square of noise passes at this rate on each side, over its expectation.

    A map's pixels are correlated: under an atmosphere, thousands of them may hold only two modes. Their mean square is
    a sum of chi^2 terms, whose cumulants are the traces of C, C^2 and C^3. Products of different draws estimate those
    without bias.

    Args:
        draws: Gaussian noise of covariance C, as (pixels, draws).
        repeats: The mean square is taken over so many independent maps.
    """
    n = draws.shape[1]
    products = draws.T @ draws / np.mean(np.sum(draws**2, axis=0))
    np.fill_diagonal(products, 0)
    second = np.clip(np.sum(products**2) / (n * (n - 1)), 1 / len(draws), 1)
    third = np.clip(np.sum(products @ products * products) / (n * (n - 1) * (n - 2)), second**2, second**1.5)
    # Two cumulants give a safe lower tail (Satterthwaite), and the upper one needs three (Pearson).
    low_dof, high_dof = repeats / second, repeats * second**3 / third**2
    high = 1 + (stats.chi2.isf(rate, high_dof) - high_dof) * np.sqrt(second / (repeats * high_dof))
    return float(stats.chi2.ppf(rate, low_dof) / low_dof), float(high)


def linear_limit(draws: Array, rate: float) -> float:
    """The size that a linear statistic of noise passes at this rate, given its value in each draw."""
    return float(stats.t.isf(rate / 2, len(draws)) * np.sqrt(np.mean(draws**2)))


def largest_limit(count: int, rate: float) -> float:
    """Likewise for the largest of so many unit normal values, however they are correlated."""
    return float(stats.norm.isf(rate / (2 * count)))

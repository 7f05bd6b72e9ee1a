"""Preconditioned conjugate gradients that stop on the statistical size of the error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base import Array, compiled
from .._team import Team

_NO_CURVATURE = 1e-13  # along a mode that nothing measures, where a step would only add rounding errors
_UNSEEN = 1e-5  # chance gives a mode so little in one case in 400
_MOST_TO_MEASURE = 40


@dataclass(frozen=True)
class Descent:
    converged: bool
    exhausted: bool  # stopped at the arithmetic's precision, short of the tolerance
    smallest_eigenvalue: float
    basis: list[Array]  # the first vectors of Lanczos's method
    steps: list[float]
    ratios: list[float]

    @property
    def iterations(self) -> int:
        return len(self.steps)

    @property
    def lanczos(self) -> tuple[list[Array], Array, Array]:
        """The basis, and the two diagonals of the preconditioned matrix in it."""
        return self.basis, *_tridiagonal(self.steps[: len(self.basis)], self.ratios)


def descend(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    dot: Callable[[Array, Array], float],
    solution: Array,
    residual: Array,
    *,
    team: Team,
    chi2_error: float,
    fraction: float,
    precision: float,
    smallest_eigenvalue: float,
    max_iterations: int,
    most_kept: int = 0,
    enough: Callable[[], bool] = lambda: False,
) -> Descent:
    """Improve `solution`, whose residual b - A x is given, in place.

    Stops when the error e has e^T A e below `chi2_error`, or below `fraction` of the fall in chi^2
    so far. Then no combination of parameters is off by more than sqrt(chi2_error) of its sigma.
    The bound is that of Meurant & Tichy (2019), with the smallest Ritz value seen, here or in
    earlier solves, standing for the smallest eigenvalue.

    Args:
        apply: x -> A x.
        precondition: r -> about A^-1 r.
        dot: The product of two vectors, over all ranks.
        precision: The share of the first squared residual, under which the descent is `exhausted`.
        smallest_eigenvalue: Of the preconditioned matrix, as earlier solves have seen it; or 1.
        most_kept: How many vectors of Lanczos's method to return.
    """
    direction = preconditioned = precondition(residual)
    size = first_size = dot(residual, direction)
    steps: list[float] = []
    ratios: list[float] = []
    basis: list[Array] = []
    fall, shrink = 0.0, 1.0

    def ended(converged: bool, exhausted: bool = False) -> Descent:
        return Descent(converged, exhausted, smallest_eigenvalue, basis, steps, ratios)

    while size > precision * first_size and len(steps) < max_iterations:
        allowed = max(chi2_error, fraction * fall)
        # A first solve must see some of the spectrum before its Ritz values mean anything.
        informed = len(steps) >= 4 or smallest_eigenvalue < 1
        if informed and size * shrink < allowed * smallest_eigenvalue:
            smallest_eigenvalue = min(smallest_eigenvalue, _smallest_ritz_value(steps, ratios))
            if size * shrink < allowed * smallest_eigenvalue:
                return ended(True)
        product = apply(direction)
        curvature = dot(direction, product)
        if not curvature > _NO_CURVATURE * size:
            break
        if len(steps) < most_kept:
            basis.append(preconditioned / np.sqrt(size))
        steps.append(size / curvature)
        team.sliced(partial(_advance, steps[-1]), solution, residual, direction, product)
        del product, preconditioned
        if enough():
            return ended(True)
        preconditioned = precondition(residual)
        fall += steps[-1] * size
        previous, size = size, dot(residual, preconditioned)
        ratios.append(size / previous)
        shrink /= shrink + ratios[-1]
        team.sliced(partial(_turn, ratios[-1]), direction, preconditioned)
    return ended(size == 0, len(steps) < max_iterations and bool(np.isfinite(size)))


def smallest_eigenvalue(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    dot: Callable[[Array, Array], float],
    random: Array,
    team: Team,
) -> tuple[int, float]:
    """The iterations spent, and that of the preconditioned matrix; or zero, if it is not soon found.

    A `random` residual has a size of about 1 in each mode. Once far less than that is left, all have been seen.
    """
    descent = descend(
        apply, precondition, dot, np.zeros(len(random)), random, team=team, chi2_error=0.0, fraction=0.0,
        precision=_UNSEEN / dot(random, precondition(random)), smallest_eigenvalue=1.0, max_iterations=_MOST_TO_MEASURE,
    )  # fmt: skip
    return descent.iterations, _smallest_ritz_value(descent.steps, descent.ratios) if descent.exhausted else 0.0


def _tridiagonal(steps: list[float], ratios: list[float]) -> tuple[Array, Array]:
    step, ratio = np.array(steps), np.array(ratios[: max(len(steps) - 1, 0)])
    return 1 / step + np.append(0, ratio / step[:-1]), -np.sqrt(ratio) / step[:-1]


def _smallest_ritz_value(steps: list[float], ratios: list[float]) -> float:
    if not steps:
        return 1.0
    from scipy.linalg import eigvalsh_tridiagonal

    smallest = eigvalsh_tridiagonal(*_tridiagonal(steps, ratios), select="i", select_range=(0, 0))[0]
    return float(np.clip(smallest, 1e-10, 0.999))


@compiled
def inner(a: Array, b: Array) -> float:
    # Not BLAS, whose idle threads spin on the cores that the FFTs need.
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _advance(step: float, solution: Array, residual: Array, direction: Array, product: Array) -> None:
    for i in range(len(solution)):
        solution[i] += step * direction[i]
        residual[i] -= step * product[i]


@compiled
def _turn(ratio: float, direction: Array, preconditioned: Array) -> None:
    for i in range(len(direction)):
        direction[i] = preconditioned[i] + ratio * direction[i]

"""Cholesky's method on one thread.

After each LAPACK call, BLAS's idle threads spin on our cores for longer than an iteration takes.
Its rounding may also differ between ranks, which must agree on every bit of the map.
"""

import numpy as np

from ..._base import Array, compiled


@compiled
def factorise(matrix: Array) -> Array:
    """The lower factor of a positive definite matrix."""
    lower = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
    return lower


@compiled
def solve(lower: Array, given: Array) -> Array:
    n = len(given)
    found = np.empty(n)
    for i in range(n):
        rest = given[i]
        for k in range(i):
            rest -= lower[i, k] * found[k]
        found[i] = rest / lower[i, i]
    for i in range(n - 1, -1, -1):
        found[i] = value = found[i] / lower[i, i]
        for k in range(i):
            found[k] -= lower[i, k] * value
    return found

"""Factors of a sparse, symmetric and positive matrix, for many solves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base import Array, compiled

_WIDE = 10  # times the root of the unknowns' number: more entries make a column dense, as is usual for minimum degree


def factorised(normal: Any, ridge: float, weight: Array) -> Callable[[Array], Array]:
    """The inverse of a sparse normal matrix, with `ridge` times each unknown's `weight` added."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    scale = np.where(weight > 0, weight, 1) ** -0.5
    scaled = sparse.diags_array(scale) @ normal @ sparse.diags_array(scale) + ridge * sparse.eye_array(len(scale))
    scaled = sparse.csc_array(scaled)
    # A template or a row's offset joins nearly all unknowns, and would spoil the order of the sparse factors.
    is_wide = np.diff(scaled.indptr) > _WIDE * np.sqrt(len(scale))
    wide, thin = np.flatnonzero(is_wide), np.flatnonzero(~is_wide)
    factors = splu(scaled[thin][:, thin], "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    # The pivots are on the diagonal, so U = D L^T, and half of the factors will do.
    lower, inverse_pivots = sparse.tril(factors.L, -1, "csc"), 1 / factors.U.diagonal()
    border = scaled[:, wide].toarray()
    taken = factors.solve(border[thin])
    values, vectors = np.linalg.eigh(border[wide] - border[thin].T @ taken)
    order = np.argsort(factors.perm_c)
    thin, taken = thin[order], taken[order]
    inverse = vectors / np.maximum(values, ridge) @ vectors.T

    def solve(given: Array) -> Array:
        given, solved = scale * given, np.empty(len(given))
        solved[wide] = inverse @ (given[wide] - given[thin] @ taken)
        _substitute(lower.indptr, lower.indices, lower.data, inverse_pivots, own := given[thin])
        solved[thin] = own - taken @ solved[wide]
        return scale * solved

    return solve


@compiled
def _substitute(firsts: Array, rows: Array, values: Array, inverse_pivots: Array, x: Array) -> None:
    """x = (L D L^T)^-1 x, from the columns of L below its diagonal. SuperLU's own solve takes twice as long."""
    for j in range(len(x)):
        value, below, column = x[j], rows[firsts[j] : firsts[j + 1]], values[firsts[j] : firsts[j + 1]]
        for k in range(len(below)):
            x[np.uint32(below[k])] -= column[k] * value
    for j in range(len(x) - 1, -1, -1):
        below, column = rows[firsts[j] : firsts[j + 1]], values[firsts[j] : firsts[j + 1]]
        value = x[j] * inverse_pivots[j]
        for k in range(len(below)):
            value -= column[k] * x[np.uint32(below[k])]
        x[j] = value

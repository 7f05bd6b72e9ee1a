"""The smoothest functions on a field of any size and shape."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from .._base import Array

FLAT_DEGREE = 5
_CURVED_DEGREE = 3


def monomials(directions: Array) -> Iterator[Array]:
    """For each degree from the first up, its terms at these unit vectors: (terms, directions)."""
    offsets = directions - directions.mean(axis=0)
    spread, axes = np.linalg.eigh(offsets.T @ offsets)
    used = spread > 0.05 * spread[-1]  # a small field is flat, and has two axes
    coordinates = (offsets @ axes[:, used] / np.sqrt(spread[used] / len(offsets) + 1e-300)).T
    for degree in range(1, 1 + (FLAT_DEGREE if used.sum() < 3 else _CURVED_DEGREE)):
        powers = combinations_with_replacement(range(len(coordinates)), degree)
        yield np.array([coordinates[list(p)].prod(axis=0) for p in powers]).reshape(-1, len(directions))


def by_degree(directions: Array | None, n: int, most: int) -> list[Array]:
    """Orthonormal polynomials on n directions, for each degree from zero up, while they number `most` or fewer."""
    found = [np.full((1, n), n**-0.5)]
    axes = np.zeros((0, n)) if directions is None else next(monomials(directions))
    while True:
        basis, terms = np.vstack(found), (axes[:, None] * found[-1]).reshape(-1, n)
        new = orthonormal(terms - terms @ basis.T @ basis, 1e-3 * np.sum(terms**2))
        if not len(new) or len(basis) + len(new) > most:
            return found
        found.append(new)


def orthonormal(rows: Array, smallest: float = 0.0) -> Array:
    """A basis for the rows, without the directions in which their power is below `smallest`, or is only rounding."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > max(1e-10 * values.max(initial=0), smallest)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows

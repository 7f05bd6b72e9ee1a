"""An approximate inverse of the sky's normal matrix for white noise, P^T w P."""

from functools import partial

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design
from .overlap import Overlap


class SkyPreconditioner:
    """R^T R for nearest pointing, with R the inverse root of each pixel's Stokes block.

    Bilinear pixels overlap, which a polynomial in their sparse overlap matrix undoes in between.
    Each rank needs the whole map's matrix, so `row_weights` are summed over ranks.
    """

    def __init__(self, design: Design, row_weights: list[Array]) -> None:
        self._team = design.team
        self.n_stokes = n = design.n_stokes

        def add(i: int, blocks: Array) -> None:
            design.panels[i].blocks[0].add_outer(design.panels[i].sample_weights(row_weights[i]), blocks)

        blocks = design.team.accumulate(add, range(len(design.panels)), design.n_pixels * n * n)
        self.root = np.zeros((design.n_pixels, n, n))
        design.team.sliced(_inverse_roots, blocks.reshape(-1, n, n), self.root)
        self.overlap = Overlap(design, row_weights) if design.interpolates else None

    def apply(self, residual: Array, out: Array) -> None:
        given, found = residual.reshape(-1, self.n_stokes), out.reshape(-1, self.n_stokes)
        multiply = partial(_multiply, (0,) * self.n_stokes)
        self._team.sliced(partial(multiply, False), self.root, given, found)
        unmixed = found if self.overlap is None else self.overlap.solve(found)
        self._team.sliced(partial(multiply, True), self.root, unmixed, found)


@compiled
def _multiply(stokes: tuple[int, ...], transposed: bool, roots: Array, given: Array, out: Array) -> None:
    """By each pixel's lower triangle, or its transpose, in an order that lets `out` be `given`."""
    n = len(stokes)
    for p in range(len(roots)):
        for step in range(n):
            i, total = step if transposed else n - 1 - step, 0.0
            for j in range(n):
                total += (roots[p, j, i] if transposed else roots[p, i, j]) * given[p, j]
            out[p, i] = total


@compiled
def _inverse_roots(blocks: Array, roots: Array) -> None:
    """The inverse of each block's Cholesky factor, from its lower triangle, which it overwrites."""
    n = blocks.shape[1]
    for p in range(len(blocks)):
        lower, smallest = blocks[p], 1e-8 * blocks[p, 0, 0]
        if not smallest > 0:
            continue
        for i in range(n):
            for j in range(i + 1):
                rest = lower[i, j]
                for k in range(j):
                    rest -= lower[i, k] * lower[j, k]
                lower[i, j] = np.sqrt(max(rest, smallest)) if i == j else rest / lower[j, j]
            for j in range(i + 1):
                rest = 1.0 if i == j else 0.0
                for k in range(j, i):
                    rest -= lower[i, k] * roots[p, k, j]
                roots[p, i, j] = rest / lower[i, i]

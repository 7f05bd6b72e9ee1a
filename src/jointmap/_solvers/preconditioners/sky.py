"""An approximate inverse of the sky's normal matrix for white noise, P^T w P."""

from functools import partial
from typing import Any

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design
from ..._model.prior import ON_POLARISATION, Prior
from .factors import factorised
from .overlap import Overlap

_WEAK_PRIOR = 1e-4  # of a pixel's weight: a tenth of the least that counts as measured
_RIDGE = 1e-6  # of a pixel's weight. Single precision cannot tell a weaker mode from one that nothing measures.
_MOST_SAMPLES = 2**22
_WIDEST_FRONT = 400  # unknowns along a line across the field; the factors cost its cube


class SkyPreconditioner:
    """R^T R for nearest pointing, with R the inverse root of each pixel's Stokes block.

    Bilinear pixels overlap, which a polynomial in their sparse overlap matrix undoes in between.
    Each rank needs the whole map's matrix, so `row_weights` are summed over ranks.
    """

    def __init__(self, design: Design, row_weights: list[Array]) -> None:
        self._team = design.team
        self.n_stokes = n = design.n_stokes

        def add(i: int, blocks: Array) -> None:
            design.panels[i].sky.add_outer(design.panels[i].sample_weights(row_weights[i]), blocks)

        blocks = design.summed(add, design.n_pixels * n * n)
        # Where Q and U cannot be told apart, a weak prior holds what is not measured. It would take a solve for ever.
        self.priors = []
        if (pixels := design.unpolarised) is not None and len(pixels):
            weight = np.zeros((design.n_pixels, n))
            weight[pixels, 1:] = _WEAK_PRIOR * blocks[n * n * pixels, None]
            blocks.reshape(-1, n * n)[:, :: n + 1] += weight
            self.priors.append(Prior.on_each(weight.ravel(), 0, design.n_shared, ON_POLARISATION))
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


class WhiteFactors:
    """The exact inverse of P^T w P, for nodes that the scan hardly tells apart, as where it has few angles."""

    def __init__(self, design: Design, row_weights: list[Array], lumped: SkyPreconditioner) -> None:
        from scipy import sparse

        def own(i: int) -> Any:
            sky = design.panels[i].sky.matrix(design.n_sky)
            return sky.T @ (sparse.diags_array(design.panels[i].sample_weights(row_weights[i])) @ sky)

        normal: Any = sum(design.team.map(own, design.numbers))
        normal = sum((prior.weight[: design.n_sky, : design.n_sky] for prior in lumped.priors), normal)
        self._solve = factorised(normal, _RIDGE, np.repeat(normal.diagonal()[:: design.n_stokes], design.n_stokes))

    @staticmethod
    def are_affordable(design: Design) -> bool:
        on_sky = design.team.size == 1 and design.directions is not None and design.interpolates
        return on_sky and design.n_good <= _MOST_SAMPLES and np.sqrt(design.n_pixels) * design.n_stokes < _WIDEST_FRONT

    def apply(self, residual: Array, out: Array) -> None:
        out[:] = self._solve(residual)

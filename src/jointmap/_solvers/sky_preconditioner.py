"""An approximate inverse of the sky's normal matrix for white noise, P^T w P."""

from typing import Any

import numpy as np

from .._base import Array, compiled
from .._model.design import Design

_NEIGHBOURS = 8  # a pixel shares samples with at most this many that come before it, and itself
_CHEBYSHEV_STEPS = 4
_SPECTRUM = (0.06, 1.0)  # holds most eigenvalues of the normalised overlap of bilinear pixels


class SkyPreconditioner:
    """R^T R for nearest pointing, with R the inverse root of each pixel's Stokes block.

    Bilinear pixels overlap, which a polynomial in their sparse overlap matrix undoes in between.
    Each rank needs the whole map's matrix, so `row_weights` are summed over ranks.
    """

    def __init__(self, design: Design, row_weights: list[Array]) -> None:
        self.row_weights = row_weights
        self.n_stokes = n = design.n_stokes

        def add(i: int, blocks: Array) -> None:
            panel = design.panels[i]
            sky, weight = panel.blocks[0], _sample_weights(design, i, row_weights[i])
            if sky.weight is None:
                sky.adjoint(weight, blocks)
            else:
                _add_blocks(sky.index, sky.weight, weight, blocks.reshape(-1, n, n))

        blocks = design.team.accumulate(add, range(len(design.panels)), design.n_pixels * n * n)
        self.root = np.zeros((design.n_pixels, n, n))
        _inverse_roots(blocks.reshape(-1, n, n), self.root)
        self.overlap = None
        if any(design.team.join([p.blocks[0].index.shape[1] > 1 for p in design.panels[:1]])):
            self.overlap = _overlap(design, row_weights, self.root[:, 0, 0].copy())

    def apply(self, residual: Array) -> Array:
        if self.overlap is None and self.n_stokes == 1:
            return residual * self.root.ravel() ** 2
        scaled = np.einsum("pij,pj->pi", self.root, residual.reshape(-1, self.n_stokes))
        if self.overlap is not None:
            scaled = self._unmix(scaled, self.overlap)
        return np.einsum("pji,pj->pi", self.root, scaled).ravel()

    @staticmethod
    def _unmix(given: Array, overlap: tuple[Array, Array, Array]) -> Array:
        """Chebyshev's iteration, with fixed steps so that it is linear and positive definite."""
        low, high = _SPECTRUM
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        first, *steps = 2 / (high + low + (high - low) * np.cos(angles))
        solution = first * given
        for step in steps:
            previous, solution = solution, np.empty_like(solution)
            _relax(*overlap, given, previous, step, solution)
        return solution


def _sample_weights(design: Design, i: int, row_weights: Array) -> Array:
    panel = design.panels[i]
    weight = np.repeat(row_weights, panel.length)
    weight[panel.gaps] = 0
    return weight


def _overlap(design: Design, row_weights: list[Array], scale: Array) -> tuple[Array, Array, Array]:
    """The intensity part of P^T w P in CSR form, scaled so that its eigenvalues lie in (0, 1]."""
    from scipy import sparse

    team, n = design.team, design.n_pixels

    def lower_half(first: int) -> Any:
        neighbours = np.full((n, _NEIGHBOURS), -1, dtype=np.int32)
        overlap = np.zeros(neighbours.shape)
        for i in range(first, len(design.panels), team.threads):
            sky, weight = design.panels[i].blocks[0], _sample_weights(design, i, row_weights[i])
            assert sky.weight is not None
            _add_overlap(sky.index, sky.weight, weight, neighbours, overlap)
        used = neighbours >= 0
        pointers = np.append(0, np.cumsum(used.sum(axis=1)))
        return sparse.csr_array((overlap[used], neighbours[used], pointers), shape=(n, n))

    half = sum(team.join(team.map(lower_half, range(team.threads))), sparse.csr_array((n, n)))
    matrix = (sparse.diags_array(scale) @ (half + half.T) @ sparse.diags_array(scale)).tocsr()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data


@compiled
def _add_blocks(index: Array, response: Array, weight: Array, blocks: Array) -> None:
    """Lumped blocks: each corner takes its share of the sample, not the square of its share."""
    for t in range(len(index)):
        for c in range(index.shape[1]):
            if weight[t] > 0 and response[t, c, 0] > 0:
                scale, pixel = weight[t] / response[t, c, 0], index[t, c]
                for i in range(response.shape[2]):
                    for j in range(i + 1):
                        blocks[pixel, i, j] += scale * response[t, c, i] * response[t, c, j]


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


@compiled
def _add_overlap(index: Array, response: Array, weight: Array, neighbours: Array, overlap: Array) -> None:
    first = 0
    for end in range(1, len(index) + 1):  # over runs of samples between the same four pixels
        stays = end < len(index)
        for a in range(4):
            stays = stays and index[end, a] == index[first, a]
        if stays:
            continue
        for a in range(4):
            for b in range(a + 1):  # the other triangle follows by symmetry
                total = 0.0
                for t in range(first, end):
                    total += weight[t] * response[t, a, 0] * response[t, b, 0]
                pixel = np.uint32(max(index[first, a], index[first, b]))
                other = min(index[first, a], index[first, b])
                for slot in range(neighbours.shape[1] if total > 0 else 0):
                    if neighbours[pixel, slot] == other or neighbours[pixel, slot] < 0:
                        neighbours[pixel, slot] = other
                        overlap[pixel, slot] += total / 2 if a == b else total
                        break
        first = end


@compiled
def _relax(
    pointers: Array, columns: Array, overlap: Array, given: Array, previous: Array, step: float, out: Array
) -> None:
    for p in range(len(given)):
        for j in range(given.shape[1]):
            rest = given[p, j]
            for k in range(np.uint64(pointers[p]), np.uint64(pointers[p + 1])):
                rest -= overlap[k] * previous[np.uint32(columns[k]), j]
            out[p, j] = previous[p, j] + step * rest

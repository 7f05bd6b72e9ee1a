"""An approximate inverse of the sky's normal matrix for white noise, P^T w P."""

import numpy as np

from .._base import Array, compiled
from .._model.design import Design

_NEIGHBOURS = 14  # a HEALPix pixel shares samples with at most this many, itself included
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
            scaled = self._unmix(scaled, *self.overlap)
        return np.einsum("pji,pj->pi", self.root, scaled).ravel()

    @staticmethod
    def _unmix(given: Array, neighbours: Array, overlap: Array) -> Array:
        """Chebyshev's iteration, with fixed steps so that it is linear and positive definite."""
        low, high = _SPECTRUM
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        first, *steps = 2 / (high + low + (high - low) * np.cos(angles))
        solution = first * given
        for step in steps:
            previous, solution = solution, np.empty_like(solution)
            _relax(neighbours, overlap, given, previous, step, solution)
        return solution


def _sample_weights(design: Design, i: int, row_weights: Array) -> Array:
    panel = design.panels[i]
    weight = np.repeat(row_weights, panel.length)
    weight[panel.gaps] = 0
    return weight


def _overlap(design: Design, row_weights: list[Array], scale: Array) -> tuple[Array, Array]:
    """The intensity part of P^T w P, scaled so that its eigenvalues lie between 0 and 1."""
    team = design.team

    def share(first: int) -> tuple[Array, Array]:
        neighbours = np.full((design.n_pixels, _NEIGHBOURS), -1, dtype=np.int32)
        overlap = np.zeros(neighbours.shape)
        for i in range(first, len(design.panels), team.threads):
            sky, weight = design.panels[i].blocks[0], _sample_weights(design, i, row_weights[i])
            assert sky.weight is not None
            _add_overlap(sky.index, sky.weight, weight, neighbours, overlap)
        return neighbours, overlap

    (neighbours, overlap), *others = team.join(team.map(share, range(team.threads)))
    for other in others:
        _merge_overlap(*other, neighbours, overlap)
    neighbours = np.maximum(neighbours, 0)
    return neighbours, overlap * scale[:, None] * scale[neighbours]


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
def _insert(neighbours: Array, overlap: Array, pixel: int, other: int, value: float) -> None:
    for slot in range(neighbours.shape[1]):
        if neighbours[pixel, slot] == other or neighbours[pixel, slot] < 0:
            neighbours[pixel, slot] = other
            overlap[pixel, slot] += value
            return


@compiled
def _add_overlap(
    index: Array, response: Array, weight: Array, neighbours: Array, overlap: Array
) -> None:
    held = np.zeros((4, 4))  # summed while the samples stay between the same four pixels
    for t in range(len(index)):
        moves = t + 1 == len(index)
        for a in range(4):
            moves = moves or index[t + 1, a] != index[t, a]
            for b in range(4):
                held[a, b] += weight[t] * response[t, a, 0] * response[t, b, 0]
        if moves:
            for a in range(4):
                for b in range(4):
                    if held[a, b] > 0:
                        _insert(neighbours, overlap, index[t, a], index[t, b], held[a, b])
                        held[a, b] = 0


@compiled
def _merge_overlap(others: Array, values: Array, neighbours: Array, overlap: Array) -> None:
    for pixel in range(len(others)):
        for slot in range(others.shape[1]):
            if others[pixel, slot] >= 0:
                _insert(neighbours, overlap, np.int32(pixel), others[pixel, slot], values[pixel, slot])  # type: ignore[arg-type]  # fmt: skip


@compiled
def _relax(
    neighbours: Array, overlap: Array, given: Array, previous: Array, step: float, out: Array
) -> None:
    for p in range(len(given)):
        for j in range(given.shape[1]):
            rest = given[p, j]
            for slot in range(neighbours.shape[1]):
                rest -= overlap[p, slot] * previous[np.uint32(neighbours[p, slot]), j]
            out[p, j] = previous[p, j] + step * rest

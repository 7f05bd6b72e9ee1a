"""An approximate inverse of the sky's normal matrix for white noise, P^T w P."""

from functools import partial
from typing import Any

import numpy as np

from .._base import Array, compiled
from .._model.design import Design

_NEIGHBOURS = 8  # a pixel shares samples with at most this many that come before it
_CHEBYSHEV_STEPS = 3  # an odd number errs upwards on smooth modes, which red noise makes weak
_SPECTRUM = (0.12, 1.0)  # holds most eigenvalues of the normalised overlap of bilinear pixels


class SkyPreconditioner:
    """R^T R for nearest pointing, with R the inverse root of each pixel's Stokes block.

    Bilinear pixels overlap, which a polynomial in their sparse overlap matrix undoes in between.
    Each rank needs the whole map's matrix, so `row_weights` are summed over ranks.
    """

    def __init__(self, design: Design, row_weights: list[Array]) -> None:
        self.row_weights, self._team = row_weights, design.team
        self.n_stokes = n = design.n_stokes

        def add(i: int, blocks: Array) -> None:
            design.panels[i].blocks[0].add_outer(_sample_weights(design, i, row_weights[i]), blocks)

        blocks = design.team.accumulate(add, range(len(design.panels)), design.n_pixels * n * n)
        self.root = np.zeros((design.n_pixels, n, n))
        design.team.sliced(_inverse_roots, blocks.reshape(-1, n, n), self.root)
        self.overlap = None
        if any(design.team.join([p.blocks[0].index.shape[1] > 1 for p in design.panels[:1]])):
            self.overlap = _overlap(design, row_weights, self.root[:, 0, 0].copy())

    def apply(self, residual: Array, out: Array) -> None:
        given, found = residual.reshape(-1, self.n_stokes), out.reshape(-1, self.n_stokes)
        multiply = partial(_multiply, (0,) * self.n_stokes)
        self._team.sliced(partial(multiply, False), self.root, given, found)
        unmixed = found if self.overlap is None else self._unmix(found, *self.overlap)
        self._team.sliced(partial(multiply, True), self.root, unmixed, found)

    def _unmix(self, given: Array, pointers: Array, columns: Array, overlap: Array) -> Array:
        """Chebyshev's iteration, with fixed steps so that it is linear and positive definite."""
        low, high = _SPECTRUM
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        first, *steps = 2 / (high + low + (high - low) * np.cos(angles))
        solution = first * given
        for step in steps:
            previous, solution = solution, np.empty_like(solution)
            relax = partial(_relax, columns, overlap, previous, step)
            self._team.sliced(relax, pointers[:-1], pointers[1:], given, previous, solution)
        return solution


def _sample_weights(design: Design, i: int, row_weights: Array) -> Array:
    panel = design.panels[i]
    weight = np.repeat(row_weights, panel.length)
    weight[panel.gaps] = 0
    return weight


def _overlap(design: Design, row_weights: list[Array], scale: Array) -> tuple[Array, Array, Array]:
    """The intensity part of P^T w P in CSR form, scaled so that its eigenvalues lie in (0, 1].

    Each row adds up to the pixel's lumped weight, 1 / scale^2, which gives the diagonal.
    """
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
    beside = half + half.T
    matrix = sparse.diags_array(scale) @ beside @ sparse.diags_array(scale)
    matrix = (matrix + sparse.diags_array(1 - beside.sum(axis=1) * scale**2)).tocsr()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data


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


@compiled
def _add_overlap(index: Array, response: Array, weight: Array, neighbours: Array, overlap: Array) -> None:
    for t in range(len(index)):
        for a in range(4):
            for b in range(a):  # the other triangle follows by symmetry
                shared = weight[t] * response[t, a, 0] * response[t, b, 0]
                pixel, other = np.uint32(max(index[t, a], index[t, b])), min(index[t, a], index[t, b])
                if shared > 0 and pixel != other:
                    # Neighbours on the row before are consecutive, so the first slot tried is nearly always right.
                    start = 4 if pixel == other + 1 else other % 4
                    for step in range(_NEIGHBOURS):
                        slot = np.uint32((start + step) % _NEIGHBOURS)
                        if neighbours[pixel, slot] == other or neighbours[pixel, slot] < 0:
                            neighbours[pixel, slot] = other
                            overlap[pixel, slot] += shared
                            break


@compiled
def _relax(
    columns: Array,
    overlap: Array,
    whole: Array,
    step: float,
    firsts: Array,
    stops: Array,
    given: Array,
    previous: Array,
    out: Array,
) -> None:
    """The arguments from `firsts` on are for a range of pixels. `previous` is that range of `whole`."""
    for p in range(len(given)):
        for j in range(given.shape[1]):
            rest = given[p, j]
            for k in range(np.uint64(firsts[p]), np.uint64(stops[p])):
                rest -= overlap[k] * whole[np.uint32(columns[k]), j]
            out[p, j] = previous[p, j] + step * rest

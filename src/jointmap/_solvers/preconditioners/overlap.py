"""An approximate inverse of the overlap between the pixels of bilinear pointing."""

from functools import partial
from typing import Any

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design

_NEIGHBOURS = 9  # the most earlier pixels that one shares samples with: at the south pole, six and three
_CHEBYSHEV_STEPS = 3  # an odd number errs upwards on smooth modes, which red noise makes weak
_SPECTRUM = (0.12, 1.0)  # holds most eigenvalues of the normalised overlap
_ALIGNED = 0.85  # the least cosine of the turn in (Q, U) between neighbours that share the overlap of I
_TYPICAL_DIAGONAL = 0.5
_ENOUGH_SAMPLES = 48  # in a pixel, to measure its overlap
_LONGEST_STRIDE = 16


class Overlap:
    """The intensity part of P^T w P, scaled so that its eigenvalues lie in (0, 1]. Q and U borrow it."""

    def __init__(self, design: Design, row_weights: list[Array]) -> None:
        from scipy import sparse

        self._team = team = design.team
        n = design.n_pixels
        hits = np.zeros(n) if design.hits is None else design.hits
        strides = np.clip(hits // _ENOUGH_SAMPLES, 1, _LONGEST_STRIDE).astype(np.uint8)

        def lower_half(share: slice) -> tuple[Any, Array]:
            neighbours = np.full((n, _NEIGHBOURS), -1, dtype=np.int32)
            overlap, sums = np.zeros(neighbours.shape), np.zeros(n)
            for panel, weights in zip(design.panels[share], row_weights[share], strict=True):
                good = panel.good().reshape(len(weights), -1)
                places, weight = _thin(panel.sky.index, good, weights.copy(), strides)
                if len(panel.loose):
                    weight *= panel.sample_weights(weights)[places] / weights[places // panel.length]
                sky = panel.sky.at(places)
                assert sky.weight is not None
                _add_overlap(sky.index, sky.weight, weight, neighbours, overlap, sums)
            used = neighbours >= 0
            pointers = np.append(0, np.cumsum(used.sum(axis=1)))
            return sparse.csr_array((overlap[used], neighbours[used], pointers), shape=(n, n)), sums

        halves, sums = zip(*team.join(team.divide(lower_half, len(design.panels))), strict=True)
        half, scale = sum(halves, sparse.csr_array((n, n))), np.maximum(sum(sums), 1e-300) ** -0.5
        beside = half + half.T
        matrix = sparse.diags_array(scale) @ beside @ sparse.diags_array(scale)
        # Each row of P^T w P adds up to 1 / scale^2, which gives the diagonal.
        matrix = (matrix + sparse.diags_array(1 - beside.sum(axis=1) * scale**2)).tocsr()
        self._pointers, self._columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        self._values, self._twisted = matrix.data, _twisted_pixels(design)

    def solve(self, given: Array) -> Array:
        """Chebyshev's iteration on (pixels, Stokes), with fixed steps so that it is linear and positive definite."""
        low, high = _SPECTRUM
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        first, *steps = 2 / (high + low + (high - low) * np.cos(angles))
        solution = first * given
        for step in steps:
            solution[self._twisted, 1:] = 0
            previous, solution = solution, np.empty_like(solution)
            relax = partial(_relax, self._columns, self._values, previous, step)
            self._team.sliced(relax, self._pointers[:-1], self._pointers[1:], given, previous, solution)
        solution[self._twisted, 1:] = given[self._twisted, 1:] / _TYPICAL_DIAGONAL
        return solution


def _twisted_pixels(design: Design) -> Array:
    """Near a pole the axes of Q and U turn from pixel to pixel, and the overlap of I would mislead."""
    if design.n_stokes == 1:
        return np.zeros(0, dtype=int)

    def add(i: int, found: Array) -> None:
        sky = design.panels[i].sky
        assert sky.weight is not None
        _mark_twisted(sky.index, sky.weight, found)

    return np.flatnonzero(design.summed(add, design.n_pixels))


@compiled
def _mark_twisted(index: Array, response: Array, found: Array) -> None:
    for t in range(0, len(index), 16):
        q, u = np.float64(response[t, 0, 1]), np.float64(response[t, 0, 2])
        for c in range(1, 4):
            cosine, sine = q * response[t, c, 1] + u * response[t, c, 2], q * response[t, c, 2] - u * response[t, c, 1]
            if cosine < _ALIGNED * np.sqrt(cosine * cosine + sine * sine):
                for corner in range(4):
                    found[index[t, corner]] = 1


@compiled
def _thin(index: Array, good: Array, row_weights: Array, strides: Array) -> tuple[Array, Array]:
    """The places and weights of one good sample in each stride. Its place varies, so it does not beat with the scan."""
    places, weight, n = np.empty(len(index), np.int32), np.empty(len(index)), 0
    length = good.shape[1]
    for row in range(len(good)):
        t, turn = 0, 0
        while t < length:
            stride = min(strides[index[row * length + t, 0]], length - t) if good[row, t] else 1
            turn = (turn + 40503) & 0xFFFF  # the golden ratio
            chosen = t + (turn * stride >> 16)
            places[n], weight[n] = row * length + chosen, stride * row_weights[row]
            n += good[row, chosen]
            t += stride
    return places[:n], weight[:n]


@compiled
def _add_overlap(index: Array, response: Array, weight: Array, neighbours: Array, overlap: Array, sums: Array) -> None:
    for t in range(len(index)):
        for a in range(4):
            sums[np.uint32(index[t, a])] += weight[t] * response[t, a, 0]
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

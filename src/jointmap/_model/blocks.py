"""The blocks of the design matrix X: sky pointing and templates."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, Sparse, compiled
from . import bilinear_iqu


@dataclass(frozen=True, eq=False)
class Block:
    """sample[t] = sum over c and j of weight[t, c, j] * b[start + width * index[t, c] + j].

    The sky has one corner c (nearest) or four (bilinear), and one Stokes parameter j or three.
    A template has one of each, and its index picks the detector or the interval.
    """

    index: Array  # (samples, corners), int32
    weight: Array | None = None  # (samples, corners, width), float32; None for all ones
    start: int = 0

    @property
    def width(self) -> int:
        return 1 if self.weight is None else self.weight.shape[2]

    def _sizes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        # A tuple's length is part of its type, so the kernels' inner loops unroll.
        return (0,) * self.index.shape[1], (0,) * self.width

    def _vectorises(self, amplitudes: Array) -> bool:
        return (self.index.shape[1], self.width) == (4, 3) and amplitudes.flags.c_contiguous

    def apply(self, amplitudes: Array, out: Array, base: Array | None = None, sign: int = 1) -> None:
        """out = base + sign X amplitudes, in one pass: threads share the memory's bandwidth. `base` may be `out`."""
        own, base = amplitudes[self.start :], out[:0] if base is None else base
        if self.weight is None:
            _gather_ones(self.index.ravel(), own, out, base, sign)
        elif self._vectorises(own):
            bilinear_iqu.gather(self.index.ravel(), self.weight.ravel(), own, out, base, sign)
        else:
            _gather(self.index.ravel(), self.weight.ravel(), own, out, base, sign, *self._sizes())

    def adjoint(self, samples: Array, amplitudes: Array) -> None:
        """amplitudes += X^T samples"""
        own = amplitudes[self.start :]
        if self.weight is None:
            _scatter_ones(self.index.ravel(), samples, own)
        elif self._vectorises(own):
            bilinear_iqu.scatter(self.index.ravel(), self.weight.ravel(), samples, own)
        else:
            _scatter(self.index.ravel(), self.weight.ravel(), samples, own, *self._sizes())

    def add_outer(self, weight: Array, blocks: Array) -> None:
        """For the sky: add the lower triangle of X^T diag(weight) X to each pixel's (width, width) block.

        The blocks are lumped: each corner takes its share of a sample, not the square of its share.
        """
        if self.weight is None:
            _scatter_ones(self.index.ravel(), weight, blocks)
        else:
            _add_outer(self.index.ravel(), self.weight.ravel(), weight, blocks, *self._sizes())

    def in_full(self) -> "Block":
        """With a weight for every sample."""
        return self

    def times(self, factor: Array) -> "Block":
        """With each sample's weights multiplied."""
        return replace(self, weight=factor if self.weight is None else self.weight * factor)

    def part(self, samples: slice) -> "Block":
        weight = None if self.weight is None else self.weight[samples]
        return Block(self.index[samples], weight, self.start)

    def at(self, places: Array) -> "Block":
        weight = None if self.weight is None else self.weight.take(places, axis=0)
        return Block(self.index.take(places, axis=0), weight, self.start)

    def matrix(self, n_parameters: int) -> Sparse:
        from scipy.sparse import csr_array

        columns = (self.start + self.width * self.index[..., None] + np.arange(self.width)).ravel()
        values = np.ones(len(columns)) if self.weight is None else self.weight.ravel().astype(float)
        pointers = np.arange(len(self.index) + 1) * self.index.shape[1] * self.width
        return csr_array((values, columns, pointers), shape=(len(self.index), n_parameters))


# Unsigned indices spare numba's check for negative ones.
@compiled
def _gather_ones(index: Array, amplitudes: Array, out: Array, base: Array, sign: int) -> None:
    for t in range(len(out)):
        value = amplitudes.dtype.type(sign) * amplitudes[np.uint32(index[t])]
        out[t] = base[t] + value if len(base) else value


@compiled
def _scatter_ones(index: Array, samples: Array, amplitudes: Array) -> None:
    # Neighbouring samples share a pixel, and would wait for each other: interleave four quarters.
    quarter = len(samples) // 4
    for t in range(quarter):
        for k in range(4):
            at = np.uint64(t + k * quarter)
            amplitudes[np.uint32(index[at])] += samples[at]
    for t in range(4 * quarter, len(samples)):
        amplitudes[index[t]] += samples[t]


@compiled
def _gather(
    index: Array,
    weight: Array,
    amplitudes: Array,
    out: Array,
    base: Array,
    sign: int,
    corners: tuple[int, ...],
    stokes: tuple[int, ...],
) -> None:
    n_corners, width = np.uint64(len(corners)), np.uint64(len(stokes))
    for t in range(np.uint64(len(out))):
        total = amplitudes.dtype.type(0)
        for c in range(n_corners):
            at = t * n_corners + c
            first = np.uint32(index[at]) * width
            for j in range(width):
                total += weight[at * width + j] * amplitudes[first + j]
        total *= amplitudes.dtype.type(sign)
        out[t] = base[t] + total if len(base) else total


@compiled
def _scatter(
    index: Array, weight: Array, samples: Array, amplitudes: Array, corners: tuple[int, ...], stokes: tuple[int, ...]
) -> None:
    n_corners, width = np.uint64(len(corners)), np.uint64(len(stokes))
    n, half = np.uint64(len(samples)), np.uint64((len(samples) + 1) // 2)
    for step in range(half):
        for t in (step, step + half):  # interleaved, as above
            if t == n:
                break
            value = samples[t]
            for c in range(n_corners):
                at = t * n_corners + c
                first = np.uint32(index[at]) * width
                for j in range(width):
                    amplitudes[first + j] += weight[at * width + j] * value


@compiled
def _add_outer(
    index: Array, response: Array, weight: Array, blocks: Array, corners: tuple[int, ...], stokes: tuple[int, ...]
) -> None:
    n_corners, width = np.uint64(len(corners)), np.uint64(len(stokes))
    n, half = np.uint64(len(weight)), np.uint64((len(weight) + 1) // 2)
    for step in range(half):
        for t in (step, step + half):  # interleaved, as above
            if t == n:
                break
            own_weight = weight[t]
            for c in range(n_corners):
                at = t * n_corners + c
                first, own = np.uint32(index[at]) * width * width, at * width
                share = np.float64(response[own])
                blocks[first] += own_weight * share
                if len(stokes) == 3:
                    q, u = np.float64(response[own + np.uint64(1)]), np.float64(response[own + np.uint64(2)])
                    scale = own_weight / max(share, 1e-30) if len(corners) > 1 else own_weight
                    blocks[first + np.uint64(3)] += own_weight * q
                    blocks[first + np.uint64(6)] += own_weight * u
                    blocks[first + np.uint64(4)] += scale * (q * q)
                    blocks[first + np.uint64(7)] += scale * (q * u)
                    blocks[first + np.uint64(8)] += scale * (u * u)

"""A block of X whose columns are the same for all detectors, such as a plate's harmonics. They are stored once.

That keeps them in cache. Read from memory for each detector, they would cost several times the rest of an iteration.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, Sparse, compiled
from .blocks import Block

_RUN = 512  # samples that all detectors go through before the next


@dataclass(frozen=True, eq=False, kw_only=True)
class Alike(Block):
    """It has one corner, whose `index` stays the same along each row, and `columns` in place of a `weight`."""

    columns: Array  # (epochs, width, length), float32

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    def _by_row(self, samples: Array) -> Array:
        return samples.reshape(len(self.columns), samples.size // self.columns[:, 0].size, self.columns.shape[2])

    def _firsts(self) -> Array:
        return self.start + self.width * self._by_row(self.index)[..., 0].astype(int)

    def apply(self, amplitudes: Array, out: Array, base: Array | None = None, sign: int = 1) -> None:
        own = sign * amplitudes[self._firsts()[..., None] + np.arange(self.width)]
        _mix(self.columns, own, self._by_row(out), self._by_row(out[:0] if base is None else base))

    def adjoint(self, samples: Array, amplitudes: Array) -> None:
        _project(self.columns, self._firsts(), self._by_row(samples), amplitudes)

    def in_full(self) -> Block:
        return self.at(np.arange(len(self.index)))

    def times(self, factor: Array) -> Block:
        if np.any((rows := self._by_row(factor)) != rows[:, :1]):
            return self.in_full().times(factor)
        return replace(self, columns=self.columns * rows[:, :1])

    def part(self, samples: slice) -> Block:
        """Whole rows of one epoch."""
        epoch = samples.start * len(self.columns) // len(self.index)
        return Alike(self.index[samples], None, self.start, columns=self.columns[epoch : epoch + 1])

    def at(self, places: Array) -> Block:
        epochs = places // (len(self.index) // len(self.columns))
        weight = self.columns[epochs, :, places % self.columns.shape[2]]
        return Block(self.index[places], np.ascontiguousarray(weight[:, None]), self.start)

    def matrix(self, n_parameters: int) -> Sparse:
        matrix = self.in_full().matrix(n_parameters)
        matrix.eliminate_zeros()
        return matrix


def stored_once(block: Block, shape: tuple[int, ...], owners: Array, width: int) -> Block:
    """The same block, as an `Alike` if it is one. Each row of a panel of that shape has `width` parameters of it."""
    n_epochs, n_detectors, length = shape
    if block.weight is None or n_detectors < 2 or width < 2:
        return block
    weight = block.weight.reshape(*shape, -1)
    firsts = block.width * block.index.reshape(*shape, -1) - (width * owners).astype(np.int32).reshape(*shape[:2], 1, 1)
    if not all(np.array_equal(own[:, d], own[:, 0]) for own in (weight, firsts) for d in range(1, n_detectors)):
        return block
    columns, numbers = np.zeros((n_epochs, length, width), np.float32), firsts[:, 0, ..., None] + np.arange(block.width)
    np.put_along_axis(columns, numbers.reshape(n_epochs, length, -1), weight[:, 0], axis=2)
    index = np.repeat(owners.astype(np.int32), length)[:, None]
    return Alike(index, None, block.start, columns=columns.swapaxes(1, 2).copy())


@compiled
def _mix(columns: Array, amplitudes: Array, out: Array, base: Array) -> None:
    total = np.empty(_RUN, amplitudes.dtype)
    for e in range(len(columns)):
        for first in range(0, columns.shape[2], _RUN):
            for d in range(amplitudes.shape[1]):
                total[:] = 0
                for j in range(columns.shape[1]):
                    amplitude, column = amplitudes[e, d, j], columns[e, j, first : first + _RUN]
                    for t in range(len(column)):
                        total[t] += amplitude * column[t]
                run = out[e, d, first : first + _RUN]
                given = base[e, d, first : first + _RUN] if base.size else base.ravel()
                for t in range(len(run)):
                    run[t] = given[t] + total[t] if len(given) else total[t]


@compiled
def _project(columns: Array, firsts: Array, samples: Array, amplitudes: Array) -> None:
    for e in range(len(columns)):
        for first in range(0, columns.shape[2], _RUN):
            for d in range(firsts.shape[1]):
                run = samples[e, d, first : first + _RUN]
                for j in range(columns.shape[1]):
                    total, column = samples.dtype.type(0), columns[e, j, first : first + _RUN]
                    for t in range(len(run)):
                        total += column[t] * run[t]
                    amplitudes[firsts[e, d] + j] += total

"""N^-1 with shorter FFTs, for noise that is white above some frequency.

The means of blocks of samples are filtered exactly, and what varies within a block gets the white
weight. Any positive weighting leaves the map unbiased, and one that is wrong by a fraction x adds
only x^2 to its variance. So this is used where x stays below a tenth, in every mode.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, compiled
from .._model.basis import to_modes, to_samples
from .._model.weights import Weights

_BLOCKS = (32, 16, 8, 4, 2)
_LARGEST_MISMATCH = 0.1


@dataclass(frozen=True, eq=False)
class Multirate:
    block: int
    white_weight: Array  # for each row
    slow: Weights

    @classmethod
    def of(cls, weights: Weights) -> "Multirate | None":
        """The longest block that suits these weights, on cosine modes; None if none does."""
        if weights.coupled or weights.shape is not None:
            return None
        bounds, length = weights.bounds, weights.length
        weight = 1 / weights.level.reshape(-1, len(bounds) - 1)
        for block in (block for block in _BLOCKS if length % block == 0):
            slow_bounds = np.minimum(bounds, length // block)
            fast_modes = np.diff(bounds) - np.diff(slow_bounds)
            white = (weight * fast_modes).sum(axis=1) / fast_modes.sum()
            ratio = weight / white[:, None]
            # A block's mean is a staircase. Its steps couple each slow mode to fast ones.
            angle = np.pi * np.maximum(slow_bounds[1:] - 1, 1) / (2 * length)
            stepped = np.sqrt(np.abs(1 - (np.sin(block * angle) / (block * np.sin(angle))) ** 2))
            coupling = stepped * np.abs(1 - ratio) / np.sqrt(ratio) * (np.diff(slow_bounds) > 0)
            # The reddest modes make up most of a map's error, so they are held to half as much.
            mismatch = np.maximum(coupling * (1 + (ratio < 0.25)), np.abs(ratio - 1) * (fast_modes > 0))
            if mismatch.max() < _LARGEST_MISMATCH:
                return cls(block, white, replace(weights, bounds=slow_bounds))
        return None

    def filter(self, samples: Array, threads: int) -> Array:
        """In place."""
        unrolled = (0,) * self.block
        means = np.empty((*samples.shape[:2], samples.shape[2] // self.block), samples.dtype)
        _block_means(samples.reshape(-1), means.reshape(-1), unrolled)
        slow = to_samples(self.slow.weigh(to_modes(means.copy(), False, threads)), False, threads)
        rows = len(self.white_weight)
        _combine(
            samples.reshape(rows, -1), means.reshape(rows, -1), slow.reshape(rows, -1), self.white_weight, unrolled
        )
        return samples


@compiled
def _block_means(samples: Array, means: Array, block: tuple[int, ...]) -> None:
    for j in range(len(means)):
        total = samples.dtype.type(0)
        for k in range(len(block)):
            total += samples[np.uint64(j * len(block) + k)]
        means[j] = total * samples.dtype.type(1 / len(block))


@compiled
def _combine(samples: Array, means: Array, slow: Array, white: Array, block: tuple[int, ...]) -> None:
    for row in range(len(samples)):
        values, weight = samples[row], samples.dtype.type(white[row])
        for j in range(means.shape[1]):
            mean, filtered = means[row, j], slow[row, j]
            for k in range(len(block)):
                at = np.uint64(j * len(block) + k)
                values[at] = weight * (values[at] - mean) + filtered

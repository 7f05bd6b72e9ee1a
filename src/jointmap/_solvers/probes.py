"""What a solve is fitted to. A *probe* is noise drawn from the model, the same on any number of threads or ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._base import Array


@lru_cache(maxsize=2**14)
def _key(*numbers: int) -> np.uint64:
    return np.uint64(np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0])


@dataclass(frozen=True)
class Probe:
    """Stands for a fixed, seeded draw of noise in place of the data."""

    seed: int

    def keys(self, group: int, epochs: Array) -> Array:
        return np.array([_key(self.seed, group, epoch) for epoch in epochs.tolist()])

    def signs(self, group: int, epoch: int, places: Array) -> Array:
        """A sign for each place, which does not depend on the other places."""
        rng = np.random.default_rng([self.seed, group, int(epoch), 1])
        return 2.0 * rng.integers(2, size=int(places.max()) + 1, dtype=np.int8)[places] - 1


# What is fitted: the design's data (None), a probe, or samples for each panel by its number.
Source = None | Probe | Callable[[int], Array]

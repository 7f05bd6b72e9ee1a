"""Lower limits on the noise, where the estimate itself would be unsafe as a weight."""

import numpy as np

from .._base import Array
from .._model.noise import Noise, pool

_MEASURED_SHARE = 0.4  # of a band's modes, at the least, are left to the residual where the scan measures it


def how_unmeasured(noise: Noise, share: Array) -> Array:
    """From 0, for a level whose band the scan measures, to 1.

    `share` is (n_alpha - h_alpha) / n_alpha, the part of a level's modes that the map cannot absorb.
    """
    in_band = pool(share, noise.ties[0]) / np.maximum(pool(1.0 * (share > 0), noise.ties[0]), 1)
    return np.clip(2 * (_MEASURED_SHARE - in_band) / abs(_MEASURED_SHARE), 0, 1)


def white_level(level: Array) -> Array:
    """The median over the fastest quarter of the cells, which are the last axis."""
    return np.median(level[..., -1 - level.shape[-1] // 4 :], axis=-1, keepdims=True)


class Floor:
    """A floor for each level, through one run of the loop.

    Where a scan does not cross itself, the map fits the slow bands almost exactly, and their level
    could sink to nothing. Such a band is held up to the white level. That makes it look better measured, so
    it never counts as better measured again: the level would go up and down for ever.
    """

    def __init__(self) -> None:
        self._unmeasured: Array | float = 0.0

    def __call__(self, noise: Noise, share: Array) -> Array:
        self._unmeasured = np.maximum(self._unmeasured, how_unmeasured(noise, share))
        floor = self._unmeasured.copy()
        for number, group in enumerate(noise.groups):
            noise.view(floor, number)[:] *= white_level(group.level)
            noise.view(floor, number)[:, group.n_detectors :] = 0
        return floor

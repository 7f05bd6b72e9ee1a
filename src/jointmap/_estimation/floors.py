"""Lower limits on the noise, where the estimate itself would be unsafe as a weight."""

import numpy as np

from .._base import Array
from .._model.noise import Noise, pool

_MEASURED_SHARE = 0.3  # of a band's modes, at the least, are left to the residual where the scan measures it


def measured_levels(noise: Noise, share: Array) -> Array:
    """Whether the scan measures each level's band. `share` is as below."""
    return pool(share, noise.ties[0]) > _MEASURED_SHARE * pool(1.0 * (share > 0), noise.ties[0])


def floor_under(safe_above: float | None, noise: Noise, share: Array) -> Array:
    """A floor for each level. `share` is (n_alpha - h_alpha) / n_alpha, the part of it that the map cannot absorb.

    Where a scan does not cross itself, the map fits the slow bands almost exactly, and their level
    could sink to nothing. Such a band is held up to the next faster one that is measured.

    With `safe_above`, in cycles a sample, the weights are flat from there up, and no detector counts
    for more than the median one. Then nothing within a pixel outweighs the scales below that frequency.
    """
    floor = np.zeros(len(noise.level))
    measured = measured_levels(noise, share)
    for number, group in enumerate(noise.groups):
        own = slice(group.n_detectors)
        level, known, limit = (noise.view(x, number)[:, own] for x in (noise.level, measured, floor))
        n_cells = level.shape[2]
        faster = np.minimum.accumulate(np.where(known, np.arange(n_cells), n_cells - 1)[..., ::-1], axis=2)[..., ::-1]
        white = np.minimum(
            np.take_along_axis(level, faster, 2), np.median(level[..., -1 - n_cells // 4 :], axis=2, keepdims=True)
        )
        limit[:] = np.where(known, 0, white)
        if safe_above is not None:
            slow = level[..., : max(int(group.edges.searchsorted(safe_above)), 1)].min(axis=2, keepdims=True)
            limit[:] = np.maximum(limit, slow)
    return floor

"""Each pixel's variance from a few maps of noise, by pooling pixels as far as they are alike.

The variance is first fitted as a sum of known shapes, such as that of white noise. The maps' squares over that fit are
split by scale. Each scale is kept by the share of it that repeats from map to map: a Wiener filter.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._model.blocks import Block
from ..._model.pointing import Sky

_SCALES_PIXELS = (2, 5, 12, 30, 80)
_GROUPS = 8  # of maps
_FALSE_OUTLIERS = 0.003  # in a whole map


class Field(NamedTuple):
    variance: Array
    relative_error: float  # its expected rms error, as a share of it


class Pooling:
    def __init__(self, sky: Sky) -> None:
        self._sky = sky

    @cached_property
    def _grids(self) -> list[tuple[int, Block, Array]]:
        """Each scale, the interpolation from its grid, and the pixels that each of that grid's nodes stands for."""
        n, found = len(self._sky.pixels), []
        for scale in _SCALES_PIXELS if self._sky.is_located else ():
            if n > 8 * scale**2:
                grid = self._sky.interpolation_from(scale)
                grid.adjoint(np.ones(n), counts := np.zeros(grid.index.max() + 1))
                found.append((scale, grid, np.maximum(counts, 1e-30)))
        return found

    def field(self, maps: Array, shapes: Array) -> Field:
        """For maps of (draws, pixels), and shapes of (terms, pixels)."""
        groups = np.array([np.mean(maps[k::_GROUPS] ** 2, axis=0) for k in range(min(len(maps), _GROUPS))])
        if not groups.any():
            return Field(groups[0], 0.0)
        model = _fitted(groups.mean(axis=0), shapes, len(maps))
        levels = [(1, groups / model)]
        for scale, grid, counts in self._grids:
            levels.append((scale, np.empty_like(groups)))
            for ratio, smooth in zip(levels[0][1], levels[-1][1], strict=True):
                grid.adjoint(ratio, sums := np.zeros(len(counts)))
                grid.apply(sums / counts, smooth)
        levels.append((0, levels[0][1].mean(axis=1, keepdims=True)))
        n, overall = len(groups), levels[-1][1]
        ratio, error = np.full(len(model), overall.mean()), float(overall.var(ddof=1)) / n
        for (scale, finer), (_, coarser) in pairwise(levels):
            band = finer - coarser
            mean, noise = band.mean(axis=0), band.var(axis=0, ddof=1) / n
            signal, chance = np.mean(mean**2 - noise), np.std(mean**2 - noise) * scale / np.sqrt(len(model))
            # Few maps cannot rule structure out. It counts once they show it.
            shown = max(signal - chance, 0.0)
            ratio += mean * (kept := shown / (shown + noise.mean() + 1e-300))
            error += kept * noise.mean()
        return Field(model * np.maximum(ratio, 0.2 * overall.mean()), float(np.sqrt(error) / overall.mean()))


def _fitted(squares: Array, shapes: Array, n_draws: int) -> Array:
    """The likeliest sum of the shapes, none negative. A pixel that is far from it keeps its own value."""
    from scipy.optimize import nnls
    from scipy.special import chdtri

    shapes = shapes / np.maximum(np.median(shapes, axis=1, keepdims=True), 1e-300)
    unit = float(np.median(squares[squares > 0]))
    low, high = (chdtri(n_draws, p) / n_draws for p in np.array([-1, 1]) * _FALSE_OUTLIERS / len(squares) + [1, 0])
    value, model = squares / unit, shapes.mean(axis=0)
    for _ in range(4):
        relative = shapes / model
        root = np.linalg.cholesky((gram := relative @ relative.T) + 1e-9 * np.diag(np.diag(gram) + 1e-30))
        amplitudes = nnls(root.T, np.linalg.solve(root, relative @ np.minimum(value / model, high)))[0]
        model = np.maximum(amplitudes @ shapes, 1e-30)
    return unit * np.where((value > high * model) | (value < low * model), np.maximum(value, 1e-30), model)

"""Errors as the data's own scatter has them, where that is not as the noise model says.

Nulls of the data are compared with nulls of simulated noise, scale by scale. The same factors then act on every map
of noise, so that sigma, the local sigma and the noise maps agree.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..._base import Array
from ..._model.pointing import Sky

_BLUR_STEPS = (2, 10, 24)  # each takes one scale off a map, and the smoothest is left
# One null shows the finest scale well, and holds only a few modes of the smoothest.
_WORTH_MORE_NULLS = np.array([1.15, 1.3, 1.6, 2.2])
_FINE_SCALES = 2
_LEAST_FACTOR, _LEAST_SIGMA = 1.1, 1.5


def _scales(sky: Sky, values: Array) -> list[Array]:
    """They add up to `values`, whose first axis is the pixels."""
    found = [values.reshape(len(values), -1)]
    for steps in _BLUR_STEPS if sky.is_located else ():
        smoother = sky.blurred(found[-1], steps)
        found[-1:] = [found[-1] - smoother, smoother]
    return [own.reshape(values.shape) for own in found]


def sizes(sky: Sky, nulls: Array, weight: Array) -> Array:
    """For nulls of (pixels, Stokes, ...), on each scale. Not their squares, in which a few places would decide."""
    return np.array([np.tensordot(weight, np.abs(own), 1) for own in _scales(sky, nulls)]) + 1e-300


def is_worth_more_nulls(size: Array, of_noise: Array) -> bool:
    """`size` is (scales, Stokes, nulls): the data's, and then simulated ones. `of_noise` is that of a map of noise.

    One simulated null may be small by chance on the smooth scales, so there a map of noise stands for another.
    """
    both = np.concatenate([size[..., 1:], of_noise], axis=-1)
    expected = np.sqrt([np.mean(own**2, axis=-1) for own in (*size[:_FINE_SCALES, :, 1:], *both[_FINE_SCALES:])])
    return bool(np.any(size[..., 0] > _WORTH_MORE_NULLS[: len(size), None] * expected))


@dataclass(frozen=True, eq=False)
class Widening:
    by_scale: Array = field(default_factory=lambda: np.ones((1, 1)))  # (scales, Stokes)
    by_pixel: Array = field(default_factory=lambda: np.ones((1, 1)))  # (pixels, Stokes)

    @classmethod
    def of(cls, size: Array, is_expected: bool = False) -> Self:
        """From (scales, Stokes, nulls, 2): the data's and a simulated one.

        A factor counts as far as it is sure, and in full where an excess `is_expected`.
        """
        logs = np.log(size)
        excess = np.log(np.divide(*np.moveaxis(np.mean(size**2, axis=2), -1, 0))) / 2
        error = np.sqrt(logs.var(axis=2, ddof=1).sum(axis=-1) / size.shape[2])
        sureness = 1.0 if is_expected else np.clip(excess / np.maximum(error, 1e-9) - _LEAST_SIGMA, 0, 1)
        sureness = np.where(excess > np.log(_LEAST_FACTOR), sureness, 0)
        # What the model misses is mostly the air's, which grows with the scale. The finer scales show it more surely.
        factor = np.exp(np.maximum.accumulate(excess * np.maximum.accumulate(sureness)))
        return cls(np.where(factor > _LEAST_FACTOR, factor, 1.0))

    def __call__(self, sky: Sky, shared: Array, n_stokes: int) -> Array:
        """Of published values, which are the first axis."""
        if np.all(self.by_scale == 1) and np.all(self.by_pixel == 1):
            return shared
        n_sky = n_stokes * len(sky.pixels)
        values = shared[:n_sky].reshape(len(sky.pixels), n_stokes, -1)
        if np.any(self.by_scale != 1):
            values = np.einsum("sj,spjk->pjk", self.by_scale, _scales(sky, values))
        return np.concatenate([(values * self.by_pixel[..., None]).reshape(shared[:n_sky].shape), shared[n_sky:]])

"""What one observation sees of the sky, in contrasts. Screens compare observations by that, with no noise model."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base import Array
from .contrast import contrasts
from .fit import Fit

WIDTH_PIXELS = 2
_FEW_DETECTORS = 4  # their median holds much of the sky


def summed_looks(fit: Fit, observation: int, sums_of: Callable[[Array, Array], Sequence[Array]], *shape: int) -> Array:
    """The total of `sums_of(contrasts, pixels)` over the panels of the observation that has this number."""
    design, rows = fit.design, fit.layout.row_observations

    def add(i: int, total: Array) -> None:
        panel = design.panels[i]
        value, valid, places = contrasts(panel, panel.signal, design.samples_across(WIDTH_PIXELS))
        if panel.n_detectors > _FEW_DETECTORS:  # the median detector's are the air's
            by_epoch = value.reshape(-1, panel.n_detectors, value.shape[1])
            by_epoch -= np.median(by_epoch, axis=1, keepdims=True)
        if (valid := valid & (rows[i] == observation)[:, None]).any():
            total += sums_of(value[valid], panel.main_pixels(places[valid]))

    return design.team.accumulate(add, [i for i in design.numbers if observation in rows[i]], *shape)

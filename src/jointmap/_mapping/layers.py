"""From a fit's parameters to arrays that are shaped like the map."""

from functools import partial
from typing import Any

import numpy as np

from .._base import Array
from .._estimation.fit import Fit
from .._model.pointing import Sky
from .._settings import Progress


def spread(fit: Fit, shared: Array) -> Array:
    """NaN where there is no value."""
    design, sky, shape = fit.design, fit.sky, fit.sky.pixelization.shape
    full = np.full((design.n_stokes, int(np.prod(shape))), np.nan)
    full[:, sky.pixels] = shared[: design.n_sky].reshape(-1, design.n_stokes).T
    if sky.polarised is not None:
        full[1:, sky.pixels[~sky.polarised]] = np.nan
    return full.reshape(shape if design.n_stokes == 1 else (3, *shape))


def hit_map(sky: Sky) -> Array:
    hits = np.zeros(sky.pixelization.shape, dtype=np.int64)
    hits.reshape(-1)[sky.pixels] = sky.hits
    return hits


def errors_of(fit: Fit, means: Any, n_templates: int, progress: Progress) -> Any:
    from .._estimation.errors import parameter_sigma

    system, starts = fit.solver.system(fit.noise), fit.solver.probe_solutions
    return parameter_sigma(system, fit.sky, means, n_templates, starts, partial(progress, "error bars"))

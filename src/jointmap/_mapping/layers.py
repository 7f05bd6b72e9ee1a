"""From a fit's parameters to arrays that are shaped like the map."""

from functools import partial

import numpy as np

from .._base import Array, Sparse
from .._estimation.errors import Errors, parameter_sigma
from .._estimation.errors.further import FurtherErrors
from .._estimation.errors.widening import Widening
from .._estimation.fit import Fit
from .._model.pixel_means import published
from .._model.pointing import Sky
from .._results.map_result import NoiseDraws
from .._settings import Progress

_KEPT_VALUES, _MOST_DRAWS = 2**20, 64  # a large map measures its own noise, and needs few draws
_MOST_EXACT_DRAWS = 256  # these need no solve, and give the error of any sum of pixels to 4%


def spread(fit: Fit, shared: Array) -> Array:
    """NaN where there is no value."""
    design, sky, shape = fit.design, fit.sky, fit.sky.pixelization.shape
    full = np.full((design.n_stokes, int(np.prod(shape))), np.nan)
    full[:, sky.pixels] = shared[: design.n_sky].reshape(-1, design.n_stokes).T
    full[:, sky.pixels[design.emptied]] = np.nan
    if sky.polarised is not None:
        full[1:, sky.pixels[~sky.polarised]] = np.nan
    return full.reshape(shape if design.n_stokes == 1 else (3, *shape))


def map_values(fit: Fit, means: Sparse | None) -> Array:
    """The shared parameters as users get them. A pixel's mean includes what the surface cannot fit of a bright sky."""
    design, solution = fit.design, fit.solver.solution
    values = published(design, means, solution)

    def add(i: int, total: Array) -> None:
        panel = design.panels[i]
        total += np.bincount(panel.main_pixels(panel.loose), solution[design.loose[i]], design.n_pixels)

    if design.n_loose:
        excess = design.summed(add, design.n_pixels)
        values[design.intensity] += excess / fit.sky.hits
    return design.levelled(values)


def hit_map(sky: Sky) -> Array:
    hits = np.zeros(sky.pixelization.shape, dtype=np.int64)
    hits.reshape(-1)[sky.pixels] = sky.hits
    return hits


def errors_of(
    fit: Fit, means: Sparse | None, n_templates: int, progress: Progress, widening: Widening, further: FurtherErrors
) -> Errors:
    design, sky, system, starts = fit.design, fit.sky, fit.system, fit.solver.probe_solutions
    widen = partial(widening, sky, n_stokes=design.n_stokes)
    sigma, local, method, draws, exact = parameter_sigma(
        system, sky, means, n_templates, starts, partial(progress, "error bars"), widen
    )
    if len(modes := further.modes()):
        sigma = np.sqrt(sigma**2 + np.sum(modes[:, : len(sigma)] ** 2, axis=0))
        if local is not None:
            contrasts = sky.against_surroundings(modes.T[: design.n_sky].reshape(design.n_pixels, -1))
            local = np.sqrt(local**2 + np.sum(contrasts.reshape(design.n_sky, -1) ** 2, axis=1))
    return Errors(sigma, local, method, draws, np.vstack([exact, modes]) if len(modes) else exact)


def kept_draws(fit: Fit, errors: Errors) -> NoiseDraws:
    """Maps of the noise from what sigma was made of, so with no further solve."""
    n_values = fit.design.n_stokes * int(np.prod(fit.sky.pixelization.shape))
    n = int(np.clip(_KEPT_VALUES // n_values, 1, _MOST_DRAWS if len(errors.draws) else _MOST_EXACT_DRAWS))
    maps = np.random.default_rng(0).standard_normal((n, len(errors.modes))) @ errors.modes
    if len(errors.draws):
        maps += errors.draws[np.arange(n) % len(errors.draws)]
    return NoiseDraws(np.array([spread(fit, own) for own in maps], np.float32), min(len(errors.draws) or n, n))

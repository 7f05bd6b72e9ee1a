"""Draws of a map's noise: the same solve, on simulated noise in place of the data."""

import numpy as np

from .._base import Array, Sparse
from .._errors import InputError
from .._estimation.errors.further import FurtherErrors
from .._estimation.errors.widening import Widening
from .._estimation.fit import Fit
from .._limits import MAX_FITS_COLUMNS, require_memory
from .._model.pixel_means import published
from .._settings import MapSettings, Progress
from .._sky.healpix import Healpix
from .._sky.pixelization import Pixelization
from .._solvers.system import noise_map
from .layers import spread

_FIRST_SEED = 1000  # apart from the draws that gave the noise estimate and sigma


def require_room_for_draws(grid: Pixelization, settings: MapSettings) -> None:
    n_maps = settings.noise_maps * len(settings.stokes)
    if isinstance(grid, Healpix) and n_maps > MAX_FITS_COLUMNS:
        raise InputError(f"a HEALPix file holds at most {MAX_FITS_COLUMNS // len(settings.stokes)} noise maps")
    require_memory(16.0 * n_maps * np.prod(grid.shape), f"Drawing {settings.noise_maps:,} noise maps", "Ask for fewer.")


def draw_noise_maps(
    fit: Fit, means: Sparse | None, n: int, progress: Progress, widening: Widening, further: FurtherErrors
) -> Array:
    system, maps = fit.system, []
    for number in range(n):
        progress(f"noise map {number + 1} of {n}", number / n)
        values = published(fit.design, means, noise_map(system, seed := _FIRST_SEED + number))
        maps.append(spread(fit, widening(fit.sky, values, fit.design.n_stokes) + further.draw(seed)))
    return np.array(maps)

"""A finished map's pseudo-spectra: from its splits or, for a small map with none, less its simulated noise."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._base import Array
from .._model.pixel_means import published
from .._results.map_result import MapResult
from .._settings import Progress
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.sphere import unit_vectors
from .._solvers.system import System, noise_map
from .._team import default_threads
from .bins import with_bands_up_to
from .harmonics import Flat, Harmonics, Sphere
from .pseudo import Bands, Measured, Noise, from_splits, measure
from .signal import Smoothing

_MODEL_DRAWS = 100
_THREADED_PIXELS = 2**17


def seen_by_all(mapped: MapResult) -> Array:
    maps = [split.map for split in mapped.splits] or [mapped.map]
    return np.all([np.isfinite(values.reshape(-1, mapped.hits.size)).all(axis=0) for values in maps], axis=0)


def pseudo_bandpowers(
    mapped: MapResult, grid: Healpix | Patch, weights: Array, edges: Array, smoothing: Smoothing, report: Progress
) -> Measured:
    report("the mask's coupling", 0.0)
    threads = default_threads() if len(weights) > _THREADED_PIXELS else 1
    harmonics: Harmonics = Sphere(grid, weights, threads) if isinstance(grid, Healpix) else Flat(grid, weights, threads)
    resolution = np.pi / (np.sqrt(weights.sum()) * grid.pixel_rad)
    lowest = max(int(np.min(harmonics.ell[harmonics.ell > 0])), 2)
    edges, reported = with_bands_up_to(harmonics.l_max, edges, max(4 * resolution, 4), lowest)
    transfer = smoothing.transfer(grid, harmonics.l_max)
    transfer[edges[reported.stop] :] = transfer[edges[reported.stop] - 1]  # what lies above need not be corrected
    bands = Bands(harmonics, edges, transfer, mapped.map.size > mapped.hits.size)
    offsets = _offsets(grid, weights, mapped.map.reshape(bands.n_fields, -1)[0])

    def modes_of(values: Array) -> Array:
        maps = np.where(weights > 0, values.reshape(bands.n_fields, -1), 0)
        for row in offsets:
            maps[0] -= row * np.sum(weights * row * maps[0])
        return harmonics.analyse(maps * weights)

    report("cross-spectra", 0.1)
    if mapped.splits:
        pattern = np.sqrt(sum(1 / np.maximum(split.hits.ravel(), 1) for split in mapped.splits))
        binned, noise = from_splits(bands, [partial(modes_of, split.map) for split in mapped.splits], weights * pattern)
    else:
        draws = [modes_of(values) for values in _noise_maps(mapped)]
        noise = Noise(np.mean([bands.binned(modes) for modes in draws], axis=0), len(draws), lambda _: iter(draws))
        binned = bands.binned(modes_of(mapped.map)) - noise.power
    found = measure(bands, binned, noise, weights, lambda done: report("errors", 0.2 + 0.8 * done))
    return Measured(found.d_ell[:, reported], found.sigma[:, reported], found.correlation[reported, reported])


def _offsets(grid: Healpix | Patch, weights: Array, intensity: Array) -> Array:
    """Maps to take out of the intensity, orthonormal under the weights.

    The mean is not measured. A dipole, which on a patch is a plane, goes too if it outshines the rest.
    """
    used = np.flatnonzero(weights)
    terms = np.zeros((4, len(weights)))
    terms[0], terms[1:, used] = 1, unit_vectors(*grid.centres_deg(used)).T
    terms[1:] -= (terms[1:] @ weights / weights.sum())[:, None]
    values, vectors = np.linalg.eigh((terms[1:] * weights) @ terms[1:].T)
    kept = values > 0.01 * values[-1]
    rows = np.vstack([terms[0] / np.sqrt(weights.sum()), (vectors[:, kept] / np.sqrt(values[kept])).T @ terms[1:]])
    parts = (rows[:, used] @ (weights * intensity)[used]) ** 2
    rest = np.sum((weights * intensity**2)[used]) - parts.sum()
    return rows if parts[1:].sum() > rest else rows[:1]


def _noise_maps(mapped: MapResult) -> Iterator[Array]:
    assert mapped._model is not None
    design, noise, means = mapped._model()
    system = System(design, noise)
    for seed in range(_MODEL_DRAWS):
        maps = np.zeros((design.n_stokes, mapped.hits.size))
        values = published(design, means, noise_map(system, seed))[: design.n_sky]
        maps[:, mapped.hits.ravel() > 0] = values.reshape(-1, design.n_stokes).T
        yield maps

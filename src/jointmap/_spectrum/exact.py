"""The intensity's bandpowers and Wiener map by maximum likelihood, with the map's full correlated noise."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._errors import InputError
from .._limits import require_memory
from .._model.pixel_means import published_covariance
from .._results.map_result import MapResult
from .._settings import Progress
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.sphere import unit_vectors
from .._solvers.normal_matrix import pseudo_inverse, weight_matrix
from .._solvers.scaled_inverse import scaled_inverse
from .._solvers.system import System
from . import signal
from .likelihood import MapLikelihood, likelihood_intervals


class Exact(NamedTuple):
    d_ell: Array
    covariance: Array
    intervals: Array  # (2, bands)
    wiener: Array  # the map and its sigma
    log_likelihood: float
    converged: bool


def exact_bandpowers(
    mapped: MapResult,
    grid: Healpix | Patch,
    used: Array,
    edges: Array,
    reported: slice,
    transfer: Array,
    report: Progress,
) -> Exact:
    """`used` tells for each pixel of the flattened map whether it counts. The mean and the dipole are projected out."""
    assert mapped._model is not None
    design, noise, means = mapped._model()
    pixels = np.flatnonzero(used)
    matrices = max(len(pixels) ** 2 * (2 * len(edges) + 4), design.n_shared**2 * (design.team.threads + 5))
    require_memory(8 * matrices, "This spectrum", "Use fewer bins or larger pixels.")

    report("noise covariance", 0.0)
    covariance, null = pseudo_inverse(weight_matrix(System(design, noise)), design)
    covariance, null = published_covariance(design, means, covariance), null if means is None else means @ null
    rows = design.n_stokes * np.flatnonzero(used[mapped.hits.ravel() > 0])
    covariance, directions = covariance[np.ix_(rows, rows)], unit_vectors(*grid.centres_deg(pixels))
    offsets = directions - directions.mean(axis=0)
    basis, strength, _ = np.linalg.svd(np.hstack([null[rows], offsets / (np.linalg.norm(offsets) or 1)]), False)
    if len(pixels) < 2 * len(strength) + len(edges):
        raise InputError(f"{len(pixels)} pixels are too few for a spectrum in {len(edges) - 1} bands")

    report("bandpowers", 0.3)
    bands = signal.signal_covariance(directions, signal.band_spectra(edges, transfer))
    sky = mapped.map.reshape(design.n_stokes, -1)[0, pixels]
    likelihood = MapLikelihood(sky, covariance, basis[:, strength > 1e-6], bands, reported.start > 0)
    best, converged = likelihood.maximise()
    report("errors and the Wiener map", 0.7)
    traces, fisher = likelihood.curvature(best)
    band_covariance = scaled_inverse(fisher)
    intervals = likelihood_intervals(best.powers, traces, fisher, np.sqrt(np.diag(band_covariance)))
    physical = best if best.powers.min() >= 0 else likelihood.at(np.maximum(best.powers, 0))
    assert physical is not None
    filtered, variance = likelihood.wiener_map(physical)
    maps = np.full((2, len(used)), np.nan)
    maps[:, pixels] = filtered, np.sqrt(np.maximum(variance, 0))
    return Exact(best.powers, band_covariance, intervals, maps.reshape(2, *grid.shape), best.log_likelihood, converged)

"""The error of each published value, correlated noise included: exact where that is cheap, else from simulations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base import Array, Sparse
from ..._model.pixel_means import published_covariance
from ..._model.pointing import Sky
from ..._solvers.normal_matrix import pseudo_inverse, weight_matrix, weight_matrix_cost
from ..._solvers.system import System
from .sampled import sampled_variances

_MOST_EXACT = 1500
_CHEAP_SAMPLES = 3e7  # to filter


class Errors(NamedTuple):
    sigma: Array  # of the sky, then of the templates that were asked for
    local: Array | None  # of the sky against its surroundings; pixels that are only labels have none
    method: str
    draws: Array  # maps of noise, less what the `modes` explain
    modes: Array  # rows whose products sum to the rest of the covariance


def parameter_sigma(
    system: System,
    sky: Sky,
    means: Sparse | None = None,
    n_templates: int = 0,
    starts: Sequence[Array] = (),
    progress: Callable[[float], None] = lambda fraction: None,
    widen: Callable[[Array], Array] = lambda values: values,
) -> Errors:
    """sqrt(diag C_N) for the sky as it is published, and for the first `n_templates` templates.

    `starts` are solutions for the first probes, under about the same noise. `widen` acts on published errors.
    """
    design = system.design
    if design.n_shared <= _MOST_EXACT and weight_matrix_cost(system) <= max(_CHEAP_SAMPLES, 60 * design.n_good):
        covariance = _exact_covariance(system, means, widen)
        variances, method = _variances(covariance, system, sky), "exact"
        draws, modes = np.zeros((0, design.n_shared)), _root(covariance)
    else:
        variances, draws, modes = sampled_variances(system, sky, means, n_templates, starts, progress, widen)
        method = f"{len(draws)} noise simulations"
    sigma, *local = (np.sqrt(np.maximum(variance, 0)) for variance in variances)
    return Errors(sigma[: design.n_sky + n_templates], local[0] if local else None, method, draws, modes)


def exact_variances(
    system: System, sky: Sky, means: Sparse | None, widen: Callable[[Array], Array] = lambda x: x
) -> list[Array]:
    return _variances(_exact_covariance(system, means, widen), system, sky)


def _exact_covariance(system: System, means: Sparse | None, widen: Callable[[Array], Array]) -> Array:
    covariance = published_covariance(system.design, means, pseudo_inverse(weight_matrix(system), system.design)[0])
    return widen(widen(covariance).T)


def _root(covariance: Array) -> Array:
    """Rows whose products sum to it, by a Cholesky factorisation that allows for modes of no variance."""
    from scipy.linalg.lapack import dpstrf

    # With all variances scaled to 1, rounding would pick the pivots, and each machine would draw other maps.
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300)) * np.linspace(1, 2, len(covariance))
    upper, order, rank, _ = dpstrf(covariance / scale / scale[:, None], tol=1e-13)
    return np.triu(upper)[:rank, np.argsort(order)] * scale


def _variances(covariance: Array, system: System, sky: Sky) -> list[Array]:
    design = system.design
    if not sky.is_located:
        return [np.diag(covariance)]
    contrast, local = sky.against_surroundings(np.eye(design.n_pixels)), np.empty(design.n_sky)
    for own in (slice(j, design.n_sky, design.n_stokes) for j in range(design.n_stokes)):
        local[own] = np.einsum("pq,pq->p", contrast @ covariance[own, own].copy(), contrast)
    return [np.diag(covariance), local]

"""The error of each parameter, correlated noise included: exact where that is cheap, else sampled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array
from .._model.pixel_means import published, published_covariance
from .._solvers.normal_matrix import pseudo_inverse, weight_matrix, weight_matrix_cost
from .._solvers.system import Probe, System

_MOST_EXACT = 6500
_FIRST_SEED = 1000  # apart from the probes of the noise estimate


def parameter_sigma(
    system: System, means: Any = None, progress: Callable[[float], None] = lambda fraction: None
) -> tuple[Array, str]:
    """sqrt(diag C_N) for the shared parameters as they are published, and how it was found."""
    design = system.design
    n_draws = 64 if design.n_good <= 2**19 else 32 if design.n_good <= 2**24 else 16
    affordable = max(3e8, 30.0 * n_draws * design.n_good)
    if design.n_shared <= _MOST_EXACT and weight_matrix_cost(system) <= affordable:
        covariance, _ = pseudo_inverse(weight_matrix(system), design)
        return np.sqrt(np.maximum(np.diag(published_covariance(design, means, covariance)), 0)), "exact"
    return np.sqrt(sampled_variance(system, n_draws, means, progress)), f"{n_draws} noise simulations"


def sampled_variance(
    system: System, n_draws: int, means: Any = None, progress: Callable[[float], None] = lambda fraction: None
) -> Array:
    """From maps x of simulated noise, each with its right-hand side b = A x.

    The published value (S x)_p is S_pp b_p / A_pp plus an independent rest. The first part's variance
    is S_pp times the slope of that value on b_p. Only the rest's variance is sampled.
    """
    design, n = system.design, system.design.n_shared
    xx, xb, bb = np.zeros((3, n))
    for draw in range(n_draws):
        progress(draw / n_draws)
        solution, probe = np.zeros(design.size), Probe(_FIRST_SEED + draw)
        b = system.gradient(solution, probe)[:n]
        system.solve(solution, probe, tolerance_sigma=1.0)
        x = published(design, means, solution)
        xx, xb, bb = xx + x * x, xb + x * b, bb + b * b
    slope = np.divide(xb, bb, out=np.zeros(n), where=bb > 0)
    rest = np.maximum(xx - slope * xb, 0) / (n_draws - 1)
    variance = np.maximum(slope, 0) * (1 if means is None else means.diagonal()) + rest
    if design.n_pixels >= 100:
        white = np.sum(system.preconditioner.sky.root**2, axis=1)
        for j in range(design.n_stokes):
            own = slice(j, design.n_sky, design.n_stokes)
            variance[own] = _shrink(variance[own], rest[own], white[:, j], n_draws)
    return variance


def _shrink(variance: Array, rest: Array, white: Array, n_draws: int) -> Array:
    """Pull sampled variances towards a + b white, as far as their scatter is only sampling."""
    from scipy.optimize import nnls

    usable = (variance > 0) & (white > 0)
    scale = np.median(variance[usable])
    value, terms = variance / scale, np.stack([np.ones(len(white)), white / np.median(white)], 1)
    model = np.where(usable, value, 1)
    for _ in range(3):
        relative = terms[usable] / model[usable, None]
        model = np.maximum(terms @ nnls(relative, value[usable] / model[usable])[0], 1e-30)
    share = np.median(rest[usable] / variance[usable])
    sampling = (4 * share - 2 * share**2) / n_draws
    true_spread = max(float(np.var(value[usable] / model[usable])) - sampling, 0)
    pull = (model - value) * sampling / max(sampling + true_spread, 1e-30)
    limit = 2 * np.sqrt(sampling) * np.minimum(value, model)  # a real outlier stays one
    return (value + np.clip(pull, -limit, limit)) * scale

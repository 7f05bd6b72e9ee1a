"""Samples from the exact joint posterior of the map and the noise, and their diagnostics."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from .._base import Array
from .loop import Estimator
from .posterior import Posterior


def gibbs_chain(posterior: Posterior, level: Array, n_samples: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Maps and levels, a row a sample, starting from `level`.

    Given the noise the map is Gaussian. Given the map, N_alpha is S_alpha over a chi^2 variate
    with n_alpha + 2 nu - 2 degrees of freedom.
    """
    solver, matrices = posterior.solver, posterior.solver.matrices
    dof = Estimator("marginal", posterior.prior_nu).dof(solver, posterior.bands)
    maps, levels = [], []
    for _ in range(n_samples):
        weight = matrices.weighted(1 / level)
        root = cholesky(weight + np.trace(weight) / len(weight) * matrices.null_projector)
        sky = cho_solve((root, False), (1 / level) @ solver.cross)
        sky += solve_triangular(root, rng.standard_normal(len(sky)))
        level = solver.residual(sky)[0] / rng.chisquare(dof)
        maps.append(matrices.design.centre(sky))
        levels.append(level)
    return np.array(maps), np.array(levels)


def _halves(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, half : 2 * half]])


def split_r_hat(chains: Array) -> Array:
    """Gelman & Rubin's statistic on half-chains, for (chains, samples, parameters). Near 1 is good."""
    halves = _halves(chains)
    within, n = halves.var(axis=1, ddof=1).mean(axis=0), halves.shape[1]
    return np.sqrt((n - 1) / n + halves.mean(axis=1).var(axis=0, ddof=1) / within)


def effective_sample_size(chains: Array) -> Array:
    """From the autocorrelation, summed in pairs while they are positive (Geyer 1992)."""
    n = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=(0, 1)), 2 * n, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : n - n % 2].mean(axis=0)
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    time = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1
    return chains.shape[0] * n / np.maximum(time, 1)

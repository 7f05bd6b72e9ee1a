"""C_l and the noise spectrum fitted together, with the map marginalised.

The likelihood of the data is Gaussian with covariance A C_T A^T + N. Its maximum over the noise is
REML's update with the Wiener map's residual, and with the Wiener covariance in h_alpha. Its maximum
over C_l, for given noise, is that of the map's likelihood. The two alternate.
"""

import numpy as np

from .._base import Array
from .._model.noise import Noise
from .._solvers.dense import DenseSolver
from .likelihood import MapLikelihood, Point


def map_likelihood(solver: DenseSolver, noise: Noise, band_covariances: Array) -> MapLikelihood:
    """For a connected scan with no gaps, whose one unmeasured mode is the mean."""
    solver.solve(noise)
    mean = np.full((len(solver.solution), 1), len(solver.solution) ** -0.5)
    return MapLikelihood(solver.solution, solver.covariance(noise), mean, band_covariances)


def fit_spectra(
    solver: DenseSolver, noise: Noise, band_covariances: Array, tolerance_sigma: float = 0.02, max_iterations: int = 200
) -> tuple[MapLikelihood, Point, Noise]:
    """The joint maximum, from the given noise. Raises ArithmeticError if it is not reached."""
    powers = None
    for _ in range(max_iterations):
        likelihood = map_likelihood(solver, noise, band_covariances)
        point = None if powers is None else likelihood.at(powers)
        point, moved = likelihood.climb(point) if point else (likelihood.maximise()[0], 0.0)
        powers, covariance = point.powers, likelihood.noise_covariance
        # Written from the noise's side, which holds for negative bandpowers too.
        gain = covariance @ point.inverse
        power, _ = solver.residual(likelihood.sky - gain @ likelihood.sky)
        dof = solver.matrices.modes - solver.matrices.traces(covariance - gain @ covariance) / noise.level
        change = np.abs(np.log(power / dof / noise.level)) * np.sqrt(dof / 2)
        if max(moved, change.max()) < tolerance_sigma:
            return likelihood, point, noise
        noise = noise.with_level(power / dof)
    raise ArithmeticError(f"C_l and the noise did not converge in {max_iterations} iterations")

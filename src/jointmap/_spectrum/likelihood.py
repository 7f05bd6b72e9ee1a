"""Section 2.2: the likelihood of bandpowers given a map, and the Wiener filter."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear

from .._base import Array

_TOLERANCE_SIGMA = 0.01
_MAX_STEPS = 60
_DRAWS = 48
_LARGEST_FALL = 0.8


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at some bandpowers."""

    powers: Array
    log_likelihood: float
    inverse: Array  # (C_T + C_N)^-1, with the unmeasured modes given infinite variance
    simulated: Array  # columns drawn from that covariance


@dataclass(frozen=True, eq=False)
class MapLikelihood:
    sky: Array
    noise_covariance: Array  # C_N or C_eff
    unmeasured: Array  # orthonormal columns
    band_covariances: Array  # C_T for unit power in each band

    def at(self, powers: Array) -> Point | None:
        """None where the total covariance is not positive definite."""
        total = np.tensordot(powers, self.band_covariances, 1)
        total += self.noise_covariance
        # Variance along the projected modes changes nothing, but lets the matrix be factored.
        lift = np.trace(self.noise_covariance) + np.abs(powers) @ np.einsum("bii->b", self.band_covariances)
        total += (10 * lift * self.unmeasured) @ self.unmeasured.T
        factor, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
        if failed:
            return None
        log_det = 2 * np.log(np.diag(factor)).sum()
        simulated = factor @ np.random.default_rng(0).standard_normal((len(factor), _DRAWS))
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse += np.tril(inverse, -1).T
        weighted = inverse @ self.unmeasured
        core = self.unmeasured.T @ weighted
        inverse -= weighted @ np.linalg.solve(core, weighted.T)
        log_det += np.linalg.slogdet(core)[1]
        return Point(powers, float(-(self.sky @ inverse @ self.sky + log_det) / 2), inverse.T, simulated)

    def gradient(self, point: Point) -> Array:
        weighted = point.inverse @ self.sky
        return (self.band_covariances @ weighted @ weighted - self._traces(point)) / 2

    def _traces(self, point: Point) -> Array:
        return self.band_covariances.reshape(len(point.powers), -1) @ point.inverse.ravel()

    def _rough_fisher(self, point: Point) -> Array:
        """From the simulated maps, at a cost of pixels^2: good enough to steer by."""
        responses, n = self.band_covariances @ (point.inverse @ point.simulated), len(point.powers)
        return responses.reshape(n, -1) @ (point.inverse @ responses).reshape(n, -1).T / (2 * _DRAWS)

    def fisher(self, point: Point) -> Array:
        products = [point.inverse @ band for band in self.band_covariances]
        fisher = np.empty((len(products), len(products)))
        for i, product in enumerate(products):
            turned = product.T.ravel()
            for j in range(i + 1):
                fisher[i, j] = fisher[j, i] = turned @ products[j].ravel() / 2
        return fisher

    def first_guess(self) -> Array:
        """Flat power that accounts for the map's variance."""
        measured = self.sky - self.unmeasured @ (self.unmeasured.T @ self.sky)
        unit_variance = sum(band[0, 0] - band.mean() for band in self.band_covariances)
        return np.full(len(self.band_covariances), np.mean(measured**2) / unit_variance)

    def climb(self, point: Point) -> tuple[Point, float]:
        """A Newton step, halved until the likelihood rises; and the full step's size in sigma."""
        gradient, fisher = self.gradient(point), self._rough_fisher(point)
        scale = np.sqrt(np.diag(fisher))
        root = np.linalg.cholesky(fisher / scale / scale[:, None] + 1e-9 * np.eye(len(scale)))
        # No band may lose all of its power, signal and noise together, in one step.
        lowest = -_LARGEST_FALL * self._traces(point) / (2 * scale)
        target = np.linalg.solve(root, gradient / scale)
        scaled_step = lsq_linear(root.T, target, (lowest, np.inf), "bvls").x
        step, size = scaled_step / scale, float(np.linalg.norm(root.T @ scaled_step))
        for halvings in range(20):
            trial = self.at(point.powers + step / 2**halvings)
            if trial is not None and trial.log_likelihood >= point.log_likelihood - 1e-7:
                return trial, size
        return point, size

    def maximise(self, start: Array | None = None) -> tuple[Point, bool]:
        """The best bandpowers, and whether they were reached. They may be negative, so unbiased."""
        point = (None if start is None else self.at(start)) or self.at(self.first_guess())
        if point is None:
            raise np.linalg.LinAlgError("the map's covariance is not positive definite")
        for _ in range(_MAX_STEPS):
            previous = point
            point, size = self.climb(point)
            if size < _TOLERANCE_SIGMA or point is previous:
                break
        return point, size < 10 * _TOLERANCE_SIGMA

    def wiener(self, point: Point) -> tuple[Array, Array]:
        """The posterior mean C_T (C_T + C_N)^-1 T, and its covariance C_T (C_T + C_N)^-1 C_N."""
        signal = np.tensordot(point.powers, self.band_covariances, 1)
        gain = signal @ point.inverse
        return gain @ self.sky, signal - gain @ signal

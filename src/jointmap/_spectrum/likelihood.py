"""Section 2.2: the likelihood of bandpowers given a map, and the Wiener filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular
from scipy.optimize import brentq, lsq_linear

from .._base import Array

_TOLERANCE_SIGMA = 0.01
_MAX_STEPS = 60
_LARGEST_FALL = 0.8
# Past this many pixels, products of whole matrices give way to products with a few simulated maps.
_FEW_PIXELS = 1500
_GUESSING_PIXELS = 900
_STEERING_DRAWS = 48
_FISHER_DRAWS = 128


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at some bandpowers. The covariance C = C_T + C_N gives the unmeasured modes infinite variance."""

    powers: Array
    factor: Array  # L, the Cholesky factor of C before that
    unmeasured: Array  # orthonormal columns that span L^-1 of those modes
    log_likelihood: float = np.nan

    def whiten(self, columns: Array) -> Array:
        """W columns, where W^T W = C^-1."""
        white = solve_triangular(self.factor, columns, lower=True, check_finite=False)
        white -= self.unmeasured @ (self.unmeasured.T @ white)
        return white

    def weigh_white(self, white: Array) -> Array:
        """W^T white."""
        white = white - self.unmeasured @ (self.unmeasured.T @ white)
        return solve_triangular(self.factor, white, lower=True, trans="T", check_finite=False)

    @cached_property
    def inverse(self) -> Array:
        inverse = lapack.dpotri(self.factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        lifted = solve_triangular(self.factor, self.unmeasured, lower=True, trans="T", check_finite=False)
        inverse -= lifted @ lifted.T
        return inverse.T


@dataclass(frozen=True, eq=False)
class MapLikelihood:
    sky: Array
    noise_covariance: Array  # C_N or C_eff
    unmeasured: Array  # orthonormal columns
    band_covariances: Array  # C_T for unit power in each band
    # The first band only soaks up the largest scales. It has a mode or two, and below zero would make C singular.
    first_is_nuisance: bool = False

    def at(self, powers: Array) -> Point | None:
        """None where the total covariance is not positive definite."""
        total = np.tensordot(powers, self.band_covariances, 1)
        total += self.noise_covariance
        # Variance along the projected modes changes nothing, but lets the matrix be factored.
        lift = np.trace(self.noise_covariance) + np.abs(powers) @ np.einsum("bii->b", self.band_covariances)
        lifted = blas.dsyrk(10 * lift, self.unmeasured, 1.0, total.T, lower=True, overwrite_c=True)
        factor, failed = lapack.dpotrf(lifted, lower=True, overwrite_a=True)
        if failed:
            return None
        white = solve_triangular(factor, self.unmeasured, lower=True, check_finite=False)
        basis, triangle = np.linalg.qr(white)
        log_det = 2 * (np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(triangle))).sum())
        chi2 = np.sum(Point(powers, factor, basis).whiten(self.sky) ** 2)
        return Point(powers, factor, basis, float(-(chi2 + log_det) / 2))

    def gradient(self, point: Point) -> Array:
        return (self._powers_seen(point) - self.traces(point)) / 2

    def _powers_seen(self, point: Point) -> Array:
        weighted = point.weigh_white(point.whiten(self.sky))
        return self.band_covariances @ weighted @ weighted

    def traces(self, point: Point) -> Array:
        """tr(C^-1 B) for each band's B."""
        return self.band_covariances.reshape(len(point.powers), -1) @ point.inverse.ravel()

    def _simulated(self, point: Point, n_draws: int) -> tuple[Array, Array]:
        """The traces and the Fisher matrix from simulated maps, at a cost of pixels^2."""
        n, n_bands = len(self.sky), len(point.powers)
        weighted = point.weigh_white(np.random.default_rng(0).standard_normal((n, n_draws)))
        responses = (self.band_covariances.reshape(-1, n) @ weighted).reshape(n_bands, n, n_draws)
        white = (
            point.whiten(np.hstack(list(responses))).reshape(n, n_bands, n_draws).swapaxes(0, 1).reshape(n_bands, -1)
        )
        return responses.reshape(n_bands, -1) @ weighted.ravel() / n_draws, white @ white.T / (2 * n_draws)

    def fisher(self, point: Point) -> Array:
        return self.curvature(point)[1]

    def curvature(self, point: Point) -> tuple[Array, Array]:
        """The traces and the Fisher matrix. From simulations, a band of m modes has its sigma right to 6% / sqrt(m)."""
        if len(self.sky) > _FEW_PIXELS:
            return self._simulated(point, _FISHER_DRAWS)
        products = [point.inverse @ band for band in self.band_covariances]
        fisher = np.empty((len(products), len(products)))
        for i, product in enumerate(products):
            turned = product.T.ravel()
            for j in range(i + 1):
                fisher[i, j] = fisher[j, i] = turned @ products[j].ravel() / 2
        return self.traces(point), fisher

    def first_guess(self) -> Array:
        """Flat power that accounts for the map's variance."""
        measured = self.sky - self.unmeasured @ (self.unmeasured.T @ self.sky)
        unit_variance = sum(band[0, 0] - band.mean() for band in self.band_covariances)
        return np.full(len(self.band_covariances), np.mean(measured**2) / unit_variance)

    def climb(self, point: Point) -> tuple[Point, float]:
        """A Newton step, halved until the likelihood rises; and the full step's size in sigma."""
        step, size = self._step(point, self.traces(point), self._simulated(point, _STEERING_DRAWS)[1])
        return self._along(point, step), size

    def _step(self, point: Point, traces: Array, fisher: Array) -> tuple[Array, float]:
        gradient = (self._powers_seen(point) - traces) / 2
        scale = np.sqrt(np.diag(fisher))
        root = np.linalg.cholesky(fisher / scale / scale[:, None] + 1e-9 * np.eye(len(scale)))
        # No band may lose all of its power, signal and noise together, in one step.
        lowest = -_LARGEST_FALL * traces / (2 * scale)
        if self.first_is_nuisance:
            lowest[0] = max(lowest[0], -_LARGEST_FALL * point.powers[0] * scale[0])
        target = np.linalg.solve(root, gradient / scale)
        scaled_step = lsq_linear(root.T, target, (lowest, np.inf), "bvls").x
        return scaled_step / scale, float(np.linalg.norm(root.T @ scaled_step))

    def _along(self, point: Point, step: Array, allowed_fall: float = 1e-7) -> Point:
        for halvings in range(20):
            trial = self.at(point.powers + step / 2**halvings)
            if trial is not None and trial.log_likelihood >= point.log_likelihood - allowed_fall:
                return trial
        return point

    def maximise(self, start: Array | None = None) -> tuple[Point, bool]:
        """The best bandpowers, and whether they were reached. They may be negative, so unbiased."""
        if start is None and len(self.sky) > _FEW_PIXELS:
            start = self._guess_from_a_part()
        point = (None if start is None else self.at(start)) or self.at(self.first_guess())
        if point is None:
            raise np.linalg.LinAlgError("the map's covariance is not positive definite")
        if len(self.sky) > _FEW_PIXELS:
            return self._maximise_large(point)
        for _ in range(_MAX_STEPS):
            previous = point
            point, size = self.climb(point)
            if size < _TOLERANCE_SIGMA or point is previous:
                break
        return point, size < 10 * _TOLERANCE_SIGMA

    def _guess_from_a_part(self) -> Array:
        """The bandpowers of the pixels that the signal ties most closely to one in the middle."""
        broad = self.band_covariances[0]
        near = np.argsort(-broad[broad.sum(axis=1).argmax()])[:_GUESSING_PIXELS]
        basis, strength, _ = np.linalg.svd(self.unmeasured[near], full_matrices=False)
        bands = np.array([band[np.ix_(near, near)] for band in self.band_covariances])
        part = MapLikelihood(
            self.sky[near],
            self.noise_covariance[np.ix_(near, near)],
            basis[:, strength > 1e-6],
            bands,
            self.first_is_nuisance,
        )
        point = part.at(part.first_guess())
        for _ in range(8):
            point = point and part.climb(point)[0]
        return part.first_guess() if point is None else np.maximum(point.powers, 0)

    def _maximise_large(self, point: Point) -> tuple[Point, bool]:
        """The traces are simulated, so that no step inverts C. Near the top, their error is measured and taken out."""
        error, moved = None, 0.0
        for _ in range(_MAX_STEPS):
            traces, fisher = self._simulated(point, _STEERING_DRAWS // 2)
            step, size = self._step(point, traces - (0 if error is None else error), fisher)
            if size < np.sqrt(len(step)) and (error is None or moved > 2 * np.sqrt(len(step))):
                error, moved = traces - self.traces(point), 0.0
                step, size = self._step(point, traces - error, fisher)
            if error is not None and size < 0.1:
                return point, True
            previous, point, moved = point, self._along(point, step, allowed_fall=0.01), moved + size
            if point is previous:
                break
        return point, False

    def wiener(self, point: Point) -> tuple[Array, Array]:
        """The posterior mean C_T (C_T + C_N)^-1 T, and its covariance C_T (C_T + C_N)^-1 C_N."""
        signal = np.tensordot(point.powers, self.band_covariances, 1)
        gain = signal @ point.inverse
        return gain @ self.sky, signal - gain @ signal

    def wiener_map(self, point: Point) -> tuple[Array, Array]:
        """The same mean, and that covariance's diagonal, in a quarter of the time."""
        signal = np.tensordot(point.powers, self.band_covariances, 1)
        white = point.whiten(signal.T)
        return point.whiten(self.sky) @ white, np.diag(signal) - np.einsum("kp,kp->p", white, white)


def likelihood_intervals(powers: Array, traces: Array, fisher: Array, sigma: Array) -> Array:
    """(2, bands): where -2 ln L has risen by 1.

    A band's signal and noise together, tr(C^-1 B) / 2 F, are taken to be a scaled chi^2 variate of that sigma.
    """
    total = np.maximum(traces / (2 * np.diag(fisher)), powers)

    def rise(log_ratio: float, dof: float) -> float:
        return float(dof * (np.exp(-log_ratio) + log_ratio - 1) - 1)

    dofs = np.clip(2 * (total / sigma) ** 2, 0.5, 1e12)
    ends = [[brentq(rise, 0, far, (dof,)) for dof in dofs] for far in (-30, 30)]
    return powers + sigma * np.sqrt(dofs / 2) * np.expm1(ends)

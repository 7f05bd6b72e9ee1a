"""The posteriors of Sections 2.3 and 2.4, their derivatives, and C_eff.

Each noise level is taken to be a band of its own. Logarithms leave out additive constants.
"""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from .._errors import InputError
from .._model.noise import Noise
from .._solvers.dense import DenseSolver
from .loop import Estimator


@dataclass(frozen=True)
class Posterior:
    solver: DenseSolver
    bands: Noise
    prior_nu: float = 1.0

    def _dof(self, name: str) -> Array:
        return Estimator(name, self.prior_nu).dof(self.solver, self.bands)

    def log_joint(self, sky: Array, level: Array) -> float:
        """ln P(T, N | d) = -1/2 sum of [(n + 2 nu) ln N + S / N], with S = sum |e_k|^2 / P_k."""
        power, _ = self.solver.residual(sky)
        return float(-np.sum(self._dof("joint") * np.log(level) + power / level) / 2)

    def joint_gradient(self, sky: Array, level: Array) -> Array:
        """With respect to the map, then the levels."""
        power, pull = self.solver.residual(sky)
        return np.append((1 / level) @ pull, (power / level - self._dof("joint")) / (2 * level))

    def joint_curvature(self, sky: Array, level: Array) -> Array:
        """The matrix F of second derivatives, with blocks G_pp', G_p,alpha and G_alpha,alpha'.

        At the maximum, S = (n + 2 nu) N, and the last is the paper's -(n + 2 nu) / 2 N^2.
        """
        power, pull = self.solver.residual(sky)
        cross = -pull / level[:, None] ** 2
        noise = np.diag((self._dof("joint") / 2 - power / level) / level**2)
        return np.block([[-self.solver.matrices.weighted(1 / level), cross.T], [cross, noise]])

    def log_marginal(self, sky: Array) -> float:
        """ln P(T | d) = -sum of (n / 2 + nu - 1) ln S: a product of Student's t distributions."""
        return float(-np.sum(self._dof("marginal") * np.log(self.solver.residual(sky)[0])) / 2)

    def marginal_gradient(self, sky: Array) -> Array:
        power, pull = self.solver.residual(sky)
        return (self._dof("marginal") / power) @ pull

    def weight_and_correction(self, sky: Array, form: str) -> tuple[Array, Array]:
        """C_N^-1, and what is taken from it to give C_eff^-1, at the best noise for this map.

        `form` is "joint" or "marginal". For the second, their difference is minus the curvature.
        """
        power, pull = self.solver.residual(sky)
        dof = self._dof(form)
        scaled = pull * (np.sqrt(2 * dof) / power)[:, None]
        return self.solver.matrices.weighted(dof / power), scaled.T @ scaled

    def effective_covariance(self, sky: Array, form: str) -> Array:
        """C_eff, with the unmeasured modes left out."""
        weight, correction = self.weight_and_correction(sky, form)
        lift, null = np.trace(weight) / len(weight), self.solver.matrices.null_projector
        values, vectors = np.linalg.eigh(weight - correction + lift * null)
        if values[0] <= 0:
            power, pull = self.solver.residual(sky)
            worst, dof = vectors[:, 0], self._dof(form)
            own = dof / power * (self.solver.matrices.normal @ worst @ worst)
            loss = 2 * dof * (pull @ worst / power) ** 2 - own
            named = [int(band) for band in np.argsort(-loss)[:5] if loss[band] >= 0]
            raise InputError(
                "C_eff is not positive definite: the noise in "
                + ", ".join(f"band {b} (n_alpha = {self.solver.matrices.modes[b]:g})" for b in named)
                + " cannot be told from the map. Widen those bands."
            )
        return (vectors / values) @ vectors.T - null / lift

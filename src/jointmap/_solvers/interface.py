"""What the estimation loop asks of a solver."""

from typing import Protocol

from .._base import Array
from .._model.noise import Noise


class Solver(Protocol):
    """Holds a current solution, zero at first. Results have one entry for each noise level."""

    @property
    def amplitudes(self) -> Array:
        """The shared parameters, centred."""

    def solve(self, noise: Noise, rough: bool = False) -> None:
        """b = (X^T N^-1 X)^-1 X^T N^-1 d. A rough solve is enough for the next noise estimate."""

    def power(self, noise: Noise) -> Array:
        """sum |e_k|^2 / (P_k N_alpha), for the residual e = d - X b."""

    def modes(self, noise: Noise) -> Array:
        """n_alpha."""

    def residual_dof(self, noise: Noise) -> Array:
        """n_alpha - h_alpha: the expectation of `power` after a solve, if the noise is right."""

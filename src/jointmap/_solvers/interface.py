"""What the estimation loop asks of a solver."""

from typing import NamedTuple, Protocol

from .._base import Array
from .._model.noise import Noise


class Effort(NamedTuple):
    """How far a solve goes. The next one goes on from where it stops."""

    tolerance_sigma: float = 0.0  # it counts where it is looser than the solver's own
    fraction: float = 0.0  # of the fall in chi^2, that may be left
    most_iterations: int | None = None

    @property
    def is_rough(self) -> bool:
        return self.most_iterations is not None


PRECISE = Effort()
DRAFT = Effort(1.0)  # is enough for the final noise estimate
ROUGH = Effort(2.5, 1e-3, 150)  # and this for the next one


class Solver(Protocol):
    """Holds a current solution, zero at first. Results have one entry for each noise level."""

    @property
    def amplitudes(self) -> Array:
        """The shared parameters, centred."""

    def solve(self, noise: Noise, effort: Effort = PRECISE) -> None:
        """b = (X^T N^-1 X)^-1 X^T N^-1 d."""

    def power(self, noise: Noise) -> Array:
        """sum |e_k|^2 / (P_k N_alpha), for the residual e = d - X b."""

    def modes(self, noise: Noise) -> Array:
        """n_alpha."""

    def residual_dof(self, noise: Noise) -> Array:
        """n_alpha - h_alpha: the expectation of `power` after a solve, if the noise is right."""

"""The dense solver: one normal matrix a band, built once, so that iterations need no FFT.

Memory is bands x parameters^2, and an iteration takes as many operations.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._base import Array
from .._limits import require_dense, require_memory
from .._model.basis import to_modes
from .._model.design import Design
from .._model.noise import Noise
from .interface import PRECISE, Effort


class BandMatrices:
    """G_alpha = sum over the modes k in alpha of X_k^T X_k / P_k, for one scan and its bands."""

    def __init__(self, design: Design, noise: Noise) -> None:
        if noise.is_shared:
            raise ValueError("the dense solver takes no shared noise modes")
        size, n_levels = design.size, len(noise.level)
        n_samples = sum(panel.signal.size for panel in design.panels)
        advice = "Use the matrix-free solver."
        require_dense(size, "This fit", advice)
        require_memory(8 * size * (n_levels * size + 2 * n_samples), "The dense solver", advice)
        self.design = design
        self.normal = np.zeros((n_levels, size, size))
        self.modes = np.zeros(n_levels)
        self._scales: list[Array] = []
        self._cells: list[tuple[int, int, slice, Array]] = []
        numbers = np.arange(n_levels)
        for i, (panel, own) in enumerate(zip(design.panels, design.own, strict=True)):
            group = noise.groups[panel.group]
            columns = np.zeros((size, panel.signal.size))
            columns[np.r_[: design.n_shared, own]] = panel.matrix(design.n_shared).T.toarray()
            shape = group.mode_shape(panel.length, design.periodic)
            self._scales.append(np.ones(panel.length) if shape is None else shape**-0.5)
            rows = to_modes(columns.reshape(size, -1, panel.length), design.periodic)
            rows *= self._scales[-1]
            bounds = group.bounds(panel.length, design.periodic)
            levels = noise.view(numbers, panel.group)[panel.epochs].reshape(-1, len(bounds) - 1)
            for (row, cell), level in np.ndenumerate(levels):
                span = slice(*(row * panel.length + bounds[cell : cell + 2]))
                part = np.ascontiguousarray(columns[:, span])
                self._cells.append((int(level), i, span, part))
                self.normal[level] += part @ part.T
                self.modes[level] += part.shape[1]
        values, vectors = np.linalg.eigh(self.weighted(np.ones(n_levels)))
        null = vectors[:, values < 1e-11 * values[-1]]
        self.null_projector = null @ null.T

    def weighted(self, weights: Array) -> Array:
        """sum of weights_alpha G_alpha."""
        size = self.design.size
        return (weights @ self.normal.reshape(len(weights), -1)).reshape(size, size)

    def traces(self, matrix: Array) -> Array:
        """tr(matrix G_alpha), for a symmetric matrix."""
        return self.normal.reshape(len(self.normal), -1) @ matrix.ravel()

    def project(self, signals: list[Array]) -> tuple[Array, Array]:
        """For each band, X^T d and d^T d over its modes."""
        modes = [
            (to_modes(np.array(signal, dtype=float), self.design.periodic) * scale).ravel()
            for signal, scale in zip(signals, self._scales, strict=True)
        ]
        cross, power = np.zeros(self.normal.shape[:2]), np.zeros(len(self.normal))
        for level, panel, span, part in self._cells:
            data = modes[panel][span]
            cross[level] += part @ data
            power[level] += data @ data
        return cross, power


class DenseSolver:
    """Fits one realisation: the design's own data, or other `signals` on the same scan."""

    def __init__(self, matrices: BandMatrices, signals: list[Array] | None = None) -> None:
        self.matrices = matrices
        self.cross, self.data_power = matrices.project(signals or [panel.signal for panel in matrices.design.panels])
        self._factored: tuple[Noise, tuple[Array, bool], float] | None = None
        self.restart()

    def restart(self) -> None:
        self.solution = np.zeros(self.matrices.design.size)

    @property
    def amplitudes(self) -> Array:
        return self.matrices.design.centre(self.solution)

    def _factor(self, noise: Noise) -> tuple[tuple[Array, bool], float]:
        if self._factored is None or self._factored[0] is not noise:
            normal = self.matrices.weighted(1 / noise.level)
            # Lifting the unmeasured modes makes a plain Cholesky give the pseudo-inverse.
            lift = float(np.trace(normal)) / len(normal)
            self._factored = noise, cho_factor(normal + lift * self.matrices.null_projector), lift
        return self._factored[1:]

    def solve(self, noise: Noise, effort: Effort = PRECISE) -> None:
        self.solution = cho_solve(self._factor(noise)[0], (1 / noise.level) @ self.cross)

    def covariance(self, noise: Noise) -> Array:
        """C_N = (X^T N^-1 X)^+, over all parameters."""
        factor, lift = self._factor(noise)
        return cho_solve(factor, np.eye(len(factor[0]))) - self.matrices.null_projector / lift

    def residual(self, solution: Array) -> tuple[Array, Array]:
        """For each band, sum |e_k|^2 / P_k and sum e_k X_k / P_k."""
        normal = self.matrices.normal
        pull = self.cross - (normal.reshape(-1, len(solution)) @ solution).reshape(normal.shape[:2])
        return np.maximum(self.data_power - (self.cross + pull) @ solution, 0), pull

    def power(self, noise: Noise) -> Array:
        return self.residual(self.solution)[0] / noise.level

    def modes(self, noise: Noise) -> Array:
        return self.matrices.modes

    def residual_dof(self, noise: Noise) -> Array:
        return self.matrices.modes - self.matrices.traces(self.covariance(noise)) / noise.level

"""The paper's shortcut: take the periodogram, bridge the dipole's spike, and solve once."""

import numpy as np

from .._base import Array
from .._estimation.band_choice import smooth_bands, with_knee_shape
from .._estimation.fit import Problem
from .._model.noise import Noise
from .._solvers.matrix_free import MatrixFreeSolver

_SPIKE_SHARE = 0.01  # a mode with this much of its row's dipole power belongs to the spike


def interpolated_noise(problem: Problem, solver: MatrixFreeSolver) -> tuple[Noise, Array]:
    """The noise, and the modes counted for each level."""
    bands = smooth_bands(problem.layout, problem.design)
    scale = max(float(np.mean(panel.signal**2)) for panel in problem.design.panels)
    bands = bands.with_level(bands.level * scale)
    # An unweighted fit removes the spike's wings, and gives the gaps something to be filled with.
    solver.solve(bands)
    solver.start_from(solver.amplitudes)
    system, (power, dof) = solver.system(bands), np.zeros((2, len(bands.level)))
    for i, (panel, weights) in enumerate(zip(problem.design.panels, system.weights, strict=True)):
        assert panel.blocks[0].weight is not None
        dipole = system.to_modes(panel.blocks[0].weight.reshape(panel.signal.shape).astype(float)) ** 2
        outside = 1.0 * (dipole <= _SPIKE_SHARE * dipole.sum(axis=2, keepdims=True))
        residual = system.residual_modes(i, solver.solution) * outside
        good_share = panel.good().mean(axis=2, keepdims=True)
        bands.view(power, panel.group)[panel.epochs] = weights.cell_power(residual)
        bands.view(dof, panel.group)[panel.epochs] = weights.cell_power(outside) * good_share
    level = np.empty(len(power))
    for number, group in enumerate(bands.groups):
        q, n = (bands.view(x, number).sum(axis=(0, 1)) for x in (power, dof))
        place, known = np.log(group.edges[1:]), n >= min(4, n.max())
        measured = np.log(np.maximum(q[known] / n[known], 1e-14 * scale))
        bands.view(level, number)[:] = np.exp(np.interp(place, place[known], measured))
    return with_knee_shape(problem.layout, bands.with_level(level), dof), dof

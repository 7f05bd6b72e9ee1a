"""What the sky takes up of a pattern in the samples."""

from collections.abc import Callable

import numpy as np

from .._base import Array
from .system import System

_MOST_ITERATIONS = 60


def taken_up(system: System, source: Callable[[int], Array]) -> Array:
    """The solution for a pattern in place of the data."""
    design, response, size = system.design, np.zeros(system.design.size), 0.0
    for i, (panel, span) in enumerate(zip(design.panels, design.loose, strict=True)):
        response[span] = source(i).take(panel.loose)
        pattern = source(i).astype(float)
        white = np.sum(panel.sample_weights(system.row_weights[i]) * pattern.ravel() ** 2)
        size += min(white, np.sum(pattern * system.filter(i, pattern.copy())))  # a slow one weighs far less
    tolerance_sigma = 0.05 * np.sqrt(design.team.total(size))
    system.solve(response, source, tolerance_sigma=tolerance_sigma, max_iterations=_MOST_ITERATIONS, templates=False)
    return response

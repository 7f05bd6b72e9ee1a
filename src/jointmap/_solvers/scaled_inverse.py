"""The inverse of a small weight matrix whose parameters have different units."""

import numpy as np

from .._base import Array


def scaled_inverse(matrix: Array) -> Array:
    """Rows may differ hugely in scale, and a parameter that the data do not touch gets a huge variance."""
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    return np.linalg.inv(matrix / scale / scale[:, None] + 1e-12 * np.eye(len(scale))) / scale / scale[:, None]

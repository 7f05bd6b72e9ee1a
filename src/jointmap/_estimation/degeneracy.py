"""Name the templates that the data cannot tell apart."""

import numpy as np

from .._base import Array
from .._errors import InputError

_SMALLEST_SHARE = 1e-6


def require_distinct(names: list[str], weight: Array, unshared: Array | None = None) -> None:
    """`weight` is the templates' weight matrix. `unshared` is its diagonal without the sky."""
    diagonal = np.diag(weight)
    for j, name in enumerate(names):
        if not (diagonal if unshared is None else unshared)[j] > 0:
            raise InputError(f"{name} is constant in each segment, so it is degenerate with the segments' offsets")
        if unshared is not None and diagonal[j] < _SMALLEST_SHARE * unshared[j]:
            raise InputError(
                f"{name} is degenerate with the sky: a map reproduces it, so no fit can separate "
                "them. Leave it out, or subtract it with a known amplitude."
            )
    scale = np.sqrt(diagonal if unshared is None else unshared)
    values, vectors = np.linalg.eigh(weight / scale / scale[:, None])
    if values[0] < _SMALLEST_SHARE:
        involved = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.01]
        raise InputError(
            f"{' and '.join(involved)} are degenerate with each other"
            f"{'' if unshared is None else ', given the sky'}. Leave one out."
        )

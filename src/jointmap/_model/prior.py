"""A Gaussian prior on the shared parameters, in the one form that solves, probes and exact matrices all use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import Array, Sparse

ON_TEMPLATES, ON_POLARISATION, ON_LINKS = range(3)


@dataclass(frozen=True, eq=False)
class Prior:
    """rows @ b = centre, each with an error of 1."""

    rows: Sparse
    kind: int  # it seeds the centre that a probe draws
    centre: Array | float = 0.0

    @classmethod
    def on_each(cls, weight: Array, first: int, n_shared: int, kind: int, values: Array | float = 0.0) -> "Prior":
        """The parameters from `first` on are these values, each with its weight."""
        from scipy import sparse

        rows = sparse.diags_array(root := np.sqrt(weight), offsets=first, shape=(len(weight), n_shared), format="csr")
        return cls(rows, kind, root * values)

    @cached_property
    def weight(self) -> Sparse:
        """What it adds to the normal matrix."""
        return (self.rows.T @ self.rows).tocsr()

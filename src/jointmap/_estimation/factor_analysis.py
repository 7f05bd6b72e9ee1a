"""Split a covariance between detectors into own variances D and a few shared modes V: C = diag(D) + V V^T.

Only products of C with a few vectors are needed, so the cost grows with the detectors and not with their square.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._team import Team

_DOF_PER_MODE = 8
_MOST_DENSE = 100  # detectors
_EM_STEPS = 12
_SPARE_VECTORS = 4


class Covariance(NamedTuple):
    diagonal: Array
    times: Callable[[Array], Array]

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Covariance":
        """An estimate may have negative eigenvalues, which no covariance has. They are turned."""
        scale = np.outer(root := np.sqrt(np.diag(matrix)), root)
        values, vectors = np.linalg.eigh(matrix / scale)
        matrix = (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T * scale
        return cls(np.diag(matrix), matrix.__matmul__)

    @classmethod
    def summed(cls, shares: Array, parts: list["Covariance"]) -> "Covariance":
        return cls(
            shares @ [part.diagonal for part in parts],
            lambda vectors: np.tensordot(shares, [part.times(vectors) for part in parts], 1),
        )

    @classmethod
    def of(cls, parts: list[tuple[float, Array]], expected: Array, team: Team) -> "Covariance":
        """The sum of share x R R^T over all ranks' parts. No variance is put far below the `expected` one."""
        n = len(expected)
        if n <= _MOST_DENSE:
            matrix = team.sum(sum((share * (rows @ rows.T) for share, rows in parts), np.zeros((n, n))))
            corrected = any(team.join([share < 0 for share, _ in parts]))  # a correction can overshoot in a thin band
            np.fill_diagonal(matrix, np.maximum(np.diag(matrix), expected * (0.5 if corrected else 1e-6)))
            return cls.of_matrix(matrix)
        diagonal = team.sum(sum((share * np.einsum("dk,dk->d", rows, rows) for share, rows in parts), np.zeros(n)))
        return cls(
            np.maximum(diagonal, 1e-6 * expected),
            lambda vectors: team.sum(
                sum((share * (rows @ (rows.T @ vectors)) for share, rows in parts), np.zeros(vectors.shape))
            ),
        )


def _strongest(covariance: Covariance, own: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of D^-1/2 C D^-1/2 and their vectors, by subspace iteration."""
    n, root = len(own), np.sqrt(own)[:, None]
    if n <= _MOST_DENSE:
        basis = np.eye(n)
    else:
        basis = np.random.default_rng(0).standard_normal((n, min(count + _SPARE_VECTORS, n)))
        for _ in range(3):
            basis = np.linalg.qr(covariance.times(basis / root) / root)[0]
    values, vectors = np.linalg.eigh(basis.T @ (covariance.times(basis / root) / root))
    return values[::-1], basis @ vectors[:, ::-1]


def factorise(covariance: Covariance, dof: float, most: int) -> tuple[Array, Array]:
    """D and V, with no spurious mode. The modes are uncorrelated, and the strongest is first."""
    variance = covariance.diagonal
    n, own, shared = len(variance), variance, np.zeros((len(variance), 0))
    # The largest eigenvalue of pure noise (Marchenko & Pastur), with a margin.
    chance = max((1 + (np.sqrt(n) + 2.5) / np.sqrt(max(dof, 1))) ** 2, 1.1)
    most = min(most, n // 2, int(dof // _DOF_PER_MODE))
    while (known := shared.shape[1]) < most:  # a strong mode hides the weak ones until it is taken out of D
        values, vectors = _strongest(covariance, own, 2 * known + 2)
        rank = min(int(np.count_nonzero(values > chance)), most, 2 * known + 1)
        # A few detectors that are nearly the same have no large eigenvalue, but a tiny one.
        rank = max(rank, int(len(values) == n and values[-1] < 0.1 / chance and dof >= 4 * n))
        if rank <= known:
            break
        rest = max(float(np.sum(variance / own) - values[:rank].sum()), 0) / (n - rank)
        shared = np.sqrt(own)[:, None] * vectors[:, :rank] * np.sqrt(np.maximum(values[:rank] - rest, 0))
        own = np.maximum(variance - np.sum(shared**2, axis=1), 1e-12 * variance)
        for _ in range(_EM_STEPS):
            weighted = shared / own[:, None]
            unexplained = _inverse(np.eye(rank) + weighted.T @ shared)
            cross = covariance.times(gain := weighted @ unexplained)
            shared = cross @ _inverse(unexplained + gain.T @ cross)
            own = np.maximum(variance - np.sum(shared * cross, axis=1), 1e-12 * variance)
    return own, shared @ np.linalg.eigh((shared.T / own) @ shared)[1][:, ::-1]


def _inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)

"""A correction for the weak modes that earlier solves have met, whatever their cause.

A slow solve's Ritz vectors y, with values theta, are nearly the modes that made it slow. Adding y y^T (1 / theta - 1)
to the preconditioner moves each to 1. That never makes it less positive, so a stale mode costs only time.
"""

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design

_WEAK = 0.25
_UNMEASURED = 1e-6  # below this, single precision cannot tell a weak mode from one that nothing measures
_SLOW_ITERATIONS = 12
_RUN = 2048  # numbers that stay in the first cache
_MOST_STEPS = 300  # the time to learn from them grows as the cube
# Of numbers in all the modes. Eight for each sample take a third of an iteration's time.
_FEWEST_NUMBERS, _NUMBERS_A_SAMPLE, _MOST_NUMBERS = 2**22, 8, 2**24


class LearntModes:
    def __init__(self, design: Design) -> None:
        self._team, self._n_shared, self._unit = design.team, design.n_shared, 0.0
        numbers = np.clip(_NUMBERS_A_SAMPLE * design.n_good, _FEWEST_NUMBERS, _MOST_NUMBERS)
        self._room = int(numbers // (design.n_shared + design.team.total(design.size - design.n_shared)))
        self._parts = [np.zeros((0, n), np.float32) for n in (design.n_shared, design.size - design.n_shared)]

    @property
    def count(self) -> int:
        return len(self._parts[0])

    @property
    def most_steps(self) -> int:
        """How many of a solve's first directions are worth keeping."""
        steps = min(2 * self._room, _MOST_STEPS)
        return steps if self.count < self._room and steps >= _SLOW_ITERATIONS else 0

    def learn(self, basis: list[Array], diagonal: Array, beside: Array) -> None:
        """From the vectors of Lanczos's method, and its tridiagonal matrix."""
        if len(basis) < _SLOW_ITERATIONS:
            return
        from scipy.linalg import eigh_tridiagonal

        values, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
        weak = np.flatnonzero((values > _UNMEASURED) & (values < _WEAK))[: self._room - self.count]
        self._unit = self._unit or float(np.abs(basis[0][: self._n_shared]).max()) or 1.0
        mixing = vectors[:, weak] * np.sqrt(1 / values[weak] - 1) / self._unit
        # Not BLAS: all ranks must agree on every bit of the shared part.
        for k, part in enumerate(np.split(np.array(basis), [self._n_shared], axis=1)):
            self._parts[k] = np.vstack([self._parts[k], np.einsum("sm,sn->mn", mixing, part)], dtype=np.float32)

    def add_to(self, out: Array, residual: Array) -> None:
        if not self.count:
            return
        given = np.split((self._unit * residual).astype(np.float32), [self._n_shared])
        shared, own = map(_products, self._parts, given)
        amplitudes = shared + self._team.sum(own)
        out += self._unit * np.concatenate([_mixture(part, amplitudes) for part in self._parts], dtype=float)


@compiled
def _products(modes: Array, values: Array) -> Array:
    found = np.empty(len(modes), np.float32)
    for m in range(len(modes)):
        total, mode = np.float32(0), modes[m]
        for k in range(len(values)):
            total += mode[k] * values[k]
        found[m] = total
    return found


@compiled
def _mixture(modes: Array, amplitudes: Array) -> Array:
    found = np.zeros(modes.shape[1], np.float32)
    for first in range(0, len(found), _RUN):
        run = found[first : first + _RUN]
        for m in range(len(modes)):
            amplitude, mode = amplitudes[m], modes[m, first : first + _RUN]
            for k in range(len(run)):
                run[k] += amplitude * mode[k]
    return found

"""N^-1, and noise drawn from N, on the modes of one panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base import Array, compiled
from .design import Design
from .noise import GroupNoise, Noise
from .panel import Panel

_RUN = 512  # modes that are weighed together, while they are in cache
_STIFF = 1e4  # shared over own variance, past which single precision would lose the weight of a shared mode


@dataclass(frozen=True, eq=False)
class Weights:
    """N^-1 = (diag(1 / level) - U U^T) / P_k in each cell, by Woodbury's identity."""

    bounds: Array
    level: Array  # (epochs, components, cells)
    loadings: Array  # (cells, detectors, modes)
    downdate: Array  # U: (epochs, cells, detectors, modes)
    shape: Array | None

    @classmethod
    def of(cls, noise: GroupNoise, panel: Panel, periodic: bool) -> "Weights":
        level = noise.level[panel.epochs]
        downdate = np.zeros((len(level), *noise.loadings.shape))
        if noise.n_modes:
            own, modes = np.split(level.transpose(0, 2, 1), [noise.n_detectors], axis=2)
            coupling = noise.loadings * np.sqrt(modes)[:, :, None, :]
            weighted = coupling / own[..., None]
            core = np.eye(noise.n_modes) + coupling.swapaxes(2, 3) @ weighted
            solved = np.linalg.solve(np.linalg.cholesky(core), weighted.swapaxes(2, 3))
            downdate = np.ascontiguousarray(solved.swapaxes(2, 3))
        bounds = noise.bounds(panel.length, periodic)
        return cls(bounds, level, noise.loadings, downdate, noise.mode_shape(panel.length, periodic))

    @property
    def length(self) -> int:
        return int(self.bounds[-1])

    @property
    def coupled(self) -> bool:
        return bool(self.loadings.shape[2])

    def of_epoch(self, epoch: int) -> "Weights":
        return replace(self, level=self.level[epoch, None], downdate=self.downdate[epoch, None])

    def diagonal(self) -> Array:
        """Each detector's entry of N^-1, less the shape: (epochs, detectors, cells)."""
        own = self.level[:, : self.loadings.shape[1]]
        return np.maximum(1 / own - np.sum(self.downdate**2, axis=3).swapaxes(1, 2), 1e-12 / own)

    @cached_property
    def _stiff_bins(self) -> int:
        """How many modes there are up to the last stiff one."""
        own, shared = np.split(self.level, [self.loadings.shape[1]], axis=1)
        stiff = (np.einsum("cdm,edc->emc", self.loadings**2, 1 / own) * shared).max(axis=(0, 1)) > _STIFF
        return int(self.bounds[1:][stiff].max(initial=0))

    def weigh(self, modes: Array) -> Array:
        """N^-1 modes, in place. With one epoch, the first axis may instead be a batch."""
        if self.coupled:
            n = self._stiff_bins if modes.dtype == np.float32 else 0
            _weigh_coupled(modes, np.maximum(self.bounds, n), self.level, self.downdate)
            if n:
                slow = modes[..., :n].astype(float)
                _weigh_coupled(slow, np.minimum(self.bounds, n), self.level, self.downdate)
                modes[..., :n] = slow
        else:
            _weigh(modes, self.bounds, self.level)
        if self.shape is not None:
            modes /= self.shape
        return modes

    def whiten(self, modes: Array) -> Array:
        """The part of a residual e that each component explains, in units of its rms. Uses e up.

        A component's likelihood is stationary when the power of this, in a band, equals its
        expectation. Without shared modes it is simply e / sqrt(N).
        """
        if not self.coupled:
            _weigh(modes, self.bounds, np.sqrt(self.level))
            return modes if self.shape is None else modes / np.sqrt(self.shape)
        shared = np.zeros((len(modes), self.loadings.shape[2], modes.shape[2]))
        _add_mixed(shared, self.bounds, self.loadings.swapaxes(1, 2).copy(), self.weigh(modes))
        return self._times_rms(np.concatenate([modes, shared], axis=1))

    def cell_power(self, whitened: Array) -> Array:
        power = np.zeros(self.level.shape)
        _cell_power(whitened, self.bounds, power)
        return power

    def draw(self, keys: Array, dtype: Any = np.float64) -> Array:
        """Noise of covariance N, with exact power and a random sign in each mode.

        `keys` has one seed for each epoch, so the draw does not depend on how work is shared out.
        """
        signs = np.empty((*self.level.shape[:2], self.length), dtype)
        _random_signs(keys, signs.reshape(len(signs), -1))
        own, shared = np.split(self._times_rms(signs), [self.loadings.shape[1]], axis=1)
        own = np.ascontiguousarray(own)
        if self.coupled:
            _add_mixed(own, self.bounds, self.loadings, np.ascontiguousarray(shared))
        return own

    def _times_rms(self, components: Array) -> Array:
        _weigh(components, self.bounds, self.level**-0.5)
        if self.shape is not None:
            components *= np.sqrt(self.shape)
        return components


def panel_weights(design: Design, noise: Noise) -> list[Weights]:
    """Panels with equal noise share one object, so that what follows from it is found once."""
    distinct: dict[tuple[int, int, bytes], Weights] = {}
    found = []
    for panel in design.panels:
        group = noise.groups[panel.group]
        if (key := (panel.group, panel.length, group.level[panel.epochs].tobytes())) not in distinct:
            distinct[key] = Weights.of(group, panel, design.periodic)
        found.append(distinct[key])
    return found


@compiled
def _weigh(modes: Array, bounds: Array, level: Array) -> None:
    for e in range(modes.shape[0]):
        for d in range(modes.shape[1]):
            modes[e, d, 0] = 0
            for cell in range(len(bounds) - 1):
                weight = modes.dtype.type(1 / level[e % len(level), d, cell])
                run = modes[e, d, bounds[cell] : bounds[cell + 1]]
                for k in range(len(run)):
                    run[k] *= weight


@compiled
def _weigh_coupled(modes: Array, bounds: Array, level: Array, downdate: Array) -> None:
    n_detectors, n_shared = downdate.shape[2:]
    shared, kind = np.empty((n_shared, _RUN), modes.dtype), modes.dtype.type
    for e in range(modes.shape[0]):
        for cell in range(len(bounds) - 1):
            u = downdate[e % len(level), cell]
            used = n_shared
            while used and not np.any(u[:, used - 1]):  # fast cells have few modes, or none
                used -= 1
            for first in range(bounds[cell], bounds[cell + 1], _RUN):
                width = min(_RUN, bounds[cell + 1] - first)
                shared[:used] = 0
                for d in range(n_detectors):
                    run = modes[e, d, first : first + width]
                    for m in range(used):
                        factor, total = kind(u[d, m]), shared[m]
                        for k in range(width):
                            total[k] += factor * run[k]
                for d in range(n_detectors):
                    run, weight = modes[e, d, first : first + width], kind(1 / level[e % len(level), d, cell])
                    for k in range(width):
                        run[k] *= weight
                    for m in range(used):
                        factor, total = kind(u[d, m]), shared[m]
                        for k in range(width):
                            run[k] -= factor * total[k]
        modes[e, :, 0] = 0


@compiled
def _add_mixed(out: Array, bounds: Array, mixing: Array, given: Array) -> None:
    """out += mixing @ given, with a matrix for each cell."""
    for e in range(out.shape[0]):
        for cell in range(len(bounds) - 1):
            span = slice(bounds[cell], bounds[cell + 1])
            for row in range(out.shape[1]):
                for column in range(given.shape[1]):
                    factor, run, source = mixing[cell, row, column], out[e, row, span], given[e, column, span]
                    for k in range(len(run) if factor else 0):
                        run[k] += factor * source[k]


@compiled
def _cell_power(modes: Array, bounds: Array, power: Array) -> None:
    for e in range(modes.shape[0]):
        for d in range(modes.shape[1]):
            for cell in range(len(bounds) - 1):
                run, total = modes[e, d, bounds[cell] : bounds[cell + 1]], 0.0
                for k in range(len(run)):
                    total += np.float64(run[k]) * run[k]
                power[e, d, cell] = total


@compiled
def _random_signs(keys: Array, signs: Array) -> None:
    """SplitMix64 (Steele, Lea & Flood 2014): 64 signs a step."""
    for row in range(len(signs)):
        state = keys[row]
        for start in range(0, signs.shape[1], 64):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            run = signs[row, start : start + 64]
            for k in range(len(run)):
                run[k] = 2 * np.int32((bits >> np.uint64(k)) & np.uint64(1)) - 1

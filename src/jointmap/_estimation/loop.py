"""The loop of Section 3: solve for the amplitudes, re-estimate the noise from the residual, repeat.

    N_alpha = sum over k in alpha of |e_k|^2 / P_k, divided by dof_alpha

The estimators differ in dof_alpha alone: n_alpha + 2 nu (joint), n_alpha + 2 nu - 2 (marginal), or
n_alpha - h_alpha (REML), where h_alpha is what the fit absorbs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._base import Array
from .._errors import InputError, require_choice
from .._model.noise import Noise, pool
from .._solvers.interface import PRECISE, Effort, Solver

ESTIMATORS = ("reml", "joint", "marginal")
MAX_NOISE_ITERATIONS = 100
# A band that the fit absorbs almost whole says little, and moves in shorter steps.
_FEW_DOF = 4.0
_BOLD_ITERATIONS = 12
_BANDS, _ZONES = range(2)  # the two ties
_TURNS = 4


@dataclass(frozen=True)
class Estimator:
    name: str = "reml"
    prior_nu: float = 1.0  # P(N_alpha) ~ N_alpha^-nu; REML takes no prior
    lowest_level: Array | float = 0.0  # keeps noiseless data from dividing by zero
    # Further limits, from the new levels and the share of each one's modes that the fit leaves.
    floor: Callable[[Noise, Array], Array] | None = None

    def __post_init__(self) -> None:
        require_choice("the estimator", self.name, ESTIMATORS)

    def dof(self, solver: Solver, noise: Noise, fitted: bool = True) -> Array:
        if self.name == "reml":
            return solver.residual_dof(noise) if fitted else solver.modes(noise)
        modes = solver.modes(noise)
        in_band = pool(modes, noise.ties[0])
        total = in_band + 2 * self.prior_nu - 2 * (self.name == "marginal")
        if np.any(empty := (total <= 0) & (in_band > 0)):
            bands = ", ".join(map(str, np.unique(noise.ties[0][empty])[:20]))
            raise InputError(
                f"the {self.name} posterior has no maximum: n_alpha + 2 nu"
                f"{' - 2' * (self.name == 'marginal')} <= 0 in bands {bands}. "
                "Widen the bands or raise nu."
            )
        return modes * total / np.maximum(in_band, 1e-30)


@dataclass(frozen=True, eq=False)
class Step:
    """The state after an iteration; step 0 is the start."""

    amplitudes: Array
    noise: Noise
    power: Array  # of the residual, in units of the new levels
    dof: Array
    eta_map: float = np.nan
    eta_noise: float = np.nan
    change_sigma: float = np.inf  # the largest move of a noise band, over its error


def eta(new: Array, old: Array) -> float:
    """The paper's measure of change, eta_T or eta_N."""
    scale = max(np.abs(new).max(initial=0), np.abs(old).max(initial=0)) or 1.0
    new, old = new / scale, old / scale
    return float(np.sum((new - old) ** 2 / np.maximum(new**2 + old**2, 1e-300)) / max(len(new), 1))


class Momentum:
    """Longer steps for levels that creep the same way again and again.

    They do where two components can each explain the same power. The fixed point is unchanged.
    Two ties can pull against each other, and long steps would then swing for ever. So they shorten with time.
    """

    def __init__(self) -> None:
        self._last: Array | float = 0.0
        self._gain: Array | float = 1.0
        self._calls = 0

    def __call__(self, moves: Array) -> Array:
        creeping = (moves * self._last > 0) & (np.abs(moves) * self._gain > 0.4 * np.abs(self._last))
        self._calls += 1
        most = np.clip(8 * 0.85 ** (self._calls - _BOLD_ITERATIONS), 1, 8)
        self._gain = np.where(creeping, np.minimum(1.5 * self._gain, most), 1)
        self._last = moves
        return moves + np.clip((self._gain - 1) * moves, -1, 1)


def _moves(noise: Noise, power: Array, dof: Array, reml: bool) -> Array:
    """The changes of ln N, by band and by zone, that make each one's power equal its dof."""
    has_zones = any(group.stretch.any() for group in noise.groups)
    moves = np.zeros((2, len(power)))
    # Bands and zones overlap, so they take turns. The bands go last.
    turns = [_BANDS, _ZONES] * _TURNS if has_zones else []
    for which in [*turns, _BANDS]:
        tie = noise.ties[which]
        counted, found = pool(dof, tie), pool(power * np.exp(-moves.sum(axis=0)), tie)
        if which == _BANDS:
            # A few modes leave such a level uncertain, and too low costs far more than too high. A prior that rises
            # as its root keeps it about one sigma above zero (Chung et al. 2013).
            found += noise.is_slowest_shared * np.minimum(counted, 1)
        damping = np.maximum(_FEW_DOF - counted, 0) if reml else counted == 0
        moves[which] += np.log(np.maximum((found + damping) / (counted + damping), 1e-30))
    return moves


def _step(
    solver: Solver, noise: Noise, estimator: Estimator, before: Array | None, momentum: Momentum | None = None
) -> Step:
    """Update the noise. `before` is the amplitudes of the step before, if there was one."""
    power, dof = solver.power(noise), estimator.dof(solver, noise, fitted=before is not None)
    moves = _moves(noise, power, dof, estimator.name == "reml")
    longer = momentum(moves) if momentum else moves
    # The estimate itself, and the levels that are taken for the next solve.
    level, taken = (np.maximum(noise.level * np.exp(m.sum(axis=0)), estimator.lowest_level) for m in (moves, longer))
    if before is None:
        return Step(solver.amplitudes, noise.with_level(taken), power * noise.level / taken, dof)
    # A component that holds a small share of its modes' variance is that much less well measured.
    share = np.minimum(dof / np.maximum(solver.modes(noise), 1e-9), 1)
    floor = estimator.floor(noise.with_level(level), share) if estimator.floor else 0.0
    is_estimated = level >= floor  # a floor only follows other bands, which are judged by their own errors
    level, taken = np.maximum(level, floor), np.maximum(taken, floor)
    new, amplitudes = noise.with_level(taken), solver.amplitudes
    moved = is_estimated * dof * share * np.log(level / noise.level)
    change = max(
        np.max(np.abs(pool(moved, tie)) / np.sqrt(2 * np.maximum(pool(dof * share, tie), _FEW_DOF)))
        for tie in noise.ties
    )
    etas = eta(amplitudes, before), eta(taken, noise.level)
    return Step(amplitudes, new, power * noise.level / level, dof, *etas, float(change))


def first_step(solver: Solver, bands: Noise, estimator: Estimator, start: str = "zero") -> Step:
    """The periodogram of the data ("zero"), or of what the white-noise map leaves ("raw")."""
    require_choice("the start", start, ("zero", "raw"))
    if start == "raw":
        solver.solve(bands)
    return _step(solver, bands, estimator, None)


def iterate(
    solver: Solver, noise: Noise, estimator: Estimator, momentum: Momentum | None = None, effort: Effort = PRECISE
) -> Iterator[Step]:
    """Iterations from the given noise and the solver's solution, without end."""
    amplitudes = solver.amplitudes
    while True:
        solver.solve(noise, effort)
        yield (step := _step(solver, noise, estimator, amplitudes, momentum))
        amplitudes, noise = step.amplitudes, step.noise


def settle(
    steps: Iterator[Step],
    tolerance_sigma: float,
    max_iterations: int = MAX_NOISE_ITERATIONS,
    watch: Callable[[Step], None] = lambda step: None,
) -> Step:
    """Iterate until no band moves by `tolerance_sigma` of its error, or give up."""
    for step in islice(steps, max_iterations):
        watch(step)
        if step.change_sigma < tolerance_sigma:
            break
    return step

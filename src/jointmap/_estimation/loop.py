"""The loop of Section 3: solve for the amplitudes, re-estimate the noise from the residual, repeat.

    N_alpha = sum over k in alpha of |e_k|^2 / P_k, divided by dof_alpha

The estimators differ in dof_alpha alone: n_alpha + 2 nu (joint), n_alpha + 2 nu - 2 (marginal), or
n_alpha - h_alpha (REML), where h_alpha is what the fit absorbs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._base import Array, InputError, require_choice
from .._model.noise import Noise, pool
from .._solvers.interface import Solver

ESTIMATORS = ("reml", "joint", "marginal")
MAX_NOISE_ITERATIONS = 100
# A band that the fit absorbs almost whole says little, and moves in shorter steps.
_FEW_DOF = 4.0


@dataclass(frozen=True)
class Estimator:
    name: str = "reml"
    prior_nu: float = 1.0  # P(N_alpha) ~ N_alpha^-nu; REML takes no prior
    lowest_level: Array | float = 0.0  # keeps noiseless data from dividing by zero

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


def _rescale(noise: Noise, power: Array, dof: Array, estimator: Estimator) -> Noise:
    """The levels at which each band's, and each zone's, power equals its degrees of freedom."""
    bands, zones = noise.ties
    local = any(group.stretch.any() for group in noise.groups)
    factor = np.ones(len(power))
    for tie in [bands, zones] * 4 + [bands] if local else [bands]:
        counted = pool(dof, tie)
        damping = np.maximum(_FEW_DOF - counted, 0) if estimator.name == "reml" else counted == 0
        factor *= np.maximum((pool(power / factor, tie) + damping) / (counted + damping), 1e-30)
    return noise.with_level(np.maximum(noise.level * factor, estimator.lowest_level))


def _step(solver: Solver, noise: Noise, estimator: Estimator, before: Step | None) -> Step:
    power, dof = solver.power(noise), estimator.dof(solver, noise, fitted=before is not None)
    new = _rescale(noise, power, dof, estimator)
    power = power * noise.level / new.level
    if before is None:
        return Step(solver.amplitudes, new, power, dof)
    moved = dof * np.log(new.level / noise.level)
    change = max(
        np.max(np.abs(pool(moved, tie)) / np.sqrt(2 * np.maximum(pool(dof, tie), _FEW_DOF)))
        for tie in noise.ties
    )
    amplitudes = solver.amplitudes
    etas = eta(amplitudes, before.amplitudes), eta(new.level, noise.level)
    return Step(amplitudes, new, power, dof, *etas, float(change))


def first_step(solver: Solver, bands: Noise, estimator: Estimator, start: str = "zero") -> Step:
    """The periodogram of the data ("zero"), or of what the white-noise map leaves ("raw")."""
    require_choice("the start", start, ("zero", "raw"))
    if start == "raw":
        solver.solve(bands)
    return _step(solver, bands, estimator, None)


def iterate(
    solver: Solver, noise: Noise, estimator: Estimator, rough: bool = False
) -> Iterator[Step]:
    """Iterations from the given noise and the solver's solution, without end."""
    step = Step(solver.amplitudes, noise, noise.level, noise.level)
    while True:
        solver.solve(step.noise, rough)
        yield (step := _step(solver, step.noise, estimator, step))


def settle(
    solver: Solver,
    noise: Noise,
    estimator: Estimator,
    tolerance_sigma: float,
    max_iterations: int = MAX_NOISE_ITERATIONS,
    watch: Callable[[Step], None] = lambda step: None,
    rough: bool = False,
) -> Step:
    """Iterate until no band moves by `tolerance_sigma` of its error, or give up."""
    for count, step in enumerate(iterate(solver, noise, estimator, rough), start=1):
        watch(step)
        if step.change_sigma < tolerance_sigma or count >= max_iterations:
            break
    return step

"""The loop on users' data, where the model's structure must be found too.

The paper alternates two equations, which `settle` runs:

    b = (X^T N^-1 X)^-1 X^T N^-1 d          N_alpha = sum over k in alpha of |d - X b|_k^2 / P_k / dof_alpha

`search` puts one more step around them: ask the finders what the residual shows, and adopt it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._model.findings import Findings
from .._settings import Progress
from . import loop
from .anchor import anchor_templates
from .finders import DETAILS, FAULTS, SCREENS
from .fit import Fit, Options, Problem, State
from .floors import Floor
from .start import first_noise

NOISE_TOLERANCE_SIGMA = 0.2
_ROUGH_TOLERANCE_SIGMA = 2.0
_DRAFT_TOLERANCE_SIGMA = 1.0
_ROUGH_ITERATIONS = 15
_BETWEEN_FAULTS = 2  # iterations; the next change would undo any more
_ROUNDS = 14


@dataclass(frozen=True)
class Watcher:
    progress: Progress = lambda what, fraction: None
    save: Callable[[State], None] = lambda state: None
    hopeless: Callable[[Fit], bool] = lambda fit: False  # asked when the solves crawl; True ends the search


def search(build: Callable[[Findings], Problem], options: Options, watcher: Watcher, state: State) -> Fit:
    """`state` is new, or that of an interrupted search."""
    fit = Fit(build, options, state)
    settle(fit, "first estimate", watcher)
    asked_after: dict[object, int] = {}
    for phase, finders in enumerate((FAULTS, DETAILS)):
        content = 0  # finders in a row that have nothing to add
        for turn, finder in enumerate(finders * (_ROUNDS if finders is FAULTS else 1)):
            if content == len(finders) or phase < state.phase:
                break
            watcher.progress(finder.name, _fraction_done(state, phase + min(turn / len(finders), 1)))
            content += 1
            if asked_after.get(finder.find) == len(state.history) + sum(state.changes.values()):
                continue  # it has seen this very fit
            while state.changes.get(finder.name, 0) < finder.most_changes:
                if (change := finder.find(fit)) is None:
                    asked_after[finder.find] = len(state.history) + sum(state.changes.values())
                    break
                state.changes[finder.name] = state.changes.get(finder.name, 0) + 1
                if not change.minor:
                    content = 0 if change.last else 1  # after a `last` change, this finder has yet to say so
                fit.adopt(change)
                settle(
                    fit,
                    finder.name,
                    watcher,
                    _BETWEEN_FAULTS if finders is FAULTS and state.noise else _ROUGH_ITERATIONS,
                )
                if change.last:
                    break
            if not fit.solver.converged and watcher.hopeless(fit):
                return fit
        state.phase = max(state.phase, phase + 1)
        if fit.caution:
            fit.caution = 0.0
            settle(fit, "quiet detectors", watcher)
    settle(fit, "noise and map", watcher, final=True)
    return fit


def settle(fit: Fit, name: str, watcher: Watcher, most: int = _ROUGH_ITERATIONS, final: bool = False) -> None:
    """Solve, and estimate the noise again until it rests: roughly, unless this is the `final` time."""
    state = fit.state
    if state.noise is None:
        for screen in () if state.history else SCREENS:
            if change := screen(fit):
                fit.adopt(change)
        state.noise = first_noise(fit)
        if fit.caution:
            state.noise = fit.noise.with_level(np.maximum(fit.noise.level, fit.caution))
    anchor_templates(fit)
    if not fit.estimating:
        fit.solver.solve(fit.noise, rough=not final)
        return

    def watch(step: loop.Step) -> None:
        state.history.append(
            {"stage": name, "eta_map": step.eta_map, "eta_noise": step.eta_noise, "change_sigma": step.change_sigma}
        )
        state.noise, state.amplitudes = step.noise, step.amplitudes
        watcher.progress(f"{name}, iteration {len(state.history)}", _fraction_done(state, state.phase))
        watcher.save(state)

    # Structure is judged against what the fit leaves of pure noise, so that part is REML.
    kind = fit.options.estimator if final else "reml"
    estimator = loop.Estimator(kind, lowest_level=np.maximum(fit.lowest_level(fit.noise), fit.caution), floor=Floor())
    steps = loop.iterate(fit.solver, fit.noise, estimator, loop.Momentum(), rough=not final)
    limits = (NOISE_TOLERANCE_SIGMA, fit.options.max_iterations) if final else (_ROUGH_TOLERANCE_SIGMA, most)
    # Under shared noise the last digit of a solve is slow, and only the map needs it.
    drafts = final and any(group.n_modes for group in fit.noise.groups)
    fit.solver.draft_sigma = _DRAFT_TOLERANCE_SIGMA * drafts
    fit.step = loop.settle(steps, *limits, watch)
    fit.solver.draft_sigma = 0.0
    if drafts:
        fit.solver.solve(fit.noise)


def _fraction_done(state: State, phases: float) -> float:
    """A guess, since the data decide how many rounds there are. Each noise iteration takes a share of what is left."""
    return float(1 - (1 - 0.3 * phases) * 0.93 ** min(n := len(state.history), 8) * 0.97 ** max(n - 8, 0))


def converged(fit: Fit) -> bool:
    return fit.solver.converged and (not fit.estimating or fit.step.change_sigma < NOISE_TOLERANCE_SIGMA)

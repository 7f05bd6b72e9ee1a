"""The loop on users' data, where the model's structure must be found too.

The paper alternates two equations, which `settle` runs:

    b = (X^T N^-1 X)^-1 X^T N^-1 d          N_alpha = sum over k in alpha of |d - X b|_k^2 / P_k / dof_alpha

`search` puts one more step around them: ask the finders what the residual shows, and adopt it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .._model.findings import Findings
from .._settings import Progress
from . import loop
from .finders import FINDERS, SCREENS
from .fit import Fit, Options, Problem, State
from .floors import floor_under
from .start import first_noise

NOISE_TOLERANCE_SIGMA = 0.2
_ROUGH_TOLERANCE_SIGMA = 2.0
_ROUGH_ITERATIONS = 15


@dataclass(frozen=True)
class Watcher:
    progress: Progress = lambda what, fraction: None
    save: Callable[[State], None] = lambda state: None
    hopeless: Callable[[Fit], bool] = lambda fit: False  # asked when the solves crawl; True ends the search


def search(build: Callable[[Findings], Problem], options: Options, watcher: Watcher, state: State) -> Fit:
    """`state` is new, or that of an interrupted search."""
    fit = Fit(build, options, state)
    state.turns = state.turns or {finder.name: finder.turns for finder in FINDERS}
    resting: set[str] = set()  # finders that found nothing, and have seen no change that concerns them since
    settle(fit, "first estimate", watcher)
    while finder := next((f for f in FINDERS if state.turns[f.name] and f.name not in resting), None):
        if not fit.solver.converged and watcher.hopeless(fit):
            return fit
        watcher.progress(finder.name, FINDERS.index(finder) / len(FINDERS))
        if (change := finder.find(fit)) is None:
            resting.add(finder.name)
            continue
        state.turns[finder.name] -= 1
        resting = {f.name for f in FINDERS if f.name in resting and not f.wakes_after(finder)}
        fit.adopt(change)
        settle(fit, finder.name, watcher)
    settle(fit, "noise and map", watcher, final=True)
    return fit


def settle(fit: Fit, name: str, watcher: Watcher, final: bool = False) -> None:
    """Solve, and estimate the noise again until it rests: roughly, unless this is the `final` time."""
    state = fit.state
    if state.noise is None:
        for screen in () if state.history else SCREENS:
            if change := screen(fit):
                fit.adopt(change)
        state.noise = first_noise(fit)
    if not fit.estimating:
        fit.solver.solve(fit.noise, rough=not final)
        return

    def watch(step: loop.Step) -> None:
        state.history.append(
            {"stage": name, "eta_map": step.eta_map, "eta_noise": step.eta_noise, "change_sigma": step.change_sigma}
        )
        state.noise, state.amplitudes = step.noise, step.amplitudes
        watcher.progress(f"{name}, iteration {len(state.history)}", -1)
        watcher.save(state)

    # Structure is judged against what the fit leaves of pure noise, so that part is REML.
    kind = fit.options.estimator if final else "reml"
    estimator = loop.Estimator(kind, lowest_level=fit.lowest_level(fit.noise), floor=floor_under)
    steps = loop.iterate(fit.solver, fit.noise, estimator, loop.Momentum(), rough=not final)
    limits = (
        (NOISE_TOLERANCE_SIGMA, fit.options.max_iterations) if final else (_ROUGH_TOLERANCE_SIGMA, _ROUGH_ITERATIONS)
    )
    fit.step = loop.settle(steps, *limits, watch)


def converged(fit: Fit) -> bool:
    return fit.solver.converged and (not fit.estimating or fit.step.change_sigma < NOISE_TOLERANCE_SIGMA)

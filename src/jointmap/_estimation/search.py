"""The season's loop: the paper's two steps, on data whose model must be found too.

    the sky, given every model      b = (X^T N^-1 X)^-1 X^T N^-1 d
    the models, given the sky       N_alpha = sum over k in alpha of |d - X b|_k^2 / P_k / dof_alpha

`refit` alternates those for the noise's levels. `search` does it for all else: it asks the finders what the residual
shows, and adopts that. No finder changes the model itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._settings import Progress
from .._solvers.interface import DRAFT, PRECISE, ROUGH, Effort
from . import loop
from .anchor import anchor_templates
from .finders import LAST, PHASES, SCREENS, SEASON_SCREENS
from .fit import Fit, Snapshot
from .floors import Floor, floored
from .model import Model
from .start import first_noise

NOISE_TOLERANCE_SIGMA = 0.2
_ROUGH_TOLERANCE_SIGMA = 2.0
_FIRST_ITERATIONS = 4
_MOST_STALLS = 3
# A fit can be resumed exactly only where its solver starts afresh, which costs a few iterations. So that is done for a
# checkpoint's sake only once there are many to lose, and they took long: this many samples take about ten seconds.
_WORTH_KEEPING_ITERATIONS, _WORTH_KEEPING_SAMPLES = 20, 2**30


@dataclass(frozen=True)
class Watcher:
    progress: Progress = lambda what, fraction: None
    save: Callable[[Snapshot], None] = lambda snapshot: None


def search(fit: Fit, watcher: Watcher) -> Fit:
    """`fit` is new, or was made from a snapshot of an interrupted search."""
    screens = SEASON_SCREENS if fit.options.gathers else SCREENS
    for screen in () if fit.model.history else screens:
        if proposal := screen(fit):
            fit.adopt(proposal.model)
    while True:
        final = fit.model.agenda.phase >= len(PHASES)
        refit(fit, watcher, final)  # the sky, given every model
        model = LAST(fit).model if final else _next_model(fit, watcher)  # the models, given the sky
        if final and not fit.would_change(model):
            fit.adopt(model)
            return fit
        fit.adopt(model, afresh=_is_worth_keeping(fit))
        if fit.starts_afresh:
            watcher.save(fit.snapshot())


def _next_model(fit: Fit, watcher: Watcher) -> Model:
    """Ask the finders in turn, until one proposes a change or the agenda ends."""
    agenda, finder = fit.model.agenda.due(PHASES)
    while finder:
        watcher.progress(finder.name, _fraction_done(fit.model))
        has_a_say = not fit.noiseless and (fit.estimating or not finder.shapes_noise)
        has_a_say &= finder.of_the_season or not fit.options.gathers
        if has_a_say and (proposal := finder.find(fit)):
            if fit.would_change(proposal.model):
                return replace(proposal.model, agenda=agenda.after_change(finder, proposal.ends_turn, proposal.minor))
            fit.adopt(proposal.model)
            agenda = agenda.without(finder) if proposal.is_final else agenda
        agenda, finder = agenda.after_nothing(finder).due(PHASES)
    return replace(fit.model, agenda=agenda)


def _is_worth_keeping(fit: Fit) -> bool:
    iterations = fit.solver.own_iterations
    return iterations >= _WORTH_KEEPING_ITERATIONS and iterations * fit.design.n_good >= _WORTH_KEEPING_SAMPLES


def refit(fit: Fit, watcher: Watcher, final: bool = False) -> None:
    """Solve, and estimate the noise again until it rests: roughly, unless this is the `final` time."""
    from_nothing = fit.model.noise is None
    if final or fit.model.agenda.phase:
        fit.solver.complete_probes()
    noise = first_noise(fit) if from_nothing else fit.noise
    fit.record(noise=floored(fit, noise) if fit.estimating else noise)
    if not (from_nothing or fit.model.history) and fit.estimating:  # a sky that is far from solved would pass for noise
        fit.solver.solve(fit.noise, ROUGH)
    anchor_templates(fit)
    if not fit.estimating:
        fit.solver.solve(fit.noise, PRECISE if final else ROUGH)
    elif final:
        _settle_finally(fit, watcher)
    else:
        _settle_roughly(fit, watcher, from_nothing)


def _settle_roughly(fit: Fit, watcher: Watcher, is_first: bool) -> None:
    """Structure is judged against what the fit leaves of pure noise, so this is always REML."""
    phase, record = PHASES[fit.model.agenda.phase], partial(_record, fit, watcher, fit.model.agenda.last_change)
    steps = _steps(fit, "reml", ROUGH._replace(most_iterations=phase.most_solver_iterations))
    most = max(phase.most_iterations, _FIRST_ITERATIONS) if is_first else phase.most_iterations
    fit.step = loop.settle(steps, _ROUGH_TOLERANCE_SIGMA, most, record)


def _settle_finally(fit: Fit, watcher: Watcher) -> None:
    """Under shared noise the last digit of a solve is slow, and only the map needs it."""
    effort, record = DRAFT if fit.noise.is_shared else PRECISE, partial(_record, fit, watcher, "noise and map")
    steps = _while_solvable(fit, _steps(fit, fit.options.estimator, effort))
    fit.step = loop.settle(steps, _noise_tolerance_sigma(fit), fit.options.max_iterations, record)
    if effort is DRAFT:
        fit.solver.solve(fit.noise)


def _steps(fit: Fit, estimator: str, effort: Effort) -> Iterator[loop.Step]:
    lowest = np.maximum(fit.lowest_level(fit.noise), fit.model.suspect_floor)
    bounded = loop.Estimator(estimator, lowest_level=lowest, floor=Floor(fit))
    return loop.iterate(fit.solver, fit.noise, bounded, loop.Momentum(), effort)


def _record(fit: Fit, watcher: Watcher, stage: str, step: loop.Step) -> None:
    entry = {"stage": stage, "eta_map": step.eta_map, "eta_noise": step.eta_noise, "change_sigma": step.change_sigma}
    fit.record(noise=step.noise, history=(*fit.model.history, entry))
    watcher.progress(f"{stage}, iteration {len(fit.model.history)}", _fraction_done(fit.model))


def _while_solvable(fit: Fit, steps: Iterator[loop.Step]) -> Iterator[loop.Step]:
    """Weights that lose the sky also stall the solves, and each further step makes both worse."""
    stalled = 0
    while stalled < _MOST_STALLS:
        yield next(steps)
        stalled += not fit.solver.converged


def _fraction_done(model: Model) -> float:
    """A guess, since the data decide how many rounds there are. Each noise iteration takes a share of what is left."""
    n = len(model.history)
    return float(1 - (1 - 0.6 * model.agenda.phase / len(PHASES)) * 0.93 ** min(n, 8) * 0.97 ** max(n - 8, 0))


def _noise_tolerance_sigma(fit: Fit) -> float:
    """Safer weights are not the noise, and need not be precise."""
    return _ROUGH_TOLERANCE_SIGMA if fit.model.losses else NOISE_TOLERANCE_SIGMA


def converged(fit: Fit) -> bool:
    return fit.solver.converged and (not fit.estimating or fit.step.change_sigma < _noise_tolerance_sigma(fit))

"""The Gauss-Newton steps of what all detectors have alike: the mean delay, the smear and the high-pass."""

from collections.abc import Callable, Iterator

import numpy as np

from .._base import Array
from .._model.panel import Panel
from .._solvers.probes import Source
from .._solvers.system import System
from .._solvers.taken_up import taken_up
from .derivatives import Derivatives, Quantity
from .fit import Fit
from .measurable import LEAST_SHARE, is_crossed
from .priors import Estimate
from .votes import scatter_of, solved_steps, twins_of, votes_of

_MOST_ITERATIONS = 60
_UNFORESEEN = 0.1  # of the pixels' own misfit is of higher order, at two or three pixels a beam


def refitted_without_slack(fit: Fit) -> tuple[System, Array]:
    """The fit once more, with no loose samples.

    Slack takes the weight from the very samples that show a delay. The pixels' own misfit is the same in both
    directions of the scan, and so cancels in it, if they cross often enough.
    """
    system, solution = fit.system, fit.solver.solution
    if fit.design.n_loose and is_crossed(fit):
        system = System(fit.design.without_slack(), fit.noise, weights=system.weights)
        solution = solution[: system.design.size].copy()
        system.solve(solution, tolerance_sigma=1.0, fraction=1e-4, max_iterations=_MOST_ITERATIONS)
    return system, solution


def shared_steps(
    fit: Fit, sure: Derivatives, terms: list[Quantity], system: System, solution: Array
) -> dict[Quantity, Estimate]:
    """For all detectors at once. Each costs a solve, for the sky's own response to its pattern.

    Where the sky takes up most of a pattern, what is left is much like the pixels' own misfit. So that is foreseen.
    """
    panels, derivatives, n = system.design.panels, Derivatives(fit, fit.solver.solution), len(terms)
    sources = patterns_as_data(fit, sure, terms, panels)
    responses = [taken_up(system, source) for source in sources]

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        fits: list[tuple[Array, Source]] = [(solution, None), *zip(responses, sources, strict=True)]
        weighted = [system.weighted_residual(i, *own) * panels[i].good() for own in fits]
        twins = twins_of(fit, sure, terms)(i)
        for term, smooth, source, response in zip(terms, twins, sources, responses, strict=False):
            pattern = source(i)
            # What the sky can take up of a twin adds nothing to the votes' sum, and much to their scatter.
            share = np.clip(np.sum(smooth.ravel() * pattern.ravel()) / (np.sum(pattern**2) + 1e-300), 0, 1)
            left = smooth.ravel() - share * derivatives.scanned(i, response).ravel()
            # A lag that is not yet fitted passes for slow noise, and takes the weight from its own pattern.
            if term is Quantity.MEAN_DELAY and is_crossed(fit):
                yield smooth, system.filter(i, pattern.astype(float)) * panels[i].good()
            else:
                yield smooth, panels[i].sample_weights(system.row_weights[i]) * pattern.ravel()
            yield from ((left, own) for own in weighted)

    sums = votes_of(fit, pairs, (n, 3 + n)).sum(axis=2, keepdims=True)
    whole, votes, weights, of_misfit = np.abs(sums[:, 0].sum(axis=(1, 2))), sums[:, 1], sums[:, 2:-1], sums[:, -1]
    kept, steps, pole = np.einsum("kkdc->kd", weights), dict.fromkeys(terms, Estimate.unmeasured(1)), Quantity.HIGH_PASS
    # An integral is mostly slow, where white noise is no yardstick.
    measured = [k for k, term in enumerate(terms) if kept[k, 0] > (0 if term is pole else LEAST_SHARE * whole[k])]
    if terms[0] is Quantity.MEAN_DELAY and not (0 in measured and is_crossed(fit)):
        steps[Quantity.MEAN_DELAY] = _between_rows(fit, responses[0])
        measured = [k for k in measured if not steps[terms[k]].measured.any()]

    def together(used: list[int]) -> dict[Quantity, Estimate]:
        if not used:
            return {}
        steps, biases = (
            solved_steps(x[used], weights[used][:, used], kept[used]) for x in (votes - of_misfit, of_misfit)
        )
        return {
            terms[k]: step.widened(_UNFORESEEN * bias.value) for k, step, bias in zip(used, steps, biases, strict=True)
        }

    found = together(measured)
    # A high-pass is much like a lag, and one that is not there would only make the lag uncertain.
    if pole in found and not (pole.has_moved(fit) or found[pole].value[0] > max(found[pole].sigma[0], pole.least(fit))):
        found = together([k for k in measured if terms[k] is not pole])
    return steps | found


def patterns_as_data(
    fit: Fit, sure: Derivatives, terms: list[Quantity], panels: list[Panel]
) -> list[Callable[[int], Array]]:
    """Each quantity's pattern, and then the pixels' own misfit, as data for a solve."""
    derivatives, located = Derivatives(fit, fit.solver.solution), fit.design.interpolates

    def of_panel(i: int) -> list[Array]:
        misfit = sure.within_pixels(i) if located else np.zeros(panels[i].signal.size)
        patterns = [derivatives.pattern(i, term) for term in terms]
        return [own.reshape(panels[i].signal.shape) for own in (*patterns, misfit)]

    patterns = fit.design.team.collect(of_panel, range(len(panels)))
    return [[own[k] for own in patterns].__getitem__ for k in range(len(terms) + 1)]


def _between_rows(fit: Fit, response: Array) -> Estimate:
    """A lag that the map has taken up, because each row of a raster has pixels of its own.

    Rows that run in opposite directions are then shifted against each other. So the roughness of the map,
    its departure from the mean of its neighbours, stands in for the residual.
    """
    design, (smooth, rough) = fit.design, np.zeros((2, 2, fit.design.n_sky))
    for k, solution in enumerate((fit.solver.solution, response)):
        smooth[k, :: design.n_stokes] = fit.sky.smoothed(intensity := solution[design.intensity])
        rough[k, :: design.n_stokes] = intensity - smooth[k, :: design.n_stokes]
    derivatives = Derivatives(fit, smooth[0])

    def pairs(i: int) -> list[tuple[Array, Array]]:
        pattern = derivatives.pattern(i, Quantity.DELAY).ravel() * design.panels[i].good().ravel()
        return [(pattern, other) for other in (*(derivatives.scanned(i, own) for own in rough), pattern)]

    votes, weights, whole = votes_of(fit, pairs, (3,)).sum(axis=1)
    if not weights.sum() > LEAST_SHARE * whole.sum() > 0:
        return Estimate.unmeasured(1)
    value = np.array([votes.sum() / weights.sum()])
    return Estimate(value, np.sqrt([scatter_of(votes - weights * value, weights)]) / weights.sum() + 1e-300)

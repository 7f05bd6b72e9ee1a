"""The Gauss-Newton step of each quantity in a detector's response, with its error.

For a pattern J and its twin T, the step is (T^T N^-1 e) / (T^T N^-1 J'), where J' is what the sky cannot take up of J.
"""

from collections.abc import Iterator

import numpy as np

from .._base import MAD_TO_SIGMA, Array
from .._model.weights import Weights
from .chance import hinted
from .derivatives import Derivatives, Quantity, sure_sky, twin
from .evidence import Voters, firm_residual, weighted_residual
from .fit import Fit
from .measurable import LEAST_SHARE, is_crossed, measurable, worth_a_look
from .priors import Estimate
from .shared_steps import patterns_as_data, refitted_without_slack, shared_steps
from .votes import solved_steps, twins_of, votes_of

_SMALL_DELAY = 0.3  # of the time across a pixel
_MISFIT_MARGIN = 2.0  # over what is foreseen, as under two pixels a beam. More than that is a fault's.
_SHARPER = 3.0  # errors from a source's skirts may be too small by so much


def sky_steps(fit: Fit) -> dict[Quantity, Estimate]:
    """For those quantities that the sky has anything to say about."""
    if not fit.design.n_pixels or not (wanted := measurable(fit)) or not (sky := sure_sky(fit)).any():
        return {}
    sure = Derivatives(fit, sky)
    if (looks := worth_a_look(fit, sure, wanted)) <= {Quantity.GAIN}:
        return _own_steps(fit, sure, list(looks))
    # These two are odd in the scan's direction.
    odd: list[Quantity] = [q for q in wanted if q is Quantity.MEAN_DELAY or (q is Quantity.HIGH_PASS and q in looks)]
    steps = shared_steps(fit, sure, odd, *refitted_without_slack(fit)) if odd else {}
    # While the mean delay is far out, it passes for any other error of pointing.
    delay = steps.get(Quantity.MEAN_DELAY, Estimate.unmeasured(1))
    if delay.matters(_SMALL_DELAY * Quantity.DELAY.unit(fit)) and hinted(delay.chi2):
        wanted = [quantity for quantity in wanted if quantity is Quantity.GAIN]
    if Quantity.SMEAR in wanted:
        steps |= shared_steps(fit, sure, [Quantity.SMEAR], fit.system, fit.solver.solution)
    return steps | _own_steps(fit, sure, [quantity for quantity in wanted if not quantity.is_shared])


def observation_steps(fit: Fit) -> dict[Quantity, Estimate]:
    """Each observation's gain and offsets, against the mean of those that share some of the sky's structure."""
    wanted: list[Quantity] = [Quantity.GAIN] if "transmission" in fit.options.terms else []
    if "pointing" in fit.options.terms and fit.design.interpolates:
        wanted += [Quantity.EAST, Quantity.NORTH]
    if not (wanted and fit.design.n_pixels and is_crossed(fit) and (sky := sure_sky(fit)).any()):
        return {}
    sure, system, n = Derivatives(fit, sky), fit.system, len(wanted)
    sources = patterns_as_data(fit, sure, wanted, fit.design.panels)

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        good = fit.design.panels[i].good()  # all detectors move together, so their shared noise counts
        weighted = [firm_residual(fit, i), *(system.filter(i, source(i).astype(float)) * good for source in sources)]
        return ((smooth, own) for smooth in twins_of(fit, sure, wanted)(i) for own in weighted)

    sums = votes_of(fit, pairs, (n, 2 + n), voters=Voters.observations(fit.layout))
    sums *= _overlapping(fit, sky[:: fit.design.n_stokes])[:, None]
    of_residual, weights, of_misfit = sums[:, 0], sums[:, 1:-1], sums[:, -1]
    expected = np.einsum("kkoc->ko", weights)
    return _less_mean(wanted, solved_steps(of_residual - of_misfit, weights, expected, pooled=False))


def channel_gain_steps(fit: Fit) -> Estimate:
    """For each detector in each observation."""
    nothing = Estimate.unmeasured(len(fit.layout.channels))
    if not (fit.design.n_pixels and is_crossed(fit) and (sky := sure_sky(fit)).any()):
        return nothing
    steps = _own_steps(fit, Derivatives(fit, sky), [Quantity.GAIN], Voters.channels(fit.layout))
    return steps.get(Quantity.GAIN, nothing)


def _overlapping(fit: Fit, sky: Array) -> Array:
    """For each observation, whether it sees more than a source's skirts, and the others see enough of that too.

    The map takes up all else.
    """
    power, found = (sky - np.median(sky)) ** 2, []
    for number in range(len(fit.layout.observations)):
        hits = _hits_of(fit, number)
        seen = max(np.sum(hits * power), hits.sum() * np.average(power, weights=fit.sky.hits))
        found.append(np.sum(hits * power * (1 - hits / fit.sky.hits)) > LEAST_SHARE * seen)
    return np.array(found)


def _hits_of(fit: Fit, observation: int) -> Array:
    design, rows = fit.design, fit.layout.row_observations

    def add(i: int, total: Array) -> None:
        if (own := rows[i] == observation).any():
            places = np.flatnonzero(design.panels[i].good().reshape(len(own), -1) & own[:, None])
            total += np.bincount(design.panels[i].main_pixels(places), None, design.n_pixels)

    return design.summed(add, design.n_pixels)


def _own_steps(
    fit: Fit, sure: Derivatives, terms: list[Quantity], voters: Voters | None = None
) -> dict[Quantity, Estimate]:
    """For each detector against the mean of all. The sky takes up little of one detector's pattern.

    Slack has no say. It would leave all the weight to a source's skirts, where the map is least like the sky.
    """
    if not terms:
        return {}
    design, system, n = fit.design, fit.system, len(terms)
    derivatives, twins = Derivatives(fit, fit.solver.solution), twins_of(fit, sure, terms)
    has_misfit, squares = bool(design.n_loose) and fit.design.interpolates, np.zeros((len(design.panels), 2))

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        panel, own, residual = design.panels[i], _own_weights(system.weights[i]), weighted_residual(fit, i)
        good, excess = panel.good(), np.zeros(panel.signal.size, np.float32)
        excess[panel.loose] = fit.solver.solution[design.loose[i]]
        patterns = [derivatives.pattern(i, term).astype(np.float32) for term in terms]
        misfit = sure.within_pixels(i) if has_misfit else excess
        squares[i] = [np.sum(x.take(panel.loose).astype(float) ** 2) for x in (excess, misfit)]
        for smooth in twins(i):
            heavy = good * system.to_samples(own * system.to_modes(smooth.reshape(own.shape).copy()))
            yield from [(smooth, residual), *((heavy, other) for other in (excess, misfit, smooth, *patterns))]

    sums = votes_of(fit, pairs, (n, 4 + n), voters=voters)
    (of_residual, of_excess, of_misfit, of_itself), weights = sums[:, :4].swapaxes(0, 1), sums[:, 4:]
    steps, biases = (
        _less_mean(terms, solved_steps(votes, weights, of_itself.sum(axis=-1)))
        for votes in (of_residual + of_excess, of_misfit if has_misfit else 0 * of_misfit)
    )
    # A detector that crosses a source once or twice has too few votes to show what the pixels' misfit does to it.
    left, foreseen = design.team.sum(squares.sum(axis=0))
    found, margin = {}, min(np.sqrt(left / (foreseen + 1e-300)), _MISFIT_MARGIN)
    for (term, step), bias in zip(steps.items(), biases.values(), strict=True):
        seen = np.clip(np.abs(1 + step.value), 0.2, 1) if term is Quantity.GAIN else 1  # a blind one has no misfit
        least = margin * MAD_TO_SIGMA * np.median(np.abs(bias.value[bias.measured])) * seen
        found[term] = step._replace(sigma=np.maximum(step.sigma, least))
    if design.n_loose and Quantity.GAIN in found and (firm := _firm_gain_step(fit, sure, voters)):
        is_sharper = _SHARPER * np.median(firm.sigma) < np.median(found[Quantity.GAIN].sigma)
        found |= {Quantity.GAIN: firm} if is_sharper else {}
    return found


def _own_weights(weights: Weights) -> Array:
    """Each row's, for each of its modes. With these, one detector's excess is not laid to the others."""
    return np.pad(np.repeat(weights.diagonal(), np.diff(weights.bounds), axis=2), ((0, 0), (0, 0), (1, 0)))


def _firm_gain_step(fit: Fit, sure: Derivatives, voters: Voters | None) -> Estimate | None:
    """From the samples that have little slack. A wide source's level shows a gain far better than its edges do."""
    design, system, derivatives = fit.design, fit.system, Derivatives(fit, fit.solver.solution)

    def pairs(i: int) -> list[tuple[Array, Array]]:
        # N^-1 with slack, roughly: each row's own weights, between two tapers.
        panel, own = design.panels[i], _own_weights(system.weights[i])
        beam = max(int(panel.length / design.samples_per_pixel / 2), 2)
        typical = own[..., beam // 2 : beam].mean(axis=2, keepdims=True)  # of the modes that carry a source
        taper = np.sqrt(panel.sample_weights(typical.ravel()).reshape(own.shape) / typical)
        smooth = twin(fit, sure.pattern(i, Quantity.GAIN)).reshape(own.shape)
        level = np.average(smooth, 2, taper**2 + 1e-300, keepdims=True)
        heavy = taper * system.to_samples(own * system.to_modes(taper * (smooth - level)))
        return [(smooth, weighted_residual(fit, i)), (heavy, smooth), (heavy, derivatives.pattern(i, Quantity.GAIN))]

    sums = votes_of(fit, pairs, (1, 3), voters=voters)
    votes, expected, weights = sums[:, 0], sums[:, 1].sum(axis=-1), sums[:, 2:]
    return _less_mean([Quantity.GAIN], solved_steps(votes, weights, expected)).get(Quantity.GAIN)


def _less_mean(terms: list[Quantity], steps: list[Estimate]) -> dict[Quantity, Estimate]:
    return {
        term: step._replace(value=step.measured * (step.value - step.mean()))
        for term, step in zip(terms, steps, strict=True)
        if step.measured.sum() > 1
    }

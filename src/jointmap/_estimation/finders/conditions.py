"""Fit each observation's transmission and pointing offset against the common sky, one Gauss-Newton step a call.

As for the detectors, each has a prior whose width is estimated with it. Values that the user gave are held, and set
the scale and the origin. Without any, transmissions have a mean of 1, and offsets of 0.
"""

import numpy as np

from ..._base import Array
from ..._model.findings import Findings
from ..chance import hinted
from ..derivatives import CONDITION_QUANTITIES, Quantity
from ..fit import Fit
from ..model import Proposal
from ..priors import Estimate
from ..response_steps import observation_steps
from ..rough_gains import is_blind
from .intruders import HOLDS_A_SOURCE

_LEAST_FACTOR = 0.3  # of one step, which is linear
_LEAST_TRANSMISSION = 0.1  # of the best one's. Such an observation has a hundredth of the weight.
_ROUGHEST_SIGMA = 0.2  # of a transmission, for an observation that sees the sky at five sigma
SEES_NO_SKY = "does not see the sky that the others see"


def find_conditions(fit: Fit) -> Proposal | None:
    findings, names = fit.findings, fit.layout.observations
    if len(names) < 2 or not (steps := observation_steps(fit)):
        return None
    if (gain := steps.get(Quantity.GAIN)) and len(names) > 2:
        seen = Estimate(1 + gain.value, gain.sigma).times(_values(findings, names, "transmission"))
        if (blind := is_blind(seen.times(1 / seen.value.max()), _LEAST_TRANSMISSION)).any() and blind.mean() != 0.5:
            few, why = (blind, SEES_NO_SKY) if blind.mean() < 0.5 else (~blind, HOLDS_A_SOURCE)
            left_out = {names[k]: {"dropped": why} for k in np.flatnonzero(few)}
            return fit.propose(findings=findings.with_observations(left_out))
    measured = {key: _after(fit, key, steps[q]) for key, q in CONDITION_QUANTITIES.items() if q in steps}
    centres = {key: _centre(fit, key, own) for key, own in measured.items()}
    stepped, strides, shown = findings, [], {}
    for key, own in measured.items():
        term, least = "transmission" if key == "transmission" else "pointing", CONDITION_QUANTITIES[key].least(fit)
        alike = [other for other in measured if (other == "transmission") == (key == "transmission")]
        evidence = Estimate(*np.hstack([measured[other].less(centres[other]) for other in alike]))
        now, centre, shown[term] = _values(findings, names, key), centres[key], evidence.is_worth_reporting(least)
        has_moved = np.any(now != _values(fit.options.given, names, key))
        is_free = has_moved or (evidence.matters(least) and hinted(evidence.chi2))
        new = np.where(own.measured & is_free, own.around(centre, scatters=True).value, now)
        if key == "transmission":  # the signal is divided by it
            new = np.where(own.measured, np.maximum(new, _LEAST_TRANSMISSION / 2 * new.max()), new)
        if not _known(fit, key).any():
            new = new / new.mean() if key == "transmission" else new - new.mean()
        strides.append(Estimate(now, own.sigma).stride_to(new, least))
        stepped = stepped.with_observations({name: {key: x} for name, x in zip(names, new.tolist(), strict=True)})
    findings = stepped if max(strides) >= 1 else findings
    sigmas = {key: _stated_sigma(fit, key, own) for key, own in measured.items()}
    # On blank sky the map's own noise passes for something to fit on.
    sees = np.full(len(names), True) if gain is None else gain.sigma < _ROUGHEST_SIGMA
    for key, sigma in sigmas.items():
        sigma[~sees & (_values(findings, names, key) == _values(fit.options.given, names, key))] = np.inf
    errors = {
        name: {"sigma": {key: float(own[k]) for key, own in sigmas.items() if own[k] < np.inf}}
        for k, name in enumerate(names)
    }
    return fit.propose(findings=findings.with_observations(errors).with_terms(shown))


def _values(findings: Findings, names: list[str], key: str) -> Array:
    return np.array([getattr(findings.observation(name), key) for name in names])


def _known(fit: Fit, key: str) -> Array:
    return np.array([key in fit.options.given.observation(name).known for name in fit.layout.observations])


def _centre(fit: Fit, key: str, own: Estimate) -> Estimate:
    """Of the prior: the mean of the values that were given or, with none, of those that were measured."""
    given, known = _values(fit.options.given, fit.layout.observations, key), _known(fit, key)
    return Estimate.held(np.where(known, given, given[known].mean() if known.any() else own.mean()))


def _after(fit: Fit, key: str, step: Estimate) -> Estimate:
    now, known = _values(fit.findings, fit.layout.observations, key), _known(fit, key)
    if (anchors := known & step.measured).any():
        origin = Estimate(step.value[anchors], step.sigma[anchors]).pooled(np.zeros(anchors.sum(), int), 1)
        step = step.less(origin)
    step = Estimate(np.where(known, 0, step.value), np.where(known, np.inf, step.sigma))
    if key == "transmission":
        return Estimate(np.maximum(1 + step.value, _LEAST_FACTOR), step.sigma).times(now)
    largest = CONDITION_QUANTITIES[key].largest_step(fit)
    return Estimate(now + np.clip(step.value, -largest, largest), step.sigma)


def _stated_sigma(fit: Fit, key: str, own: Estimate) -> Array:
    """Against the plain mean, whose error may be that of the worst observation."""
    n = np.count_nonzero(own.measured)
    of_mean = 0.0 if _known(fit, key).any() else np.sqrt(np.sum(own.sigma[own.measured] ** 2)) / max(n, 1)
    own = own._replace(sigma=own.sigma * np.sqrt(max(1 - 2 / n, 0.25) if of_mean else 1))
    return own.widened(np.hypot(of_mean, _gains_in_it(fit) * (key == "transmission"))).sigma


def _gains_in_it(fit: Fit) -> float:
    """An observation that lacks some detectors has another mean gain, which may as well be called transmission."""
    layout = fit.layout
    gains = np.abs(fit.findings.values(layout.detectors, "gain"))[layout.channel_owners]
    means = np.bincount(layout.channel_observations, gains) / np.bincount(layout.channel_observations)
    return float(np.std(means) / np.mean(means))

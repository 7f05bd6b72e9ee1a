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
_TERMS = {"transmission": "transmission", "offset_x_arcmin": "pointing", "offset_y_arcmin": "pointing"}
SEES_NO_SKY = "does not see the sky that the others see"


def find_conditions(fit: Fit) -> Proposal | None:
    findings, names = fit.findings, fit.layout.observations
    if len(names) < 2 or not (steps := observation_steps(fit)):
        return None
    if (gain := steps.get(Quantity.GAIN)) and (left_out := _odd_ones_out(fit, gain)):
        return fit.propose(findings=findings.with_observations(left_out))
    measured = {key: _after(fit, key, steps[q]) for key, q in CONDITION_QUANTITIES.items() if q in steps}
    centres = {key: _centre(fit, key, own) for key, own in measured.items()}
    stepped, strides, shown = findings, [], {}
    for key, own in measured.items():
        least = CONDITION_QUANTITIES[key].least(fit)
        evidence = Estimate.joined(measured[k].less(centres[k]) for k in measured if _TERMS[k] == _TERMS[key])
        shown[_TERMS[key]] = evidence.is_worth_reporting(least)
        is_free = _has_moved(fit, findings, key).any() or (evidence.matters(least) and hinted(evidence.chi2))
        new = _new_values(fit, key, own, centres[key], bool(is_free))
        strides.append(Estimate(_values(findings, names, key), own.sigma).stride_to(new, least))
        stepped = stepped.with_observations({name: {key: x} for name, x in zip(names, new.tolist(), strict=True)})
    findings = stepped if max(strides) >= 1 else findings
    return fit.propose(findings=_with_errors(fit, findings, measured, gain).with_terms(shown))


def _odd_ones_out(fit: Fit, gain_step: Estimate) -> dict[str, dict[str, str]]:
    """A minority that sees no sky; or one that alone sees it."""
    if len(names := fit.layout.observations) < 3:
        return {}
    seen = gain_step.plus(1).times(_values(fit.findings, names, "transmission"))
    blind = is_blind(seen.times(1 / seen.value.max()), _LEAST_TRANSMISSION)
    few, why = (blind, SEES_NO_SKY) if blind.mean() < 0.5 else (~blind, HOLDS_A_SOURCE)
    return {} if blind.mean() == 0.5 else {names[k]: {"dropped": why} for k in np.flatnonzero(few)}


def _new_values(fit: Fit, key: str, measured: Estimate, centre: Estimate, is_free: bool) -> Array:
    now = _values(fit.findings, fit.layout.observations, key)
    new = np.where(measured.measured & is_free, measured.around(centre, scatters=True).value, now)
    if key == "transmission":  # the signal is divided by it
        new = np.where(measured.measured, np.maximum(new, _LEAST_TRANSMISSION / 2 * new.max()), new)
    if _known(fit, key).any():
        return new
    return new / new.mean() if key == "transmission" else new - new.mean()


def _with_errors(fit: Fit, findings: Findings, measured: dict[str, Estimate], gain_step: Estimate | None) -> Findings:
    """On blank sky the map's own noise passes for something to fit on, so a value that stayed there has none."""
    sees = gain_step is None or gain_step.sigma < _ROUGHEST_SIGMA
    errors: dict[str, dict[str, float]] = {name: {} for name in fit.layout.observations}
    for key, own in measured.items():
        stated = np.where(sees | _has_moved(fit, findings, key), _stated_sigma(fit, key, own), np.inf)
        for of_observation, sigma in zip(errors.values(), stated.tolist(), strict=True):
            of_observation |= {key: sigma} if sigma < np.inf else {}
    return findings.with_observations({name: {"sigma": own} for name, own in errors.items()})


def _has_moved(fit: Fit, findings: Findings, key: str) -> Array:
    return np.not_equal(*(_values(own, fit.layout.observations, key) for own in (findings, fit.options.given)))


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
        origin = step.at(anchors).pooled(np.zeros(anchors.sum(), int), 1)
        step = step.less(origin)
    step = step.where(~known, Estimate.unmeasured(len(now)))
    if key == "transmission":
        return step.plus(1).clipped(_LEAST_FACTOR).times(now)
    largest = CONDITION_QUANTITIES[key].largest_step(fit)
    return step.clipped(-largest, largest).plus(now)


def _stated_sigma(fit: Fit, key: str, own: Estimate) -> Array:
    """Against the plain mean, whose error may be that of the worst observation."""
    n = np.count_nonzero(own.measured)
    of_mean = 0.0 if _known(fit, key).any() else np.sqrt(np.sum(own.sigma[own.measured] ** 2)) / max(n, 1)
    own = own._replace(sigma=own.sigma * np.sqrt(max(1 - 2 / n, 0.25) if of_mean else 1))
    return own.widened(np.hypot(of_mean, _gains_in_it(fit) if key == "transmission" else 0)).sigma


def _gains_in_it(fit: Fit) -> float:
    """An observation that lacks some detectors has another mean gain, which may as well be called transmission."""
    layout = fit.layout
    gains = np.abs(fit.findings.values(layout.detectors, "gain"))[layout.channel_owners]
    means = np.bincount(layout.channel_observations, gains) / np.bincount(layout.channel_observations)
    return float(np.std(means) / np.mean(means))

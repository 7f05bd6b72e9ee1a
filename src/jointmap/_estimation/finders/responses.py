"""Fit the detectors' gains, delays, pointing offsets and high-pass, one Gauss-Newton step a call.

Each quantity has a prior around what was given, whose width is estimated with it. So what the data do not support goes
back by itself. A width is zero unless the data show it beyond chance. A hint will do on a sky too bright for the model,
where a wrong pointing swells the errors that it is judged by.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.findings import Findings
from ..chance import hinted
from ..derivatives import Quantity
from ..fit import Fit
from ..gains import ChannelGains, blind_at_times, with_gains
from ..model import Proposal
from ..priors import Estimate
from ..response_steps import sky_steps
from ..rough_gains import is_blind

_Estimates = Mapping[Quantity, Estimate]
_GLARING = 0.1  # of the map's range: a misfit that detail within the pixels does not cause
_UNSETTLED = 0.1  # of a pixel
_FREE_STEPS, _IMPATIENCE = 4, 1.4
_DELAYS = (Quantity.DELAY, Quantity.MEAN_DELAY, Quantity.SMEAR)


def find_responses(fit: Fit) -> Proposal | None:
    findings, names, steps = fit.findings, fit.layout.detectors, sky_steps(fit)
    factor = steps.pop(Quantity.GAIN, Estimate.unmeasured(len(names))).plus(1)
    # Whatever is blind goes first, and alone: the other steps were found with it in.
    if (blind := is_blind(factor.times(1 / np.sort(np.abs(factor.value))[len(names) // 2]))).any():
        dropped = {**findings.dropped, **{names[d]: "blind" for d in np.flatnonzero(blind)}}
        return fit.propose(findings=replace(findings, dropped=dropped))
    stepped, stride = findings, 0.0
    if len(names) > 1:
        if channels := blind_at_times(fit, seen := ChannelGains.of(fit)):
            return fit.propose(findings=findings.with_passing(channels))
        stepped, stride = with_gains(fit, seen, factor)
    stepped, pointing_stride = _with_pointing(fit, stepped, steps)
    # Steps that go on for long are noise, so each must be larger than the last to be worth taking.
    least_stride = _IMPATIENCE ** max(fit.model.agenda.changes.get("responses", 0) - _FREE_STEPS, 0)
    if max(stride, pointing_stride) < least_stride:  # only the errors, and what is reported, are new
        errors = {name: replace(findings.response(name), sigma=new.sigma) for name, new in stepped.responses.items()}
        return fit.propose(
            findings=replace(findings, responses=errors, terms=stepped.terms, shared_sigma=stepped.shared_sigma)
        )
    # The misfit and the noise change with each step, and should be found again before the next.
    return fit.propose(findings=stepped, ends_turn=True)


def _with_pointing(fit: Fit, findings: Findings, steps: _Estimates) -> tuple[Findings, float]:
    """The findings after one step, and its stride."""
    names, shown = fit.layout.detectors, dict[str, bool]()
    now = {quantity: Estimate.held(quantity.of(findings, names)) for quantity in Quantity}
    measured = {q: _after(fit, q, now[q].value, step) for q, step in steps.items() if step.measured.any()}
    new = dict(now)
    for quantity, own in measured.items():
        # Time constants would delay too. Without a delay, a smear or a hint of them is the pixels' own.
        is_delayed = bool(new[Quantity.MEAN_DELAY].sigma.any())
        is_spurious = quantity is Quantity.SMEAR and not is_delayed
        evidence = Estimate.unmeasured(1) if is_spurious else _departure(fit, quantity, measured)
        new[quantity] = own.under(_prior(fit, quantity, own, evidence, is_delayed)).where(own.measured, now[quantity])
        if not quantity.is_shared:  # the mean is the sky's own, and stays as it was given
            new[quantity] = new[quantity].plus(-np.mean(new[quantity].value - _given(fit, quantity).value))
        term = quantity.term if quantity.term in fit.options.terms else "time-constants"
        shown[term] = shown.get(term, False) or evidence.is_worth_reporting(quantity.least(fit))
    if _are_far_out(fit):
        shown["offsets"] = True
    if "lag" in shown and shown.get("time-constants"):  # the lag is what they leave of the delay
        shown["lag"] = True
    findings = findings.with_values(names, offset_x_arcmin=new[Quantity.EAST], offset_y_arcmin=new[Quantity.NORTH])
    if Quantity.TURNING_EAST in measured:
        findings = findings.with_values(
            names, turning_x_arcmin=new[Quantity.TURNING_EAST], turning_y_arcmin=new[Quantity.TURNING_NORTH]
        )
    findings = _with_delays(fit, findings, new, steps) if Quantity.MEAN_DELAY in steps else findings
    if Quantity.HIGH_PASS in measured:
        pole, sigma = (np.repeat(x, len(names)) for x in new[Quantity.HIGH_PASS])
        pole += findings.values(names, "high_pass_hz") - now[Quantity.HIGH_PASS].value
        findings = findings.with_values(names, high_pass_hz=(np.maximum(pole, 0), sigma))
    strides = (Estimate(now[q].value, new[q].sigma).stride_to(q.of(findings, names), q.least(fit)) for q in measured)
    return findings.with_terms(shown), max(strides, default=0.0)


def _given(fit: Fit, quantity: Quantity) -> Estimate:
    return Estimate.held(quantity.of(fit.options.given, fit.layout.detectors))


def _departure(fit: Fit, quantity: Quantity, measured: _Estimates) -> Estimate:
    """From what was given. East and north are judged together."""
    alike = [
        q for q in measured if q is quantity or (q.term == quantity.term == "offsets" and q.turns == quantity.turns)
    ]
    return Estimate.joined(measured[q].less(_given(fit, q)) for q in alike)


def _prior(fit: Fit, quantity: Quantity, measured: Estimate, evidence: Estimate, is_delayed: bool) -> Estimate:
    given, least, is_hinted = _given(fit, quantity), quantity.least(fit), hinted(evidence.chi2)
    if quantity.term == "offsets":
        if _are_far_out(fit) and (is_hinted or not quantity.turns):  # a step's errors say nothing of such distances
            return Estimate.held(quantity.of(fit.findings, fit.layout.detectors)).widened(quantity.unit(fit))
        if not quantity.turns and _are_worth_a_try(fit, evidence.sigma):
            return given.widened(quantity.unit(fit))
    # A first step finds only a part of a high-pass. On a bright sky the rest leaves a misfit that swells its error.
    is_bright = fit.design.n_loose > 0
    is_likely = (is_bright or is_hinted) if quantity is Quantity.HIGH_PASS else (is_bright and is_hinted)
    is_likely &= evidence.matters(least) and (is_delayed or quantity is not Quantity.DELAY)
    # What has moved stays free, or it could come and go for ever.
    is_free = evidence.is_shown(least) or is_likely or quantity.has_moved(fit)
    return given.widened(measured.less(given).spread()) if is_free else given


def _are_worth_a_try(fit: Fit, sigma_arcmin: Array) -> bool:
    """Where each detector crosses a source a few times, the others' offsets are all of its errors.

    So offsets are tried with no evidence but a glaring misfit, if their errors could hide its cause, and yet would not
    put samples in a wrong pixel.
    """
    errors, pixel = Estimate(sigma_arcmin, sigma_arcmin), fit.sky.pixel_arcmin
    return _has_glaring_misfit(fit) and errors.matters(_UNSETTLED * pixel / 3) and not errors.matters(pixel / 2)


def _are_far_out(fit: Fit) -> bool:
    """Whether the offsets are, in the rms, more than a step from those that were given."""
    moved = [q.of(fit.findings, fit.layout.detectors) - _given(fit, q).value for q in (Quantity.EAST, Quantity.NORTH)]
    return bool(np.any(moved) and np.sqrt(np.mean(np.hypot(*moved) ** 2)) > Quantity.EAST.largest_step(fit))


def offsets_are_unsettled(fit: Fit) -> bool:
    """Whether they were moved, and are still so uncertain that they may be the cause of a glaring misfit."""
    names, east = fit.layout.detectors, Quantity.EAST
    errors = [fit.findings.response(name).sigma.get(f"offset_{axis}_arcmin", 0.0) for name in names for axis in "xy"]
    uncertain = east.has_moved(fit) and np.sqrt(np.mean(np.square(errors))) > _UNSETTLED * east.unit(fit)
    return bool(uncertain and _has_glaring_misfit(fit))


def _has_glaring_misfit(fit: Fit) -> bool:
    intensity = fit.solver.solution[fit.design.intensity]
    return fit.model.misfit is not None and bool(fit.model.misfit.max() > (_GLARING * np.ptp(intensity)) ** 2)


def _after(fit: Fit, quantity: Quantity, now: Array, step: Estimate) -> Estimate:
    largest = quantity.largest_step(fit)
    step = step.clipped(-largest, largest)
    if quantity is Quantity.SMEAR and now.any():  # its steps overshoot once a time constant is being undone
        step = step._replace(value=0.8 * step.value)
    return step.plus(now).clipped(0) if quantity in (Quantity.SMEAR, Quantity.HIGH_PASS) else step.plus(now)


def _with_delays(fit: Fit, findings: Findings, new: _Estimates, steps: _Estimates) -> Findings:
    """A detector's delay is the lag plus its time constant. The smear tells the two apart, since a lag causes none."""
    names, (own, mean, smear) = fit.layout.detectors, (new[quantity] for quantity in _DELAYS)
    delay = Estimate(mean.value + own.value, np.hypot(mean.sigma, own.sigma))
    lag, tau = (Estimate.held(findings.values(names, key)) for key in ("lag_s", "time_constant_s"))
    if "lag" not in fit.options.terms:
        return findings.with_values(names, time_constant_s=delay.plus(-lag.value).clipped(0))
    mean_tau_sigma = 0.0
    if Quantity.SMEAR in steps:
        varying = delay.value - lag.value - np.mean(delay.value - lag.value)
        mean_tau = np.sqrt(max(smear.value[0] - np.var(varying), varying.min() ** 2))  # and none is negative
        mean_tau_sigma = np.sqrt(mean_tau**2 + steps[Quantity.SMEAR].sigma[0]) - mean_tau if mean_tau else 0.0
        tau = Estimate(np.maximum(mean_tau + varying, 0), np.hypot(mean_tau_sigma, own.sigma))
    lag = Estimate(delay.value - tau.value, np.full(len(names), np.hypot(mean_tau_sigma, mean.sigma[0])))
    findings = findings.with_values(names, lag_s=lag, time_constant_s=tau)
    # For the map's errors. A smear that was not fitted may be anything that the step and the delay allow.
    step = steps.get(Quantity.SMEAR, Estimate.unmeasured(1))
    fitted_delay_s = mean.value[0] - fit.options.given.values(names, "lag_s").mean() if mean.sigma[0] else 0.0
    room = np.maximum(fitted_delay_s, 0) ** 2
    errors = {"mean delay": mean.sigma[0], "smear": min(np.hypot(*step)[0], room / 2)}
    return replace(findings, shared_sigma={key: float(value) for key, value in errors.items()})

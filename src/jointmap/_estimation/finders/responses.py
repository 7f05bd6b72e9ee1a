"""Fit each detector's gain, delay and pointing offset, and the shared lag and time constant, to the sky.

Each call is one Gauss-Newton step from the present residual. What all detectors have in common is either
degenerate with the sky (the mean gain and offset), or partly so (the mean delay and smear), and the
sky's response to the second kind is solved for. A detector's delay is the lag plus its time constant.
The two are told apart by the smear, the mean of the squared time constants, which a lag does not cause.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base import Array
from ..._model.design import Design
from ..._model.findings import Findings
from ..._model.instrument import POINTING_TERMS, VALUES, Response
from ..._sky.pixelization import Labels
from ..derivatives import DELAY, EAST, GAIN, NORTH, SMEAR, Derivatives, sure_sky, twin
from ..evidence import CHUNKS, add_by_chunk, agreement, beyond_chance, some_panels, weighted_residual
from ..fit import Fit
from ..model import Proposal
from ..response_steps import ResponseStep, common_step, own_steps, own_sums

_WORTH_A_LOOK, _CHANCE = 2e-3, 1e-6
_CHANCE_WITH_MISFIT = 2e-3  # what is still unfitted on a source also swells the errors that it is judged by
_SETTLED_SIGMA = 0.6
# Errors below these cost nothing, and the pixels' own misfit can cause them. In units of 1, and of a pixel.
_LEAST = {GAIN: 0.005, DELAY: 0.015, EAST: 0.02, NORTH: 0.02, SMEAR: 0.03}
_LARGEST_STEP = {GAIN: 3.0, DELAY: 1.5, EAST: 1.5, NORTH: 1.5, SMEAR: 1.0}
_SMALL_DELAY = 0.3  # of the time across a pixel
_GLARING = 0.05  # of a pixel, which the misfit within pixels does not cause
_GLARING_MISFIT = 0.1  # likewise; with less, large steps are only noise
_SHRINKING = 0.85
_FEW_CROSSINGS = 8
_TERM = {GAIN: "gains", DELAY: "time-constants", EAST: "offsets", NORTH: "offsets"}


class _Wanted(NamedTuple):
    own: list[int]
    common: list[int]


def normalised(responses: Mapping[str, Response], used: Sequence[str]) -> dict[str, Response]:
    """With a mean size of gain of 1 over the detectors in use."""
    scale = float(np.mean([abs(responses.get(name, Response()).gain) for name in used]))
    return {
        name: replace(own := responses.get(name, Response()), gain=own.gain / scale) for name in {*responses, *used}
    }


def _well_crossed(design: Design) -> bool:
    """Otherwise a scan has pixels nearly to itself, and the map takes up its errors of pointing."""
    return design.n_good >= _FEW_CROSSINGS * design.samples_per_pixel * design.n_pixels


def _misfit_share(fit: Fit) -> float:
    """The largest extra rms of a loose sample, over the range of the map."""
    assert fit.model.misfit is not None
    intensity = fit.solver.solution[: fit.design.n_sky : fit.design.n_stokes]
    return float(np.sqrt(fit.model.misfit.max()) / (np.ptp(intensity) + 1e-300))


def _allowed(fit: Fit) -> _Wanted:
    terms, located = fit.options.terms, all(stream.lon_deg is not None for stream in fit.layout.streams)
    located &= fit.design.interpolates and not isinstance(fit.sky.pixelization, Labels)
    own = [
        term
        for term, name in _TERM.items()
        if (name in terms and (term == GAIN or (located and _well_crossed(fit.design))))
        or (term == GAIN and fit.model.suspect_floor)
    ]
    common = [DELAY] * bool(terms & {"lag", "time-constants"}) + [SMEAR] * (
        {"lag", "time-constants"} <= terms and _well_crossed(fit.design)
    )
    return _Wanted(own * (len(fit.layout.detectors) > 1), common * located)


def _worth_a_look(fit: Fit, sure: Derivatives, allowed: _Wanted) -> bool:
    """A test that needs no solve, so that clean data stay cheap."""
    terms, design, n = sorted({*allowed.own, *allowed.common} - {SMEAR}), fit.design, len(fit.layout.detectors)
    if design.n_loose:
        return True  # a source that is crossed a few times gives too few votes, and the map may have taken up a lag

    def add(i: int, total: Array) -> None:
        weighted = weighted_residual(fit, i).reshape(-1, design.panels[i].length)
        for term, sums in zip(terms, total.reshape(-1, n, CHUNKS), strict=True):
            add_by_chunk(fit, i, twin(fit, sure.pattern(i, term)) * weighted, sums)

    votes = dict(
        zip(
            terms,
            design.team.accumulate(add, some_panels(fit), len(terms) * n * CHUNKS).reshape(-1, n, CHUNKS),
            strict=True,
        )
    )
    tests = [agreement(votes[term]) for term in allowed.own] + [
        agreement(votes[DELAY].sum(axis=0, keepdims=True)) for _ in allowed.common[:1]
    ]
    return any(beyond_chance(chi2, _WORTH_A_LOOK) for chi2 in tests)


def find_responses(fit: Fit) -> Proposal | None:
    if not fit.design.n_pixels or fit.noiseless or not any(allowed := _allowed(fit)):
        return None
    if not (sky := sure_sky(fit)).any():
        return None
    findings, sure = fit.findings, Derivatives(fit, sky)
    fitting = set(findings.terms) & set(POINTING_TERMS) or findings.gains_from_sky
    if not (fitting or fit.model.suspect_floor or _worth_a_look(fit, sure, allowed)):
        return None
    crossing_s = fit.design.samples_per_pixel / max(group.rate_hz for group in fit.layout.groups)
    pixel_arcmin = 60 * np.degrees(getattr(fit.sky.pixelization, "pixel_rad", 1.0))
    units = {GAIN: 1.0, DELAY: crossing_s, EAST: pixel_arcmin, NORTH: pixel_arcmin, SMEAR: crossing_s**2}
    sums = own_sums(fit, sure, allowed.own)
    own = own_steps(sums, allowed.own, allowed.own)
    common = {term: common_step(fit, sure, term) for term in allowed.common}

    if SMEAR in common and abs(common[DELAY].value[0]) > _SMALL_DELAY * crossing_s:
        common[SMEAR] = ResponseStep.unmeasured(1)  # a delay that is still wrong smears too

    # Where each detector crosses a source a few times, the others' offsets are its errors, until a step has been tried.
    trial = fit.model.responses
    lenient = bool(fit.design.n_loose) and not trial.withdrawn
    pending = bool(
        lenient
        and EAST in own
        and _misfit_share(fit) > _GLARING_MISFIT
        and _GLARING < np.median(np.abs([own[EAST].value, own[NORTH].value])) / pixel_arcmin < 1
    )
    trial = replace(trial, offsets_pending=pending)
    on_trial = pending and (DELAY not in common or abs(common[DELAY].value[0]) < 2 * _GLARING * crossing_s)

    def demanded(term: int, *steps: ResponseStep) -> bool:
        value, safe_sigma = (np.concatenate([getattr(step, key) for step in steps]) for key in ("value", "safe_sigma"))
        if term in (EAST, NORTH) and on_trial:
            return True
        if term == GAIN and on_trial and "gains" in findings.terms and not findings.gains_from_sky:
            return False  # wrong offsets pass for gains, which shared noise has measured better
        chance = _CHANCE_WITH_MISFIT if lenient and term != GAIN else _CHANCE
        return (
            beyond_chance((value / safe_sigma) ** 2, chance) and np.sqrt(np.mean(value**2)) > _LEAST[term] * units[term]
        )

    terms = set(findings.terms) - (set() if findings.gains_from_sky else {"gains"})
    terms |= {
        _TERM[term]
        for term in own
        if demanded(term, *([own[EAST], own[NORTH]] if term in (EAST, NORTH) else [own[term]]))
    }
    if DELAY in common and (demanded(DELAY, common[DELAY]) or "time-constants" in terms):
        terms.add("lag" if "lag" in fit.options.terms else "time-constants")
    if SMEAR in common and "lag" in terms and common[SMEAR].value[0] > 0 and demanded(SMEAR, common[SMEAR]):
        terms.add("time-constants")
    own = own_steps(sums, allowed.own, [term for term in own if _TERM[term] in terms])
    needs = {DELAY: bool(terms & {"lag", "time-constants"}), SMEAR: "time-constants" in terms}
    common = {term: step for term, step in common.items() if needs[term]}
    sizes = [
        np.sqrt(np.mean((step.value / np.maximum(_SETTLED_SIGMA * step.sigma, 0.1 * _LEAST[term] * units[term])) ** 2))
        for term, step in [*own.items(), *common.items()]
    ]
    # Real detectors differ in ways that no term describes. Steps that stop shrinking only chase those.
    stride = sum(np.sqrt(np.mean(step.value**2)) / units[term] for term, step in [*own.items(), *common.items()])
    misfit = 0.0 if fit.model.misfit is None else float(fit.model.misfit.sum())
    stalled = stride > _SHRINKING * trial.last_stride and misfit >= _SHRINKING * trial.last_misfit
    if not on_trial and (max(sizes, default=0) < 1 or (terms <= set(findings.terms) and stalled)):
        undone = _withdrawn(fit, own, common)
        trial = replace(trial, withdrawn=trial.withdrawn or undone is not None)
        return fit.propose(findings=undone or findings, responses=trial, ends_turn=True)
    trial = replace(trial, before=trial.before or findings, last_stride=float(stride), last_misfit=misfit)
    own, common = (
        {term: step.limited(_LARGEST_STEP[term] * units[term]) for term, step in steps.items()}
        for steps in (own, common)
    )
    stepped = _stepped(fit, own, common, terms)
    # The misfit and the noise change with each step, and should be found again before the next.
    return fit.propose(findings=stepped, responses=trial, ends_turn=stepped.dropped == findings.dropped)


def _withdrawn(fit: Fit, own: dict[int, ResponseStep], common: dict[int, ResponseStep]) -> Findings | None:
    """Delays and offsets were let in on a hint. Once settled, they go again unless some of them are beyond doubt."""
    findings, before, names = fit.findings, fit.model.responses.before, fit.layout.detectors
    if before is None or not (tried := set(findings.terms) & set(POINTING_TERMS) - set(before.terms)):
        return None
    keys = ("lag_s", "time_constant_s", "offset_x_arcmin", "offset_y_arcmin")
    lag, tau, east, north = (
        np.array([getattr(findings.response(name), key) - getattr(before.response(name), key) for name in names])
        for key in keys
    )
    moved = [(common, DELAY, np.mean(lag + tau)), (common, SMEAR, np.mean(tau**2)), (own, DELAY, tau - tau.mean())]
    moved += [(own, EAST, east), (own, NORTH, north)]
    if any(
        beyond_chance((value / steps[term].safe_sigma) ** 2, _CHANCE) for steps, term, value in moved if term in steps
    ):
        return None
    responses = dict(findings.responses)
    for name in names:
        old, new = before.response(name), findings.response(name)
        sigma = {key: value for key, value in new.sigma.items() if key not in keys}
        sigma |= {key: value for key, value in old.sigma.items() if key in keys}
        responses[name] = replace(new, **{key: getattr(old, key) for key in keys}, sigma=sigma)
    terms = tuple(term for term in findings.terms if term not in tried)
    return replace(findings, terms=terms, responses=responses)


def _stepped(fit: Fit, own: dict[int, ResponseStep], common: dict[int, ResponseStep], terms: set[str]) -> Findings:
    findings, names = fit.findings, fit.layout.detectors
    before = [findings.response(name) for name in names]
    values: dict[str, Any] = {key: np.array([getattr(response, key) for response in before]) for key in VALUES}
    sigmas, dropped = {}, {}
    if GAIN in own:
        factor, safe_sigma = 1 + own[GAIN].value, own[GAIN].safe_sigma
        typical = np.sort(np.abs(factor))[len(factor) // 2]
        blind = (np.abs(factor) < np.maximum(3 * safe_sigma, 0.05 * typical)) & (
            np.abs(factor) + 3 * safe_sigma < 0.7 * typical
        )
        dropped = {names[d]: "blind" for d in np.flatnonzero(blind)}
        if "gains" not in fit.options.terms:  # only signs and blindness count
            factor, terms = np.where(factor < -3 * safe_sigma, -1.0, 1.0), terms - {"gains"}
            if not dropped and factor.min() > 0 and not common and len(own) == 1:
                return findings
        else:
            sigmas["gain"] = np.abs(values["gain"]) * own[GAIN].sigma
        # The step is linear, and a gain that it takes near zero would blow up the detector's noise.
        values["gain"] = values["gain"] * np.where(
            blind, 1, np.copysign(np.maximum(np.abs(factor), 0.3), factor + safe_sigma)
        )
    for term, key in ((EAST, "offset_x_arcmin"), (NORTH, "offset_y_arcmin")):
        if term in own:
            values[key], sigmas[key] = values[key] + own[term].value, own[term].sigma
    if DELAY in common:
        tau, lag = values["time_constant_s"], values["lag_s"]
        delay = tau + lag + common[DELAY].value + (own[DELAY].value if DELAY in own else 0)
        shared_sigma = common[DELAY].sigma[0]
        if "time-constants" not in terms:
            values["lag_s"], sigmas["lag_s"] = delay - tau, np.full(len(tau), shared_sigma)
        else:
            mean_tau, tau_sigma = (delay - lag).mean(), shared_sigma
            if SMEAR in common:
                least = delay.mean() - delay.min()
                mean_tau = np.sqrt(max(np.mean(tau**2) + common[SMEAR].value[0] - np.var(delay), least**2))
                tau_sigma = np.sqrt(mean_tau**2 + common[SMEAR].sigma[0]) - mean_tau
                values["lag_s"] = np.full(len(tau), delay.mean() - mean_tau)
                sigmas["lag_s"] = np.full(len(tau), np.hypot(tau_sigma, shared_sigma))
            values["time_constant_s"] = np.maximum(delay - values["lag_s"], 0)
            sigmas["time_constant_s"] = np.hypot(tau_sigma, own[DELAY].sigma if DELAY in own else np.zeros(len(tau)))
    responses = {
        name: replace(
            old,
            **{key: values[key][d].item() for key in VALUES},
            sigma={**old.sigma, **{key: float(s[d]) for key, s in sigmas.items()}},
        )
        for d, (name, old) in enumerate(zip(names, before, strict=True))
    }
    if dropped:  # the other values were found with a blind detector among them
        return replace(findings, dropped={**findings.dropped, **dropped})
    responses = (
        normalised({**findings.responses, **responses}, names)
        if "gain" in sigmas
        else {**findings.responses, **responses}
    )
    from_sky = findings.gains_from_sky or "gain" in sigmas
    return findings.with_terms(*sorted(terms), responses=responses, gains_from_sky=from_sky)

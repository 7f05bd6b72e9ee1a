"""Find relative gains, and their slow drift, from noise that all detectors see: the atmosphere.

Where that noise is far above their own, each detector's residual is regressed on the mean residual c:

    e_d - c = c x sum over k of a_dk P_k(t)

for Legendre polynomials P_k over each observation. a_d0 is the gain's error, and the rest are its drift.
Each octave is weighted by what that fit leaves in it, so the errors include tilts of the atmosphere.
A detector's lasting gain is the mean over the observations, and the prior for its gain in each.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..._model.basis import mode_frequencies
from ..._model.findings import Findings, Passing
from ..._model.instrument import drift_phase
from ..evidence import beyond_chance
from ..fit import Fit
from ..model import Proposal
from .responses import normalised

_DEGREE = 8
_DOMINANT = 5.0  # the shared variance in a detector, over its own
_OCTAVES = 24
_LEAST_MODES = 48  # in an octave
# Tilts move all detectors' values together, so their mean chi^2 scatters like that of two values for each degree.
_GAIN_CHI2, _DRIFT_CHI2 = 12.0, 5.0
_CHANCE = 1e-4  # of taking gains to change by observation, when they do not
_LEAST_GAIN, _LEAST_DRIFT = 0.003, 0.0003  # rms errors that cost nothing
# At either end of the time. More is the misfit of something else, which a later round will have found.
_MOST_DRIFT = 0.2
_LOWEST_ERROR = -0.9  # a loading further from the others' is another kind of detector, or another kind of noise


class _Errors(NamedTuple):
    """a_dk in one observation."""

    observation: str
    detectors: tuple[str, ...]
    value: Array  # (detectors, degrees)
    sigma: Array


def find_shared_gains(fit: Fit) -> Proposal | None:
    terms, findings = fit.options.terms, fit.findings
    if not terms & {"gains", "drift"} or fit.noiseless or not (measured := list(_measured(fit))):
        return None
    drifted = findings
    for errors in measured if "drift" in terms else ():
        drifted = _with_drift(drifted, errors, fit.layout.spans_s[errors.observation])
    found = _with_gains(drifted, measured, drifted is not findings) if "gains" in terms else drifted
    if found is findings:
        return None
    return fit.propose(
        findings=replace(found, responses=normalised(found.responses, fit.layout.detectors)), ends_turn=True
    )


def _with_drift(findings: Findings, errors: _Errors, span_s: tuple[float, float]) -> Findings:
    chi2 = np.mean((errors.value / errors.sigma)[:, 1:] ** 2, axis=0)
    size = np.sqrt(np.mean(errors.value[:, 1:] ** 2, axis=0))
    if not (max(chi2[:3].mean(), chi2.mean()) > _DRIFT_CHI2 and size.max() > _LEAST_DRIFT and size.sum() < _MOST_DRIFT):
        return findings
    degree, passing = int(np.flatnonzero(chi2 > _DRIFT_CHI2 / 2).max() + 1), {}
    for name, own in zip(errors.detectors, errors.value, strict=True):
        earlier = findings.passing(errors.observation, name)
        drift = np.polynomial.legendre.legadd([1, *earlier.drift], [0, *own[1 : degree + 1] / (1 + own[0])])
        passing[name] = replace(earlier, drift=drift[1:].tolist(), drift_span_s=span_s)
    return findings.with_terms("drift").in_observation(errors.observation, passing)


def _with_gains(findings: Findings, measured: list[_Errors], drift_changed: bool) -> Findings:
    if not (measured := [errors for errors in measured if errors.value[:, 0].min() > _LOWEST_ERROR]):
        return findings
    names, owners = np.unique([name for errors in measured for name in errors.detectors], return_inverse=True)
    value, sigma = np.concatenate([[errors.value[:, 0], errors.sigma[:, 0]] for errors in measured], axis=1)
    spread2 = _variance_between_observations(value, sigma, owners)
    weight = 1 / (sigma**2 + spread2)
    lasting_sigma = np.bincount(owners, weight) ** -0.5
    lasting = np.bincount(owners, weight * value) * lasting_sigma**2

    demanded = np.mean((lasting / lasting_sigma) ** 2) > _GAIN_CHI2 and np.sqrt(np.mean(lasting**2)) > _LEAST_GAIN
    refined = drift_changed and "gains" in findings.terms
    if (demanded or refined or spread2) and not findings.gains_from_sky:
        responses = dict(findings.responses)
        for name, error, error_sigma in zip(names.tolist(), lasting, lasting_sigma, strict=True):
            old = findings.response(name)
            gain_sigma = {"gain": float(abs(old.gain) * error_sigma)}
            responses[name] = replace(old, gain=float(old.gain * (1 + error)), sigma={**old.sigma, **gain_sigma})
        findings = findings.with_terms("gains", responses=responses)
    if not spread2:
        return findings
    kept = spread2 * weight  # of each observation's departure from the mean
    factors = zip(1 + kept * (value - lasting[owners]) / (1 + lasting[owners]), sigma * np.sqrt(kept), strict=True)
    for errors in measured:
        passing: dict[str, Passing] = {}
        for name, (factor, factor_sigma) in zip(errors.detectors, factors, strict=False):
            earlier = findings.passing(errors.observation, name)
            passing[name] = replace(earlier, gain=float(earlier.gain * factor), gain_sigma=float(factor_sigma))
        findings = findings.in_observation(errors.observation, passing)
    return findings.with_terms("gains")


def _variance_between_observations(value: Array, sigma: Array, owners: Array) -> float:
    """Of a detector's gain, by the method of moments (DerSimonian & Laird 1986). Zero unless it is sure and matters."""
    weight = sigma**-2.0
    total, n_detectors = np.bincount(owners, weight), owners.max() + 1
    if not (dof := len(value) - n_detectors):
        return 0.0
    chi2 = float(weight @ (value - (np.bincount(owners, weight * value) / total)[owners]) ** 2)
    variance = (chi2 - dof) / np.sum(total - np.bincount(owners, weight**2) / total)
    sure = beyond_chance(np.full(dof, chi2 / dof), _CHANCE, max(n_detectors / 2, 1))
    return float(variance) if sure and variance > _LEAST_GAIN**2 else 0.0


def _measured(fit: Fit) -> Iterator[_Errors]:
    """Where an observation has a detector in several groups, the largest speaks for it."""
    groups, done = fit.layout.groups, set[tuple[str, str]]()
    for number in sorted(range(len(groups)), key=lambda n: -groups[n].lengths.sum() * len(groups[n].detectors)):
        for errors in _regress(fit, number):
            if done.isdisjoint(channels := {(errors.observation, name) for name in errors.detectors}):
                done |= channels
                yield errors


def _regress(fit: Fit, number: int) -> list[_Errors]:
    """For each observation of one group; for none, unless the group has a dominant shared mode."""
    noise, design, team = fit.noise.groups[number], fit.design, fit.design.team
    if not noise.n_modes:
        return []
    own = np.exp(np.log(noise.level[:, : noise.n_detectors]).mean(axis=0))
    shared = np.exp(np.log(noise.total_level()).mean(axis=0)) - own
    alike = np.abs(np.sign(noise.loadings[:, :, 0]).mean(axis=1)) > 0.9
    dominant = alike & (np.median(shared / own, axis=0) > _DOMINANT)
    if not dominant.any():
        return []
    group, system = fit.layout.groups[number], fit.solver.system(fit.noise)
    observations, of_epoch = np.unique(group.observations, return_inverse=True)
    weight = 1 / np.maximum(own[:, dominant][:, -1], np.median(own[:, dominant][:, -1]))
    counts = np.zeros((len(observations), _OCTAVES))
    sums = np.zeros((*counts.shape, noise.n_detectors + _DEGREE + 1, _DEGREE + 2))
    for i, (panel, sheet) in enumerate(zip(design.panels, fit.layout.sheets, strict=True)):
        if panel.group != number:
            continue
        used = 1 + np.flatnonzero(np.repeat(dominant, np.diff(system.weights[i].bounds)))
        depth = -np.log2(2 * mode_frequencies(panel.length, design.periodic)[used])
        octave = np.minimum(depth, _OCTAVES - 1).astype(int)
        for e, modes in enumerate(system.residual_modes(i, fit.solver.solution)):
            mean, at = (weight @ modes / weight.sum()).astype(float), of_epoch[panel.epochs[e]]
            mean[0], modes = 0, modes[:, used] - mean[used]
            phase = drift_phase(sheet.times_s(e * len(modes)), fit.layout.spans_s[observations[at]])
            columns = system.to_modes(np.polynomial.legendre.legvander(phase, _DEGREE).T * system.to_samples(mean))
            counts[at] += np.bincount(octave, None, _OCTAVES)
            for k in np.unique(octave):
                rows = np.vstack([modes[:, octave == k], columns[:, used[octave == k]]])
                sums[at, k] += np.column_stack([rows @ rows[len(modes) :].T, np.sum(rows**2, axis=1)])
    counts, sums = team.sum(counts), team.sum(sums)
    if counts.sum() < 3 * _LEAST_MODES:
        return []
    # The slowest octaves have few modes and fit themselves, so they get no weight.
    usable = counts.sum(axis=0) >= min(_LEAST_MODES, counts.sum(axis=0).max())
    enough = counts[:, usable].sum(axis=1) > 2 * (_DEGREE + 1)
    if not enough.any():
        return []
    values, sigmas = _weighted_fit(counts[enough][:, usable], sums[enough][:, usable])
    found = zip(observations[enough].tolist(), values, sigmas, strict=True)
    return [_Errors(name, group.detectors, value - value.mean(axis=0), sigma) for name, value, sigma in found]


def _weighted_fit(counts: Array, sums: Array) -> tuple[Array, Array]:
    """The noise of each octave is pooled over the observations, which each scale it by a factor of their own.

    Args:
        counts: Of the modes, (observations, octaves).
        sums: For each of those, the products of the detectors' and then the regressors' modes with the regressors'.
            A last column holds their squares.
    """
    n = sums.shape[2] - _DEGREE - 1
    cross, gram, power = sums[:, :, :n, :-1], sums[:, :, n:, :-1], sums[:, :, :n, -1]
    value, scale = np.zeros((len(counts), n, _DEGREE + 1)), np.ones((len(counts), 1, 1))
    dof = counts * (1 - (_DEGREE + 1) / counts.sum(axis=1, keepdims=True))
    for _ in range(4):
        fitted = np.einsum("ndk,nokl,ndl->nod", value, gram, value) - 2 * np.einsum("nodk,ndk->nod", cross, value)
        left = np.maximum(power + fitted, 1e-12 * power + 1e-300)
        pooled = np.sum(left / scale, axis=0) / np.maximum(dof.sum(axis=0), 1e-9)[:, None]
        scale = np.sum(left / pooled, axis=1).mean(axis=1)[:, None, None] / dof.sum(axis=1)[:, None, None]
        inverse = 1 / (scale * pooled)
        covariance = np.linalg.pinv(np.einsum("nod,nokl->ndkl", inverse, gram), 1e-10, hermitian=True)
        value = np.einsum("ndkl,nod,nodl->ndk", covariance, inverse, cross)
    return value, np.sqrt(np.einsum("ndkk->ndk", covariance)) + 1e-12

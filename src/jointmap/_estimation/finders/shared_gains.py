"""Find relative gains, and their slow drift, from noise that all detectors see: the atmosphere.

Where that noise is far above their own, each detector's residual is regressed on the mean residual c:

    e_d - c = c x sum over k of a_dk P_k(t)

for Legendre polynomials P_k over the whole time. a_d0 is the gain's error, and the rest are its drift.
Each octave is weighted by what that fit leaves in it, so the errors include tilts of the atmosphere.
"""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.basis import mode_frequencies
from ..._model.instrument import drift_phase
from ..fit import Fit
from ..model import Proposal
from .responses import normalised

_DEGREE = 8
_DOMINANT = 5.0  # the shared variance in a detector, over its own
_OCTAVES = 24
_LEAST_MODES = 48  # in an octave
# Tilts move all detectors' values together, so their mean chi^2 scatters like that of two values for each degree.
_GAIN_CHI2, _DRIFT_CHI2 = 12.0, 5.0
_LEAST_GAIN, _LEAST_DRIFT = 0.003, 0.0003  # rms errors that cost nothing
_MOST_DRIFT = (
    0.2  # at either end of the time. More is the misfit of something else, which a later round will have found.
)


def find_shared_gains(fit: Fit) -> Proposal | None:
    terms, findings = fit.options.terms, fit.findings
    if not terms & {"gains", "drift"} or fit.noiseless:
        return None
    epochs = [epoch[0] for group in fit.layout.groups for epoch in group.epochs]
    span_s = min(segment.start_s for segment in epochs), max(segment.stop_s for segment in epochs)
    responses, adopted, done = dict(findings.responses), set(), set[str]()
    for number in sorted(
        range(len(fit.layout.groups)),
        key=lambda n: -fit.layout.groups[n].lengths.sum() * len(fit.layout.groups[n].detectors),
    ):
        names = fit.layout.groups[number].detectors
        if done & set(names) or (found := _regress(fit, number, span_s)) is None:
            continue
        done.update(names)
        value, sigma = found
        chi2, size = np.mean((value / sigma) ** 2, axis=0), np.sqrt(np.mean(value**2, axis=0))
        # A loading far from the others' is another kind of detector, or another kind of noise.
        gains = chi2[0] > _GAIN_CHI2 and size[0] > _LEAST_GAIN and value[:, 0].min() > -0.9
        gains = gains and "gains" in terms and not findings.gains_from_sky
        drifts = "drift" in terms and max(chi2[1:4].mean(), chi2[1:].mean()) > _DRIFT_CHI2
        drifts = drifts and size[1:].max() > _LEAST_DRIFT and size[1:].sum() < _MOST_DRIFT
        degree = int(np.flatnonzero(chi2[1:] > _DRIFT_CHI2 / 2).max() + 1) if drifts else 0
        adopted |= {term for term, wanted in (("gains", gains), ("drift", degree)) if wanted}
        for name, own, error in zip(names, value, sigma, strict=True):
            response = findings.response(name)
            if gains or (degree and "gains" in findings.terms and not findings.gains_from_sky):
                gain = response.gain * (1 + own[0])
                response = replace(
                    response, gain=gain, sigma={**response.sigma, "gain": abs(gain) * error[0] / (1 + own[0])}
                )
            if degree:
                drift = np.polynomial.legendre.legadd([1, *response.drift], [0, *own[1 : degree + 1] / (1 + own[0])])
                response = replace(response, drift=drift[1:].tolist(), drift_span_s=span_s)
            responses[name] = response
    if not adopted:
        return None
    return fit.propose(
        findings=findings.with_terms(*sorted(adopted), responses=normalised(responses, fit.layout.detectors)),
        ends_turn=True,
    )


def _regress(fit: Fit, number: int, span_s: tuple[float, float]) -> tuple[Array, Array] | None:
    """a_dk and its error, for one group; None unless it has a dominant shared mode."""
    noise, design, team = fit.noise.groups[number], fit.design, fit.design.team
    if not noise.n_modes:
        return None
    own = np.exp(np.log(noise.level[:, : noise.n_detectors]).mean(axis=0))
    shared = np.exp(np.log(noise.total_level()).mean(axis=0)) - own
    alike = np.abs(np.sign(noise.loadings[:, :, 0]).mean(axis=1)) > 0.9
    dominant = alike & (np.median(shared / own, axis=0) > _DOMINANT)
    if not dominant.any():
        return None
    system, parts = fit.solver.system(fit.noise), []
    weight = 1 / np.maximum(own[:, dominant][:, -1], np.median(own[:, dominant][:, -1]))
    for i, (panel, sheet) in enumerate(zip(design.panels, fit.layout.sheets, strict=True)):
        if panel.group != number:
            continue
        used = 1 + np.flatnonzero(np.repeat(dominant, np.diff(system.weights[i].bounds)))
        octave = np.minimum(-np.log2(2 * mode_frequencies(panel.length, design.periodic)[used]), _OCTAVES - 1).astype(
            int
        )
        for e, modes in enumerate(system.residual_modes(i, fit.solver.solution)):
            mean = (weight @ modes / weight.sum()).astype(float)
            mean[0], modes = 0, modes[:, used] - mean[used]
            phase = drift_phase(sheet.times_s(e * len(modes)), span_s)
            columns = system.to_modes(np.polynomial.legendre.legvander(phase, _DEGREE).T * system.to_samples(mean))
            parts.append((modes, columns[:, used], octave))
    counts = team.sum(sum((np.bincount(octave, None, _OCTAVES) for *_, octave in parts), np.zeros(_OCTAVES)))
    if counts.sum() < 3 * _LEAST_MODES:
        return None
    # The slowest octaves have few modes and fit themselves, so they get no weight.
    usable = counts >= min(_LEAST_MODES, counts.max())
    sums = np.zeros((_OCTAVES, noise.n_detectors + _DEGREE + 1, _DEGREE + 2))
    for modes, columns, octave in parts:
        for k in np.unique(octave):
            rows = np.vstack([modes[:, octave == k], columns[:, octave == k]])
            sums[k] += np.column_stack([rows @ rows[len(modes) :].T, np.sum(rows**2, axis=1)])
    sums = team.sum(sums)[usable]
    cross, gram, power = (
        sums[:, : noise.n_detectors, :-1],
        sums[:, noise.n_detectors :, :-1],
        sums[:, : noise.n_detectors, -1],
    )
    value = np.zeros((noise.n_detectors, _DEGREE + 1))
    for _ in range(4):
        left = power - 2 * np.einsum("odk,dk->od", cross, value) + np.einsum("dk,okl,dl->od", value, gram, value)
        inverse = counts[usable, None] / np.maximum(left, 1e-12 * power + 1e-300)
        covariance = np.linalg.pinv(np.einsum("od,okl->dkl", inverse, gram), 1e-10, hermitian=True)
        value = np.einsum("dkl,od,odl->dk", covariance, inverse, cross)
    return value - value.mean(axis=0), np.sqrt(np.einsum("dkk->dk", covariance)) + 1e-12

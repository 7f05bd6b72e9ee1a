"""Find the air's glow: what follows the airmass.

Until the field has turned, a glow is only a slope of the sky. So the term is fitted whenever the data have a slope that
the scan cannot tell from it, and sigma then allows for that. It is reported only if the sky could hardly be its cause.
"""

from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.terms.glow import Glow
from ..._solvers.taken_up import taken_up
from ..chance import beyond_chance, hinted
from ..evidence import some_panels
from ..fit import Fit
from ..model import Proposal
from ..priors import Estimate

_MOSTLY = 0.5
_TOLD_APART = 0.25  # of its weight is left by the map. A glow too faint to show then moves a slope by about its sigma.
_SLOWEST_MODE = 4  # slower ones are too few to measure their own noise, and hardly reach the map


def find_glow(fit: Fit) -> Proposal | None:
    findings, layout = fit.findings, fit.layout
    if Glow.kind not in fit.options.terms or Glow.kind in findings.forms:
        return None
    if all(stream.el_deg is None for stream in layout.streams):
        return None
    patterns = {i: _pattern(fit, i) for i in some_panels(fit)}
    score, weight, sky_power = _against_the_data(fit, patterns)
    chi2 = score**2 / np.maximum(weight, 1e-300)
    # A hint will do only if the signal grows towards the horizon, as a glow does.
    is_asked = hinted(chi2 * (score > 0)) or beyond_chance(chi2) or Glow.kind in fit.options.insisted
    if not (weight.any() and is_asked):
        return None
    fills_the_map = beyond_chance(chi2) and score.sum() > 0 and chi2.sum() > _MOSTLY * sky_power.sum()
    left, share_left = _in_the_residual(fit, patterns)
    if share_left > _TOLD_APART and not hinted(left.chi2 * (left.value > 0)) and Glow.kind not in fit.options.insisted:
        return fit.propose()._replace(is_final=True)
    shown = fills_the_map or beyond_chance(left.chi2 * (left.value > 0))
    return fit.propose(findings=findings.with_form(Glow.kind, 1, changes=True).with_terms({Glow.kind: bool(shown)}))


def _pattern(fit: Fit, i: int) -> Array:
    panel = fit.design.panels[i]
    weight = Glow(1).block(fit.layout, i, panel, 0).weight
    assert weight is not None
    return fit.design.team.kept(panel.bridged(weight.astype(float).reshape(panel.signal.shape)))


def _against_the_data(fit: Fit, patterns: dict[int, Array]) -> Array:
    """For each observation, under N^-1: the pattern times the data and times itself, and the fitted sky's power."""
    design, system, n = fit.design, fit.system, len(fit.layout.observations)
    no_sky, sums = fit.solver.amplitudes * (np.arange(design.n_shared) >= design.n_sky), np.zeros((3, n))
    for i, pattern in patterns.items():
        if not pattern.any():
            continue
        panel = design.panels[i]
        data, rest = panel.unexplained(no_sky), panel.unexplained(fit.solver.amplitudes)
        if len(panel.loose) < _MOSTLY * panel.signal.size:  # a bright source is no slope
            panel, share = replace(panel, gaps=np.union1d(panel.gaps, panel.loose).astype(np.int32)), 1.0
        else:
            share = panel.sample_weights(system.row_weights[i]).mean() / system.row_weights[i].mean()
        data, sky, own = (system.to_modes(panel.bridged(x)) for x in (data.copy(), data - rest, pattern.copy()))
        own[..., :_SLOWEST_MODE] = 0
        weighted_sky, weighted = (system.weights[i].weigh(x.copy()) for x in (sky, own))
        products = (weighted * data, weighted * own, weighted_sky * sky)
        sums += [np.bincount(fit.layout.row_observations[i], share * x.sum(axis=2).ravel(), n) for x in products]
    return design.team.sum(sums)


def _in_the_residual(fit: Fit, patterns: dict[int, Array]) -> tuple[Estimate, float]:
    """The glow's amplitude, from the share of it that the map cannot take up: as much as the field has turned."""
    design, system = fit.design, fit.system

    def pattern(i: int) -> Array:
        return patterns[i] if i in patterns else np.zeros(design.panels[i].signal.shape)

    mapped, sums = taken_up(system, pattern), np.zeros(3)
    for i in design.numbers:
        left = system.weighted_residual(i, mapped, pattern)
        for k, (solution, source) in enumerate(((fit.solver.solution, None), (mapped, pattern))):
            sums[k] += np.sum(left * system.to_samples(system.residual_modes(i, solution, source)))
        sums[2] += np.sum(pattern(i) * system.filter(i, pattern(i).copy()))
    score, weight, whole = design.team.sum(sums)
    if not weight > 0:
        return Estimate.unmeasured(1), 0.0
    return Estimate(np.array([score / weight]), np.array([weight**-0.5])), weight / whole

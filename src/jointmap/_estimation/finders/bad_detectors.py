"""Find detectors that do not see the sky, or see it reversed, before they get any weight.

A blind detector has no sky in its residual. So it looks like the best one, or like the only one free of
the air, and the map follows it to zero. The gains are therefore measured first, with no noise model.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._base import MAD_TO_SIGMA, Array
from ..._model.findings import Passing
from ..air import air_gains
from ..chance import hinted, sigmas
from ..fit import Fit
from ..gains import is_rough
from ..model import Proposal
from ..priors import Estimate
from ..rough_gains import UNSHARED, is_blind, is_decisive, rough_sky_gains
from ..white_level import white_variance

_FULL_SHARE = 0.2  # a gain this near 1 in the air is all of it
_FAR_GAIN = 1.5
_WIDEST_SCATTER = 1 / 3  # of gains, which puts zero three sigma from their mean
# Of the median detector's rms:
_NOISELESS, _QUIET, _SUSPECT = 1e-3, 0.15, 0.6
_FEW_LEVELS = 8


def find_bad_detectors(fit: Fit) -> Proposal | None:
    findings, names, n = fit.findings, fit.layout.detectors, len(fit.layout.detectors)
    if n < 2 or not fit.design.n_pixels:
        return None
    (rms, levels), (sky, certainty) = _levels(fit), rough_sky_gains(fit, fit.layout.owners, n)
    sees = certainty > sigmas(n)
    rough, blind = rough_gains(sky, sees, _air(fit).pooled(fit.layout.channel_owners, n))

    # A detector far quieter than the rest would outweigh them all, so it must show that it sees.
    typical = np.sort(rms)[n // 2]
    quiet, noiseless, stuck = rms < _QUIET * typical, rms < _NOISELESS * typical, levels <= _FEW_LEVELS
    # With less noise, it would show clearly a sky that the others hint at.
    has_sky = sees.any() or hinted(np.maximum(certainty[~quiet].max(keepdims=True), 0) ** 2, n)
    if (bad := blind | (quiet & ~sees & (has_sky | stuck | noiseless))).all():
        return None
    dropped = {names[d]: "stuck" if stuck[d] else "noiseless" if noiseless[d] else "blind" for d in np.flatnonzero(bad)}
    findings = replace(findings, dropped={**findings.dropped, **dropped})

    usable, gain = is_decisive(rough) & ~bad, findings.values(names, "gain")
    factor, size = np.where((rough.value < 0) & (usable | sees), -1.0, 1.0), rough._replace(value=np.abs(rough.value))
    if "gains" in fit.options.terms and _cannot_wait(fit, size.only(usable), bool(sees.any())):
        factor[usable] *= size.value[usable]
        factor /= np.mean(np.abs(factor * gain)[~bad])
        findings = findings.with_terms({"gains": True})
    suspect = (rms / np.abs(factor) < _SUSPECT * typical) & ~sees & ~bad
    return fit.propose(
        findings=findings.with_values(names, gain=Estimate.held(gain * factor)),
        suspect_floor=float(typical**2) if suspect.any() else 0.0,
    )


def _cannot_wait(fit: Fit, gains: Estimate, sky_is_seen: bool) -> bool:
    """Gains far from 1 would upset the first fit, so they are set now. `find_responses` measures them again.

    So are smaller ones under a faint sky. A map of short data would take up their share of the air, and hide them.
    """
    n, (value, sigma) = len(gains.value), gains.at(gains.measured)
    typical = gains.value.max() if n == 2 else 1.0  # the median of two lies halfway to each
    is_far = np.abs(np.log(value / typical)) > np.maximum(np.log(_FAR_GAIN), sigmas(n) * sigma)
    return bool(is_far.any()) or (not sky_is_seen and is_rough(fit, gains.plus(-1), np.arange(n)))


def find_blind_channels(fit: Fit) -> Proposal | None:
    """Detectors that are blind in some observations. They would bias their own lasting gain, so this comes first."""
    layout, n = fit.layout, len(fit.layout.channels)
    if len(layout.detectors) in (1, n) or not fit.design.n_pixels:
        return None
    sky, certainty = rough_sky_gains(fit, layout.row_channels, n)
    _, blind = rough_gains(sky, certainty > sigmas(n), _air(fit))
    share = np.bincount(layout.channel_observations, blind) / np.bincount(layout.channel_observations)
    blind &= share[layout.channel_observations] < 0.5  # or the observation is at fault, and not its detectors
    verdicts = defaultdict(list)
    for (_, name), verdict in zip(layout.channels, blind, strict=True):
        verdicts[name].append(verdict)
    findings = fit.findings.with_passing({layout.channels[c]: Passing(dropped="blind") for c in np.flatnonzero(blind)})
    always = {name: "blind" for name, own in verdicts.items() if all(own)}
    return fit.propose(findings=replace(findings, dropped={**findings.dropped, **always}))


def _air(fit: Fit) -> Estimate:
    """Of two detectors whose signs differ, or of which one has no air, either may be right."""
    nothing = Estimate.unmeasured(len(fit.layout.channels))
    air = air_gains(fit).at(0) if len(fit.layout.detectors) > 1 else nothing
    return air if len(fit.layout.detectors) > 2 or np.all(air.value > _FULL_SHARE) else nothing


def rough_gains(sky: Estimate, sees: Array, air: Estimate) -> tuple[Estimate, Array]:
    """The gains, and which are blind. The better of sky and air decides, and the sky if their signs differ."""
    lacks_sky = is_blind(sky)
    if not np.any(sees & is_decisive(sky)):  # then the sky's errors are themselves rough
        lacks_sky &= ~(is_decisive(air) & (np.abs(air.value - 1) < _FULL_SHARE))
    is_reversed = sky.value * air.value < -(air.value**2) / 2  # a line in step with the scan can mimic a little of that
    sky_decides = sees & is_decisive(sky) & ((sky.sigma < air.sigma) | is_reversed)
    air_decides = is_decisive(air) & ~is_blind(air, UNSHARED) & ~sky_decides
    return air.where(air_decides, sky), lacks_sky | (_lacks_air(air) & ~sees)


def _lacks_air(air: Estimate) -> Array:
    """The ground passes for air too. Its gains scatter so widely that some are near zero by chance."""
    sizes, errors = np.abs(air.value[air.measured]), air.sigma[air.measured]
    variance = (MAD_TO_SIGMA * np.median(np.abs(sizes - 1))) ** 2 - np.median(errors) ** 2 if len(sizes) else 0.0
    return is_blind(air, UNSHARED) & (variance < _WIDEST_SCATTER**2)


def lift_suspect_floor(fit: Fit) -> Proposal | None:
    """Once the responses have been fitted, a quiet detector that is still in use has shown that it sees."""
    return fit.propose(suspect_floor=0.0)


def _levels(fit: Fit) -> tuple[Array, Array]:
    """Each detector's white rms, and the mean number of distinct values in its rows."""
    owners, n = fit.layout.owners, len(fit.layout.detectors)

    def add(i: int, total: Array) -> None:
        panel = fit.design.panels[i]
        ordered = np.sort(panel.signal.reshape(-1, panel.length)[:, :: 1 + panel.length // 256], axis=1)
        distinct = 1 + np.count_nonzero(np.diff(ordered, axis=1), axis=1)
        total += [np.bincount(owners[i], x, n) for x in (None, white_variance(panel) ** 0.5, distinct)]

    count, rms, distinct = fit.design.summed(add, 3, n)
    return rms / count, distinct / count

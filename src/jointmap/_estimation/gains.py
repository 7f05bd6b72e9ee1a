"""The detectors' gains, from air and sky together: what lasts, what changes by observation, and its drift within one.

The air is the first to measure a gain. Its answer is the prior for the sky's, which passbands can make another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model.findings import Findings, Passing
from .._model.layout import Channel
from .._sky.polynomials import by_degree
from .air import air_gains
from .chance import sigmas
from .derivatives import Quantity
from .fit import Fit
from .priors import Estimate
from .response_steps import channel_gain_steps
from .rough_gains import UNSHARED, is_blind, is_decisive

_DRIFT_DEGREE = 8
_LEAST_GAIN, _LEAST_DRIFT = 0.003, 0.0003  # rms errors in the air that cost nothing
_MOST_DRIFT = 0.2  # more is the misfit of something else, which a later round will have found
_LEAST_FACTOR = 0.3  # of one step: it is linear, and a gain that it takes near zero would blow up the detector's noise
_TILTS = 2  # the air's tilts move all detectors' values together, so they scatter as this many would


class ChannelGains(NamedTuple):
    """Factors on the present gain of each detector in each observation."""

    air: Estimate  # as `air_gains` gives it, with the drift
    best: Estimate  # the air's or, where there is no air, the sky's
    witnesses: Estimate  # those by which a channel is judged blind

    @classmethod
    def of(cls, fit: Fit) -> "ChannelGains":
        air = air_gains(fit, _DRIFT_DEGREE if "drift" in fit.options.terms else 0)
        in_air, has_air = air.at(0), air.measured.any()
        # A blind channel's residual is the sky, negated. If that is bright, the air can only hint at the missing gain.
        may_be_blind = in_air.measured & (np.abs(in_air.value) < 0.5) & ~is_decisive(in_air)
        may_ask_the_sky = len(fit.layout.observations) > 1 and "gains" in fit.options.terms
        if not may_ask_the_sky or (has_air and not may_be_blind.any()):
            return cls(air, in_air, in_air)
        in_sky = channel_gain_steps(fit).plus(1)
        if not has_air:
            return cls(air, in_sky, in_sky)
        return cls(air, in_air, in_sky.clipped(0).where(may_be_blind, in_air))  # a step as large as this overshoots


def blind_at_times(fit: Fit, seen: ChannelGains) -> dict[Channel, Passing]:
    """The channels that have no gain, of detectors that have one elsewhere. A bright sky hides them from screens."""
    layout, owners = fit.layout, fit.layout.channel_owners
    gain = seen.witnesses.times(_passing_gains(fit, fit.findings))
    blind = is_blind(gain, UNSHARED) & (np.bincount(owners, gain.measured & (gain.value > 0.5))[owners] > 0)
    return {layout.channels[c]: Passing(dropped="blind") for c in np.flatnonzero(blind) if len(layout.detectors) > 2}


def with_gains(fit: Fit, seen: ChannelGains, sky_factor: Estimate) -> tuple[Findings, float]:
    """The findings after one step, and its stride. `sky_factor` is what the sky asks of each lasting gain."""
    names, signs = fit.layout.detectors, _signs(fit, seen.air.at(0), sky_factor)
    findings = fit.findings.with_values(names, gain=Estimate.held(signs * fit.findings.values(names, "gain")))
    stride = np.inf if signs.min() < 0 else 0.0
    if "drift" in fit.options.terms:
        findings, drifts = _with_drift(fit, findings, seen.air.only(seen.air.value[0] > 0))
        stride = max(stride, drifts)
    if "gains" not in fit.options.terms:
        return findings, stride
    findings, changes, mean_factor = _with_passing_gains(fit, findings, seen.best.only(seen.best.value > 0))
    air_factor = mean_factor if seen.air.measured.any() else Estimate.unmeasured(len(names))
    findings, lasts = _with_lasting_gains(fit, findings, air_factor, sky_factor.times(signs))
    return findings, max(stride, changes, lasts)


def _signs(fit: Fit, by_channel: Estimate, sky: Estimate) -> Array:
    """-1 for each detector that is reversed. Of two that disagree in the air, either may be right."""
    n = len(fit.layout.detectors)
    air, sure = by_channel.pooled(fit.layout.channel_owners, n), sigmas(n)
    reversed_in_air = (n > 2) & (air.value < -np.maximum(sure * air.sigma, 0.5))
    sky_is_sure = np.abs(sky.value) > sure * sky.sigma
    return np.where(np.where(sky_is_sure, sky.value < 0, reversed_in_air), -1.0, 1.0)


def _passing_gains(fit: Fit, findings: Findings) -> Array:
    return np.array([findings.passing(*channel).gain for channel in fit.layout.channels])


def _with_lasting_gains(fit: Fit, findings: Findings, air: Estimate, sky: Estimate) -> tuple[Findings, float]:
    """From the factors on the present gains that the air and the sky ask for. Gains count here from those given."""
    names, n = fit.layout.detectors, len(fit.layout.detectors)
    gain, given = findings.values(names, "gain"), np.abs(fit.options.given.values(names, "gain"))
    now, as_given = np.abs(gain) / given / np.mean(np.abs(gain) / given), Estimate.held(np.ones(n))
    from_air, from_sky, has_moved = air.times(now), sky.times(now), bool(np.ptp(now))

    changing = bool(np.any(_passing_gains(fit, findings) != 1))
    shown = changing or from_air.less(as_given).is_shown(_LEAST_GAIN, together=n / _TILTS)
    if changing and air.measured.any():  # gains that change are measured against the air's own mean
        new = from_air.under(as_given.widened(1.0))
    else:
        new = from_air.around(as_given, shown or has_moved or is_rough(fit, from_air.less(as_given), np.arange(n)))

    # The noise model can take up a wrong gain, and the sky then seems content. So it has a say only once it objects.
    sky_objects, sigma = from_sky.less(Estimate.held(now)).is_shown(Quantity.GAIN.least(fit)), from_air.sigma
    air_is_content = Estimate(now, sigma).stride_to(new.value, _LEAST_GAIN) < 1
    air_is_gone = has_moved and not air.measured.any()
    if outvoted := findings.gains_from_sky or (sky_objects and air_is_content) or air_is_gone:
        new, sigma = from_sky.around(new, scatters=True), np.minimum(sigma, from_sky.sigma)
        shown |= from_sky.less(as_given).is_shown(Quantity.GAIN.least(fit))

    if (measured := np.isfinite(sigma)).any():
        value = np.where(measured, np.maximum(new.value, _LEAST_FACTOR * now), now)
        stride = Estimate(now, sigma).stride_to(value / value.mean(), _LEAST_GAIN)
    elif has_moved:  # what nothing measures any longer was a false start, such as the ground taken for air
        value, stride = as_given.value, np.inf
    else:
        return findings, 0.0
    scale = np.sign(gain) * given / (np.mean(given * value) if np.ptp(value) else 1)
    findings = findings.with_values(names, gain=Estimate(value, new.sigma).times(scale)).with_terms({"gains": shown})
    return replace(findings, gains_from_sky=outvoted), stride


def _with_passing_gains(fit: Fit, findings: Findings, air: Estimate) -> tuple[Findings, float, Estimate]:
    """Also the factor on each lasting gain: the mean over the observations, and the prior for each one's."""
    layout, owners, n = fit.layout, fit.layout.channel_owners, len(fit.layout.detectors)
    now = _passing_gains(fit, findings)
    seen = air.times(now)
    seen = seen.times(1 / _means(seen, layout.channel_observations))  # an observation's own scale is free
    mean = seen.pooled(owners, n)
    repeated = seen.measured & (np.bincount(owners, seen.measured)[owners] > 1)
    variance = np.subtract(seen.sigma**2, mean.sigma[owners] ** 2, out=np.full(len(now), np.inf), where=repeated)
    change = Estimate(seen.value - mean.value[owners], np.sqrt(np.maximum(variance, 1e-24)))
    is_shown = change.is_shown(_LEAST_GAIN, together=max(n / _TILTS, 1))
    is_free = is_shown or is_rough(fit, change, owners + n * layout.channel_observations)
    width = change.spread() if is_free else np.zeros(len(now))
    lasting = seen.widened(width).pooled(owners, n)
    if not (width.any() or np.any(now != 1)):
        return findings, 0.0, lasting
    centre = np.where(lasting.measured, lasting.value, 1)[owners]
    new = seen.under(Estimate(centre, width)).times(1 / centre)
    passing = {
        channel: replace(findings.passing(*channel), gain=gain, gain_sigma=sigma or None)
        for channel, gain, sigma in zip(layout.channels, new.value.tolist(), new.sigma.tolist(), strict=True)
    }
    # What only passes from these gains to the lasting ones, as when an observation is added, changes no sample.
    whole = new.times(centre / now)
    whole = whole.times(now / _means(whole, layout.channel_observations))
    stride = min(Estimate(now, seen.sigma).stride_to(own.value, _LEAST_GAIN) for own in (new, whole))
    return findings.with_passing(passing), stride, lasting


def is_rough(fit: Fit, gains: Estimate, places: Array) -> bool:
    """Whether they differ beyond chance between neighbours. The air's own structure is smooth across the array.

    `places` count through all detectors, and then on through those of the next observation.
    """
    layout, n = fit.layout, len(fit.layout.detectors)
    number, group = max(enumerate(layout.groups), key=lambda own: len(own[1].detectors))
    polynomials = np.vstack(by_degree(layout.directions[number], len(group.detectors), len(group.detectors) // 4))
    smooth = np.zeros((len(polynomials), n))
    smooth[:, np.searchsorted(layout.detectors, group.detectors)] = polynomials
    values = np.bincount(places, gains.value * gains.measured, n * (places.max() // n + 1)).reshape(-1, n)
    rough = gains._replace(value=(values - values @ smooth.T @ smooth).ravel()[places])
    return len(polynomials) > 1 and rough.is_worth_reporting(_LEAST_GAIN)


def _means(values: Estimate, owners: Array) -> Array:
    """For each value, the plain mean of its owner's that were measured; or 1."""
    count = np.bincount(owners, values.measured)
    return np.where(count > 0, np.bincount(owners, values.measured * values.value) / np.maximum(count, 1), 1)[owners]


def _with_drift(fit: Fit, findings: Findings, air: Estimate) -> tuple[Findings, float]:
    layout, passing, stride, any_shown = fit.layout, {}, 0.0, False
    for number, (_, span_s) in enumerate(sorted(layout.spans_s.items())):
        own = np.flatnonzero((layout.channel_observations == number) & air.measured[0])
        if len(own) < 2:
            continue
        before = {layout.channels[c]: findings.passing(*layout.channels[c]) for c in own}
        now = np.transpose([earlier.drift or [0.0] * _DRIFT_DEGREE for earlier in before.values()])
        step, sigma = (x[1:, own] / air.value[0, own] for x in air)
        degrees = [Estimate(value - value.mean(), error) for value, error in zip(now + step, sigma, strict=True)]
        shown = any(x.is_shown(_LEAST_DRIFT, len(layout.spans_s) * len(degrees), len(own) / _TILTS) for x in degrees)
        new = np.array([x.around(Estimate.held(np.zeros(len(own))), scatters=True).value for x in degrees])
        any_shown |= shown
        is_free = shown or now.any()  # what has moved stays free, or it could come and go for ever
        if is_free and np.sqrt(np.mean(new**2, axis=1)).sum() < _MOST_DRIFT:
            stride = max(stride, Estimate(now, sigma).stride_to(new, _LEAST_DRIFT))
            for (channel, earlier), drift in zip(before.items(), new.T.tolist(), strict=True):
                passing[channel] = replace(earlier, drift=tuple(drift) if any(drift) else (), drift_span_s=span_s)
    findings = findings.with_passing(passing)
    drifts = any(findings.passing(*channel).drift for channel in layout.channels)
    return findings.with_terms({"drift": drifts and any_shown}), stride

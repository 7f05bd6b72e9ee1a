"""The findings of a season, from those of observations that were each fitted alone."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from .._model.findings import CONDITIONS, Findings
from .._model.instrument import VALUES
from .._model.terms.ground import EVERY_OBSERVATION

ALONE = "alone"  # an observation's name while it is fitted alone, so that its model holds under any other
_FOUND_ONCE = ("gains", "drift", "jumps", "ground", "plate", "airmass")  # the gather need not show these again


def merged(
    given: Findings,
    last: Findings | None,
    kept: Collection[str],
    new: Mapping[str, Findings],
    turns: Mapping[str, complex],
) -> Findings:
    """The `last` season's, of which the observations in `kept` remain, and those of the `new` ones.

    `turns` holds each observation's mean turn of the focal plane.
    """
    season = _lasting(given, list(new.values()), np.array([turns[name] for name in new])) if last is None else last
    observations = {**given.observations, **{name: season.observation(name) for name in kept}}
    forms = {kind: _of_kept(form, kept) for kind, form in season.forms.items()}
    changing, terms = set(season.changing), set(season.terms)
    for name, own in new.items():
        known = {key: getattr(given.observation(name), key) for key in (*CONDITIONS, "known")}
        observations[name] = replace(own.observation(ALONE), detectors=_passing(given, season, own), **known)
        terms |= set(own.terms) & set(_FOUND_ONCE)
        for kind, form in own.forms.items():
            forms[kind] = _joined(forms.get(kind), form, name)
            changing.add(kind)
    for kind, ranges in forms.items():
        if isinstance(ranges, Mapping) and kind in changing and EVERY_OBSERVATION in ranges:
            forms[kind] = dict.fromkeys(kept, ranges[EVERY_OBSERVATION]) | _of_kept(ranges, [*kept, *new], False)
    return replace(
        season, observations=observations, forms=forms, changing=tuple(sorted(changing)), terms=tuple(sorted(terms))
    )


def _lasting(given: Findings, each: list[Findings], turns: Array) -> Findings:
    """A gain is the mean of those that were measured. Other values are the median, so most must show them."""
    responses = dict(given.responses)
    for name in sorted({name for own in each for name in own.responses}):
        values: dict[str, Any] = {
            key: float(np.median([getattr(own.response(name), key) for own in each])) for key in VALUES
        }
        gains = [own.response(name).gain for own in each if _has_gain(given, own, name)] or [given.response(name).gain]
        values["gain"] = float(np.copysign(np.mean(np.abs(gains)), np.median(gains)))
        offsets = np.array(
            [complex(own.response(name).offset_x_arcmin, own.response(name).offset_y_arcmin) for own in each]
        )
        if turns.any() and 2 * sum("offsets" in own.terms for own in each) > len(each):
            mean, turning = np.linalg.lstsq(np.c_[np.ones(len(each)), turns], offsets, rcond=0.05)[0].tolist()
            values |= {"offset_x_arcmin": mean.real, "offset_y_arcmin": mean.imag}
            values |= {"turning_x_arcmin": turning.real, "turning_y_arcmin": turning.imag}
        responses[name] = replace(given.response(name), **values)
    return replace(given, responses=responses, gains_from_sky=any(own.gains_from_sky for own in each))


def _has_gain(given: Findings, own: Findings, name: str) -> bool:
    return own.response(name).gain != given.response(name).gain and name not in own.dropped


def _passing(given: Findings, season: Findings, own: Findings) -> dict[str, Any]:
    """How the detectors differ, in this observation, from what lasts."""
    found = dict(own.observation(ALONE).detectors)
    for name in own.dropped.keys() - given.dropped.keys():
        found[name] = replace(own.passing(ALONE, name), dropped=own.dropped[name])
    for name in (name for name in own.responses if _has_gain(given, own, name)):
        factor, sigma = 1 / season.response(name).gain, own.response(name).sigma.get("gain")
        gain = factor * own.response(name).gain
        found[name] = replace(own.passing(ALONE, name), gain=gain, gain_sigma=sigma and sigma * abs(factor))
    return found


def _of_kept(form: Any, kept: Collection[str], with_shared: bool = True) -> Any:
    if not isinstance(form, Mapping):
        return form
    return {name: own for name, own in form.items() if name in kept or (with_shared and name == EVERY_OBSERVATION)}


def _joined(earlier: Any, form: Any, name: str) -> Any:
    """Ranges of azimuth are by observation. Other forms are counts, and the largest serves all."""
    if isinstance(form, Mapping):
        return {**(earlier or {}), name: form.get(ALONE) or form[EVERY_OBSERVATION]}
    largest = np.maximum(form, form if earlier is None else earlier).tolist()
    return tuple(largest) if isinstance(largest, list) else largest

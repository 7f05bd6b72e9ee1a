"""What has been found in the data: of the instrument, which lasts, and of each observation."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array
from .instrument import Response
from .layout import Place

PLACE_KINDS = ("cuts", "spikes", "jumps", "near_jumps")
CONDITIONS = ("transmission", "offset_x_arcmin", "offset_y_arcmin")
_OwnPlaces = tuple[tuple[str, int], ...]  # each a detector, and a sample counted from the observation's start


@dataclass(frozen=True)
class Passing:
    """How a detector differs in one observation from what lasts."""

    dropped: str = ""  # the reason
    gain: float = 1.0  # a factor on the lasting one
    gain_sigma: float | None = field(default=None, compare=False)
    drift: tuple[float, ...] = ()  # as in `Response`
    drift_span_s: tuple[float, ...] = (0.0, 1.0)


@dataclass(frozen=True)
class ObservationModel:
    """It holds for its observation whichever others are mapped with it."""

    dropped: str = ""  # the reason
    transmission: float = 1.0  # of the sky. The air's noise and the ground are not dimmed.
    offset_x_arcmin: float = 0.0  # where it really pointed less where it says, east
    offset_y_arcmin: float = 0.0  # and north
    known: tuple[str, ...] = ()  # those of its `CONDITIONS` that the user gave
    sigma: Mapping[str, float] = field(default_factory=dict, compare=False)  # of those that were measured
    detectors: Mapping[str, Passing] = field(default_factory=dict)
    cuts: _OwnPlaces = ()  # where a segment is split, because its noise changes
    spikes: _OwnPlaces = ()
    jumps: _OwnPlaces = ()  # the first sample at each new level
    near_jumps: _OwnPlaces = ()  # samples that may be on either level


_AS_IT_LASTS, _FAULTLESS = Passing(), ObservationModel()


@dataclass(frozen=True)
class Findings:
    dropped: Mapping[str, str] = field(default_factory=dict)  # detectors, each with its reason
    responses: Mapping[str, Response] = field(default_factory=dict)  # by detector; one that has none is ideal
    observations: Mapping[str, ObservationModel] = field(default_factory=dict)
    # By kind of term, what fixes its columns, as plain data: the ground's ranges of azimuth, the plate's harmonics.
    forms: Mapping[str, Any] = field(default_factory=dict)
    changing: tuple[str, ...] = ()  # the kinds of term that each observation has its own of
    gains_from_sky: bool = False  # it has outvoted the air
    shared_sigma: Mapping[str, float] = field(default_factory=dict, compare=False)  # of the mean delay and the smear
    terms: tuple[str, ...] = ()  # of the instrument, that the data show beyond chance

    def same_as(self, other: "Findings") -> bool:
        """Whether both make the same problem of the data. They may still differ in what is reported."""

        def in_effect(own: Findings) -> Findings:
            responses = {name: response for name, response in own.responses.items() if response != Response()}
            observations = {name: model for name, model in own.observations.items() if model != _FAULTLESS}
            return replace(own, responses=responses, observations=observations, gains_from_sky=False, terms=())

        return self is other or in_effect(self) == in_effect(other)

    def response(self, detector: str) -> Response:
        return self.responses.get(detector, Response())

    def observation(self, name: str) -> ObservationModel:
        return self.observations.get(name, _FAULTLESS)

    def passing(self, observation: str, detector: str) -> Passing:
        return self.observation(observation).detectors.get(detector, _AS_IT_LASTS)

    def response_in(self, observation: str, detector: str) -> Response:
        lasting, own = self.response(detector), self.passing(observation, detector)
        drift: dict[str, Any] = {"drift": own.drift, "drift_span_s": own.drift_span_s} if own.drift else {}
        return lasting if own is _AS_IT_LASTS else replace(lasting, gain=lasting.gain * own.gain, **drift)

    def to_the_sky(self, observation: str, detector: str) -> Response:
        """The detector's response in that observation, with the observation's own transmission and pointing."""
        own, model = self.response_in(observation, detector), self.observation(observation)
        if (model.transmission, model.offset_x_arcmin, model.offset_y_arcmin) == (1, 0, 0):
            return own
        offsets = {key: getattr(own, key) + getattr(model, key) for key in CONDITIONS[1:]}
        return replace(own, gain=own.gain * model.transmission, **offsets)

    def gains(self, observation: str, detectors: Sequence[str]) -> Array:
        """To the sky."""
        return np.array([self.to_the_sky(observation, name).gain for name in detectors])

    def values(self, detectors: Sequence[str], key: str) -> Array:
        return np.array([getattr(self.response(name), key) for name in detectors])

    def with_values(self, detectors: Sequence[str], **fields: tuple[Array, Array]) -> "Findings":
        """Each field as its values and their errors. An error that is zero or infinite leaves the earlier one."""
        responses = dict(self.responses)
        for d, name in enumerate(detectors):
            values: dict[str, Any] = {key: float(value[d]) for key, (value, _) in fields.items()}
            sigma = {key: float(own[d]) for key, (_, own) in fields.items() if 0 < own[d] < np.inf}
            responses[name] = replace(self.response(name), **values, sigma={**self.response(name).sigma, **sigma})
        return replace(self, responses=responses)

    def why_dropped(self, observation: str, detector: str) -> str:
        return (
            self.dropped.get(detector)
            or self.observation(observation).dropped
            or self.passing(observation, detector).dropped
        )

    def places(self, *kinds: str) -> list[Place]:
        """Of these kinds, in all observations, sorted."""
        models = self.observations.items()
        return sorted((name, d, t) for name, model in models for kind in kinds for d, t in getattr(model, kind))

    def with_places(self, **kinds: Iterable[Place]) -> "Findings":
        """These replace all that there were of their kinds."""
        changes: dict[str, dict[str, Any]] = defaultdict(lambda: dict.fromkeys(kinds, ()))
        for kind, places in kinds.items():
            own = defaultdict(list)
            for observation, detector, sample in sorted(set(places)):
                own[observation].append((detector, sample))
            for observation, found in own.items():
                changes[observation][kind] = tuple(found)
        return self.with_observations({name: changes[name] for name in (*self.observations, *changes)})

    def with_spikes(self, spikes: Iterable[Place]) -> "Findings":
        return self.with_places(spikes=[*self.places("spikes"), *spikes])

    def with_passing(self, channels: Mapping[tuple[str, str], Passing]) -> "Findings":
        own = {name: dict(self.observation(name).detectors) for name in {key[0] for key in channels}}
        for (observation, detector), passing in channels.items():
            own[observation][detector] = passing
        return self.with_observations({name: {"detectors": own[name]} for name in sorted(own)})

    def with_observations(self, changes: Mapping[str, Mapping[str, Any]]) -> "Findings":
        changed = {name: replace(self.observation(name), **own) for name, own in changes.items()}
        return replace(self, observations={**self.observations, **changed})

    def with_terms(self, shown: Mapping[str, bool]) -> "Findings":
        return replace(
            self, terms=tuple(term for term in dict.fromkeys([*self.terms, *shown]) if shown.get(term, True))
        )

    def with_form(self, kind: str, form: Any, changes: bool = False) -> "Findings":
        changing = tuple(sorted({*self.changing, kind})) if changes else self.changing
        return replace(self, forms={**self.forms, kind: form}, changing=changing).with_terms({kind: True})

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "Findings":
        def each(kind: Any, plain: Mapping[str, Any]) -> dict[str, Any]:
            return {name: kind(**with_tuples(fields)) for name, fields in plain.items()}

        models = {
            name: own | {"detectors": each(Passing, own["detectors"])} for name, own in values["observations"].items()
        }
        nested = {"responses": each(Response, values["responses"]), "observations": each(ObservationModel, models)}
        return cls(**with_tuples(values) | nested)


def with_tuples(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: with_tuples(value) for key, value in plain.items()}
    return tuple(map(with_tuples, plain)) if isinstance(plain, list) else plain

"""What has been found in the data and changes how they are loaded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .instrument import Response
from .layout import Place


@dataclass(frozen=True)
class Passing:
    """How a detector differs in one observation from what lasts."""

    dropped: str = ""  # the reason
    gain: float = 1.0  # a factor on the lasting one
    gain_sigma: float | None = None
    drift: Sequence[float] = ()  # as in `Response`
    drift_span_s: Sequence[float] = (0.0, 1.0)


_AS_IT_LASTS = Passing()


@dataclass(frozen=True)
class Findings:
    cuts: tuple[Place, ...] = ()  # where a segment is split, because its noise changes
    spikes: tuple[Place, ...] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)  # detectors, each with its reason
    responses: Mapping[str, Response] = field(default_factory=dict)  # of the detectors that are not ideal
    by_observation: Mapping[str, Mapping[str, Passing]] = field(default_factory=dict)  # and then by detector
    terms: tuple[str, ...] = ()  # of the instrument, that were fitted
    gains_from_sky: bool = False  # shared noise then has no more say in them
    jumps: tuple[Place, ...] = ()  # the first sample at each new level
    near_jumps: tuple[Place, ...] = ()  # samples that may be on either level
    # By kind of term, what fixes its columns, as plain data: the ground's ranges of azimuth, the plate's harmonics.
    forms: Mapping[str, Any] = field(default_factory=dict)
    changing: Sequence[str] = ()  # the kinds of term that each observation has its own of

    def response(self, detector: str) -> Response:
        return self.responses.get(detector, Response())

    def passing(self, observation: str, detector: str) -> Passing:
        return self.by_observation.get(observation, {}).get(detector, _AS_IT_LASTS)

    def response_in(self, observation: str, detector: str) -> Response:
        lasting, own = self.response(detector), self.passing(observation, detector)
        drift: dict[str, Any] = {"drift": own.drift, "drift_span_s": own.drift_span_s} if own.drift else {}
        return lasting if own is _AS_IT_LASTS else replace(lasting, gain=lasting.gain * own.gain, **drift)

    def why_dropped(self, observation: str, detector: str) -> str:
        return self.dropped.get(detector) or self.passing(observation, detector).dropped

    def in_observation(self, observation: str, detectors: Mapping[str, Passing]) -> "Findings":
        own = {**self.by_observation.get(observation, {}), **detectors}
        return replace(self, by_observation={**self.by_observation, observation: own})

    def with_terms(self, *terms: str, **changes: Any) -> "Findings":
        return replace(self, terms=tuple(dict.fromkeys([*self.terms, *terms])), **changes)

    def with_form(self, kind: str, form: Any, changes: bool = False) -> "Findings":
        changing = sorted({*self.changing, *[kind] * changes})
        return self.with_terms(kind, forms={**self.forms, kind: form}, changing=changing)

    def with_spikes(self, spikes: Sequence[Place]) -> "Findings":
        return replace(self, spikes=(*self.spikes, *spikes))

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Findings":
        places: dict[str, Any] = {
            key: tuple(map(tuple, values[key])) for key in ("cuts", "spikes", "jumps", "near_jumps")
        }
        responses = {name: Response(**fields) for name, fields in values["responses"].items()}
        by_observation = {
            observation: {name: Passing(**fields) for name, fields in detectors.items()}
            for observation, detectors in values.get("by_observation", {}).items()
        }
        nested = {"responses": responses, "by_observation": by_observation, "terms": tuple(values["terms"])}
        return cls(**{**values, **places, **nested})

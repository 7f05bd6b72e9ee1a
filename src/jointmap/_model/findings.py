"""What has been found in the data and changes how they are loaded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .instrument import Response
from .layout import Place


@dataclass(frozen=True)
class Findings:
    cuts: tuple[Place, ...] = ()  # where a segment is split, because its noise changes
    spikes: tuple[Place, ...] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)  # detectors, each with its reason
    responses: Mapping[str, Response] = field(default_factory=dict)  # of the detectors that are not ideal
    terms: tuple[str, ...] = ()  # of the instrument, that were fitted
    gains_from_sky: bool = False  # shared noise then has no more say in them
    jumps: tuple[Place, ...] = ()  # the first sample at each new level
    near_jumps: tuple[Place, ...] = ()  # samples that may be on either level
    # By kind of term, what fixes its columns, as plain data: the ground's range of azimuth, the plate's harmonics.
    forms: Mapping[str, Any] = field(default_factory=dict)

    def response(self, detector: str) -> Response:
        return self.responses.get(detector, Response())

    def with_terms(self, *terms: str, **changes: Any) -> "Findings":
        return replace(self, terms=tuple(dict.fromkeys([*self.terms, *terms])), **changes)

    def with_form(self, kind: str, form: Any) -> "Findings":
        return self.with_terms(kind, forms={**self.forms, kind: form})

    def with_spikes(self, spikes: Sequence[Place]) -> "Findings":
        return replace(self, spikes=(*self.spikes, *spikes))

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Findings":
        places: dict[str, Any] = {
            key: tuple(map(tuple, values[key])) for key in ("cuts", "spikes", "jumps", "near_jumps")
        }
        responses = {name: Response(**fields) for name, fields in values["responses"].items()}
        return cls(**{**values, **places, "responses": responses, "terms": tuple(values["terms"])})

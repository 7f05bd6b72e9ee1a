"""What has been found in the data and changes how they are loaded."""

from collections.abc import Mapping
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
    ground_deg: tuple[float, ...] = ()  # the range of azimuth that has ground pickup
    plate_orders: int = 0  # the highest harmonic of the wave plate's angle

    def response(self, detector: str) -> Response:
        return self.responses.get(detector, Response())

    def with_terms(self, *terms: str, **changes: Any) -> "Findings":
        return replace(self, terms=tuple(dict.fromkeys([*self.terms, *terms])), **changes)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Findings":
        places: dict[str, Any] = {
            key: tuple(map(tuple, values[key])) for key in ("cuts", "spikes", "jumps", "near_jumps")
        }
        responses = {name: Response(**fields) for name, fields in values["responses"].items()}
        places["responses"] = responses
        return cls(**values | places)

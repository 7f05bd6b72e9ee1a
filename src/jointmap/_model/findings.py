"""What has been found in the data and changes how they are loaded."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .layout import Place


@dataclass(frozen=True)
class Findings:
    cuts: tuple[Place, ...] = ()  # where a segment is split, because its noise changes
    spikes: tuple[Place, ...] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)  # detectors, each with its reason
    gains: Mapping[str, float] = field(default_factory=dict)  # of the detectors whose gain is not 1

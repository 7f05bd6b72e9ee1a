"""The ranges that observations are drawn from. config.yaml explains each."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from ..._section import Section

ScanName = Literal["lissajous", "daisy", "raster", "crossed_rasters", "constant_elevation", "drift", "satellite"]
SkyName = Literal["blank", "faint_source", "planet", "crowded", "gaussian", "filaments", "gradient"]
NoiseName = Literal[
    "knee_hz", "uneven", "atmosphere", "tilts", "turbulence", "readout_groups", "lines", "heavy_tails", "cosmic_rays",
    "weather",
]  # fmt: skip
FaultName = Literal[
    "gains", "drift", "lag", "time_constants", "offsets", "jumps", "ground", "ground_changes", "plate", "plate_drift",
    "dead", "nightly_gains", "transmission", "pointing", "high_pass", "low_pass", "crosstalk", "compression",
    "quantisation",
]  # fmt: skip

_SHARES_OF_A_WHOLE: tuple[FaultName, ...] = ("drift", "dead", "transmission", "low_pass", "compression")


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("a range is [low, high], and cannot fall")
    return span


Span = Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_rising)]


class Weighted(Section):
    chance: NonNegativeFloat
    size: Span


class Sometimes(Weighted):
    chance: Annotated[float, Field(ge=0, le=1)]


class Ranges(Section):
    scans: dict[ScanName, NonNegativeFloat]
    samples: Span
    detectors: Span
    observations: Sometimes
    rate_hz: Span
    beam_arcmin: Span
    samples_per_beam: Span
    width_beams: Span
    spacing_beams: Span
    rotation_deg: Span
    pixel_beams: Sometimes
    polarised_share: Sometimes
    skies: dict[SkyName, Weighted]
    noise: dict[NoiseName, Sometimes]
    faults: dict[FaultName, Sometimes]

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        if not (any(self.scans.values()) and any(sky.chance for sky in self.skies.values())):
            raise ValueError("at least one scan and one sky need a share above zero")
        if min(self.detectors[0], self.observations.size[0]) < 1:
            raise ValueError("detectors and observations count from 1")
        for name in _SHARES_OF_A_WHOLE:
            if name in self.faults and self.faults[name].size[1] >= 1:
                raise ValueError(f"the size of {name} is a share, and must stay below 1")
        if "high_pass" in self.faults and self.faults["high_pass"].size[1] >= self.rate_hz[0] / 2:
            raise ValueError("high_pass must stay below half of the lowest rate_hz")
        return self

"""From a seed to the plan of an observation: a few dozen numbers, made to suit each other as an observer would."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from .ranges import Ranges, Sometimes, Span

_Name = TypeVar("_Name", bound=str)

_FEWEST_SAMPLES = 600  # of one detector in one observation
_MOST_SAMPLES = {"drift": 4000}  # likewise; one pass does not last longer
_MOST_DETECTORS = {"drift": 4, "satellite": 8}
_MOST_OBSERVATIONS = {"drift": 3}
_NARROWEST_BEAMS = 5.0
_FEWEST_SWEEPS = 10  # across the pattern, in each observation
_PATH_PER_BEAM = 8  # tracks, on average, through each square beam
_HITS_PER_PIXEL = 15
_CLOSEST_FEEDS_BEAMS = 0.5
_SPHERE_ARCMIN2 = 4 * np.pi * np.degrees(60) ** 2
_SMALLEST_SPHERE_BEAMS2 = 100
_OF_THE_AIR = ("atmosphere", "tilts", "turbulence", "weather", "ground", "ground_changes", "transmission")
# In one pass these only move or scale the sky, and nothing in the data could show them.
_HIDDEN_IN_A_DRIFT = ("lag", "time_constants", "ground", "ground_changes", "compression")
_PART_OF = {"tilts": "atmosphere", "ground_changes": "ground", "plate_drift": "plate"}


def generator(seed: int, *purpose: str | int) -> np.random.Generator:
    """Each purpose has its own, so that adding or removing one thing leaves all the others as they were."""
    return np.random.default_rng([seed, *(zlib.crc32(str(word).encode()) for word in purpose)])


@dataclass(frozen=True)
class Plan:
    seed: int
    scan: str
    detectors: int
    per_feed: int  # detectors that look at one place
    observations: int
    samples: int  # of one detector in one observation
    rate_hz: float
    beam_arcmin: float
    samples_per_beam: float
    width_beams: float
    spacing_beams: float
    rotation_deg: float
    flags_turns: bool
    pixel_beams: float  # 0 for automatic pixels
    polarised_share: float
    has_plate: bool
    sky: str
    sky_size: float
    noise: Mapping[str, float]
    faults: Mapping[str, float]

    @property
    def beam_rad(self) -> float:
        return float(np.radians(self.beam_arcmin / 60))

    @property
    def feeds(self) -> int:
        return -(-self.detectors // self.per_feed)

    @property
    def all_samples(self) -> int:
        return self.samples * self.detectors * self.observations

    @property
    def field_beams(self) -> float:
        """The width of what is seen, or the sphere's diameter."""
        if self.scan == "satellite":
            return 2 / self.beam_rad
        return self.width_beams + self.spacing_beams * (self.feeds**0.5 - 1)

    @property
    def area_beams2(self) -> float:
        if self.scan == "drift":
            return self.field_beams * self.feeds**0.5
        return self.field_beams**2 * (np.pi if self.scan == "satellite" else 1)

    @property
    def settings(self) -> dict[str, Any]:
        """All that `make_map` is told."""
        settings: dict[str, Any] = {"stokes": "IQU"} if self.polarised_share else {}
        if self.pixel_beams and self.scan == "satellite":
            settings["nside"] = max(round((np.pi / 3) ** 0.5 / (self.pixel_beams * self.beam_rad)), 1)
        elif self.pixel_beams:
            settings["pixel_size_arcmin"] = _rounded(self.pixel_beams * self.beam_arcmin)
        return settings

    def without_faults(self) -> Self:
        """The same scan, sky and noise, sample for sample, with a perfect instrument and no cosmic rays."""
        return replace(self, faults={}, noise={k: size for k, size in self.noise.items() if k != "cosmic_rays"})

    def rng(self, *purpose: str | int) -> np.random.Generator:
        return generator(self.seed, "realise", *purpose)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


@dataclass(frozen=True)
class _Dice:
    seed: int

    def size(self, name: str, span: Span) -> float:
        return _rounded(np.exp(generator(self.seed, "size", name).uniform(*np.log(span))))

    def happens(self, name: str, chance: float) -> bool:
        return bool(generator(self.seed, "chance", name).random() < chance)

    def size_or_zero(self, name: str, sometimes: Sometimes) -> float:
        return self.size(name, sometimes.size) if self.happens(name, sometimes.chance) else 0.0

    def one_of(self, name: str, shares: Mapping[_Name, float]) -> _Name:
        names = sorted(shares)
        weights = np.array([shares[key] for key in names])
        return names[generator(self.seed, "choice", name).choice(len(names), p=weights / weights.sum())]


def draw_plan(ranges: Ranges, seed: int) -> Plan:
    dice = _Dice(seed)
    scan = dice.one_of("scan", ranges.scans)
    sky = dice.one_of("sky", {name: sky.chance for name, sky in ranges.skies.items()})
    polarised_share = dice.size_or_zero("polarised_share", ranges.polarised_share)
    detectors, observations, samples = _counts(ranges, dice, scan)
    # A few detectors, or one pass, see too few angles unless a plate turns them.
    has_plate = bool(polarised_share) and (detectors < 8 or scan == "drift" or dice.happens("has_plate", 0.4))
    paired = bool(polarised_share) or dice.happens("paired", 0.7 if detectors == 2 else 0.1)
    sizes = ("rate_hz", "beam_arcmin", "samples_per_beam", "width_beams", "spacing_beams", "rotation_deg")
    plan = Plan(
        seed=seed, scan=scan, detectors=detectors, per_feed=2 if paired else 1, observations=observations,
        samples=samples, flags_turns=dice.happens("flags_turns", 0.5), polarised_share=polarised_share,
        has_plate=has_plate, pixel_beams=dice.size_or_zero("pixel_beams", ranges.pixel_beams), sky=sky,
        sky_size=dice.size("sky", ranges.skies[sky].size), noise={}, faults={},
        **{name: dice.size(name, getattr(ranges, name)) for name in sizes},
    )  # fmt: skip
    if scan == "drift" and not plan.pixel_beams:  # one line suggests no pixels, so its user must choose
        plan = replace(plan, pixel_beams=dice.size("pixel_beams", ranges.pixel_beams.size))
    plan = _covering_its_field(plan)
    return replace(plan, noise=_present(plan, dice, ranges.noise), faults=_present(plan, dice, ranges.faults))


def _counts(ranges: Ranges, dice: _Dice, scan: str) -> tuple[int, int, int]:
    """Detectors, observations, and the samples of each in each."""
    most = min(ranges.detectors[1], _MOST_DETECTORS.get(scan, np.inf))
    detectors = round(dice.size("detectors", (min(ranges.detectors[0], most), most)))
    wanted = round(dice.size_or_zero("observations", ranges.observations))
    affordable = int(ranges.samples[1] // (detectors * _FEWEST_SAMPLES))
    observations = max(min(wanted, affordable, _MOST_OBSERVATIONS.get(scan, wanted)), 1)
    fewest = max(ranges.samples[0], detectors * observations * _FEWEST_SAMPLES)
    samples = int(dice.size("samples", (fewest, max(fewest, ranges.samples[1]))) / (detectors * observations))
    return detectors, observations, max(min(samples, _MOST_SAMPLES.get(scan, samples)), _FEWEST_SAMPLES)


def _covering_its_field(plan: Plan) -> Plan:
    """Shrink the field until the scan fills it, and the pixels get enough samples."""
    if plan.scan == "drift":
        width = 2 * plan.width_beams
        return replace(plan, width_beams=width, samples_per_beam=plan.samples / width, rotation_deg=0.0)
    samples_per_beam = min(plan.samples_per_beam, plan.samples / (_FEWEST_SWEEPS * _NARROWEST_BEAMS))
    path_beams = plan.samples / samples_per_beam
    # A satellite's feeds are too close together to fill the sky between its circles.
    tracks = plan.observations * (1 if plan.scan == "satellite" else plan.feeds)
    area = tracks * path_beams / _PATH_PER_BEAM
    if plan.pixel_beams:
        area = min(area, plan.all_samples * plan.pixel_beams**2 / _HITS_PER_PIXEL)
    if plan.scan == "satellite":
        area = max(min(area, np.pi * plan.width_beams**2), _SMALLEST_SPHERE_BEAMS2)
        plan = replace(plan, beam_arcmin=_rounded((_SPHERE_ARCMIN2 / area) ** 0.5), spacing_beams=_CLOSEST_FEEDS_BEAMS)
    else:
        width = min(plan.width_beams, path_beams / _FEWEST_SWEEPS)
        shrink = min(area**0.5 / replace(plan, width_beams=width).field_beams, 1)
        width = max(shrink * width, _NARROWEST_BEAMS)
        spacing = min(shrink * plan.spacing_beams, width / plan.feeds**0.5)  # the pattern is as wide as the array
        plan = replace(plan, width_beams=width, spacing_beams=max(spacing, _CLOSEST_FEEDS_BEAMS))
    finest = min((_HITS_PER_PIXEL * plan.area_beams2 / plan.all_samples) ** 0.5, 1)
    pixel_beams = plan.pixel_beams and max(plan.pixel_beams, finest)
    return replace(plan, samples_per_beam=samples_per_beam, pixel_beams=pixel_beams)


def _impossible(plan: Plan) -> set[str]:
    excluded = (
        (plan.scan == "satellite", _OF_THE_AIR),
        (plan.scan == "drift", _HIDDEN_IN_A_DRIFT),
        (not plan.has_plate, ("plate",)),
        (plan.observations == 1, ("nightly_gains", "transmission", "pointing")),
        (plan.detectors == 1, ("uneven", "gains", "drift", "nightly_gains")),
        (plan.feeds == 1, ("tilts", "offsets", "crosstalk")),
        (plan.detectors < 4, ("readout_groups", "dead")),
    )
    return {name for holds, names in excluded if holds for name in names}


def _present(plan: Plan, dice: _Dice, ranges: Mapping[_Name, Sometimes]) -> dict[str, float]:
    sizes: dict[str, float] = {name: dice.size_or_zero(name, sometimes) for name, sometimes in ranges.items()}
    present = {name for name, size in sizes.items() if size} - _impossible(plan)
    return {name: size for name, size in sizes.items() if {name, _PART_OF.get(name, name)} <= present}

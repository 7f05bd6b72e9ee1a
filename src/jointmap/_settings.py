"""The jobs' settings. A field here is a keyword of the job's function, a flag of its command and a key of the config.

This imports nothing heavy, so that --help is quick.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._cards import user_cards
from ._errors import InputError, require_choice, require_positive
from ._keywords import UnsetCount, numbers, option

if TYPE_CHECKING:
    from ._base import Array
    from ._noise_table import NoiseTable

PathName = str | PathLike[str]
Progress = Callable[[str, float], None]
# Amplitude in microkelvin, and Galactic longitude and latitude in degrees (Planck 2018 results I).
PLANCK_2018 = (3362.08, 264.021, 48.253)

CAMERA_FAULTS = ("gains", "drift", "lag", "time-constants", "offsets", "jumps", "ground", "plate")
TERMS = (*CAMERA_FAULTS, "high-pass", "transmission", "pointing", "airmass")
BODIES = ("sun", "moon", "mercury", "venus", "mars", "jupiter", "saturn", "uranus", "neptune")
_WIDEST_ARCMIN = 12000  # a flat patch ends 60 degrees from its centre
_FINEST_ARCMIN = 1e-6  # a patch's centre is rounded to a few of these
_LEAST_THRESHOLD = 2.0
METHODS = ("gls", "segments", "interpolate")


def chosen_terms(given: str | Sequence[str], everything: str = "auto", terms: Sequence[str] = TERMS) -> frozenset[str]:
    """From "none", the word for `everything`, or terms in a list or with commas between."""
    names = {name.strip().lower().replace("_", "-") for name in (given.split(",") if isinstance(given, str) else given)}
    if names in ({everything}, {"none"}):
        return frozenset(terms if everything in names else ())
    if unknown := sorted(names - set(terms)):
        raise InputError(
            f"{unknown[0]!r} is no term of the instrument. Give {everything}, none, or some of {', '.join(terms)}."
        )
    return frozenset(names)


@dataclass(frozen=True, kw_only=True)
class Settings:
    progress: Progress | None = option(None, "Called with a description and the fraction done", recorded=False)

    def __post_init__(self) -> None:
        for item in fields(self):
            value, rules = getattr(self, item.name), item.metadata
            if "choices" in rules and (value is not None or item.default is not None):
                require_choice(item.name, value, rules["choices"])
            if rules.get("positive"):
                require_positive(item.name, value)

    def record(self) -> dict[str, Any]:
        """Those that shape the result. Arrays and tables are only noted as given."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.metadata["recorded"]}
        values |= {name: None for name, value in values.items() if isinstance(value, UnsetCount)}
        simple = (str, tuple, list, PathLike, type(None))
        return {
            name: value
            if isinstance(value, simple) or (hasattr(value, "real") and not getattr(value, "ndim", 0))
            else "given in Python"
            for name, value in values.items()
        }


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    """Of the jobs that fit timestreams."""

    despike: bool = option(True, "Flag spikes", "no-despike")
    stationary: bool = option(False, "Keep one spectrum a detector, even if the noise changes", "stationary")
    segment_s: float | None = option(
        None, "Cut the data into pieces no longer than this. By default 2^16 to 2^18 samples, or two spins for the "
        "calibration method 'segments'", "segment-seconds SECONDS", type=float, positive=True,
    )  # fmt: skip
    max_iterations: int = option(100, "Of the final noise loop", "max-iterations N", type=int, positive=True)
    solar_dipole: tuple[float, float, float] = option(
        PLANCK_2018, "Its amplitude in microkelvin, and Galactic l and b", "solar-dipole UK,L,B", type=numbers(float, 3)
    )
    orbital_dipole: bool = option(True, "Add the orbit's dipole, given a velocity or absolute times", "no-orbital")
    site: Sequence[float] | None = option(
        None, "The telescope's east longitude and latitude in degrees, and its height, for pointing in az and el. By "
        "default the file's", "site LON,LAT,HEIGHT_M", type=numbers(float, 3),
    )  # fmt: skip
    threads: int | None = option(
        None, "By default every core, or one for each MPI rank", "threads N", recorded=False, type=int, positive=True
    )


@dataclass(frozen=True, kw_only=True)
class MapSettings(FitSettings):
    nside: int | None = option(None, "Make a HEALPix map of this resolution", "nside N", type=int)
    pixel_size_arcmin: float | None = option(
        None, "Make a flat patch. With neither this nor an nside, a pixel column holds labels, and coordinates get "
        "pixels that suit the scan", "pixel-size ARCMIN", type=float, positive=True,
    )  # fmt: skip
    center_deg: Sequence[float] | None = option(
        None, "The patch's centre, in the pointing's frame. By default the middle of the data", "center LON,LAT",
        type=numbers(float, 2),
    )  # fmt: skip
    size_arcmin: Sequence[float] | None = option(
        None, "The patch's size in arcminutes. By default it takes in all the data", "size WIDTH,HEIGHT",
        type=numbers(float, 2),
    )  # fmt: skip
    like: PathName | None = option(None, "Use the pixels of this map", "like MAP.fits", file=True)
    stokes: str = option("I", "What to map", "stokes", choices=("I", "IQU"))
    interpolation: str | None = option(
        None, "Between pixels; bilinear by default for coordinates", "interpolation", choices=("bilinear", "nearest")
    )
    estimator: str = option(
        "reml",
        "Of the noise: reml is unbiased, the others are the paper's",
        "estimator",
        choices=("reml", "joint", "marginal"),
    )
    noise: NoiseTable | PathName | None = option(
        None, "Known noise, in place of the estimate", "noise NOISE.csv", file=True
    )
    gains: Mapping[str, Array] | PathName | None = option(
        None,
        "A table of detector and gain, to divide the signal by. A calibration's gains give K",
        "gains GAINS.csv",
        file=True,
    )
    remove_dipole: bool | None = option(
        None,
        "Subtract the dipole first; by default, when a calibration's gains give a temperature",
        "[no-]remove-dipole",
    )
    factor: float | None = option(None, "Multiply the signal by this, after any gains", "factor NUMBER", type=float)
    unit: str | None = option(None, "The map's unit, such as Jy/beam. By default the signal's", "unit UNIT")
    tau: float | None = option(
        None, "The air's opacity at the zenith, to correct the extinction", "tau OPACITY", type=float
    )
    zero_outside_arcmin: float | None = option(
        None, "Take the sky further than this from the map's centre as zero", "zero-outside ARCMIN", type=float,
        positive=True,
    )  # fmt: skip
    beam_fwhm_arcmin: float | None = option(
        None, "The beam's width, for the header. By default the input's", "beam-fwhm ARCMIN", type=float, positive=True
    )
    header: Mapping[str, Any] | Sequence[str] | None = option(
        None, "A card for the FITS headers; may repeat", "header KEY=VALUE", action="append"
    )
    common_modes: int = option(
        UnsetCount(3),
        "The most noise modes that detectors share in a band; if not given, as many as the data show",
        "common-modes N",
        type=int,
    )
    instrument: str | Sequence[str] = option(
        "auto",
        f"What to fit, where the data demand it: auto, none, or some of {', '.join(TERMS)}",
        "instrument auto|none|TERM,...",
    )
    detectors: Mapping[str, Array] | PathName | None = option(
        None,
        "An earlier result's gains, lag, time constants and offsets, or a table of some of them",
        "detectors DETECTORS.csv",
        file=True,
    )
    observations: Mapping[str, Array] | PathName | None = option(
        None, "Known transmissions, opacities and pointing offsets, and the observations to leave out",
        "observations OBSERVATIONS.csv", file=True,
    )  # fmt: skip
    high_pass_hz: float | None = option(
        None, "The pole of the readout's high-pass filter, for a sky too faint to show it", "high-pass HZ", type=float,
        positive=True,
    )  # fmt: skip
    track: PathName | None = option(
        None, "Map in offsets from the Sun, the Moon or a planet, or from the positions in a table of time, ra and dec",
        "track BODY|TABLE", file=True, words=BODIES,
    )  # fmt: skip
    splits: int | None = option(None, "Also map so many disjoint parts of the data", "splits N", type=int)
    split_by: str = option(
        "time", "What those parts differ in. The last two need no --splits, and then give two", "split-by",
        choices=("time", "detector", "observation", "direction"),
    )  # fmt: skip
    noise_maps: int = option(0, "Also draw so many maps of the noise, with its correlations", "noise-maps N", type=int)
    errors: bool = option(True, "Compute sigma", "no-errors")
    checks: bool = option(
        True, "Run the checks that each cost a few solves. The command leaves them out for over a million samples with "
        "--no-errors and --no-report", "[no-]checks",
    )  # fmt: skip
    models: PathName | None = option(
        None, "A folder that keeps each observation's model, so that only new ones are fitted", "models DIR",
        recorded=False,
    )  # fmt: skip
    memory_gb: float | None = option(
        None, "The most that the samples take at once; the rest wait on disk. By default two fifths of the machine's",
        "memory GB", recorded=False, type=float, positive=True,
    )  # fmt: skip
    comm: Any = option(
        None, "An mpi4py communicator. Every rank passes all the data, and loads its share", recorded=False
    )
    checkpoint: PathName | None = option(
        None, "A file in which a long estimate saves its state, to resume", recorded=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        chosen_terms(self.instrument)
        user_cards(self.header)
        if self.factor is not None and not 0 < abs(self.factor) < math.inf:
            raise InputError(f"the factor must be a finite number other than zero, not {self.factor}")
        if self.tau is not None and not 0 <= self.tau < math.inf:
            raise InputError(f"the opacity tau must be zero or more, not {self.tau}")
        if self.common_modes < 0:
            raise InputError(f"the number of common modes cannot be {self.common_modes}")
        for name, least in (("splits", 2), ("noise_maps", 0)):
            if (count := getattr(self, name)) is not None and not (hasattr(count, "__index__") and count >= least):
                raise InputError(f"{name} must be a whole number from {least} up, not {count}")
        if self.splits is None and self.split_by in ("observation", "direction"):
            object.__setattr__(self, "splits", 2)
        if self.split_by == "direction" and self.splits != 2:
            raise InputError(f"a scan has two directions, and so cannot be split {self.splits} ways by them")
        if self.splits is None and self.split_by != "time":
            raise InputError("splitting by detector needs the number of splits too (--splits N)")
        if self.track is not None and not names_a_file("track", self.track) and str(self.track).lower() not in BODIES:
            raise InputError(f"unknown body {self.track!r}. Give one of {', '.join(BODIES)}, or a table of positions.")
        if self.nside is not None and self.pixel_size_arcmin is not None:
            raise InputError("give an nside or a pixel size, not both")
        self._check_grid()

    def _check_grid(self) -> None:
        if self.pixel_size_arcmin is not None and not _FINEST_ARCMIN <= self.pixel_size_arcmin <= _WIDEST_ARCMIN:
            raise InputError(
                f"the pixel size {self.pixel_size_arcmin:g} is not from {_FINEST_ARCMIN:g} to {_WIDEST_ARCMIN:,} arcmin"
            )
        placed = self.center_deg is not None or self.size_arcmin is not None
        if self.like is not None and (placed or (self.nside, self.pixel_size_arcmin) != (None, None)):
            raise InputError("--like sets the whole grid. Leave out --nside, --pixel-size, --center and --size.")
        if placed and self.nside is not None:
            raise InputError("--center and --size are for a flat patch, and --nside maps the whole sky")
        centre, size = self.center_deg, self.size_arcmin
        if centre is not None and not (len(centre) == 2 and abs(centre[0]) <= 360 and abs(centre[1]) <= 90):
            raise InputError(f"the centre {tuple(centre)} is not a longitude and a latitude in degrees")
        if size is not None and not (len(size) == 2 and all(0 < side <= _WIDEST_ARCMIN for side in size)):
            raise InputError(f"the size {tuple(size)} is not a width and a height of up to {_WIDEST_ARCMIN:,} arcmin")


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings(FitSettings):
    method: str = option(
        "gls", "gls estimates the noise with the gain; interpolate reads it from the periodogram, across the dipole's "
        "spike; segments assumes white noise on an offset and a drift in each short segment", "method",
        choices=METHODS,
    )  # fmt: skip
    gain_interval_s: float | None = option(
        None, "Fit a gain in each interval of this length", "gain-interval SECONDS", type=float, positive=True
    )
    mask: Array | PathName | None = option(
        None,
        "A HEALPix file, or a RING array in the pointing's frame. Samples below 0.5 are left out",
        "mask MAP.fits",
        file=True,
    )
    galaxy: Array | PathName | None = option(
        None, "A template of the Galaxy, given as the mask is", "galaxy MAP.fits", file=True
    )
    mask_column: str | None = option(None, "The mask's column, in a file of several", "mask-column NAME")
    galaxy_column: str | None = option(None, "Likewise for the Galaxy", "galaxy-column NAME")
    galaxy_amplitude: str = option(
        "free", "Its own, or the same as the dipole's; the map is then in K unless its header gives mK or uK",
        "galaxy-amplitude", choices=("free", "same"),
    )  # fmt: skip
    cmb: str = option(
        "auto",
        "Count the CMB anisotropy as noise; auto does when the residual shows a sky",
        "cmb",
        choices=("auto", "on", "off"),
    )
    cmb_spectrum: Array | PathName | None = option(
        None, "Its D_l in uK^2 from l = 0, or a table of it. By default a flat 1000", "cmb-spectrum TABLE", file=True
    )


@dataclass(frozen=True, kw_only=True)
class SpectrumSettings(Settings):
    bins: Any = option(
        None, "Rising edges in l, from 2 up. D_l is constant in each band", "bins L,L,...", type=numbers(int)
    )
    beam_fwhm_arcmin: float = option(0.0, "A Gaussian beam to correct for", "beam-fwhm ARCMIN", type=float)
    pixel_window: bool = option(False, "Correct for averaging over pixels too", "pixel-window")
    mask: Array | PathName | None = option(
        None, "Weights from 0 to 1 on the map's own pixels: a HEALPix file, a FITS image or an array", "mask MAP.fits",
        file=True,
    )  # fmt: skip
    mask_column: str | None = option(None, "The mask's column, in a file of several", "mask-column NAME")
    method: str = option(
        "auto", "exact is the likelihood of the intensity, for small maps. splits is the cross-spectra of the map's "
        "splits. auto takes the first where it fits", "method", choices=("auto", "exact", "splits"),
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class SourceSettings(Settings):
    beam_fwhm_arcmin: float | None = option(
        None, "A round Gaussian beam. By default the map's own, or else one that is fitted on a bright source",
        "beam-fwhm ARCMIN", type=float, positive=True,
    )  # fmt: skip
    threshold: float = option(
        5.0, "The least signal-to-noise of a source", "threshold SIGMA", type=float, positive=True
    )
    at: Mapping[str, Array] | PathName | None = option(
        None,
        "Measure at the places in this table of ra and dec, or lon and lat, and nowhere else",
        "at TABLE",
        file=True,
    )
    aperture_arcmin: Sequence[float] | None = option(
        None, "Sum the map within the radius R, less the mean in the ring from INNER to OUTER, all in arcminutes",
        "aperture R,INNER,OUTER", type=numbers(float, 3),
    )  # fmt: skip
    known_flux: float | None = option(
        None, "That of the brightest source, a calibrator. The result then gives the factor for other maps",
        "known-flux FLUX", type=float, positive=True,
    )  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold < _LEAST_THRESHOLD:
            raise InputError(
                f"a threshold of {self.threshold:g} would list the noise. Give {_LEAST_THRESHOLD:g} or more."
            )
        radii = self.aperture_arcmin
        if radii is not None and not (len(radii) == 3 and 0 < radii[0] <= radii[1] < radii[2] < math.inf):
            raise InputError(
                f"the aperture {tuple(radii)} is not three radii that rise: its own, and those of its ring"
            )


def names_a_file(setting: str, value: Any) -> bool:
    """Where a setting also takes words, a file is told by its suffix, or by being there."""
    items = (
        item for kind in (MapSettings, CalibrationSettings, SpectrumSettings, SourceSettings) for item in fields(kind)
    )
    rules = next((item.metadata for item in items if item.name == setting), None)
    if rules is None or not rules.get("file") or not isinstance(value, (str, PathLike)):
        return False
    if "words" not in rules:
        return True
    return str(value).lower() not in rules["words"] and (bool(Path(value).suffix) or Path(value).exists())

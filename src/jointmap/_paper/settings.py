"""The scientific sections of config.yaml, which explains each key."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from .._section import Section

_Count = Annotated[int, Field(ge=4)]
_Positives = Annotated[list[PositiveFloat], Field(min_length=1)]
_Counts = Annotated[list[PositiveInt], Field(min_length=1)]


class Experiment(Section):
    seed: NonNegativeInt
    samples: Annotated[int, Field(ge=1000)]
    side: Annotated[int, Field(ge=4, le=40)]
    realisations: _Count
    knee_omega_ts: Annotated[float, Field(gt=0, lt=3)]
    slope: PositiveFloat
    periodic: bool

    @property
    def knee(self) -> float:
        """In cycles a sample. A sweep, T_s, lasts `side` samples."""
        return self.knee_omega_ts / (6.283185307179586 * self.side)


class Bands(Section):
    linear_dof: _Count
    floor_dof: NonNegativeInt
    logarithmic: PositiveInt | None


class Estimation(Section):
    signal_to_noise: _Positives
    fiducial_signal_to_noise: PositiveFloat
    prior_nu: float
    plotted_iteration: PositiveInt
    iterations: Annotated[int, Field(ge=6)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.fiducial_signal_to_noise not in self.signal_to_noise:
            raise ValueError("fiducial_signal_to_noise must be one of signal_to_noise")
        if self.plotted_iteration > self.iterations:
            raise ValueError("plotted_iteration cannot exceed iterations")
        return self


class Circle(Section):
    seed: NonNegativeInt
    pixels: _Count
    turns: _Count
    realisations: _Count


class Dipole(Section):
    seed: NonNegativeInt
    samples: Annotated[int, Field(ge=1000)]
    spin_samples: _Count
    white_rms: PositiveFloat
    segment_spins: PositiveFloat
    galaxy_share: Annotated[float, Field(gt=0, lt=0.9)]
    galaxy_peak: PositiveFloat
    realisations: _Count


class DipoleNoise(Section):
    knees: _Positives
    slopes: _Positives


class Sweep(Section):
    linear_dof: Annotated[list[_Count], Field(min_length=2)]
    sides: Annotated[list[_Count], Field(min_length=2)]
    realisations: _Count
    max_iterations: PositiveInt
    tolerance_eta: PositiveFloat
    collapse_ratio: PositiveFloat


class Hits(Section):
    seed: NonNegativeInt
    hits: Annotated[list[_Count], Field(min_length=1)]
    flagged_hits: _Count
    flagged_fraction: Annotated[float, Field(gt=0, lt=0.5)]
    side: _Count
    knee: Annotated[float, Field(gt=0, lt=0.25)]
    linear_dof: _Count
    floor_dof: NonNegativeInt
    realisations: _Count


class Gibbs(Section):
    seed: NonNegativeInt
    chains: Annotated[int, Field(ge=2)]
    samples: Annotated[int, Field(ge=20)]
    burn_in: NonNegativeInt
    few_hits: _Count


class Sky(Section):
    seed: NonNegativeInt
    nside: Annotated[int, Field(ge=2, le=16)]
    bins: Annotated[list[Annotated[int, Field(ge=2)]], Field(min_length=2)]
    beam_fwhm_arcmin: Annotated[float, Field(ge=0)]
    cut_deg: Annotated[float, Field(ge=0, lt=60)]
    hits: _Counts
    signal_to_noise: PositiveFloat
    knee: Annotated[float, Field(gt=0, lt=0.25)]
    linear_bands: PositiveInt
    logarithmic_bands: PositiveInt
    floor_dof: NonNegativeInt
    realisations: _Count

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if sorted(set(self.bins)) != self.bins:
            raise ValueError("bins must rise")
        return self


class Camera(Section):
    seed: NonNegativeInt
    side: Annotated[int, Field(ge=2)]
    samples: Annotated[int, Field(ge=4000)]
    source_peak: PositiveFloat
    faults: str


class Paper(Section):
    scans: Annotated[list[Literal["fence", "poles"]], Field(min_length=1)]
    experiment: Experiment
    bands: Bands
    estimation: Estimation
    circle: Circle
    dipole: Dipole
    dipole_noise: DipoleNoise
    sweep: Sweep
    hits: Hits
    gibbs: Gibbs
    bandpowers: Sky
    spectra: Sky
    camera: Camera

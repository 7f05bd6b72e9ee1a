"""A whole simulated observation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError, require_choice, require_positive
from .._keywords import UnsetCount, UnsetValue
from .._limits import MIN_SAMPLES, require_memory
from .._settings import CAMERA_FAULTS, chosen_terms
from .._sky.dipole import Dipole
from .._sky.healpix import Healpix
from .._timestream import Timestream
from . import camera
from .noise import knee_spectrum, random_flags, stationary_noise
from .scans import PAPER_SCANS, raster_scan, spinning_scan
from .sky import continuous_sky, pixelised_sky, sky_rms

SCANS = ("raster", "spin", "camera", *PAPER_SCANS)
_RASTER_SIZE_DEG, _RASTER_PIXEL_DEG = 2.0, 4 / 60
_SPIN_NSIDE = 16


_SAMPLES, _RATE_HZ, _KNEE_HZ, _SIGNAL_TO_NOISE = UnsetCount(56000), UnsetValue(10.0), UnsetValue(0.1), UnsetValue(5.0)


def simulate(
    scan: str = "raster",
    *,
    n_samples: int = _SAMPLES,
    sample_rate_hz: float = _RATE_HZ,
    white_rms: float = 1.0,
    knee_hz: float = _KNEE_HZ,
    slope: float = 1.0,
    signal_to_noise: float = _SIGNAL_TO_NOISE,
    flagged_fraction: float = 0.0,
    periodic: bool = False,
    dipole_gain: float = 0.0,
    seed: int = 0,
    source_peak: float = 0.0,
    camera_side: int = 4,
    faults: str | Sequence[str] = "none",
) -> tuple[Any, Array]:
    """A timestream, and the noiseless signal in it. The same seed gives the same numbers anywhere.

    Args:
        scan: "raster" is a cross-linked 2 degree field, for 4 arcmin pixels, and "spin" a precessing
            all-sky scan, for nside 16; their skies are continuous. "fence", "poles" and "circle"
            are the paper's, with pixel numbers and a pixelised sky. "camera" is a square of detectors
            3 arcmin apart on a 40 arcmin Lissajous scan, for 1 arcmin pixels, under a shared atmosphere.
            It gives a list of timestreams, and a row of signal for each. Its defaults are 20,000
            samples at 50 Hz, no knee in the detectors' own noise, and a signal-to-noise ratio of 1.
        white_rms, knee_hz, slope: Noise of spectrum white (1 + (knee / f)^slope).
        signal_to_noise: The sky's rms over the white noise of one such pixel.
        flagged_fraction: Flag that share of the samples, in runs of ten.
        periodic: Make the noise wrap round, as the paper's does.
        dipole_gain: Add the solar dipole, in signal units per K.
        source_peak: For the camera, add a point source of this height, seen through a 3 arcmin beam.
        camera_side: The camera has this many detectors along each side.
        faults: What is wrong with the camera: "all", "none", or terms as for `make_map`'s `instrument`.
    """
    if scan == "camera":
        n_samples = 20000 if n_samples is _SAMPLES else n_samples
        sample_rate_hz = 50.0 if sample_rate_hz is _RATE_HZ else sample_rate_hz
        knee_hz = 0.0 if knee_hz is _KNEE_HZ else knee_hz
        signal_to_noise = 1.0 if signal_to_noise is _SIGNAL_TO_NOISE else signal_to_noise
        if dipole_gain or not np.isfinite(source_peak):
            raise InputError("the camera takes no dipole, and its source's peak must be finite")
    elif source_peak or camera_side != 4 or faults != "none":
        raise InputError("a source, faults and a camera's side need the scan 'camera'")
    require_positive("the camera's side", camera_side)
    require_choice("the scan", scan, SCANS)
    require_positive("the sample rate", sample_rate_hz)
    require_positive("the white noise", white_rms)
    if n_samples < MIN_SAMPLES or not 0 <= flagged_fraction < 1 or min(knee_hz, seed) < 0:
        raise InputError(
            f"a simulation needs at least {MIN_SAMPLES} samples, a flagged fraction from 0 to "
            "below 1, and a knee and a seed that are not negative"
        )
    n_all = n_samples * (camera_side**2 if scan == "camera" else 1)
    require_memory(200 * n_samples + 50 * n_all, f"Simulating {n_all:,} samples", "Ask for fewer.")
    sky_rng, noise_rng, flag_rng = np.random.default_rng(seed).spawn(3)
    spectrum = knee_spectrum(knee_hz / sample_rate_hz, slope, white_rms**2)

    def noise() -> Array:
        return stationary_noise(n_samples, spectrum, noise_rng, periodic)

    def flags() -> Array:
        return random_flags(n_samples, flagged_fraction, 10, flag_rng)

    if scan == "camera":
        rms = sky_rms(signal_to_noise, white_rms, n_all / (camera.SCAN_ARCMIN / camera.PIXEL_ARCMIN) ** 2)
        diffuse = continuous_sky(rms, camera.BEAM_FWHM_ARCMIN / 60, sky_rng)
        source = camera.point_source(source_peak)
        streams, seen = camera.observe(
            lambda *at: diffuse(*at) + source(*at),
            noise,
            camera_side,
            sample_rate_hz,
            white_rms,
            noise_rng,
            camera.draw_faults(chosen_terms(faults, "all", CAMERA_FAULTS), camera_side**2, seed),
        )
        return [replace(stream, flag=flags()) for stream in streams], seen
    pointing: dict[str, Any]
    if scan in PAPER_SCANS:
        pixels = PAPER_SCANS[scan](n_samples, 100 if scan == "circle" else 10)
        pointing, sky = {"pixel": pixels}, pixelised_sky(pixels, signal_to_noise, sky_rng)[pixels]
    else:
        if scan == "raster":
            lon, lat = raster_scan(n_samples, _RASTER_SIZE_DEG, (150.0, 30.0))
            pointing = {"frame": "equatorial"}
            pixel_deg, n_pixels = _RASTER_PIXEL_DEG, (_RASTER_SIZE_DEG / _RASTER_PIXEL_DEG) ** 2
        else:
            lon, lat, psi = spinning_scan(np.arange(n_samples), 200.3, n_samples / 17.3, n_samples)
            pointing, grid = {"frame": "ecliptic", "psi_rad": psi}, Healpix(_SPIN_NSIDE)
            pixel_deg, n_pixels = np.degrees(grid.pixel_rad), grid.shape[0]
        pointing |= {"lon_deg": lon, "lat_deg": lat}
        rms = sky_rms(signal_to_noise, 1.0, n_samples / n_pixels)
        sky = continuous_sky(rms, 3 * pixel_deg, sky_rng)(lon, lat)
    sky *= white_rms
    if dipole_gain:
        sky += dipole_gain * Dipole().seen_by(Timestream(sky, **pointing), slice(0, n_samples))
    return Timestream(sky + noise(), time_s=np.arange(n_samples) / sample_rate_hz, flag=flags(), **pointing), sky

"""A whole simulated observation."""

from typing import Any

import numpy as np

from .._base import Array, InputError, require_choice, require_positive
from .._limits import MIN_SAMPLES, require_memory
from .._sky.dipole import Dipole
from .._sky.healpix import Healpix
from .._timestream import Timestream
from .noise import knee_spectrum, random_flags, stationary_noise
from .scans import PAPER_SCANS, raster_scan, spinning_scan
from .sky import continuous_sky, pixelised_sky, sky_rms

SCANS = ("raster", "spin", *PAPER_SCANS)
_RASTER_SIZE_DEG, _RASTER_PIXEL_DEG = 2.0, 4 / 60
_SPIN_NSIDE = 16


def simulate(
    scan: str = "raster",
    *,
    n_samples: int = 56000,
    sample_rate_hz: float = 10.0,
    white_rms: float = 1.0,
    knee_hz: float = 0.1,
    slope: float = 1.0,
    signal_to_noise: float = 5.0,
    flagged_fraction: float = 0.0,
    periodic: bool = False,
    dipole_gain: float = 0.0,
    seed: int = 0,
) -> tuple[Timestream, Array]:
    """A timestream, and the noiseless signal in it. The same seed gives the same numbers anywhere.

    Args:
        scan: "raster" is a cross-linked 2 degree field, for 4 arcmin pixels, and "spin" a precessing
            all-sky scan, for nside 16; their skies are continuous. "fence", "poles" and "circle"
            are the paper's, with pixel numbers and a pixelised sky.
        white_rms, knee_hz, slope: Noise of spectrum white (1 + (knee / f)^slope).
        signal_to_noise: The sky's rms over the white noise of one such pixel.
        flagged_fraction: Flag that share of the samples, in runs of ten.
        periodic: Make the noise wrap round, as the paper's does.
        dipole_gain: Add the solar dipole, in signal units per K.
    """
    require_choice("the scan", scan, SCANS)
    require_positive("the sample rate", sample_rate_hz)
    require_positive("the white noise", white_rms)
    if n_samples < MIN_SAMPLES or not 0 <= flagged_fraction < 1 or min(knee_hz, seed) < 0:
        raise InputError(
            f"a simulation needs at least {MIN_SAMPLES} samples, a flagged fraction from 0 to "
            "below 1, and a knee and a seed that are not negative"
        )
    require_memory(250 * n_samples, f"Simulating {n_samples:,} samples", "Ask for fewer.")
    sky_rng, noise_rng, flag_rng = np.random.default_rng(seed).spawn(3)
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
    spectrum = knee_spectrum(knee_hz / sample_rate_hz, slope, white_rms**2)
    stream = Timestream(
        sky + stationary_noise(n_samples, spectrum, noise_rng, periodic),
        time_s=np.arange(n_samples) / sample_rate_hz,
        flag=random_flags(n_samples, flagged_fraction, 10, flag_rng),
        **pointing,
    )
    return stream, sky

"""A square camera on a Lissajous scan, under an atmosphere that its detectors share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import Array
from .._sky.sphere import local_axes, lon_lat_deg, unit_vectors
from .._timestream import Timestream
from .noise import stationary_noise

CENTRE_DEG = (150.0, 30.0)
SOURCE_ARCMIN = (4.3, -3.6)  # east and north of the centre
BEAM_FWHM_ARCMIN = 3.0
PIXEL_ARCMIN = 1.0
SCAN_ARCMIN = 40.0
_SPACING_ARCMIN = 3.0
_PERIODS_S = (11.3, 15.98)
_ATMOSPHERE_AT_1_HZ = 3.0  # in units of the white noise
_ATMOSPHERE_SLOPE = 8 / 3
_TILT_PER_ARCMIN = 0.003  # of the atmosphere
_FIELD_ROTATION_DEG_PER_S = 0.05
_PLATE_HZ = 2.1

SkyFunction = Callable[[Array, Array], Array]


def on_sky(east_arcmin: Array | float, north_arcmin: Array | float) -> tuple[Array, Array]:
    """Longitude and latitude of offsets from the field's centre."""
    out, south, east = local_axes(*CENTRE_DEG)
    x, y = (np.radians(np.asarray(offset)[..., None] / 60) for offset in (east_arcmin, north_arcmin))
    return lon_lat_deg(out + x * east - y * south)


def point_source(peak: float) -> SkyFunction:
    """As the camera's beam sees it."""
    place = unit_vectors(*on_sky(*SOURCE_ARCMIN))

    def sky(lon_deg: Array, lat_deg: Array) -> Array:
        distance_arcmin = 60 * np.degrees(np.linalg.norm(unit_vectors(lon_deg, lat_deg) - place, axis=-1))
        return peak * np.exp(-4 * np.log(2) * (distance_arcmin / BEAM_FWHM_ARCMIN) ** 2)

    return sky


def _boresight_arcmin(time_s: Array) -> Array:
    return SCAN_ARCMIN / 2 * np.sin(2 * np.pi * time_s / np.array(_PERIODS_S)[:, None] + [[0.0], [0.7]])


@dataclass(frozen=True, eq=False)
class Faults:
    """What is wrong with a camera. Arrays have a row for each detector, and heights are in units of the white noise."""

    gain: Array
    drift: Array  # the amplitude, the turns in the whole time, and the phase of a sine in the gain
    lag_s: float
    time_constant_s: Array
    offset_arcmin: Array  # east and north
    jumps: Array  # the share of the time that has passed, and the height, for each of two
    ground: Array  # coefficients of Legendre polynomials in azimuth
    plate: Array  # complex amplitudes of the second and fourth harmonics


def draw_faults(terms: Collection[str], n: int, seed: int) -> Faults:
    """Each fault is the same whichever others are on."""
    rng = np.random.default_rng([seed, 1])
    gain, offsets = rng.uniform(-0.1, 0.1, n), rng.normal(0, 0.3, (n, 2))
    heights = rng.uniform(20, 100, (n, 2)) * rng.choice([-1, 1], (n, 2)) * (rng.random((n, 2)) < 0.25)
    return Faults(
        1 + (gain - gain.mean()) * ("gains" in terms),
        np.stack(
            [rng.uniform(0.01, 0.03, n) * ("drift" in terms), rng.uniform(0.3, 1, n), rng.uniform(0, 7, n)], axis=1
        ),
        0.04 * ("lag" in terms),
        rng.uniform(0.03, 0.07, n) * ("time-constants" in terms),
        (offsets - offsets.mean(axis=0)) * ("offsets" in terms),
        np.stack([rng.uniform(0.05, 0.95, (n, 2)), heights * ("jumps" in terms)], axis=2),
        (rng.normal(0, 4, 6) + rng.normal(0, 2, (n, 6))) * ("ground" in terms),
        rng.normal([30, 10], 3, (n, 2)) * np.exp(1j * rng.uniform(0, 7, (n, 2))) * ("plate" in terms),
    )


def _horizontal_deg(time_s: Array) -> tuple[Array, Array]:
    """Azimuth and elevation from the scan's centre, which is at an elevation of 45 degrees. The field turns slowly."""
    east, north = _boresight_arcmin(time_s) / 60
    turn = np.radians(_FIELD_ROTATION_DEG_PER_S * time_s)
    return 2**0.5 * (east * np.cos(turn) - north * np.sin(turn)), east * np.sin(turn) + north * np.cos(turn)


def slowed(values: Array, time_constant: float) -> Array:
    """Through the response exp(-t / time_constant), in samples."""
    if not time_constant:
        return values
    margin = int(20 * time_constant) + 16
    modes = np.fft.rfft(
        padded := np.pad(values, margin, "edge") - np.linspace(values[0], values[-1], len(values) + 2 * margin)
    )
    late = np.fft.irfft(modes / (1 + 2j * np.pi * np.fft.rfftfreq(len(padded)) * time_constant), len(padded))
    return values + (late - padded)[margin:-margin]


def observe(
    sky: SkyFunction, own_noise: Callable[[], Array], side: int, rate_hz: float, white_rms: float,
    rng: np.random.Generator, faults: Faults,
) -> tuple[list[Timestream], Array]:  # fmt: skip
    """The timestreams of side x side detectors, and the sky that each saw. `own_noise` draws one detector's."""
    places = _SPACING_ARCMIN * (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2)
    noises = [own_noise() for _ in places]
    time_s = np.arange(len(noises[0])) / rate_hz
    elapsed, (az, el), hwp = time_s / time_s[-1], _horizontal_deg(time_s), 2 * np.pi * _PLATE_HZ * time_s % (2 * np.pi)
    shared: dict[str, Any] = {
        "time_s": time_s,
        "az_deg": 120 + az,
        "el_deg": 45 + el,
        "hwp_rad": hwp if faults.plate.any() else None,
    }

    def spectrum(frequency: Array) -> Array:
        return (white_rms * _ATMOSPHERE_AT_1_HZ) ** 2 * (frequency * rate_hz) ** -_ATMOSPHERE_SLOPE

    atmosphere = np.array([stationary_noise(len(time_s), spectrum, rng) for _ in range(3)])
    streams, seen = [], []
    for d, (place, noise) in enumerate(zip(places, noises, strict=True)):
        seen.append(
            sky(*on_sky(*(_boresight_arcmin(time_s - faults.lag_s) + (place + faults.offset_arcmin[d])[:, None])))
        )
        pickup = np.polynomial.legendre.legval(az / np.abs(az).max(), faults.ground[d])
        pickup += sum(
            np.real(a * np.exp(1j * order * hwp)) for order, a in zip((2, 4), faults.plate[d], strict=True) if a
        )
        power = seen[-1] + np.array([1, *(_TILT_PER_ARCMIN * place)]) @ atmosphere + white_rms * pickup
        size, turns, phase = faults.drift[d]
        drift = size * np.sin(2 * np.pi * turns * elapsed + phase)
        signal = faults.gain[d] * (1 + drift - drift.mean()) * slowed(power, faults.time_constant_s[d] * rate_hz)
        signal += noise + white_rms * sum(height * (elapsed > at) for at, height in faults.jumps[d])
        lon, lat = on_sky(*(_boresight_arcmin(time_s) + place[:, None]))
        name = f"d{d:0{len(str(len(places) - 1))}d}"
        streams.append(Timestream(signal, lon_deg=lon, lat_deg=lat, detector=name, frame="equatorial", **shared))
    return streams, np.array(seen)

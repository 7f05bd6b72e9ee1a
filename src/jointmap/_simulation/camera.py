"""A square camera on a Lissajous scan, under an atmosphere that its detectors share."""

from collections.abc import Callable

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


def observe(
    sky: SkyFunction, own_noise: Callable[[], Array], side: int, rate_hz: float, white_rms: float,
    rng: np.random.Generator,
) -> tuple[list[Timestream], Array]:  # fmt: skip
    """The timestreams of side x side detectors, and the sky in each. `own_noise` draws one detector's."""
    places = _SPACING_ARCMIN * (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2)
    noises = [own_noise() for _ in places]
    time_s = np.arange(len(noises[0])) / rate_hz

    def spectrum(frequency: Array) -> Array:
        return (white_rms * _ATMOSPHERE_AT_1_HZ) ** 2 * (frequency * rate_hz) ** -_ATMOSPHERE_SLOPE

    atmosphere = np.array([stationary_noise(len(time_s), spectrum, rng) for _ in range(3)])
    streams, seen = [], []
    for number, (place, noise) in enumerate(zip(places, noises, strict=True)):
        lon, lat = on_sky(*(_boresight_arcmin(time_s) + place[:, None]))
        seen.append(sky(lon, lat))
        signal = seen[-1] + np.array([1, *(_TILT_PER_ARCMIN * place)]) @ atmosphere + noise
        name = f"d{number:0{len(str(len(places) - 1))}d}"
        streams.append(Timestream(signal, time_s=time_s, lon_deg=lon, lat_deg=lat, detector=name, frame="equatorial"))
    return streams, np.array(seen)

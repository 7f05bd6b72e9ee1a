"""The kinematic dipole of the CMB."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from .._errors import InputError
from .._settings import PLANCK_2018
from .._timestream import Timestream, coordinates_deg, take
from .sphere import project, rotation, unit_vectors

CMB_TEMPERATURE_K = 2.7255
LIGHT_SPEED_KM_S = 299792.458


@dataclass(frozen=True)
class Dipole:
    solar: tuple[float, float, float] = PLANCK_2018
    orbital: bool = True

    def has_orbit(self, stream: Timestream) -> bool:
        return self.orbital and (stream.velocity_km_s is not None or stream.absolute_time)

    def describe(self, stream: Timestream) -> str:
        if stream.dipole_k is not None:
            return "the dipole column"
        if not self.has_orbit(stream):
            return "solar"
        if stream.velocity_km_s is None:
            return "solar, plus the Earth's orbit at the sample times"
        return "solar, plus orbital from the velocity in the data"

    def seen_by(self, stream: Timestream, rows: slice | Array) -> Array:
        """In kelvin, at some rows of a timestream."""
        if stream.dipole_k is not None:
            return take(stream.dipole_k, rows)
        frame = pointing_frame(stream, "the dipole (or give a dipole column)")
        amplitude_uk, lon_deg, lat_deg = self.solar
        towards = rotation("galactic", frame) @ unit_vectors(lon_deg, lat_deg)
        beta = towards * amplitude_uk * 1e-6 / CMB_TEMPERATURE_K
        if self.has_orbit(stream):
            if stream.velocity_km_s is not None:
                velocity_km_s = take(stream.velocity_km_s, rows)
            else:
                equatorial = earth_velocity_km_s(take(stream.time_s, rows))
                velocity_km_s = project(equatorial, rotation("equatorial", frame))
            beta = add_velocities(beta, velocity_km_s / LIGHT_SPEED_KM_S)
        lon, lat, missing = coordinates_deg(stream, rows)
        dipole_k = doppler_k(unit_vectors(lon, lat), beta)
        return dipole_k if missing is None else np.where(missing, np.nan, dipole_k)


def pointing_frame(stream: Timestream, purpose: str) -> str:
    if stream.lon_deg is None:
        raise InputError(f"{stream.name}: lon and lat, or theta and phi, are needed for {purpose}")
    if stream.frame is None:
        raise InputError(
            f"{stream.name}: the pointing's frame is not stated, and is needed for {purpose}. "
            "Give --frame galactic, equatorial or ecliptic."
        )
    return stream.frame


def doppler_k(directions: Array, beta: Array) -> Array:
    """T0 / (gamma (1 - beta . n)) - T0, to all orders in beta."""
    along = np.einsum("...i,...i->...", directions, beta)
    return CMB_TEMPERATURE_K * (np.sqrt(1 - np.sum(beta**2, axis=-1)) / (1 - along) - 1)


def add_velocities(frame_beta: Array, beta: Array) -> Array:
    """The relativistic sum of a frame's velocity and velocities within it."""
    gamma = 1 / np.sqrt(1 - frame_beta @ frame_beta)
    along = np.einsum("...i,i->...", beta, frame_beta)[..., None]
    return (frame_beta * (1 + gamma / (1 + gamma) * along) + beta / gamma) / (1 + along)


def earth_velocity_km_s(unix_s: Array) -> Array:
    """Barycentric, in equatorial axes, from ERFA's built-in series: nothing is downloaded."""
    import erfa

    known = np.isfinite(unix_s)
    hours = np.unique(np.floor(unix_s[known] / 3600))
    hours = np.union1d(hours, hours + 1) if known.any() else np.zeros(1)
    # 69 s from UTC to TDB. A few leap seconds either way move the velocity by centimetres a second.
    au_per_day = erfa.epv00(2440587.5, (hours + 69 / 3600) / 24)[1]["v"]
    km_s = au_per_day * erfa.DAU / 1000 / erfa.DAYSEC
    return np.stack([np.interp(unix_s / 3600, hours, axis) for axis in km_s.T], axis=-1)

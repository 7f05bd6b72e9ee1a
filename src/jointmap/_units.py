"""The units that files state, as factors to ours."""

import numpy as np

from ._errors import InputError

_ANGLES_DEG = {"deg": 1.0, "degree": 1.0, "°": 1.0, "d": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi,
               "arcmin": 1 / 60, "arcsec": 1 / 3600, "h": 15.0, "hour": 15.0, "hourangle": 15.0}  # fmt: skip
_TIMES_S = {"s": 1.0, "sec": 1.0, "second": 1.0, "unix": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9,
            "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0,
            "day": 86400.0, "mjd": 86400.0, "jd": 86400.0, "utc": 1.0}  # fmt: skip
_FACTORS = {
    "angle": _ANGLES_DEG,
    "time": _TIMES_S,
    "temperature": {"k": 1.0, "kelvin": 1.0, "mk": 1e-3, "uk": 1e-6, "nk": 1e-9},
    "speed": {"km/s": 1.0, "kms-1": 1.0, "m/s": 1e-3, "ms-1": 1e-3},
    "frequency": {"hz": 1.0, "mhz": 1e-3, "khz": 1e3},
}


def factor(unit: str, kind: str) -> float | None:
    """To degrees, seconds, kelvin, km/s or hertz; None if the unit is no such thing."""
    key = unit.casefold().replace("\u03bc", "u").replace(" ", "").removesuffix("cmb").rstrip("_")
    known = _FACTORS[kind]
    return known.get(key, known.get(key.removesuffix("s")))


def required_factor(unit: str, kind: str, where: str) -> float:
    if (found := factor(unit, kind)) is None:
        raise InputError(f"{where} has the unit {unit!r}, which is none of {', '.join(_FACTORS[kind])}")
    return found


def frame_named(text: object) -> str | None:
    names = {
        "galactic": ("g", "gal", "galactic"),
        "equatorial": ("c", "q", "equatorial", "celestial", "icrs", "fk5", "j2000"),
        "ecliptic": ("e", "ecl", "ecliptic"),
    }
    return next((frame for frame, known in names.items() if str(text).strip().lower() in known), None)

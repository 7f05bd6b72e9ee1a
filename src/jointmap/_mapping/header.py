"""The cards that describe the observation, for the headers of its maps."""

import datetime
from collections.abc import Collection
from typing import Any

import erfa
import numpy as np

from .._cards import user_cards
from .._settings import MapSettings
from .assembly import Survey

_BEAM = ("BMAJ", "BMIN", "BPA")
_UNIX_MJD, _DAY_S = 40587, 86400


def header_cards(survey: Survey, used: Collection[str], settings: MapSettings) -> tuple[dict[str, Any], list[str]]:
    """From the `used` observations; and a note on the cards in which the inputs differ, which are left out."""
    segments = [segment for segment in survey.segments if segment.observation in used]
    streams, cards, differing = [survey.streams[n] for n in sorted({s.stream for s in segments})], {}, []
    own = [user_cards(_plausible(stream.header)) for stream in streams]
    for key in dict.fromkeys(key for stated in own for key in stated):
        if len(values := {stated[key] for stated in own if key in stated}) == 1:
            cards[key] = values.pop()
        else:
            differing.append(key)
    if all(stream.absolute_time and stream.time_s is not None for stream in streams):
        cards |= _dates(min(s.start_s for s in segments), max(s.stop_s for s in segments))
    sites = {stream.site for stream in streams if stream.site} if settings.site is None else {tuple(settings.site)}
    if len(sites) == 1:
        cards |= _place(*sites.pop())
    given = user_cards(settings.header)
    if settings.beam_fwhm_arcmin is not None:
        given = {"BMAJ": settings.beam_fwhm_arcmin / 60} | given
    if "BMAJ" in given or set(_BEAM) & set(differing):
        cards = {key: value for key, value in cards.items() if key not in _BEAM}
    cards |= given
    if "BMAJ" in cards:
        cards = cards | {"BMIN": cards.get("BMIN", cards["BMAJ"]), "BPA": cards.get("BPA", 0.0)}
    if "FREQ" in cards:  # where astropy.wcs, and so spectral-cube, looks for it
        cards.setdefault("RESTFRQ", cards["FREQ"])
    lacking = ", ".join(key for key in differing if key not in cards)
    return cards, [f"The inputs differ in {lacking}, so the header has none."] if lacking else []


def _plausible(cards: Any) -> dict[str, Any]:
    """Files hold zero for a beam or a frequency that they do not know."""
    return {key: value for key, value in cards.items() if key == "BPA" or isinstance(value, str) or value > 0}


def _dates(start_s: float, stop_s: float) -> dict[str, Any]:
    cards: dict[str, Any] = {"TIMESYS": "UTC"}
    if not -1e10 < start_s <= stop_s < 1e11:
        return {}
    for end, unix_s in (("OBS", round(start_s, 3)), ("END", round(stop_s, 3))):
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=unix_s)
        cards |= {f"DATE-{end}": moment.isoformat(timespec="milliseconds"), f"MJD-{end}": _UNIX_MJD + unix_s / _DAY_S}
    return cards


def _place(lon_deg: float, lat_deg: float, height_m: float) -> dict[str, Any]:
    """In both forms, or wcslib warns as it adds the other. Its ellipsoid is the IAU's of 1976."""
    if not abs(lat_deg) <= 90:
        return {}
    xyz = erfa.gd2gce(6378140.0, 1 / 298.2577, *np.radians([lon_deg, lat_deg]), height_m)
    return {f"OBSGEO-{key}": float(x) for key, x in zip("XYZLBH", (*xyz, lon_deg, lat_deg, height_m), strict=True)}

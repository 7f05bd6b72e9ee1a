"""Timestreams with the coordinates that are mapped: from azimuth and elevation, and as offsets from a moving target."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._base import Array
from .._errors import InputError
from .._sky.observer import (
    Site,
    body_direction,
    from_horizontal,
    orientation_is_known,
    parallactic_angle_rad,
    zenith_direction,
)
from .._sky.sphere import along_axes, local_axes, lon_lat_deg, rotation, unit_vectors
from .._team import Team
from .._timestream import Lazy, Timestream, take

Track = Callable[[Array], Array]  # from times to vectors of (3, times), in the pointing's frame

_COORDINATES, _WITH_ANGLE = ["lon_deg", "lat_deg"], ["lon_deg", "lat_deg", "psi_rad"]
_BLOCK = 2**16
_TRACK_STEP_S = 120.0  # the Moon keeps to a straight line within 0.04 arcsec
_OFFSETS_DEG = 5.0
_FAR_DEG = 10.0


def _computed(stream: Timestream, compute: Callable[[slice], Sequence[Array]], names: Sequence[str]) -> dict[str, Lazy]:
    """Columns that are computed block by block, at first use, and then kept."""
    keep = Team(1).kept
    block = cache(lambda number: keep(compute(slice(number * _BLOCK, (number + 1) * _BLOCK))))

    def fetch(which: int, rows: slice) -> Array:
        numbers = range(rows.start // _BLOCK, -(-rows.stop // _BLOCK))
        parts = [block(n)[which][max(rows.start - n * _BLOCK, 0) : rows.stop - n * _BLOCK] for n in numbers]
        return np.concatenate([np.empty(0), *parts])

    return {name: Lazy(len(stream.signal), partial(fetch, which)) for which, name in enumerate(names)}


def _site_of(stream: Timestream, given: Sequence[float] | None, purpose: str) -> Site:
    if (site := stream.site if given is None else given) is None:
        raise InputError(f"{stream.name}: {purpose} needs the telescope's site. Give --site LON,LAT,HEIGHT_M.")
    if len(site) != 3 or not (abs(site[0]) <= 360 and abs(site[1]) <= 90 and -500 <= site[2] <= 1e5):
        raise InputError(
            f"the site {tuple(site)} is not on the Earth. Give its east longitude and latitude in degrees, and its "
            "height in metres."
        )
    if stream.time_s is None or not stream.absolute_time:
        raise InputError(
            f"{stream.name}: {purpose} needs absolute times, with a date: Unix time, MJD or ISO text. State which, as "
            "in --columns 'time=NAME[mjd]'."
        )
    return float(site[0]), float(site[1]), float(site[2])


def _times_s(stream: Timestream, rows: slice) -> Array:
    """Those that cannot be dates, as in flagged rows, are NaN."""
    times = take(stream.time_s, rows)
    return np.where(np.abs(times) < 1e11, times, np.nan) if stream.absolute_time else times


def on_the_sky(streams: list[Timestream], site: Sequence[float] | None, polarised: bool) -> list[Timestream]:
    """Those that have only az and el get ICRS coordinates, and an angle psi on the sky."""
    done: dict[tuple[object, ...], dict[str, Lazy]] = {}
    found = []
    for stream in streams:
        if stream.lon_deg is not None or stream.pixel is not None or stream.az_deg is None or stream.el_deg is None:
            found.append(stream)
            continue
        place = _site_of(stream, site, "pointing in az and el")
        names = _WITH_ANGLE if polarised or stream.psi_rad is not None else _COORDINATES
        key = place, *map(id, (stream.time_s, stream.az_deg, stream.el_deg, stream.psi_rad))
        if key not in done:
            done[key] = _computed(stream, partial(_from_horizontal, stream, place, names is _WITH_ANGLE), names)
        notes = [
            f"Az and el were turned into ICRS for the site {place[0]:.5f}, {place[1]:.5f}, {place[2]:.0f} m. They were "
            "taken to be free of refraction."
        ]
        if not all(map(orientation_is_known, (ends := _times_s(stream, slice(0, 1)))[np.isfinite(ends)])):
            notes.append(
                "The Earth's orientation on that date is not in astropy-iers-data, so positions may be off by up to "
                "15 arcsec. A later version of that package may have it."
            )
        if polarised and stream.psi_rad is None and stream.hwp_rad is not None:
            raise InputError(
                f"{stream.name} has a wave plate's angle, but no psi. Give psi, with the plate's turn in it."
            )
        if polarised and stream.psi_rad is None:
            notes.append("There is no psi, so the detectors were taken to see vertical polarisation.")
        found.append(replace(stream, **done[key], frame="equatorial", notes=(*stream.notes, *notes)))  # type: ignore[arg-type]
    return found


def _from_horizontal(stream: Timestream, site: Site, with_angle: bool, rows: slice) -> list[Array]:
    el = take(stream.el_deg, rows)
    # Some mounts tip over the zenith, and log an elevation past 90 degrees.
    if (wild := (el < -90) | (el > 180)).any() and (stream.flag is None or not take(stream.flag, rows)[wild].all()):
        raise InputError(
            f"{stream.name}: the elevation {el[wild][0]:g} degrees is out of range. Are az and el swapped?"
        )
    seen, zenith = from_horizontal(site, _times_s(stream, rows), take(stream.az_deg, rows), el)
    lon, lat = lon_lat_deg(seen.T)
    if not with_angle:
        return [lon, lat]
    on_the_mount = 0 if stream.psi_rad is None else take(stream.psi_rad, rows)
    return [lon, lat, on_the_mount - parallactic_angle_rad(lon, lat, zenith)]


def with_elevation(stream: Timestream, site: Sequence[float] | None) -> Timestream:
    """From its site, times and coordinates, if it has no elevation and those put it above the horizon."""
    is_known = (
        (stream.site if site is None else site) is not None and stream.time_s is not None and stream.absolute_time
    )
    if stream.el_deg is not None or stream.lon_deg is None or not is_known or not len(stream.signal):
        return stream
    place, turn = _site_of(stream, site, "the elevation"), rotation("equatorial", stream.frame or "equatorial")

    def fetch(rows: slice) -> Array:
        up = turn @ _between_knots(partial(zenith_direction, place), _times_s(stream, rows))
        seen = along_axes(take(stream.lon_deg, rows), take(stream.lat_deg, rows), np.eye(3))
        return np.degrees(np.arcsin(np.clip(np.sum(up * seen, axis=0) / np.linalg.norm(up, axis=0), -1, 1)))

    first = fetch(slice(0, min(len(stream.signal), _BLOCK // 16)))
    return replace(stream, el_deg=Lazy(len(stream.signal), fetch)) if np.mean(first > 0) > 0.5 else stream


def _between_knots(direction: Callable[[float], Array], times_s: Array) -> Array:
    """A slow direction at many times, as (3, times)."""
    steps = np.floor(times_s[np.isfinite(times_s)] / _TRACK_STEP_S)
    if not len(steps):
        return np.full((3, len(times_s)), np.nan)
    steps = np.unique(steps[np.diff(steps, prepend=np.inf) != 0])
    knots_s = _TRACK_STEP_S * np.union1d(steps, steps + 1)
    return np.array([np.interp(times_s, knots_s, axis) for axis in np.transpose(list(map(direction, knots_s)))])


def body_track(body: str, site: Sequence[float] | None, stream: Timestream) -> Track:
    place = _site_of(stream, site, f"tracking {body}")
    turn = rotation("equatorial", stream.frame or "equatorial")
    return lambda times_s: turn @ _between_knots(partial(body_direction, body, place), times_s)


def table_track(table: Timestream, stream: Timestream) -> Track:
    """A cubic spline through a table's positions."""
    from scipy.interpolate import CubicSpline

    if stream.time_s is None or (table.absolute_time and not stream.absolute_time):
        raise InputError(f"{stream.name}: following {table.source} needs absolute times, as that table has")
    times_s, first = np.unique(table.time_s[:], return_index=True)
    vectors = unit_vectors(table.lon_deg[:][first], table.lat_deg[:][first])
    known = np.isfinite(times_s) & np.isfinite(vectors).all(axis=1)
    if known.sum() < 2:
        raise InputError(f"{table.source} needs a position at two times or more")
    if table.frame and stream.frame:
        vectors = vectors @ rotation(table.frame, stream.frame).T
    spline = CubicSpline(times_s := times_s[known], vectors[known])
    margin_s = 0.1 * np.median(np.diff(times_s))

    def track(wanted_s: Array) -> Array:
        if len(outside := wanted_s[(wanted_s < times_s[0] - margin_s) | (wanted_s > times_s[-1] + margin_s)]):
            raise InputError(
                f"{table.source} covers the times {times_s[0]:.1f} to {times_s[-1]:.1f} s, and {stream.name} has a "
                f"sample at {outside[0]:.1f} s"
            )
        return np.asarray(spline(wanted_s).T)

    return track


def in_offsets(stream: Timestream, target: str, track_for: Callable[[Timestream], Track]) -> Timestream:
    """With the target at (0, 0), and north still up."""
    if stream.lon_deg is None:
        raise InputError(f"{stream.name}: tracking {target} needs coordinates, or az and el, and not a pixel column")
    first = slice(0, _BLOCK)
    x = along_axes(take(stream.lon_deg, first), take(stream.lat_deg, first), np.eye(3))[0]
    around_origin = stream.frame is None and np.mean(x > np.cos(np.radians(_OFFSETS_DEG))) > 0.9
    note = f"The coordinates lie around (0, 0), and were taken to be offsets from {target} already."
    try:
        track = track_for(stream)
    except InputError:
        if around_origin:
            return replace(stream, notes=(*stream.notes, note))
        raise
    names = _COORDINATES if stream.psi_rad is None else _WITH_ANGLE
    moved = replace(stream, **_computed(stream, partial(_offsets, stream, track), names))  # type: ignore[arg-type]
    nearest_deg = np.fmin.reduce(
        np.hypot((moved.lon_deg[first] + 180) % 360 - 180, moved.lat_deg[first]), initial=np.inf
    )
    if not _FAR_DEG < nearest_deg < np.inf:
        return moved
    if around_origin:
        return replace(stream, notes=(*stream.notes, note))
    far = f"The scan starts {nearest_deg:.0f} degrees from {target}. Check the site, the times and their time zone."
    return replace(moved, warnings=(*moved.warnings, far))


def _offsets(stream: Timestream, track: Track, rows: slice) -> list[Array]:
    lon, lat = take(stream.lon_deg, rows), take(stream.lat_deg, rows)
    out = (vectors := track(_times_s(stream, rows))) / np.linalg.norm(vectors, axis=0)
    east = np.array([-out[1], out[0], 0 * out[0]]) / np.maximum(np.hypot(out[0], out[1]), 1e-300)
    axes = np.array([out, east, np.cross(out, east, axis=0)])
    new_lon, new_lat = lon_lat_deg(np.einsum("ijt,jt->ti", axes, along_axes(lon, lat, np.eye(3))))
    found = [new_lon, np.where(np.abs(lat) > 90, lat, new_lat)]  # a wild one stays wild
    if stream.psi_rad is not None:
        south = np.einsum("ijt,tj->ti", axes, local_axes(lon, lat)[:, 1])
        down, across = np.einsum("tij,tj->it", local_axes(new_lon, new_lat)[:, 1:], south)
        found.append(take(stream.psi_rad, rows) + np.arctan2(across, down))
    return found

"""Choose the pixelisation, and find each sample's pixel."""

from collections.abc import Iterator, Mapping

import ducc0
import numpy as np

from .._base import Array
from .._errors import InputError
from .._sky.healpix import Healpix
from .._sky.patch import Patch, enclosing_patch
from .._sky.pixelization import Labels, Pixelization
from .._sky.sphere import unit_vectors
from .._team import Team
from .._timestream import Timestream, take, usable
from .instrument import Response, pointing_deg
from .layout import Layout
from .segments import Segment

NO_POINTING = -1


def _pixel_column(stream: Timestream, rows: slice | Array, n_pixels: float) -> Array:
    given = take(stream.pixel, rows, None)
    sound = (given >= 0) & (given < n_pixels) & (given == np.floor(given))
    if sound.all():
        return given.astype(np.int64)
    if (wrong := ~sound & np.isfinite(given) & usable(stream, rows)).any():
        limit = "" if n_pixels > 2**40 else f" to {int(n_pixels) - 1} for this nside"
        raise InputError(
            f"{stream.name}: pixel {given[wrong][0]:.15g} is out of range. Pixels are whole "
            f"numbers from 0{limit}; flag the samples that have none."
        )
    return np.where(sound, given, NO_POINTING).astype(np.int64)


def nearest_pixels(layout: Layout, segment: Segment, pixelization: Pixelization) -> Array:
    stream, rows = layout.streams[segment.stream], segment.rows
    if isinstance(pixelization, Labels):
        given = _pixel_column(stream, rows, 2.0**53)
        return np.where(given < 0, NO_POINTING, pixelization.labels.searchsorted(given))
    if stream.lon_deg is None:
        given = _pixel_column(stream, rows, pixelization.shape[0])
        if stream.pixel_nested and isinstance(pixelization, Healpix):
            nested = ducc0.healpix.Healpix_Base(pixelization.nside, "NEST")
            return np.where(given < 0, NO_POINTING, nested.nest2ring(np.maximum(given, 0)))
        return given
    lon, lat, missing = layout.pointing_deg(segment)
    pixels = pixelization.nearest(lon, lat)
    # A patch was laid out for the stated pointing.
    if isinstance(pixelization, Patch) and layout.response(segment).alters_pointing:
        pixels[~pixelization.covers(lon, lat)] = NO_POINTING
    return pixels if missing is None else np.where(missing, NO_POINTING, pixels)


def choose_pixelization(
    streams: list[Timestream],
    segments: list[Segment],
    responses: Mapping[str, Response],
    team: Team,
    nside: int | None,
    pixel_arcmin: float | None,
) -> Pixelization:
    for stream in streams:
        if stream.lon_deg is None and stream.pixel is None:
            raise InputError(f"{stream.name} has no pointing: lon and lat, az and el, theta and phi, or pixel")
        if stream.lon_deg is None and pixel_arcmin is not None:
            raise InputError(f"{stream.name}: a pixel size needs coordinates, not a pixel column")
        if stream.lon_deg is None and nside is not None and stream.pixel_nside not in (None, nside):
            raise InputError(f"{stream.name}: its pixel numbers are for nside {stream.pixel_nside}, not {nside}")
        if stream.lon_deg is None and stream.pixel_nested and nside and nside & (nside - 1):
            raise InputError(f"{stream.name}: NESTED pixel numbers need an nside that is a power of two, not {nside}")
        if stream.pixel is None and nside is None and pixel_arcmin is None:
            raise InputError(
                "the scan suggests no pixel size. Choose the pixels: --nside N for HEALPix, or --pixel-size ARCMIN."
            )
    if nside is not None:
        return Healpix(nside)
    own = [(streams[s.stream], s) for s in segments[team.rank :: team.size]]
    if pixel_arcmin is None:
        found = team.join([np.unique(_pixel_column(stream, segment.rows, 2.0**53)) for stream, segment in own])
        labels = np.unique(np.concatenate([np.empty(0, dtype=np.int64), *found]))
        return Labels(labels[labels >= 0])

    def directions() -> Iterator[Array]:
        for stream, segment in own:
            lon, lat, missing = pointing_deg(stream, segment, responses.get(stream.detector, Response()))
            good = usable(stream, segment.rows) & (True if missing is None else ~missing)
            yield unit_vectors(lon[good], lat[good])

    return enclosing_patch(directions, pixel_arcmin, team)

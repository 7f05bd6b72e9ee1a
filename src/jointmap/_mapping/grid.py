"""The map's pixels, from the settings and the scan; and the observations that lie elsewhere."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._errors import InputError
from .._limits import MIN_SAMPLES
from .._model.findings import Findings
from .._model.loading import too_few_samples
from .._model.pixel_size import suitable_pixels
from .._model.pixels import directions, labels_in, require_pointing
from .._model.segments import Segment
from .._readers.grids import read_grid
from .._settings import MapSettings
from .._sky.healpix import Healpix
from .._sky.patch import Patch, enclosing_patch, middle_deg, require_small, surrounding_patch
from .._sky.pixelization import Pixelization
from .._sky.sphere import unit_vectors
from .._team import Team
from .._timestream import Timestream, common_value, take, unusable
from .observations import by_observation

OUTSIDE, ELSEWHERE = "lies outside the map", "points at another field than the others"
_APART = 5.0  # in the sum of two observations' radii. Nearer ones may be tiles of a mosaic.
_LOOKED_AT_SEGMENTS = 16


@dataclass(frozen=True)
class Grid:
    solved: Pixelization
    shown: Patch | None = None  # the part of it that was asked for
    left_out: dict[str, str] = field(default_factory=dict)  # observations, each with its reason
    notes: list[str] = field(default_factory=list)


def choose_grid(
    streams: list[Timestream], segments: list[Segment], given: Findings, settings: MapSettings, team: Team
) -> Grid:
    located, like = all(stream.lon_deg is not None for stream in streams), _like(streams, settings)
    nside = like.nside if isinstance(like, Healpix) else settings.nside
    pixel_arcmin = like.pixel_arcmin if isinstance(like, Patch) else settings.pixel_size_arcmin
    centre = (like.lon_deg, like.lat_deg) if isinstance(like, Patch) else settings.center_deg
    size = settings.size_arcmin
    placed, notes = centre is not None or size is not None, []
    if placed and not located:
        raise InputError("a patch's centre or size needs coordinates, not a pixel column")
    segments = [segment for segment in segments if not given.observation(segment.observation).dropped]
    left_out = _elsewhere(streams, segments, given, like, settings) if located and nside is None else {}
    segments = [segment for segment in segments if segment.observation not in left_out]
    undecided = (nside, pixel_arcmin) == (None, None) and (placed or any(s.pixel is None for s in streams))
    used = [streams[number] for number in sorted({segment.stream for segment in segments})]
    if undecided and located and (chosen := suitable_pixels(used)):
        chosen = chosen._replace(nside=None) if placed else chosen
        nside, pixel_arcmin = chosen.nside, None if chosen.nside else chosen.size_arcmin
        notes.append(f"The pixels were chosen from the scan: {chosen.flag}. About a third of the beam's width is best.")
    if (nside, pixel_arcmin) == (None, None) and located:
        _require_samples(streams)
    require_pointing(streams, nside, pixel_arcmin)
    if nside is not None or pixel_arcmin is None:
        return Grid(labels_in(streams, segments, team) if nside is None else Healpix(nside), None, left_out, notes)
    seen = partial(directions, streams, segments[team.rank :: team.size], given)
    if size is not None:
        columns, rows = (max(round(side / pixel_arcmin), 1) for side in size)
        lon, lat = middle_deg(seen, pixel_arcmin, team) if centre is None else centre
        like = Patch(float(lon), float(lat), pixel_arcmin, rows, columns)
    if not isinstance(like, Patch):
        return Grid(enclosing_patch(seen, pixel_arcmin, team, centre), None, left_out, notes)
    return Grid(require_small(surrounding_patch(require_small(like), seen(), team)), like, left_out, notes)


def _require_samples(streams: list[Timestream]) -> None:
    """Their lack is the likeliest reason why a scan suggests no pixels."""
    lost, good = Counter[str](), 0
    for stream in streams:
        reasons = unusable(stream, rows := slice(0, len(stream.signal)), take(stream.signal, rows))
        reasons["no pointing"] = ~np.isfinite(take(stream.lon_deg, rows) + take(stream.lat_deg, rows))
        lost.update({why: int(np.count_nonzero(bad)) for why, bad in reasons.items()})
        if (good := good + int(np.sum(~np.any(list(reasons.values()), axis=0)))) >= MIN_SAMPLES:
            return
    raise too_few_samples(good, streams, +lost)


def _like(streams: list[Timestream], settings: MapSettings) -> Patch | Healpix | None:
    if settings.like is None:
        return None
    grid, frame = read_grid(settings.like)
    if (own := common_value(streams, "frame")) and frame and own != frame:
        raise InputError(f"{settings.like} is {frame}, and the pointing is {own}")
    return grid


def _elsewhere(
    streams: list[Timestream], segments: list[Segment], given: Findings, like: object, settings: MapSettings
) -> dict[str, str]:
    """Those far from the grid that was asked for or, without one, a few that are each far from all others."""
    names, centres, radii = [], [], []
    for name, own in observations.items() if len(observations := by_observation(segments)) > 1 else ():
        some = own[:: -(-len(own) // _LOOKED_AT_SEGMENTS)]
        vectors = np.concatenate([part[:: 1 + len(part) // 1024] for part in directions(streams, some, given)])
        if len(vectors):
            names.append(name)
            centres.append(vectors.mean(axis=0))
            radii.append(np.linalg.norm(vectors - centres[-1], axis=1).max())
    if not names:
        return {}
    places, reach = np.array(centres), np.array(radii)
    if isinstance(like, Patch):
        centre, radius = like.middle_deg, like.pixel_rad * math.hypot(*like.shape) / 2
    elif settings.center_deg is not None and settings.size_arcmin is not None:
        centre = settings.center_deg[0], settings.center_deg[1]
        radius = np.radians(math.hypot(*settings.size_arcmin) / 120)
    else:
        is_near = np.linalg.norm(places[:, None] - places, axis=2) <= _APART * (reach[:, None] + reach)
        alone = is_near.sum(axis=1) == 1
        return {names[k]: ELSEWHERE for k in np.flatnonzero(alone)} if alone.mean() < 0.5 else {}
    # Twice the radius, since only some segments were looked at.
    outside = np.linalg.norm(places - unit_vectors(*np.array(centre)[:, None]), axis=1) > radius + 2 * reach
    return {} if outside.all() else {names[k]: OUTSIDE for k in np.flatnonzero(outside)}

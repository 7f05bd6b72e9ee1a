"""The pixels that a scan supports, and that its sources call for."""

from typing import Any, NamedTuple

import numpy as np

from .._base import MAD_TO_SIGMA, Array
from .._sky.sphere import local_axes, lon_lat_deg, project, unit_vectors
from .._timestream import Timestream, take, usable

_LOOKED_AT = 2**19  # samples, of all the data
_PIECE, _LOOKED_AT_PEAKS, _CHECKED_PEAKS = 4096, 4096, 16
_LEAST_HITS, _LEAST_SURROUNDED = 30, 0.65
_LEAST_STEPS = 1.5  # of the scan between samples, across a pixel
_SIZES_ARCMIN = np.outer(10.0 ** np.arange(-3, 3), [1, 1.5, 2, 3, 5, 7]).ravel().round(6)
_WIDEST_PATCH_ARCMIN, _NSIDE_1_ARCMIN = 3600, 3518
_BRIGHT = 30.0  # times a sample's noise: a source whose width one crossing shows
_FEWEST_HITS, _PIXELS_A_SOURCE = 4, 2.5  # where there is such a source
_FEWEST_CROSSINGS = 3
_NARROWEST_SAMPLES = 2.5  # or it may be a spike


class Pixels(NamedTuple):
    size_arcmin: float
    nside: int | None  # for a field that is too wide for a flat patch

    @property
    def flag(self) -> str:
        return f"--nside {self.nside}" if self.nside else f"--pixel-size {self.size_arcmin:g}"


def some_pieces(streams: list[Timestream]) -> list[tuple[Timestream, slice]]:
    """At random, since a regular choice would follow the scan."""
    pieces = [(s, slice(i, i + _PIECE)) for s in streams for i in range(0, len(s.signal), _PIECE)]
    wanted = _LOOKED_AT * len(pieces) // max(sum(len(stream.signal) for stream in streams), 1) + 1
    return [pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))[:wanted]]


def suitable_pixels(streams: list[Timestream]) -> Pixels | None:
    """The smallest that get enough samples, and that the scan leaves few holes between. None if it covers no area.

    Where they would not resolve a bright source, fewer samples will do.
    """
    chosen = some_pieces(streams)
    pieces = [(unit_vectors(take(s.lon_deg, r), take(s.lat_deg, r)), usable(s, r)) for s, r in chosen]
    thinning = sum(len(stream.signal) for stream in streams) / max(sum(len(good) for _, good in pieces), 1)
    places = np.concatenate([np.empty((0, 3)), *(vectors[good] for vectors, good in pieces)])
    if len(places := places[np.isfinite(places).all(axis=1)]) < 2:
        return None
    step_arcmin = 60 * np.degrees(np.median(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    out, south, east = local_axes(*lon_lat_deg(places.mean(axis=0)))
    lon, lat = lon_lat_deg(project(places, np.array([out, east, -south])))
    x, y = 60 * ((lon + 180) % 360 - 180) * np.cos(np.radians(lat)), 60 * lat  # a projection that keeps areas
    width = max(np.ptp(x), np.ptp(y))
    # Samples in no order have steps as wide as the field.
    step_arcmin = step_arcmin if step_arcmin < width / 20 else 0.0
    least = np.sqrt(np.ptp(x) * np.ptp(y) / len(x)) / 30
    resolving = _source_arcmin([(take(s.signal, r), *own) for (s, r), own in zip(chosen, pieces, strict=True)])
    resolving = _SIZES_ARCMIN[resolving / _PIXELS_A_SOURCE >= _SIZES_ARCMIN].max(initial=0)
    for size in _SIZES_ARCMIN[max(least, step_arcmin) < _SIZES_ARCMIN]:
        hits = _FEWEST_HITS if size >= resolving else _LEAST_HITS if size > _LEAST_STEPS * step_arcmin else np.inf
        if _is_filled(x // size, y // size, hits / thinning):
            nside = 2 ** max(round(np.log2(_NSIDE_1_ARCMIN / size)), 0)
            return Pixels(float(size), nside if width > _WIDEST_PATCH_ARCMIN else None)
    return None


def _source_arcmin(pieces: list[tuple[Array, Array, Array]]) -> float:
    """The width of the brightest peaks that are crossed again at the same place, or infinity.

    Each piece is a signal, its directions, and which samples are good.
    """
    found = []
    for signal, vectors, good in pieces:
        good = good & np.isfinite(vectors).all(axis=1)
        if good.sum() < 3 or not (noise := MAD_TO_SIGMA * np.median(np.abs(np.diff(signal[good], 2))) / np.sqrt(6)):
            continue
        signal, vectors = signal[good], vectors[good]
        if np.ptp(signal) > _BRIGHT * noise:
            from scipy.signal import find_peaks

            peaks, own = find_peaks(signal, prominence=_BRIGHT * noise, width=_NARROWEST_SAMPLES)
            ends: Any = [
                [np.interp(own[end], np.arange(len(signal)), x) for x in vectors.T] for end in ("left_ips", "right_ips")
            ]
            found.append(np.c_[own["prominences"] / noise, np.linalg.norm(np.subtract(*ends), axis=0), vectors[peaks]])
    peaks = np.vstack([np.empty((0, 5)), *found])
    peaks = peaks[np.argsort(-peaks[:, 0])[:_LOOKED_AT_PEAKS]]
    peaks = peaks[peaks[:, 0] > peaks[:, 0].max(initial=0) / 3]
    widths = [peak[1] for peak in peaks[:_CHECKED_PEAKS] if _is_on_the_sky(pieces, peaks, peak[2:], peak[1])]
    return float(60 * np.degrees(np.median(widths))) if widths else np.inf


def _is_on_the_sky(pieces: list[tuple[Array, Array, Array]], peaks: Array, place: Array, width_rad: float) -> bool:
    """Whether several crossings of that place have a peak, and at least half. Interference comes and goes."""
    there = peaks[np.linalg.norm(peaks[:, 2:] - place, axis=1) < width_rad]
    near = (good & (vectors @ place > np.cos(width_rad / 2)) for _, vectors, good in pieces)
    crossings = sum(np.count_nonzero(own[1:] & ~own[:-1]) for own in near)
    return bool(crossings >= _FEWEST_CROSSINGS and len(there) >= max(crossings / 2, _FEWEST_CROSSINGS))


def _is_filled(columns: Array, rows: Array, least_hits: float) -> bool:
    keys = np.sort(columns.astype(np.int64) * 2**31 + rows.astype(np.int64))
    cells = keys[np.append(True, np.diff(keys) > 0)]
    if len(keys) < least_hits * len(cells):
        return False
    neighbours = cells + np.array([[1], [-1], [2**31], [-(2**31)]])
    seen = cells.take(cells.searchsorted(neighbours), mode="clip") == neighbours
    inside = max(1 - 2 / np.sqrt(len(cells)), 0.1) ** 2  # the share that a full square would have
    return bool(seen.all(axis=0).mean() > _LEAST_SURROUNDED * inside)

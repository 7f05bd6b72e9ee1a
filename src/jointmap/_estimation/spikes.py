"""Find unflagged spikes in the residual, and tell them from bright sources.

A source also leaves a residual, where pixels are too coarse for it. But the map is steep there,
and other scans of that place see it too. A spike does neither.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base import Array
from .._model.design import Panel
from .._model.layout import Layout, Place
from .._solvers.system import System

_THRESHOLD_SIGMA = 6.0
_REACH = 8  # samples on each side that one spike may cover
_SCALE_REACH = 64
_MAD_TO_SIGMA = 1.4826
_CONTRAST_MARGIN = 1.5
_CHANCE = 1e-3


@dataclass(frozen=True)
class _Event:
    places: list[Place]
    pixel: int
    size: float
    time_s: float
    rate_hz: float


def find_spikes(
    layout: Layout,
    system: System,
    solution: Array,
    hits: Array | None,
    centres: Callable[[], Array | None],
) -> list[Place]:
    """`centres()` are the pixels' positions, in units of their size, where they have any."""
    team = layout.team
    system.row_weights  # noqa: B018  (computed once, before the threads ask)
    found = team.map(lambda i: _events(layout, system, solution, i), system.numbers)
    events = team.join([event for part in found for event in part])
    if hits is not None and len(events) > 1:
        events = _without_sources(events, hits, centres())
    return [place for event in events for place in event.places]


def _around(values: Array, at: Array, reach: int) -> Array:
    return values[np.clip(at[:, None] + np.arange(-reach, reach + 1), 0, len(values) - 1)]


def _events(layout: Layout, system: System, solution: Array, i: int) -> list[_Event]:
    panel, sheet = system.design.panels[i], layout.sheets[i]
    # N^-1 e is each sample's departure from what all the others predict, times its weight.
    sigma = system.row_weights[i] ** -0.5
    surprise = system.weighted_residual(i, solution).reshape(len(sigma), -1)
    surprise.reshape(-1)[panel.gaps] = 0
    rows = np.flatnonzero(np.abs(surprise).max(axis=1) * sigma > _THRESHOLD_SIGMA)
    if len(rows) == 0:
        return []
    model = system.model(i, solution).reshape(surprise.shape)
    residual, good = panel.signal.reshape(model.shape) - model, panel.good().reshape(model.shape)
    events = []
    for row in rows:
        kept = np.flatnonzero(good[row])
        pixels = _pixels(panel, row)[kept] if system.design.n_pixels else np.full(len(kept), -1)
        contrast = _Contrast(model[row, kept], pixels)
        segment = sheet.segments[row]
        scores = surprise[row, kept] * sigma[row]
        for peak, span, size in _outliers(scores, residual[row, kept], sigma[row]):
            if pixels[peak] < 0 or size > _CONTRAST_MARGIN * contrast.at(peak):
                places = [layout.place(sheet, row * sheet.length + int(t)) for t in kept[span]]
                time_s = segment.start_s + (kept[peak] - sheet.margin(segment)) / segment.rate_hz
                events.append(_Event(places, int(pixels[peak]), size, time_s, segment.rate_hz))
    return events


def _pixels(panel: Panel, row: int) -> Array:
    sky = panel.blocks[0].part(slice(row * panel.length, (row + 1) * panel.length))
    corner = 0 if sky.weight is None else sky.weight[:, :, 0].argmax(axis=1)
    return sky.index[np.arange(panel.length), corner]


class _Contrast:
    """How much the model varies over the two pixels on each side of a sample."""

    def __init__(self, model: Array, pixels: Array) -> None:
        self._model = model
        self._entries = np.concatenate([[0], np.flatnonzero(np.diff(pixels)) + 1, [len(pixels)]])

    def at(self, sample: int) -> float:
        visit = int(self._entries.searchsorted(sample, "right")) - 1
        first, last = self._entries[np.clip([visit - 2, visit + 3], 0, len(self._entries) - 1)]
        return float(np.ptp(self._model[first:last]))


def _outliers(scores: Array, residual: Array, sigma: float) -> list[tuple[int, slice, float]]:
    """The peak, extent and size of each short excursion that stands out from its surroundings."""
    height = np.abs(scores)
    peaks = np.flatnonzero(height > _THRESHOLD_SIGMA)
    peaks = peaks[height[peaks] >= _around(height, peaks, _REACH).max(axis=1, initial=0)]
    scale = np.maximum(np.median(_around(height, peaks, _SCALE_REACH), axis=1) * _MAD_TO_SIGMA, 1)
    found = []
    for peak, local in zip(peaks, scale, strict=True):
        if height[peak] < _THRESHOLD_SIGMA * local:
            continue
        first = max(peak - 2 * _REACH, 0)
        nearby = residual[first : peak + 2 * _REACH + 1]
        excess = nearby - np.median(nearby)
        # Red weighting marks a wide spike by its edges, so the top may be a sample away.
        beside = max(peak - first - 1, 0)
        top = low = high = beside + int(np.abs(excess[beside : peak - first + 2]).argmax())
        size, spread = abs(excess[top]), np.median(np.abs(excess)) * _MAD_TO_SIGMA
        if size < max(5 * sigma * local, 3 * spread):
            continue
        raised = excess * np.sign(excess[top]) > max(3 * sigma * local, 3 * spread, size / 20)
        while low > 0 and raised[low - 1]:
            low -= 1
        while high + 1 < len(raised) and raised[high + 1]:
            high += 1
        if high - low < 2 * _REACH:
            found.append((first + top, slice(first + low, first + high + 1), float(size)))
    return found


def _without_sources(events: list[_Event], hits: Array, centres: Array | None) -> list[_Event]:
    """Drop the events that recur in one place, at other times, more often than chance allows."""
    from scipy.spatial import KDTree
    from scipy.special import pdtrc

    pixel, size, time_s, rate_hz = np.array(
        [(e.pixel, e.size, e.time_s, e.rate_hz) for e in events]
    ).T
    where = 10 * pixel[:, None] if centres is None else centres[pixel.astype(int)]
    near_pixels = 1 if centres is None else 7
    expected = len(events) / hits.sum() * hits[pixel.astype(int)] * near_pixels
    kept = []
    for i, near in enumerate(KDTree(where).query_ball_point(where, 1.5)):
        alike = np.abs(np.log(size[near] / size[i])) < np.log(5)
        apart = np.abs(time_s[near] - time_s[i]) * rate_hz[i] > 2 * _REACH
        repeats = np.count_nonzero(alike & apart)
        if repeats == 0 or pdtrc(repeats - 1, expected[i]) > _CHANCE:
            kept.append(events[i])
    return kept

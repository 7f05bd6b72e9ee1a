"""Find unflagged spikes in the residual, and tell them from bright sources.

A source also leaves a residual, where pixels are too coarse for it. But the map is steep there,
and other scans of that place see it too. A spike does neither.
"""

from dataclasses import dataclass

import numpy as np

from ..._base import MAD_TO_SIGMA, Array
from ..._model.design import Panel
from ..._model.layout import Layout, Place, Sheet
from ..._solvers.system import System
from ..contrast import main_pixels
from ..fit import Fit
from ..model import Proposal

_THRESHOLD_SIGMA = 6.0
_REACH = 8  # samples on each side that one spike may cover
_SCALE_REACH = 64
_CONTRAST_MARGIN = 1.5
_WITNESS_SIGMA = 3.0
_CHANCE = 0.02


@dataclass(frozen=True)
class _Event:
    places: list[Place]
    pixel: int
    height: float  # its signed departure from what the other samples predict
    sigma: float
    time_s: float
    rate_hz: float


def find_spikes(fit: Fit) -> Proposal | None:
    if not fit.options.despike:
        return None
    layout, system, solution = fit.layout, fit.solver.system(fit.noise), fit.solver.solution
    if fit.design.n_loose:  # a spike makes its own pixel loose, and must not hide there
        solution = solution.copy()
        for span in fit.design.loose:
            solution[span] = 0
    team, hits, sigma = layout.team, system.design.hits, [weights**-0.5 for weights in system.row_weights]

    def scores(i: int) -> Array:
        """N^-1 e is each sample's departure from what all others predict, times its weight."""
        weighted = system.weighted_residual(i, solution)
        weighted.reshape(-1)[system.design.panels[i].gaps] = 0
        rows = weighted.reshape(len(sigma[i]), -1)
        return np.multiply(rows, sigma[i][:, None].astype(rows.dtype), out=rows)

    found = team.map(lambda i: _events(layout, system, solution, i, scores(i), sigma[i]), system.numbers)
    events = team.join([event for part in found for event in part])
    if hits is not None and events:
        suspect = np.zeros(len(hits), dtype=bool)
        suspect[[event.pixel for event in events]] = True
        seen = team.map(
            lambda i: _witnesses(layout.sheets[i], system.design.panels[i], scores(i), sigma[i], suspect),
            system.numbers,
        )
        events = _without_sources(events, np.hstack(team.join(seen)), hits)
    spikes = [place for event in events for place in event.places]
    return fit.propose(findings=fit.findings.with_spikes(spikes)) if spikes else None


def _around(values: Array, at: Array, reach: int) -> Array:
    return values[np.clip(at[:, None] + np.arange(-reach, reach + 1), 0, len(values) - 1)]


def _time_s(sheet: Sheet, row: int, position: Array | int) -> Array | float:
    segment = sheet.segments[row]
    return segment.start_s + (position - sheet.margin(segment)) / segment.rate_hz


def _events(layout: Layout, system: System, solution: Array, i: int, scores: Array, sigma: Array) -> list[_Event]:
    panel, sheet = system.design.panels[i], layout.sheets[i]
    rows = np.flatnonzero(np.abs(scores).max(axis=1) > _THRESHOLD_SIGMA)
    if len(rows) == 0:
        return []
    model = system.model(i, solution).reshape(scores.shape)
    residual, good = panel.signal.reshape(model.shape) - model, panel.good().reshape(model.shape)
    events = []
    for row in rows.tolist():
        kept = np.flatnonzero(good[row])
        pixels = _pixels(panel, row, kept) if system.design.n_pixels else np.full(len(kept), -1)
        contrast = _Contrast(model[row, kept], pixels)
        for peak, span, size in _outliers(scores[row, kept], residual[row, kept], sigma[row]):
            if pixels[peak] < 0 or size > _CONTRAST_MARGIN * contrast.at(peak):
                places = [layout.place(sheet, row * sheet.length + int(t)) for t in kept[span]]
                height, time_s = (scores[row, kept[peak]] * sigma[row], _time_s(sheet, row, kept[peak]))
                rate_hz = sheet.segments[row].rate_hz
                events.append(_Event(places, int(pixels[peak]), height, sigma[row], float(time_s), rate_hz))
    return events


def _pixels(panel: Panel, row: int, positions: Array) -> Array:
    return main_pixels(panel, row * panel.length + positions)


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
    scale = np.maximum(np.median(_around(height, peaks, _SCALE_REACH), axis=1) * MAD_TO_SIGMA, 1)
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
        size, spread = abs(excess[top]), np.median(np.abs(excess)) * MAD_TO_SIGMA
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


def _witnesses(sheet: Sheet, panel: Panel, scores: Array, sigma: Array, suspect: Array) -> Array:
    """Rows of pixel, height and time, for the high samples in the suspect pixels."""
    found: list[Array] = []
    for row, own in enumerate(scores):
        high = np.flatnonzero(np.abs(own) > _WITNESS_SIGMA)
        high = high[suspect[_pixels(panel, row, high)]]
        found.append(np.array([_pixels(panel, row, high), own[high] * sigma[row], _time_s(sheet, row, high)]))
    return np.hstack(found)


def _without_sources(events: list[_Event], witnesses: Array, hits: Array) -> list[_Event]:
    """Drop the events that other crossings of the pixel also saw, more than chance would have it."""
    from scipy.special import ndtr, pdtrc

    pixel, height, time_s = witnesses[:, np.lexsort(witnesses[::-2])]
    kept = []
    for event in events:
        near = slice(*pixel.searchsorted([event.pixel, event.pixel + 1]))
        bar = max(abs(event.height) / 4, _WITNESS_SIGMA * event.sigma)
        # A spike pulls its pixel, and so makes the other samples there lean the opposite way.
        pull = abs(event.height) * 6 * len(event.places) / hits[event.pixel]
        signed = height[near] * np.sign(event.height)
        alike = (signed > bar) | (-signed > max(bar, pull))
        lag = (time_s[near][alike] - event.time_s) * event.rate_hz
        crossings = np.count_nonzero(np.diff(lag[np.abs(lag) > 2 * _REACH], prepend=-np.inf) > 2 * _REACH)
        by_chance = hits[event.pixel] * (len(events) / hits.sum() + 2 * ndtr(-bar / event.sigma))
        if crossings == 0 or pdtrc(crossings - 1, by_chance) > _CHANCE:
            kept.append(event)
    return kept

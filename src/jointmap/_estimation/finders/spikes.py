"""Find unflagged spikes in the residual, and tell them from bright sources.

A source also leaves a residual, where pixels are too coarse for it. But the map is steep there,
and other scans of that place see it too. A spike does neither.
"""

from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from ..._base import MAD_TO_SIGMA, Array
from ..._model.layout import Place
from ..chance import sigmas
from ..crossings import Excursions, seen_by_others
from ..evidence import firm_residual
from ..fit import Fit
from ..model import Proposal

_REACH = 8  # samples on each side that one spike may cover
_SCALE_REACH = 64
_CONTRAST_MARGIN = 1.5
_WITNESS_SIGMA = 3.0


class _Event(NamedTuple):
    places: list[Place]
    position: int  # of its peak, in the flattened panel


def find_spikes(fit: Fit) -> Proposal | None:
    if not fit.options.despike:
        return None
    design, system = fit.design, fit.system
    team, sigma = design.team, [weights**-0.5 for weights in system.row_weights]

    def scores(i: int) -> Array:
        """N^-1 e is each sample's departure from what all others predict, times its weight."""
        rows = firm_residual(fit, i).reshape(len(sigma[i]), -1)
        return np.multiply(rows, sigma[i][:, None].astype(rows.dtype), out=rows)

    def look_again(i: int) -> tuple[Array, Array, Array]:
        """The events and the witnesses as `Excursions` takes them, and each event's noise."""
        own, panel = scores(i).ravel(), design.panels[i]
        peaks, high = np.array([e.position for e in found[i]], int), np.flatnonzero(np.abs(own) > _WITNESS_SIGMA)
        events, witnesses = (
            np.array([panel.main_pixels(at), own[at] * sigma[i][at // panel.length], fit.layout.sheets[i].moments(at)])
            for at in (peaks, high)
        )
        return events, witnesses, sigma[i][peaks // panel.length]

    found = team.map(lambda i: _events(fit, i, scores(i), sigma[i]), design.numbers)
    spikes = team.join([event.places for part in found for event in part])
    if spikes and design.n_pixels:
        from scipy.special import ndtr

        parts = team.map(look_again, design.numbers)
        events, witnesses = (Excursions.joined([part[k] for part in parts], team) for k in range(2))
        size, noise = np.abs(events.height), np.concatenate(team.join([part[2] for part in parts]))
        bar = np.maximum(size / 4, _WITNESS_SIGMA * noise)
        # A spike pulls its pixel, and so makes the other samples there lean the opposite way.
        pull = 6 * size * list(map(len, spikes)) / fit.sky.hits[events.pixel]
        rates = len(spikes) / design.n_good + 2 * ndtr(-bar / noise)
        seen = seen_by_others(fit.sky, events, witnesses, np.c_[bar, np.maximum(bar, pull)], rates, radius_pixels=0)
        spikes = list(compress(spikes, ~seen))
    return fit.propose(findings=fit.findings.with_spikes(chain(*spikes))) if spikes else None


def around(values: Array, at: Array, reach: int) -> Array:
    return values[np.clip(at[:, None] + np.arange(-reach, reach + 1), 0, len(values) - 1)]


def _events(fit: Fit, i: int, scores: Array, sigma: Array) -> list[_Event]:
    panel, sheet, limit = fit.design.panels[i], fit.layout.sheets[i], sigmas(fit.design.n_good)
    if not len(rows := np.flatnonzero(np.abs(scores).max(axis=1) > limit)):
        return []
    model = panel.apply(fit.solver.solution, np.zeros(len(panel.gaps))).reshape(scores.shape)
    residual, good = panel.signal.reshape(model.shape) - model, panel.good().reshape(model.shape)
    events = []
    for row in rows.tolist():
        kept = np.flatnonzero(good[row])
        positions = row * panel.length + kept
        contrast = _Contrast(model[row, kept], panel.main_pixels(positions)) if fit.design.n_pixels else None
        for peak, span, size in _outliers(scores[row, kept], residual[row, kept], sigma[row], limit):
            if contrast is None or size > _CONTRAST_MARGIN * contrast.at(peak):
                events.append(_Event([fit.layout.place(sheet, at) for at in positions[span]], int(positions[peak])))
    return events


class _Contrast:
    """How much the model varies over the two pixels on each side of a sample."""

    def __init__(self, model: Array, pixels: Array) -> None:
        self._model = model
        self._entries = np.concatenate([[0], np.flatnonzero(np.diff(pixels)) + 1, [len(pixels)]])

    def at(self, sample: int) -> float:
        visit = int(self._entries.searchsorted(sample, "right")) - 1
        first, last = self._entries[np.clip([visit - 2, visit + 3], 0, len(self._entries) - 1)]
        return float(np.ptp(self._model[first:last]))


def _outliers(scores: Array, residual: Array, sigma: float, limit: float) -> list[tuple[int, slice, float]]:
    """The peak, extent and size of each short excursion that stands out from its surroundings."""
    height = np.abs(scores)
    peaks = np.flatnonzero(height > limit)
    peaks = peaks[height[peaks] >= around(height, peaks, _REACH).max(axis=1, initial=0)]
    scale = np.maximum(np.median(around(height, peaks, _SCALE_REACH), axis=1) * MAD_TO_SIGMA, 1)
    found = []
    for peak, local in zip(peaks, scale, strict=True):
        if height[peak] < limit * local:
            continue
        first = max(peak - 2 * _REACH, 0)
        nearby = residual[first : peak + 2 * _REACH + 1]
        excess = nearby - np.median(nearby)
        # Red weighting marks a wide spike by its edges, so the top may be a sample away.
        beside = max(peak - first - 1, 0)
        top = low = high = beside + int(np.abs(excess[beside : peak - first + 2]).argmax())
        size, spread = abs(excess[top]), np.median(np.abs(excess)) * MAD_TO_SIGMA
        if size < max((limit - 1) * sigma * local, 3 * spread):
            continue
        raised = excess * np.sign(excess[top]) > max(3 * sigma * local, 3 * spread, size / 20)
        while low > 0 and raised[low - 1]:
            low -= 1
        while high + 1 < len(raised) and raised[high + 1]:
            high += 1
        if high - low < 2 * _REACH:
            found.append((first + top, slice(first + low, first + high + 1), float(size)))
    return found

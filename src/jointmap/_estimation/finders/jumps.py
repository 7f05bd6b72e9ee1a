"""Find sudden, lasting changes in a detector's level.

The best filter for a step at t is the sum of N^-1 (d - X b) from t on. What it finds must also be
sudden, which weather is not, and larger than the sky's own changes nearby, which a source's edge is not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base import MAD_TO_SIGMA, Array
from ..._model.layout import Place
from ..._model.terms.jumps import jump_numbers
from ..chance import sigmas, students_sigmas
from ..evidence import firm_residual
from ..fit import Fit
from ..model import Proposal
from ..white_level import white_variance

_SCATTER_DOF = 18  # of a median over the 48 steps around a jump
_WIDTHS = (3, 8, 24)  # samples on each side
_LEAST_HEIGHT = 1.5  # in units of the white noise; the widest search finds none below 2
_ONE_PASS = 2  # crossings of a pixel by each detector, under which the map takes up a jump
_APART = 16
_MOST_IN_A_ROW = 50


def find_jumps(fit: Fit) -> Proposal | None:
    if "jumps" not in fit.options.terms:
        return None
    parts = fit.design.team.map(lambda i: _in_panel(fit, i), fit.design.numbers)
    return with_jumps(fit, fit.design.team.join([jump for part in parts for jump in part])) or _without_false_jumps(fit)


def with_jumps(fit: Fit, found: list[tuple[Place, list[Place]]]) -> Proposal | None:
    """Each comes with the samples that may be on either side of it. None if all are known."""
    jumps, near = fit.findings.places("jumps"), set(fit.findings.places("near_jumps"))
    if not (found := [jump for jump in found if jump[0] not in near]):
        return None
    jumps, near = jumps + [at for at, _ in found], near.union(*(around for _, around in found))
    return fit.propose(findings=fit.findings.with_places(jumps=jumps, near_jumps=near).with_terms({"jumps": True}))


def _without_false_jumps(fit: Fit) -> Proposal | None:
    """The edge of a source that is not yet fitted can pass for a jump. The fit then gives it no height."""
    findings, design = fit.findings, fit.design
    if not (jumps := findings.places("jumps")):
        return None
    levels, false = fit.solver.solution[design.n_shared - len(jumps) : design.n_shared], []
    for i, sheet in enumerate(fit.layout.sheets):
        white_rms = white_variance(design.panels[i]) ** 0.5
        for row, white in zip(jump_numbers(fit.layout, sheet, jumps), white_rms, strict=True):
            numbers = [number for _, number in row]
            heights = np.abs(np.diff(levels[numbers], prepend=0))
            false += [jumps[n] for n, height in zip(numbers, heights, strict=True) if height < _LEAST_HEIGHT * white]
    if not (gone := set(design.team.join(false))):
        return None

    def nearest(place: Place) -> Place:
        return min(jumps, key=lambda jump: (jump[:2] != place[:2], abs(jump[2] - place[2])))

    # The jump's own sample stays flagged, so that it is not found again.
    near = [place for place in findings.places("near_jumps") if place in gone or nearest(place) not in gone]
    findings = findings.with_places(jumps=set(jumps) - gone, near_jumps=near)
    return fit.propose(findings=findings.with_terms({"jumps": len(gone) < len(jumps)}), ends_turn=True)


class _Row(NamedTuple):
    """One row, in every view that a jump is judged by."""

    heights: Array  # of a step after each place, by the best filter
    good: Array  # the places that are not gaps; and there:
    signal: Array
    sky: Array  # as it is fitted
    rest: Array  # the residual
    firm: Array  # the places that are not loose either; and there:
    lone: Array  # the residual, less the noise that all detectors share


def _in_panel(fit: Fit, i: int) -> list[tuple[Place, list[Place]]]:
    """Each jump, and the samples that may be on either side of it."""
    panel, sheet, found = fit.design.panels[i], fit.layout.sheets[i], []
    sums = np.cumsum(firm_residual(fit, i).reshape(-1, panel.length), axis=1)
    scores = np.abs(np.negative(sums, out=sums))
    limit = sigmas(fit.design.n_good) * MAD_TO_SIGMA * np.median(scores[:, :: 1 + panel.length // 2048], axis=1)
    if not (numbers := np.flatnonzero(scores.max(axis=1) > limit).tolist()):
        return []
    sudden = students_sigmas(_SCATTER_DOF, len(numbers) * _MOST_IN_A_ROW)
    is_one_pass = fit.design.crossings < _ONE_PASS * panel.n_detectors
    reach = max(fit.design.samples_across(4), 2)
    for number, row in zip(numbers, _rows(fit, i, sums, numbers), strict=True):
        peaks, places, start = _peaks(scores[number], limit[number]), list[int](), number * panel.length
        for peak in peaks[np.argsort(-scores[number, peaks])][:_MOST_IN_A_ROW]:
            if not (jump := _sudden(row, peak, sudden, reach, is_one_pass) or _lasting(row, peak, sudden)):
                continue
            first, place, last = jump
            if all(not first - _APART < other < last + _APART for other in places):
                places.append(place)
                around = row.good[(first <= row.good) & (row.good <= last)].tolist()
                at, *unsure = (fit.layout.place(sheet, start + t) for t in (place, *around))
                found.append((at, unsure))
    return found


def _rows(fit: Fit, i: int, sums: Array, numbers: list[int]) -> Iterator[_Row]:
    """`sums` are those of the weighted residual, from each sample on."""
    panel, weights = fit.design.panels[i], fit.system.weights[i]
    rest, good, sky = panel.unexplained(fit.solver.solution), panel.good(), panel.scanned(fit.solver.solution)
    lone = rest - np.median(rest, axis=1, keepdims=True) if weights.coupled and panel.n_detectors > 4 else rest
    firm = good.copy()
    firm.reshape(-1)[panel.loose] = False
    # The weight of a unit step: its modes have power 1 / (4 n sin^2(pi k / 2 n)) on average.
    power = 1 / (4 * panel.length * np.sin(np.pi * np.arange(1, panel.length) / (2 * panel.length)) ** 2)
    energy = weights.diagonal().reshape(len(sums), -1) @ np.diff(np.cumsum(np.append([0, 0], power))[weights.bounds])
    signal, rest, lone, good, firm = (x.reshape(sums.shape) for x in (panel.signal, rest, lone, good, firm))
    for k in numbers:
        at, firm_at = np.flatnonzero(good[k]), np.flatnonzero(firm[k])
        yield _Row(sums[k] / energy[k], at, signal[k, at], sky[k, at], rest[k, at], firm_at, lone[k, firm_at])


def _sudden(row: _Row, peak: int, limit: float, reach: int, is_one_pass: bool) -> tuple[int, int, int] | None:
    """A jump near the peak that the residual makes at once: the first sample in doubt, its own, and the last."""
    if not (step := _sudden_step(row.rest, int(row.good.searchsorted(peak, "right")), limit)):
        return None
    at, height, unsure = step
    is_in_the_filter = row.heights[row.good[at] - 1] / height > 0.5
    is_above_the_sky = abs(height) > np.ptp(row.sky[max(at - reach, 0) : at + reach])  # no source's edge
    if not ((is_in_the_filter and is_above_the_sky) or (is_one_pass and is_abrupt(row.signal, at, height))):
        return None
    first, place, last = row.good.take([at - unsure, at, at + unsure - 1], mode="clip").tolist()
    return first, place, last


def _lasting(row: _Row, peak: int, limit: float) -> tuple[int, int, int] | None:
    """Likewise, of one that shows only in the firm samples on either side."""
    if not _lasts(row.lone, at := int(row.firm.searchsorted(peak)), limit):
        return None
    return row.firm[at - 1] - _WIDTHS[0], int(row.firm[at]), row.firm[at] + _WIDTHS[0]


def is_abrupt(signal: Array, at: int, height: float) -> bool:
    """Whether the data themselves make the step from one sample to the next, and are level on both sides.

    A beam is a few samples wide, so the sky cannot do that.
    """
    before, after = signal[max(at - _APART, 0) : at], signal[at : at + _APART]
    if min(len(before), len(after)) < _APART:
        return False
    levels = np.array([_median(own) for own in (*np.split(before, 2), before[-1:], after[:1], *np.split(after, 2))])
    return bool(np.all(np.abs((levels - levels[1]) / height - [0, 0, 0, 1, 1, 1]) < 1 / 3))


def _peaks(scores: Array, limit: float) -> Array:
    """The places above the limit that are the highest within `_APART`."""
    from scipy.ndimage import maximum_filter1d

    return 1 + np.flatnonzero(((scores > limit) & (scores == maximum_filter1d(scores, 2 * _APART - 1)))[1:-1])


def _median(values: Array) -> Array:
    """Along the last axis. On a few values NumPy's own takes ten times as long."""
    ordered, n = np.sort(values), values.shape[-1]
    return (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2


def _lasts(values: Array, at: int, limit: float) -> bool:
    """Whether the level differs across this place by the same amount near it and far from it.

    A jump on a bright source is lost in its misfit, and shows only in the well-fitted samples on either side.
    """
    width = _WIDTHS[-1]
    if not 4 * width <= at <= len(values) - 4 * width or len(values) < 64 * width:
        return False
    near = _median(values[at - 4 * width : at + 4 * width].reshape(-1, width))
    heights = near[4:] - near[3::-1]
    close = _median(values[at : at + _WIDTHS[1]]) - _median(values[at - _WIDTHS[1] : at])
    if not np.ptp([*heights, close]) < 0.4 * abs(np.mean(heights)):
        return False
    levels = _median(values[at % width :][: (len(values) - at % width) // width * width].reshape(-1, width))
    scatters = [_median(np.abs(levels[apart:] - levels[:-apart])) for apart in (1, 3, 5, 7)]
    return bool(np.all(np.abs(heights) > limit * MAD_TO_SIGMA * np.array(scatters)))


def _sudden_step(values: Array, near: int, limit: float) -> tuple[int, float, int] | None:
    """The first sample of a step close to `near`, its height, and the samples on each side that are in doubt."""
    for width in _WIDTHS:
        first = max(near - 24 * width, 0)
        below = np.cumsum(np.append(0, local := values[first : near + 24 * width]))
        if len(local) < 12 * width:
            return None
        steps = (below[2 * width :] - 2 * below[width:-width] + below[: -2 * width]) / width  # at each place + width
        steps -= _median(steps)
        close = np.flatnonzero(np.abs(np.arange(len(steps)) + width + first - near) <= max(width, 4))
        if not len(close):
            return None
        top, scatter = close[np.abs(steps[close]).argmax()], MAD_TO_SIGMA * _median(np.abs(steps))
        if abs(steps[top]) <= limit * scatter:
            continue
        # A spike comes back, and a ramp goes on. A step leaves the samples beyond it alone.
        beyond = np.abs(steps.take(top + np.r_[-4 * width : -width - 1, width + 2 : 4 * width], mode="clip"))
        if abs(steps[top]) > 2 * beyond.max():
            sides = local[top + width : top + 2 * width], local[top : top + width]
            if abs(np.median(sides[0]) - np.median(sides[1])) > abs(steps[top]) / 2:
                return int(first + top + width), float(steps[top]), 2 + width // 4
    return None

"""Find sudden, lasting changes in a detector's level.

The best filter for a step at t is the sum of N^-1 (d - X b) from t on. What it finds must also be
sudden, which weather is not, and larger than the sky's own changes nearby, which a source's edge is not.
"""

import numpy as np

from ..._base import Array
from ..._model.layout import Place
from ..evidence import weighted_residual
from ..fit import Change, Fit

_THRESHOLD_SIGMA = 7.0
_SUDDEN_SIGMA = 7.0
_WIDTHS = (3, 8, 24)  # samples on each side
_APART = 16
_MOST_IN_A_ROW = 50
_MAD_TO_SIGMA = 1.4826


def find_jumps(fit: Fit) -> Change | None:
    if "jumps" not in fit.options.terms or fit.noiseless:
        return None
    findings, parts = (
        fit.state.findings,
        fit.design.team.map(lambda i: _in_panel(fit, i), range(len(fit.design.panels))),
    )
    found = [
        jump
        for jump in fit.design.team.join([jump for part in parts for jump in part])
        if jump[0] not in findings.near_jumps
    ]
    if not found:
        return None
    near = tuple(place for _, places in found for place in places)
    return Change(
        findings=findings.with_terms(
            "jumps", jumps=(*findings.jumps, *(at for at, _ in found)), near_jumps=findings.near_jumps + near
        )
    )


def _in_panel(fit: Fit, i: int) -> list[tuple[Place, list[Place]]]:
    """Each jump, and the samples that may be on either side of it."""
    panel, sheet, system = fit.design.panels[i], fit.layout.sheets[i], fit.solver.system(fit.noise)
    weighted = weighted_residual(fit, i)
    if len(panel.loose):  # a jump makes its own pixel loose, and must not hide there
        hidden = np.zeros(panel.signal.shape)
        hidden.reshape(-1)[panel.loose] = fit.solver.solution[fit.design.loose[i]]
        weighted += system.filter(i, hidden)
    sums = -np.cumsum(weighted.reshape(-1, panel.length), axis=1)
    scores = np.abs(sums)
    limit = _THRESHOLD_SIGMA * _MAD_TO_SIGMA * np.median(scores[:, :: 1 + panel.length // 2048], axis=1)
    if not len(rows := np.flatnonzero(scores.max(axis=1) > limit)):
        return []
    from scipy.signal import find_peaks

    rest, good = (x.reshape(scores.shape) for x in (panel.unexplained(fit.solver.solution), panel.good()))
    sky = np.empty(panel.signal.size)
    panel.blocks[0].apply(fit.solver.solution, sky)
    weights = system.weights[i]
    # The weight of a unit step: its modes have power 1 / (4 n sin^2(pi k / 2 n)) on average.
    below = np.cumsum(
        np.append([0, 0], 1 / (4 * panel.length * np.sin(np.pi * np.arange(1, panel.length) / (2 * panel.length)) ** 2))
    )
    energy = weights.diagonal().reshape(len(scores), -1) @ np.diff(below[weights.bounds])
    found, reach = [], max(round(4 * fit.design.samples_per_pixel), 2)
    for row in rows.tolist():
        kept = np.flatnonzero(good[row])
        peaks = find_peaks(scores[row], limit[row], distance=_APART)[0]
        places: list[int] = []
        for peak in peaks[np.argsort(-scores[row, peaks])][:_MOST_IN_A_ROW]:
            if (step := _sudden_step(rest[row, kept], int(kept.searchsorted(peak, "right")))) is None:
                continue
            at, height, doubt = step
            nearby = sky.reshape(scores.shape)[row, kept[max(at - reach, 0) : at + reach]]
            lasting = sums[row, kept[at] - 1] / energy[row] / height  # the share of the step that the best filter sees
            if lasting > 0.5 and abs(height) > np.ptp(nearby) and all(abs(at - other) > _APART for other in places):
                places.append(at)
                around = [
                    fit.layout.place(sheet, row * panel.length + int(t)) for t in kept[max(at - doubt, 0) : at + doubt]
                ]
                found.append((fit.layout.place(sheet, row * panel.length + int(kept[at])), around))
    return found


def _sudden_step(values: Array, near: int) -> tuple[int, float, int] | None:
    """The first sample of a step close to `near`, its height, and the samples on each side that are in doubt."""
    for width in _WIDTHS:
        first = max(near - 24 * width, 0)
        below = np.cumsum(np.append(0, local := values[first : near + 24 * width]))
        if len(local) < 12 * width:
            return None
        steps = (below[2 * width :] - 2 * below[width:-width] + below[: -2 * width]) / width  # at each place + width
        steps -= np.median(steps)
        close = np.flatnonzero(np.abs(np.arange(len(steps)) + width + first - near) <= max(width, 4))
        if not len(close):
            return None
        top, scatter = close[np.abs(steps[close]).argmax()], _MAD_TO_SIGMA * np.median(np.abs(steps))
        # A spike comes back, and a ramp goes on. A step leaves the samples beyond it alone.
        beyond = np.abs(
            steps[
                np.maximum(np.minimum(top + np.r_[-4 * width : -width - 1, width + 2 : 4 * width], len(steps) - 1), 0)
            ]
        )
        if abs(steps[top]) > max(_SUDDEN_SIGMA * scatter, 2 * beyond.max()):
            sides = local[top + width : top + 2 * width], local[top : top + width]
            if abs(np.median(sides[0]) - np.median(sides[1])) > abs(steps[top]) / 2:
                return int(first + top + width), float(steps[top]), 2 + width // 4
    return None

"""Find large jumps in the raw data, before they pass for slow noise or for a bright sky.

A jump is made from one sample to the next. So is the edge of a wide source under a fast scan, but other crossings of
its place see that too.
"""

from itertools import compress

import numpy as np

from ..._base import Array
from ..chance import sigmas
from ..crossings import Excursions, seen_by_others
from ..fit import Fit
from ..model import Proposal
from ..white_level import white_variance
from .jumps import is_abrupt, with_jumps

_SKY_MARGIN = 2.0  # on the threshold, since the sky and the slow noise are still in the data
_WITNESS = 0.25  # of a jump's height: another crossing may take the same edge aslant
_LASTING_PIXELS, _LASTING_SAMPLES = 4, 32  # the level must last for both
_SAME_HEIGHT = 0.2
_RADIUS_PIXELS = 2.5


def find_gross_jumps(fit: Fit) -> Proposal | None:
    design, layout = fit.design, fit.layout
    if "jumps" not in fit.options.terms or not design.interpolates:
        return None
    reach = max(round(_LASTING_PIXELS * design.samples_per_pixel), _LASTING_SAMPLES)

    def look(i: int) -> tuple[Array, Array, Array]:
        panel = design.panels[i]
        noise = np.sqrt(2 * np.maximum(white_variance(panel), fit.quietest[panel.group]))
        rows, good = (x.reshape(len(noise), -1) for x in (panel.signal, panel.good()))
        places, heights, lasting = _steps(rows, good, _SKY_MARGIN * sigmas(design.n_good) * noise, reach)
        return places, lasting, np.array([panel.main_pixels(places), heights, layout.sheets[i].moments(places)])

    found = design.team.map(look, design.numbers)
    own = [
        layout.place(sheet, at)
        for sheet, (places, lasting, _) in zip(layout.sheets, found, strict=True)
        for at in places[lasting].tolist()
    ]
    if not (jumps := design.team.join(own)):
        return None
    events = Excursions.joined([rows[:, lasting] for _, lasting, rows in found], design.team)
    witnesses = Excursions.joined([rows for *_, rows in found], design.team)
    bar, rates = _WITNESS * np.abs(events.height), np.full(len(jumps), len(jumps) / design.n_good)
    seen = seen_by_others(fit.sky, events, witnesses, np.c_[bar, bar], rates, _RADIUS_PIXELS)
    return with_jumps(fit, [(jump, [jump]) for jump in compress(jumps, ~seen)])


def _steps(rows: Array, good: Array, limits: Array, reach: int) -> tuple[Array, Array, Array]:
    """The places after large steps, their heights, and whether each leads from one level to another."""
    steps = np.diff(rows, prepend=0) * (good & np.roll(good, 1, axis=1))
    places = np.flatnonzero(np.abs(steps) > limits[:, None] / _SKY_MARGIN)
    heights, lasting = steps.take(places), np.zeros(len(places), dtype=bool)
    for k in np.flatnonzero(np.abs(heights) > limits[places // rows.shape[1]]):
        row, at = divmod(places[k], rows.shape[1])
        before, after = (
            rows[row, near][good[row, near]] for near in (slice(max(at - reach, 0), at), slice(at, at + reach))
        )
        if is_abrupt(np.append(before, after), len(before), heights[k]):
            lasting[k] = (np.median(after) - np.median(before)) / heights[k] > 0.5
            # A source has a second edge, as high as the first.
            others = np.abs(heights[(places // rows.shape[1] == row) & (np.abs(places - places[k]) > 1)] / heights[k])
            lasting[k] &= not np.any(np.abs(others - 1) < _SAME_HEIGHT)
    return places, heights, lasting

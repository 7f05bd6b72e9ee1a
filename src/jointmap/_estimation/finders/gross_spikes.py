"""Find sharp spikes in the raw data, before they can bend the first noise estimate.

However many there are, each stands out from the median of its neighbours. So does a source that is
narrower than a few samples, but other crossings of its place see it too.
"""

from itertools import compress

import numpy as np

from ..._base import Array, compiled
from ..chance import sigmas
from ..crossings import Excursions, seen_by_others
from ..fit import Fit, white_variance
from ..model import Proposal

_SKY_MARGIN = 1.7  # on the threshold, since the sky and the slow noise are still in the data
_WITNESS = 0.5  # of the threshold
_REACH = 5  # samples on each side that set the median; a spike may be as wide
_ISOLATION = 8.0  # a spike's height over the median step around it
_RADIUS_PIXELS = 1.5
_FAINTEST_WITNESS = 0.03  # of a spike's height


def find_gross_spikes(fit: Fit) -> Proposal | None:
    design, layout, sky = fit.design, fit.layout, fit.problem.sky
    if not fit.options.despike or sky is None:
        return None

    def look(i: int) -> tuple[Array, Array, Array]:
        panel, sheet = design.panels[i], layout.sheets[i]
        limit = (
            _SKY_MARGIN
            * sigmas(design.n_good)
            * np.maximum(white_variance(design, i), fit.quietest[panel.group]) ** 0.5
        )
        places, heights, sharp = _excursions(panel.signal.reshape(len(limit), -1), panel.good().ravel(), limit)
        return places, sharp, np.array([panel.main_pixels(places), heights, sheet.moments(places)])

    found = design.team.map(look, range(len(design.panels)))
    parts = zip(layout.sheets, found, strict=True)
    spikes = design.team.join([layout.place(sheet, at) for sheet, (places, sharp, _) in parts for at in places[sharp]])
    if not spikes:
        return None
    events = Excursions.joined([rows[:, sharp] for _, sharp, rows in found], design.team)
    witnesses = Excursions.joined([rows[:, _highest_of_each_run(at, rows[1])] for at, _, rows in found], design.team)
    bar, sizes = _FAINTEST_WITNESS * np.abs(events.height), np.sort(np.abs(witnesses.height))
    rates = (len(sizes) - sizes.searchsorted(bar)) / design.n_good
    seen = seen_by_others(sky, events, witnesses, np.c_[bar, bar], rates, _RADIUS_PIXELS, trials=len(spikes))
    return fit.propose(findings=fit.findings.with_spikes(compress(spikes, ~seen)))


def _highest_of_each_run(places: Array, heights: Array) -> Array:
    run = np.cumsum(np.diff(places, prepend=-2 * _REACH - 1) > 2 * _REACH)
    order = np.lexsort((-np.abs(heights), run))
    return order[np.diff(run[order], prepend=0) > 0]


@compiled
def _middle(values: Array, n: int) -> float:
    """The median of the first n, which it sorts."""
    for i in range(1, n):
        j = i
        while j and values[j - 1] > values[j]:
            values[j - 1], values[j] = values[j], values[j - 1]
            j -= 1
    return values[n // 2]


@compiled
def _excursions(rows: Array, good: Array, limit: Array) -> tuple[Array, Array, Array]:
    """The places of samples far from their neighbours' median, their heights, and whether each is an isolated one."""
    length, n = rows.shape[1], 0
    places, heights, sharp = (
        np.empty(rows.size, np.int32),
        np.empty(rows.size, np.float32),
        np.empty(rows.size, np.bool_),
    )
    nearby, steps = np.empty(2 * _REACH + 1), np.empty(4 * _REACH + 1)
    for row in range(len(rows)):
        values, first, alert = rows[row], row * length, -1
        for t in range(1, length - 1):
            if max(abs(values[t] - values[t - 1]), abs(values[t] - values[t + 1])) > _WITNESS * limit[row]:
                alert = t + _REACH
            if t > alert or not good[first + t]:
                continue
            count = 0
            for s in range(max(t - _REACH, 0), min(t + _REACH + 1, length)):
                nearby[count] = values[s]
                count += good[first + s]
            height = values[t] - _middle(nearby, count)
            if abs(height) < _WITNESS * limit[row]:
                continue
            count = 0
            for s in range(max(t - 2 * _REACH, 1), min(t + 2 * _REACH + 1, length)):
                steps[count] = abs(values[s] - values[s - 1])
                count += good[first + s] and good[first + s - 1]
            isolated = count > _REACH and abs(height) > _ISOLATION * _middle(steps, count)
            # A spike has an edge that is most of its height, and the top of a resolved source has none.
            edge = 0.0
            for s in range(max(t - _REACH // 2, 1), min(t + _REACH // 2 + 2, length)):
                if good[first + s] and good[first + s - 1]:
                    edge = max(edge, abs(values[s] - values[s - 1]))
            places[n], heights[n] = first + t, height
            sharp[n] = isolated and abs(height) > limit[row] and edge > 0.7 * abs(height)
            n += 1
    return places[:n].copy(), heights[:n].copy(), sharp[:n].copy()

"""Find sharp spikes in the raw data, before they can bend the first noise estimate.

However many there are, each stands out from the median of its neighbours. So does a source that is
narrower than a few samples, but other crossings of its place see it too.
"""

from itertools import chain, compress

import numpy as np

from ..._base import Array
from ..._model.layout import Place
from ..chance import sigmas
from ..crossings import Excursions, seen_by_others
from ..fit import Fit
from ..model import Proposal
from ..white_level import white_variance
from .spikes import around

_SKY_MARGIN = 1.7  # on the threshold, since the sky and the slow noise are still in the data
_WITNESS = 0.5  # of the threshold
_REACH = 5  # samples on each side that set the median; a spike may be as wide
_LONGEST_TAIL = 32  # samples; what lasts longer is a jump, or the air
_ISOLATION = 8.0  # a spike's height over the median step around it
_RADIUS_PIXELS = 1.5
_SHARP_BEAM_SAMPLES = 5  # a source that passes for a spike reaches so far, and the next row may be no nearer
_FAINTEST_WITNESS = 0.03  # of a spike's height


def find_gross_spikes(fit: Fit) -> Proposal | None:
    design, layout, sky = fit.design, fit.layout, fit.problem.sky
    if not fit.options.despike or sky is None:
        return None
    threshold = _SKY_MARGIN * sigmas(design.n_good)

    def look(i: int) -> tuple[Array, Array, Array, Array]:
        panel, sheet = design.panels[i], layout.sheets[i]
        limit = threshold * np.sqrt(np.maximum(white_variance(panel, lag=1), fit.quietest[panel.group]))
        places, heights, sharp = _excursions(panel.signal.reshape(len(limit), -1), panel.good().ravel(), limit)
        return places, sharp, np.array([panel.main_pixels(places), heights, sheet.moments(places)]), limit / threshold

    def with_tail(i: int, at: int, noise: Array) -> list[Place]:
        panel, (row, place) = design.panels[i], divmod(at, design.panels[i].length)
        n_after = _tail_samples(panel.signal.reshape(len(noise), -1)[row], place, noise[row])
        gaps = panel.gaps[slice(*panel.gaps.searchsorted([at, at + 1 + n_after]))]
        return [layout.place(layout.sheets[i], t) for t in range(at, at + 1 + n_after) if t not in gaps]

    found = design.team.map(look, design.numbers)
    spikes = design.team.join(
        [with_tail(i, at, noise) for i, (places, sharp, _, noise) in enumerate(found) for at in places[sharp].tolist()]
    )
    if not spikes:
        return None
    events = Excursions.joined([rows[:, sharp] for _, sharp, rows, _ in found], design.team)
    witnesses = Excursions.joined([rows[:, _highest_of_each_run(at, rows[1])] for at, _, rows, _ in found], design.team)
    bar, sizes = _FAINTEST_WITNESS * np.abs(events.height), np.sort(np.abs(witnesses.height))
    rates = (len(sizes) - sizes.searchsorted(bar)) / design.n_good
    radius_pixels = max(_RADIUS_PIXELS, _SHARP_BEAM_SAMPLES / design.samples_per_pixel)
    seen = seen_by_others(sky, events, witnesses, np.c_[bar, bar], rates, radius_pixels, trials=len(spikes))
    return fit.propose(findings=fit.findings.with_spikes(chain(*compress(spikes, ~seen))))


def _tail_samples(row: Array, at: int, noise: float) -> int:
    """For how long a spike stays above the level before it. A pixel with few samples would take that up."""
    before = row[max(at - 2 * _REACH - 1, 0) : at + 1]
    level, usual_step = np.median(before), np.median(np.abs(np.diff(before, prepend=before[0])))
    excess = (row[at + 1 : at + _LONGEST_TAIL] - level) * np.sign(row[at] - level)
    tail = excess[: (excess < noise).argmax()] if len(excess) else excess
    # Noise or sky may also stay above that level. A tail starts far higher, and sags below a straight way back.
    straight = np.linspace(1, 0, len(tail), endpoint=False) * tail[:1]
    is_tail = np.any(tail[:1] > _ISOLATION * max(usual_step, noise)) and np.mean(tail - straight) < noise
    return len(tail) * bool(is_tail)


def _highest_of_each_run(places: Array, heights: Array) -> Array:
    run = np.cumsum(np.diff(places, prepend=-2 * _REACH - 1) > 2 * _REACH)
    order = np.lexsort((-np.abs(heights), run))
    return order[np.diff(run[order], prepend=0) > 0]


def _excursions(rows: Array, good: Array, limits: Array) -> tuple[Array, Array, Array]:
    """The places of samples far from their neighbours' median, their heights, and whether each is an isolated one."""
    from scipy.ndimage import median_filter

    found = [(np.empty(0, int), np.empty(0), np.empty(0, bool))]
    for number, (row, used, limit) in enumerate(zip(rows, good.reshape(rows.shape), limits, strict=True)):
        values = row[kept := np.flatnonzero(used)]
        if not (steps := np.abs(np.diff(values, prepend=values[:1]))).max(initial=0) > _WITNESS * limit:
            continue
        heights = values - median_filter(values, 2 * _REACH + 1, mode="mirror")
        at = np.flatnonzero(np.abs(heights) > _WITNESS * limit)
        size, usual_step = np.abs(heights[at]), np.median(around(steps, at, 2 * _REACH), axis=1)
        # A spike has an edge that is most of its height, and a resolved source has none. A flank counts as its top.
        step, top = (around(x, at, _REACH // 2 + 1).max(axis=1) for x in (steps, np.abs(heights)))
        has_edge = step > 0.7 * top
        sharp = has_edge & (size > np.maximum(limit, _ISOLATION * usual_step))
        found.append((number * len(row) + kept[at], heights[at], sharp))
    places, heights, sharp = map(np.concatenate, zip(*found, strict=True))
    return places, heights, sharp

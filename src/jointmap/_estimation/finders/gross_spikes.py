"""Find sharp spikes in the raw data, before they can bend the first noise estimate.

However many there are, each stands out from the median of its neighbours. So does a source that is
narrower than a few samples, but other crossings of its place see it too.
"""

import numpy as np

from ..._base import Array, compiled
from ..._model.pointing import Sky
from ..._sky.pixelization import Labels
from ..._sky.sphere import unit_vectors
from ..contrast import main_pixels
from ..fit import Fit, white_variance
from ..model import Proposal

_THRESHOLD_SIGMA = 10.0
_WITNESS_SIGMA = 5.0
_REACH = 5  # samples on each side that set the median; a spike may be as wide
_ISOLATION = 8.0  # a spike's height over the median step around it
_CHANCE = 0.02
_RADIUS_PIXELS = 1.5
_FAINTEST_WITNESS = 0.03  # of a spike's height


def find_gross_spikes(fit: Fit) -> Proposal | None:
    design, layout, sky = fit.design, fit.layout, fit.problem.sky
    if not fit.options.despike or sky is None:
        return None

    def look(i: int) -> tuple[Array, Array, Array, Array]:
        panel = design.panels[i]
        sigma = np.sqrt(np.maximum(white_variance(design, i), fit.quietest[panel.group]))
        places, heights, sharp = _excursions(panel.signal.reshape(len(sigma), -1), panel.good().ravel(), sigma)
        return places, heights, sharp, main_pixels(panel, places)

    found = design.team.map(look, range(len(design.panels)))
    if not (n_sharp := design.team.total(sum(sharp.sum() for _, _, sharp, _ in found))):
        return None
    from scipy.spatial import KDTree
    from scipy.special import pdtrc

    firsts = [_highest_of_each_run(places, heights) for places, heights, *_ in found]  # one witness a crossing
    pixels, heights = (
        np.concatenate(design.team.join([part[k][first] for part, first in zip(found, firsts, strict=True)]))
        for k in (3, 1)
    )
    witnesses, sizes = KDTree(_positions(sky, pixels)), np.sort(np.abs(heights))
    area = 1 if isinstance(sky.pixelization, Labels) else np.pi * _RADIUS_PIXELS**2
    spikes = []
    for sheet, (places, own_heights, sharp, own_pixels) in zip(layout.sheets, found, strict=True):
        nearby = witnesses.query_ball_point(_positions(sky, own_pixels[sharp]), _RADIUS_PIXELS)
        for place, height, pixel, near in zip(
            places[sharp], own_heights[sharp], own_pixels[sharp], nearby, strict=True
        ):
            least = abs(height) * _FAINTEST_WITNESS
            others = np.count_nonzero(np.abs(heights[near]) > least) - 1
            by_chance = (len(sizes) - sizes.searchsorted(least)) / design.n_good * area * sky.hits[pixel]
            if others < 1 or pdtrc(others - 1, by_chance) > min(_CHANCE, 0.5 / n_sharp):
                spikes.append(layout.place(sheet, int(place)))
    return fit.propose(findings=fit.findings.with_spikes(spikes)) if (spikes := design.team.join(spikes)) else None


def _highest_of_each_run(places: Array, heights: Array) -> Array:
    run = np.cumsum(np.diff(places, prepend=-2 * _REACH - 1) > 2 * _REACH)
    order = np.lexsort((-np.abs(heights), run))
    return order[np.diff(run[order], prepend=0) > 0]


def _positions(sky: Sky, pixels: Array) -> Array:
    """In units of a pixel. Pixels that are only labels are all far apart."""
    grid = sky.pixelization
    if isinstance(grid, Labels):
        return 10.0 * pixels[:, None]
    return unit_vectors(*grid.centres_deg(sky.pixels[pixels])) / grid.pixel_rad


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
def _excursions(rows: Array, good: Array, sigma: Array) -> tuple[Array, Array, Array]:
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
            if max(abs(values[t] - values[t - 1]), abs(values[t] - values[t + 1])) > _WITNESS_SIGMA * sigma[row]:
                alert = t + _REACH
            if t > alert or not good[first + t]:
                continue
            count = 0
            for s in range(max(t - _REACH, 0), min(t + _REACH + 1, length)):
                nearby[count] = values[s]
                count += good[first + s]
            height = values[t] - _middle(nearby, count)
            if abs(height) < _WITNESS_SIGMA * sigma[row]:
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
            sharp[n] = isolated and abs(height) > _THRESHOLD_SIGMA * sigma[row] and edge > 0.7 * abs(height)
            n += 1
    return places[:n].copy(), heights[:n].copy(), sharp[:n].copy()

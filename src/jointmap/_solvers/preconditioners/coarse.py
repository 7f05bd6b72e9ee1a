"""A correction for the smooth modes of the sky, which red noise makes weak and slow to converge.

Their normal matrix E is found on a coarse grid, from pairs of samples. A gap takes the value of the
nearest good sample, so that it moves with the sky.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..._base import Array, compiled
from ..._model.blocks import Block
from ..._model.design import Design, Panel
from .cholesky import factorise, solve
from .sample_pairs import draw_pairs
from .weight_spectrum import WeightSpectrum

_PAIRS_PER_UNKNOWN = 128
_PRIOR_PAIRS = 1.0  # of white noise, so that a node with few draws is not taken for a weak one
_STALE_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class _HeldGaps:
    """One thread's gaps, in parts that each hold the value of a good sample."""

    span: slice  # of the parameters
    stops: Array  # of the parts, within the span
    response: Block  # of those samples, to the coarse grid


class CoarsePreconditioner:
    """Adds (1 - W^-1 E) E^-1 (1 - E W^-1), where W is E for white noise.

    That is never negative, and takes an eigenvalue x of the preconditioned system to x + (1 - x)^2.
    """

    def __init__(self, design: Design, spectra: list[WeightSpectrum]) -> None:
        assert design.coarse is not None
        self._design, self._grid, self._spectra = design, design.coarse, spectra
        self._size = n = design.n_stokes * (int(self._grid.index.max()) + 1)
        stride = max(design.n_good / (_PAIRS_PER_UNKNOWN * n), 1.0)
        pairs, parts = cache(partial(draw_pairs, stride=stride)), {}

        def add(i: int, total: Array) -> None:
            panel, (drawn, weight) = design.panels[i], pairs(spectra[i])
            stops, sources = _nearest_good(panel.gaps, panel.runs.bounds, panel.length)
            parts[i] = stops, *self._response(panel, sources)
            ends = self._response(panel, _leave_gaps(drawn, panel.gaps, stops, sources))
            _add_pairs(*ends, weight, total.reshape(2, n, n), (0,) * design.n_stokes)

        def hold(share: slice) -> _HeldGaps:
            own = design.own[share]
            stops, index, weight = zip(*(parts.pop(i) for i in range(share.start, share.stop)), strict=True)
            shifted = [part + (gaps.start - own[0].start) for part, gaps in zip(stops, own, strict=True)]
            response = Block(np.concatenate(index), np.concatenate(weight))
            return _HeldGaps(slice(own[0].start, own[-1].stop), np.concatenate(shifted), response)

        white, cross = design.team.accumulate(add, range(len(design.panels)), 2 * n * n).reshape(2, n, n)
        self._held = design.gap_team.divide(hold, len(design.panels))
        intensity = slice(None, None, design.n_stokes)
        white[np.diag_indices(n)] += _PRIOR_PAIRS * white[intensity, intensity].sum() * stride / design.n_good
        self._normal = white - cross - cross.T
        self._root, self._white_root = design.team.map(factorise, [self._normal, white])

    def suits(self, design: Design, spectra: list[WeightSpectrum]) -> bool:
        """Whether the gaps are the same and the weights are near enough, on every rank."""
        moved = design is not self._design or any(
            np.abs(new.outline - old.outline).max() > np.log(_STALE_FACTOR)
            for new, old in set(zip(spectra, self._spectra, strict=True))
        )
        return not design.team.total(moved)

    def _response(self, panel: Panel, places: Array) -> tuple[Array, Array]:
        """What these samples see of the coarse grid: the nodes and their weights."""
        sky, grid = panel.blocks[0], self._grid
        assert grid.weight is not None
        return _through_main_corner(sky.index, sky.weight, places, grid.index, grid.weight)

    def add_to_sky(self, out: Array, residual: Array) -> Array:
        """Returns the correction on the coarse grid, for `add_to_gaps`."""
        design, team, width, grid = self._design, self._design.team, self._design.n_stokes, self._grid
        assert grid.weight is not None

        def restrict(held: _HeldGaps, total: Array) -> None:
            held.response.adjoint(_sum_parts(held.stops, residual[held.span]), total)

        stokes, sky = (0,) * width, slice(design.n_sky)
        in_gaps = team.accumulate(restrict, self._held, self._size)
        given = residual[sky].reshape(-1, width)
        coarse = sum(team.sliced(partial(_restrict, stokes, self._size), grid.index, grid.weight, given), in_gaps)
        as_white = np.einsum("ij,j->i", self._normal, solve(self._white_root, coarse))
        solved = solve(self._root, coarse) + solve(self._white_root, as_white - 2 * coarse)
        team.sliced(partial(_prolong, stokes, solved), grid.index, grid.weight, out[sky].reshape(-1, width))
        return solved

    def add_to_gaps(self, out: Array, solved: Array) -> None:
        def prolong(held: _HeldGaps) -> None:
            held.response.apply(solved, values := np.empty(len(held.stops)))
            _add_to_parts(held.stops, values, out[held.span])

        self._design.team.map(prolong, self._held)


@compiled
def _nearest_good(gaps: Array, runs: Array, length: int) -> tuple[Array, Array]:
    """Split each run of gaps between its two neighbours: where in `gaps` each part stops, and its neighbour."""
    stops, sources, n = np.empty(2 * len(runs), np.int32), np.empty(2 * len(runs), np.int32), 0
    for run in range(len(runs) - 1):
        first, stop = runs[run], runs[run + 1]
        before, after = gaps[first] - 1, gaps[stop - 1] + 1
        opens, closes = gaps[first] % length == 0, after % length == 0
        if stop - first > 1 and not (opens or closes):
            stops[n], sources[n] = (first + stop) // 2, before
            n += 1
        stops[n], sources[n] = stop, before + opens if closes else after  # a row with no good sample holds its first
        n += 1
    return stops[:n], sources[:n]


@compiled
def _leave_gaps(drawn: Array, gaps: Array, stops: Array, sources: Array) -> Array:
    places = np.empty(len(drawn), np.int32)
    for k in range(len(places)):
        places[k], low, high = drawn[k], 0, len(stops)
        while low < high:  # the first part that ends at this place or later
            middle = (low + high) // 2
            if gaps[stops[middle] - 1] < places[k]:
                low = middle + 1
            else:
                high = middle
        if low < len(stops) and gaps[stops[low - 1] if low else 0] <= places[k]:
            places[k] = sources[low]
    return places


@compiled
def _through_main_corner(
    index: Array, weight: Array | None, places: Array, nodes: Array, share: Array
) -> tuple[Array, Array]:
    """The coarse grid hardly tells a sample's corners apart, so the heaviest stands for all."""
    n, width = len(places), 1 if weight is None else weight.shape[2]
    pixels, stokes = np.empty(n, np.int32), np.empty((n, width), np.float32)
    for k in range(n):  # a short loop of its own, so that the cache misses overlap
        t, main = places[k], 0
        if weight is not None:
            for j in range(width):
                stokes[k, j] = weight[t, 0, j]
            for c in range(1, index.shape[1]):
                main = c if weight[t, c, 0] > weight[t, main, 0] else main
                for j in range(width):
                    stokes[k, j] += weight[t, c, j]
        pixels[k] = index[t, main]
    found = np.empty((n, 4), np.int32), np.empty((n, 4, width), np.float32)
    for k in range(n):
        for c in range(4):
            found[0][k, c] = nodes[pixels[k], c]
        for j in range(width):
            for c in range(4):
                found[1][k, c, j] = share[pixels[k], c, 0] * (1 if weight is None else stokes[k, j])
    return found


@compiled
def _add_pairs(index: Array, response: Array, weight: Array, sums: Array, stokes: tuple[int, ...]) -> None:
    """Each end's products with itself, and the first's with the second."""
    width = len(stokes)
    for pair in range(len(weight)):
        first, second = 2 * pair, 2 * pair + 1
        for which, one, other in ((0, first, first), (0, second, second), (1, first, second)):
            for a in range(4):
                for i in range(width):
                    row, scale = sums[which, index[one, a] * width + i], weight[pair] * response[one, a, i]
                    for b in range(4):
                        for j in range(width):
                            row[np.uint32(index[other, b] * width + j)] += scale * response[other, b, j]


@compiled
def _restrict(stokes: tuple[int, ...], size: int, index: Array, share: Array, fine: Array) -> Array:
    coarse, width = np.zeros(size), len(stokes)
    for p in range(len(index)):
        for c in range(4):
            for j in range(width):
                coarse[np.uint32(index[p, c] * width + j)] += share[p, c, 0] * fine[p, j]
    return coarse


@compiled
def _prolong(stokes: tuple[int, ...], coarse: Array, index: Array, share: Array, fine: Array) -> None:
    width = len(stokes)
    for p in range(len(index)):
        for j in range(width):
            total = 0.0
            for c in range(4):
                total += share[p, c, 0] * coarse[np.uint32(index[p, c] * width + j)]
            fine[p, j] += total


@compiled
def _sum_parts(stops: Array, values: Array) -> Array:
    sums = np.empty(len(stops))
    for part in range(len(stops)):
        total = 0.0
        for g in range(np.uint64(stops[part - 1] if part else 0), np.uint64(stops[part])):
            total += values[g]
        sums[part] = total
    return sums


@compiled
def _add_to_parts(stops: Array, steps: Array, values: Array) -> None:
    for part in range(len(stops)):
        for g in range(np.uint64(stops[part - 1] if part else 0), np.uint64(stops[part])):
            values[g] += steps[part]

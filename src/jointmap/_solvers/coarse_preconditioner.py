"""A correction for the smooth modes of the sky, which red noise makes weak and slow to converge.

Their normal matrix E is found on a coarse grid, from pairs of samples. A gap takes the value of the
nearest good sample, so that it moves with the sky.
"""

import numpy as np

from .._base import Array, compiled
from .._model.blocks import Block
from .._model.design import Design, Panel
from .gap_preconditioner import WeightSpectrum
from .sample_pairs import draw_pairs

_PAIRS_PER_UNKNOWN = 128
_PRIOR_PAIRS = 1.0  # of white noise, so that a node with few draws is not taken for a weak one
_STALE_FACTOR = 2.0


class CoarsePreconditioner:
    """Adds (1 - W^-1 E) E^-1 (1 - E W^-1), where W is E for white noise.

    That is never negative, and takes an eigenvalue x of the preconditioned system to x + (1 - x)^2.
    """

    def __init__(self, design: Design, spectra: list[WeightSpectrum], diagonals: list[Array]) -> None:
        """The lists have an entry for each panel."""
        assert design.coarse is not None
        self._design, self._grid = design, design.coarse
        self._size = n = design.n_stokes * (int(self._grid.index.max()) + 1)
        self._outline = _outline(design, spectra, diagonals)
        self._held: dict[int, tuple[Array, Block]] = {}
        stride = max(design.n_good / (_PAIRS_PER_UNKNOWN * n), 1.0)

        def add(i: int, total: Array) -> None:
            panel = design.panels[i]
            stops, sources = _nearest_good(panel)
            self._held[i] = stops, self._response(panel, sources)
            places, weight = draw_pairs(spectra[i].density(diagonals[i]), spectra[i].edges, panel.length, stride)
            _leave_gaps(places, panel.gaps, stops, sources)
            ends = self._response(panel, places)
            assert ends.weight is not None
            _add_pairs(ends.index, ends.weight, weight, total.reshape(2, n, n), (0,) * design.n_stokes)

        white, cross = design.team.accumulate(add, range(len(design.panels)), 2 * n * n).reshape(2, n, n)
        intensity = slice(None, None, design.n_stokes)
        white += _PRIOR_PAIRS * white[intensity, intensity].sum() * stride / design.n_good * np.eye(n)
        normal = white - cross - cross.T
        inverse, inverse_white = np.linalg.inv(normal), np.linalg.inv(white)
        self._correction = inverse - 2 * inverse_white + inverse_white @ normal @ inverse_white

    def suits(self, design: Design, spectra: list[WeightSpectrum], diagonals: list[Array]) -> bool:
        """Whether the gaps are the same and the weights are near enough, on every rank."""
        moved = design is not self._design or bool(
            np.any(np.abs(_outline(design, spectra, diagonals) - self._outline) > np.log(_STALE_FACTOR))
        )
        return not design.team.total(moved)

    def _response(self, panel: Panel, places: Array) -> Block:
        """What these samples see of the coarse grid."""
        sky, grid = panel.blocks[0], self._grid
        if sky.weight is None:
            pixels, stokes = sky.index[places, 0], np.ones((len(places), 1), dtype=np.float32)
        else:
            weight = sky.weight[places]
            pixels, stokes = sky.index[places, weight[:, :, 0].argmax(axis=1)], weight.sum(axis=1)
        assert grid.weight is not None
        return Block(grid.index[pixels], grid.weight[pixels] * stokes[:, None, :])

    def add_to(self, out: Array, residual: Array) -> None:
        design, team, width = self._design, self._design.team, self._design.n_stokes
        numbers, grid = range(len(design.panels)), self._grid
        assert grid.weight is not None

        def restrict(i: int, total: Array) -> None:
            stops, held = self._held[i]
            held.adjoint(_sum_parts(stops, residual[design.own[i]]), total)

        def prolong(i: int) -> None:
            stops, held = self._held[i]
            held.apply(solved, values := np.zeros(len(stops)))
            _add_to_parts(stops, values, out[design.own[i]])

        coarse = team.accumulate(restrict, numbers, self._size)
        _restrict(grid.index, grid.weight, residual[: design.n_sky].reshape(-1, width), coarse.reshape(-1, width))
        solved = np.einsum("ij,j->i", self._correction, coarse)
        _prolong(grid.index, grid.weight, solved.reshape(-1, width), out[: design.n_sky].reshape(-1, width))
        team.map(prolong, numbers)


def _outline(design: Design, spectra: list[WeightSpectrum], diagonals: list[Array]) -> Array:
    """The logarithm of each row's weight below a few frequencies."""
    found = [np.ones(0)]
    for panel, spectrum, diagonal in zip(design.panels, spectra, diagonals, strict=True):
        tops = np.geomspace(min(16 / panel.length, 0.5), 0.5, 6)
        widths = np.diff(np.minimum(spectrum.edges, tops[:, None]))
        found.append(np.einsum("rc,tc->rt", spectrum.density(diagonal), widths).ravel())
    return np.log(np.concatenate(found))


def _nearest_good(panel: Panel) -> tuple[Array, Array]:
    """Split each run of gaps between its two neighbours: where in `gaps` each part stops, and its neighbour."""
    firsts, stops = panel.runs[0][:-1], panel.runs[0][1:]
    before, after = panel.gaps[firsts] - 1, panel.gaps[stops - 1] + 1
    opens, closes = panel.runs_at_ends
    after = np.where(closes, before + opens, after)  # a row with no good sample holds its first
    before = np.where(opens, after, before)
    ends, sources = (np.column_stack(pair).ravel() for pair in [((firsts + stops) // 2, stops), (before, after)])
    filled = np.diff(ends, prepend=0) > 0
    return ends[filled], sources[filled]


@compiled
def _leave_gaps(places: Array, gaps: Array, stops: Array, sources: Array) -> None:
    for k in range(len(places)):
        low, high = 0, len(stops)
        while low < high:  # the first part that ends at this place or later
            middle = (low + high) // 2
            if gaps[stops[middle] - 1] < places[k]:
                low = middle + 1
            else:
                high = middle
        if low < len(stops) and gaps[stops[low - 1] if low else 0] <= places[k]:
            places[k] = sources[low]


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
def _restrict(index: Array, share: Array, fine: Array, coarse: Array) -> None:
    for p in range(len(index)):
        for c in range(4):
            for j in range(fine.shape[1]):
                coarse[np.uint32(index[p, c]), j] += share[p, c, 0] * fine[p, j]


@compiled
def _prolong(index: Array, share: Array, coarse: Array, fine: Array) -> None:
    for p in range(len(index)):
        for c in range(4):
            for j in range(fine.shape[1]):
                fine[p, j] += share[p, c, 0] * coarse[np.uint32(index[p, c]), j]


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

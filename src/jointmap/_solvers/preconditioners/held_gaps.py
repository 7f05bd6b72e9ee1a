"""Corrections in weak modes of the sky. A gap would hold them back, so it moves with the nearest good sample."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design
from ..._model.panel import Panel

Correction = Callable[[Array], Array]  # Z M Z^T for some maps Z, on arrays of (pixels, Stokes)


class HeldGaps:
    def __init__(self, design: Design) -> None:
        self._design, self._parts = design, []
        for panel, span in zip(design.panels, design.own, strict=True):
            if len(panel.gaps):
                firsts, sources = _parts(panel.gaps, panel.runs.bounds, panel.length)
                self._parts.append((span, firsts, np.diff(firsts, append=len(panel.gaps)), panel.sky.at(sources)))

    def add_to(self, out: Array, residual: Array, corrections: Sequence[Correction]) -> None:
        design, pull = self._design, np.zeros(self._design.n_sky)
        for span, firsts, _, sky in self._parts:
            sky.adjoint(np.add.reduceat(residual[span], firsts), pull)
        total = (design.team.sum(pull) + residual[: design.n_sky]).reshape(design.n_pixels, -1)
        step = np.ravel(sum(correct(total) for correct in corrections))
        out[: design.n_sky] += step
        for span, _, lengths, sky in self._parts:
            sky.apply(step, values := np.empty(len(lengths)))
            out[span] += np.repeat(values, lengths)


def held(panel: Panel, places: Array) -> Array:
    """These places in a panel, with any that is a gap moved to the sample that it is held to."""
    if not len(panel.gaps):
        return places
    firsts, sources = _parts(panel.gaps, panel.runs.bounds, panel.length)
    gap = np.minimum(panel.gaps.searchsorted(places.astype(np.int32)), len(panel.gaps) - 1)
    return np.where(panel.gaps[gap] == places, sources[firsts.searchsorted(gap, "right") - 1], places)


@compiled
def _parts(gaps: Array, runs: Array, length: int) -> tuple[Array, Array]:
    """Split each run of gaps between its two neighbours: where in `gaps` each part begins, and its neighbour."""
    firsts, sources, n = np.empty(2 * len(runs), np.int64), np.empty(2 * len(runs), np.int32), 0
    for run in range(len(runs) - 1):
        first, stop = runs[run], runs[run + 1]
        before, after = gaps[first] - 1, gaps[stop - 1] + 1
        opens, closes = gaps[first] % length == 0, after % length == 0
        if stop - first > 1 and not (opens or closes):
            firsts[n], sources[n] = first, before
            first, n = (first + stop) // 2, n + 1
        firsts[n], sources[n] = first, before + opens if closes else after  # a row with no good sample holds its first
        n += 1
    return firsts[:n].copy(), sources[:n].copy()

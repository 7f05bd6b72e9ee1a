"""The weights of one epoch's templates.

A template that is zero in the gaps has steps there, which red weights punish, so each is continued through them. Those
that all detectors have alike are transformed once, and not for each row.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base import Array, compiled
from ..._model.alike import Alike
from ..._model.basis import to_modes
from ..._model.design import Design
from ..._model.panel import Panel
from ..._model.weights import Weights

_FEW_GAPS = 0.2  # of a row. A template that runs on through them weighs that much too much, which costs no iterations.


class TemplateWeights(NamedTuple):
    in_gaps: Array  # (slots, gaps)
    by_row: Array  # (rows, slots, slots), under each detector's own weight
    together: Array  # (slots, slots), of each slot's template in all rows at once. Zero unless they share noise.


def template_weights(design: Design, panel: Panel, weights: Weights, slots: Array) -> TemplateWeights:
    """The panel and its weights have one epoch."""
    (n_rows, n_slots), in_gaps = slots.shape, np.empty((slots.shape[1], len(panel.gaps)), np.float32)
    is_gap = ~panel.good()[0]
    in_all = replace(panel, signal=panel.signal[:, :1], gaps=np.flatnonzero(is_gap.all(axis=0)).astype(np.int32))
    have_same_gaps = is_gap.sum(axis=1).max() - len(in_all.gaps) < _FEW_GAPS * panel.length
    is_alike, alike, own = _columns(design, panel, slots, have_same_gaps)
    for samples in alike:
        in_all.bridged(samples)
    for samples in own:
        panel.bridged(samples)
    in_gaps[is_alike] = alike[:, panel.gaps % panel.length]
    in_gaps[~is_alike] = own.reshape(len(own), is_gap.size)[:, panel.gaps]
    for samples in (alike, own):
        if len(samples):
            to_modes(samples, design.periodic)
            samples /= 1 if weights.shape is None else np.sqrt(weights.shape)

    by_row, together = np.zeros((n_rows, n_slots, n_slots)), np.zeros((n_slots, n_slots))
    diagonal, a, o = weights.diagonal()[0], np.flatnonzero(is_alike), np.flatnonzero(~is_alike)
    in_cells = np.array([alike[:, low:high] @ alike[:, low:high].T for low, high in pairwise(weights.bounds)])
    by_row[:, a[:, None], a] = np.tensordot(diagonal, in_cells, 1)
    for row in range(n_rows if len(own) else 0):
        weighted = own[:, row, 1:] * np.repeat(diagonal[row].astype(np.float32), np.diff(weights.bounds))
        _put_products(by_row[row], a, o, alike[:, 1:] @ weighted.T, own[:, row, 1:] @ weighted.T)
    if weights.coupled:
        of_one = np.sum(1 / weights.level[0, :n_rows], axis=0)
        of_all = np.maximum(of_one - np.sum(weights.downdate[0].sum(axis=1) ** 2, axis=1), 1e-12 * of_one)
        together[a[:, None], a] = np.tensordot(of_all, in_cells, 1)
        if len(kinds := own[o < design.n_kinds]):
            weighted = replace(weights, shape=None).weigh(kinds.copy())
            products = alike @ weighted.sum(axis=1).T, np.tensordot(kinds, weighted, ((1, 2), (1, 2)))
            _put_products(together, a, o[: len(kinds)], *products)
    return TemplateWeights(in_gaps, by_row, together)


def _put_products(matrix: Array, alike: Array, own: Array, between: Array, within: Array) -> None:
    matrix[alike[:, None], own], matrix[own[:, None], alike], matrix[own[:, None], own] = between, between.T, within


def _columns(design: Design, panel: Panel, slots: Array, may_share: bool) -> tuple[Array, Array, Array]:
    """Which slots are alike in all rows; their samples, as (slots, length); and the rest, as (slots, rows, length)."""
    blocks, is_alike = panel.blocks[bool(design.n_pixels) :], np.zeros(slots.shape[1], bool)
    alike, shared = np.empty((slots.shape[1], panel.length), np.float32), list[int]()
    for block in blocks:
        if isinstance(block, Alike):
            slot = np.flatnonzero(slots[0] == block.start - design.n_sky + block.width * block.index[0, 0])[0]
            alike[slot : slot + block.width] = block.columns[0]
            shared += range(slot, slot + block.width)
    is_alike[shared] = True
    kept_once = is_alike & may_share
    own = np.zeros((np.count_nonzero(~kept_once), *panel.signal.shape[1:]), np.float32)
    own[is_alike[~kept_once]] = alike[is_alike & ~kept_once, None]
    for block in blocks:
        if not isinstance(block, Alike):
            weight = np.ones((len(block.index), 1, 1), np.float32) if block.weight is None else block.weight
            _fill(block.index, weight, np.ascontiguousarray(slots[:, ~kept_once]), block.start - design.n_sky, own)
    return kept_once, alike[kept_once], own


@compiled
def _fill(index: Array, weight: Array, slots: Array, start: int, out: Array) -> None:
    """A slot that follows another in a block follows it in its row too."""
    length, (corners, width) = out.shape[2], weight.shape[1:]
    for row in range(len(slots)):
        for c in range(corners):
            now = slot = -1
            for t in range(length):
                if index[row * length + t, c] != now:
                    now = index[row * length + t, c]
                    matches = slots[row] == start + width * now
                    slot = matches.argmax() if matches.any() else -1
                for j in range(width if slot >= 0 else 0):
                    out[slot + j, row, t] += weight[row * length + t, c, j]

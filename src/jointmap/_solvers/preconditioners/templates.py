"""An approximate inverse for the templates, which are few in each row and far from orthogonal.

Their weight matrix is found row by row. A template that is zero in the gaps has steps there, which red weights punish,
so each is continued through them. Under shared noise, a template that all detectors of an observation have alike is far
weaker, and is solved for apart.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import Array, compiled
from ..._model.alike import Alike
from ..._model.basis import to_modes
from ..._model.design import Design
from ..._model.panel import Panel
from ..._model.weights import Weights
from ..scaled_inverse import scaled_inverse


def _columns(design: Design, panel: Panel, slots: Array) -> Array:
    """The samples of each slot's template, as (slots, epochs, detectors, length)."""
    found = np.zeros((slots.shape[1], *panel.signal.shape), np.float32)
    for block in panel.blocks[bool(design.n_pixels) :]:
        if isinstance(block, Alike):
            slot = np.flatnonzero(slots[0] == block.start - design.n_sky + block.width * block.index[0, 0])[0]
            found[slot : slot + block.width] = block.columns.swapaxes(0, 1)[:, :, None]
            continue
        weight = np.ones((len(block.index), 1, 1), np.float32) if block.weight is None else block.weight
        _fill(block.index, weight, slots, block.start - design.n_sky, found.reshape(len(found), len(slots), -1))
    return found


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


class TemplatePreconditioner:
    def __init__(self, design: Design, all_weights: list[Weights]) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        assert design.template_slots is not None
        epochs = design.observations or [np.zeros(len(panel.epochs), int) for panel in design.panels]
        self._design, n, k = design, design.n_templates, design.n_kinds
        n_observations = 1 + int(max(design.team.join([own.max() for own in epochs])))
        self._in_gaps, entries, members, together = [], [], [], np.zeros((n_observations, k, k))
        parts = zip(design.panels, all_weights, design.template_slots, epochs, strict=True)
        for panel, weights, slots, observations in parts:
            if not slots.size:
                self._in_gaps.append(sparse.csr_array((len(panel.gaps), n)))
                continue
            modes, bridged = _columns(design, panel, slots), []
            for samples in modes:
                bridged.append(panel.bridge(flat := samples.reshape(-1)))
                flat[panel.gaps] = bridged[-1]
            columns = np.maximum(slots, 0)
            places = np.tile(np.arange(len(panel.gaps)), len(modes)), columns[panel.gaps // panel.length].T.ravel()
            self._in_gaps.append(sparse.csr_array((np.ravel(bridged), places), shape=(len(panel.gaps), n)))
            to_modes(modes, design.periodic)
            for e, observation in enumerate(observations if weights.coupled and k else ()):
                of_epoch = replace(weights, level=weights.level[e, None], downdate=weights.downdate[e, None])
                weighted = of_epoch.weigh(modes[:k, e].copy())
                together[observation] += weighted.reshape(k, -1) @ modes[:k, e].reshape(k, -1).T
            kinds = k * np.repeat(observations, panel.signal.shape[1])[:, None] + np.arange(k)
            members.append(np.array([kinds.ravel(), columns[:, :k].ravel()]))
            root = np.repeat(np.sqrt(weights.diagonal()).astype(np.float32), np.diff(weights.bounds), axis=2)
            root /= 1 if weights.shape is None else np.sqrt(weights.shape[1:])
            rows = (modes[..., 1:] * root).reshape(len(modes), len(slots), -1).swapaxes(0, 1)
            pairs: Any = np.broadcast_arrays(columns[:, :, None], columns[:, None])
            entries.append(
                sparse.coo_array(
                    ((rows @ rows.swapaxes(1, 2)).ravel().astype(float), [p.ravel() for p in pairs]), shape=(n, n)
                )
            )
        prior = np.zeros(n) if design.template_prior is None else design.template_prior[1]
        matrix = sum(design.team.join(entries), sparse.csr_array((n, n)))
        diagonal = matrix.diagonal()
        self._factors = splu((matrix + sparse.diags_array(prior + 1e-5 * diagonal + (diagonal == 0))).tocsc())
        pairs = np.unique(np.hstack([np.empty((2, 0), int), *design.team.join(members)]), axis=1)
        self._kinds = sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape=(n_observations * k, n))
        self._together = design.team.sum(together)
        for own, held in zip(self._together, (self._kinds @ prior).reshape(n_observations, k), strict=True):
            if own.any():
                own[:] = scaled_inverse((own + own.T) / 2 + np.diag(held + 1e-5 * np.diag(own)))
        self._from_gaps, self._from_kinds = [part.T.tocsr() for part in self._in_gaps], self._kinds.T.tocsr()

    def add_to(self, out: Array, residual: Array) -> None:
        design, span = self._design, slice(self._design.n_sky, self._design.n_shared)
        pulls = (part @ residual[own] for own, part in zip(design.own, self._from_gaps, strict=True))
        pull = residual[span] + design.team.sum(sum(pulls, np.zeros(design.n_templates)))
        alike = self._together @ (self._kinds @ pull).reshape(len(self._together), -1, 1)
        out[span] = step = self._factors.solve(pull) + self._from_kinds @ alike.ravel()
        for own, part in zip(design.own, self._in_gaps, strict=True):
            out[own] += part @ step

"""An approximate inverse for the templates, which are few in each row and far from orthogonal.

Their weight matrix is found row by row. Under shared noise, a template that all detectors of an observation have alike
is far weaker, and is solved for apart.
"""

from typing import Any

import numpy as np

from ..._base import Array
from ..._model.design import Design
from ..._model.weights import Weights
from ..scaled_inverse import scaled_inverse
from .template_weights import template_weights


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
            columns, n_detectors, found = np.maximum(slots, 0), panel.n_detectors, []
            for e, observation in enumerate(observations):
                part, own_slots = panel.part(e, slice(0, n_detectors)), slots[e * n_detectors : (e + 1) * n_detectors]
                found.append(template_weights(design, part, weights.of_epoch(e), own_slots))
                together[observation] += found[-1].together[:k, :k]
            places = np.tile(np.arange(len(panel.gaps)), slots.shape[1]), columns[panel.gaps // panel.length].T.ravel()
            in_gaps = np.hstack([own.in_gaps for own in found]).astype(float).ravel()
            self._in_gaps.append(sparse.csr_array((in_gaps, places), shape=(len(panel.gaps), n)))
            kinds = k * np.repeat(observations, n_detectors)[:, None] + np.arange(k)
            members.append(np.array([kinds.ravel(), columns[:, :k].ravel()]))
            pairs: Any = np.broadcast_arrays(columns[:, :, None], columns[:, None])
            by_row = np.ravel([own.by_row for own in found])
            entries.append(sparse.coo_array((by_row, [p.ravel() for p in pairs]), shape=(n, n)))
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
        design, span = self._design, self._design.templates
        pulls = (part @ residual[own] for own, part in zip(design.own, self._from_gaps, strict=True))
        pull = residual[span] + design.team.sum(sum(pulls, np.zeros(design.n_templates)))
        alike = self._together @ (self._kinds @ pull).reshape(len(self._together), -1, 1)
        out[span] = step = self._factors.solve(pull) + self._from_kinds @ alike.ravel()
        for own, part in zip(design.own, self._in_gaps, strict=True):
            out[own] += part @ step

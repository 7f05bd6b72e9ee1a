"""The exact inverse of a simpler model, for small fields under steep noise, where the other preconditioners crawl.

In that model the noise is white, plus a piecewise-linear baseline whose knots have a prior on their
values, steps and bends. With the knots as further unknowns every sample is independent, so gaps and loose
samples are eliminated exactly, and the normal matrix is sparse. A scan only joins neighbouring pixels,
so its factors stay sparse too, as long as each pixel is crossed a few times.
"""

from typing import Any

import numpy as np

from ..._base import Array
from ..._model.design import Design
from ..._model.noise import Noise
from ..._model.panel import Panel
from ..._model.prior import Prior
from ..._model.weights import Weights
from .factors import factorised
from .shared import strongest_directions, weight_along

_MOST_SAMPLES = 2**20
_MOST_KNOTS = 50000
_MOST_COUPLED = 5  # a shared baseline joins all their pixels
PATIENCE = 30  # iterations of one solve, after which sparse factors with a narrow front are worth their cost
_NARROW_FRONT, _WIDEST_FRONT = 330, 1000  # unknowns along a line across the field; the factors cost its cube
_DEEPEST_DIP = 5.0
_RIDGE = 1e-8  # of the diagonal, for the modes that nothing measures


def direct_patience(design: Design, noise: Noise) -> int | None:
    """The iterations of one solve after which the factors are worth their cost.

    None if they are not affordable, or the noise, unlike the model's, is somewhere far below its white level.
    """
    if design.team.size > 1 or not design.n_pixels or design.n_good > _MOST_SAMPLES or design.periodic:
        return None
    for group in noise.groups:
        if group.n_modes and group.n_detectors > _MOST_COUPLED:
            return None
        level = np.log(group.level[:, : group.n_detectors]).mean(axis=(0, 1))
        if level.min() < np.average(level, weights=np.diff(np.maximum(group.edges, 0.25))) - np.log(_DEEPEST_DIP):
            return None
    on_sky = design.directions is not None or design.n_sky <= _WIDEST_FRONT
    front = np.sqrt(design.n_pixels) * (design.n_stokes + design.crossings) + design.n_templates / 4
    if not on_sky or front >= _WIDEST_FRONT:
        return None
    return PATIENCE if front < _NARROW_FRONT else int(front / 2)


def _knot_prior(excess: Array, frequency: Array, spacing: int) -> Array:
    """For each row of variances, the weights of the knots' values, steps and bends whose spectrum is most like it."""
    used = frequency < max(0.5 / spacing, frequency[0] * 1.01)
    terms = (2 * np.sin(np.pi * np.minimum(frequency[used] * spacing, 0.5))) ** np.array([[0], [2], [4]])
    target = spacing / excess[:, used]
    weights = np.min(target[:, None] / terms, axis=2)
    for _ in range(40):  # towards the least (ratio + 1 / ratio)
        model = weights @ terms
        weights *= np.sqrt(((target / model**2) @ terms.T) / ((1 / target) @ terms.T))
    return weights


def _baselines(panel: Panel, weights: Weights, edges: Array, least_spacing: int) -> tuple[Array, Any, Any]:
    """Each row's white weight, the samples' response to the knots and to each row's offset, and their prior."""
    from scipy import sparse

    n_epochs, n_detectors, length = panel.signal.shape
    frequency = np.sqrt(np.maximum(edges[:-1], 0.25 / length) * np.maximum(edges[1:], 0.25 / length))
    own = weights.level[:, :n_detectors].reshape(n_epochs * n_detectors, -1)
    white = np.exp(np.log(own) @ (fast := np.diff(np.maximum(edges, 0.25 / least_spacing))) / fast.sum())
    parts = [(own - white[:, None], white, sparse.eye_array(len(own)))]
    if weights.coupled:
        directions = strongest_directions(weights)
        alone = np.einsum("dm,edc->emc", directions**2, 1 / weights.level[:, :n_detectors])
        shared = (1 / weight_along(weights, directions) - 1 / alone).reshape(-1, len(frequency))
        white_along = (1 / white.reshape(n_epochs, -1) @ directions**2).ravel() ** -1
        parts.append((shared, white_along, sparse.kron(sparse.eye_array(n_epochs), directions)))
    responses = [sparse.kron(sparse.eye_array(len(own)), np.ones((length, 1)))]
    priors = [sparse.csr_array((len(own),) * 2)]
    for excess, scale, pattern in parts:
        red = np.mean(excess > scale[:, None], axis=0) > 0.2
        if not red.any():
            continue
        # A line at a high frequency is no knee.
        knee = edges[1:][red & (np.cumsum(~red * np.diff(edges)) < 0.5 * edges[1:])].max(initial=edges[1:][red][0] / 16)
        spacing = int(np.clip(0.3 / knee, least_spacing, max(length // 4, least_spacing)))
        left, right = np.divmod(np.arange(length), spacing)
        n = left[-1] + 3
        places = np.tile(np.arange(length), 2), np.append(left, left + 1)
        entries = np.append(1 - right / spacing, right / spacing), places
        responses.append(sparse.kron(pattern, sparse.csr_array(entries, shape=(length, n))))
        step = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
        forms = sparse.eye_array(n), step.T @ step, (step.T @ step) @ (step.T @ step)
        strengths = _knot_prior(np.maximum(excess, 0.3 * scale[:, None]), frequency, spacing)
        priors.append(sum(sparse.kron(sparse.diags_array(w), form) for w, form in zip(strengths.T, forms, strict=True)))
    return 1 / white, sparse.hstack(responses, format="csr"), sparse.block_diag(priors)


class DirectPreconditioner:
    def __init__(self, design: Design, noise: Noise, all_weights: list[Weights], shared_priors: list[Prior]) -> None:
        from scipy import sparse

        self._design, n = design, design.n_shared
        least_spacing = 1 + design.n_good // _MOST_KNOTS
        shared, knots, priors, sample_weights, gaps, loose = [], [], [], [], [], []
        first = 0
        for panel, weights in zip(design.panels, all_weights, strict=True):
            white, response, prior = _baselines(panel, weights, noise.groups[panel.group].edges, least_spacing)
            shared.append(panel.matrix(n)[:, :n])
            knots.append(response)
            priors.append(prior)
            sample_weights.append((np.repeat(white, panel.length), panel.sample_weights(white)))
            gaps.append(first + panel.gaps)
            loose.append(first + panel.loose)
            first += panel.signal.size
        whole = sparse.hstack([sparse.vstack(shared), sparse.block_diag(knots)], format="csr")
        full, reduced = map(np.concatenate, zip(*sample_weights, strict=True))
        own = np.concatenate(gaps + loose)
        # A sample's own parameter takes this share of whatever else the model puts there.
        share = 1 - reduced[own] / full[own]
        self._own_variance, self._taken = share / full[own], sparse.diags_array(share) @ whole[own]
        self._given = self._taken.T.tocsr()
        of_shared = sum((prior.weight for prior in shared_priors), sparse.csr_array((n, n)))
        normal = whole.T @ (sparse.diags_array(reduced) @ whole) + sparse.block_diag([of_shared, *priors])
        self._solve = factorised(normal, _RIDGE, normal.diagonal())

    def apply(self, residual: Array) -> Array:
        n = self._design.n_shared
        given = -(self._given @ residual[n:])
        given[:n] += residual[:n]
        solved = self._solve(given)
        return np.concatenate([solved[:n], self._own_variance * residual[n:] - self._taken @ solved])

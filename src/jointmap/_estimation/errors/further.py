"""Errors that the noise model does not hold: the instrument's own uncertainty, and noise that the scan hides."""

from collections.abc import Iterator

import numpy as np

from ..._base import Array, Sparse
from ..._model.pixel_means import published
from ..._solvers.taken_up import taken_up
from ..derivatives import CONDITION_QUANTITIES, Derivatives, Quantity, sure_sky
from ..fit import Fit
from .hidden import HiddenNoise

_HIDDEN_DRAWS = 48


class FurtherErrors:
    """Of the shared parameters, as they are published."""

    def __init__(self, fit: Fit, means: Sparse | None) -> None:
        self.hidden, design = HiddenNoise(fit), fit.design
        moves = [*_through_responses(fit), *_through_conditions(fit)] if design.n_pixels else []
        self._modes = np.reshape([published(design, means, move) for move in moves], (-1, design.n_shared))

    def modes(self) -> Array:
        """Rows whose products sum to the covariance."""
        seeds = range(_HIDDEN_DRAWS if self.hidden else 0)
        draws = [self.hidden.draw(seed) / np.sqrt(_HIDDEN_DRAWS) for seed in seeds]
        return np.vstack([self._modes, *draws])

    def draw(self, seed: int) -> Array:
        amplitudes = np.random.default_rng(seed).standard_normal(len(self._modes))
        return self.hidden.draw(seed) + np.einsum("m,mp->p", amplitudes, self._modes)


def _through_responses(fit: Fit) -> Iterator[Array]:
    """How one sigma of each moves the map. What differs between detectors averages out, and is in the residual."""
    findings, pole = fit.findings, Quantity.HIGH_PASS
    sigmas = {
        Quantity.MEAN_DELAY: findings.shared_sigma.get("mean delay"),
        Quantity.SMEAR: findings.shared_sigma.get("smear"),
        pole: pole.has_moved(fit) and findings.response(fit.layout.detectors[0]).sigma.get("high_pass_hz"),
    }
    if not any(sigmas.values()):
        return
    sure, system, team = Derivatives(fit, sure_sky(fit)), fit.system, fit.design.team
    for quantity, sigma in sigmas.items():
        if sigma:
            patterns = [
                team.kept(sure.pattern(i, quantity).reshape(p.signal.shape)) for i, p in enumerate(fit.design.panels)
            ]
            yield sigma * taken_up(system, patterns.__getitem__)[: fit.design.n_shared]


def _through_conditions(fit: Fit) -> Iterator[Array]:
    """The map follows the observations' weighted mean, and is stated for their plain mean. The two differ by chance."""
    findings, design, names = fit.findings, fit.design, fit.layout.observations
    for key, quantity in CONDITION_QUANTITIES.items():
        models = [model for model in map(findings.observation, names) if key in model.sigma]
        values, sigma = np.array([(getattr(model, key), model.sigma[key]) for model in models]).reshape(-1, 2).T
        if len(set(values)) > 1:
            variance = np.sum(sigma**2) / len(sigma) ** 2 - 1 / np.sum(sigma**-2.0)
            move = Derivatives(fit, sure_sky(fit)).of_the_map(quantity)
            yield np.sqrt(max(variance, 0)) * np.pad(move, (0, design.n_templates))

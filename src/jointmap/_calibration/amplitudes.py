"""From a fit of the templates to gains and errors."""

from dataclasses import replace

import numpy as np

from .._base import Array
from .._estimation.degeneracy import require_distinct
from .._model.blocks import Block
from .._model.design import Design
from .._model.layout import Layout
from .._solvers.normal_matrix import reduced_columns
from .._solvers.scaled_inverse import scaled_inverse
from .._solvers.system import System
from .anisotropy import GRID, sheet_pixels
from .design import GALAXY_STEPS


def template_weights(layout: Layout, system: System, with_sky: bool) -> tuple[Array, Array]:
    """B^T N^-1 B over the good samples and, if asked, B^T N^-1 P for the pixels of `GRID`.

    Panels are independent and each meets few gain intervals, so they are taken one by one.
    """
    n, n_pixels = system.design.n_shared, GRID.shape[0] * with_sky

    def add(i: int, total: Array) -> None:
        panel = system.design.panels[i]
        good = panel.good().ravel()
        columns = np.concatenate([b.start + np.flatnonzero(np.bincount(b.index[good, 0])) for b in panel.blocks])
        if with_sky:
            sky = Block(sheet_pixels(layout, layout.sheets[i]).reshape(-1, 1), start=n)
            panel = replace(panel, blocks=(*panel.blocks, sky))
        alone = System(Design([panel], n_templates=n + n_pixels), system.noise, weights=[system.weights[i]])
        total[columns] += reduced_columns(alone, columns, sky=False).T

    total = system.design.summed(add, n, n + n_pixels)
    return (total[:, :n] + total[:, :n].T) / 2, total[:, n:]


def posterior(amplitudes: Array, weight: Array, kind: Array, names: list[str]) -> tuple[Array, Array]:
    """The amplitudes and their covariance, once those that vary in time have a broad prior.

    The prior is centred on the fit to all the data, and is as wide as that value. It leaves a
    well-measured interval alone, and gives one with no dipole a sane value and a 100% error.
    """
    tie = 1.0 * (kind[:, None] == np.arange(len(names)))
    overall = tie.T @ weight @ tie
    named = [j for j, name in enumerate(names) if name != GALAXY_STEPS]
    require_distinct([names[j] for j in named], overall[np.ix_(named, named)])
    overall_covariance = scaled_inverse(overall)
    centre = overall_covariance @ tie.T @ weight @ amplitudes
    width = np.abs(centre) + np.sqrt(np.diag(overall_covariance))
    varies = tie.sum(axis=0) > 1
    prior = np.divide(1, width**2, out=np.zeros(len(names)), where=varies)[kind]
    covariance = scaled_inverse(weight + np.diag(prior))
    return covariance @ (weight @ amplitudes + prior * centre[kind]), covariance

"""A weak prior for templates that may be degenerate with the sky, such as ground pickup on a scan that does not turn.

What both could explain is given to the template, so that the sky stays as empty as it can be. The prior's
centre is the fit to the data with no sky, away from any source. Its width is the sky's own rms. The air's glow is
only a slope, and a sky may have any: so its prior is as wide as all of it.
"""

from dataclasses import replace

import numpy as np

from .._base import MAD_TO_SIGMA, Array
from .._model.terms import KINDS
from .._model.terms.glow import Glow
from .._model.terms.templates import Template
from .._solvers.matrix_free import MatrixFreeSolver
from .chance import sigmas
from .fit import Fit, loosened


def _spread(values: Array) -> float:
    return float(MAD_TO_SIGMA * np.median(np.abs(values - np.median(values))))


def _sources(fit: Fit, intensity: Array) -> Array:
    """Whether each pixel is on a compact source, or is bright enough to be loose."""
    found = np.zeros(len(intensity), dtype=bool) if fit.model.misfit is None else fit.model.misfit > 0
    if not fit.sky.is_located:
        return found
    faint = intensity if found.all() else intensity[~found]
    blurred = fit.sky.blurred(np.clip(intensity, faint.min(), faint.max()), 2)
    # The top of a compact source stands above its surroundings in both directions. A stripe does not.
    east, west, north, south = (matrix @ (matrix @ blurred) for matrix in fit.sky.neighbours)
    height = blurred - np.maximum(east + west, north + south) / 2
    near = 1.0 * (height - np.median(height) > sigmas() * _spread(blurred - fit.sky.blurred(blurred, 8)))
    for _ in range(3):
        near += fit.sky.smoothed(near)
    return found | (near > 0.02)


def anchor_templates(fit: Fit) -> None:
    """Give the design its prior, if it needs one and has none."""
    design, labels, free = fit.design, fit.problem.labels, fit.problem.free.templates
    like_sky = {term.kind for term in KINDS if term.resembles_sky}
    held = np.array([kind in like_sky or name in free for kind, name, *_ in labels], dtype=bool)
    if design.template_prior is not None or not held.any():
        return
    centre, glows = _fitted_with_no_sky(fit), np.array([kind == Glow.kind for kind, *_ in labels])
    slope = np.sqrt(np.mean(centre[glows] ** 2)) if glows.any() else 0.0
    if not centre[glows].sum() > 0:  # the air does not darken towards the horizon
        centre[glows] = 0
    width = max(_spread_of_the_sky_beside(fit, centre), np.sqrt(fit.quietest.max()))
    weight = held * (_sizes(fit) / width) ** 2 / len(fit.layout.detectors)
    weight[glows] = 1 / (len(fit.layout.observations) / weight[glows] + np.count_nonzero(glows) * slope**2)
    fit.solver.redesign(replace(design, template_prior=np.array([centre, weight])))


def _fitted_with_no_sky(fit: Fit) -> Array:
    """The templates' amplitudes. Sources are kept out of that fit by a huge slack."""
    design, shared = fit.design, fit.solver.amplitudes
    masked, huge = _sources(fit, shared[design.intensity]), (100 * np.abs(shared[: design.n_sky]).max()) ** 2
    misfit = masked * huge if 0 < masked.mean() < 0.7 else fit.model.misfit
    alone = MatrixFreeSolver(loosened(design, misfit), n_probes=1)
    alone.start_from(np.append(np.zeros(design.n_sky), shared[design.templates]))
    system = alone.system(fit.noise)
    system.solve(alone.solution, tolerance_sigma=1.0, max_iterations=60, sky=False)
    fit.system.iterations += system.iterations
    return alone.solution[design.templates]


def _spread_of_the_sky_beside(fit: Fit, amplitudes: Array) -> float:
    """The solver is left with these templates, and the sky that they leave."""
    design, solver = fit.design, fit.solver
    solver.start_from(np.append(solver.amplitudes[: design.n_sky], amplitudes))
    fit.system.solve(solver.solution, tolerance_sigma=1.0, fraction=1e-4, max_iterations=30, templates=False)
    return max(map(_spread, solver.amplitudes[: design.n_sky].reshape(-1, design.n_stokes).T))


def _sizes(fit: Fit) -> Array:
    """The rms of each template's column. A user's and the glow's may have any, and the others' is about 1."""
    design, rms = fit.design, np.zeros(fit.design.n_templates)
    for block in (block for panel in design.panels for block in panel.blocks[1:]):
        first = block.start - design.n_sky
        if fit.problem.labels[first][0] in (Template.kind, Glow.kind) and block.weight is not None:
            rms[first + np.unique(block.index)] = np.sqrt(np.mean(block.weight**2))
    rms = design.team.max(rms)
    return np.where(rms > 0, rms, 1)

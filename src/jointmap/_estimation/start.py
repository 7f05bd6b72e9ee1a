"""The first noise model and map, from which the loop starts."""

import numpy as np

from .._base import Array
from .._model.design import Design
from .._model.noise import GroupNoise, Noise, pool
from .._solvers.interface import ROUGH
from .band_choice import smooth_bands
from .finders.common_modes import with_common_modes
from .fit import QUIETEST_RMS, Fit
from .loop import Estimator, first_step
from .noise_table import known_noise, tabulate

_FEW_GAPS = 0.99
_SKY_DOMINATES = 0.2  # a band of which the binned map leaves less than this
_WHITE_ITERATIONS = 12


def _flat(group: GroupNoise) -> Array:
    """Each detector's median level, in every cell."""
    return np.broadcast_to(np.median(group.level, axis=2, keepdims=True), group.level.shape).ravel()


def _firm_share(design: Design, noise: Noise) -> Array:
    """For each level, the share of its detector's samples that are neither gaps nor loose.

    The others start on straight lines, and so carry no white noise.
    """
    firm, spanned = counts = np.zeros((2, len(noise.level)))
    for panel in design.panels:
        ends = np.arange(0, panel.signal.size + 1, panel.length)
        lost = np.diff(panel.gaps.searchsorted(ends) + panel.loose.searchsorted(ends))
        noise.view(firm, panel.group)[panel.epochs] = panel.length - lost.reshape(len(panel.epochs), -1, 1)
        noise.view(spanned, panel.group)[panel.epochs] = panel.spanned[:, None, None]
    firm, spanned = (pool(count, noise.ties[0]) for count in design.team.sum(counts))
    return np.maximum(firm, 1) / spanned


def first_noise(fit: Fit) -> Noise:
    """In each band, the lower of the periodograms of the data and of the binned map's residual.

    The first is too high where the sky is bright, the second where the binned map is striped.
    The solver is left at the better of those two starts.
    """
    solver = fit.solver
    if fit.options.known_noise is not None:
        solver.start_from_binned(noise := known_noise(fit.options.known_noise, fit.layout))
        return noise
    bands = smooth_bands(fit.layout, fit.design)
    estimator = Estimator("reml", lowest_level=fit.lowest_level(bands))
    # Unit levels would make the damping of thin bands depend on the data's unit.
    bands = bands.with_level(fit.lowest_level(bands) / QUIETEST_RMS**2)
    step = first_step(solver, bands, estimator)
    if fit.model.history:  # the data were cut anew, and the map so far is the best start
        noise = step.noise.with_level(step.noise.level / _firm_share(fit.design, bands))
        return with_common_modes(fit, noise, step.dof)
    noise = step.noise
    fit.first_table = tabulate(fit.layout, noise, step.dof)
    white = noise.with_level(np.concatenate([_flat(group) for group in noise.groups]))
    if not fit.design.n_pixels:  # a template's tone would pass for noise in its band, and the loop could settle there
        solver.solve(white, ROUGH)
        solver.start_from(solver.solution[: fit.design.n_shared])
        return noise.with_level(np.minimum(noise.level, first_step(solver, noise, estimator).noise.level))
    solver.start_from_binned(noise)
    firm = _firm_share(fit.design, noise)
    if firm.min() < _FEW_GAPS:  # straight lines through the gaps add slow noise, and one step removes most
        solver.system(noise).solve(solver.solution, max_iterations=1, sky=False, templates=False)
    raw = first_step(solver, noise, estimator).noise
    if fit.design.interpolates and np.any(raw.level < _SKY_DOMINATES * noise.level):
        # Binning only approximates a bilinear map, and what it misses of a bright sky would pass for noise.
        solver.system(white).solve(
            solver.solution, tolerance_sigma=1.0, fraction=1e-5, max_iterations=_WHITE_ITERATIONS
        )
        raw = first_step(solver, noise, estimator).noise
    lower = noise.with_level(np.minimum(noise.level, raw.level) / firm)
    if np.sum(step.dof * np.log(raw.level / noise.level)) < 0:  # not BLAS, whose idle threads would slow the solve
        return lower
    # Stripes mean strong slow noise. If detectors share it, leaving that out would make the solves crawl.
    solver.start_from(np.zeros(fit.design.n_shared))
    return with_common_modes(fit, lower, step.dof)

"""The gains of one detector."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from .._estimation.description import estimated_table, noise_warnings
from .._estimation.fit import Fit, Options, Snapshot
from .._estimation.model import Model
from .._estimation.noise_table import tabulate
from .._estimation.search import Watcher, converged, search
from .._model.findings import Findings
from .._noise_table import NoiseTable
from .._settings import CalibrationSettings
from .._sky.dipole import pointing_frame
from .._solvers.matrix_free import MatrixFreeSolver
from .amplitudes import posterior, template_weights
from .anisotropy import residual_shows_sky, sky_variance_k2
from .design import GAIN, GALAXY, GALAXY_STEPS, GainModel
from .segments_method import fit_segments
from .shortcut import interpolated_noise


class Solved(NamedTuple):
    amplitudes: Array
    weight: Array  # B^T N^-1 B, for the templates B
    on_sky: Array  # B^T N^-1 P; it has no columns unless the CMB counts as noise
    flagged: Mapping[str, int]
    details: dict[str, Any]
    table: NoiseTable | None = None
    warnings: tuple[str, ...] = ()
    converged: bool = True
    iterations: int = 0


class DetectorFit(NamedTuple):
    gains: tuple[Array, ...]  # the columns of gains.csv
    templates: list[dict[str, Any]]
    warnings: list[str]
    solved: Solved


def fit_detector(name: str, model: GainModel, settings: CalibrationSettings, d_ell_uk2: Array) -> DetectorFit:
    solved = (_with_segments if settings.method == "segments" else _with_spectrum)(model, settings)
    names = [f"{template} of detector {name}" if template != GALAXY_STEPS else template for template in model.names]
    amplitudes, covariance = posterior(solved.amplitudes, solved.weight, model.kind, names)
    variance, gains, warnings = np.diag(covariance).copy(), model.kind == 0, list(solved.warnings)
    if solved.on_sky.size:
        variance += np.median(amplitudes[gains]) ** 2 * sky_variance_k2(covariance @ solved.on_sky, d_ell_uk2)
    sigma, (start_s, stop_s) = np.sqrt(variance), model.interval_bounds_s()
    if weak := np.count_nonzero(sigma[gains] > 0.2 * np.abs(amplitudes[gains])):
        warnings.append(f"{weak} of {len(start_s)} gains of {name} are uncertain by more than 20%: too little dipole.")
    labels = ["galaxy" if n == GALAXY else None for n in model.sky.names()] + model.user_templates
    templates = [
        {"template": labels[kind], "detector": name, "amplitude": amplitudes[j], "amplitude_sigma": sigma[j],
         "t_start": start_s[interval := j - model.kind.searchsorted(kind)],
         "t_stop": stop_s[interval if model.names[kind] in (GAIN, GALAXY) else -1]}
        for j, kind in enumerate(model.kind) if labels[kind] is not None
    ]  # fmt: skip
    return DetectorFit(
        (np.full(len(start_s), name), start_s, stop_s, amplitudes[gains], sigma[gains]), templates, warnings, solved
    )


def _with_segments(model: GainModel, settings: CalibrationSettings) -> Solved:
    amplitudes, weight, length_s = fit_segments(problem := model.build(Findings()), settings.segment_s)
    details = {"segment_s": length_s, "cmb_counted_as_noise": False}
    return Solved(amplitudes, weight, np.zeros((len(weight), 0)), problem.flagged, details)


def _with_spectrum(model: GainModel, settings: CalibrationSettings) -> Solved:
    if settings.method == "gls":
        options = Options("reml", 0, settings.despike, settings.stationary, settings.max_iterations, single_tone=True)
        fit = search(Fit(model.build, options, Snapshot(Model())), Watcher())
        layout, solver, noise, table = fit.layout, fit.solver, fit.noise, estimated_table(fit)
        flagged, warnings = {**fit.problem.flagged, "spike": len(fit.findings.places("spikes"))}, noise_warnings(fit)
        outcome = converged(fit), len(fit.model.history)
    else:
        problem = model.build(Findings())
        layout, solver, flagged, warnings = problem.layout, MatrixFreeSolver(problem.design), dict(problem.flagged), []
        noise, dof = interpolated_noise(problem, solver)
        solver.solve(noise)
        table, outcome = tabulate(layout, noise, dof), (solver.converged, 0)
    unlocated = [stream for s in model.segments if (stream := model.streams[s.stream]).lon_deg is None]
    if settings.cmb == "on" and unlocated:
        pointing_frame(unlocated[0], "counting the CMB as noise")
    with_sky = settings.cmb == "on" or (settings.cmb == "auto" and not unlocated and residual_shows_sky(layout, solver))
    if with_sky and settings.cmb == "auto":
        warnings.append("The residual shows a sky, so the gains' errors count the CMB anisotropy as noise.")
    details = {"samples": solver.design.n_good, "cmb_counted_as_noise": with_sky}
    weights = template_weights(layout, solver.system(noise), with_sky)
    return Solved(solver.amplitudes, *weights, flagged, details, table, tuple(warnings), *outcome)

"""The steps of one map: solve, check, and gather the result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._estimation.adaptive import NoiseFit, Options, Problem, Progress, flag_spikes_with
from .._estimation.description import estimated_table, knee_rows, noise_warnings
from .._estimation.noise_table import NoiseTable, known_noise
from .._io.arrays import Checkpoint, fingerprint
from .._io.files import PathName
from .._io.summary import new_summary
from .._limits import MAX_DENSE_PARAMETERS, MAX_SPECTRUM_PIXELS, MAX_SPECTRUM_SAMPLES
from .._model.design import Design
from .._model.noise import Noise
from .._sky.pixelization import Labels
from .._solvers.matrix_free import MatrixFreeSolver
from .._team import Team
from . import checks as checking
from .assembly import Assembly
from .result import MapResult, describe_pixelization


class Stages:
    """Turns each stage's own progress into a share of the whole."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._span, self._done = progress, (0.0, 1.0), 0.0

    def begin(self, name: str, start: float, stop: float) -> None:
        self._span = start, stop
        self(name, 0.0)

    def __call__(self, what: str, fraction: float) -> None:
        self._done = max(self._done, self._span[0] + fraction * (self._span[1] - self._span[0]))
        if self._progress:
            self._progress(what, self._done)


@dataclass
class MapJob:
    assembly: Assembly
    dropped: dict[str, int]
    warnings: list[str]
    problem: Problem = field(init=False)
    solver: MatrixFreeSolver = field(init=False)
    noise: Noise = field(init=False)
    table: NoiseTable = field(init=False)
    first_table: NoiseTable | None = None
    null: Array | None = None
    noiseless: bool = False
    converged: bool = True
    n_spikes: int = 0
    found: dict[str, Any] = field(
        default_factory=lambda: {"iterations": 0, "history": [], "noise_fit": [], "checks": {}}
    )

    def solve_known(self, table: NoiseTable, despike: bool) -> None:
        self.table, self.problem = table, self.assembly.build(table.cuts())
        self.noise = known_noise(table, self.problem.layout)
        self.solver = MatrixFreeSolver(self.problem.design, binned_with=self.noise)
        self.solver.solve(self.noise)
        if despike:
            self.n_spikes = flag_spikes_with(self.problem, self.solver, self.noise)

    def estimate(
        self, options: Options, report: Stages, path: PathName | None, settings: dict[str, Any], kelvin: float | None
    ) -> None:
        resumable: dict[str, Any] = {}
        if path is not None:
            team = self.assembly.team
            job = {key: value for key, value in settings.items() if key not in ("max_iterations", "errors", "checks")}
            checkpoint = Checkpoint(Path(path), lambda: fingerprint(self.assembly.streams, job), team.rank == 0)
            state = team.join([checkpoint.load()] if team.rank == 0 else [])[0]
            resumable = {"state": state, "save": checkpoint.save}
            if state:
                self.found["resumed_from_iteration"] = len(state.history)
        fit = NoiseFit(self.assembly.build, options, report, **resumable).run()
        self.problem, self.solver, self.noise = fit.problem, fit.solver, fit.noise
        self.table, self.first_table = estimated_table(fit), fit.first_table
        self.noiseless, self.converged, self.n_spikes = (fit.noiseless, fit.converged, len(fit.state.spikes))
        rows = knee_rows(estimated_table(fit, local=False), kelvin)
        self.warnings += noise_warnings(fit, rows)
        self.found |= {
            "iterations": len(fit.state.history),
            "history": fit.state.history,
            "noise_fit": rows,
            "common_modes": max(group.n_modes for group in fit.noise.groups),
        }

    def check(self, report: Stages) -> None:
        layout, solver, noise, sky = self.problem.layout, self.solver, self.noise, self.assembly.sky
        system = solver.system(noise)
        done = {"signal_recovery": checking.signal_recovery(layout, system, sky, self.assembly.bilinear)}
        report("checks", 0.4)
        done["unconstrained_modes"] = checking.unconstrained_modes(system)
        report("checks", 0.7)
        solver.residual_dof(noise)  # brings the probes up to date
        self.null, null_check = checking.null_test(layout, solver, noise)
        if not self.noiseless:
            done |= {"null_map": null_check, "whiteness": checking.whiteness(layout, solver, noise)}
        self.found["checks"] = {name: figures for name, (figures, _) in done.items()}
        self.warnings += [warning for _, warning in done.values() if warning]

    def result(self, errors: bool, report: Stages, settings: dict[str, Any], unit: str, frame: str | None) -> MapResult:
        assembly, solver, design = self.assembly, self.solver, self.solver.design
        amplitudes, sigma, method = solver.amplitudes, None, None
        if errors:
            from .._estimation.errors import parameter_sigma

            sigma, method = parameter_sigma(solver.system(self.noise), lambda done: report("error bars", done))
        if not solver.converged:
            self.warnings.append(
                "The map did not converge: the scan constrains some modes very weakly. Use larger pixels."
            )
        if design.n_pixels == 1:
            self.warnings.append("All the samples fall in one pixel, and a map's mean is not measured.")
        if patches := checking.disconnected_patches(design):
            self.warnings.append(patches)
        flagged = {**self.dropped, **assembly.flagged, "spike": self.n_spikes}
        labels = [(name, detector) for name in assembly.templates for detector in assembly.detectors]
        summary = new_summary(
            "map",
            self.converged and solver.converged,
            [*assembly.warnings, *self.warnings],
            **self.found,
            solver_iterations=solver.iterations,
            ranks=assembly.team.size,
            unit=unit,
            frame=frame,
            detectors=assembly.detectors,
            samples=design.n_good,
            flagged={reason: count for reason, count in flagged.items() if count},
            pixels=design.n_pixels,
            pixels_cut=assembly.n_cut_pixels,
            pixelization=describe_pixelization(assembly.pixelization),
            sigma_method=method,
            templates=[
                {"template": name, "detector": detector, "amplitude": amplitudes[j],
                 "amplitude_sigma": None if sigma is None else sigma[j]}
                for j, (name, detector) in enumerate(labels, design.n_sky)
            ],
            settings=settings,
        )  # fmt: skip
        hits = np.zeros(assembly.pixelization.shape, dtype=np.int64)
        hits.reshape(-1)[assembly.sky.pixels] = assembly.sky.hits
        return MapResult(
            self._spread(amplitudes),
            None if sigma is None else self._spread(sigma),
            hits,
            None if self.null is None else self._spread(self.null),
            self.table,
            summary,
            assembly.pixelization,
            _stored_model(design, self.noise) if not isinstance(assembly.pixelization, Labels) else None,
            self.first_table,
        )

    def _spread(self, shared: Array) -> Array:
        design, shape = self.solver.design, self.assembly.pixelization.shape
        full = np.full((design.n_stokes, int(np.prod(shape))), np.nan)
        full[:, self.assembly.sky.pixels] = shared[: design.n_sky].reshape(-1, design.n_stokes).T
        return full.reshape(shape if design.n_stokes == 1 else (3, *shape))


def _stored_model(design: Design, noise: Noise) -> Callable[[], tuple[Design, Noise]] | None:
    """What `estimate_spectrum` needs, for maps that are small enough for it."""
    small = design.n_pixels <= MAX_SPECTRUM_PIXELS and design.n_shared <= MAX_DENSE_PARAMETERS
    if not small or design.n_good > MAX_SPECTRUM_SAMPLES:
        return None
    whole = replace(design, panels=design.team.join(design.panels), team=Team(design.team.threads))
    return lambda: (whole, noise)

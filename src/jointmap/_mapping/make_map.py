"""From timestreams to a map, its noise, its errors and its checks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, InputError, require_choice, require_positive
from .._calibration.apply import in_kelvin
from .._estimation.adaptive import NoiseFit, Options, Problem, Progress, flag_spikes_with
from .._estimation.description import estimated_table, knee_rows, noise_warnings
from .._estimation.loop import ESTIMATORS
from .._estimation.noise_table import NoiseTable, known_noise
from .._io.arrays import Checkpoint, fingerprint
from .._io.files import PathName
from .._io.summary import describe_settings, new_summary
from .._io.tables import read_gains, read_noise
from .._io.units import factor
from .._limits import (
    MAX_DENSE_PARAMETERS,
    MAX_SPECTRUM_PIXELS,
    MAX_SPECTRUM_SAMPLES,
    require_memory,
)
from .._model.design import Design
from .._model.layout import split_streams
from .._model.loading import require_room
from .._model.noise import Noise
from .._sky.dipole import PLANCK_2018, Dipole
from .._sky.healpix import Healpix
from .._sky.pixelization import Labels
from .._solvers.matrix_free import MatrixFreeSolver
from .._team import Team
from .._timestream import Timestream, as_timestreams, common_value, reader_warnings
from . import checks as checking
from .assembly import Assembly
from .pixels import choose_pixelization
from .result import MapResult, describe_pixelization


def make_map(
    data: Timestream | Iterable[Timestream],
    *,
    nside: int | None = None,
    pixel_size_arcmin: float | None = None,
    stokes: str = "I",
    interpolation: str | None = None,
    estimator: str = "reml",
    noise: NoiseTable | PathName | None = None,
    gains: Mapping[str, Array] | PathName | None = None,
    remove_dipole: bool | None = None,
    solar_dipole: tuple[float, float, float] = PLANCK_2018,
    orbital_dipole: bool = True,
    common_modes: int = 3,
    despike: bool = True,
    stationary: bool = False,
    segment_s: float | None = None,
    max_iterations: int = 100,
    errors: bool = True,
    checks: bool = True,
    threads: int | None = None,
    comm: Any = None,
    checkpoint: PathName | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> MapResult:
    """Fit d = P map + templates + n, with the spectrum of the noise n unknown.

    Args:
        data: The timestreams. Their `templates` get an amplitude for each detector.
        nside, pixel_size_arcmin: HEALPix, or a flat patch. With neither, `pixel` holds labels.
        stokes: "I" or "IQU".
        interpolation: "bilinear", the default for coordinates, or "nearest".
        estimator: "reml", which is unbiased, or the paper's "joint" or "marginal".
        noise: Known noise, as a table or its file, in place of the estimate.
        gains: `Calibration.gains`, or a gains.csv, to divide the signal by. The map is then in K.
        remove_dipole: Subtract the dipole first. By default, when there are gains.
        solar_dipole: Its amplitude in microkelvin, and Galactic l and b in degrees.
        orbital_dipole: Add the orbit's, where the data have a velocity or absolute times.
        common_modes: The most noise modes that simultaneous detectors may share, in each band.
        despike: Flag spikes found in the residual.
        stationary: Keep one spectrum a detector, even if the noise changes.
        segment_s: The longest stretch treated as one piece. By default, 2^16 to 2^18 samples.
        max_iterations: Of the final noise loop.
        errors: Compute `sigma`.
        checks: Run the checks that each cost a few more solves.
        threads: By default every core, or one for each MPI rank.
        comm: An mpi4py communicator. Every rank passes all the data, and loads its share.
        checkpoint: A file in which a long estimate saves its state, and from which it resumes.
        progress: Called with a description and the fraction done.

    Raises:
        InputError: The data or a setting cannot be used.
    """
    settings = describe_settings(locals())
    require_choice("stokes", stokes, ("I", "IQU"))
    require_choice("the estimator", estimator, ESTIMATORS)
    require_positive("the segment length", segment_s)
    require_positive("the number of iterations", max_iterations)
    if common_modes < 0:
        raise InputError(f"the number of common modes cannot be {common_modes}")
    team, streams = Team(threads, comm), as_timestreams(data)
    if gains is not None or remove_dipole:
        table = gains if gains is None or isinstance(gains, Mapping) else read_gains(gains)
        dipole = None if remove_dipole is False else Dipole(solar_dipole, orbital_dipole)
        streams = in_kelvin(streams, table, dipole)
    unit, frame = common_value(streams, "unit") or "", common_value(streams, "frame")
    known = noise if noise is None or isinstance(noise, NoiseTable) else read_noise(noise)
    report = _Stages(progress)

    report.begin("reading", 0.0, 0.1)
    job = _Job(*_assemble(streams, team, settings, couple=known is None), reader_warnings(streams))
    settings["interpolation"] = "bilinear" if job.assembly.bilinear else "nearest"
    report.begin("solving", 0.1, 0.6)
    if known is not None:
        job.solve_known(known, despike)
    else:
        options = Options(estimator, common_modes, despike, stationary, max_iterations)
        job.estimate(options, report, checkpoint, settings, factor(unit, "temperature"))
    report.begin("checks", 0.6, 0.8)
    if checks:
        job.check(report)
    report.begin("error bars", 0.8, 1.0)
    return job.result(errors, report, settings, unit, frame)


def _assemble(
    streams: list[Timestream], team: Team, settings: dict[str, Any], couple: bool
) -> tuple[Assembly, dict[str, int]]:
    nside, pixel_arcmin, n_stokes = (
        settings["nside"],
        settings["pixel_size_arcmin"],
        len(settings["stokes"]),
    )
    coordinates = all(s.lon_deg is not None for s in streams) and (nside, pixel_arcmin) != (
        None,
        None,
    )
    interpolation = settings["interpolation"] or ("bilinear" if coordinates else "nearest")
    require_choice("the interpolation", interpolation, ("bilinear", "nearest"))
    if interpolation == "bilinear" and not coordinates:
        raise InputError("bilinear pointing needs coordinates, and an nside or a pixel size")
    corners = 4 if interpolation == "bilinear" else 1
    templates = tuple(dict.fromkeys(name for stream in streams for name in stream.templates))
    require_room(streams, team, 16 + 4 * corners * (1 + n_stokes) + 8 * len(templates))

    def require_map_room(n_pixels: float) -> None:
        needed = n_pixels * (16 + 8 * team.threads + 32 * n_stokes)
        require_memory(
            needed, f"A map of {n_pixels:,.0f} pixels", "Use larger pixels, or a smaller field."
        )

    if nside is not None:
        require_map_room(Healpix(nside).shape[0])
    segments, dropped = split_streams(streams, settings["segment_s"])
    pixelization = choose_pixelization(streams, segments, team, nside, pixel_arcmin)
    require_map_room(float(np.prod(pixelization.shape)))
    couple = couple and settings["common_modes"] > 0 and settings["estimator"] == "reml"
    return Assembly(
        streams, segments, team, pixelization, n_stokes, corners == 4, templates, couple
    ), dropped


class _Stages:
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
class _Job:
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
        self.solver = MatrixFreeSolver(self.problem.design)
        self.solver.start_from_binned(self.noise)
        self.solver.solve(self.noise)
        if despike:
            self.n_spikes = flag_spikes_with(self.problem, self.solver, self.noise)

    def estimate(
        self,
        options: Options,
        report: _Stages,
        path: PathName | None,
        settings: dict[str, Any],
        kelvin: float | None,
    ) -> None:
        resumable: dict[str, Any] = {}
        if path is not None:
            team = self.assembly.team
            job = {
                key: value
                for key, value in settings.items()
                if key not in ("max_iterations", "errors", "checks")
            }
            checkpoint = Checkpoint(
                Path(path), lambda: fingerprint(self.assembly.streams, job), team.rank == 0
            )
            state = team.join([checkpoint.load()] if team.rank == 0 else [])[0]
            resumable = {"state": state, "save": checkpoint.save}
            if state:
                self.found["resumed_from_iteration"] = len(state.history)
        fit = NoiseFit(self.assembly.build, options, report, **resumable).run()
        self.problem, self.solver, self.noise = fit.problem, fit.solver, fit.noise
        self.table, self.first_table = estimated_table(fit), fit.first_table
        self.noiseless, self.converged, self.n_spikes = (
            fit.noiseless,
            fit.converged,
            len(fit.state.spikes),
        )
        rows = knee_rows(estimated_table(fit, local=False), kelvin)
        self.warnings += noise_warnings(fit, rows)
        self.found |= {
            "iterations": len(fit.state.history),
            "history": fit.state.history,
            "noise_fit": rows,
            "common_modes": max(group.n_modes for group in fit.noise.groups),
        }

    def check(self, report: _Stages) -> None:
        layout, solver, noise, sky = self.problem.layout, self.solver, self.noise, self.assembly.sky
        system = solver.system(noise)
        done = {
            "signal_recovery": checking.signal_recovery(layout, system, sky, self.assembly.bilinear)
        }
        report("checks", 0.4)
        done["unconstrained_modes"] = checking.unconstrained_modes(system)
        report("checks", 0.7)
        solver.residual_dof(noise)  # brings the probes up to date
        self.null, null_check = checking.null_test(layout, solver, noise)
        if not self.noiseless:
            done |= {"null_map": null_check, "whiteness": checking.whiteness(layout, solver, noise)}
        self.found["checks"] = {name: figures for name, (figures, _) in done.items()}
        self.warnings += [warning for _, warning in done.values() if warning]

    def result(
        self, errors: bool, report: _Stages, settings: dict[str, Any], unit: str, frame: str | None
    ) -> MapResult:
        assembly, solver, design = self.assembly, self.solver, self.solver.design
        amplitudes, sigma, method = solver.amplitudes, None, None
        if errors:
            from .._estimation.errors import parameter_sigma

            sigma, method = parameter_sigma(
                solver.system(self.noise), lambda done: report("error bars", done)
            )
        if not solver.converged:
            self.warnings.append(
                "The map did not converge: the scan constrains some modes very weakly. Use larger pixels."
            )
        if patches := checking.disconnected_patches(design):
            self.warnings.append(patches)
        flagged = {**self.dropped, **assembly.flagged, "spike": self.n_spikes}
        labels = [
            (name, detector) for name in assembly.templates for detector in assembly.detectors
        ]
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
            _stored_model(design, self.noise)
            if not isinstance(assembly.pixelization, Labels)
            else None,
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

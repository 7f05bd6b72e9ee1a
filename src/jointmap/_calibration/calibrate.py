"""Section 4: each detector's gain from the dipole, with its noise unknown."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError, NoSamplesError
from .._estimation.description import estimated_table, noise_warnings
from .._estimation.fit import Options, State
from .._estimation.noise_table import tabulate
from .._estimation.search import Watcher, converged, search
from .._io.maps import SkyMap, read_sky_map
from .._io.summary import Summary
from .._io.tables import GAIN_COLUMNS, read_d_ell
from .._io.units import factor
from .._model.findings import Findings
from .._model.layout import split_streams
from .._model.loading import require_room
from .._noise_table import NoiseTable, join_tables
from .._settings import CalibrationSettings, PathName, keywords_of
from .._sky.dipole import Dipole, pointing_frame
from .._solvers.matrix_free import MatrixFreeSolver
from .._team import Team
from .._timestream import Timestream, as_timestreams, reader_warnings
from .amplitudes import posterior, template_weights
from .anisotropy import PLATEAU_D_ELL_UK2, residual_shows_sky, sky_variance_k2
from .design import GAIN, GALAXY, GALAXY_STEPS, Assembly, SkyModel
from .result import Calibration
from .segments_method import fit_segments
from .shortcut import interpolated_noise


@dataclass(frozen=True, kw_only=True)
class CalibrationSummary(Summary):
    iterations: int
    dipole: list[str]
    detectors: dict[str, dict[str, Any]]
    flagged: dict[str, int]
    templates: list[dict[str, Any]]


@keywords_of(CalibrationSettings)
def calibrate(data: Timestream | Iterable[Timestream], settings: CalibrationSettings) -> Calibration:
    """Fit d = gain x dipole + templates + n for each detector.

    Args:
        data: Timestreams with `dipole_k`, or with coordinates and a `frame`. Their `templates` are
            fitted too, and so marginalised in the gains' errors.

    Raises:
        InputError: The data or a setting cannot be used.
    """
    method, cmb_spectrum, segment_s, progress = (
        settings.method,
        settings.cmb_spectrum,
        settings.segment_s,
        settings.progress,
    )
    cmb = "on" if settings.cmb == "auto" and cmb_spectrum is not None else settings.cmb
    if cmb == "on" and method == "segments":
        raise InputError("the segment method assumes white noise, and cannot count the CMB")
    team, streams = Team(settings.threads), as_timestreams(data)
    require_room(streams, team, 64)
    sky, warnings = _sky_model(
        Dipole(settings.solar_dipole, settings.orbital_dipole),
        settings.mask,
        settings.galaxy,
        settings.galaxy_amplitude,
    )
    d_ell = PLATEAU_D_ELL_UK2 if cmb_spectrum is None else cmb_spectrum
    job = _Job(
        method,
        Options("reml", 0, settings.despike, settings.stationary, settings.max_iterations, single_tone=True),
        cmb,
        d_ell if isinstance(d_ell, np.ndarray) else read_d_ell(d_ell),
        segment_s,
        [*reader_warnings(streams), *warnings],
    )
    segments, dropped = split_streams(streams, None if method == "segments" else segment_s)
    origin_s = min((segment.start_s for segment in segments), default=0.0)
    names = sorted({stream.detector for stream in streams})
    failure = NoSamplesError("too few samples: no segment has four")
    for i, name in enumerate(names):
        if progress:
            progress(f"detector {name}", i / len(names))
        own = [segment for segment in segments if streams[segment.stream].detector == name]
        try:
            if not own:
                raise failure
            job.fit(name, Assembly(streams, own, team, sky, origin_s, settings.gain_interval_s))
        except NoSamplesError as error:
            failure = error
            job.warnings.append(f"Detector {name} is dead or constant, and was dropped: {error}")
    if not job.gains:
        raise failure
    summary = CalibrationSummary(
        command="calibrate",
        converged=job.converged,
        warnings=list(dict.fromkeys(job.warnings)),
        iterations=job.iterations,
        dipole=sorted({sky.dipole.describe(stream) for stream in streams}),
        detectors=job.details,
        flagged=dict(dropped + job.flagged),
        templates=job.templates,
        settings=settings.record(),
    )
    gains = dict(zip(GAIN_COLUMNS, map(np.concatenate, zip(*job.gains, strict=True)), strict=True))
    return Calibration(gains, join_tables(job.tables) if job.tables else None, summary.as_json())


def _sky_model(
    dipole: Dipole, mask: Array | PathName | None, galaxy: Array | PathName | None, amplitude: str
) -> tuple[SkyModel, list[str]]:
    maps = [
        None if given is None else SkyMap(given.astype(float)) if isinstance(given, np.ndarray) else read_sky_map(given)
        for given in (mask, galaxy)
    ]
    warnings = [text for sky in maps if sky for text in sky.assumptions]
    sky = SkyModel(dipole, maps[0], maps[1])
    if amplitude == "free":
        return sky, warnings
    if sky.galaxy is None:
        raise InputError("a Galaxy with the same amplitude as the dipole needs a Galaxy map")
    if not sky.galaxy.unit and not isinstance(galaxy, np.ndarray):
        warnings.append(f"{galaxy} states no unit, and was assumed to be in K.")
    if (kelvin := factor(sky.galaxy.unit or "K", "temperature")) is None:
        raise InputError(
            f"{galaxy} is in {sky.galaxy.unit}, not K, mK or uK of CMB temperature, so it cannot share "
            "the dipole's amplitude. Leave its amplitude free."
        )
    return replace(sky, galaxy_kelvin=kelvin), warnings


@dataclass
class _Job:
    method: str
    options: Options
    cmb: str
    d_ell_uk2: Array
    segment_s: float | None
    warnings: list[str]
    converged: bool = True
    iterations: int = 0
    gains: list[tuple[Array, ...]] = field(default_factory=list)
    tables: list[NoiseTable] = field(default_factory=list)
    templates: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, dict[str, Any]] = field(default_factory=dict)
    flagged: Counter[str] = field(default_factory=Counter)

    def fit(self, name: str, assembly: Assembly) -> None:
        if self.method == "segments":
            amplitudes, weight, length_s = fit_segments(assembly.build(Findings()), self.segment_s)
            on_sky, self.details[name] = np.zeros((len(weight), 0)), {"segment_s": length_s}
        else:
            amplitudes, weight, on_sky = self._fit_with_spectrum(name, assembly)
        names = [
            f"{template} of detector {name}" if template != GALAXY_STEPS else template for template in assembly.names
        ]
        amplitudes, covariance = posterior(amplitudes, weight, assembly.kind, names)
        variance, gains = np.diag(covariance).copy(), assembly.kind == 0
        self.details[name]["cmb_counted_as_noise"] = bool(on_sky.size)
        if on_sky.size:
            variance += np.median(amplitudes[gains]) ** 2 * sky_variance_k2(covariance @ on_sky, self.d_ell_uk2)
        sigma, (start_s, stop_s) = np.sqrt(variance), assembly.interval_bounds_s()
        self.gains.append((np.full(len(start_s), name), start_s, stop_s, amplitudes[gains], sigma[gains]))
        self.flagged += assembly.flagged
        if weak := np.count_nonzero(sigma[gains] > 0.2 * np.abs(amplitudes[gains])):
            self.warnings.append(
                f"{weak} of {len(start_s)} gains of {name} are uncertain by more than 20%: too little dipole."
            )
        labels = ["galaxy" if n == GALAXY else None for n in assembly.sky.names()] + assembly.user_templates
        for j, kind in enumerate(assembly.kind):
            if labels[kind] is not None:
                interval = j - assembly.kind.searchsorted(kind)
                local = assembly.names[kind] in (GAIN, GALAXY)
                self.templates.append(
                    {"template": labels[kind], "detector": name, "amplitude": amplitudes[j],
                     "amplitude_sigma": sigma[j], "t_start": start_s[interval],
                     "t_stop": stop_s[interval if local else -1]}
                )  # fmt: skip

    def _fit_with_spectrum(self, name: str, assembly: Assembly) -> tuple[Array, Array, Array]:
        if self.method == "gls":
            fit = search(assembly.build, self.options, Watcher(), State())
            layout, solver, noise = fit.layout, fit.solver, fit.noise
            self.tables.append(estimated_table(fit))
            self.warnings += noise_warnings(fit)
            self.converged &= converged(fit)
            self.iterations = max(self.iterations, len(fit.state.history))
            self.flagged["spike"] += len(fit.state.findings.spikes)
        else:
            problem = assembly.build(Findings())
            layout, solver = problem.layout, MatrixFreeSolver(problem.design)
            noise, dof = interpolated_noise(problem, solver)
            solver.solve(noise)
            self.tables.append(tabulate(layout, noise, dof))
            self.converged &= solver.converged
        self.details[name] = {"samples": solver.design.n_good}
        streams = [assembly.streams[segment.stream] for segment in assembly.segments]
        located = all(stream.lon_deg is not None for stream in streams)
        if self.cmb == "on" and not located:
            pointing_frame(next(s for s in streams if s.lon_deg is None), "counting the CMB as noise")
        with_sky = self.cmb == "on" or (self.cmb == "auto" and located and residual_shows_sky(layout, solver))
        if with_sky and self.cmb == "auto":
            self.warnings.append("The residual shows a sky, so the gains' errors count the CMB anisotropy as noise.")
        return solver.amplitudes, *template_weights(layout, solver.system(noise), with_sky)

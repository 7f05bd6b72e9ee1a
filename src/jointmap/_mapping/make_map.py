"""From timestreams to a map, its noise, its errors and its checks."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base import Array, InputError, require_choice, require_positive
from .._calibration.apply import in_kelvin
from .._estimation.adaptive import Options
from .._estimation.loop import ESTIMATORS
from .._estimation.noise_table import NoiseTable
from .._io.files import PathName
from .._io.summary import describe_settings
from .._io.tables import read_gains, read_noise
from .._io.units import factor
from .._limits import require_memory
from .._model.layout import split_streams
from .._model.loading import require_room
from .._sky.dipole import PLANCK_2018, Dipole
from .._sky.healpix import Healpix
from .._team import Team
from .._timestream import Timestream, as_timestreams, common_value, reader_warnings
from .assembly import Assembly
from .job import MapJob, Stages
from .pixels import choose_pixelization
from .result import MapResult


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
    report = Stages(progress)

    report.begin("reading", 0.0, 0.1)
    job = MapJob(*_assemble(streams, team, settings, couple=known is None), reader_warnings(streams))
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
    nside, pixel_arcmin, n_stokes = (settings["nside"], settings["pixel_size_arcmin"], len(settings["stokes"]))
    coordinates = all(s.lon_deg is not None for s in streams) and (nside, pixel_arcmin) != (None, None)
    interpolation = settings["interpolation"] or ("bilinear" if coordinates else "nearest")
    require_choice("the interpolation", interpolation, ("bilinear", "nearest"))
    if interpolation == "bilinear" and not coordinates:
        raise InputError("bilinear pointing needs coordinates, and an nside or a pixel size")
    corners = 4 if interpolation == "bilinear" else 1
    templates = tuple(dict.fromkeys(name for stream in streams for name in stream.templates))
    require_room(streams, team, 16 + 4 * corners * (1 + n_stokes) + 8 * len(templates))

    def require_map_room(n_pixels: float) -> None:
        needed = n_pixels * (16 + 8 * team.threads + 32 * n_stokes)
        require_memory(needed, f"A map of {n_pixels:,.0f} pixels", "Use larger pixels, or a smaller field.")

    if nside is not None:
        require_map_room(Healpix(nside).shape[0])
    segments, dropped = split_streams(streams, settings["segment_s"])
    pixelization = choose_pixelization(streams, segments, team, nside, pixel_arcmin)
    require_map_room(float(np.prod(pixelization.shape)))
    couple = couple and settings["common_modes"] > 0 and settings["estimator"] == "reml"
    return Assembly(streams, segments, team, pixelization, n_stokes, corners == 4, templates, couple), dropped

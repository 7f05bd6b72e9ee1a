"""Section 4: each detector's gain from the dipole, with its noise unknown."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError, NoSamplesError
from .._keywords import keywords_of
from .._model.layout import split_streams
from .._model.loading import require_room
from .._model.located import on_the_sky
from .._noise_table import join_tables
from .._readers.sky_maps import SkyMap, read_sky_map
from .._readers.tables import GAIN_COLUMNS, read_d_ell
from .._results.calibration_result import Calibration
from .._results.summary import Summary
from .._settings import CalibrationSettings, PathName
from .._sky.dipole import Dipole
from .._team import Team
from .._timestream import Timestream, as_timestreams, reader_notes, reader_warnings
from .._units import factor
from .anisotropy import PLATEAU_D_ELL_UK2
from .design import GainModel, SkyModel
from .detector import DetectorFit, fit_detector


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
    team, streams = Team(settings.threads), on_the_sky(as_timestreams(data), settings.site, False)
    require_room(streams, team, 64)
    sky, warnings = _sky_model(Dipole(settings.solar_dipole, settings.orbital_dipole), settings)
    d_ell = PLATEAU_D_ELL_UK2 if cmb_spectrum is None else cmb_spectrum
    d_ell_uk2 = d_ell if isinstance(d_ell, np.ndarray) else read_d_ell(d_ell)
    warnings = [*reader_warnings(streams), *warnings]
    segments, dropped = split_streams(streams, None if method == "segments" else segment_s)
    origin_s = min((segment.start_s for segment in segments), default=0.0)
    names = sorted({stream.detector for stream in streams})
    failure = NoSamplesError("too few samples: no segment has four")
    fits: dict[str, DetectorFit] = {}
    for i, name in enumerate(names):
        if progress:
            progress(f"detector {name}", i / len(names))
        own = [segment for segment in segments if streams[segment.stream].detector == name]
        try:
            if not own:
                raise failure
            model = GainModel(streams, own, team, sky, origin_s, settings.gain_interval_s)
            fits[name] = fit_detector(name, model, replace(settings, cmb=cmb), d_ell_uk2)
            warnings += fits[name].warnings
        except NoSamplesError as error:
            failure = error
            warnings.append(f"Detector {name} is dead or constant, and was dropped: {error}")
    if not fits:
        raise failure
    solved = [fit.solved for fit in fits.values()]
    summary = CalibrationSummary(
        command="calibrate",
        converged=all(part.converged for part in solved),
        warnings=list(dict.fromkeys(warnings)),
        notes=reader_notes(streams),
        iterations=max(part.iterations for part in solved),
        dipole=sorted({sky.dipole.describe(stream) for stream in streams}),
        detectors={name: part.details for name, part in zip(fits, solved, strict=True)},
        flagged=dict(sum((Counter(part.flagged) for part in solved), dropped)),
        templates=[row for fit in fits.values() for row in fit.templates],
        settings=settings.record(),
    )
    columns = map(np.concatenate, zip(*(fit.gains for fit in fits.values()), strict=True))
    tables = [part.table for part in solved if part.table]
    return Calibration(
        dict(zip(GAIN_COLUMNS, columns, strict=True)), join_tables(tables) if tables else None, summary.as_json()
    )


def _sky_map(given: Array | PathName | None, column: str | None, option: str) -> SkyMap | None:
    if given is None:
        return None
    return SkyMap(given.astype(float)) if isinstance(given, np.ndarray) else read_sky_map(given, column, option)


def _sky_model(dipole: Dipole, settings: CalibrationSettings) -> tuple[SkyModel, list[str]]:
    galaxy, amplitude = settings.galaxy, settings.galaxy_amplitude
    maps = [
        _sky_map(settings.mask, settings.mask_column, "--mask-column"),
        _sky_map(galaxy, settings.galaxy_column, "--galaxy-column"),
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

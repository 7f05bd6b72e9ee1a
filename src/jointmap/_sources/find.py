"""From a finished map to its catalogue."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, counted
from .._errors import InputError
from .._keywords import keywords_of
from .._readers.places import read_places
from .._results.map_result import MapResult, describe_pixelization, load_map
from .._results.sources_result import SourcesResult
from .._results.summary import Summary
from .._settings import PathName, SourceSettings
from .._sky.sphere import lon_lat_deg, rotation, unit_vectors
from .._stages import Stages
from .beam import Beam
from .beam_fit import fit_beam
from .catalogue import Columns, aperture_fluxes, point_columns, polarised_columns, stokes_fluxes
from .detection import MOST_SOURCES, SURE, Found, detect
from .filters import Layer
from .fitting import Sources
from .layers import assumptions, layer_of, stated_beam

_FEWEST_PIXELS_A_BEAM = 1.8  # with fewer, a peak depends on where it falls in its pixel


@dataclass(frozen=True, kw_only=True)
class SourcesSummary(Summary):
    sources: int
    expected_false: float | None
    depth: float
    beam_fwhm_arcmin: float
    beam: dict[str, Any]
    filter: dict[str, Any]
    factor: float | None
    factor_sigma: float | None
    unit: str
    frame: str | None
    tracked: bool
    header: dict[str, Any]
    pixelization: dict[str, Any]


@keywords_of(SourceSettings)
def find_sources(result: MapResult | PathName, settings: SourceSettings) -> SourcesResult:
    """Filter a map with its beam, and list its point sources with their fluxes.

    Args:
        result: What `make_map` returned, or its folder.

    Raises:
        InputError: The map has no beam and no source to fit one on, or a setting cannot be used.
    """
    result = result if isinstance(result, MapResult) else load_map(result)
    stage = Stages(settings.progress, {"beam": 2, "sources": 2, "fluxes": 1}).begin
    layer, notes = layer_of(result), assumptions(result)
    given, names = (np.zeros((0, 3)), None) if settings.at is None else _places(settings.at, result, layer, notes)
    stage("beam")
    beam, beam_covariance, origin = _beam(result, layer, settings, notes)
    stage("sources")
    distinct, index = np.unique(given[inside := layer.field.nearest(given)[1]], axis=0, return_inverse=True)
    threshold = settings.threshold if settings.at is None else SURE
    found = detect(layer, beam, Sources.at(distinct, held=True), threshold, origin == "fitted")
    stage("fluxes")
    columns = _columns(result, found, beam_covariance, settings, notes)
    if settings.at is not None:  # the given places are the first sources
        rows = np.zeros(len(given), int)
        rows[inside] = index.ravel()
        columns = {name: np.where(inside, values[rows], np.nan) for name, values in columns.items()}
        columns |= dict(zip(("lon_deg", "lat_deg"), lon_lat_deg(given), strict=True))
        columns |= {} if names is None else {"name": names}
    columns = {name: values[np.argsort(-columns["flux"], kind="stable")] for name, values in columns.items()}
    filtered, sigma = _filtered(found)
    factor, factor_sigma = _factor(columns, settings)
    described, stiffness = _described(beam, beam_covariance, layer.field.pixel_arcmin), found.depth.filter.stiffness
    cards = {
        "BMAJ": described["major_arcmin"] / 60,
        "BMIN": described["minor_arcmin"] / 60,
        "BPA": described["angle_deg"],
    }
    summary = SourcesSummary(
        command="sources", converged=True, warnings=_warnings(result, found), notes=notes, settings=settings.record(),
        sources=len(columns["flux"]), depth=float(np.median(sigma)),
        expected_false=found.depth.expected_false(found.factor, settings.threshold) if settings.at is None else None,
        beam_fwhm_arcmin=beam.fwhm * layer.field.pixel_arcmin, beam=described | {"origin": origin},
        filter={"knee_beams": stiffness.knee, "stripes": stiffness.direction is not None},
        factor=factor, factor_sigma=factor_sigma, unit=result.summary["unit"], frame=result.summary["frame"],
        tracked=bool(result.summary["settings"].get("track")), header=result.summary.get("header", {}) | cards,
        pixelization=describe_pixelization(layer.field.grid),
    )  # fmt: skip
    maps = map(layer.field.as_map, (filtered, sigma, filtered / sigma, layer.values))
    return SourcesResult(columns, next(maps), next(maps), next(maps), summary.as_json(), layer.field.grid, next(maps))


def _places(
    table: Mapping[str, Array] | PathName, result: MapResult, layer: Layer, notes: list[str]
) -> tuple[Array, Array | None]:
    """In the map's frame; and their names, if they have any."""
    columns, frame, remarks = (table, None, []) if isinstance(table, Mapping) else read_places(Path(table))
    if not {"lon_deg", "lat_deg"} <= set(columns):
        raise InputError("the places need the columns lon_deg and lat_deg")
    lon, lat = (np.atleast_1d(np.asarray(columns[name], float)) for name in ("lon_deg", "lat_deg"))
    if len(wild := np.flatnonzero(~(np.isfinite(lon) & (np.abs(lat) <= 90)))):
        raise InputError(f"place number {wild[0] + 1}, ({lon[wild[0]]:g}, {lat[wild[0]]:g}), is not on the sky")
    if len(lon) > MOST_SOURCES:
        raise InputError(f"{len(lon):,} places are more than the {MOST_SOURCES:,} that are fitted at once")
    own = result.summary["frame"]
    places = unit_vectors(lon, lat) @ (rotation(frame, own).T if frame and own else np.eye(3))
    if not (inside := layer.field.nearest(places)[1]).any():
        middle = lon_lat_deg(layer.field.directions.mean(axis=0))
        raise InputError("none of the places lies in the map, which is around ({:.4f}, {:.4f})".format(*middle))
    notes += remarks + [f"The map does not cover {counted(int(np.sum(~inside)), 'place')}."] * (not inside.all())
    return places, np.atleast_1d(columns["name"]).astype(str) if "name" in columns else None


def _beam(result: MapResult, layer: Layer, settings: SourceSettings, notes: list[str]) -> tuple[Beam, Array, str]:
    """Also the covariance of its numbers, and where it came from."""
    arcmin = layer.field.pixel_arcmin
    if settings.beam_fwhm_arcmin is not None:
        beam, origin = Beam.of(settings.beam_fwhm_arcmin / arcmin), "as given"
    elif stated := stated_beam(result, arcmin):
        beam, origin = stated, "from the map's header"
    else:
        notes.append(
            "The beam was fitted on the sources, which were taken to be points. The fluxes' errors allow for it."
        )
        return *fit_beam(layer), "fitted"
    if not 0.1 < beam.fwhm < (side := np.sqrt(len(layer.field))) / 2:
        raise InputError(
            f"a beam of {beam.fwhm * arcmin:g} arcmin does not suit a map of about {side * arcmin:.3g} arcmin, in "
            f"pixels of {arcmin:.3g}. Check that --beam-fwhm is in arcminutes."
        )
    return beam, np.zeros((3, 3)), origin


def _described(beam: Beam, covariance: Array, pixel_arcmin: float) -> dict[str, Any]:
    (major, minor, angle_deg), share = beam.axes, np.sqrt(covariance[0, 0]) / (2 * beam.variance)
    return {
        "major_arcmin": major * pixel_arcmin, "minor_arcmin": minor * pixel_arcmin, "angle_deg": angle_deg,
        "fwhm_sigma_arcmin": (share and np.hypot(share, beam.pixel_error)) * beam.fwhm * pixel_arcmin,
    }  # fmt: skip


def _columns(
    result: MapResult, found: Found, beam_covariance: Array, settings: SourceSettings, notes: list[str]
) -> Columns:
    (sources, beam, _), radii = found.fitted, settings.aperture_arcmin
    listed = found.snr >= settings.threshold if settings.at is None else sources.held
    columns = {name: values[listed] for name, values in point_columns(found, beam_covariance).items()}
    if radii is not None:
        flux, sigma = (
            aperture_fluxes(result, 0, beam, sources.places[listed], radii, notes) if listed.any() else np.zeros((2, 0))
        )
        columns |= {"point_flux": columns["flux"], "point_flux_sigma": columns["flux_sigma"]}
        through_beam = flux * np.sqrt(beam_covariance[0, 0]) / beam.variance
        columns |= {"flux": flux, "flux_sigma": np.hypot(sigma, through_beam), "snr": flux / sigma}
    if result.map.ndim > result.hits.ndim:
        q, u = (stokes_fluxes(result, j, beam, sources.places, radii)[:, listed] for j in (1, 2))
        columns |= polarised_columns(*q, *u)
    return columns


def _filtered(found: Found) -> tuple[Array, Array]:
    """The flux of a lone source at each pixel, and its error."""
    depth = found.depth
    return depth.scores(depth.filter.layer.values)[0] / depth.weight[0], np.sqrt(found.factor[0] / depth.weight[0])


def _factor(columns: Columns, settings: SourceSettings) -> tuple[float | None, float | None]:
    if settings.known_flux is None:
        return None, None
    if not (len(columns["snr"]) and columns["snr"][0] >= SURE):
        raise InputError(f"--known-flux needs a calibrator, and the map has no source of {SURE:g} sigma")
    factor = settings.known_flux / columns["flux"][0]
    return factor, factor * columns["flux_sigma"][0] / columns["flux"][0]


def _warnings(result: MapResult, found: Found) -> list[str]:
    warnings = [f"Of the map: {warning}" for warning in result.warnings]
    if (width := found.fitted.beam.axes[1]) < _FEWEST_PIXELS_A_BEAM:
        warnings.append(f"The beam is only {width:.1f} pixels wide, so fluxes may be off. Map with smaller pixels.")
    if np.count_nonzero(~found.fitted.sources.held) >= MOST_SOURCES:
        warnings.append(
            f"The search stopped at {MOST_SOURCES:,} sources. Raise --threshold, or map a part with --size."
        )
    return warnings

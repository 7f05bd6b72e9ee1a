"""A finished map's bandpowers, by the method that suits it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._errors import InputError
from .._keywords import keywords_of
from .._limits import MAX_DENSE_PARAMETERS, MAX_SPECTRUM_PIXELS, MAX_SPECTRUM_SAMPLES
from .._results.map_result import MapResult, load_map
from .._results.spectrum_result import SpectrumResult
from .._results.summary import Summary
from .._settings import PathName, Progress, SpectrumSettings
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.pixelization import Labels
from .._stages import Stages
from .bins import reported_edges, with_outer_bands
from .cross import pseudo_bandpowers, seen_by_all
from .exact import exact_bandpowers
from .pseudo import PAIRS
from .signal import Smoothing
from .weights import given_mask, tapered, without_leaks

_FEWEST_PIXELS = 30


@dataclass(frozen=True, kw_only=True)
class SpectrumSummary(Summary):
    method: str
    log_likelihood: float | None
    pixels: int
    unit: str
    frame: str | None
    marginalised_bands: list[Array]


class _Found(NamedTuple):
    method: str
    columns: dict[str, Array]
    covariance: Array
    weights: Array
    warnings: list[str]
    converged: bool = True
    wiener: tuple[Array | None, Array | None] = (None, None)
    log_likelihood: float | None = None
    marginalised_bands: Sequence[Array] = ()


@keywords_of(SpectrumSettings)
def estimate_spectrum(result: MapResult | PathName, settings: SpectrumSettings) -> SpectrumResult:
    """Bandpowers of a map: TT and, for IQU, EE, BB, TE, TB and EB.

    A small map's TT maximises the exact likelihood. All else is from pseudo-spectra. A large map needs splits.

    Args:
        result: What `make_map` returned, or its folder.

    Raises:
        InputError: The map is large and has no splits, or a setting cannot be used.
    """
    fwhm_arcmin = settings.beam_fwhm_arcmin
    mapped = result if isinstance(result, MapResult) else load_map(result)
    if isinstance(grid := mapped._pixelization, Labels):
        raise InputError("this map's pixels have no place on the sky. Make it with --nside or --pixel-size.")
    if not 0 <= fwhm_arcmin < np.inf:
        raise InputError(f"the beam's width cannot be {fwhm_arcmin}")
    mask, exact = given_mask(settings, grid, mapped.summary["frame"]), _takes_the_likelihood(mapped, settings.method)
    seen = np.isfinite(mapped.map.reshape(-1, mapped.hits.size)[0]) if exact else seen_by_all(mapped)
    used = seen if mask is None else seen & (mask > (0.5 if exact else 0))
    if used.sum() < _FEWEST_PIXELS and (mask is not None or not exact):
        raise InputError(f"{used.sum()} pixels are too few for a spectrum. The mask or the splits leave no more.")
    edges = reported_edges(grid, used.sum(), settings.bins, fwhm_arcmin, exact)
    both = exact and mapped.map.size > mapped.hits.size and settings.method == "auto"
    stage, notes = Stages(settings.progress, {"likelihood": exact, "pseudo-spectra": both or not exact}).begin, []
    if exact:
        found = _by_likelihood(mapped, grid, used, edges, settings, stage("likelihood"))
    else:
        found = _by_pseudo_spectra(mapped, grid, mask, edges, settings, stage("pseudo-spectra"))
    if both:
        try:
            found = _with_polarisation(
                found, _by_pseudo_spectra(mapped, grid, mask, edges, settings, stage("pseudo-spectra"))
            )
        except InputError as error:
            notes.append(f"There are no spectra of polarisation: {error}")
    summary = SpectrumSummary(
        command="spectrum",
        converged=found.converged,
        warnings=found.warnings + ["The map itself had not converged."] * (not mapped.converged),
        notes=notes,
        method=found.method,
        log_likelihood=found.log_likelihood,
        pixels=int(used.sum()),
        unit=mapped.summary["unit"],
        frame=mapped.summary["frame"],
        settings=settings.record(),
        marginalised_bands=list(found.marginalised_bands),
    )
    columns, weights = {"l_lo": edges[:-1], "l_hi": edges[1:], **found.columns}, found.weights.reshape(grid.shape)
    return SpectrumResult(columns, found.covariance, *found.wiener, summary.as_json(), grid, weights=weights)


def _smoothing(mapped: MapResult, settings: SpectrumSettings) -> Smoothing:
    bilinear = mapped.summary.get("settings", {}).get("interpolation") == "bilinear"
    return Smoothing(settings.beam_fwhm_arcmin, settings.pixel_window, bilinear and "pixel_values" in mapped.summary)


def _by_likelihood(
    mapped: MapResult, grid: Healpix | Patch, used: Array, edges: Array, settings: SpectrumSettings, progress: Progress
) -> _Found:
    edges, reported = with_outer_bands(grid, edges, settings.beam_fwhm_arcmin)
    transfer = _smoothing(mapped, settings).transfer(grid, edges[-1])
    best = exact_bandpowers(mapped, grid, used, edges, reported, transfer, progress)
    covariance, (lower, upper) = best.covariance[reported, reported], best.intervals[:, reported]
    sigma = np.sqrt(np.diag(covariance))
    return _Found(
        "exact likelihood",
        {"d_ell": best.d_ell[reported], "d_ell_sigma": sigma, "d_ell_lower": lower, "d_ell_upper": upper},
        covariance,
        used.astype(float),
        ["The bandpowers did not converge. Use fewer, wider bins."] * (not best.converged),
        best.converged,
        (best.wiener[0], best.wiener[1]),
        best.log_likelihood,
        [edges[i : i + 2] for i in range(len(edges) - 1) if not reported.start <= i < reported.stop],
    )


def _by_pseudo_spectra(
    mapped: MapResult,
    grid: Healpix | Patch,
    mask: Array | None,
    edges: Array,
    settings: SpectrumSettings,
    progress: Progress,
) -> _Found:
    seen = seen_by_all(mapped)
    weights = (
        without_leaks(grid, tapered(grid, seen, mapped.hits.ravel()), mapped.map, edges)
        if mask is None and seen.any()
        else seen * (0.0 if mask is None else mask)
    )
    if weights.sum() < _FEWEST_PIXELS:
        raise InputError("too few pixels have a value in every split, and lie away from the edge")
    found = pseudo_bandpowers(mapped, grid, weights, edges, _smoothing(mapped, settings), progress)
    columns: dict[str, Array] = {}
    for pair, values, sigma in zip(PAIRS, found.d_ell, found.sigma, strict=False):
        key = "d_ell" if pair == "tt" else f"d_ell_{pair}"
        columns |= {key: values, f"{key}_sigma": sigma}
    shared = mapped.splits and mapped.summary["splits"]["by"] == "detector" and mapped.summary["common_modes"]
    return _Found(
        f"cross-spectra of {len(mapped.splits)} splits" if mapped.splits else "pseudo-spectra less simulated noise",
        columns,
        found.correlation * np.outer(found.sigma[0], found.sigma[0]),
        weights,
        ["The splits share noise, which adds to these spectra. Split by time instead."] * bool(shared),
    )


def _with_polarisation(exact: _Found, pseudo: _Found) -> _Found:
    return exact._replace(
        method=f"{exact.method} for TT, and {pseudo.method} for polarisation",
        columns=pseudo.columns | exact.columns,
        weights=pseudo.weights,
        warnings=exact.warnings + pseudo.warnings,
    )


def _takes_the_likelihood(mapped: MapResult, method: str) -> bool:
    exact = mapped._model is not None and method != "splits"
    if exact or (mapped.splits and method != "exact"):
        return exact
    if method == "splits":
        raise InputError("this map has no splits. Add --splits 2 to `jointmap map`.")
    raise InputError(
        f"the exact spectrum has a limit of {MAX_SPECTRUM_PIXELS:,} pixels, {MAX_DENSE_PARAMETERS:,} unknowns and "
        f"{MAX_SPECTRUM_SAMPLES:,} samples. This map has {mapped.summary['pixels']:,} pixels from "
        f"{mapped.summary['samples']:,} samples. "
        + (
            "Leave out --method."
            if mapped.splits
            else "Add --splits 2 to `jointmap map`, for cross-spectra at any size."
        )
    )

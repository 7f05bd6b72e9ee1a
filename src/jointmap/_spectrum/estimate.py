"""A finished map's bandpowers, by the method that suits it."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from .._errors import InputError
from .._limits import MAX_DENSE_PARAMETERS, MAX_SPECTRUM_PIXELS, MAX_SPECTRUM_SAMPLES
from .._results.map_result import MapResult, load_map
from .._results.spectrum_result import SpectrumResult
from .._results.summary import Summary
from .._settings import PathName, SpectrumSettings, keywords_of
from .._sky.pixelization import Labels
from .bins import reported_edges, with_outer_bands
from .cross import pseudo_bandpowers, seen_by_all
from .exact import exact_bandpowers
from .pseudo import PAIRS
from .signal import transfer_function
from .weights import given_mask, tapered

_FEWEST_PIXELS = 30


@dataclass(frozen=True, kw_only=True)
class SpectrumSummary(Summary):
    method: str
    log_likelihood: float | None
    pixels: int
    unit: str
    frame: str | None
    marginalised_bands: list[Array]


@keywords_of(SpectrumSettings)
def estimate_spectrum(result: MapResult | PathName, settings: SpectrumSettings) -> SpectrumResult:
    """Bandpowers of a map: TT and, for IQU, EE, BB, TE, TB and EB.

    A small map's TT maximises the exact likelihood. All else is from pseudo-spectra. A large map needs splits.

    Args:
        result: What `make_map` returned, or its folder.

    Raises:
        InputError: The map is large and has no splits, or a setting cannot be used.
    """
    progress, fwhm_arcmin = settings.progress or (lambda what, fraction: None), settings.beam_fwhm_arcmin
    mapped = result if isinstance(result, MapResult) else load_map(result)
    if isinstance(grid := mapped._pixelization, Labels):
        raise InputError("this map's pixels have no place on the sky. Make it with --nside or --pixel-size.")
    if not 0 <= fwhm_arcmin < np.inf:
        raise InputError(f"the beam's width cannot be {fwhm_arcmin}")
    mask, hits = given_mask(settings, grid, mapped.summary["frame"]), mapped.hits.ravel()
    exact = _takes_the_likelihood(mapped, settings.method)
    pseudo = not exact or (mapped.map.size > hits.size and settings.method == "auto")
    seen = hits > 0 if exact else seen_by_all(mapped)
    used = seen if mask is None else seen & (mask > (0.5 if exact else 0))
    if used.sum() < _FEWEST_PIXELS and (mask is not None or not exact):
        raise InputError(f"{used.sum()} pixels are too few for a spectrum. The mask or the splits leave no more.")
    edges = reported_edges(grid, used.sum(), settings.bins, fwhm_arcmin, exact)
    columns, methods, notes = {"l_lo": edges[:-1], "l_hi": edges[1:]}, [], []
    warnings = ["The map itself had not converged."] * (not mapped.converged)
    weights, best, outer, split_at = used.astype(float), None, [], 0.5 if exact and pseudo else float(pseudo)

    if pseudo:
        seen = seen_by_all(mapped)
        weights = tapered(grid, seen, hits) if mask is None else mask * seen
        try:
            if weights.sum() < _FEWEST_PIXELS:
                raise InputError("too few pixels have a value in every split, and away from the edge")
            found = pseudo_bandpowers(
                mapped,
                grid,
                weights,
                edges,
                (fwhm_arcmin, settings.pixel_window),
                lambda what, f: progress(what, f * split_at),
            )
        except InputError as error:
            if not exact:
                raise
            notes.append(f"There are no spectra of polarisation: {error}")
        else:
            for name, values, sigma in zip(PAIRS, found.d_ell, found.sigma, strict=False):
                key = "d_ell" if name == "tt" else f"d_ell_{name}"
                columns |= {key: values, f"{key}_sigma": sigma}
            covariance = found.correlation * np.outer(found.sigma[0], found.sigma[0])
            how = (
                f"cross-spectra of {len(mapped.splits)} splits"
                if mapped.splits
                else "pseudo-spectra less simulated noise"
            )
            methods.append(how + " for polarisation" * exact)
            if mapped.splits and mapped.summary["splits"]["by"] == "detector" and mapped.summary["common_modes"]:
                warnings.append("The splits share noise, which adds to these spectra. Split by time instead.")
    if exact:
        all_edges, reported = with_outer_bands(grid, edges, fwhm_arcmin)
        transfer = transfer_function(grid, fwhm_arcmin, settings.pixel_window, all_edges[-1])
        best = exact_bandpowers(
            mapped,
            grid,
            used,
            all_edges,
            reported,
            transfer,
            lambda what, f: progress(what, split_at + f * (1 - split_at)),
        )
        covariance, (lower, upper) = best.covariance[reported, reported], best.intervals[:, reported]
        columns |= {"d_ell": best.d_ell[reported], "d_ell_sigma": np.sqrt(np.diag(covariance))}
        columns |= {"d_ell_lower": lower, "d_ell_upper": upper}
        methods.insert(0, "exact likelihood" + " for TT" * bool(methods))
        outer = [all_edges[i : i + 2] for i in range(len(all_edges) - 1) if not reported.start <= i < reported.stop]
        warnings += ["The bandpowers did not converge. Use fewer, wider bins."] * (not best.converged)

    summary = SpectrumSummary(
        command="spectrum",
        converged=best is None or best.converged,
        warnings=warnings,
        notes=notes,
        method=", and ".join(methods),
        log_likelihood=None if best is None else best.log_likelihood,
        pixels=int(used.sum()),
        unit=mapped.summary["unit"],
        frame=mapped.summary["frame"],
        settings=settings.record(),
        marginalised_bands=outer,
    )
    wiener, wiener_sigma = (None, None) if best is None else best.wiener
    return SpectrumResult(
        columns, covariance, wiener, wiener_sigma, summary.as_json(), grid, weights=weights.reshape(grid.shape)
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

"""Bandpowers and the Wiener map of a finished map, with its full correlated noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base import Array
from .._errors import InputError
from .._limits import MAX_DENSE_PARAMETERS, MAX_SPECTRUM_PIXELS, MAX_SPECTRUM_SAMPLES, require_memory
from .._model.pixel_means import published_covariance
from .._results.map_result import MapResult, load_map
from .._results.spectrum_result import SpectrumResult
from .._results.summary import Summary
from .._settings import PathName, SpectrumSettings, keywords_of
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.pixelization import Labels
from .._sky.sphere import unit_vectors
from .._solvers.normal_matrix import pseudo_inverse, weight_matrix
from .._solvers.scaled_inverse import scaled_inverse
from .._solvers.system import System
from . import signal
from .likelihood import MapLikelihood

_DEFAULT_BANDS = 8


@dataclass(frozen=True, kw_only=True)
class SpectrumSummary(Summary):
    log_likelihood: float
    pixels: int
    unit: str
    frame: str | None
    marginalised_bands: list[Array]


@keywords_of(SpectrumSettings)
def estimate_spectrum(result: MapResult | PathName, settings: SpectrumSettings) -> SpectrumResult:
    """Maximum-likelihood bandpowers of a map's intensity. The mean and the dipole are projected out.

    Args:
        result: What `make_map` returned, or its folder.

    Raises:
        InputError: The map is too large for an exact solve, or a setting cannot be used.
    """
    report, beam_fwhm_arcmin = settings.progress or (lambda what, fraction: None), settings.beam_fwhm_arcmin
    mapped = result if isinstance(result, MapResult) else load_map(result)
    grid = mapped._pixelization
    if isinstance(grid, Labels):
        raise InputError("this map's pixels have no place on the sky. Make it with --nside or --pixel-size.")
    if mapped._model is None:
        raise InputError(
            f"the exact spectrum has a limit of {MAX_SPECTRUM_PIXELS:,} pixels, {MAX_DENSE_PARAMETERS:,} "
            f"unknowns and {MAX_SPECTRUM_SAMPLES:,} samples. This map has {mapped.summary['pixels']:,} "
            f"pixels ({8 * mapped.summary['pixels'] ** 2 / 2**30:.1f} GiB a matrix) from "
            f"{mapped.summary['samples']:,} samples. Make it with larger pixels."
        )
    if not 0 <= beam_fwhm_arcmin < np.inf:
        raise InputError(f"the beam's width cannot be {beam_fwhm_arcmin}")
    pixels = np.flatnonzero(mapped.hits)
    directions = unit_vectors(*grid.centres_deg(pixels))
    edges, reported = _band_edges(grid, directions, settings.bins, beam_fwhm_arcmin)
    design, noise, means = mapped._model()
    matrices = max(len(pixels) ** 2 * (2 * len(edges) + 4), design.n_shared**2 * (design.team.threads + 5))
    require_memory(8 * matrices, "This spectrum", "Use fewer bins or larger pixels.")

    report("noise covariance", 0.0)
    covariance, null = pseudo_inverse(weight_matrix(System(design, noise)), design)
    covariance, null = published_covariance(design, means, covariance), null if means is None else means @ null
    intensity = slice(0, design.n_sky, design.n_stokes)
    covariance = np.ascontiguousarray(covariance[intensity, intensity])
    offsets = directions - directions.mean(axis=0)
    basis, strength, _ = np.linalg.svd(np.hstack([null[intensity], offsets / np.linalg.norm(offsets)]), False)
    if len(pixels) < 2 * len(strength) + len(edges):
        raise InputError(f"{len(pixels)} pixels are too few for a spectrum in {len(edges) - 1} bands")

    report("bandpowers", 0.4)
    beam = signal.gaussian_beam(beam_fwhm_arcmin, edges[-1])
    beam *= signal.pixel_window(grid.pixel_rad, edges[-1]) if settings.pixel_window else 1
    bands = signal.signal_covariance(directions, signal.band_spectra(edges, beam))
    sky = mapped.map.reshape(design.n_stokes, -1)[0, pixels]
    likelihood = MapLikelihood(sky, covariance, basis[:, strength > 1e-6], bands)
    best, converged = likelihood.maximise()
    report("errors and the Wiener map", 0.7)
    band_covariance = scaled_inverse(likelihood.fisher(best))[reported, reported]
    physical = best if best.powers.min() >= 0 else likelihood.at(np.maximum(best.powers, 0))
    assert physical is not None
    filtered, variance = likelihood.wiener_map(physical)
    maps = np.full((2, int(np.prod(grid.shape))), np.nan)
    maps[:, pixels] = filtered, np.sqrt(np.maximum(variance, 0))

    warnings = ["The bandpowers did not converge. Use fewer, wider bins."] * (not converged)
    warnings += ["The map itself had not converged."] * (not mapped.converged)
    summary = SpectrumSummary(
        command="spectrum",
        converged=converged,
        warnings=warnings,
        log_likelihood=best.log_likelihood,
        pixels=len(pixels),
        unit=mapped.summary["unit"],
        frame=mapped.summary["frame"],
        settings=settings.record(),
        marginalised_bands=[edges[i : i + 2] for i in range(len(edges) - 1) if not reported.start <= i < reported.stop],
    )
    bandpowers = {
        "l_lo": edges[:-1][reported],
        "l_hi": edges[1:][reported],
        "d_ell": best.powers[reported],
        "d_ell_sigma": np.sqrt(np.diag(band_covariance)),
    }
    wiener, wiener_sigma = maps.reshape(2, *grid.shape)
    return SpectrumResult(bandpowers, band_covariance, wiener, wiener_sigma, summary.as_json(), grid)


def _band_edges(
    grid: Healpix | Patch, directions: Array, bins: Sequence[int] | None, beam_fwhm_arcmin: float
) -> tuple[Array, slice]:
    """The edges of all bands, and which are reported.

    Power outside the user's bins would leak into them, so it gets a band at each end.
    """
    top = 3 * grid.nside if isinstance(grid, Healpix) else int(np.pi / grid.pixel_rad)
    beam_rad = np.radians(beam_fwhm_arcmin / 60)
    visible = int(10 / beam_rad) if beam_rad else 10 * top  # there the beam leaves 1e-8 of the power
    if bins is None:
        resolution = np.pi / (np.sqrt(len(directions)) * grid.pixel_rad)
        low, high = max(2, round(resolution)), max(min(top, visible // 2), 4)
        n_bands = int(np.clip((high - low) / (3 * resolution), 1, _DEFAULT_BANDS))
        edges = np.unique(np.linspace(min(low, high - 1), high, n_bands + 1).round().astype(int))
    else:
        edges = np.asarray(bins)
        if edges.ndim != 1 or len(edges) < 2 or edges[0] < 2 or np.any(np.diff(edges) <= 0) or np.any(edges % 1):
            raise InputError(f"bins must be at least two rising whole numbers, from 2 up, not {list(bins)}")
        if edges[-1] > 4 * top or edges[-2] >= visible:
            raise InputError(f"this map and beam hold no information much past l = {min(top, visible)}")
    highest = min(top if isinstance(grid, Healpix) else int(top * np.sqrt(2)), visible)
    below, above = [2] * int(edges[0] > 2), [highest] * int(edges[-1] < 0.95 * highest)
    return np.array([*below, *edges, *above], dtype=int), slice(len(below), len(below) + len(edges) - 1)

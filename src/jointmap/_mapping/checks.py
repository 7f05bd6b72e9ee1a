"""Checks that catch a wrong map. Each returns its figures and a warning, if one is due."""

from itertools import islice
from typing import Any

import numpy as np

from .._base import Array, Sparse, counted
from .._estimation.band_choice import fine_spectra
from .._estimation.chance import mean_square_limit
from .._estimation.recovery import TOLERATED_LOSS
from .._model.design import Design
from .._model.layout import Layout
from .._model.noise import Noise
from .._model.pixel_means import published
from .._model.pointing import Sky
from .._model.segments import Segment
from .._sky.polynomials import monomials, orthonormal
from .._sky.sphere import project, unit_vectors
from .._solvers.matrix_free import MatrixFreeSolver
from .._solvers.system import System

Check = tuple[dict[str, Any], str | None]

_WAVELENGTHS_PIXELS = (8, 16, 32)
_LEAST_MODE = 0.005  # of the power that a free mode holds on average; it holds less one time in twenty


def _typical_sigma(system: System) -> float:
    return float(np.median(system.preconditioner.sky.root[:, 0, 0]))


def pixelisation_loss(layout: Layout, system: System, sky: Sky) -> Check:
    """For nearest pointing: scan smooth waves at the exact pointing, map them with the final weights, and compare.

    This shows what steps between pixels cost a sky that is too faint to show it itself.
    """
    if not sky.is_located or any(s.lon_deg is None for s in layout.streams):
        return {"skipped": "the data have pixel numbers, not coordinates"}, None
    design, centres, pixel_rad = system.design, sky.axes[:, 0], sky.grid.pixel_rad
    extent = 2 * np.linalg.norm(centres - centres.mean(axis=0), axis=1).max() / pixel_rad
    middle = sky.axes[np.argmax(centres @ centres.mean(axis=0))]
    turns = np.array([0.3, 0.3 + np.pi / 3, 0.3 + 2 * np.pi / 3])[:, None]
    headings = np.cos(turns) * middle[1] + np.sin(turns) * middle[2]
    amplitude = 100 * _typical_sigma(system)
    scales = []
    for wavelength in (w for w in _WAVELENGTHS_PIXELS if w <= max(extent, 8)):
        wavevectors = headings * 2 * np.pi / (wavelength * pixel_rad)

        def wave(vectors: Array, k: Array = wavevectors) -> Array:
            return amplitude * np.cos(project(vectors, k) + np.array([1, 2, 3])).sum(axis=-1)

        def scan(segment: Segment) -> Array:
            lon, lat, _ = layout.pointing_deg(segment)
            return wave(unit_vectors(lon, lat))

        def samples(i: int) -> Array:
            return layout.sheets[i].fill(scan, float).reshape(design.panels[i].signal.shape)

        truth = np.zeros(design.size)
        truth[design.intensity] = wave(centres)
        solution = truth.copy()
        system.solve(solution, samples, tolerance_sigma=10.0)
        given, found = (design.centre(x)[design.intensity] for x in (truth, solution))
        power = max(float(np.sum(sky.hits * given**2)), 1e-300)
        scales.append(
            {"wavelength_pixels": wavelength,
             "wavelength_arcmin": float(np.degrees(wavelength * pixel_rad) * 60),
             "recovered": float(np.sum(sky.hits * given * found) / power)}
        )  # fmt: skip
    worst = min(scales, key=lambda scale: scale["recovered"])
    warning = None
    if worst["recovered"] < 1 - TOLERATED_LOSS and design.n_pixels > 1:
        warning = (
            f"{'Most of the' if worst['recovered'] < 0.5 else 'Some'} signal is lost to pixelisation: "
            f"{worst['recovered']:.0%} of a smooth sky comes back on scales of "
            f"{worst['wavelength_arcmin']:.3g} arcmin. Use --interpolation bilinear."
        )
    return {"scales": scales}, warning


def whiteness(layout: Layout, solver: MatrixFreeSolver, noise: Noise, given: bool) -> Check:
    """The whitened residual's spectrum, in bins finer than the bands, against simulated noise's."""
    pulls, total = [], np.zeros(2)
    for number, group in enumerate(noise.groups):
        for power, dof in zip(
            *(x[: group.n_detectors] for x in fine_spectra(layout, solver, noise, number)), strict=True
        ):
            starts = np.unique(np.geomspace(1, len(dof), 200).astype(int))[:-1]
            q, n = np.add.reduceat(power, starts), np.add.reduceat(dof, starts)
            q, n = q[n > 10], n[n > 10]
            q = q if given else np.maximum(q, n)  # a floor under the estimate is meant to be too high
            # Departures of 5% cost nothing, however surely they are measured.
            pulls.append((np.cbrt(q / n) - 1 + 2 / (9 * n)) * 3 / np.sqrt(2 / n + 0.05**2))
            total += power.sum(), dof.sum()
    pull = np.concatenate(pulls)
    n_bins, chi2 = max(len(pull), 1), float(pull @ pull)
    figures = {"variance": total[0] / total[1], "chi2": chi2, "dof": n_bins}
    warning = None
    if chi2 > n_bins * (0.5 + mean_square_limit(n_bins)):
        warning = (
            f"The whitened residual is not white (chi2 = {chi2:.0f} in {n_bins} frequency bins, variance "
            f"{figures['variance']:.3g}). The noise model does not describe the data, so the error "
            f"bars are unreliable. {'Leave out --noise.' if given else 'Flag the stretches of unsteady noise.'}"
        )
    return figures, warning


def _slow_modes(system: System) -> Array:
    """Shared noise makes a few polynomials very slow to come back. Where a scan leaves one free, it leaves far more."""
    design = system.design
    if design.directions is None or design.n_pixels < 500 or not system.noise.is_shared:
        return np.zeros((0, design.n_pixels))
    modes = np.vstack(list(islice(monomials(design.directions()), 3)))
    return orthonormal(modes - modes.mean(axis=1, keepdims=True))


def unconstrained_modes(system: System, means: Sparse | None, polarised: Array | None) -> Check:
    """Observe a random map without noise. What fails to come back is not measured by this scan."""
    design = system.design
    scale = 1000 * _typical_sigma(system)
    lost = np.zeros(design.size)
    lost[: design.n_sky] = scale * np.random.default_rng(0).standard_normal(design.n_sky)

    def not_back() -> Array:
        found = published(design, means, lost)[: design.n_sky] / scale
        if polarised is not None:
            found.reshape(-1, 3)[~polarised, 1:] = 0
        return found

    smooth = _slow_modes(system)

    def all_back() -> bool:
        found = not_back().reshape(design.n_pixels, -1)
        return bool(np.sum(found**2) - np.sum((smooth @ found) ** 2) <= _LEAST_MODE)

    # A mode that is only noisy comes back in the end.
    system.solve(lost, lambda i: np.zeros(design.panels[i].signal.shape), tolerance_sigma=0.005, enough=all_back)
    missing = not_back()
    n_modes = 0 if all_back() else max(round(float(missing @ missing)), 1)
    warning = None
    if n_modes:
        energy = np.sum(missing.reshape(-1, design.n_stokes) ** 2, axis=1)
        n_pixels = round(float(energy.sum() ** 2 / np.sum(energy**2)))
        warning = (
            f"The scan leaves about {counted(n_modes, 'mode')} unconstrained, besides the mean, over about "
            f"{counted(n_pixels, 'pixel')}. The map is arbitrary in them, and sigma leaves them out. Use larger pixels."
        )
    return {"patches": design.n_patches, "other_modes": n_modes}, warning


def disconnected_patches(design: Design) -> str | None:
    if (n_patches := design.n_patches) == 1:
        return None
    return (
        f"The map has {n_patches:,} disconnected patches that no scan links. Their offsets are "
        "unconstrained, and each has been given a mean of zero. Compare values only within a patch."
    )

"""Has the noise model taken sky out of the map? And if so, weights that cannot.

A signal injected with the final weights comes back whole even when the real one is gone (Naess & Louis
2023, arXiv:2210.02243). So the real data are asked. Their contrasts, which are a map that no noise model
has weighted, are regressed on those of the fitted sky. A right map is independent of its residual, and
gives a slope of 1. The slope's error comes from its scatter over time, not from the noise model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from .._estimation.band_choice import smooth_bands
from .._estimation.contrast import contrasts
from .._estimation.fit import QUIETEST_RMS, Change, Fit
from .._estimation.loop import Estimator, first_step
from .._estimation.search import Watcher, settle

TOLERATED_LOSS = 0.1
_WIDTHS_PIXELS = (2, 4, 8, 16)  # a contrast responds most to waves about twice as long
_BRIGHTEST_SHARE = 0.02  # of the pixels
_CHUNKS = 48
_CHANCE = 1e-4
_SAFE_WAVELENGTHS_PIXELS = (16, 128, np.inf)


@dataclass(frozen=True)
class Recovery:
    """The share of the data's signal that the map holds. NaN if the sky is too faint to tell."""

    wavelength_pixels: int
    recovered: float
    recovered_sigma: float
    lost: bool  # beyond doubt, and by more than is tolerated


@dataclass(frozen=True)
class Recoveries:
    scales: list[Recovery]
    brightest: list[Recovery]

    @property
    def worst(self) -> Recovery | None:
        return min((r for r in self.scales + self.brightest if r.lost), key=lambda r: r.recovered, default=None)


def _recovery(wavelength_pixels: int, cross: Array, power: Array) -> Recovery:
    """From each chunk's sums of residual x model and of model^2."""
    from scipy.special import stdtrit

    n = power.sum() ** 2 / max(power @ power, 1e-300)
    if n < 2:
        return Recovery(wavelength_pixels, np.nan, np.nan, False)
    slope = cross.sum() / power.sum()
    sigma = np.linalg.norm(cross - slope * power) / power.sum() * np.sqrt(n / (n - 1))
    recovered = 1 / max(1 + slope, 0.1)
    lost = recovered < 1 - TOLERATED_LOSS and slope > -stdtrit(n - 1, _CHANCE) * sigma
    return Recovery(wavelength_pixels, float(recovered), float(sigma * recovered**2), bool(lost))


def measure_recovery(fit: Fit) -> Recoveries:
    design, solution = fit.design, fit.solver.solution
    sky = np.zeros(design.n_shared)
    sky[: design.n_sky] = solution[: design.n_sky]
    intensity = sky[: design.n_sky : design.n_stokes]
    height = np.abs(intensity - np.median(intensity))
    bright = height >= np.quantile(height, 1 - _BRIGHTEST_SHARE)
    widths = [max(round(pixels * design.samples_per_pixel), 1) for pixels in _WIDTHS_PIXELS]

    def add(i: int, total: Array) -> None:
        panel, group = design.panels[i], fit.layout.groups[design.panels[i].group]
        rest, model = panel.unexplained(solution), panel.apply(sky, np.zeros(len(panel.gaps)))
        # Detectors that observe together share noise, so chunks are spans of time.
        starts = np.repeat((np.cumsum(group.lengths) - group.lengths)[panel.epochs], len(group.detectors))
        for width, sums in zip(widths, total.reshape(shape), strict=True):
            (left, valid, places), seen = contrasts(panel, rest, width), contrasts(panel, model, width).value
            chunk = (starts[:, None] + places % panel.length) * _CHUNKS // group.lengths.sum()
            on_bright = bright[panel.blocks[0].index[places, 0]]
            for (residual, fitted), view in zip(_views(left, seen, len(group.detectors)), sums, strict=False):
                for used, pair in zip((valid, valid & on_bright), view, strict=True):
                    pair += [np.bincount(chunk[used], (fitted * other)[used], _CHUNKS) for other in (residual, fitted)]

    shape = (len(widths), 2, 2, 2, _CHUNKS)  # width, view, everywhere or on the brightest pixels, product, chunk
    sums = design.team.accumulate(add, range(len(design.panels)), int(np.prod(shape))).reshape(shape)

    def best(pixels: int, views: Array) -> list[Recovery]:
        found = [row for pair in views if np.isfinite((row := _recovery(2 * pixels, *pair)).recovered)]
        return sorted(found, key=lambda row: (not row.lost, row.recovered_sigma / row.recovered**2))[:1]

    return Recoveries(
        *(
            [row for pixels, views in zip(_WIDTHS_PIXELS, sums[:, :, k], strict=True) for row in best(pixels, views)]
            for k in (0, 1)
        )
    )


def _views(residual: Array, fitted: Array, n_detectors: int) -> Iterator[tuple[Array, Array]]:
    """The contrasts as they are; then less the median detector, which takes out an atmosphere that hides the sky."""
    yield residual, fitted
    if n_detectors > 2:
        left, seen = (x.reshape(-1, n_detectors, x.shape[1]) for x in (residual, fitted))
        left, seen = left - np.median(left, axis=1, keepdims=True), seen - seen.mean(axis=1, keepdims=True)
        size = np.sqrt(np.mean(left**2, axis=2, keepdims=True)) + 1e-300
        scale = 1 / np.maximum(size / np.median(size), 1)
        yield (left * scale).reshape(residual.shape), (seen * scale).reshape(residual.shape)


def fall_back(fit: Fit, watcher: Watcher) -> Recoveries:
    """Refit with ever flatter weights and no shared modes, until the map keeps its signal. The last are white."""
    fit.options = replace(fit.options, common_modes=0)
    bands = smooth_bands(fit.layout, fit.design)
    bands = bands.with_level(fit.lowest_level(bands) / QUIETEST_RMS**2)
    for wavelength_pixels in _SAFE_WAVELENGTHS_PIXELS:
        fit.safe_above = 1 / (wavelength_pixels * fit.design.samples_per_pixel)
        fit.adopt(Change(noise=first_step(fit.solver, bands, Estimator(lowest_level=fit.lowest_level(bands))).noise))
        settle(fit, "safer weights", watcher, final=True)
        if (found := measure_recovery(fit)).worst is None:
            break
    return found

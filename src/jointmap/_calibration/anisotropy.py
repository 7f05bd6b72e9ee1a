"""The CMB anisotropy as noise in a calibration.

It repeats with the scan, so the part of it that looks like the dipole never shows in the residual,
and no noise estimate can include it. Its variance has to come from C_l.
"""

import ducc0
import numpy as np

from .._base import Array
from .._estimation.band_choice import smooth_bands
from .._estimation.loop import Estimator, first_step
from .._model.layout import Layout, Sheet
from .._sky.healpix import Healpix
from .._solvers.matrix_free import MatrixFreeSolver
from .._timestream import coordinates_deg

GRID = Healpix(32)
_LMAX = 64
# The Sachs-Wolfe plateau. The acoustic peaks lie at scales that hardly project onto a dipole.
PLATEAU_D_ELL_UK2 = np.where(np.arange(_LMAX + 1) >= 2, 1000.0, 0.0)
_DETECTION_SIGMA = 5.0


def sheet_pixels(layout: Layout, sheet: Sheet, grid: Healpix = GRID) -> Array:
    return sheet.fill(lambda s: grid.nearest(*coordinates_deg(layout.streams[s.stream], s.rows)[:2]), np.int32)


def residual_shows_sky(layout: Layout, solver: MatrixFreeSolver) -> bool:
    """Whether the residual, whitened by a smooth spectrum, repeats where the pointing does."""
    bands, grid = smooth_bands(layout, solver.design), Healpix(8)
    scale = max(float(np.mean(panel.signal**2)) for panel in solver.design.panels)
    estimator = Estimator("joint", 0.0, 1e-14 * scale)
    system = solver.system(first_step(solver, bands, estimator).noise)
    sums, hits, power = np.zeros(grid.shape), np.zeros(grid.shape), 0.0
    for i, (sheet, panel) in enumerate(zip(layout.sheets, solver.design.panels, strict=True)):
        good = panel.good().ravel()
        white = system.to_samples(system.whitened_residual(i, solver.solution)).ravel()[good]
        pixels = sheet_pixels(layout, sheet, grid).ravel()[good]
        sums += np.bincount(pixels, white, len(sums))
        hits += np.bincount(pixels, None, len(sums))
        power += float(white @ white)
    seen = hits > 0
    chi2 = np.sum(sums[seen] ** 2 / hits[seen]) / max(power / hits.sum(), 1e-2)
    return bool(chi2 > seen.sum() + _DETECTION_SIGMA * np.sqrt(2 * seen.sum()))


def sky_variance_k2(filters: Array, d_ell_uk2: Array) -> Array:
    """The variance of sum_p filter_p T_p over CMB skies, for each row of `filters`."""
    ell = np.concatenate([np.arange(m, _LMAX + 1) for m in range(_LMAX + 1)])
    d_ell = np.pad(d_ell_uk2, (0, _LMAX + 1))[ell]
    weight = 2e-12 * np.pi * d_ell / np.maximum(ell * (ell + 1), 1) * (ell >= 2)
    weight[_LMAX + 1 :] *= 2  # negative m
    rings = ducc0.healpix.Healpix_Base(GRID.nside, "RING").sht_info()
    alms = (ducc0.sht.adjoint_synthesis(map=row[None].copy(), spin=0, lmax=_LMAX, **rings) for row in filters)
    return np.array([weight @ np.abs(alm[0]) ** 2 for alm in alms])

"""Describe a banded spectrum as psd = white (1 + (knee / f)^slope), and say whether that fits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from .chance import chance, sigmas

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_UNMEASURED = 0.25  # a relative error of the white level


@dataclass(frozen=True)
class KneeFit:
    white_psd: float
    white_psd_sigma: float
    knee_hz: float  # zero, and no slope, for white noise
    knee_hz_sigma: float
    slope: float
    slope_sigma: float
    chi2: float
    dof: int
    fits: bool


def band_average(f_lo: Array, f_hi: Array, knee: float, slope: float) -> Array:
    f, weight = _quadrature(f_lo, f_hi)
    return 1 + np.sum((knee / f) ** slope * weight, axis=1)


def _quadrature(f_lo: Array, f_hi: Array) -> tuple[Array, Array]:
    f = f_lo[:, None] * np.exp(np.log(f_hi / f_lo)[:, None] * (_NODES + 1) / 2)
    return f, f * _NODE_WEIGHTS / (f @ _NODE_WEIGHTS)[:, None]


class _Bands(NamedTuple):
    """Each is a scaled chi^2 variate."""

    f_lo_hz: Array
    f_hi_hz: Array
    value: Array
    dof: Array

    def deviance(self, model: Array | float) -> Array:
        """Signed roots, whose squares sum to -2 ln L."""
        ratio = self.value / model
        return np.sign(ratio - 1) * np.sqrt(self.dof * np.maximum(ratio - 1 - np.log(ratio), 0))

    def mean(self, used: Array | slice) -> tuple[float, float]:
        """With its error."""
        level = float(np.average(self.value[used], weights=self.dof[used]))
        return level, level * np.sqrt(2 / self.dof[used].sum())

    def knee_hz(self, white: float) -> float:
        """Where the noise last is over twice as high."""
        return float(self.f_hi_hz[np.flatnonzero(self.value > 2 * white).max(initial=0)])


def fit_knee(f_lo_hz: Array, f_hi_hz: Array, psd: Array, psd_sigma: Array) -> KneeFit:
    """By maximum likelihood. The noise is called white unless a knee is better beyond chance."""
    from scipy.special import chdtrc

    # A few modes carry the lowest band's power, so its stated error is too small.
    used, unit = slice(1 if len(psd) > 5 else 0, None), float(np.median(psd))
    bands = _Bands(f_lo_hz[used], f_hi_hz[used], psd[used] / unit, 2 * (psd / psd_sigma)[used] ** 2)
    white, white_sigma = bands.mean(slice(None))
    residual, knee_hz, knee_sigma, slope, slope_sigma = bands.deviance(white), 0.0, np.nan, np.nan, np.nan
    red = _likeliest(bands) if len(residual) > 3 else None
    if red is not None and residual @ residual - red.fun @ red.fun > sigmas() ** 2:
        residual, (white, knee_hz), slope = red.fun, np.exp(red.x[:2]), red.x[2]
        relative = np.sqrt(np.diag(np.linalg.inv(red.jac.T @ red.jac + 1e-9 * np.eye(3))))
        white_sigma, knee_sigma, slope_sigma = relative * [white, knee_hz, 1]

    chi2, dof = float(residual @ residual), len(residual) - (3 if knee_hz else 1)
    # With enough data any form fails. It must also be off by more than 3%.
    fits = dof < 1 or chdtrc(dof, chi2) > chance() or 2 * (chi2 - dof) / bands.dof.sum() < 0.03**2
    fast, fast_sigma = bands.mean(bands.f_hi_hz > bands.f_hi_hz[-1] / 2)
    if not fits or (white_sigma > _UNMEASURED * white and white < 0.7 * fast):
        # The form leaves the white level free, so that is read from the faster half of the spectrum.
        white, white_sigma = fast, max(fast - white, fast_sigma) if fits else fast_sigma
        knee_hz = bands.knee_hz(white) if knee_hz else 0.0
    shape = float(knee_hz), float(knee_sigma), float(slope), float(slope_sigma)
    return KneeFit(float(white * unit), float(white_sigma * unit), *shape, chi2, dof, bool(fits))


def _likeliest(bands: _Bands) -> Any:
    """SciPy's result, for ln white, ln knee and the slope."""
    from scipy.optimize import least_squares

    (f_lo, f_hi, value, dof), (nodes, weight) = bands, _quadrature(bands.f_lo_hz, bands.f_hi_hz)

    def misfit(p: Array) -> Array:
        return bands.deviance(np.exp(p[0]) * (1 + np.einsum("bk,bk->b", (np.exp(p[1]) / nodes) ** p[2], weight)))

    def slopes(p: Array) -> Array:
        logs = p[1] - np.log(nodes)
        terms = np.exp(p[2] * logs) * weight
        red = terms.sum(axis=1)
        ratio = value / (np.exp(p[0]) * (1 + red))
        off = ratio - 1
        steepness = np.where(np.abs(off) > 1e-4, off**2 / np.maximum(off - np.log(ratio), 1e-300), 2)
        columns = np.ones(len(red)), p[2] * red / (1 + red), np.sum(terms * logs, axis=1) / (1 + red)
        return np.transpose(-np.sqrt(dof * steepness) / 2 * np.array(columns))

    white = float(np.median(value[-1 - len(value) // 4 :]))
    limits = ([np.log(white) - 25, np.log(f_lo[0]) - 7, 0.1], [np.log(white) + 25, np.log(f_hi[-1]) + 7, 8])
    start = [np.log(white), np.log(bands.knee_hz(white)), 1.5]
    with np.errstate(all="ignore"):  # without limits it is far quicker, and nearly always stays within them
        fit = least_squares(misfit, start, slopes, method="lm", ftol=1e-5, max_nfev=30)
    if fit.success and np.all((limits[0] < fit.x) & (fit.x < limits[1])):
        return fit
    return least_squares(misfit, start, slopes, bounds=limits, ftol=1e-5)

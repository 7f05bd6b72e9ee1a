"""An approximate inverse for the loose samples and the sky beneath them.

A change of the sky under a loose sample costs little, because the sample's own parameter u takes it
back. So u is eliminated first: the sky then has the weight 1 / (white variance + slack) there, and
u follows it by the share slack / (white variance + slack). For white noise that is exact.
"""

from collections.abc import Callable

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design
from ..._model.panel import Panel
from .weight_spectrum import WeightSpectrum

_LAGS = 12
_NEARLY_WHITE = 0.5  # the most that a row's other entries of N^-1 may add up to, over its diagonal


def _factor(panel: Panel, kernel: Array) -> Array:
    """L D L^T of N^-1 + 1 / slack among the loose samples: for each one, 1 / D and then its column of L.

    N^-1 is cut off in lag by Parzen's window, which keeps it positive.
    """
    from scipy.linalg import cholesky_banded

    lags = _LAGS if np.any(2 * np.abs(kernel[:, 1:_LAGS]).sum(axis=1) > _NEARLY_WHITE * kernel[:, 0]) else 1
    x = np.arange(lags + 1) / lags
    tapered = kernel[:, : lags + 1] * np.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    rows, n = panel.loose // panel.length, len(panel.loose)
    bands = np.zeros((min(lags, n), n))
    for k, band in enumerate(bands):
        lag = np.where(rows[k:] == rows[: n - k], panel.loose[k:] - panel.loose[: n - k], lags)
        band[: n - k] = tapered[rows[k:], np.minimum(lag, lags)]
    bands[0] += 1 / panel.slack + 1e-9 * bands[0]
    factor = cholesky_banded(bands, lower=True, check_finite=False)
    return np.vstack([factor[:1] ** -2, factor[1:] / factor[0]]).T.copy()


@compiled
def _solve(factor: Array, given: Array, out: Array) -> None:
    """LAPACK's own takes several times as long on so narrow a band."""
    n, width = factor.shape
    out[:] = given
    for t in range(n):
        value, column, later = out[t], factor[t, 1:], out[t + 1 : t + width]
        for k in range(len(later)):
            later[k] -= column[k] * value
    for t in range(n - 1, -1, -1):
        value, column, later = out[t] * factor[t, 0], factor[t, 1:], out[t + 1 : t + width]
        for k in range(len(later)):
            value -= column[k] * later[k]
        out[t] = value


class LoosePreconditioner:
    def __init__(self, design: Design, spectra: list[WeightSpectrum]) -> None:
        self._design, self._parts = design, []
        for panel, span, spectrum in zip(design.panels, design.loose, spectra, strict=True):
            if len(panel.loose):
                ratio = panel.slack * spectrum.kernel[panel.loose // panel.length, 0]
                sky = panel.sky.at(panel.loose)
                self._parts.append((span, sky, ratio / (1 + ratio), _factor(panel, spectrum.kernel)))

    def apply(self, residual: Array, out: Array) -> None:
        for span, _, _, factor in self._parts:
            _solve(factor, residual[span], out[span])

    def apply_with_sky(self, on_sky: Callable[[Array, Array], None], residual: Array, out: Array) -> None:
        """`on_sky(given, found)` is the sky's own preconditioner."""
        n_sky = self._design.n_sky
        taken = np.zeros(n_sky)
        for span, sky, share, _ in self._parts:
            sky.adjoint(share * residual[span], taken)
        on_sky(residual[:n_sky] - self._design.team.sum(taken), out[:n_sky])
        self.apply(residual, out)
        for span, sky, share, _ in self._parts:
            sky.apply(out, seen := np.empty(len(share)))
            out[span] -= share * seen

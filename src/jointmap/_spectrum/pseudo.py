"""Bandpowers of a weighted map, with the weights' coupling of the bands undone (Hivon et al. 2002).

Cross-spectra of splits hold no noise on average. Errors come from simulations: a Gaussian sky of the measured spectra,
plus noise with the spectra of the splits' differences and the pattern of their hits.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._errors import InputError
from .harmonics import Harmonics, power

PAIRS = {"tt": (0, 0), "ee": (1, 1), "bb": (2, 2), "te": (0, 1), "tb": (0, 2), "eb": (1, 2)}
_ENOUGH_DRAWS = 150  # for an error. With fewer simulations, neighbouring bands are pooled to reach it.
_WORST_CONDITION = 1e8


class Measured(NamedTuple):
    """Spectra come in the order of `PAIRS`."""

    d_ell: Array  # (spectra, bands)
    sigma: Array
    correlation: Array  # between the bands of TT


class Noise(NamedTuple):
    """What is known of a map's noise."""

    power: Array  # (spectra, bands), as `Bands.binned` gives it
    estimates: int  # the number of independent maps that it was measured from
    draws: Callable[[np.random.Generator], Iterator[Array]]  # of its weighted modes


class Bands:
    """D_l is constant within each. The sky's is multiplied by the square of the `transfer`."""

    def __init__(self, harmonics: Harmonics, edges: Array, transfer: Array, polarised: bool) -> None:
        self.harmonics, self.edges, self.n_fields = harmonics, edges, 3 if polarised else 1
        self.pairs = list(PAIRS.values())[: 6 if polarised else 1]
        ell = np.arange(harmonics.l_max + 1)
        self.of_ell = np.clip(edges.searchsorted(ell, "right") - 1, 0, len(edges) - 2)
        self._weight = ell * (ell + 1.0) / (2 * ell + 1)
        self._unit = (ell >= 2) * 2 * np.pi / np.maximum(ell * (ell + 1.0), 1) * transfer**2
        self.modes = self.summed(np.bincount(harmonics.ell, harmonics.multiplicity, len(ell)), weighted=False)
        coupled = [harmonics.coupled(self._unit * (self.of_ell == b), polarised) for b in range(len(edges) - 1)]
        scalar, *others = np.moveaxis(self.summed(np.array(coupled)), 0, 2)
        self._couplings = [scalar]
        if polarised:
            mixed, same, swapped = others
            self._couplings += [np.block([[same, swapped], [swapped, same]]), mixed, mixed, same - swapped]
        self.gain = np.diag(scalar)
        if not (self.gain.min() > 0 and all(_condition(matrix) < _WORST_CONDITION for matrix in self._couplings)):
            raise InputError("these bins are too narrow for so small a part of the sky. Use fewer, wider ones.")

    def summed(self, by_ell: Array, weighted: bool = True) -> Array:
        values = (by_ell * self._weight if weighted else by_ell)[..., : self.edges[-1]]
        return np.add.reduceat(values, self.edges[:-1], axis=-1)

    def binned(self, modes: Array) -> Array:
        return self.summed(np.array([power(self.harmonics, modes[a], modes[b]) for a, b in self.pairs]))

    def decoupled(self, binned: Array) -> Array:
        parts = np.split(binned, [1, 3, 4, 5]) if self.n_fields > 1 else [binned]
        solved = [np.linalg.solve(matrix, part.ravel()) for matrix, part in zip(self._couplings, parts, strict=True)]
        return np.concatenate(solved).reshape(binned.shape)

    def knox_variance(self, binned: Array) -> Array:
        """Of D_l up to a factor, if the bands were independent."""
        products = [np.abs(binned[a] * binned[b]) + binned[k] ** 2 for k, (a, b) in enumerate(self.pairs)]
        return np.array(products) / (self.modes * self.gain**2) + 1e-300

    def share_under(self, weights: Array) -> float:
        """Of the modes, that stay independent."""
        return float(np.sum(weights**2) ** 2 / np.sum(weights**4) / self.harmonics.n_pixels)

    def sky(self, d_ell: Array, rng: np.random.Generator) -> Array:
        """Random modes with the nearest spectra that a sky can have. TB and EB are left out."""
        modes, band = self.harmonics.white(rng, self.n_fields), self.of_ell[self.harmonics.ell]
        rms = np.sqrt(np.maximum(d_ell[: self.n_fields], 0))
        if self.n_fields > 1:
            correlation = np.clip(d_ell[3] / (rms[0] * rms[1] + 1e-300), -1, 1)[band]
            modes[1] = correlation * modes[0] + np.sqrt(1 - correlation**2) * modes[1]
        modes *= rms[:, band] * np.sqrt(self._unit)[self.harmonics.ell]
        return modes


def _condition(matrix: Array) -> float:
    return float(np.linalg.cond(matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))))


def from_splits(bands: Bands, modes_of: Sequence[Callable[[], Array]], rms: Array) -> tuple[Array, Noise]:
    """The mean cross-spectrum of the splits, binned, and the noise of their mean. `rms` is its weighted pattern."""
    total, own, n = np.zeros(()), np.zeros(()), len(modes_of)
    for find in modes_of:
        total, own = total + (modes := find()), own + bands.binned(modes)
    cross = ((together := bands.binned(total)) - own) / (n * (n - 1))
    noise, harmonics = together / n**2 - cross, bands.harmonics

    def draws(rng: np.random.Generator) -> Iterator[Array]:
        white = harmonics.analyse(rms * rng.standard_normal((bands.n_fields, len(rms))))
        counts = np.bincount(harmonics.ell, harmonics.multiplicity, harmonics.l_max + 1)
        level = bands.summed(counts) * np.average(np.abs(white[0]) ** 2, weights=harmonics.multiplicity)
        ratio = np.maximum(noise[: bands.n_fields], 0) / level
        factor = np.sqrt(_steadied(ratio, ratio * np.sqrt(2 / (bands.share_under(rms) * bands.modes * (n - 1)))))
        while True:
            yield white * factor[:, bands.of_ell][:, harmonics.ell]
            white = harmonics.analyse(rms * rng.standard_normal((bands.n_fields, len(rms))))

    return cross, Noise(noise, n - 1, draws)


def _steadied(values: Array, sigma: Array) -> Array:
    """Each band is averaged with its neighbours, where it agrees with them.

    An error that followed the band's own estimate would be too small whenever that is too low.
    """
    if values.shape[1] < 2:
        return values
    around, spread = (np.pad(x, ((0, 0), (1, 1)), "reflect") for x in (values, sigma))
    expected, doubt = (around[:, 2:] + around[:, :-2]) / 2, np.hypot(spread[:, 2:], spread[:, :-2]) / 2
    agrees = np.abs(values - expected) < 3 * np.hypot(np.minimum(sigma, 2 * doubt), doubt)
    return np.where(agrees, (values + 3 * expected) / 4, values)


def measure(bands: Bands, binned: Array, noise: Noise, weights: Array, progress: Callable[[float], None]) -> Measured:
    """`binned` is free of noise on average."""
    harmonics, rng, d_ell = bands.harmonics, np.random.default_rng(0), bands.decoupled(binned)
    assumed = _steadied(d_ell, np.sqrt(bands.knox_variance(binned + noise.power) / bands.share_under(weights)))
    totals, noises = [], []
    for number, drawn in zip(range(harmonics.simulations), noise.draws(rng), strict=False):
        progress(number / harmonics.simulations)
        totals.append(bands.binned(harmonics.analyse(weights * harmonics.synthesise(bands.sky(assumed, rng))) + drawn))
        noises.append(bands.binned(drawn))
    whole, alone = (np.array([bands.decoupled(one) for one in each]) for each in (totals, noises))
    # What was taken off for the noise has an error too.
    scatter = np.concatenate([whole - whole.mean(axis=0), (alone - alone.mean(axis=0)) / np.sqrt(noise.estimates)])
    knox = bands.knox_variance(np.mean(totals, axis=0)) + bands.knox_variance(np.mean(noises, axis=0)) / noise.estimates
    ratio, reach = np.sum(scatter**2, axis=0) / (len(whole) - 1) / knox, _ENOUGH_DRAWS // len(whole) // 2
    near = np.abs(np.subtract.outer(*2 * [np.arange(d_ell.shape[1])]))
    # Pooled bands are of like size. The lowest ones are not, and couple differently.
    pooled = near <= np.minimum(reach, 1 + np.arange(d_ell.shape[1]))
    variance = knox * (ratio @ pooled) / pooled.sum(axis=0)
    units = scatter[:, 0] / (np.linalg.norm(scatter[:, 0], axis=0) + 1e-300)
    correlation = units.T @ units
    if reach:
        lags = [1.0, *(np.diag(correlation, lag).sum() / len(near) * (1 - lag / 4) for lag in (1, 2, 3)), 0.0]
        correlation = np.array(lags)[np.minimum(near, 4)]
    return Measured(d_ell, np.sqrt(variance), correlation)

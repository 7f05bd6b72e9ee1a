"""Corrections for noise that detectors share, which the other preconditioners take row by row.

Whatever moves all detectors alike is hardly weighed. Two kinds of parameter do that: those of a gap
that all detectors have, and the smoothest modes of the sky.
"""

from dataclasses import replace

import numpy as np

from ..._base import Array, compiled
from ..._model.basis import to_modes
from ..._model.blocks import Block
from ..._model.design import Design
from ..._model.noise import Noise
from ..._model.panel import Panel
from ..._model.weights import Weights
from ..._sky.polynomials import FLAT_DEGREE, monomials, orthonormal
from .gaps import GapPreconditioner
from .held_gaps import Correction, held
from .weight_spectrum import Frequencies

_WEAK = 0.4  # a mode with less than this share of its white-noise weight is corrected
_IN_CACHE = 2**16  # numbers


def strongest_directions(weights: Weights) -> Array:
    """(detectors, modes): the patterns across detectors that hold most of the shared variance."""
    own, modes = np.split(weights.level.mean(axis=0), [weights.loadings.shape[1]])
    rms = np.sqrt(np.median(own, axis=1))[:, None]
    # Cells count by their amplitude, so that the few slowest modes do not decide alone.
    parts = weights.loadings * ((modes * np.diff(weights.bounds)).T[:, None] ** 0.25) / rms
    vectors = np.linalg.svd(np.concatenate(parts, axis=1), full_matrices=False)[0]
    return vectors[:, : weights.loadings.shape[2]] * rms


def weight_along(weights: Weights, directions: Array) -> Array:
    """v^T N^-1 v for each direction v: (epochs, directions, cells)."""
    own = np.einsum("dm,edc->emc", directions**2, 1 / weights.level[:, : len(directions)])
    return np.maximum(own - np.sum((directions.T @ weights.downdate) ** 2, axis=3).swapaxes(1, 2), 1e-12 * own)


class SharedGaps:
    """Treats each shared pattern as one more detector, whose gaps are those that nearly all detectors have."""

    def __init__(self, design: Design, noise: Noise, all_weights: list[Weights]) -> None:
        self._parts = []
        for panel, span, weights in zip(design.panels, design.own, all_weights, strict=True):
            if not weights.coupled or not len(panel.gaps):
                continue
            directions = strongest_directions(weights)
            n_detectors, n_modes = directions.shape
            rows, times = np.divmod(panel.gaps, panel.length)
            epochs, detectors = np.divmod(rows, n_detectors)
            moments = epochs * panel.length + times
            shared = np.bincount(moments, None, len(panel.epochs) * panel.length) == n_detectors
            places = np.repeat(shared.reshape(-1, 1, panel.length), n_modes, axis=1)
            if not (gaps := np.flatnonzero(places).astype(np.int32)).size:
                continue
            # The numbers of those gaps, and of the patterns' own, with a column for each moment.
            taken = np.flatnonzero(shared[moments])
            of_detectors = taken[np.argsort(detectors[taken], kind="stable")].reshape(n_detectors, -1)
            of_modes = np.argsort(gaps // panel.length % n_modes, kind="stable").reshape(n_modes, -1)
            spectrum = Frequencies(noise.groups[panel.group]).of_rows(weight_along(weights, directions), panel.length)
            inverse = GapPreconditioner([Panel(0, panel.epochs, places, gaps)], [spectrum], design.periodic)
            self._parts.append((span.start + of_detectors, of_modes, directions.copy(), inverse))

    def add_to(self, out: Array, residual: Array) -> None:
        for of_detectors, of_modes, directions, inverse in self._parts:
            given, solved = np.empty((2, of_modes.size))
            given[of_modes] = _product(directions.T.copy(), residual[of_detectors])
            inverse.apply(given, solved)
            out[of_detectors] += _product(directions, solved[of_modes])


@compiled
def _product(matrix: Array, rows: Array) -> Array:
    """Not BLAS, whose idle threads spin on the cores that the FFTs need."""
    found = np.zeros((len(matrix), rows.shape[1]))
    for i in range(len(matrix)):
        for j in range(len(rows)):
            factor, total, row = matrix[i, j], found[i], rows[j]
            for t in range(len(row)):
                total[t] += factor * row[t]
    return found


def outline(weights: Weights) -> Array:
    """The logarithm of the shared variance and of the detectors' own weight, below a few frequencies."""
    own, shared = np.split(weights.level.mean(axis=0), [weights.loadings.shape[1]])
    tops = np.geomspace(min(32, weights.length), weights.length, 6)
    counts = np.diff(np.minimum(weights.bounds, tops[:, None]))
    strength = np.sort(np.einsum("cdm,dc->mc", weights.loadings**2, 1 / own) * shared, axis=0)[::-1][:2]
    return np.log(np.vstack([1 / (1 + strength), (1 / own).sum(axis=0)]) @ counts.T)


def _scanned(sky: Block, maps: Array) -> Array:
    """The samples that each map of intensity gives. Their rounding is far below the weakest mode that is kept."""
    seen, maps = np.empty((len(maps), len(sky.index)), np.float32), maps.astype(np.float32)
    for first in range(0, len(sky.index), _IN_CACHE // 8):
        part = sky.part(span := slice(first, first + _IN_CACHE // 8))
        part = part if part.weight is None else replace(part, weight=part.weight[..., :1].copy())
        for values, row in zip(maps, seen, strict=True):
            part.apply(values, row[span])
    return seen


def _products(spectra: Array, weights: Weights, row_weights: Array) -> Array:
    """Z^T N^-1 Z and the same under white noise, from the slowest modes of Z: (maps, epochs, detectors, modes)."""
    n, _, n_detectors, length = spectra.shape
    found, step = np.zeros((2, n, n)), max(_IN_CACHE // spectra[..., 0].size, 64)
    for first in range(0, length - 1, step):  # the runs overlap, since `weigh` takes the first mode for the mean
        run = spectra[..., first : first + step + 1].astype(float)
        own = replace(weights, bounds=np.clip(weights.bounds - first, 1, run.shape[-1]), shape=None)
        white = (run[..., bool(first) :] * np.sqrt(row_weights).reshape(-1, n_detectors, 1)).reshape(n, -1)
        weighted = own.weigh(run.reshape(-1, *run.shape[2:]).copy())
        found += run.reshape(n, -1) @ weighted.reshape(n, -1).T, white @ white.T
    return found


def smooth_correction(design: Design, all_weights: list[Weights], row_weights: list[Array]) -> Correction:
    """Z (E^-1 - W^-1) Z^T for the weak ones among a few polynomials Z in intensity.

    E = Z^T A Z, and W is the same for white noise. Smooth modes vary slowly in time, so a sample in
    every few pixels is enough to find both.
    """
    assert design.directions is not None
    modes = np.vstack(list(monomials(design.directions())))
    modes = orthonormal(modes - modes.mean(axis=1, keepdims=True))
    n, intensity = len(modes), np.eye(1, design.n_stokes)
    longest_stride = design.samples_per_pixel * np.sqrt(design.n_pixels) / (4 * FLAT_DEGREE)

    def add(i: int, total: Array) -> None:
        panel, weights = design.panels[i], all_weights[i]
        most = 1 if design.periodic else int(np.clip(longest_stride, 1, max(panel.length // 64, 1)))
        stride = next(s for s in range(most, 0, -1) if panel.length % s == 0)
        sky = panel.sky.at(held(panel, np.arange(stride // 2, panel.signal.size, stride)))
        spectra = to_modes(_scanned(sky, modes).reshape(n, *panel.signal.shape[:2], -1), design.periodic)
        total += stride * _products(spectra, weights, row_weights[i])

    normal, white = design.summed(add, 2, n, n)
    values, vectors = np.linalg.eigh((white + white.T) / 2)
    kept = values > 1e-10 * values.max(initial=0)
    root = vectors[:, kept] / np.sqrt(values[kept])
    values, vectors = np.linalg.eigh(root.T @ (normal + normal.T) @ root / 2)
    weak = (values < _WEAK) & (values > 1e-9)
    basis = (root @ vectors[:, weak] * np.sqrt(1 / values[weak] - 1)).T @ modes
    return lambda pull: np.einsum("mp,m->p", basis, np.einsum("mp,p->m", basis, pull[:, 0]))[:, None] * intensity

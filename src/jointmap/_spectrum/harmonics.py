"""Maps of I, or of I, Q and U, as modes of T, or of T, E and B: spherical harmonics, or Fourier modes on a patch."""

from typing import Protocol

import ducc0
import numpy as np

from .._base import Array
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.sphere import local_axes

_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 8, 150


class Harmonics(Protocol):
    """Maps are (Stokes, pixels), and modes (fields, modes)."""

    ell: Array  # of each mode
    multiplicity: Array  # how many real degrees of freedom it stands for
    l_max: int
    n_pixels: int  # that the modes would describe
    simulations: int  # that are affordable

    def analyse(self, maps: Array) -> Array:
        """Only where the weights are not zero."""

    def synthesise(self, modes: Array) -> Array: ...

    def white(self, rng: np.random.Generator, n_fields: int) -> Array:
        """Random modes with C_l = 1."""

    def coupled(self, spectrum: Array, polarised: bool) -> Array:
        """The power at each l that a C_l gives under the weights: of kind 00, and of 02, ++ and -- if `polarised`."""


def power(harmonics: Harmonics, a: Array, b: Array) -> Array:
    """The sum over the modes of each l."""
    return np.bincount(harmonics.ell, harmonics.multiplicity * (a.real * b.real + a.imag * b.imag), harmonics.l_max + 1)


class Sphere:
    def __init__(self, grid: Healpix, weights: Array, threads: int) -> None:
        self.l_max, self._area = 3 * grid.nside - 1, grid.pixel_rad**2
        self.simulations = int(np.clip(8 * (512 / grid.nside) ** 2, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
        self.ell = np.concatenate([np.arange(m, self.l_max + 1, dtype=np.int32) for m in range(self.l_max + 1)])
        self.multiplicity = np.where(np.arange(len(self.ell)) <= self.l_max, 1.0, 2.0)
        rings = ducc0.healpix.Healpix_Base(grid.nside, "RING").sht_info()
        used = np.add.reduceat(weights, rings["ringstart"].astype(int)) > 0
        self._plan = {name: values[used] for name, values in rings.items()} | {"lmax": self.l_max, "nthreads": threads}
        self.n_pixels, self._matrices, self._mean_square = len(weights), np.empty(0), np.mean(weights**2)
        modes = self.analyse(weights[None].astype(float))[0]
        self._weight_spectrum = power(self, modes, modes) / (2 * np.arange(self.l_max + 1) + 1)

    def analyse(self, maps: Array) -> Array:
        parts = ((0, maps[:1]), (2, maps[1:]))
        found = [ducc0.sht.adjoint_synthesis(map=part, spin=spin, **self._plan) for spin, part in parts if len(part)]
        return np.concatenate(found) * self._area

    def synthesise(self, modes: Array) -> Array:
        maps = np.zeros((len(modes), self.n_pixels))
        for spin, part in ((0, slice(1)), (2, slice(1, 3)))[: 1 + (len(modes) > 1)]:
            ducc0.sht.synthesis(alm=modes[part], map=maps[part], spin=spin, **self._plan)
        return maps

    def white(self, rng: np.random.Generator, n_fields: int) -> Array:
        modes = rng.standard_normal((n_fields, 2 * len(self.ell))).view(complex) / np.sqrt(self.multiplicity)
        modes.imag[:, : self.l_max + 1] = 0
        return modes

    def coupled(self, spectrum: Array, polarised: bool) -> Array:
        kinds, count = (0, 1, 4) if polarised else (0,), 2 * np.arange(self.l_max + 1) + 1
        if not len(self._matrices):
            self._matrices = np.zeros((4 if polarised else 1, self.l_max + 1, self.l_max + 1))
            given = np.tile(self._weight_spectrum, (len(kinds), 1))
            ducc0.misc.experimental.coupling_matrix_rect(given, kinds, self._matrices, self._plan["nthreads"])
        used = np.flatnonzero(spectrum)
        # The pixels hold more modes than l_max counts, and a mask that is rough spreads those over every l. They are
        # given the power at l_max.
        beyond = max(self._mean_square - self._matrices[0, self.l_max // 4] @ count, 0) * spectrum[-1]
        shares = np.array([[1.0], [0.0], [0.5], [0.5]])[: len(self._matrices)]
        return count * (self._matrices[:, :, used] @ (count * spectrum)[used] + shares * beyond)


class Flat:
    """The patch is taken as flat, and padded so that its modes are closer together than it can resolve."""

    def __init__(self, grid: Patch, weights: Array, threads: int) -> None:
        self._grid, self._threads = grid, threads
        self._shape = tuple(ducc0.fft.good_size(int(n * (2 if len(weights) < 2**18 else 1.2))) for n in grid.shape)
        self.simulations = int(np.clip(2e7 / np.prod(self._shape), _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
        north, west = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, grid.pixel_rad) for n in self._shape), indexing="ij")
        self.ell = np.rint(np.hypot(north, west)).astype(np.int32).ravel()
        self.n_pixels, self.l_max = len(self.ell), int(self.ell.max())
        self.multiplicity = np.ones(self.n_pixels)
        self._turn = np.exp(2j * np.arctan2(west, north)).ravel()
        # Q and U refer to each pixel's own meridian, and the modes to the patch's.
        own = local_axes(*grid.centres_deg(np.arange(len(weights))))[:, 1]
        south, east = local_axes(grid.lon_deg, grid.lat_deg)[1:] @ own.T
        self._twist = np.exp(2j * np.arctan2(east, south))
        self._lags = self._transform(np.abs(self._padded_modes(weights)) ** 2, forward=False) / np.sqrt(len(self.ell))

    def _transform(self, values: Array, forward: bool) -> Array:
        shaped = values.reshape(self._shape).astype(complex, copy=False)
        return np.ravel(ducc0.fft.c2c(shaped, forward=forward, inorm=1, nthreads=self._threads))

    def _padded_modes(self, values: Array) -> Array:
        padding = [(0, wide - n) for wide, n in zip(self._shape, self._grid.shape, strict=True)]
        return self._transform(np.pad(values.reshape(self._grid.shape), padding), forward=True)

    def _cropped_map(self, modes: Array) -> Array:
        whole = self._transform(modes, forward=False).reshape(self._shape)
        return whole[: self._grid.n_rows, : self._grid.n_columns].real.ravel()

    def analyse(self, maps: Array) -> Array:
        found = [self._padded_modes(maps[0])]
        if len(maps) > 1:
            turned = (maps[1] + 1j * maps[2]) * self._twist
            (q, u), cosine, sine = map(self._padded_modes, (turned.real, turned.imag)), self._turn.real, self._turn.imag
            found += [q * cosine + u * sine, u * cosine - q * sine]
        return np.array(found) * self._grid.pixel_rad

    def synthesise(self, modes: Array) -> Array:
        found = [self._cropped_map(modes[0])]
        if len(modes) > 1:
            (e, b), cosine, sine = modes[1:], self._turn.real, self._turn.imag
            turned = (
                self._cropped_map(e * cosine - b * sine) + 1j * self._cropped_map(e * sine + b * cosine)
            ) / self._twist
            found += [turned.real, turned.imag]
        return np.array(found) / self._grid.pixel_rad

    def white(self, rng: np.random.Generator, n_fields: int) -> Array:
        return np.array([self._transform(rng.standard_normal(self._shape), forward=True) for _ in range(n_fields)])

    def coupled(self, spectrum: Array, polarised: bool) -> Array:
        found = []
        for turn in (1, self._turn, self._turn**2) if polarised else (1,):
            spread = self._transform(self._lags * self._transform(spectrum[self.ell] * turn, False), forward=True)
            found.append(np.bincount(self.ell, (spread / turn).real, self.l_max + 1))
        return np.array([*found[:2], (found[0] + found[2]) / 2, (found[0] - found[2]) / 2] if polarised else found)

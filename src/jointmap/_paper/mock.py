"""A periodic mock experiment on the dense solver, and the statistics of ensembles."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from .._base import Array
from .._estimation.loop import Estimator, Step, first_step, iterate, settle
from .._model.bands import paper_edges
from .._model.basis import mode_frequencies
from .._model.blocks import Block
from .._model.design import Design
from .._model.noise import GroupNoise, Noise
from .._model.panel import Panel
from .._simulation.noise import knee_spectrum
from .._simulation.scans import PAPER_SCANS
from .._solvers.dense import BandMatrices, DenseSolver
from .settings import Bands, Experiment

Results = dict[str, Any]


def generator(seed: int, *labels: object) -> np.random.Generator:
    """A stream of its own for each set of labels, whatever job or core draws it."""
    return np.random.default_rng([seed, *(zlib.crc32(str(label).encode()) for label in labels)])


def mean_and_error(values: Any, axis: int = 0) -> tuple[Array, Array]:
    values = np.asarray(values, dtype=float)
    return values.mean(axis), values.std(axis, ddof=1) / np.sqrt(values.shape[axis])


def rms_and_error(values: Any, axis: int = 0) -> tuple[Array, Array]:
    square, error = mean_and_error(np.square(values), axis)
    return np.sqrt(square), error / (2 * np.sqrt(square))


def stack(rows: list[Results]) -> Results:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def pixel_design(pixels: Array, flags: Array | None = None, periodic: bool = True) -> Design:
    gaps = np.flatnonzero(np.zeros(0) if flags is None else flags).astype(np.int32)
    block = Block(pixels.astype(np.int32)[:, None])
    panel = Panel(0, np.zeros(1, dtype=int), np.zeros((1, 1, len(pixels))), gaps, (block,))
    return Design([panel], int(pixels.max()) + 1, periodic=periodic)


@dataclass(frozen=True, eq=False)
class Mock:
    pixels: Array
    edges: Array
    spectrum: Callable[[Array], Array]
    flags: Array | None = None
    shaped: bool = False  # whether the bands know the shape P_k, and leave only its levels unknown

    @classmethod
    def of_paper(cls, scan: str, experiment: Experiment, bands: Bands) -> "Mock":
        n, knee = experiment.samples, experiment.knee
        edges = paper_edges(n, knee, bands.linear_dof, bands.floor_dof, bands.logarithmic)
        return cls(PAPER_SCANS[scan](n, experiment.side), edges, knee_spectrum(knee, experiment.slope))

    @cached_property
    def bands(self) -> Noise:
        return Noise((GroupNoise.stationary(self.edges, shape=self.spectrum if self.shaped else None),))

    @cached_property
    def matrices(self) -> BandMatrices:
        return BandMatrices(pixel_design(self.pixels, self.flags), self.bands)

    def band_mean(self, function: Callable[[Array], Array]) -> Array:
        n = len(self.pixels)
        bounds = self.bands.groups[0].bounds(n, True)
        return np.add.reduceat(function(mode_frequencies(n, True)[1:]), bounds[:-1] - 1) / np.diff(bounds)

    @cached_property
    def true_level(self) -> Array:
        return self.band_mean(np.ones_like if self.shaped else self.spectrum)

    def solver(self, signal: Array) -> DenseSolver:
        signal = signal if self.flags is None else np.where(self.flags, 0, signal)
        return DenseSolver(self.matrices, [signal.reshape(1, 1, -1)])

    def steps(self, solver: DenseSolver, estimator: Estimator, start: str, count: int) -> list[Step]:
        """The start, and that many iterations."""
        solver.restart()
        first = first_step(solver, self.bands, estimator, start)
        return [first, *islice(iterate(solver, first.noise, estimator), count)]

    def converge(
        self, solver: DenseSolver, estimator: Estimator, level: Array | None = None, tolerance_sigma: float = 1e-3
    ) -> Noise:
        """The fixed point, from `level` or the zero start. Leaves the solver at its map."""
        if level is None:
            level = self.steps(solver, estimator, "zero", 0)[0].noise.level
        noise = settle(iterate(solver, self.bands.with_level(level), estimator), tolerance_sigma, 500).noise
        solver.solve(noise)
        return noise

    def chi2_per_dof(self, solver: DenseSolver, noise: Noise, sky: Array) -> float:
        """Of the map's error under C_N, on a scan with no flags."""
        error = solver.solution - sky
        return float(error @ self.matrices.weighted(1 / noise.level) @ error / (len(sky) - 1))

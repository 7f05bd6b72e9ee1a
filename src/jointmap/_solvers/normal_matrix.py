"""The exact weight matrix of the shared parameters, with the gaps and the loose samples integrated out."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, eigh, lapack, solve_triangular

from .._base import Array, compiled
from .._model.basis import to_modes, to_samples
from .._model.design import Design
from .._model.panel import Panel
from .._model.weights import Weights
from .._team import Team
from .system import System

_BATCH_SAMPLES = 2**19
_MOST_DENSE_GAPS = 8000
_ITERATIONS_PER_GAP_SOLVE = 20


def _pieces(system: System) -> Iterator[tuple[Panel, Weights]]:
    """The smallest parts of the data whose noise is independent."""
    for panel, weights in zip(system.design.panels, system.weights, strict=True):
        n_epochs, n_detectors, _ = panel.signal.shape
        for e in range(n_epochs):
            one = weights.of_epoch(e)
            if weights.coupled:
                yield panel.part(e, slice(0, n_detectors)), one
                continue
            for d in (slice(i, i + 1) for i in range(n_detectors)):
                own = Weights(one.bounds, one.level[:, d].copy(), one.loadings[:, d], one.downdate[:, :, d], one.shape)
                yield panel.part(e, d), own


def _dense_gaps(n_gaps: int, n_columns: int) -> bool:
    return n_gaps <= min(_MOST_DENSE_GAPS, _ITERATIONS_PER_GAP_SOLVE * n_columns)


def weight_matrix_cost(system: System) -> float:
    """The number of samples that `weight_matrix` would filter."""
    cost = 0.0
    for panel, _ in _pieces(system):
        columns = sum(b.width * np.count_nonzero(np.bincount(b.index.ravel())) for b in panel.blocks)
        n_own = len(panel.gaps) + len(panel.loose)
        passes = columns + n_own if _dense_gaps(n_own, int(columns)) else columns * _ITERATIONS_PER_GAP_SOLVE
        cost += float(passes) * panel.signal.size
    return system.design.team.total(cost)


def weight_matrix(system: System) -> Array:
    """X^T N^-1 X over the good samples alone."""
    design, n = system.design, system.design.n_shared
    pieces = list(_pieces(system))
    batch_team = design.team if len(pieces) == 1 else Team(threads=1)

    def add(piece: tuple[Panel, Weights], total: Array) -> None:
        columns, block = _piece_matrix(system, *piece, batch_team)
        total[np.ix_(columns, columns)] += block

    matrix = design.team.accumulate(add, pieces, n, n)
    for prior in design.priors:
        matrix += prior.weight.toarray()
    return (matrix + matrix.T) / 2


def _piece_matrix(system: System, panel: Panel, weights: Weights, team: Team) -> tuple[Array, Array]:
    design = system.design
    matrix = panel.matrix(design.n_shared)
    touched = np.flatnonzero(np.diff(matrix.indptr))
    columns = touched[touched < design.n_shared]
    n = len(columns)
    if not _dense_gaps(len(touched) - n, n):
        alone = Design([panel], design.n_pixels, design.n_stokes, design.n_templates, design.periodic)
        piece = System(alone, system.noise, weights=[weights])
        block = reduced_columns(piece, columns, sky=False)[columns]
        system.unconverged += piece.unconverged
        return columns, block

    rows = matrix[:, touched].T.tocsr()
    by_sample, block = rows.tocsc(), np.zeros((len(touched), len(touched)))
    step, filtered = max(2, _BATCH_SAMPLES // panel.signal.size // 2 * 2), len(touched)
    if not (weights.coupled or design.periodic):
        filtered, block[n:, n:] = n, _between_samples(weights, np.append(panel.gaps, panel.loose))

    def fill(first: int) -> None:
        stop = min(first + step, filtered)
        batch = rows[first:stop].toarray().reshape(-1, *panel.signal.shape[1:])
        to_samples(weights.weigh(to_modes(batch, design.periodic)), design.periodic)
        _add_pulls(
            by_sample.indptr, by_sample.indices, by_sample.data, batch.reshape(len(batch), -1), block[first:stop]
        )

    team.map(fill, range(0, filtered, step))
    if len(touched) == n or n == 0:
        return columns, block[:n, :n]
    gaps = block[n:, n:] + 1e-13 * np.diag(np.diag(block[n:, n:]))  # a whole row may be a gap
    gaps += np.diag(np.append(np.zeros(len(panel.gaps)), 1 / panel.slack))
    taken = solve_triangular(cholesky(gaps, True), block[:n, n:].T, lower=True)
    return columns, block[:n, :n] - taken.T @ taken


@compiled
def _add_pulls(firsts: Array, columns: Array, values: Array, batch: Array, out: Array) -> None:
    """out += batch @ a sparse matrix. SciPy is several times slower for a batch of a few long rows."""
    for b in range(len(batch)):
        samples, total = batch[b], out[b]
        for t in range(len(samples)):
            for at in range(np.uint64(firsts[t]), np.uint64(firsts[t + 1])):
                total[np.uint64(columns[at])] += values[at] * samples[t]


def _between_samples(weights: Weights, places: Array) -> Array:
    """N^-1 among some samples of one row. On cosine modes it is a kernel at their lag, plus at their mirrored lag."""
    kernel = np.fft.irfft(np.append(weights.weigh(np.ones((1, 1, weights.length))), 0))
    return kernel[np.abs(places[:, None] - places)] + kernel[places[:, None] + places + 1]


def reduced_columns(system: System, columns: Array | list[Array], *, sky: bool) -> Array:
    """Columns of the weight matrix after the gaps, and the sky if asked, have taken what they can.

    An entry of `columns` may be several parameters, which then move as one.
    """
    n = system.design.n_shared
    reduced = np.empty((n, len(columns)))
    for j, column in enumerate(columns):
        vector = np.zeros(system.design.size)
        vector[column] = 1
        for i, (panel, own) in enumerate(zip(system.design.panels, system.design.own, strict=True)):
            vector[own] = panel.bridge(system.model(i, vector))
        residual = -system.apply(vector)
        scale = np.sqrt(abs(system.dot(vector, residual)))
        system.solve(
            vector, residual=residual, tolerance_sigma=(1e-5 if sky else 2e-4) * scale, sky=sky, templates=False
        )
        reduced[:, j] = system.apply(vector)[:n]
    return reduced


def pseudo_inverse(weight: Array, design: Design) -> tuple[Array, Array]:
    """The covariance of the centred parameters, and a basis of the modes that are not measured."""
    n = len(weight)
    scale = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1.0))
    null = np.zeros((n, design.patches.max() + 1 if design.n_pixels else 0))
    null[np.arange(design.n_pixels) * design.n_stokes, design.patches] = 1
    lift = null * scale[:, None]
    lift /= np.linalg.norm(lift, axis=0)
    lifted = weight / scale / scale[:, None] + lift @ lift.T
    factor, failed = lapack.dpotrf(lifted, lower=True)
    inverse = np.tril(lapack.dpotri(factor, lower=True, overwrite_c=True)[0]) if not failed else None
    if inverse is not None and np.diag(inverse).max() < 1e8:
        inverse += np.tril(inverse, -1).T
    else:
        values, vectors = eigh(lifted, driver="evd")
        measured = values > 1e-9
        inverse = (vectors[:, measured] / values[measured]) @ vectors[:, measured].T
        null = np.hstack([null, vectors[:, ~measured] / scale[:, None]])
    if design.free is not None:
        null = np.hstack([null, np.pad(design.free, ((0, 0), (0, design.n_templates))).T])
    return design.centre_covariance(inverse / scale / scale[:, None]), np.linalg.qr(null)[0]

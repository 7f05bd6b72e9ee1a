"""The traditional calibration: white noise, plus an offset and a drift in each short segment."""

import numpy as np

from .._base import Array
from .._errors import InputError
from .._estimation.fit import Problem
from .._model.basis import to_modes

_SPINS = 2


def _two_spins_s(problem: Problem) -> float:
    """From the strongest frequency of the dipole, in the longest row."""
    sheet, panel = max(zip(problem.layout.sheets, problem.design.panels, strict=True), key=lambda pair: pair[0].length)
    dipole = panel.blocks[0].weight
    assert dipole is not None
    modes = to_modes(dipole.reshape(-1, panel.length).astype(float), False)
    peak = 1 + int(np.sum(modes[:, 1:] ** 2, axis=0).argmax())
    return _SPINS * 2 * panel.length / peak / sheet.segments[0].rate_hz


def _without_lines(values: Array, time: Array, piece: Array) -> Array:
    """Each row of `values`, less its least-squares line in each piece."""
    counts = np.maximum(np.bincount(piece), 1)
    time = time - (np.bincount(piece, time) / counts)[piece]
    spread = np.maximum(np.bincount(piece, time**2), 1e-30)
    return np.array(
        [
            v - (np.bincount(piece, v) / counts)[piece] - (np.bincount(piece, v * time) / spread)[piece] * time
            for v in values
        ]
    )


def fit_segments(problem: Problem, segment_s: float | None) -> tuple[Array, Array, float]:
    """Amplitudes and their weight matrix, with the offsets and drifts marginalised; and the length."""
    segment_s, n = segment_s or _two_spins_s(problem), problem.design.n_shared
    normal, dof = np.zeros((n + 1, n + 1)), 0  # the data ride along as the last column
    for sheet, panel in zip(problem.layout.sheets, problem.design.panels, strict=True):
        for row, segment, _ in sheet.rows():
            part = panel.part(row, slice(0, 1))
            good, matrix = np.flatnonzero(part.good()), part.matrix(n)[:, :n]
            columns = np.flatnonzero(np.diff(matrix.indptr))
            n_pieces = max(round(segment.length / (segment_s * segment.rate_hz)), 1)
            piece = (good - sheet.margin(segment)) * min(n_pieces, segment.length) // segment.length
            values = np.vstack([matrix[:, columns].T.toarray(), part.signal.ravel()])[:, good]
            values = _without_lines(values, good.astype(float), piece)
            normal[np.ix_([*columns, n], [*columns, n])] += values @ values.T
            dof += int(np.maximum(np.bincount(piece) - 2, 0).sum())
    if dof <= n:
        raise InputError(f"segments of {segment_s:g} s leave no samples once each has an offset and a drift")
    scale = np.sqrt(np.where(np.diag(normal)[:n] > 0, np.diag(normal)[:n], 1))
    amplitudes = np.linalg.lstsq(normal[:n, :n] / scale / scale[:, None], normal[:n, n] / scale)[0] / scale
    variance = max(normal[n, n] - amplitudes @ normal[:n, n], 1e-14 * normal[n, n]) / (dof - n)
    return amplitudes, normal[:n, :n] / variance, segment_s

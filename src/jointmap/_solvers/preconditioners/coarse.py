"""A correction for the smooth modes of the sky, which red noise makes weak and slow to converge.

Their normal matrix E is found on a coarse grid, from pairs of samples.
"""

from functools import cache, partial

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design
from .held_gaps import Correction, held
from .sample_pairs import draw_pairs
from .weight_spectrum import WeightSpectrum

_PAIRS_PER_UNKNOWN = 128
_PRIOR_PAIRS = 1.0  # of white noise, so that a node with few draws is not taken for a weak one


def coarse_correction(design: Design, spectra: list[WeightSpectrum]) -> Correction:
    """(1 - W^-1 E) E^-1 (1 - E W^-1), where W is E for white noise.

    That is never negative, and takes an eigenvalue x of the preconditioned system to x + (1 - x)^2.
    """
    from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

    grid, width, team = design.coarse, design.n_stokes, design.team
    assert grid is not None and grid.weight is not None
    shares, n = grid.weight, width * (int(grid.index.max()) + 1)
    stride = max(design.n_good / (_PAIRS_PER_UNKNOWN * n), 1.0)
    pairs = cache(partial(draw_pairs, stride=stride))

    def add(i: int, total: Array) -> None:
        panel, (drawn, weight) = design.panels[i], pairs(spectra[i])
        # The coarse grid hardly tells a sample's corners apart, so the heaviest stands for all.
        ends = panel.sky.at(places := held(panel, drawn))
        pixels, stokes = panel.main_pixels(places), 1 if ends.weight is None else ends.weight.sum(axis=1)[:, None]
        _add_pairs(grid.index[pixels], shares[pixels] * stokes, weight, total, (0,) * width)

    white, cross = design.summed(add, 2, n, n)
    white[np.diag_indices(n)] += _PRIOR_PAIRS * white[::width, ::width].sum() * stride / design.n_good
    normal = white - cross - cross.T
    root = solve_triangular(cholesky(normal, True), np.eye(n) - cho_solve(cho_factor(white), normal).T, lower=True)
    # LAPACK may round otherwise on another rank, and all must agree on every bit of the map.
    middle, basis = team.from_first(lambda: root.T @ root), grid.matrix(n // width)
    restriction = basis.T.tocsr()
    # Not BLAS, whose idle threads spin on our cores for longer than an iteration takes.
    return lambda pull: basis @ np.einsum("ij,j->i", middle, (restriction @ pull).ravel()).reshape(-1, width)


@compiled
def _add_pairs(index: Array, response: Array, weight: Array, sums: Array, stokes: tuple[int, ...]) -> None:
    """Each end's products with itself, and the first's with the second."""
    width = len(stokes)
    for pair in range(len(weight)):
        first, second = 2 * pair, 2 * pair + 1
        for which, one, other in ((0, first, first), (0, second, second), (1, first, second)):
            for a in range(4):
                for i in range(width):
                    row, scale = sums[which, index[one, a] * width + i], weight[pair] * response[one, a, i]
                    for b in range(4):
                        for j in range(width):
                            row[np.uint32(index[other, b] * width + j)] += scale * response[other, b, j]

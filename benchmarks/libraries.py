"""What a library would cost in place of each kernel that is written by hand, as a ratio of CPU times.

python benchmarks/libraries.py
"""

import time

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.csgraph import connected_components

from jointmap._model.blocks import Block
from jointmap._model.design import Design
from jointmap._model.panel import Panel
from jointmap._model.terms.ground import GROUND_TERMS, _splines
from jointmap._solvers.preconditioners.sky import _inverse_roots

ROWS, LENGTH, PIXELS = 64, 2**15, 200_000
rng = np.random.default_rng(0)


def best_s(run):
    times = []
    for _ in range(4):  # the first compiles
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return min(times)


def stokes_blocks():
    columns = rng.normal(size=(PIXELS, 3, 8))
    blocks = columns @ columns.swapaxes(1, 2)
    return lambda: _inverse_roots(blocks.copy(), np.zeros_like(blocks)), lambda: np.linalg.inv(
        np.linalg.cholesky(blocks)
    )


def linked_pixels():
    index = (np.arange(ROWS * LENGTH)[:, None] // 3 + [0, 1, 400, 401]).astype(np.int32) % PIXELS
    panel = Panel(0, np.arange(ROWS), np.zeros((ROWS, 1, LENGTH)), np.zeros(0, np.int32), (Block(index),))

    def by_library():
        pointers = np.append(np.zeros(PIXELS, int), 4 * LENGTH * np.arange(ROWS + 1))
        links = sparse.csr_array((np.ones(index.size, bool), index.ravel(), pointers), (PIXELS + ROWS,) * 2)
        connected_components(links, directed=False)

    return lambda: Design([panel], PIXELS).patches, by_library


def ground_splines():
    az, zeros = rng.random((ROWS, LENGTH)), np.zeros(ROWS)
    out = np.empty((*az.shape, 4), np.int32), np.empty((*az.shape, 4), np.float32)
    knots = np.arange(-3, GROUND_TERMS + 1) / (GROUND_TERMS - 3)
    return lambda: _splines(az, zeros, zeros + 1, zeros.astype(int), *out), lambda: BSpline.design_matrix(
        az.ravel(), knots, 3
    )


if __name__ == "__main__":
    for case in (stokes_blocks, linked_pixels, ground_splines):
        ours, library = map(best_s, case())
        print(f"{case.__name__}: {library / ours:.1f} times as long ({library:.3f} s for {ours:.3f} s)")

"""From the nodes of a bilinear surface, which are solved for, to its mean over each pixel, which is published.

Nodes overshoot: at three pixels a beam they read a peak 9% high, with twice a pixel's noise.
"""

import numpy as np

from .._base import Array, Sparse
from .design import Design
from .pointing import Sky, keep_solved

_CHUNK_PIXELS = 2**16


def mean_matrix(sky: Sky, design: Design) -> Sparse:
    """S, which takes the shared parameters to pixel means and leaves the templates alone.

    On a flat grid it is (1/8, 3/4, 1/8) along each axis. Q and U are first carried to the pixel's own axes.
    """
    from scipy import sparse

    grid, n = sky.grid, len(sky.pixels)
    parts, slot = [], sky.slot.copy() if design.emptied.any() else sky.slot
    slot[sky.pixels[design.emptied]] = 0
    for own in np.array_split(np.arange(n, dtype=np.int32), -(-n // _CHUNK_PIXELS)):
        found = [grid.corners(*point) for point in grid.points_within_deg(sky.pixels[own])]
        for corners, share in found:
            keep_solved(corners, share, slot, own)
        corners, share = (np.hstack(arrays) for arrays in zip(*found, strict=True))
        share = share / share.sum(axis=1, keepdims=True, dtype=float)
        pointers = np.arange(len(own) + 1) * corners.shape[1]
        parts.append(sparse.csr_array((share.ravel(), corners.ravel(), pointers), shape=(len(own), n)))
        parts[-1].sum_duplicates()
    matrix = sparse.vstack(parts, format="csr")
    if design.n_stokes == 3:
        rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
        # As in `pointing._transport`: w + iz of the rotation between two pixels' axes holds half their twist.
        (w, x, y, z), (pw, px, py, pz) = sky.attitudes[rows].T, sky.attitudes[matrix.indices].T
        twist = 4 * np.arctan2(pw * z - px * y + py * x - pz * w, pw * w + px * x + py * y + pz * z)
        blocks = np.zeros((len(rows), 3, 3))
        blocks[:, 0, 0], blocks[:, 1, 2], blocks[:, 2, 1] = 1, np.sin(twist), -np.sin(twist)
        blocks[:, 1, 1] = blocks[:, 2, 2] = np.cos(twist)
        if sky.polarised is not None:  # pixels that have I alone lend no Q or U
            lends = sky.polarised[matrix.indices]
            blocks[:, 1:] *= (lends / np.maximum(np.bincount(rows, matrix.data * lends, n), 1e-9)[rows])[:, None, None]
        matrix = sparse.bsr_array(
            (blocks * matrix.data[:, None, None], matrix.indices, matrix.indptr), shape=(3 * n, 3 * n)
        )
    return sparse.block_diag([matrix, sparse.eye_array(design.n_templates)], format="csr")


def published(design: Design, means: Sparse | None, amplitudes: Array) -> Array:
    """The shared parameters as users get them. Nearest pointing has no `means`: its pixels are means already."""
    return design.levelled(amplitudes if means is None else means @ design.centre(amplitudes))


def published_covariance(design: Design, means: Sparse | None, covariance: Array) -> Array:
    return covariance if means is None else design.centre_covariance(means @ (means @ covariance).T)

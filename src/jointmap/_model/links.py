"""A weak prior that ties together rows of pixels which no scan passes between, as in drift scans side by side.

Interpolation links such rows, but only through the small differences of their samples' places. Their offsets would be
nearly free, and come out far larger than anything in the data. The sky cannot differ by more than the data show.
"""

from dataclasses import replace

import numpy as np

from .._base import MAD_TO_SIGMA, Sparse
from .blocks import Block
from .design import Design

MOST_CROSSINGS = 20  # of a pixel, by all detectors. With more, the scan ties its pixels and measures its noise.
_MARGIN = 2.0  # of the prior's width, over the binned data's own values


def row_links(design: Design) -> Sparse | None:
    """Each row takes the shared parameters to a difference of two neighbours' intensities, in units of its width."""
    if not design.interpolates or design.crossings > MOST_CROSSINGS:
        return None
    nearest = [Block(panel.main_pixels(slice(None))[:, None]) for panel in design.panels]
    tracks = replace(design, panels=[replace(p, blocks=(own,)) for p, own in zip(design.panels, nearest, strict=True)])
    if tracks.n_patches <= design.n_patches:
        return None
    from scipy.sparse import csr_array

    found = [np.zeros((2, 0), np.int32)]
    for panel, own in zip(design.panels, nearest, strict=True):
        ends = np.array(np.broadcast_arrays(own.index, panel.sky.index))[:, panel.good().ravel()].reshape(2, -1)
        found.append(np.unique(np.sort(ends[:, np.not_equal(*tracks.patches[ends])], axis=0), axis=1))
    pairs = np.unique(np.hstack(design.team.join(found)), axis=1)
    assert design.hits is not None
    binned = tracks.binned(lambda i: tracks.panels[i].signal) / design.hits
    widths = _MARGIN * np.hypot(MAD_TO_SIGMA * np.median(np.abs(binned)), np.hypot(*binned[pairs]))
    weights = np.divide([[1], [-1]], widths, out=np.zeros(pairs.shape), where=widths > 0)
    places = np.tile(np.arange(len(widths)), 2), design.n_stokes * pairs.ravel()
    return csr_array((weights.ravel(), places), shape=(len(widths), design.n_shared))

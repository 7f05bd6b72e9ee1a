"""The patterns that a map's variance is made of, each up to a factor."""

import numpy as np

from ..._base import Array, Sparse, compiled
from ..._model.blocks import Block
from ..._model.pointing import Sky
from ..._solvers.system import System

_WAVELENGTHS_PIXELS = (3, 12)
_RIDGE = 1e-6  # for what a pixel's samples do not measure


def variance_shapes(system: System, sky: Sky, means: Sparse | None) -> Array:
    """(Stokes, terms, pixels). The first term is the variance under white noise."""
    design, root = system.design, system.preconditioner.sky.root
    white = np.sum(root**2, axis=1).T if means is None else _variance_of_means(system, means).T
    binned = _with_no_zeros(root[:, 0, 0] ** 2)
    # Rows of one white level may differ in their slower noise, which makes stripes.
    slower = [1 / _with_no_zeros(_summed_weights(system, wavelength)) for wavelength in _WAVELENGTHS_PIXELS]
    terms = [white, white * slower[0] / binned, binned, *slower, np.ones(design.n_pixels)]
    if design.n_loose and sky.is_located:  # a source's errors spread to its surroundings
        terms.append(sky.blurred(white.T, 18).T)
    return np.stack([np.broadcast_to(term, white.shape) for term in terms], axis=1)


def _with_no_zeros(values: Array) -> Array:
    """A pixel has no weight if all its samples were flagged in the fit."""
    return np.where(values > 0, values, np.median(values[values > 0]) if values.any() else 1.0)


def _summed_weights(system: System, wavelength_pixels: float) -> Array:
    """In each pixel, for rows that had throughout the weight that they have at this wavelength."""
    design = system.design

    def add(i: int, total: Array) -> None:
        panel, weights = design.panels[i], system.weights[i]
        mode = 2 * panel.length / (wavelength_pixels * design.samples_per_pixel)
        cell = np.clip(weights.bounds.searchsorted(mode) - 1, 0, len(weights.bounds) - 2)
        rows = weights.diagonal()[:, :, cell].ravel()
        for strip in panel.strips:
            sky = strip.panel.sky
            intensity = sky if sky.weight is None else Block(sky.index, np.ascontiguousarray(sky.weight[:, :, :1]))
            intensity.adjoint(strip.panel.sample_weights(rows[strip.rows]), total)

    return design.summed(add, design.n_pixels)


def _variance_of_means(system: System, means: Sparse) -> Array:
    """s^T (P^T w P)^-1 s for each pixel's row s of the means, over the nodes in that row: (pixels, Stokes).

    Holding the other nodes fixed loses about a hundredth of it.
    """
    from scipy import sparse

    design, n = system.design, system.design.n_stokes
    rows = means[: design.n_sky, : design.n_sky].tobsr((n, n))
    linked = sparse.csr_array((np.ones(len(rows.indices), bool), rows.indices, rows.indptr), (design.n_pixels,) * 2)
    pairs = sparse.tril(linked + linked.T, format="csr")
    blocks, stokes = np.zeros((pairs.nnz, n, n)), (0,) * n
    for panel, weights in zip(design.panels, system.row_weights, strict=True):
        for strip in panel.strips:
            sky, weight = strip.panel.sky, strip.panel.sample_weights(weights[strip.rows])
            assert sky.weight is not None
            _add_blocks(
                sky.index, sky.weight.reshape(len(weight), -1), weight, pairs.indptr, pairs.indices, blocks, stokes
            )
    blocks, found = design.team.sum(blocks), np.zeros((design.n_pixels, n))
    design.team.sliced(
        lambda *part: _local_variance(pairs.indptr, pairs.indices, blocks, rows.indices, rows.data, stokes, *part),
        rows.indptr[:-1],
        rows.indptr[1:],
        found,
    )
    return found


@compiled
def _place(pointers: Array, columns: Array, row: int, column: int) -> int:
    for at in range(pointers[row], pointers[row + 1]):
        if columns[at] == column:
            return at
    return -1


@compiled
def _add_blocks(
    index: Array,
    response: Array,
    weight: Array,
    pointers: Array,
    columns: Array,
    blocks: Array,
    stokes: tuple[int, ...],
) -> None:
    """Consecutive samples with the same corners are summed first."""
    n = len(stokes)
    sums = np.zeros((4 * n, 4 * n))
    for t in range(len(index)):
        for i in range(4 * n):
            scale = weight[t] * response[t, i]
            for j in range(4 * n):
                sums[i, j] += scale * response[t, j]
        same = t + 1 < len(index)
        for c in range(4):
            same = same and index[t, c] == index[t + 1, c]
        if same:
            continue
        for a in range(4):
            for b in range(4):
                at = _place(pointers, columns, index[t, a], index[t, b]) if index[t, a] >= index[t, b] else -1
                for i in range(n * (at >= 0)):
                    for j in range(n):
                        blocks[at, i, j] += sums[a * n + i, b * n + j]
        sums[:] = 0


@compiled
def _local_variance(
    pointers: Array, columns: Array, blocks: Array, nodes: Array, shares: Array, stokes: tuple[int, ...],
    firsts: Array, stops: Array, out: Array,
) -> None:  # fmt: skip
    """By Cholesky's factorisation, with the rows of the means as its last rows."""
    n = len(stokes)
    most = n * np.max(stops - firsts)
    lower = np.empty((most + n, most))
    for p in range(len(out)):
        near = nodes[firsts[p] : stops[p]]
        size = n * len(near)
        for a in range(len(near)):
            for b in range(a + 1):
                at = _place(pointers, columns, max(near[a], near[b]), min(near[a], near[b]))
                for i in range(n):
                    for j in range(n):
                        value = blocks[at, i, j] if near[a] >= near[b] else blocks[at, j, i]
                        lower[a * n + i, b * n + j] = value if at >= 0 else 0.0
            for i in range(n):
                for j in range(n):
                    lower[size + i, a * n + j] = shares[firsts[p] + a, i, j]
        smallest = 0.0
        for i in range(size):
            smallest = max(smallest, _RIDGE * lower[i, i])
        for i in range(size + n):
            for j in range(min(i + 1, size)):
                rest = lower[i, j]
                for k in range(j):
                    rest -= lower[i, k] * lower[j, k]
                if i > j:
                    lower[i, j] = rest * lower[j, j]
                else:  # the diagonal is kept inverted
                    lower[j, j] = 1 / np.sqrt(rest) if rest > smallest else 0.0
        for i in range(n):
            for j in range(size):
                out[p, i] += lower[size + i, j] ** 2

"""Band edges, in cycles a sample."""

from itertools import pairwise

import numpy as np

from .._base import Array, compiled
from .basis import mode_frequencies

_LOG_STEP = 1.25
_MOST_LINEAR_BANDS = 64
_SPLIT_MIN_DOF = 5.0
_SPLIT_MIN_CONTRAST = 0.15


def merge_narrow(bounds: Array, dof: Array, floor: float) -> Array:
    """Drop bounds, from low frequency up, until each band has `floor` degrees of freedom.

    `bounds` are indices into `dof`. A band that the map can fit exactly would collapse to zero.
    """
    below = np.concatenate([[0], np.cumsum(dof)])
    kept = [bounds[0]]
    for bound in bounds[1:-1]:
        if min(below[bound] - below[kept[-1]], below[bounds[-1]] - below[bound]) >= floor:
            kept.append(bound)
    return np.array([*kept, bounds[-1]])


def paper_edges(n_samples: int, knee: float, linear_dof: int, floor_dof: int, n_log: int | None = None) -> Array:
    """Section 3's bands for periodic data: logarithmic below the knee, linear above.

    `n_log` defaults to the paper's N_< = k_knee ln(n_alpha) / n_alpha.
    """
    knee_mode, top = max(round(knee * n_samples), 2), n_samples // 2 + 1
    if n_log is None:
        n_log = max(1, round(knee_mode * np.log(linear_dof) / linear_dof))
    logarithmic = np.round(np.geomspace(1, knee_mode, n_log + 1)).astype(int)
    linear = np.arange(knee_mode, top - linear_dof // 4, max(linear_dof // 2, 1))
    dof = np.bincount(np.round(mode_frequencies(n_samples, True)[1:] * n_samples).astype(int))
    bounds = merge_narrow(np.unique([*logarithmic, *linear, top]), dof, floor_dof)
    return np.concatenate([[0], (bounds[1:-1] - 0.5) / n_samples, [0.5]])


def grid_edges(bounds: Array, n_bins: int) -> Array:
    """Edges from bounds on the grid of `n_bins` cosine modes; they fall between modes."""
    return np.concatenate([[0], (bounds[1:-1] - 0.5) / (2 * n_bins), [0.5]])


def grid_bins(length: int, periodic: bool, n_bins: int) -> Array:
    """The bin of that grid for each coefficient of a row."""
    bins = np.floor(mode_frequencies(length, periodic) * 2 * n_bins + 0.5).astype(int)
    return np.minimum(bins, n_bins - 1)


def smooth_bounds(dof: Array) -> Array:
    """Bands that assume no knee: logarithmic until they are as wide as the linear ones.

    Weights from a band of n degrees of freedom cost about 2/n in map variance, so the linear
    width grows as the root of the data's size.
    """
    n_bins, total = len(dof), max(float(dof.sum()), 1.0)
    widest = n_bins / np.clip(np.sqrt(total) / 5, 2, _MOST_LINEAR_BANDS)
    bounds = [1]
    while bounds[-1] < n_bins:
        bounds.append(bounds[-1] + max(1, round(min(bounds[-1] * (_LOG_STEP - 1), widest))))
    bounds[-1] = n_bins
    return merge_narrow(np.array(bounds), dof, float(np.clip(np.sqrt(total) / 4, 24, 100)))


def split_bounds(bounds: Array, power: Array, dof: Array, threshold: float) -> Array:
    """Add bounds around lines, and along slopes too steep for one level, where -2 ln L falls by `threshold`."""
    found = set(bounds.tolist())
    pending = list(pairwise(bounds.tolist()))
    while pending:
        low, high = pending.pop()
        begin, end = _outstanding(power[low:high], dof[low:high], threshold)
        if end:
            parts = sorted({low, low + begin, low + end, high})
            found.update(parts)
            pending += pairwise(parts)
    return np.array(sorted(found))


@compiled
def _outstanding(power: Array, dof: Array, threshold: float) -> tuple[int, int]:
    """The run of bins whose level differs most surely from the rest. It is empty if none does."""
    n, best, found = len(power), threshold, (0, 0)
    power_below, dof_below = np.zeros(n + 1), np.zeros(n + 1)
    for k in range(n):
        power_below[k + 1], dof_below[k + 1] = power_below[k] + power[k], dof_below[k] + dof[k]
    if n < 2 or not power_below[n] > 0:
        return found
    mean, width, n_widths = power_below[n] / dof_below[n], 0, 2 * int(np.log2(n) + 1)
    for step in range(n_widths):
        narrower, width = width, int((n - 1) ** (step / (n_widths - 1)) + 1e-9)
        stride = max(1, width // 3)
        for start in range(0, (n - width + stride) * (width > narrower), stride):
            begin, end = min(start, n - width), min(start + width, n)
            # What would be left as a sliver beside the run joins it.
            begin = 0 if dof_below[begin] < _SPLIT_MIN_DOF else begin
            end = n if dof_below[n] - dof_below[end] < _SPLIT_MIN_DOF else end
            dof_in, power_in = dof_below[end] - dof_below[begin], power_below[end] - power_below[begin]
            dof_out = dof_below[n] - dof_in
            if min(dof_in, dof_out) < _SPLIT_MIN_DOF:
                continue
            inside, outside = power_in / (dof_in * mean), (power_below[n] - power_in) / (dof_out * mean)
            # This bounds the gain, and spares nearly all the logarithms.
            if dof_in * (inside - 1) ** 2 * outside + dof_out * (outside - 1) ** 2 * inside > best * inside * outside:
                gain = -dof_in * np.log(inside) - dof_out * np.log(outside)
                if best < gain < np.inf and abs(np.log(inside / outside)) > _SPLIT_MIN_CONTRAST:
                    best, found = gain, (begin, end)
    return found

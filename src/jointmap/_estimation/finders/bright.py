"""Find the places where the sky is too bright for the model, and give their samples extra variance.

Whatever the model cannot fit on a source (its shape within a pixel, a gain, the pointing) would pass
for noise. That lowers the weight of the frequencies that carry the source, so the next map holds less
of it, and so on until it is gone (Naess 2019, arXiv:1906.08030). Such a *misfit* is tied to places on
the sky, and noise is not. So it is measured pixel by pixel, as an excess in the residual's contrasts.
"""

import numpy as np

from ..._base import Array, compiled
from ..._model.design import Design
from ..chance import mean_square_limit
from ..contrast import OVERLAP, WHITE_VARIANCE, contrasts
from ..fit import Fit
from ..model import Proposal
from ..white_level import white_variance

_MARGIN = 4.0  # the misfit repeats from scan to scan, so it averages down more slowly than noise
_BLOCK = 128  # contrasts over which the noise is taken to be steady
_OUTLIER = 9.0
_STEEP_SIGMA = 10.0  # a change of the model over two pixels, in units of the white noise
_MOST_RAISED = 8.0
_CHANGED_SHARE = 0.1
_LONG_SAMPLES = 2**21


def find_misfit(fit: Fit) -> Proposal | None:
    design, old = fit.design, fit.model.misfit
    if not design.n_pixels or (fit.model.noise is None and not fit.estimating):  # given noise cannot be misled
        return None
    widths = sorted({design.samples_across(share) for share in (0.125, 0.5, 1.0)})
    # The widest contrasts are the fewest. In long data they show well enough whether there is any misfit.
    if old is None and design.n_good > _LONG_SAMPLES and (_is_faint(fit) or not _measure(fit, widths[-1:]).any()):
        return None
    misfit = _measure(fit, widths)
    if not _differs(misfit, old):
        return None
    noise, n_loose = fit.model.noise, fit.sky.hits[misfit > 0].sum()
    floods_the_data = design.n_loose < design.n_good / 4 and n_loose > design.n_good / 2
    if noise and fit.model.history and fit.estimating and floods_the_data:
        # The levels hold this misfit. Under so much slack they could rise again from white, but not fall.
        whites = (np.broadcast_to(own.level.min(axis=2, keepdims=True), own.level.shape) for own in noise.groups)
        is_clear = noise.level > np.max(misfit)  # such as the slowest air
        noise = noise.with_level(np.where(is_clear, noise.level, np.concatenate([white.ravel() for white in whites])))
    return fit.propose(misfit=misfit, noise=noise, ends_turn=True)


def _is_faint(fit: Fit) -> bool:
    """Whether a solved map's whole range is less than what counts as steep."""
    if fit.model.noise is None or not fit.solver.solution.any():
        return False
    quietest = min((weights.max() ** -0.5 for weights in fit.system.row_weights), default=np.inf)
    return bool(np.ptp(fit.solver.solution[: fit.design.n_sky]) < _STEEP_SIGMA * min(fit.design.team.join([quietest])))


def _measure(fit: Fit, widths: list[int]) -> Array:
    from scipy.ndimage import maximum_filter1d

    design, n = fit.design, fit.design.n_pixels

    def add(i: int, total: Array) -> None:
        panel = design.panels[i]
        rest = panel.unexplained(fit.solver.solution)
        sky, loose = panel.sky, np.zeros(panel.signal.size, dtype=bool)
        loose[panel.loose] = True
        steep = _STEEP_SIGMA * np.sqrt(white_variance(panel))
        shares = np.ones((0, 1, 1), np.float32) if sky.weight is None else sky.weight
        for width, sums in zip(widths, total, strict=True):
            value, valid, places = contrasts(panel, rest, width)
            quietest = 100 * fit.quietest[panel.group]
            steps = _model_steps(panel.signal.ravel(), rest.ravel(), places, design.samples_across(1), steep)
            if steps.any():
                # One scan's interference is a stripe in the map, and so in the residual of the scans that cross it.
                # Their own data show nothing there, as they would on a source.
                most = maximum_filter1d(np.abs(contrasts(panel, panel.signal, width).value), 5)
                np.clip(value, -most, most, out=value)
            _add_excess(value, valid, places, steps, loose, quietest, sky.index, shares, sums)
            del value, valid, places, steps

    sums = design.summed(add, len(widths), n, 4)
    count, ratio, weight, step2 = np.moveaxis(np.maximum(sums, 1e-300), 2, 0)
    limit = mean_square_limit(count / OVERLAP, count.size)
    excess = np.where((ratio > limit * count) & (count > 1e-3), (ratio - count) / weight, 0)
    misfit = _MARGIN * np.max(excess * np.array(widths)[:, None] / WHITE_VARIANCE, axis=0)
    # One pixel may have too few samples to show its misfit. So all steep ones get what is typical of their slope.
    slope2 = step2[0] / np.maximum(count[0], 1)
    if (on_slopes := slope2 > 1e-200).any():
        typical = np.sqrt(misfit[on_slopes]).sum() / np.sqrt(slope2[on_slopes]).sum()
        misfit = np.maximum(misfit, on_slopes * slope2 * typical**2)
    return _levelled(design, misfit) if misfit.any() and design.interpolates else misfit


def _levelled(design: Design, misfit: Array) -> Array:
    """Each pixel that has a misfit is raised towards its neighbours'. Weights that vary across a peak would bias it."""
    levelled = misfit.copy()
    for panel in design.panels:
        corners = panel.sky.index[:: max(int(design.samples_per_pixel / 2), 1)]
        corners = corners[(misfit > 0)[corners].any(axis=1)]
        np.maximum.at(levelled, corners.ravel(), np.repeat(misfit[corners].max(axis=1), corners.shape[1]))
    return np.minimum(design.team.max(levelled), _MOST_RAISED * misfit)


def _differs(new: Array, old: Array | None) -> bool:
    """Whether the variance is off by more than a factor of three in a fair share of the pixels that have any."""
    if old is None or not old.any():
        return bool(new.any())
    moved = (new > 3 * old) | (old > 3 * new)
    return bool(np.count_nonzero(moved) > _CHANGED_SHARE * np.count_nonzero(new + old) or new.max() > 3 * old.max())


@compiled
def _model_steps(signal: Array, rest: Array, places: Array, reach: int, steep: Array) -> Array:
    """The model's change from `reach` samples before each place to as many after; zero unless that is `steep`."""
    steps = np.zeros(places.shape, np.float32)
    for row in range(len(places)):
        for j in range(places.shape[1]):
            t = places[row, j]
            before, after = np.uint32(max(t - reach, 0)), np.uint32(min(t + reach, len(rest) - 1))
            first, middle, last = signal[before] - rest[before], signal[t] - rest[t], signal[after] - rest[after]
            step = abs(last - middle) + abs(middle - first)
            if step > steep[row] and rest[before] != 0 and rest[after] != 0:  # the residual is zero in gaps alone
                steps[row, j] = step / steep[row]
    return steps


@compiled
def _typical_square(value: Array, use: Array) -> float:
    """The mean square of the values in use, without the outliers. Zero if there are too few."""
    level, kept = np.inf, 0
    for _ in range(12):
        total, count = 0.0, 0
        for j in range(len(value)):
            inside = use[j] and value[j] * value[j] <= _OUTLIER * level
            total += value[j] * value[j] if inside else 0.0
            count += inside
        if count < min(16, len(value) // 3 + 1):
            return 0.0 if kept == 0 else level
        level = total / count
        if count > 0.98 * kept > 0:
            break
        kept = count
    return level * 1.03  # what the cut takes from a Gaussian


@compiled
def _add_excess(
    value: Array,
    valid: Array,
    places: Array,
    steps: Array,
    loose: Array,
    quietest: float,
    index: Array,
    share: Array,
    sums: Array,
) -> None:
    """To each pixel: its count of contrasts, their squares over the noise nearby, their inverse noise, and steps^2.

    The noise is taken from the contrasts on flat, firm sky.
    """
    n = value.shape[1]
    n_blocks = max(n // _BLOCK, 1)
    level, firm = np.empty(n_blocks), np.empty(n, np.bool_)
    for row in range(len(value)):
        for j in range(n):
            firm[j] = valid[row, j] and steps[row, j] == 0 and not loose[places[row, j]]
        for b in range(n_blocks):
            first, stop = b * n // n_blocks, (b + 1) * n // n_blocks
            level[b] = _typical_square(value[row, first:stop], firm[first:stop])
        total, count = 0.0, 0
        for b in range(n_blocks):
            if level[b] > 0:
                total, count = total + np.log(level[b]), count + 1
        usual = np.exp(total / count) if count else _typical_square(value[row], valid[row])
        for b in range(n_blocks if usual > 0 else 0):
            weight = 1 / max(level[b], usual, quietest)
            for j in range(b * n // n_blocks, (b + 1) * n // n_blocks):
                if valid[row, j]:
                    t, ratio = np.uint32(places[row, j]), value[row, j] ** 2 * weight
                    for c in range(index.shape[1]):
                        pixel, part = np.uint32(index[t, c]), share[t, c, 0] if len(share) else 1.0
                        sums[pixel, 0] += part
                        sums[pixel, 1] += part * ratio
                        sums[pixel, 2] += part * weight
                        sums[pixel, 3] += part * steps[row, j] ** 2

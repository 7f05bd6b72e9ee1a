"""Has the noise model taken sky out of the map?

A signal injected with the final weights comes back whole even when the real one is gone (Naess & Louis
2023, arXiv:2210.02243). So the real data are asked. Their contrasts, which are a map that no noise model
has weighted, are regressed on those of the fitted sky. A right map is independent of its residual, and
gives a slope of 1. The slope's error comes from its scatter over time, not from the noise model.
A map may also be too far gone to resemble the sky. Then the residual shows it, by repeating from scan to scan.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model.panel import Panel
from .._team import Team
from .chance import sigmas, students_sigmas
from .contrast import contrasts
from .crossings import Visits
from .fit import Fit
from .model import Recoveries, Recovery

TOLERATED_LOSS = 0.1
_WIDTHS_PIXELS = (2, 4, 8, 16)  # a contrast responds most to waves about twice as long
_BRIGHTEST_SHARE = 0.02  # of the pixels
_CHUNKS = 48
_WITNESS_WIDTHS = 4
_QUICK_SAMPLES = 2**20
_BYTES_A_SAMPLE = 200  # so that the contrasts take under half of the memory that is allowed
_TRIALS = 6 * len(_WIDTHS_PIXELS)  # three tests of two views


class _View(NamedTuple):
    """Contrasts of one width, in order of time."""

    residual: Array
    fitted: Array
    pixel: Array
    chunk: Array  # of the whole time
    witness: Array  # a far shorter span of time


def _regressed(width_pixels: int, view: _View, used: Array, team: Team) -> Recovery:
    """The slope of the data on the fitted sky, over the pixels that are `used`."""
    sums = [np.bincount(view.chunk, view.fitted * used[view.pixel] * x, _CHUNKS) for x in (view.residual, view.fitted)]
    cross, power = team.sum(np.array(sums, float))
    n = power.sum() ** 2 / max(power @ power, 1e-300)
    if n < 2 or cross.sum() < -power.sum() / 2:  # the map holds little but noise
        return Recovery(2 * width_pixels, np.nan, np.inf, False)
    slope = cross.sum() / power.sum()
    sigma = np.linalg.norm(cross - slope * power) / power.sum() * np.sqrt(n / (n - 1))
    recovered = 1 / (1 + slope)
    lost = recovered < 1 - TOLERATED_LOSS and slope > students_sigmas(n - 1, _TRIALS) * sigma
    return Recovery(2 * width_pixels, float(recovered), float(sigma * recovered**2), bool(lost))


def _repeating(width_pixels: int, view: _View, cells: Array, team: Team) -> Recovery:
    """How much of what repeats from one visit of a place to another is in the residual."""
    visits = Visits(view.witness, cells[view.pixel], int(cells.max()) + 1, team)
    left, data = (visits.sums(x) / visits.count for x in (view.residual, view.residual + view.fitted))
    n_others = np.maximum(visits.of_others(np.ones(len(left))), 1)
    others, votes = visits.of_others(data) / n_others, _tamed(left) * visits.of_others(_tamed(left)) / n_others**0.5
    terms = left * others, data * others, (left * others) ** 2, votes, votes**2
    missing, signal, spread, vote, vote_spread = team.sum(np.sum(terms, axis=1))
    # Each pair of visits counts twice, which doubles the variances.
    if not (
        missing > 2 * TOLERATED_LOSS * signal > 0
        and vote > sigmas(_TRIALS) * np.sqrt(2 * vote_spread)
        and missing > 2 * np.sqrt(2 * spread)
    ):
        return Recovery(2 * width_pixels, np.nan, np.inf, False)
    return Recovery(2 * width_pixels, max(1 - missing / signal, 0), np.sqrt(2 * spread) / signal, True)


def _tamed(values: Array) -> Array:
    """With the same signs and a far smaller range, so that a few bright places do not set the scatter of a sum."""
    return np.sign(values) * np.abs(values) ** 0.25


def measure_recovery(fit: Fit) -> Recoveries:
    """Unless the checks are to be thorough and memory allows, long data are looked at in some panels from all over."""
    design, solution, team = fit.design, fit.solver.solution, fit.design.team
    sky = np.zeros(design.n_shared)
    sky[: design.n_sky] = solution[: design.n_sky]
    intensity = sky[design.intensity]
    height = np.abs(intensity - np.median(intensity))
    bright = height >= np.quantile(height, 1 - _BRIGHTEST_SHARE)
    most = min(
        design.n_good if fit.options.thorough else _QUICK_SAMPLES,
        team.scratch.cap_bytes // _BYTES_A_SAMPLE if team.scratch else np.inf,
    )
    stride = int(max(design.n_good // max(most, _QUICK_SAMPLES), 1))
    looked = team.map(partial(_views_of, fit, sky), design.panels[::stride])
    nothing = _View(*(np.empty(0, kind) for kind in (float, float, int, int, int)))
    scales, brightest = [], []
    for k, pixels in enumerate(_WIDTHS_PIXELS):
        parts = ([nothing, *(part[k][v] for part in looked if len(part[k]) > v)] for v in range(2))
        views = [_View(*map(np.concatenate, zip(*own, strict=True))) for own in parts]
        cells = fit.sky.neighbourhoods(pixels / 2)
        everywhere = [_regressed(pixels, view, np.ones_like(bright), team) for view in views]
        scales += _best(everywhere + [row for view in views if (row := _repeating(pixels, view, cells, team)).lost])
        brightest += _best([_regressed(pixels, view, bright, team) for view in views])
    return Recoveries(scales, brightest)


def _views_of(fit: Fit, sky: Array, panel: Panel) -> list[list[_View]]:
    """For each width. `sky` is the shared parameters, with the templates at zero."""
    group = fit.layout.groups[panel.group]
    rest, model = panel.unexplained(fit.solver.solution), panel.apply(sky, np.zeros(len(panel.gaps)))
    starts, found = (np.cumsum(group.lengths) - group.lengths)[panel.epochs, None, None], []

    def by_time(rows: Array) -> Array:
        return rows.reshape(len(starts), panel.n_detectors, -1).swapaxes(1, 2)

    for width in map(fit.design.samples_across, _WIDTHS_PIXELS):
        (left, valid, places), seen = contrasts(panel, rest, width), contrasts(panel, model, width).value
        valid, places = by_time(valid), by_time(places)
        # Detectors that observe together share noise, so what counts as independent is spans of time.
        time, pixels = (starts + places % panel.length)[valid], panel.sky.index[places[valid], 0]
        when = time * _CHUNKS // group.lengths.sum(), time // (_WITNESS_WIDTHS * width) + (panel.group << 40)
        pairs = _with_and_without_air(left, seen, panel.n_detectors)
        found.append([_View(by_time(a)[valid], by_time(b)[valid], pixels, *when) for a, b in pairs])
    return found


def _best(rows: list[Recovery]) -> list[Recovery]:
    measured = [row for row in rows if row.recovered_sigma < np.inf]
    return sorted(measured, key=lambda row: (not row.lost, row.recovered_sigma / max(row.recovered, 0.01) ** 2))[:1]


def _with_and_without_air(residual: Array, fitted: Array, n_detectors: int) -> Iterator[tuple[Array, Array]]:
    """The contrasts as they are; then less the median detector, which takes out an atmosphere that hides the sky."""
    yield residual, fitted
    if n_detectors > 2:
        left, seen = (x.reshape(-1, n_detectors, x.shape[1]) for x in (residual, fitted))
        left, seen = left - np.median(left, axis=1, keepdims=True), seen - seen.mean(axis=1, keepdims=True)
        size = np.sqrt(np.mean(left**2, axis=2, keepdims=True)) + 1e-300
        scale = 1 / np.maximum(size / np.median(size), 1)
        yield (left * scale).reshape(residual.shape), (seen * scale).reshape(residual.shape)

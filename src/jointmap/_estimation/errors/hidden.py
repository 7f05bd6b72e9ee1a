"""Slow noise that a scan cannot tell from the sky, because it never comes back to a place.

Such noise is wholly in the map, and not in the residual. Its spectrum can only be bounded: by the data's own, and by
the power laws that continue the faster frequencies, which are measured. Sigma takes the mean over those laws. The
weights do not: ones so red would let the pixels' misfit of a bright source decide the large scales.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.basis import to_modes, to_samples
from ..._model.links import MOST_CROSSINGS
from ..._model.noise import GroupNoise, Noise
from ..._model.panel import Panel
from ..._solvers.system import System
from ..fit import Fit
from ..floors import MEASURED_SHARE

_EDGES = np.append(0, 2.0 ** np.arange(-22, -0.9, 0.5))  # half octaves, in cycles a sample
_MIDDLES = _EDGES[1:] / 2**0.25
_IN_THE_RESIDUAL = 0.5  # of the data's power
_SLOPES = (1.0, 1.5, 2.0, 8 / 3)  # from a detector's own to the air's
_LINE = 5.0  # a bin that stands so far above what its neighbours allow holds a line, which is no part of a law
_SKY_COST = 2.0  # in chi^2, of calling a bin's excess sky: a law that explains the data is a little likelier


class HiddenNoise:
    """It has two parts: what reaches all detectors alike, as the air does, and what each has *apart* from that."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._alike = fit, np.zeros((len(fit.layout.groups), len(_MIDDLES)))
        self._apart = self._alike
        if fit.estimating and not fit.noiseless and fit.design.crossings <= MOST_CROSSINGS:
            self._alike = _hidden_variance(fit, apart=False)
        if self and any(len(group.detectors) > 1 for group in fit.layout.groups):
            self._apart = _hidden_variance(fit, apart=True)

    def __bool__(self) -> bool:
        return bool(self._alike.any())

    def draw(self, seed: int) -> Array:
        """What it adds to the shared parameters."""
        fit, design, values = self._fit, self._fit.design, np.zeros(self._fit.design.n_shared)
        for variance, apart in ((self._alike, False), (self._apart, True)):
            if variance.any():
                series = _series(fit, variance, 1 + seed, apart)
                values[design.intensity] += design.binned(series.__getitem__) / fit.sky.hits
        return design.levelled(values)


def _hidden_variance(fit: Fit, apart: bool) -> Array:
    """By group and bin, beyond what the noise model holds. It is zero where the scan measures the noise."""
    design, system = fit.design.without_slack(), fit.system
    variance = np.zeros((len(fit.layout.groups), len(_MIDDLES)))
    # What the map can take up is a matter of the scan. The weights of bands that it hides are not to be trusted.
    unweighted = System(design, Noise(tuple(map(_as_white, fit.noise.groups))))
    white, absorbed = _series(fit, variance + 1, 0, apart), np.zeros(design.size)
    unweighted.solve(
        absorbed, white.__getitem__, tolerance_sigma=0.0, fraction=1e-3, max_iterations=100, templates=False
    )

    def spectra(samples_of: Callable[[int], Array] | None) -> Array:
        return _spectra(fit, samples_of, apart)

    left = spectra(lambda i: _centred(design.panels[i], white[i] - unweighted.model(i, absorbed)))
    whole, counts = spectra(white.__getitem__), spectra(None)
    data = spectra(lambda i: design.panels[i].bridged(design.panels[i].signal.copy()))
    residual = spectra(lambda i: design.panels[i].signal - system.model(i, fit.solver.solution))
    for k, group in enumerate(fit.noise.groups):
        variance[k] = _of_a_group(group, apart, counts[k], left[k] / (whole[k] + 1e-300), data[k], residual[k])
    return variance


def _of_a_group(group: GroupNoise, apart: bool, count: Array, left: Array, data: Array, residual: Array) -> Array:
    """From each bin's modes, the share of white noise that the map leaves, and the data's and the residual's power."""
    # Of shared noise, a small share is enough to measure if it stands above the detectors' own.
    clearness = 1 if apart else group.n_detectors * _modelled(group, False) / _modelled(group, True)
    excess = np.where(count > 0, np.minimum(clearness * left, 1) - MEASURED_SHARE, 0)
    hidden = np.arange(len(excess)) <= np.cumsum(excess).argmin()  # one bin holds too few modes to say
    measured = (count > 0) & (_MIDDLES[hidden].max(initial=0) * 1.5 < _MIDDLES)
    if not count[hidden].any() or measured.sum() < 3:
        return np.zeros(len(count))
    level = np.where(measured, residual, data) / np.maximum(count, 1)
    red = _expected_red(level, count * (hidden | measured), measured)
    share = np.select([hidden, measured], [1, 0], 0.5)  # the bins between are half hidden
    # Red weights can keep such noise out of the map all the same. It is then in the residual.
    return np.where(residual < _IN_THE_RESIDUAL * data, share * np.maximum(red - 1.5 * _modelled(group, apart), 0), 0)


def _as_white(group: GroupNoise) -> GroupNoise:
    white = GroupNoise.stationary(group.edges, len(group.level), group.n_detectors)
    return replace(white, level=white.level * np.median(group.level[:, : group.n_detectors]))


def _modelled(group: GroupNoise, apart: bool) -> Array:
    """What the noise model has in each bin."""
    own = group.level[:, : group.n_detectors].mean(axis=1)
    modes = np.sum(group.loadings.mean(axis=1).T ** 2 * group.level[:, group.n_detectors :], axis=1)
    return (own if apart else modes + own / group.n_detectors).mean(axis=0)[group.edges.searchsorted(_MIDDLES) - 1]


def _series(fit: Fit, variance: Array, seed: int, apart: bool) -> list[Array]:
    """For each panel, noise of these spectra, less each row's mean."""
    found = []
    for panel in fit.design.panels:
        shape = panel.n_detectors if apart else 1, panel.length
        rngs = (np.random.default_rng([seed, panel.group, epoch, apart]) for epoch in panel.epochs.tolist())
        signs = np.array([rng.choice([-1.0, 1.0], shape) for rng in rngs])
        rows = to_samples(signs * np.sqrt(variance[panel.group, _bins(panel)]), False)
        found.append(fit.design.team.kept(_centred(panel, rows - rows.mean(axis=1, keepdims=True) if apart else rows)))
    return found


def _spectra(fit: Fit, samples_of: Callable[[int], Array] | None, apart: bool) -> Array:
    """For each group, the power in each bin. None counts the modes."""
    total = np.zeros((len(fit.layout.groups), len(_MIDDLES)))
    for i, panel in enumerate(fit.design.panels):
        power = np.full(panel.length, len(panel.epochs) * (panel.n_detectors - 1 if apart else 1))
        if samples_of:
            mean = (samples := samples_of(i)).mean(axis=1, keepdims=True)
            power = np.sum(to_modes(samples - mean if apart else mean, False) ** 2, axis=(0, 1))
        total[panel.group] += np.bincount(_bins(panel)[1:], power[1:], len(_MIDDLES))
    return fit.design.team.sum(total)


def _centred(panel: Panel, rows: Array) -> Array:
    """Zero in the gaps. An offset is free, and would leave a step at each of them."""
    good = panel.good()
    return good * (rows - np.sum(rows * good, 2, keepdims=True) / np.maximum(good.sum(2, keepdims=True), 1))


def _bins(panel: Panel) -> Array:
    return np.maximum(_EDGES.searchsorted(np.arange(panel.length) / (2 * panel.length)) - 1, 0)


def _expected_red(level: Array, dof: Array, measured: Array) -> Array:
    """The mean rms, squared, of white noise plus a power law. Where `level` is not measured, it is an upper limit."""
    first, lowest_yet = np.flatnonzero(measured)[0], np.minimum.accumulate(np.where(measured, level, np.inf))
    faster = np.append(np.where(measured, level, np.inf)[1:], np.inf) * 2 ** (max(_SLOPES) / 2)
    level = np.where(measured, np.minimum(level, _LINE * np.minimum(lowest_yet, faster)), level)
    dof = np.minimum(dof, 200) * (np.arange(len(dof)) < first + 10)  # no law holds to under 10%, or over many octaves
    knees = np.geomspace(_MIDDLES[dof > 0][0] / 4, 2, 120)[:, None]
    # A detector's own 1/f may lie over the law, where that is measured.
    own_noise = [1 + own * _MIDDLES[first] / _MIDDLES for own in (0, 0.5, 2, 8)]
    shapes = np.vstack([own + (knees / _MIDDLES) ** slope for slope in _SLOPES for own in own_noise])
    laws = shapes * np.average(level / shapes, 1, dof * measured, keepdims=True)
    ratio = np.maximum(level / np.maximum(laws, 1e-300), 1e-300)
    deviance = dof * (ratio - 1 - np.log(ratio))
    cost = np.where(measured | (ratio < 1), deviance, np.minimum(deviance, _SKY_COST)).sum(axis=1)
    return np.average(np.sqrt(laws), 0, np.exp((cost.min() - cost) / 2)) ** 2

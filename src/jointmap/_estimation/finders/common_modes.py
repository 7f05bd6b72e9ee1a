"""Find the noise that detectors share: a few fixed patterns across the array, each with its own spectrum.

The air and the sky's large scales look much alike to the detectors. A mode whose loadings are only nearly those of the
air, through errors of gain or of its own estimate, seems to tell the two apart. The fit then expects some sky in the
difference, sees none, and erases the large scales. So *smooth* patterns are exactly polynomials. The *rough* ones, such
as a readout's, come from a factor analysis of all bands together: one band has too few modes, and would fit its noise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base import Array
from ..._model.noise import GroupNoise, Noise
from ..._sky.polynomials import by_degree
from ..._solvers.matrix_free import MatrixFreeSolver
from ..chance import mean_square_limit
from ..factor_analysis import Covariance, factorise
from ..fit import Fit
from ..floors import floored
from ..model import Proposal

_FEW_DETECTORS = 12
_NEARLY = 0.25  # a mode is smooth if its rough part has less than this share of its rms
_STRONG = 10.0  # the slowest band's mean detector, over what their own noise gives it
_QUIETER, _FEWER = 0.85, 2 / 3
_WORTH_A_MODE = 3.0  # its variance summed over the detectors, in units of their own


def find_common_modes(fit: Fit) -> Proposal | None:
    if (noise := with_common_modes(fit, fit.noise, fit.step.dof)) is fit.noise:
        return None
    quieter = any(_is_quieter(*pair) for pair in zip(floored(fit, noise).groups, fit.noise.groups, strict=True))
    return fit.propose(noise=noise, ends_turn=True, minor=fit.noise.is_shared and not quieter)


def _is_quieter(new: GroupNoise, old: GroupNoise) -> bool:
    """In the median detector's own noise, over all bands, or by far fewer modes. All finders then see more."""
    ratios = new.level[0, : new.n_detectors] / old.level[0, : old.n_detectors]
    return bool(np.median(np.log(ratios), axis=0).mean() < np.log(_QUIETER) or new.n_modes + 1 < _FEWER * old.n_modes)


def with_common_modes(fit: Fit, noise: Noise, dof: Array) -> Noise:
    """Steady noise with its shared modes found anew; the same object if there are none."""
    groups, most = list(noise.groups), fit.options.common_modes
    for number, group in enumerate(groups):
        if (n := group.n_detectors) == 1 or not most:
            continue
        # Each mode has taken a detector's worth from the rest.
        counts = noise.view(dof, number).sum(axis=(0, 1)) / n
        cells = list(_covariances(fit.solver, noise, number, counts))
        owns = np.array([factorise(cell, count, most)[0] for cell, count in zip(cells, counts, strict=True)])
        smooth = by_degree(fit.layout.directions[number], n, min(n // 2, most))
        overall = Covariance.summed(counts / counts.sum() / np.median(owns, axis=1), cells)
        rough = _rough_patterns(*factorise(overall, counts.sum(), most), np.vstack(smooth), counts.sum())
        rough = rough[: 0 if fit.model.losses else n - 1 - sum(map(len, smooth))]  # they may be the sky that was lost
        loadings = [own[:, :most] for own in _loadings(smooth, rough, cells, owns, counts)]
        if group.n_modes or any(own.size for own in loadings):
            groups[number] = _with_modes(group, owns, loadings)
    return noise if tuple(groups) == noise.groups else Noise(tuple(groups))


def _rough_patterns(own: Array, shared: Array, smooth: Array, dof: float) -> Array:
    """Of modes that are nearly smooth only the rough part is kept, and only if it is worth a mode."""
    rough = shared - smooth.T @ (smooth @ shared)
    strength, turn = (x[..., ::-1] for x in np.linalg.eigh((rough.T / own) @ rough))
    shared, rough = shared @ turn, rough @ turn
    is_smooth = strength < _NEARLY**2 * np.sum(shared.T**2 / own, axis=1)
    by_chance = (np.sqrt(len(own)) + 2.5) ** 2 / max(dof, 1)  # from the errors of a mode's own loadings
    patterns = np.where(is_smooth, rough, shared)[:, ~is_smooth | (strength > max(_WORTH_A_MODE, by_chance))]
    return (patterns / np.linalg.norm(patterns, axis=0)).T


def _loadings(smooth: list[Array], rough: Array, cells: list[Covariance], owns: Array, dof: Array) -> Iterator[Array]:
    """For each cell, (detectors, modes), the strongest first. The smooth patterns of one degree have one level."""
    patterns, sizes = np.vstack([*smooth, rough]), np.array(list(map(len, smooth)))
    m, firsts, shown = sizes.sum(), np.cumsum(sizes) - sizes, np.zeros(len(sizes), dtype=bool)
    for number, (cell, own, n) in enumerate(zip(cells, owns, np.maximum(dof, 1), strict=True)):
        whitened = np.linalg.pinv(patterns / np.sqrt(own), 1e-12)
        fitting = whitened / np.sqrt(own)[:, None]  # it takes the detectors' values to the patterns' amplitudes
        found, by_chance = fitting.T @ cell.times(fitting), whitened.T @ whitened
        power, expected = (np.add.reduceat(np.diag(x)[:m], firsts) for x in (found, by_chance))
        # What the band below has shown needs no more than one sigma here.
        limits = np.where(shown, 1 + np.sqrt(2 / (n * sizes)), mean_square_limit(n * sizes, len(cells) * len(sizes)))
        shown = power > limits * expected
        excess = shown * (power - expected)
        # The air's slowest tilts are taken up by the map as a slope, and so may never show.
        if number == 0 and len(sizes) > 1 and power[0] > _STRONG * expected[0]:
            excess[1] = max(power[1] - expected[1], expected[1] * np.sqrt(2 / (n * sizes[1])))
        rms = np.repeat(np.sqrt(excess / sizes), sizes)
        loadings = np.hstack([(patterns[:m].T * rms)[:, rms > 0], _mixtures(rough, whitened[:, m:], found[m:, m:], n)])
        yield loadings[:, np.argsort(-np.sum(loadings.T**2 / own, axis=1))]


def _mixtures(rough: Array, whitened: Array, found: Array, dof: float) -> Array:
    """The loadings of those mixtures of the rough patterns that a cell has more of than chance would give it."""
    root = np.transpose(np.linalg.qr(whitened, "r"))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, found).T))
    kept = values > (1 + np.sqrt(len(values) / dof)) ** 2  # Marchenko & Pastur
    return rough.T @ root @ vectors[:, kept] * np.sqrt(values[kept] - 1)


def _covariances(solver: MatrixFreeSolver, noise: Noise, number: int, dof: Array) -> Iterator[Covariance]:
    """Between the detectors' residuals, in each cell.

    The map absorbs a fair share of a few detectors' noise, and the probes show how much to put back.
    """
    system, group, team = solver.system(noise), noise.groups[number], solver.design.team
    own = [i for i, panel in enumerate(solver.design.panels) if panel.group == number]
    residuals = team.collect(lambda i: system.residual_modes(i, solver.solution), own)
    terms = [(1.0, i, modes) for i, modes in zip(own, residuals, strict=True)]
    few = group.n_detectors <= _FEW_DETECTORS
    for probe, solution in zip(solver.probes if few else (), solver.probe_solutions, strict=False):
        for i in own:
            drawn = system.weights[i].draw(probe.keys(number, solver.design.panels[i].epochs))
            terms += [
                (1 / len(solver.probes), i, drawn),
                (-1 / len(solver.probes), i, system.residual_modes(i, solution, probe)),
            ]
    counts = noise.view(solver.modes(noise), number)[:, 0].sum(axis=0) if few else dof
    for cell, (count, level) in enumerate(zip(counts, group.total_level()[0].T, strict=True)):
        spans = {i: slice(*system.weights[i].bounds[cell : cell + 2]) for i in own}
        flat = {i: _flattening(modes, spans[i], level) for i, modes in zip(own, residuals, strict=True)}
        parts = [
            (share / max(count, 1), np.concatenate(modes[..., spans[i]] * flat[i], 1)) for share, i, modes in terms
        ]
        yield Covariance.of(parts, level, team)


def _flattening(modes: Array, span: slice, level: Array) -> Array:
    """Factors that take the slope out of a band's own noise. Its slowest few modes would pass for shared ones."""
    if span.stop < 1.3 * span.start:
        return np.ones(span.stop - span.start)
    band, log_k = modes[..., span].astype(float), np.log(np.arange(span.start, span.stop))
    power = np.einsum("edk,d->k", (band - band.mean(axis=1, keepdims=True)) ** 2, 1 / level) + 1e-300
    log_k -= log_k.mean()
    weight = np.exp(-log_k * (log_k @ np.log(power)) / (log_k @ log_k + 1))
    return np.sqrt(weight * power.sum() / (weight @ power))


def _with_modes(group: GroupNoise, owns: Array, modes: list[Array]) -> GroupNoise:
    """From each cell's own variances and loadings."""
    n_epochs, n = len(group.level), group.n_detectors
    n_modes = max(shared.shape[1] for shared in modes)
    loadings, level = np.zeros((len(owns), n, n_modes)), np.empty((n + n_modes, len(owns)))
    for cell, (own, shared) in enumerate(zip(owns, modes, strict=True)):
        level[:n, cell], level[n:, cell] = own, own.mean()
        for mode, vector in enumerate(shared.T):
            if norm := np.linalg.norm(vector):
                # Rounding decides an eigenvector's sign, and the probes' noise must not depend on that.
                sign = 1 if vector @ np.sqrt(np.arange(1, n + 1)) > 0 else -1
                loadings[cell, :, mode], level[n + mode, cell] = sign * vector / norm, norm**2
    blank = GroupNoise.stationary(group.edges, n_epochs, n + n_modes, group.shape)
    return replace(blank, level=np.tile(level, (n_epochs, 1, 1)), loadings=loadings)

"""Do parts of the data agree? A *null* is the map of the residual with one part negated: half the parts' difference.

Unlike maps of the parts, it exists even when a part is not cross-linked. What to expect of it comes from doing the
same to simulated noise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._base import Array
from .._estimation.chance import mean_square_limit
from .._estimation.fit import Fit
from .._model.instrument import derivative
from .._model.layout import Layout
from .._solvers.probes import Source

Signs = Callable[[int], Array]  # for a panel, they broadcast to its samples

_TURN = 1 / 16  # of a row
_TOLERATED_EXCESS = 0.05  # of a null's variance
_GROSS = 3.0  # a null's variance, past which a wider sigma no longer makes up for it
_TOLERATED_SHARE = 0.06  # of the signal's power in a null. Parts that differ so much smear it by 3 to 6%.
_MISFIT_SHARE = 0.01  # likewise, of what detail within the pixels may put there
_LIKE_THE_NOISE = 0.4  # a null is, if both parts see this share of the map's modes
_LEAST_OVERLAP = 0.05  # of the map's modes must be seen by both parts, for their difference to mean anything
_WARNINGS = {
    "halves": (
        "The two halves of the data disagree",
        "The gain, the pointing or the sky may have changed. Map the two halves apart.",
    ),
    "observations": ("The observations disagree", "Their beams may differ, or the sky may vary. Map them apart."),
    "detectors": (
        "The detectors disagree",
        "Their gains or offsets may be wrong, or they see different skies. Give them with --detectors.",
    ),
    "scan directions": (
        "The scan directions disagree",
        "The readout may lag or filter the signal. Give that with --detectors or --high-pass.",
    ),
}


def in_time(layout: Layout, changes: tuple[float, ...]) -> Signs:
    """Signs that start at +1, and change at these shares of each group's time.

    Within a row the sign turns gradually. A step would leak fast noise into the slow modes, which have little weight.
    """

    def signs(i: int) -> Array:
        sheet, found = layout.sheets[i], np.ones(1)
        ends = np.cumsum(lengths := layout.groups[sheet.group].lengths)
        own, stop = lengths[sheet.epochs, None, None], ends[sheet.epochs, None, None]
        place = stop - own + np.arange(sheet.length) - (sheet.length - own) // 2
        for at in ends[-1] * np.array(changes):
            at = at if len(ends) < 4 * len(changes) else ends[np.abs(ends - at).argmin()]
            turning = np.sin(np.pi * np.clip((at - place - 0.5) / (_TURN * own), -0.5, 0.5))
            found = found * np.where(stop <= at, 1.0, np.where(stop - own >= at, -1.0, turning))
        return found

    return signs


def _other_parts(fit: Fit) -> Iterator[tuple[str, Signs]]:
    layout, design = fit.layout, fit.design

    def alternate(numbers: Array, i: int) -> Array:
        return (1.0 - 2 * (numbers % 2)).reshape(*design.panels[i].signal.shape[:2], 1)

    if len(layout.spans_s) > 1:
        yield "observations", lambda i: alternate(layout.row_observations[i], i)
    if len(layout.detectors) > 1:
        yield "detectors", lambda i: alternate(layout.owners[i], i)
    if design.interpolates:
        yield "scan directions", headings(fit)


def headings(fit: Fit) -> Signs:
    """Whether each sample moves forwards or backwards. Forwards is aslant, so that any raster counts."""
    design, offsets = fit.design, fit.sky.directions() - fit.sky.directions().mean(axis=0)
    along = design.unpolarised_sky(offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, 1:] @ [0.6, 0.8])
    return lambda i: np.sign(derivative(design.panels[i].scanned(along))).reshape(design.panels[i].signal.shape)


def _pull(fit: Fit, weighted: Callable[[int], Array], signs: Signs) -> Array:
    """X^T of a weighted residual under these signs."""

    def flipped(i: int) -> Array:
        panel = fit.design.panels[i]
        samples = weighted(i) * signs(i) * panel.good()
        # Each row's offset is free, so its sum must be zero. The samples give that up by their weights.
        weight = panel.sample_weights(system.row_weights[i]).reshape(samples.shape)
        if system.weights[i].coupled:  # all alike, or the shared modes would gain what they have no weight for
            weight = np.mean(weight / system.row_weights[i].reshape(*weight.shape[:2], 1), axis=1, keepdims=True)
            weight = weight * panel.good()
        return samples - weight * samples.sum(axis=2, keepdims=True) / (weight.sum(axis=2, keepdims=True) + 1e-300)

    system = fit.system
    given = system.adjoint(flipped)
    for span in fit.design.loose:  # their own equations are met
        given[span] = 0
    return given


def _residuals(fit: Fit) -> list[Callable[[int], Array]]:
    """Weighted: that of the data, then those of simulated noise."""
    system = fit.system

    def weighted(solution: Array, source: Source, i: int) -> Array:
        samples = system.weighted_residual(i, solution, source)
        # What a solve leaves undone there would outweigh the rest, by as much as the slack exceeds the noise.
        samples.reshape(-1)[fit.design.panels[i].loose] = system.weighted_excess(i, solution, source)
        return samples

    return [partial(weighted, *own) for own in fit.solver.fits]


def null_maps(fit: Fit, signs: Signs, most: int | None = None) -> tuple[Array, Array]:
    """The shared parameters and the chi^2 of the data's null, and then of simulated ones."""
    design, system, maps, chi2 = fit.design, fit.system, [], []
    for weighted in _residuals(fit)[:most]:
        given, null = _pull(fit, weighted, signs), np.zeros(design.size)
        system.solve(null, residual=given.copy(), precise=False, tolerance_sigma=1.0)
        maps.append(null[: design.n_shared])
        chi2.append(system.dot(null, given))
    return np.array(maps), np.array(chi2)


def _figures(chi2: Array, signal: float, n_sky: int, trials: int) -> dict[str, Any]:
    expected, n_drawn = max(float(chi2[1:].mean()), 1e-9), len(chi2) - 1
    limit = _TOLERATED_EXCESS + mean_square_limit(expected / (1 + 1 / n_drawn), trials)
    compared = expected > _LEAST_OVERLAP * n_sky
    return {
        "chi2": chi2[0], "dof": expected, "chi2_per_dof": chi2[0] / expected, "compared": bool(compared),
        "excess_sigma": (chi2[0] - expected) / np.sqrt(2 * max(expected, 1) * (1 + 1 / n_drawn)),
        "differ": bool(compared and chi2[0] > limit * expected),
        "share_of_signal": (chi2[0] - expected) / max(signal, 1e-300),
    }  # fmt: skip


def is_like_noise(fit: Fit, figures: dict[str, Any]) -> bool:
    return bool(figures["dof"] > _LIKE_THE_NOISE * fit.design.n_sky)


def compare_parts(fit: Fit, halves_chi2: Array) -> tuple[dict[str, dict[str, Any]], str | None]:
    """The figures of each way to part the data, and a warning that names the one that differs most.

    But for the halves, the nulls are only binned, which needs no solve.
    """
    design, system = fit.design, fit.system
    sky = np.where(np.arange(design.size) < design.n_sky, fit.solver.solution, 0)

    def binned_chi2(given: Array) -> float:
        system.preconditioner.sky.apply(given[: design.n_sky], binned := np.empty(design.n_sky))
        return float(np.sum(binned * given[: design.n_sky]))

    for panel, own in zip(design.panels, design.own, strict=True):
        sky[own] = panel.bridge(panel.apply(sky, sky[own]))
    signal, parts = system.dot(sky, system.apply(sky)), dict(_other_parts(fit))
    figures = {"halves": _figures(halves_chi2, signal, design.n_sky, len(_WARNINGS))}
    for name, signs in parts.items():
        chi2 = np.array([binned_chi2(_pull(fit, weighted, signs)) for weighted in _residuals(fit)[:2]])
        figures[name] = _figures(chi2, signal, design.n_sky, len(_WARNINGS))
    differing = {name: own for name, own in figures.items() if own["differ"] and own["chi2_per_dof"] > _GROSS}
    # Slack is white, and the misfit that it stands for is not. That decides a null which has few other modes.
    is_only_misfit = design.n_loose and figures["halves"]["share_of_signal"] < _MISFIT_SHARE
    if is_only_misfit and not is_like_noise(fit, figures["halves"]):
        differing.pop("halves", None)
    if "halves" not in differing and not any(own["share_of_signal"] > _TOLERATED_SHARE for own in differing.values()):
        return figures, None
    worst = max(differing, key=lambda name: differing[name]["chi2_per_dof"])
    named = "halves" if "halves" in differing else worst
    for name in {named, worst}:
        figures[name]["failed"] = True
    warning = (
        f"{_WARNINGS[named][0]}: their null map has chi2/dof = "
        f"{figures[named]['chi2_per_dof']:.2f} ({figures[named]['excess_sigma']:.0f} sigma). "
        f"{f'The {worst} differ most. ' * (worst != named)}{_WARNINGS[worst][1]}"
    )
    return figures, warning + " Bright detail within the pixels does this too: try smaller ones." * bool(design.n_loose)

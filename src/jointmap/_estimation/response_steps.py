"""The Gauss-Newton step of each quantity in a detector's response, with its error.

For a pattern J and its twin T, the step is (T^T N^-1 e) / (T^T N^-1 J'), where J' is what the sky cannot take up of J.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from .._base import Array
from .._sky.pixelization import Labels
from .._solvers.system import Source, System
from .chance import hinted
from .derivatives import Derivatives, Quantity, sure_sky, twin
from .evidence import CHUNKS, add_by_chunk, agreement, some_panels, weighted_residual
from .fit import Fit
from .priors import Estimate

_LEAST_SHARE = 0.1  # of a pattern, that the sky must leave over for the scan to measure it
_MOST_WIDENING = 1.5  # of errors from the scatter over time, where the noise model expects more
_COUPLING = 0.9  # a little less than all of it keeps the step finite
_SMALL_DELAY = 0.3  # of the time across a pixel
_MOST_ITERATIONS = 60
_FEW_CROSSINGS = 8  # with fewer, a scan has pixels nearly to itself, and the map takes up its errors of pointing

_Pairs = Callable[[int], Iterable[tuple[Array, Array]]]  # for a panel, pairs of arrays of samples


def sky_steps(fit: Fit) -> dict[Quantity, Estimate]:
    """For those quantities that the sky has anything to say about."""
    if not fit.design.n_pixels or not (wanted := _measurable(fit)) or not (sky := sure_sky(fit)).any():
        return {}
    sure = Derivatives(fit, sky)
    if (looks := _worth_a_look(fit, sure, wanted)) <= {Quantity.GAIN}:
        return _own_steps(fit, sure, list(looks))
    odd: list[Quantity] = [q for q in wanted if q is Quantity.MEAN_DELAY or (q is Quantity.HIGH_PASS and q in looks)]
    steps = _shared_steps(fit, sure, odd, *_without_slack(fit)) if odd else {}
    # While the mean delay is far out, it passes for any other error of pointing.
    delay = steps.get(Quantity.MEAN_DELAY, Estimate.unmeasured(1))
    if delay.matters(_SMALL_DELAY * Quantity.DELAY.unit(fit)) and hinted(delay.chi2):
        wanted = [quantity for quantity in wanted if quantity is Quantity.GAIN]
    if Quantity.SMEAR in wanted:
        steps |= _shared_steps(fit, sure, [Quantity.SMEAR], fit.solver.system(fit.noise), fit.solver.solution)
    return steps | _own_steps(fit, sure, [quantity for quantity in wanted if not quantity.is_shared])


def _is_crossed(fit: Fit) -> bool:
    return fit.design.n_good >= _FEW_CROSSINGS * fit.design.samples_per_pixel * fit.design.n_pixels


def _measurable(fit: Fit) -> list[Quantity]:
    design, terms, several = fit.design, fit.options.terms, len(fit.layout.detectors) > 1
    located = design.interpolates and all(stream.lon_deg is not None for stream in fit.layout.streams)
    located &= not isinstance(fit.sky.pixelization, Labels)
    crossed = located and _is_crossed(fit)
    allowed = {
        Quantity.GAIN: several and ("gains" in terms or fit.model.suspect_floor),
        **dict.fromkeys([Quantity.EAST, Quantity.NORTH], several and crossed and "offsets" in terms),
        Quantity.DELAY: several and crossed and "time-constants" in terms,
        Quantity.MEAN_DELAY: located and terms & {"lag", "time-constants"},
        Quantity.SMEAR: crossed and terms >= {"lag", "time-constants"},
        Quantity.HIGH_PASS: crossed and "high-pass" in terms,
    }
    return [quantity for quantity in Quantity if allowed[quantity]]


def _products(fit: Fit, pairs: _Pairs, shape: tuple[int, ...], panels: range | None = None) -> Array:
    """Of each pair, in order, as (*shape, detectors, chunks)."""

    def add(i: int, total: Array) -> None:
        for (one, other), sums in zip(pairs(i), total.reshape(-1, *whole[-2:]), strict=True):
            add_by_chunk(fit, i, one.ravel() * other.ravel(), sums)

    whole, numbers = (*shape, len(fit.layout.detectors), CHUNKS), panels or range(len(fit.design.panels))
    return fit.design.team.accumulate(add, numbers, int(np.prod(whole))).reshape(whole)


def _twins(fit: Fit, sure: Derivatives, terms: list[Quantity]) -> Callable[[int], Iterator[Array]]:
    return lambda i: (twin(fit, sure.pattern(i, term)) for term in terms)


def _worth_a_look(fit: Fit, sure: Derivatives, wanted: list[Quantity]) -> set[Quantity]:
    """Those that have been moved already, or that a test with no solve hints at. So clean data stay cheap."""
    if fit.design.n_loose:
        return set(wanted)  # a source that is crossed a few times gives too few votes
    found = {q for q in wanted if q.has_moved(fit) or (q is Quantity.GAIN and fit.model.suspect_floor)}
    alike = {Quantity.MEAN_DELAY: Quantity.DELAY}
    patterns = {q: alike.get(q, q) for q in wanted if q not in (*found, Quantity.SMEAR)}
    distinct = list(dict.fromkeys(patterns.values()))
    twins = _twins(fit, sure, distinct)
    votes = _products(
        fit, lambda i: zip(twins(i), repeat(weighted_residual(fit, i))), (len(distinct),), some_panels(fit)
    )
    for quantity, pattern in patterns.items():
        own = votes[distinct.index(pattern)]
        if hinted(agreement(own.sum(axis=0, keepdims=True) if quantity.is_shared else own), len(patterns)):
            found.add(quantity)
    return found


def _scatter(left: Array, weights: Array, n_fitted: int = 1) -> Array:
    """The variance of the summed votes, from what a step of `n_fitted` terms leaves of them."""
    n = weights.sum(axis=-1) ** 2 / np.maximum(np.sum(weights**2, axis=-1), 1e-300)
    return np.sum(left**2, axis=-1) * n / np.maximum(n - np.sqrt(n_fitted), n / 10 + 1e-9)


def _solved(votes: Array, weights: Array, expected: Array) -> list[Estimate]:
    """All terms' steps together, since a source that is crossed a few times confuses them.

    Args:
        votes: Each twin times the weighted residual, as (terms, detectors, chunks).
        weights: Each twin times each weighted pattern, as (terms, terms, detectors, chunks).
        expected: The variance of the summed votes under the noise model, as (terms, detectors).
    """
    matrix, each = weights.sum(axis=-1).transpose(2, 0, 1), np.arange(len(votes))
    diagonal = matrix[:, each, each]
    seen = diagonal > np.maximum(1e-3 * np.median(diagonal, axis=0), 1e-100)
    matrix = matrix * _COUPLING * seen[:, :, None] * seen[:, None]
    matrix[:, each, each] = diagonal = np.where(seen, diagonal, 1)
    scale = np.sqrt(diagonal[:, :, None] * diagonal[:, None])
    inverse = np.linalg.pinv(matrix / scale, 0.05) / scale
    values = np.einsum("dab,bd->ad", inverse, votes.sum(axis=-1) * seen.T)
    left, steps = votes - np.einsum("abdc,bd->adc", weights, values), []
    for k, (value, used) in enumerate(zip(values, seen.T, strict=True)):
        # A detector has few independent looks at a source, so the scatter is pooled over all.
        ratios = _scatter(left[k], weights[k, k], len(votes)) / (model := np.maximum(expected[k], 1e-100))
        ratio = max(np.sum(used * ratios) / max(used.sum(), 1), 1e-6)
        sigma = (
            np.sqrt(ratio * model / diagonal[:, k] * np.abs(inverse[:, k, k])) * np.clip(ratio**-0.5, 1, _MOST_WIDENING)
            + 1e-300
        )
        steps.append(Estimate(used * value, np.where(used, sigma, np.inf)))
    return steps


def _own_steps(fit: Fit, sure: Derivatives, terms: list[Quantity]) -> dict[Quantity, Estimate]:
    """For each detector against the mean of all. The sky takes up little of one detector's pattern."""
    if not terms:
        return {}
    design, system, derivatives, n = (
        fit.design,
        fit.solver.system(fit.noise),
        Derivatives(fit, fit.solver.solution),
        len(terms),
    )
    twins = _twins(fit, sure, terms)

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        panel, weights, residual = design.panels[i], system.weights[i], weighted_residual(fit, i)
        # N^-1 with the loose samples' slack, roughly: each row's own weights, between two tapers.
        own = np.pad(np.repeat(weights.diagonal(), np.diff(weights.bounds), axis=2), ((0, 0), (0, 0), (1, 0)))
        own, beam = own.reshape(-1, panel.length), max(int(panel.length / design.samples_per_pixel / 2), 2)
        typical = own[:, beam // 2 : beam].mean(axis=1)  # of the modes that carry a source
        taper = np.sqrt(panel.sample_weights(typical).reshape(own.shape) / typical[:, None])
        patterns = [derivatives.pattern(i, term).astype(np.float32) for term in terms]
        for smooth in twins(i):
            level = np.average(smooth, 1, taper**2 + 1e-300, keepdims=True)
            heavy = taper * system.to_samples(own * system.to_modes(taper * (smooth - level)))
            yield from [(smooth, residual), *((heavy, pattern) for pattern in (smooth, *patterns))]

    sums = _products(fit, pairs, (n, 2 + n))
    return {
        term: step._replace(value=step.measured * (step.value - step.value[step.measured].mean()))
        for term, step in zip(terms, _solved(sums[:, 0], sums[:, 2:], sums[:, 1].sum(axis=-1)), strict=True)
        if step.measured.sum() > 1
    }


def _without_slack(fit: Fit) -> tuple[System, Array]:
    """The fit once more, with no loose samples.

    Slack takes the weight from the very samples that show a delay. The pixels' own misfit is the same in both
    directions of the scan, and so cancels in it, if they cross often enough.
    """
    system, solution = fit.solver.system(fit.noise), fit.solver.solution
    if fit.design.n_loose and _is_crossed(fit):
        panels = [replace(panel, loose=panel.loose[:0], slack=panel.slack[:0]) for panel in fit.design.panels]
        system = System(replace(fit.design, panels=panels), fit.noise, weights=system.weights)
        solution = solution[: system.design.size].copy()
        system.solve(solution, tolerance_sigma=1.0, fraction=1e-4, max_iterations=_MOST_ITERATIONS)
    return system, solution


def _shared_steps(
    fit: Fit, sure: Derivatives, terms: list[Quantity], system: System, solution: Array
) -> dict[Quantity, Estimate]:
    """For all detectors at once. Each costs a solve, for the sky's own response to its pattern."""
    panels, derivatives, n = system.design.panels, Derivatives(fit, fit.solver.solution), len(terms)
    patterns = fit.design.team.map(
        lambda i: [derivatives.pattern(i, term).reshape(panels[i].signal.shape) for term in terms], system.numbers
    )
    sources = [[own[k] for own in patterns].__getitem__ for k in range(n)]
    responses = [_taken_up(system, source) for source in sources]

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        fits: list[tuple[Array, Source]] = [(solution, None), *zip(responses, sources, strict=True)]
        weighted = [system.weighted_residual(i, *own) * panels[i].good() for own in fits]
        for smooth, pattern, response in zip(_twins(fit, sure, terms)(i), patterns[i], responses, strict=True):
            # What the sky can take up of a twin adds nothing to the votes' sum, and much to their scatter.
            share = np.clip(np.sum(smooth.ravel() * pattern.ravel()) / (np.sum(pattern**2) + 1e-300), 0, 1)
            left = smooth.ravel() - share * derivatives.scanned(i, response).ravel()
            yield smooth, panels[i].sample_weights(system.row_weights[i]) * pattern.ravel()
            yield from ((left, own) for own in weighted)

    sums = _products(fit, pairs, (n, 2 + n)).sum(axis=2, keepdims=True)
    votes, weights, whole = sums[:, 1], sums[:, 2:], np.abs(sums[:, 0].sum(axis=(1, 2)))
    kept, steps, pole = np.einsum("kkdc->kd", weights), dict.fromkeys(terms, Estimate.unmeasured(1)), Quantity.HIGH_PASS
    # An integral is mostly slow, where white noise is no yardstick.
    measured = [k for k, term in enumerate(terms) if kept[k, 0] > _LEAST_SHARE * (term is not pole) * whole[k]]
    if Quantity.MEAN_DELAY in terms and not (0 in measured and _is_crossed(fit)):
        steps[Quantity.MEAN_DELAY] = _between_rows(fit, responses[0])
        measured = [k for k in measured if not steps[terms[k]].measured.any()]

    def together(used: list[int]) -> dict[Quantity, Estimate]:
        found = _solved(votes[used], weights[used][:, used], kept[used]) if used else []
        return dict(zip([terms[k] for k in used], found, strict=True))

    found = together(measured)
    # A high-pass is much like a lag, and one that is not there would only make the lag uncertain.
    if pole in found and not (pole.has_moved(fit) or found[pole].value[0] > max(found[pole].sigma[0], pole.least(fit))):
        found = together([k for k in measured if terms[k] is not pole])
    return steps | found


def _taken_up(system: System, source: Callable[[int], Array]) -> Array:
    """The solution for a pattern in place of the data."""
    design, response, size = system.design, np.zeros(system.design.size), 0.0
    for i, (panel, span) in enumerate(zip(design.panels, design.loose, strict=True)):
        response[span] = source(i).take(panel.loose)
        size += np.sum(panel.sample_weights(system.row_weights[i]) * source(i).ravel() ** 2)
    tolerance_sigma = 0.05 * np.sqrt(design.team.total(size))
    system.solve(response, source, tolerance_sigma=tolerance_sigma, max_iterations=_MOST_ITERATIONS, templates=False)
    return response


def _between_rows(fit: Fit, response: Array) -> Estimate:
    """A lag that the map has taken up, because each row of a raster has pixels of its own.

    Rows that run in opposite directions are then shifted against each other. So the roughness of the map,
    its departure from the mean of its neighbours, stands in for the residual.
    """
    design, (smooth, rough) = fit.design, np.zeros((2, 2, fit.design.n_sky))
    for k, solution in enumerate((fit.solver.solution, response)):
        smooth[k, :: design.n_stokes] = fit.sky.smoothed(intensity := solution[: design.n_sky : design.n_stokes])
        rough[k, :: design.n_stokes] = intensity - smooth[k, :: design.n_stokes]
    derivatives = Derivatives(fit, smooth[0])

    def pairs(i: int) -> list[tuple[Array, Array]]:
        pattern = derivatives.pattern(i, Quantity.DELAY).ravel() * design.panels[i].good().ravel()
        return [(pattern, other) for other in (*(derivatives.scanned(i, own) for own in rough), pattern)]

    votes, weights, whole = _products(fit, pairs, (3,)).sum(axis=1)
    if not weights.sum() > _LEAST_SHARE * whole.sum() > 0:
        return Estimate.unmeasured(1)
    value = np.array([votes.sum() / weights.sum()])
    return Estimate(value, np.sqrt([_scatter(votes - weights * value, weights)]) / weights.sum() + 1e-300)

"""The Gauss-Newton step of each quantity in a detector's response, with its error.

For a pattern J and its twin T, the step is (T^T N^-1 e) / (T^T N^-1 J'), where J' is what the sky cannot take up of J.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._base import MAD_TO_SIGMA, Array
from .._model.design import Panel
from .._model.weights import Weights
from .._sky.pixelization import Labels
from .._solvers.system import Source, System
from .chance import hinted
from .derivatives import Derivatives, Quantity, sure_sky, twin
from .evidence import CHUNKS, Voters, agreement, chunk_adder, firm_residual, some_panels, weighted_residual
from .fit import Fit
from .priors import Estimate

_LEAST_SHARE = 0.1  # of a pattern, that the sky must leave over for the scan to measure it
_MOST_WIDENING = 1.5  # of errors from the scatter over time, where the noise model expects more
_PRIOR_LOOKS = 8  # that all observations' scatter counts for, in that of one
_COUPLING = 0.9  # a little less than all of it keeps the step finite
_SMALL_DELAY = 0.3  # of the time across a pixel
_MOST_ITERATIONS = 60
_UNFORESEEN = 0.1  # of the pixels' own misfit is of higher order, at two or three pixels a beam
_MISFIT_MARGIN = 2.0  # over what is foreseen, as under two pixels a beam. More than that is a fault's.
_SHARPER = 3.0  # errors from a source's skirts may be too small by so much
_FEW_CROSSINGS = 4  # with fewer, a scan has pixels nearly to itself, and the map takes up its errors of pointing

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


def observation_steps(fit: Fit) -> dict[Quantity, Estimate]:
    """Each observation's gain and offsets, against the mean of those that share some of the sky's structure."""
    wanted = [Quantity.GAIN] * ("transmission" in fit.options.terms)
    wanted += [Quantity.EAST, Quantity.NORTH] * ("pointing" in fit.options.terms and _is_located(fit))
    if not (wanted and fit.design.n_pixels and _is_crossed(fit) and (sky := sure_sky(fit)).any()):
        return {}
    sure, system, n = Derivatives(fit, sky), fit.solver.system(fit.noise), len(wanted)
    sources = _sources(fit, sure, wanted, fit.design.panels)

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        good = fit.design.panels[i].good()  # all detectors move together, so their shared noise counts
        weighted = [firm_residual(fit, i), *(system.filter(i, source(i).astype(float)) * good for source in sources)]
        return ((smooth, own) for smooth in _twins(fit, sure, wanted)(i) for own in weighted)

    sums = _products(fit, pairs, (n, 2 + n), voters=Voters.observations(fit.layout))
    sums *= _overlapping(fit, sky[:: fit.design.n_stokes])[:, None]
    expected = np.einsum("kkoc->ko", weights := sums[:, 1:-1])
    return _less_mean(wanted, _solved(sums[:, 0] - sums[:, -1], weights, expected, pooled=False))


def channel_gain_steps(fit: Fit) -> Estimate:
    """For each detector in each observation."""
    nothing = Estimate.unmeasured(len(fit.layout.channels))
    if not (fit.design.n_pixels and _is_crossed(fit) and (sky := sure_sky(fit)).any()):
        return nothing
    return _own_steps(fit, Derivatives(fit, sky), [Quantity.GAIN], Voters.channels(fit.layout)).get(
        Quantity.GAIN, nothing
    )


def _overlapping(fit: Fit, sky: Array) -> Array:
    """For each observation, whether it sees more than a source's skirts, and the others see enough of that too.

    The map takes up all else.
    """
    design, found = fit.design, []
    power = (sky - np.median(sky)) ** 2
    for number in range(len(fit.layout.observations)):
        hits = np.zeros(design.n_pixels)
        for i, rows in enumerate(fit.layout.row_observations):
            if (own := rows == number).any():
                panel = design.panels[i]
                hits += np.bincount(
                    panel.main_pixels(np.flatnonzero(panel.good().reshape(len(own), -1) & own[:, None])),
                    None,
                    len(hits),
                )
        hits = design.team.sum(hits)
        seen = max(np.sum(hits * power), hits.sum() * np.average(power, weights=fit.sky.hits))
        found.append(np.sum(hits * power * (1 - hits / fit.sky.hits)) > _LEAST_SHARE * seen)
    return np.array(found)


def _is_located(fit: Fit) -> bool:
    has_coordinates = all(stream.lon_deg is not None for stream in fit.layout.streams)
    return fit.design.interpolates and has_coordinates and not isinstance(fit.sky.pixelization, Labels)


def _is_crossed(fit: Fit) -> bool:
    return fit.design.crossings >= _FEW_CROSSINGS


def _measurable(fit: Fit) -> list[Quantity]:
    terms, several, located = fit.options.terms, len(fit.layout.detectors) > 1, _is_located(fit)
    crossed = located and _is_crossed(fit)
    turning = any(epoch[0].turn for group in fit.layout.groups for epoch in group.epochs)
    allowed = {
        Quantity.GAIN: several and ("gains" in terms or fit.model.suspect_floor),
        **dict.fromkeys([Quantity.EAST, Quantity.NORTH], several and crossed and "offsets" in terms),
        **dict.fromkeys([Quantity.TURNING_EAST, Quantity.TURNING_NORTH], turning and crossed and "offsets" in terms),
        Quantity.DELAY: several and crossed and "time-constants" in terms,
        Quantity.MEAN_DELAY: located and terms & {"lag", "time-constants"},
        Quantity.SMEAR: crossed and terms >= {"lag", "time-constants"},
        Quantity.HIGH_PASS: crossed and "high-pass" in terms,
    }
    return [quantity for quantity in Quantity if allowed[quantity]]


def _products(
    fit: Fit, pairs: _Pairs, shape: tuple[int, ...], panels: range | None = None, voters: Voters | None = None
) -> Array:
    """Of each pair, in order, as (*shape, voters, chunks). The voters are by default the detectors."""

    def add(i: int, total: Array) -> None:
        add_by_chunk = chunk_adder(fit, i, own)
        for (one, other), sums in zip(pairs(i), total.reshape(-1, *whole[-2:]), strict=True):
            add_by_chunk(one.ravel() * other.ravel(), sums)

    own = voters or Voters.detectors(fit.layout)
    whole, numbers = (*shape, own.n, CHUNKS), panels or range(len(fit.design.panels))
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
    twins, weighed = _twins(fit, sure, distinct), {Quantity.GAIN, Quantity.DELAY} & set(distinct)

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        residual, weight = weighted_residual(fit, i), fit.solver.system(fit.noise).row_weights[i][:, None]
        for term, smooth in zip(distinct, twins(i), strict=True):
            yield smooth, residual
            if term in weighed:
                yield smooth, weight.astype(smooth.dtype) * smooth.reshape(len(weight), -1)

    rows = iter(_products(fit, pairs, (len(distinct) + len(weighed),), some_panels(fit)))
    sums = {term: (next(rows), next(rows) if term in weighed else None) for term in distinct}
    for quantity, pattern in patterns.items():
        votes, variances = sums[pattern]
        tests = [agreement(votes.sum(axis=0, keepdims=True) if quantity.is_shared else votes)]
        # A detector that crosses a source once has one vote, which only the noise model can judge. The others' wrong
        # gains would pass that test as offsets too.
        if variances is not None and quantity is not Quantity.DELAY:
            over = None if quantity.is_shared else 1
            tests.append(np.atleast_1d(votes.sum(axis=over) ** 2 / (variances.sum(axis=over) + 1e-300)))
        if any(hinted(chi2, len(patterns)) for chi2 in tests):
            found.add(quantity)
    return found


def _looks(weights: Array) -> Array:
    """How many of the chunks count."""
    return weights.sum(axis=-1) ** 2 / np.maximum(np.sum(weights**2, axis=-1), 1e-300)


def _scatter(left: Array, weights: Array, n_fitted: int = 1) -> Array:
    """The variance of the summed votes, from what a step of `n_fitted` terms leaves of them."""
    n = _looks(weights)
    return np.sum(left**2, axis=-1) * n / np.maximum(n - np.sqrt(n_fitted), n / 10 + 1e-9)


def _solved(votes: Array, weights: Array, expected: Array, pooled: bool = True) -> list[Estimate]:
    """All terms' steps together, since a source that is crossed a few times confuses them.

    Args:
        votes: Each twin times the weighted residual, as (terms, detectors, chunks).
        weights: Each twin times each weighted pattern, as (terms, terms, detectors, chunks).
        expected: The variance of the summed votes under the noise model, as (terms, detectors).
        pooled: Whether the voters' scatter departs from that model alike. Observations' weather differs.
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
        if not pooled:
            looks = _looks(weights[k, k])
            ratio = (looks * ratios + _PRIOR_LOOKS * ratio) / (looks + _PRIOR_LOOKS)
        sigma = (
            np.sqrt(ratio * model / diagonal[:, k] * np.abs(inverse[:, k, k])) * np.clip(ratio**-0.5, 1, _MOST_WIDENING)
            + 1e-300
        )
        steps.append(Estimate(used * value, np.where(used, sigma, np.inf)))
    return steps


def _own_steps(
    fit: Fit, sure: Derivatives, terms: list[Quantity], voters: Voters | None = None
) -> dict[Quantity, Estimate]:
    """For each detector against the mean of all. The sky takes up little of one detector's pattern.

    Slack has no say. It would leave all the weight to a source's skirts, where the map is least like the sky.
    """
    if not terms:
        return {}
    design, system, n = fit.design, fit.solver.system(fit.noise), len(terms)
    derivatives, twins = Derivatives(fit, fit.solver.solution), _twins(fit, sure, terms)
    has_misfit, squares = bool(design.n_loose) and _is_located(fit), np.zeros((len(design.panels), 2))

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        panel, own, residual = design.panels[i], _own_weights(system.weights[i]), weighted_residual(fit, i)
        good, excess = panel.good(), np.zeros(panel.signal.size, np.float32)
        excess[panel.loose] = fit.solver.solution[design.loose[i]]
        patterns = [derivatives.pattern(i, term).astype(np.float32) for term in terms]
        misfit = sure.within_pixels(i) if has_misfit else excess
        squares[i] = [np.sum(x.take(panel.loose).astype(float) ** 2) for x in (excess, misfit)]
        for smooth in twins(i):
            heavy = good * system.to_samples(own * system.to_modes(smooth.reshape(own.shape).copy()))
            yield from [(smooth, residual), *((heavy, other) for other in (excess, misfit, smooth, *patterns))]

    sums = _products(fit, pairs, (n, 4 + n), voters=voters)
    steps, biases = (
        _less_mean(terms, _solved(votes, sums[:, 4:], sums[:, 3].sum(axis=-1)))
        for votes in (sums[:, 0] + sums[:, 1], sums[:, 2] * has_misfit)
    )
    # A detector that crosses a source once or twice has too few votes to show what the pixels' misfit does to it.
    left, foreseen = design.team.sum(squares.sum(axis=0))
    found, margin = {}, min(np.sqrt(left / (foreseen + 1e-300)), _MISFIT_MARGIN)
    for (term, step), bias in zip(steps.items(), biases.values(), strict=True):
        seen = np.clip(np.abs(1 + step.value), 0.2, 1) if term is Quantity.GAIN else 1  # a blind one has no misfit
        least = margin * MAD_TO_SIGMA * np.median(np.abs(bias.value[bias.measured])) * seen
        found[term] = step._replace(sigma=np.maximum(step.sigma, least))
    if design.n_loose and Quantity.GAIN in found and (firm := _firm_gain_step(fit, sure, voters)):
        is_sharper = _SHARPER * np.median(firm.sigma) < np.median(found[Quantity.GAIN].sigma)
        found |= {Quantity.GAIN: firm} if is_sharper else {}
    return found


def _own_weights(weights: Weights) -> Array:
    """Each row's, for each of its modes. With these, one detector's excess is not laid to the others."""
    return np.pad(np.repeat(weights.diagonal(), np.diff(weights.bounds), axis=2), ((0, 0), (0, 0), (1, 0)))


def _firm_gain_step(fit: Fit, sure: Derivatives, voters: Voters | None) -> Estimate | None:
    """From the samples that have little slack. A wide source's level shows a gain far better than its edges do."""
    design, system, derivatives = fit.design, fit.solver.system(fit.noise), Derivatives(fit, fit.solver.solution)

    def pairs(i: int) -> list[tuple[Array, Array]]:
        # N^-1 with slack, roughly: each row's own weights, between two tapers.
        panel, own = design.panels[i], _own_weights(system.weights[i])
        beam = max(int(panel.length / design.samples_per_pixel / 2), 2)
        typical = own[..., beam // 2 : beam].mean(axis=2, keepdims=True)  # of the modes that carry a source
        taper = np.sqrt(panel.sample_weights(typical.ravel()).reshape(own.shape) / typical)
        smooth = twin(fit, sure.pattern(i, Quantity.GAIN)).reshape(own.shape)
        level = np.average(smooth, 2, taper**2 + 1e-300, keepdims=True)
        heavy = taper * system.to_samples(own * system.to_modes(taper * (smooth - level)))
        return [(smooth, weighted_residual(fit, i)), (heavy, smooth), (heavy, derivatives.pattern(i, Quantity.GAIN))]

    sums = _products(fit, pairs, (1, 3), voters=voters)
    return _less_mean([Quantity.GAIN], _solved(sums[:, 0], sums[:, 2:], sums[:, 1].sum(axis=-1))).get(Quantity.GAIN)


def _less_mean(terms: list[Quantity], steps: list[Estimate]) -> dict[Quantity, Estimate]:
    return {
        term: step._replace(value=step.measured * (step.value - step.mean()))
        for term, step in zip(terms, steps, strict=True)
        if step.measured.sum() > 1
    }


def _without_slack(fit: Fit) -> tuple[System, Array]:
    """The fit once more, with no loose samples.

    Slack takes the weight from the very samples that show a delay. The pixels' own misfit is the same in both
    directions of the scan, and so cancels in it, if they cross often enough.
    """
    system, solution = fit.solver.system(fit.noise), fit.solver.solution
    if fit.design.n_loose and _is_crossed(fit):
        system = System(fit.design.without_slack(), fit.noise, weights=system.weights)
        solution = solution[: system.design.size].copy()
        system.solve(solution, tolerance_sigma=1.0, fraction=1e-4, max_iterations=_MOST_ITERATIONS)
    return system, solution


def _shared_steps(
    fit: Fit, sure: Derivatives, terms: list[Quantity], system: System, solution: Array
) -> dict[Quantity, Estimate]:
    """For all detectors at once. Each costs a solve, for the sky's own response to its pattern.

    Where the sky takes up most of a pattern, what is left is much like the pixels' own misfit. So that is foreseen.
    """
    panels, derivatives, n = system.design.panels, Derivatives(fit, fit.solver.solution), len(terms)
    sources = _sources(fit, sure, terms, panels)
    responses = [taken_up(system, source) for source in sources]

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        fits: list[tuple[Array, Source]] = [(solution, None), *zip(responses, sources, strict=True)]
        weighted = [system.weighted_residual(i, *own) * panels[i].good() for own in fits]
        for term, smooth, source, response in zip(terms, _twins(fit, sure, terms)(i), sources, responses, strict=False):
            pattern = source(i)
            # What the sky can take up of a twin adds nothing to the votes' sum, and much to their scatter.
            share = np.clip(np.sum(smooth.ravel() * pattern.ravel()) / (np.sum(pattern**2) + 1e-300), 0, 1)
            left = smooth.ravel() - share * derivatives.scanned(i, response).ravel()
            # A lag that is not yet fitted passes for slow noise, and takes the weight from its own pattern.
            if term is Quantity.MEAN_DELAY and _is_crossed(fit):
                yield smooth, system.filter(i, pattern.astype(float)) * panels[i].good()
            else:
                yield smooth, panels[i].sample_weights(system.row_weights[i]) * pattern.ravel()
            yield from ((left, own) for own in weighted)

    sums = _products(fit, pairs, (n, 3 + n)).sum(axis=2, keepdims=True)
    votes, weights, whole = sums[:, 1], sums[:, 2:-1], np.abs(sums[:, 0].sum(axis=(1, 2)))
    kept, steps, pole = np.einsum("kkdc->kd", weights), dict.fromkeys(terms, Estimate.unmeasured(1)), Quantity.HIGH_PASS
    # An integral is mostly slow, where white noise is no yardstick.
    measured = [k for k, term in enumerate(terms) if kept[k, 0] > _LEAST_SHARE * (term is not pole) * whole[k]]
    if Quantity.MEAN_DELAY in terms and not (0 in measured and _is_crossed(fit)):
        steps[Quantity.MEAN_DELAY] = _between_rows(fit, responses[0])
        measured = [k for k in measured if not steps[terms[k]].measured.any()]

    def together(used: list[int]) -> dict[Quantity, Estimate]:
        if not used:
            return {}
        steps, biases = (
            _solved(x[used], weights[used][:, used], kept[used]) for x in (votes - sums[:, -1], sums[:, -1])
        )
        return {
            terms[k]: step.widened(_UNFORESEEN * bias.value) for k, step, bias in zip(used, steps, biases, strict=True)
        }

    found = together(measured)
    # A high-pass is much like a lag, and one that is not there would only make the lag uncertain.
    if pole in found and not (pole.has_moved(fit) or found[pole].value[0] > max(found[pole].sigma[0], pole.least(fit))):
        found = together([k for k in measured if terms[k] is not pole])
    return steps | found


def _sources(fit: Fit, sure: Derivatives, terms: list[Quantity], panels: list[Panel]) -> list[Callable[[int], Array]]:
    """Each quantity's pattern, and then the pixels' own misfit, as data for a solve."""
    derivatives, located = Derivatives(fit, fit.solver.solution), _is_located(fit)

    def of_panel(i: int) -> list[Array]:
        misfit = sure.within_pixels(i) if located else np.zeros(panels[i].signal.size)
        return [
            own.reshape(panels[i].signal.shape) for own in (*(derivatives.pattern(i, term) for term in terms), misfit)
        ]

    patterns = fit.design.team.collect(of_panel, range(len(panels)))
    return [[own[k] for own in patterns].__getitem__ for k in range(len(terms) + 1)]


def taken_up(system: System, source: Callable[[int], Array]) -> Array:
    """The solution for a pattern in place of the data."""
    design, response, size = system.design, np.zeros(system.design.size), 0.0
    for i, (panel, span) in enumerate(zip(design.panels, design.loose, strict=True)):
        response[span] = source(i).take(panel.loose)
        pattern = source(i).astype(float)
        white = np.sum(panel.sample_weights(system.row_weights[i]) * pattern.ravel() ** 2)
        size += min(white, np.sum(pattern * system.filter(i, pattern.copy())))  # a slow one weighs far less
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

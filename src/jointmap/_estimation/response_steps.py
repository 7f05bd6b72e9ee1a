"""The Gauss-Newton step of each quantity in a detector's response, with its error.

For a pattern J and its twin T, the step is (T^T N^-1 e) / (T^T N^-1 J'), where J' is what the sky cannot take up of J.
"""

import numpy as np

from .._base import Array
from .._sky.pixelization import Labels
from .chance import hinted
from .derivatives import Derivatives, Quantity, sure_sky, twin
from .evidence import CHUNKS, add_by_chunk, agreement, some_panels, weighted_residual
from .fit import Fit
from .priors import Estimate

_LEAST_SHARE = 0.1  # of a pattern, that the sky must leave over for the scan to measure it
# Errors come from the scatter over time, or from the noise model if it expects more. But slack is generous on purpose,
# so on a bright source that model overstates them.
_MOST_WIDENING = 1.5
_COUPLING = 0.9  # a little less than all of it keeps the step finite
_SMALL_DELAY = 0.3  # of the time across a pixel
_FEW_CROSSINGS = 8  # with fewer, a scan has pixels nearly to itself, and the map takes up its errors of pointing


def sky_steps(fit: Fit) -> dict[Quantity, Estimate]:
    """For those quantities that the sky has anything to say about."""
    if not fit.design.n_pixels or not (wanted := _measurable(fit)) or not (sky := sure_sky(fit)).any():
        return {}
    sure = Derivatives(fit, sky)
    looks = _worth_a_look(fit, sure, wanted)
    wanted = wanted if looks - {Quantity.GAIN} else list(looks)  # a shared quantity costs a solve
    steps = {}
    if Quantity.MEAN_DELAY in wanted:
        steps[Quantity.MEAN_DELAY] = delay = _shared_step(fit, sure, Quantity.MEAN_DELAY)
        # While that is far out, it passes for any other error of pointing.
        if delay.matters(_SMALL_DELAY * Quantity.DELAY.unit(fit)) and hinted(delay.chi2):
            wanted = [quantity for quantity in wanted if quantity is Quantity.GAIN]
    if Quantity.SMEAR in wanted:
        steps[Quantity.SMEAR] = _shared_step(fit, sure, Quantity.SMEAR)
    return steps | _own_steps(fit, sure, [quantity for quantity in wanted if not quantity.is_shared])


def _measurable(fit: Fit) -> list[Quantity]:
    design, terms, several = fit.design, fit.options.terms, len(fit.layout.detectors) > 1
    located = design.interpolates and all(stream.lon_deg is not None for stream in fit.layout.streams)
    located &= not isinstance(fit.sky.pixelization, Labels)
    crossed = located and design.n_good >= _FEW_CROSSINGS * design.samples_per_pixel * design.n_pixels
    allowed = {
        Quantity.GAIN: several and ("gains" in terms or fit.model.suspect_floor),
        **dict.fromkeys([Quantity.EAST, Quantity.NORTH], several and crossed and "offsets" in terms),
        Quantity.DELAY: several and crossed and "time-constants" in terms,
        Quantity.MEAN_DELAY: located and terms & {"lag", "time-constants"},
        Quantity.SMEAR: crossed and terms >= {"lag", "time-constants"},
    }
    return [quantity for quantity in Quantity if allowed[quantity]]


def _worth_a_look(fit: Fit, sure: Derivatives, wanted: list[Quantity]) -> set[Quantity]:
    """Those that have been moved already, or that a test with no solve hints at. So clean data stay cheap."""
    design, names = fit.design, fit.layout.detectors
    if design.n_loose:
        return set(wanted)  # a source that is crossed a few times gives too few votes
    found = {q for q in wanted if np.any(q.of(fit.findings, names) != q.of(fit.options.given, names))}
    found |= {Quantity.GAIN} if fit.model.suspect_floor and Quantity.GAIN in wanted else set()
    patterns = {q: Quantity.DELAY if q.is_shared else q for q in wanted if q not in (*found, Quantity.SMEAR)}
    distinct = list(dict.fromkeys(patterns.values()))

    def add(i: int, total: Array) -> None:
        weighted = weighted_residual(fit, i).reshape(-1, design.panels[i].length)
        for quantity, sums in zip(distinct, total.reshape(shape), strict=True):
            add_by_chunk(fit, i, twin(fit, sure.pattern(i, quantity)) * weighted, sums)

    shape = len(distinct), len(names), CHUNKS
    votes = design.team.accumulate(add, some_panels(fit), int(np.prod(shape))).reshape(shape)
    for quantity, pattern in patterns.items():
        own = votes[distinct.index(pattern)]
        chi2 = agreement(own.sum(axis=0, keepdims=True) if quantity.is_shared else own)
        if hinted(chi2, len(patterns)):
            found.add(quantity)
    return found


def _scatter(left: Array, weights: Array, n_fitted: int = 1) -> Array:
    """The variance of the summed votes, from what a step of `n_fitted` terms leaves of them."""
    n = weights.sum(axis=-1) ** 2 / np.maximum(np.sum(weights**2, axis=-1), 1e-300)
    return np.sum(left**2, axis=-1) * n / np.maximum(n - np.sqrt(n_fitted), n / 10 + 1e-9)


def _own_sums(fit: Fit, sure: Derivatives, terms: list[Quantity]) -> Array:
    """Each twin's products with the residual, itself and each pattern: (terms, 2 + terms, detectors, chunks)."""
    design, system, n = fit.design, fit.solver.system(fit.noise), len(fit.layout.detectors)
    derivatives = Derivatives(fit, fit.solver.solution)

    def add(i: int, total: Array) -> None:
        panel, weights = design.panels[i], system.weights[i]
        residual = weighted_residual(fit, i).reshape(-1, panel.length)
        # N^-1 with the loose samples' slack, roughly: each row's own weights, between two tapers.
        own = np.pad(np.repeat(weights.diagonal(), np.diff(weights.bounds), axis=2), ((0, 0), (0, 0), (1, 0))).reshape(
            residual.shape
        )
        beam = max(int(panel.length / design.samples_per_pixel / 2), 2)  # modes from half of this up carry a source
        typical = own[:, beam // 2 : beam].mean(axis=1)
        taper = np.sqrt(panel.sample_weights(typical).reshape(residual.shape) / typical[:, None])

        patterns = [derivatives.pattern(i, term).astype(np.float32) for term in terms]
        for term, sums in zip(terms, total.reshape(shape), strict=True):
            smooth = twin(fit, sure.pattern(i, term))
            level = np.sum(smooth * taper**2, axis=1, keepdims=True) / np.maximum(
                np.sum(taper**2, axis=1, keepdims=True), 1e-300
            )
            heavy = taper * system.to_samples(own * system.to_modes(taper * (smooth - level)))
            add_by_chunk(fit, i, smooth * residual, sums[0])
            for pattern, own_sums in zip((smooth, *patterns), sums[1:], strict=True):
                add_by_chunk(fit, i, heavy * pattern, own_sums)

    shape = len(terms), 2 + len(terms), n, CHUNKS
    return design.team.accumulate(add, range(len(design.panels)), int(np.prod(shape))).reshape(shape)


def _own_steps(fit: Fit, sure: Derivatives, terms: list[Quantity]) -> dict[Quantity, Estimate]:
    """For each detector against the mean of all."""
    if not terms:
        return {}
    sums = _own_sums(fit, sure, terms)
    votes, model, weights = sums[:, 0], np.maximum(sums[:, 1].sum(axis=-1), 1e-100), sums[:, 2:]
    # A detector that crosses a source only a few times confuses its terms, so they are solved for together.
    matrix, each = weights.sum(axis=-1).transpose(2, 0, 1), np.arange(len(terms))
    diagonal = matrix[:, each, each]
    seen = diagonal > np.maximum(1e-3 * np.median(diagonal, axis=0), 1e-100)
    matrix = matrix * _COUPLING * seen[:, :, None] * seen[:, None]
    matrix[:, each, each] = np.where(seen, diagonal, 1)
    inverse = np.linalg.pinv(matrix / (scale := np.sqrt(matrix[:, each, each]))[:, :, None] / scale[:, None], 0.05)
    inverse /= scale[:, :, None] * scale[:, None]
    values = np.einsum("dab,bd->ad", inverse, votes.sum(axis=-1) * seen.T)
    left = votes - np.einsum("abdc,bd->adc", weights, values)
    steps = {}
    for k, (term, value, used) in enumerate(zip(terms, values, seen.T, strict=True)):
        if used.sum() < 2:
            steps[term] = Estimate.unmeasured(len(used))
            continue
        # A detector has few independent looks at a source, so the scatter is pooled over all.
        ratio = max(float(np.mean(_scatter(left[k], weights[k, k], len(terms))[used] / model[k][used])), 1e-6)
        sigma = np.where(used, np.sqrt(ratio * used * model[k] / matrix[:, k, k] * np.abs(inverse[:, k, k])), np.inf)
        sigma *= np.clip(ratio**-0.5, 1, _MOST_WIDENING)
        steps[term] = Estimate(used * (value - value[used].mean()), sigma)
    return steps


def _shared_step(fit: Fit, sure: Derivatives, term: Quantity) -> Estimate:
    """For all detectors at once. It costs a solve, for the sky's own response to the pattern."""
    design, system, n = fit.design, fit.solver.system(fit.noise), len(fit.layout.detectors)
    derivatives = Derivatives(fit, fit.solver.solution)
    patterns = design.team.map(
        lambda i: derivatives.pattern(i, term).reshape(design.panels[i].signal.shape), system.numbers
    )
    response, size = np.zeros(design.size), 0.0
    for panel, pattern, rows, span in zip(design.panels, patterns, system.row_weights, design.loose, strict=True):
        response[span] = pattern.reshape(-1)[panel.loose]
        size += np.sum(panel.sample_weights(rows) * pattern.ravel() ** 2)
    tolerance = 0.05 * np.sqrt(design.team.total(size))
    system.solve(response, patterns.__getitem__, tolerance_sigma=tolerance, max_iterations=60, templates=False)

    def add(i: int, total: Array) -> None:
        panel, smooth = design.panels[i], twin(fit, sure.pattern(i, term)).ravel()
        left = system.weighted_residual(i, response, patterns.__getitem__) * panel.good()
        white = panel.sample_weights(system.row_weights[i]) * patterns[i].ravel()
        for values, sums in zip((weighted_residual(fit, i), left, white), total.reshape(3, n, CHUNKS), strict=True):
            add_by_chunk(fit, i, smooth * values.ravel(), sums)

    votes, weights, whole = (
        design.team.accumulate(add, system.numbers, 3 * n * CHUNKS).reshape(3, n, CHUNKS).sum(axis=1)
    )
    expected = weights.sum()
    if not expected > _LEAST_SHARE * whole.sum() > 0:
        if term is Quantity.SMEAR:
            return Estimate.unmeasured(1)
        votes, weights, whole = _between_rows(fit, response)
        if not weights.sum() > _LEAST_SHARE * whole.sum() > 0:
            return Estimate.unmeasured(1)
        expected = 0.0
    value = np.array([votes.sum() / weights.sum()])
    sigma = np.sqrt([_scatter(votes - weights * value, weights)]) / weights.sum() + 1e-300
    return Estimate(value, np.clip(np.sqrt(expected) / weights.sum(), sigma, _MOST_WIDENING * sigma))


def _between_rows(fit: Fit, response: Array) -> Array:
    """The sums for a lag that the map has taken up, because each row of a raster has pixels of its own.

    Rows that run in opposite directions are then shifted against each other. So the roughness of the map,
    its departure from the mean of its neighbours, stands in for the residual.
    """
    design, sky, n = fit.design, fit.sky, len(fit.layout.detectors)

    def parts(solution: Array) -> tuple[Array, Array]:
        smooth, rough = np.zeros((2, design.n_sky))
        intensity = solution[: design.n_sky : design.n_stokes]
        smooth[:: design.n_stokes] = sky.smoothed(intensity)
        rough[:: design.n_stokes] = intensity - smooth[:: design.n_stokes]
        return smooth, rough

    smooth, rough = parts(fit.solver.solution)
    derivatives = Derivatives(fit, smooth)
    maps = rough, parts(response)[1]

    def add(i: int, total: Array) -> None:
        panel = design.panels[i]
        pattern = derivatives.pattern(i, Quantity.DELAY).ravel() * panel.good().ravel()
        seen = [
            panel.apply(np.append(values, np.zeros(design.n_templates)), np.zeros(len(panel.gaps))).ravel()
            for values in maps
        ]
        for values, sums in zip((*seen, pattern), total.reshape(3, n, CHUNKS), strict=True):
            add_by_chunk(fit, i, pattern * values, sums)

    return design.team.accumulate(add, range(len(design.panels)), 3 * n * CHUNKS).reshape(3, n, CHUNKS).sum(axis=1)

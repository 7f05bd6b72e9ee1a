"""The Gauss-Newton step of each term of a detector's response, with its error.

For a pattern J and its twin T, the step is (T^T N^-1 e) / (T^T N^-1 J'), where J' is what the sky cannot take up of J.
"""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .derivatives import DELAY, Derivatives, twin
from .evidence import CHUNKS, add_by_chunk, weighted_residual
from .fit import Fit

_LEAST_SHARE = 0.1  # of a pattern, that the sky must leave over for the scan to measure it
# Slack is generous on purpose, so on a bright source the noise model overstates the errors.
_MOST_WIDENING = 1.5
_COUPLING = 0.9  # a little less than all of it keeps the step finite


class ResponseStep(NamedTuple):
    value: Array
    sigma: Array  # from the scatter over time
    safe_sigma: Array  # that, or what the noise model expects if it is more

    @classmethod
    def unmeasured(cls, n: int) -> "ResponseStep":
        return cls(np.zeros(n), np.full(n, np.inf), np.full(n, np.inf))

    def limited(self, largest: float) -> "ResponseStep":
        return self._replace(value=np.clip(self.value, -largest, largest))


def _scatter(left: Array, weights: Array, n_fitted: int = 1) -> Array:
    """The variance of the summed votes, from what a step of `n_fitted` terms leaves of them."""
    n = weights.sum(axis=-1) ** 2 / np.maximum(np.sum(weights**2, axis=-1), 1e-300)
    return np.sum(left**2, axis=-1) * n / np.maximum(n - np.sqrt(n_fitted), n / 10 + 1e-9)


def own_sums(fit: Fit, sure: Derivatives, terms: list[int]) -> Array:
    """Each twin's products with the residual, itself and each pattern: (terms, 2 + terms, detectors, chunks)."""
    if not terms:
        return np.empty((0, 2, 0, CHUNKS))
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


def own_steps(sums: Array, summed: list[int], terms: list[int]) -> dict[int, ResponseStep]:
    """For each detector against the mean of all, holding fixed the `summed` terms that are not in `terms`."""
    if not terms:
        return {}
    sums, n = sums[free := [summed.index(term) for term in terms]], sums.shape[2]
    votes, model, weights = sums[:, 0], np.maximum(sums[:, 1].sum(axis=-1), 1e-100), sums[:, 2:][:, free]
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
            steps[term] = ResponseStep.unmeasured(n)
            continue
        # A detector has few independent looks at a source, so the scatter is pooled over all.
        ratio = max(float(np.mean(_scatter(left[k], weights[k, k], len(terms))[used] / model[k][used])), 1e-6)
        sigma = np.where(used, np.sqrt(ratio * used * model[k] / matrix[:, k, k] * np.abs(inverse[:, k, k])), np.inf)
        steps[term] = ResponseStep(
            used * (value - value[used].mean()), sigma, sigma * np.clip(ratio**-0.5, 1, _MOST_WIDENING)
        )
    return steps


def common_step(fit: Fit, sure: Derivatives, term: int) -> ResponseStep:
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
        if term != DELAY:
            return ResponseStep.unmeasured(1)
        votes, weights, whole = _between_rows(fit, response)
        if not weights.sum() > _LEAST_SHARE * whole.sum() > 0:
            return ResponseStep.unmeasured(1)
        expected = 0.0
    value = np.array([votes.sum() / weights.sum()])
    sigma = np.sqrt([_scatter(votes - weights * value, weights)]) / weights.sum() + 1e-300
    return ResponseStep(value, sigma, np.clip(np.sqrt(expected) / weights.sum(), sigma, _MOST_WIDENING * sigma))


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
        pattern = derivatives.pattern(i, DELAY).ravel() * panel.good().ravel()
        seen = [
            panel.apply(np.append(values, np.zeros(design.n_templates)), np.zeros(len(panel.gaps))).ravel()
            for values in maps
        ]
        for values, sums in zip((*seen, pattern), total.reshape(3, n, CHUNKS), strict=True):
            add_by_chunk(fit, i, pattern * values, sums)

    return design.team.accumulate(add, range(len(design.panels)), 3 * n * CHUNKS).reshape(3, n, CHUNKS).sum(axis=1)

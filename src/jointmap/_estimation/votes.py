"""From patterns and the residual to Gauss-Newton steps, whose errors come from the scatter over time."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._base import Array
from .derivatives import Derivatives, Quantity, twin
from .evidence import CHUNKS, Voters, chunk_adder
from .fit import Fit
from .priors import Estimate

_MOST_WIDENING = 1.5  # of errors from the scatter over time, where the noise model expects more
_PRIOR_CHUNKS = 8  # that all observations' scatter counts for, in that of one
_COUPLING = 0.9  # a little less than all of it keeps the step finite
_Pairs = Callable[[int], Iterable[tuple[Array, Array]]]  # for a panel, pairs of arrays of samples


def votes_of(
    fit: Fit, pairs: _Pairs, shape: tuple[int, ...], panels: range | None = None, voters: Voters | None = None
) -> Array:
    """Of each pair, in order, as (*shape, voters, chunks). The voters are by default the detectors."""

    def add(i: int, total: Array) -> None:
        add_by_chunk = chunk_adder(fit, i, own)
        for (one, other), sums in zip(pairs(i), total.reshape(-1, own.n, CHUNKS), strict=True):
            add_by_chunk(one.ravel() * other.ravel(), sums)

    own = voters or Voters.detectors(fit.layout)
    return fit.design.team.accumulate(add, panels or fit.design.numbers, *shape, own.n, CHUNKS)


def twins_of(fit: Fit, sure: Derivatives, terms: list[Quantity]) -> Callable[[int], Iterator[Array]]:
    return lambda i: (twin(fit, sure.pattern(i, term)) for term in terms)


def _chunks_that_count(weights: Array) -> Array:
    return weights.sum(axis=-1) ** 2 / np.maximum(np.sum(weights**2, axis=-1), 1e-300)


def scatter_of(left: Array, weights: Array, n_fitted: int = 1) -> Array:
    """The variance of the summed votes, from what a step of `n_fitted` terms leaves of them."""
    n = _chunks_that_count(weights)
    return np.sum(left**2, axis=-1) * n / np.maximum(n - np.sqrt(n_fitted), n / 10 + 1e-9)


def solved_steps(votes: Array, weights: Array, expected: Array, pooled: bool = True) -> list[Estimate]:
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
        ratios = scatter_of(left[k], weights[k, k], len(votes)) / (model := np.maximum(expected[k], 1e-100))
        ratio = max(np.sum(used * ratios) / max(used.sum(), 1), 1e-6)
        if not pooled:
            n = _chunks_that_count(weights[k, k])
            ratio = (n * ratios + _PRIOR_CHUNKS * ratio) / (n + _PRIOR_CHUNKS)
        sigma = np.sqrt(ratio * model / diagonal[:, k] * np.abs(inverse[:, k, k]))
        steps.append(Estimate(used * value, sigma * np.clip(ratio**-0.5, 1, _MOST_WIDENING) + 1e-300).only(used))
    return steps

"""Which quantities of a response a scan can measure, and which of those are worth a step."""

from collections.abc import Iterator

import numpy as np

from .._base import Array
from .chance import hinted
from .derivatives import Derivatives, Quantity
from .evidence import agreement, some_panels, weighted_residual
from .fit import Fit
from .votes import twins_of, votes_of

LEAST_SHARE = 0.1  # of a pattern, that the sky must leave over for the scan to measure it
_FEW_CROSSINGS = 4  # with fewer, a scan has pixels nearly to itself, and the map takes up its errors of pointing


def is_crossed(fit: Fit) -> bool:
    return fit.design.crossings >= _FEW_CROSSINGS


def measurable(fit: Fit) -> list[Quantity]:
    terms, several, located = fit.options.terms, len(fit.layout.detectors) > 1, fit.design.interpolates
    crossed = located and is_crossed(fit)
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


def worth_a_look(fit: Fit, sure: Derivatives, wanted: list[Quantity]) -> set[Quantity]:
    """Those that have been moved already, or that a test with no solve hints at. So clean data stay cheap."""
    if fit.design.n_loose:
        return set(wanted)  # a source that is crossed a few times gives too few votes
    found = {q for q in wanted if q.has_moved(fit) or (q is Quantity.GAIN and fit.model.suspect_floor)}
    alike = {Quantity.MEAN_DELAY: Quantity.DELAY}
    patterns = {q: alike.get(q, q) for q in wanted if q not in (*found, Quantity.SMEAR)}
    distinct = list(dict.fromkeys(patterns.values()))
    twins, weighed = twins_of(fit, sure, distinct), {Quantity.GAIN, Quantity.DELAY} & set(distinct)

    def pairs(i: int) -> Iterator[tuple[Array, Array]]:
        residual, weight = weighted_residual(fit, i), fit.system.row_weights[i][:, None]
        for term, smooth in zip(distinct, twins(i), strict=True):
            yield smooth, residual
            if term in weighed:
                yield smooth, weight.astype(smooth.dtype) * smooth.reshape(len(weight), -1)

    rows = iter(votes_of(fit, pairs, (len(distinct) + len(weighed),), some_panels(fit)))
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

"""Find the lines of a wave plate: what follows its angle, in each detector."""

from itertools import chain

import numpy as np

from ..._base import Array
from ..._model.terms.plate import has_plate, plate_block
from ..chance import beyond_chance
from ..evidence import CHUNKS, agreement, chunk_numbers, some_panels, unshared_residual
from ..fit import Fit
from ..model import Proposal

_DRIFT_DEGREES = 5
_ORDERS = 8
_POLARISATION_ORDER = 4


def _votes(fit: Fit, orders: int) -> list[Array]:
    """As (channels, terms, chunks); and, where there are several observations, over all of them for each detector.

    Lines that change by observation show in the first, and those that last are surer in the second.
    """
    layout, n, n_terms = fit.layout, len(fit.layout.channels), 2 * orders

    def add(i: int, total: Array) -> None:
        residual = unshared_residual(fit, i)
        chunks = chunk_numbers(fit, i, by_observation=True).astype(np.int32)[:, None, :, None]
        for strip in fit.design.panels[i].strips:
            block = plate_block(
                layout, layout.sheets[i].part(strip.rows), orders, layout.row_channels[i][strip.rows], 0
            )
            index = block.index.reshape(*strip.panel.signal.shape, -1)
            index += chunks * np.int32(n * n_terms // block.width)
            block.adjoint(strip.of(residual).ravel(), total.reshape(-1))

    votes = np.moveaxis(fit.design.team.accumulate(add, some_panels(fit), CHUNKS, n, n_terms), 0, 2)
    if n == len(layout.detectors):
        return [votes]
    # A vote should span many sweeps, so a detector's chunks are joined end to end, and not laid over each other.
    in_turn = (votes[layout.channel_owners == d].swapaxes(0, 1) for d in range(len(layout.detectors)))
    return [votes, np.array([own.reshape(n_terms, CHUNKS, -1).sum(axis=2) for own in in_turn])]


def find_plate(fit: Fit) -> Proposal | None:
    layout = fit.layout
    if "plate" not in fit.options.terms or not any(map(has_plate, layout.streams)):
        return None
    views = _votes(fit, _ORDERS)
    trials = len(views) * _ORDERS
    seen = [
        [k + 1 for k in range(_ORDERS) if beyond_chance(chi2[:, 2 * k : 2 * k + 2], trials, np.sqrt(len(chi2)))]
        for chi2 in map(agreement, views)
    ]
    known, highest = fit.findings.forms.get("plate", 0), max(chain(*seen), default=0)
    # Lines that the observations show, each on its own, and that are not what they have in common.
    changes = len(views) > 1 and bool(seen[0]) and (not seen[-1] or 0 < highest <= known)
    is_new = highest > known or (not known and "plate" in fit.options.insisted)
    if not (is_new or (changes and "plate" not in fit.findings.changing)):
        return None
    # A plate that has other lines has one at the frequency of polarisation too, where the sky can hide it.
    return fit.propose(findings=fit.findings.with_form("plate", max(_POLARISATION_ORDER, known, highest), changes))


def find_plate_drift(fit: Fit) -> Proposal | None:
    if not (orders := fit.findings.forms.get("plate")):
        return None
    votes = _votes(fit, orders)[0]
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, 2 * CHUNKS + 1)[1::2], _DRIFT_DEGREES).T[1:]
    chi2 = agreement(votes.reshape(len(votes), orders, 2, 1, CHUNKS) * polynomials)
    shown = [
        (k + 1, d + 1)
        for k, d in np.ndindex(orders, _DRIFT_DEGREES)
        if beyond_chance(chi2[:, k, :, d], orders * _DRIFT_DEGREES, np.sqrt(len(chi2)))
    ]
    if not shown:
        return None
    # The next degree has the same cause, and is hidden by those before it.
    degree = min(max(d for _, d in shown) + 2, _DRIFT_DEGREES)
    known = fit.findings.forms.get("plate drift", (0, 0))[1]
    return fit.propose(findings=fit.findings.with_form("plate drift", (orders, max(degree, known)), changes=True))

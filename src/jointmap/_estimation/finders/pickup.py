"""Find what follows the azimuth (the ground) or the wave plate's angle, in each detector."""

from collections import defaultdict
from collections.abc import Callable
from itertools import chain

import numpy as np

from ..._base import Array
from ..._model.blocks import Block
from ..._model.layout import Sheet
from ..._model.segments import first_row
from ..._model.terms.ground import EVERY_OBSERVATION, GROUND_TERMS, azimuth_deg, ground_block
from ..._model.terms.plate import has_plate, plate_block
from ..._model.terms.sweeps import sweeps_block
from ..._timestream import take
from ..chance import beyond_chance
from ..evidence import CHUNKS, agreement, chunk_numbers, moving_together, some_panels, unshared_residual
from ..fit import Fit
from ..model import Proposal
from ..priors import Estimate

_GROUND_WAVES = 5
_DRIFT_DEGREES = 5
_ORDERS = 8
_POLARISATION_ORDER = 4
_LEAST_RANGE_DEG = 1e-4


def _votes(fit: Fit, block_of: Callable[[Sheet, Array], Block], n_terms: int) -> list[Array]:
    """As (channels, terms, chunks); and, where there are several observations, over all of them for each detector.

    Pickup that changes by observation shows in the first, and pickup that lasts is surer in the second.
    `block_of(sheet, owners)` is the term's block, for these owners of its rows.
    """
    layout, n = fit.layout, len(fit.layout.channels)

    def add(i: int, total: Array) -> None:
        residual = unshared_residual(fit, i)
        chunks = chunk_numbers(fit, i, by_observation=True).astype(np.int32)[:, None, :, None]
        for strip in fit.design.panels[i].strips:
            block = block_of(layout.sheets[i].part(strip.rows), layout.row_channels[i][strip.rows])
            index = block.index.reshape(*strip.panel.signal.shape, -1)
            index += chunks * np.int32(n * n_terms // block.width)
            block.adjoint(strip.of(residual).ravel(), total)

    votes = fit.design.team.accumulate(add, some_panels(fit), CHUNKS * n * n_terms)
    votes = np.moveaxis(votes.reshape(CHUNKS, n, n_terms), 0, 2)
    if n == len(layout.detectors):
        return [votes]
    # A vote should span many sweeps, so a detector's chunks are joined end to end, and not laid over each other.
    in_turn = (votes[layout.channel_owners == d].swapaxes(0, 1) for d in range(len(layout.detectors)))
    return [votes, np.array([own.reshape(n_terms, CHUNKS, -1).sum(axis=2) for own in in_turn])]


def _azimuth_ranges_deg(fit: Fit) -> dict[str, tuple[float, float]]:
    """Of each observation in which the telescope moves."""
    layout, headings = fit.layout, defaultdict[str, complex](complex)
    for segment in (segment for group in layout.groups for epoch in group.epochs for segment in epoch):
        if (az := layout.streams[segment.stream].az_deg) is not None:
            headings[segment.observation] += np.nansum(np.exp(1j * np.radians(take(az, first_row(segment.rows)))))
    ends: list[tuple[str, float, float]] = []
    for sheet, panel in zip(layout.sheets, fit.design.panels, strict=True):
        for strip in panel.strips:
            part = sheet.part(strip.rows)
            names = [segment.observation for segment in part.segments]
            az = azimuth_deg(layout, part, np.angle([headings[name] for name in names], deg=True))
            az.reshape(-1)[strip.panel.gaps] = np.nan
            ends += zip(
                names, np.fmin.reduce(az, 1, initial=np.inf), np.fmax.reduce(az, 1, initial=-np.inf), strict=True
            )
    ranges: dict[str, tuple[float, float]] = {}
    for name, low, high in layout.team.join(ends):
        lowest, highest = ranges.get(name, (low, high))
        ranges[name] = float(min(lowest, low)), float(max(highest, high))
    return {name: (low, high) for name, (low, high) in ranges.items() if high - low > _LEAST_RANGE_DEG}


def _shows_ground(votes: Array, trials: int) -> bool:
    """In the splines, or in a few waves across them, with less noise. Splines overlap, and detectors share noise."""
    waves = (
        np.cos(np.pi * np.outer(np.arange(1, 1 + _GROUND_WAVES), np.arange(GROUND_TERMS) + 0.5) / GROUND_TERMS) @ votes
    )
    return any(
        beyond_chance(
            agreement(own), 2 * trials, np.clip(overlap * moving_together(own), len(own[0]) / 4, 3 * len(own) ** 0.5)
        )
        for own, overlap in ((votes, 1.3), (waves, 1.0))
    )


def find_ground(fit: Fit) -> Proposal | None:
    """One for all observations where that will do. Each that has its own takes more of the large scales with it."""
    layout, findings = fit.layout, fit.findings
    if "ground" not in fit.options.terms or all(stream.az_deg is None for stream in layout.streams):
        return None
    known, several = findings.forms.get("ground"), len(layout.channels) > len(layout.detectors)
    if (known and not several) or "ground" in findings.changing or not (ranges := _azimuth_ranges_deg(fit)):
        return None
    views = _votes(fit, lambda sheet, owners: ground_block(layout, sheet, ranges, owners, 0), GROUND_TERMS)
    lasts = not known and ("ground" in fit.options.insisted or _shows_ground(views[-1], len(views)))
    if not (lasts or _shows_ground(views[0], len(views))):
        return None
    if not known:  # the gains so far were measured on it, as if it were sky or air
        names = layout.detectors
        findings = findings.with_values(names, gain=Estimate.held(fit.options.given.values(names, "gain")))
    lows, highs = zip(*ranges.values(), strict=True)
    if lasts and max(lows) < min(highs):
        return fit.propose(findings=findings.with_form("ground", {EVERY_OBSERVATION: (min(lows), max(highs))}))
    return fit.propose(findings=findings.with_form("ground", ranges, changes=True))


def find_sweeps(fit: Fit) -> Proposal | None:
    """A lag looks much like it, and so has its turn first."""
    if not (ranges := fit.findings.forms.get("ground")):
        return None
    votes = _votes(fit, lambda sheet, owners: sweeps_block(fit.layout, sheet, ranges, owners, 0), GROUND_TERMS)
    return fit.propose(findings=fit.findings.with_form("sweeps", ranges)) if _shows_ground(votes[-1], 1) else None


def find_plate(fit: Fit) -> Proposal | None:
    layout = fit.layout
    if "plate" not in fit.options.terms or not any(map(has_plate, layout.streams)):
        return None
    views = _votes(fit, lambda sheet, owners: plate_block(layout, sheet, _ORDERS, owners, 0), 2 * _ORDERS)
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
    votes = _votes(fit, lambda sheet, owners: plate_block(fit.layout, sheet, orders, owners, 0), 2 * orders)[0]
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

"""Find what follows the azimuth (the ground) or the wave plate's angle, in each detector."""

from collections.abc import Callable

import numpy as np

from ..._base import Array
from ..._model.blocks import Block
from ..._model.layout import Sheet
from ..._model.terms.ground import GROUND_TERMS, azimuth_deg, ground_block
from ..._model.terms.plate import has_plate, plate_block
from ..._timestream import take
from ..evidence import CHUNKS, agreement, beyond_chance, chunk_numbers, moving_together, some_panels, unshared_residual
from ..fit import Fit
from ..model import Proposal

_CHANCE = 1e-4
_ORDERS = 8
_POLARISATION_ORDER = 4
_LEAST_RANGE_DEG = 1e-4


def _votes(fit: Fit, block_of: Callable[[Sheet, Array], Block], n_terms: int) -> Array:
    """(detectors, terms, chunks). `block_of(sheet, owners)` is the term's block, for these owners of its rows."""
    n = len(fit.layout.detectors)

    def add(i: int, total: Array) -> None:
        residual = unshared_residual(fit, i)
        chunks = chunk_numbers(fit, i).astype(np.int32)[:, None, :, None]
        for strip in fit.design.panels[i].strips:
            block = block_of(fit.layout.sheets[i].part(strip.rows), fit.layout.owners[i][strip.rows])
            index = block.index.reshape(*strip.panel.signal.shape, -1)
            index += chunks * np.int32(n * n_terms // block.width)
            block.adjoint(strip.of(residual).ravel(), total)

    votes = fit.design.team.accumulate(add, some_panels(fit), CHUNKS * n * n_terms)
    return np.moveaxis(votes.reshape(CHUNKS, n, n_terms), 0, 2)


def find_ground(fit: Fit) -> Proposal | None:
    layout, findings = fit.layout, fit.findings
    known = [stream.az_deg for stream in layout.streams if stream.az_deg is not None and len(stream.az_deg)]
    if "ground" not in fit.options.terms or not known or fit.noiseless:
        return None
    middle = float(np.degrees(np.angle(np.nansum([np.exp(1j * np.radians(take(az, slice(0, 1)))) for az in known]))))
    ends = [(np.inf, -np.inf)]
    for sheet, panel in zip(layout.sheets, fit.design.panels, strict=True):
        for strip in panel.strips:
            az = azimuth_deg(layout, sheet.part(strip.rows), middle).ravel()
            az[strip.panel.gaps] = np.nan
            ends.append((np.fmin.reduce(az, initial=np.inf), np.fmax.reduce(az, initial=-np.inf)))
    lows, highs = zip(*layout.team.join(ends), strict=True)
    span = float(min(lows)), float(max(highs))
    if not span[1] - span[0] > _LEAST_RANGE_DEG:
        return None
    votes = _votes(fit, lambda sheet, owners: ground_block(layout, sheet, span, owners, 0), GROUND_TERMS)
    # Neighbouring splines overlap, and detectors share noise.
    together = np.clip(1.3 * moving_together(votes), 3, 3 * np.sqrt(len(votes)))
    if "ground" in fit.options.insisted or beyond_chance(agreement(votes), _CHANCE, together):
        return fit.propose(findings=findings.with_form("ground", span))
    return None


def find_plate(fit: Fit) -> Proposal | None:
    layout = fit.layout
    if "plate" not in fit.options.terms or fit.noiseless or not any(map(has_plate, layout.streams)):
        return None
    chi2 = agreement(_votes(fit, lambda sheet, owners: plate_block(layout, sheet, _ORDERS, owners, 0), 2 * _ORDERS))
    seen = [k + 1 for k in range(_ORDERS) if beyond_chance(chi2[:, 2 * k : 2 * k + 2], _CHANCE, np.sqrt(len(chi2)))]
    known = fit.findings.forms.get("plate", 0)
    if max(seen, default=0) <= known and (known or "plate" not in fit.options.insisted):
        return None
    # A plate that has other lines has one at the frequency of polarisation too, where the sky can hide it.
    return fit.propose(findings=fit.findings.with_form("plate", max([_POLARISATION_ORDER, *seen])))

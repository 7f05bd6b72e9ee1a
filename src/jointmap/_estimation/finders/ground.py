"""Find the ground: what follows the azimuth."""

from collections import defaultdict

import numpy as np

from ..._model.segments import first_row
from ..._model.terms.ground import EVERY_OBSERVATION, azimuth_deg
from ..._timestream import take
from ..fit import Fit
from ..ground_waves import shows_ground
from ..model import Proposal
from ..priors import Estimate

_LEAST_RANGE_DEG = 1e-4
# A wrong response to the sky follows the azimuth too. Before and after the responses' fit, the sky and the noise
# may be wrong by these shares.
_WRONG_AT_FIRST, _WRONG_AT_LAST = 0.3, 0.05


def find_strong_ground(fit: Fit) -> Proposal | None:
    """One that no wrong response could mimic, and that would mislead their fit."""
    return None if "ground" in fit.findings.forms else find_ground(fit, _WRONG_AT_FIRST)


def find_ground(fit: Fit, wrong: float = _WRONG_AT_LAST) -> Proposal | None:
    """One for all observations where that will do. Each that has its own takes more of the large scales with it."""
    layout, findings = fit.layout, fit.findings
    if "ground" not in fit.options.terms or all(stream.az_deg is None for stream in layout.streams):
        return None
    known, several = findings.forms.get("ground"), len(layout.channels) > len(layout.detectors)
    if (known and not several) or "ground" in findings.changing or not (ranges := _azimuth_ranges_deg(fit)):
        return None
    lows, highs = zip(*ranges.values(), strict=True)
    whole = {EVERY_OBSERVATION: (min(lows), max(highs))} if max(lows) < min(highs) else None
    lasts = not known and ("ground" in fit.options.insisted or (whole and shows_ground(fit, whole, wrong)))
    if not (lasts or (several and shows_ground(fit, ranges, wrong))):
        return None
    if not known:  # the gains so far were measured on it, as if it were sky or air
        given = Estimate.held(fit.options.given.values(layout.detectors, "gain"))
        findings = findings.with_values(layout.detectors, gain=given).with_terms({"gains": False})
    if lasts and whole:
        return fit.propose(findings=findings.with_form("ground", whole))
    return fit.propose(findings=findings.with_form("ground", ranges, changes=True))


def find_sweeps(fit: Fit) -> Proposal | None:
    """A lag looks much like it, and so has its turn first."""
    ranges = fit.findings.forms.get("ground")
    if not (ranges and shows_ground(fit, ranges, _WRONG_AT_LAST, by_direction=True)):
        return None
    return fit.propose(findings=fit.findings.with_form("sweeps", ranges))


def _azimuth_ranges_deg(fit: Fit) -> dict[str, tuple[float, float]]:
    """Of each observation in which the telescope moves."""
    layout, headings = fit.layout, defaultdict[str, complex](complex)
    for segment in layout.segments:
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

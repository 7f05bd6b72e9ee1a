"""What the report shows of the data themselves: stretches of timestream, and where the detectors look."""

import numpy as np

from .._base import MAD_TO_SIGMA, Array
from .._estimation.evidence import weighted_residual
from .._estimation.fit import Fit
from .._estimation.white_level import white_variance
from .._model.layout import Places, first_directions
from .._plots.contents import Stretch, Views
from .._sky.sphere import local_axes, lon_lat_deg
from .._timestream import take, usable
from .assembly import Survey

_SHOWN_SAMPLES = 1200
_LOOKED_AT_PANELS = 4
_SMALL_FIELD = 20000  # pixels, in which a slope may outshine a source


def views_of(survey: Survey, fit: Fit) -> Views:
    """From this rank's share of the data."""
    if not fit.design.panels:
        return Views([], {})
    findings, wanted = fit.findings, [("at its brightest sky", *_brightest(fit))]
    if faults := (jumps := findings.places("jumps")) or findings.places("spikes"):
        wanted += [
            (f"at a {'jump' if jumps else 'spike'}", *at) for at in _first_of(fit, Places(survey.streams, faults))
        ]
    return Views([_stretch(fit, *where) for where in wanted], _places_arcmin(survey))


def _brightest(fit: Fit) -> tuple[int, int, int]:
    """The panel, row and place of a sample that sees the brightest of the well-observed pixels."""
    design = fit.design
    intensity = fit.solver.solution[design.intensity]
    if design.directions is not None and len(intensity) < _SMALL_FIELD:
        intensity = fit.sky.against_surroundings(intensity)
    height = (intensity * (fit.sky.hits >= np.median(fit.sky.hits) / 2)).astype(np.float32)
    found = []
    for i in range(0, len(design.panels), -(-len(design.panels) // _LOOKED_AT_PANELS)):
        seen = height[design.panels[i].sky.index[: 2**21, 0]]
        seen[design.panels[i].gaps[design.panels[i].gaps < len(seen)]] = -np.inf
        found.append((seen.max(), i, *divmod(int(seen.argmax()), design.panels[i].length)))
    return max(found)[1:]


def _first_of(fit: Fit, places: Places) -> list[tuple[int, int, int]]:
    for i, sheet in enumerate(fit.layout.sheets):
        if len(positions := places.positions(sheet)):
            return [(i, *divmod(int(positions[0]), sheet.length))]
    return []


def _stretch(fit: Fit, why: str, i: int, row: int, middle: int) -> Stretch:
    panel, sheet, findings = fit.design.panels[i], fit.layout.sheets[i], fit.findings
    segment, own = sheet.segments[row], slice(row * panel.length, (row + 1) * panel.length)
    stream, margin = fit.layout.streams[segment.stream], sheet.margin(segment)
    alone = sheet.part(slice(row, row + 1))
    present = alone.present[0]
    raw = alone.fill(lambda s: take(stream.signal, s.rows), float)[0]
    raw /= findings.to_the_sky(segment.observation, stream.detector).gain
    signal, good = panel.signal.reshape(-1)[own], panel.good().reshape(-1)[own]
    first = int(np.clip(middle - _SHOWN_SAMPLES // 2, margin, max(margin + segment.length - _SHOWN_SAMPLES, margin)))
    shown = slice(first, min(first + _SHOWN_SAMPLES, margin + segment.length))
    near = good[shown] if good[shown].any() else present[shown]
    data = np.where(good, signal, raw - np.median((raw - signal)[shown][near]))
    panel.sky.part(own).apply(fit.solver.solution, sky := np.empty(panel.length))
    white = weighted_residual(fit, i).reshape(-1)[own] * white_variance(panel)[row]
    white[good] = np.clip(white[good], *np.array([-1, 1]) * 50 * MAD_TO_SIGMA * np.median(np.abs(white[good])))

    def at(places: Array | list[int]) -> Array:
        return np.isin(np.arange(panel.length), places)

    marks = {
        name: at([margin + t for t in Places(fit.layout.streams, places).within(segment)])
        for name, places in (("spike", findings.places("spikes")), ("at a jump", findings.places("near_jumps")))
    }
    marks["flagged in the input"] = present & ~alone.fill(lambda s: usable(stream, s.rows), bool)[0]
    marks["left out"] = present & ~good & ~np.any(list(marks.values()), axis=0)
    marks["given extra variance"] = at(panel.loose[panel.loose // panel.length == row] - own.start)
    data, sky, white = (
        np.where(used, x, np.nan)[shown]
        for x, used in ((data, present & (np.abs(data) < 1e30)), (sky, good), (white, good))
    )
    time_s = (np.arange(panel.length) - margin)[shown] / segment.rate_hz
    return Stretch(stream.detector, why, time_s, data, sky, white, {name: mark[shown] for name, mark in marks.items()})


def _places_arcmin(survey: Survey) -> dict[str, tuple[float, float]]:
    """From the first moment at which all detectors have pointing, if they begin together."""
    firsts = {survey.streams[s.stream].detector: s for s in reversed(survey.segments)}
    if len(firsts) < 2 or np.ptp([s.start_s * s.rate_hz for s in firsts.values()]) > 1:
        return {}
    if (at := first_directions(survey.streams, firsts.values())) is None:
        return {}
    _, south, east = 60 * np.degrees(local_axes(*lon_lat_deg(at.mean(axis=0))) @ at.T)
    return {name: (x, -y) for name, x, y in zip(firsts, east.tolist(), south.tolist(), strict=True)}

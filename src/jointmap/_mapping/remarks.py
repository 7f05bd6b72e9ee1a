"""What a run tells its user. A warning means that the map may be wrong, and gives a remedy. The rest are notes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._base import MAD_TO_SIGMA, Array, listed
from .._estimation.description import noise_warnings
from .._estimation.finders import PHASES
from .._estimation.finders.conditions import SEES_NO_SKY
from .._estimation.finders.intruders import HOLDS_A_SOURCE
from .._estimation.finders.responses import offsets_are_unsettled
from .._estimation.fit import Fit
from .._model.rails import CLIPPED, FILL_VALUE
from .._model.terms.plate import has_plate
from .._sky.patch import Patch
from .._timestream import common_value
from .assembly import Survey
from .checks import disconnected_patches
from .grid import ELSEWHERE, OUTSIDE
from .observations import NO_SAMPLES

HIDDEN_NOISE = (
    "The scan does not come back to the same sky, so slow noise cannot be told from it. Sigma takes that noise from "
    "the faster frequencies, and is only a rough guide on large scales. Add scans that cross."
)
_NARROW = 0.25  # a field's breadth over its length. In a broader one, neighbouring rows bear each other out.
_ONE_PASS = 2  # by each detector, over a pixel or along the field
_SHORTEST_PIXELS = 24  # eight beams. One source can fill most of a shorter strip.
_BROAD_SIGMA = 2.5  # a single slow mode reaches this by chance once in a hundred times
_WHY_DROPPED = {
    "dead or constant": "is dead or constant",
    "blind": "is blind: it does not see the sky that the others see",
    "stuck": "is stuck on a few values",
    "noiseless": "has neither noise nor sky",
}


@contextmanager
def if_unconverged(fit: Fit, remarks: list[str], remark: str) -> Iterator[None]:
    """Add the remark if a solve in the block does not converge."""
    system = fit.system
    before = system.unconverged
    yield
    if fit.design.team.total(system.unconverged - before):
        remarks.append(remark)


def dropped_detectors(survey: Survey, fit: Fit) -> dict[str, str]:
    """Each with its reason."""
    findings, used, found = fit.findings, set(fit.layout.detectors), dict[str, str]()
    for observation, name in sorted({(s.observation, survey.streams[s.stream].detector) for s in survey.segments}):
        if name not in used and not findings.observation(observation).dropped:
            found[name] = found.get(name) or findings.why_dropped(observation, name)
    return {name: found[name] or "dead or constant" for name in sorted(found)}


def _left_out(fit: Fit, *reasons: str) -> list[str]:
    found = []
    for reason in reasons:
        if names := sorted(name for name, own in fit.findings.observations.items() if own.dropped == reason):
            who = f"Observation {names[0]}" if len(names) == 1 else f"Each of the observations {listed(names)}"
            found.append(f"{who} {reason}.")
    return found


def map_warnings(survey: Survey, fit: Fit) -> list[str]:
    given = survey.given
    found, dropped, design = [], dropped_detectors(survey, fit), fit.design
    for reason, why in _WHY_DROPPED.items():
        if names := [name for name in dropped if dropped[name] == reason and name not in given.dropped]:
            who = f"Detector {names[0]}" if len(names) == 1 else f"Each of the detectors {listed(names)}"
            found.append(f"{who} {why}. It was dropped. Check its readout, or leave it out of the input.")
    found += [
        f"{text} It was dropped. Look at it alone, or leave it out with --observations."
        for text in _left_out(fit, HOLDS_A_SOURCE, SEES_NO_SKY, ELSEWHERE, NO_SAMPLES)
    ]
    if turned := [
        name for name in fit.layout.detectors if fit.findings.response(name).gain < 0 < given.response(name).gain
    ]:
        found.append(
            f"The sign of {listed(turned)} is reversed against the other detectors, and was turned. If it is "
            "the others that are reversed, negate the map."
        )
    if n_clipped := fit.problem.flagged.get(CLIPPED):
        found.append(
            f"{n_clipped:,} samples of {listed(fit.problem.railed)} are clipped at the end of the readout's range, and "
            "were flagged. Sky beyond that range is missing from the map, or reads low. Observe it with less gain."
        )
    if free := fit.problem.free.described:
        rival = "the templates" if fit.problem.free.templates else "the lines of the wave plate"
        found.append(
            f"The data cannot tell {' or '.join(free)} from {rival}. {'They are' if len(free) > 1 else 'It is'} left "
            "free, and set to zero in the map. Add scans in which the field has turned."
        )
    # Offsets are also tried on a misfit that has another cause. Those come to rest, and are not shown beyond chance.
    in_doubt = "offsets" in fit.findings.terms or "responses" in fit.model.agenda.unfinished(PHASES)
    if in_doubt and offsets_are_unsettled(fit):
        found.append(
            "The detectors' pointing offsets did not settle, so peaks may read low: each crosses the source too "
            "few times. Give offsets from a longer scan with --detectors."
        )
    if fit.estimating:
        found += noise_warnings(fit)
    if not fit.solver.converged:
        found.append("The map did not converge: the scan constrains some modes very weakly. Use larger pixels.")
    if design.n_pixels == 1:
        found.append("All the samples fall in one pixel, and a map's mean is not measured. Use smaller pixels.")
    return [*found, *filter(None, [disconnected_patches(design)])]


def one_pass_warning(fit: Fit, values: Array, sigma: Array) -> list[str]:
    """If the sky only drifts through, and most of the map stands out from its errors. A compact source does not."""
    if not fit.sky.is_located or fit.noiseless or not fit.estimating:
        return []
    design, directions = fit.design, fit.sky.directions()
    offsets = (directions - directions.mean(axis=0)) / fit.sky.grid.pixel_rad
    _, breadth, length = np.ptp(offsets @ np.linalg.eigh(offsets.T @ offsets)[1], axis=0)
    if length < _SHORTEST_PIXELS or breadth > _NARROW * length:
        return []
    n_rows = sum(len(group.detectors) * len(group.epochs) for group in fit.layout.groups)
    most_detectors = max(len(group.detectors) for group in fit.layout.groups)
    passes = max(design.crossings / most_detectors, design.crossings * design.n_pixels / n_rows / length)
    if passes > _ONE_PASS:
        return []
    intensity, error = (x[design.intensity] for x in (values, sigma))
    ordered, half = np.sort(intensity), len(intensity) // 2
    flattest = np.min(ordered[half:] - ordered[: len(ordered) - half]) / 2  # a source may fill the other half
    if (pulls := MAD_TO_SIGMA * flattest / np.median(error)) < _BROAD_SIGMA:
        return []
    return [
        f"The data cannot tell the map's broad structure, of {pulls:.2g} sigma, from slow noise: the scan passes each "
        "place once. Trust only what is as narrow as the beam, or add scans that cross."
    ]


def _unmeasured_conditions(fit: Fit) -> Iterator[str]:
    names = fit.layout.observations
    for term, key in (("transmission", "transmission"), ("pointing", "offset_x_arcmin")):
        models = {
            name: fit.findings.observation(name) for name in names if term in fit.options.terms and len(names) > 1
        }
        if unmeasured := [name for name, own in models.items() if key not in (*own.sigma, *own.known)]:
            who = "the observations" if len(unmeasured) == len(names) else listed(unmeasured)
            yield f"The {term} of {who} was not measured: they share no sky that shows it. Give it with --observations."


def map_notes(survey: Survey, fit: Fit) -> list[str]:
    found, design, sky = [*_left_out(fit, OUTSIDE), *_unmeasured_conditions(fit)], fit.design, fit.problem.sky
    if unfinished := fit.model.agenda.unfinished(PHASES):
        found.append(f"The search for {listed(unfinished)} was stopped at its limit, and may have left some.")
    observations = fit.findings.observations.values()
    at_times = {name for own in observations for name, passing in own.detectors.items() if passing.dropped}
    if blind := sorted(at_times - set(dropped_detectors(survey, fit))):
        found.append(
            f"Blind in some observations, and left out of those: {listed(blind)}. See detectors_by_observation.csv."
        )
    if design.n_loose:
        found.append(
            f"{design.n_loose / design.n_good:.1%} of the samples lie on sky that is too bright for the pixels to "
            "describe. They were given extra variance, which sigma includes."
        )
    if n_filled := fit.problem.flagged.get(FILL_VALUE):
        found.append(f"{n_filled:,} samples hold one wild value, which was taken as a mark for missing data.")
    if sky is not None and sky.n_cut:
        found.append(
            f"{sky.n_cut:,} of {len(sky.pixels) + sky.n_cut:,} pixels were cut: their angles cannot "
            "separate I, Q and U."
        )
    if sky is not None and sky.polarised is not None and (n := np.count_nonzero(~sky.polarised)):
        found.append(f"{n:,} pixels have I alone: their angles cannot separate Q and U.")
    delayed = any(own.lag_s or own.time_constant_s for own in fit.findings.responses.values())
    if design.n_stokes > 1 and not delayed and any(map(has_plate, fit.layout.streams)):
        found.append(
            "No delay of the signal was given or found. Behind a wave plate, each millisecond of one turns the "
            "polarisation by 0.72 degrees for each hertz of the plate's spin. Give it with --detectors."
        )
    if isinstance(survey.pixelization, Patch) and common_value(survey.streams, "frame") == "ecliptic":
        found.append(
            "The image's axes are ecliptic (ELON, ELAT). astropy's SkyCoord and reproject take those for RA and Dec: "
            "use wcs.pixel_to_world_values, whose numbers are right."
        )
    if "airmass" in fit.findings.forms:
        found.append(
            "The air's glow was fitted. Until the field has turned, a slope of the sky along the elevation cannot be "
            "told from it, and sigma allows for that."
        )
    if survey.blank_beyond_arcmin is not None and design.level_on is not None:
        found.append(
            f"The zero level is the mean of the {np.count_nonzero(design.level_on):,} pixels beyond "
            f"{survey.blank_beyond_arcmin:g} arcmin from the map's centre."
        )
    if "ground" in fit.findings.forms:
        found.append(
            "Sky that stays fixed in azimuth throughout cannot be told from the ground, and was removed with it."
        )
    return found

"""Turn a checked fit into the result that users get."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._base import Sparse
from .._estimation.description import estimated_table, knee_notes, knee_rows, undeconvolved_table
from .._estimation.errors.further import FurtherErrors
from .._estimation.fit import Fit
from .._estimation.search import converged
from .._limits import MAX_DENSE_PARAMETERS, MAX_SPECTRUM_PIXELS, MAX_SPECTRUM_SAMPLES
from .._model.pixel_means import published
from .._results.map_result import MapResult, describe_pixelization
from .._results.stored_model import StoredModel
from .._results.summary import Summary
from .._settings import TERMS, MapSettings, Progress
from .._team import Team
from .._timestream import common_value, reader_notes, reader_warnings
from .._units import factor
from .assembly import Survey
from .checking import Checked
from .detectors import channel_rows, detector_rows
from .header import header_cards
from .layers import errors_of, hit_map, kept_draws, map_values, spread
from .observations import observation_rows
from .remarks import HIDDEN_NOISE, dropped_detectors, if_unconverged, map_notes, map_warnings, one_pass_warning
from .views import views_of


@dataclass(frozen=True, kw_only=True)
class MapSummary(Summary):
    iterations: int
    resumed_from_iteration: int
    solver_iterations: int
    history: list[dict[str, Any]]
    noise_fit: list[dict[str, Any]]
    common_modes: int
    checks: dict[str, Any]
    ranks: int
    unit: str
    frame: str | None
    detectors: list[str]
    dropped_detectors: dict[str, str]
    instrument: list[str]
    detector_table: list[dict[str, Any]]
    observations: list[str]
    observation_table: list[dict[str, Any]]
    detectors_by_observation: list[dict[str, Any]]
    samples: int
    loose_samples: int
    flagged: dict[str, int]
    pixels: int
    pixels_cut: int
    pixelization: dict[str, Any]
    sigma_method: str | None
    templates: list[dict[str, Any]]
    header: dict[str, Any]
    pixel_values: str = "means"


def finish(
    survey: Survey,
    fit: Fit,
    means: Sparse | None,
    checked: Checked,
    further: FurtherErrors | None,
    settings: MapSettings,
    progress: Progress,
) -> MapResult:
    design, sky, solver = fit.design, fit.sky, fit.solver
    amplitudes, n_templates = map_values(fit, means), len(survey.templates) * len(fit.layout.detectors)
    warnings = [*reader_warnings(survey.streams), *survey.warnings, *map_warnings(survey, fit), *checked.warnings]
    errors, warning = None, "The solves for sigma did not converge, so it may be too small. Use larger pixels."
    if further and settings.errors:
        with if_unconverged(fit, warnings, warning):
            errors = errors_of(fit, means, n_templates, progress, checked.widening, further)
    sigma, local, method = errors[:3] if errors else (None, None, None)
    warnings += [] if sigma is None else one_pass_warning(fit, amplitudes, sigma)
    unit = common_value(survey.streams, "unit") or ""
    knees = knee_rows(undeconvolved_table(fit), factor(unit, "temperature")) if fit.estimating else []
    flagged = {
        **survey.left_out,
        **fit.problem.flagged,
        "spike": len(fit.findings.places("spikes")),
        "at a jump": len(fit.findings.places("near_jumps")),
    }
    labels = [(name, detector) for name in survey.templates for detector in fit.layout.detectors]
    notes = [*survey.notes, *reader_notes(survey.streams), *map_notes(survey, fit), *checked.notes]
    header, header_notes = header_cards(survey, fit.layout.spans_s, settings)
    notes += header_notes + ([HIDDEN_NOISE] if further and further.hidden else [])
    notes += [] if fit.noiseless else knee_notes(knees)
    summary = MapSummary(
        command="map",
        converged=converged(fit),
        warnings=warnings,
        notes=notes,
        settings=settings.record() | {"interpolation": "bilinear" if survey.bilinear else "nearest"},
        iterations=len(fit.model.history),
        resumed_from_iteration=fit.resumed_from,
        solver_iterations=solver.iterations,
        history=list(fit.model.history),
        noise_fit=knees,
        common_modes=max(group.n_modes for group in fit.noise.groups),
        checks=checked.figures,
        ranks=survey.team.size,
        unit=unit,
        frame=common_value(survey.streams, "frame"),
        detectors=fit.layout.detectors,
        dropped_detectors=dropped_detectors(survey, fit),
        instrument=[term for term in TERMS if term in fit.findings.terms],
        detector_table=detector_rows(fit.findings, fit.layout.detectors, dropped_detectors(survey, fit)),
        observations=list(fit.layout.spans_s),
        observation_table=observation_rows(survey, fit),
        detectors_by_observation=channel_rows(survey, fit),
        samples=design.n_good,
        loose_samples=design.n_loose,
        flagged={reason: count for reason, count in flagged.items() if count},
        pixels=design.n_pixels,
        pixels_cut=sky.n_cut,
        pixelization=describe_pixelization(survey.pixelization),
        sigma_method=method,
        header=header,
        templates=[
            {"template": name, "detector": detector, "amplitude": amplitudes[j],
             "amplitude_sigma": None if sigma is None else sigma[j]}
            for j, (name, detector) in enumerate(labels, design.n_sky)
        ],
    )  # fmt: skip

    return MapResult(
        spread(fit, amplitudes),
        None if sigma is None else spread(fit, sigma),
        hit_map(sky),
        None if checked.null is None else spread(fit, published(design, means, checked.null)),
        fit.options.known_noise or estimated_table(fit),
        summary.as_json(),
        survey.pixelization,
        _stored_model(fit, means) if sky.is_located else None,
        fit.first_table,
        sigma_local=None if local is None else spread(fit, local),
        _views=views_of(survey, fit),
        _draws=kept_draws(fit, errors) if errors and local is not None else None,
    )


def _stored_model(fit: Fit, means: Sparse | None) -> Callable[[], StoredModel] | None:
    """What `estimate_spectrum` needs, for maps that are small enough for it."""
    design = fit.design
    small = design.n_pixels <= MAX_SPECTRUM_PIXELS and design.n_shared <= MAX_DENSE_PARAMETERS
    if not small or design.n_good > MAX_SPECTRUM_SAMPLES:
        return None
    whole = replace(design, panels=design.team.join(design.panels), team=Team(design.team.threads))
    stored = StoredModel(whole, fit.noise, means)
    return lambda: stored

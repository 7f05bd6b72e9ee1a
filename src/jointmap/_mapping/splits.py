"""Maps of disjoint parts of the data, under the noise and the instrument that were fitted to all of it."""

from dataclasses import replace

import numpy as np

from .._base import Array
from .._errors import InputError
from .._estimation.errors.further import FurtherErrors
from .._estimation.errors.widening import Widening
from .._estimation.fit import Fit, Snapshot
from .._estimation.model import Model
from .._estimation.noise_table import tabulate
from .._estimation.search import Watcher, refit
from .._model.design import Design
from .._model.pixel_means import mean_matrix
from .._noise_table import NoiseTable
from .._results.map_result import MapResult, Split
from .._settings import MapSettings, Progress
from .assembly import Assembler, Survey
from .layers import errors_of, hit_map, map_values, spread
from .split_parts import WAYS

_LEAST_HITS = 2  # for each unknown of the sky, on average
_POOR_COVERAGE = 0.8


def require_samples_for_splits(design: Design, n_splits: int | None) -> None:
    if n_splits and n_splits > (most := design.n_good // (_LEAST_HITS * design.n_sky)):
        raise InputError(
            f"{n_splits:,} splits are more than these data allow: {design.n_good:,} samples in {design.n_pixels:,} "
            f"pixels cover the field in at most {max(most, 1):,}. Use fewer splits, or larger pixels."
        )


def with_splits(
    result: MapResult, survey: Survey, fit: Fit, settings: MapSettings, progress: Progress, widening: Array
) -> MapResult:
    assert settings.splits is not None
    parts = WAYS[settings.split_by](fit, settings.splits)
    noise = fit.options.known_noise or tabulate(fit.layout, fit.noise, fit.step.dof)
    splits, settled = [], True
    for number, segments in enumerate(parts):
        progress(f"split {number + 1} of {len(parts)}", number / len(parts))
        own = _solved(replace(survey, segments=segments), fit, noise)
        means = mean_matrix(own.sky, own.design) if survey.bilinear else None
        sigma = None
        if settings.errors:
            errors = errors_of(own, means, 0, lambda *_: None, Widening(widening), FurtherErrors(own, means))
            sigma = spread(own, errors.sigma)
        splits.append(Split(spread(own, map_values(own, means)), sigma, hit_map(own.sky)))
        settled &= own.solver.converged and not own.design.team.total(own.system.unconverged)
    summary = dict(result.summary)
    shared = float(np.all([split.hits > 0 for split in splits], axis=0)[result.hits > 0].mean())
    summary["splits"] = {
        "by": settings.split_by,
        "samples": [int(s.hits.sum()) for s in splits],
        "shared_pixels": shared,
    }
    if shared < _POOR_COVERAGE:
        summary["notes"].append(
            f"Only {shared:.0%} of the pixels are in every split. Use fewer splits, or larger pixels."
        )
    if settings.split_by == "detector" and summary["common_modes"]:
        summary["warnings"].append("The detectors share noise, so splits by detector do too. Split by time instead.")
    if not settled:
        summary["warnings"].append("A split did not converge: it constrains some modes very weakly. Use fewer splits.")
    return replace(result, splits=tuple(splits), summary=summary)


def _solved(survey: Survey, whole: Fit, noise: NoiseTable) -> Fit:
    findings, misfit = whole.findings.with_places(cuts=()), whole.model.misfit  # the segments are cut already
    fit = Fit(Assembler(survey), replace(whole.options, known_noise=noise), Snapshot(Model(findings)))
    if misfit is not None:
        fit.adopt(replace(fit.model, misfit=misfit.take(whole.sky.pixels.searchsorted(fit.sky.pixels), mode="clip")))
    refit(fit, Watcher(), final=True)
    return fit

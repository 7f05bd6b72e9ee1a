"""Run the checks on a finished fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array, Sparse
from .._estimation.errors.widening import Widening
from .._estimation.fit import Fit
from .._estimation.model import Recovery
from .._estimation.search import Watcher
from . import checks
from .assembly import Survey
from .nulls import compare_parts, in_time, is_like_noise, null_maps
from .remarks import if_unconverged
from .scatter import measure_widening


@dataclass(frozen=True, eq=False)
class Checked:
    figures: dict[str, Any] = field(default_factory=dict)  # by check
    warnings: list[str] = field(default_factory=list)
    null: Array | None = None
    notes: list[str] = field(default_factory=list)
    widening: Widening = field(default_factory=Widening)

    def __or__(self, later: "Checked") -> "Checked":
        """Lost signal upsets the later checks too. Its warning names the cause, and so stands alone."""
        return replace(later, figures=self.figures | later.figures, warnings=self.warnings or later.warnings)


def signal_kept(survey: Survey, fit: Fit) -> Checked:
    """The search has measured this, whether or not checks were asked for."""
    last = fit.model.recoveries
    assert last is not None
    loss = None if fit.noiseless else (*fit.model.losses, last.worst)[0]
    arcmin = fit.sky.pixel_arcmin if fit.sky.is_located else np.nan
    figures: dict[str, Any] = {
        name: [row._asdict() | {"wavelength_arcmin": row.wavelength_pixels * arcmin} for row in rows]
        for name, rows in last._asdict().items()
    }
    warnings = [_loss_warning(survey, fit, loss, last.worst)] if loss else []
    return Checked({"signal_recovery": figures | {"fell_back": bool(fit.model.losses), "failed": bool(loss)}}, warnings)


def _loss_warning(survey: Survey, fit: Fit, loss: Recovery, still: Recovery | None) -> str:
    held = f"{loss.recovered:.0%} of the signal that the data show on scales of {loss.wavelength_pixels} pixels"
    if not fit.estimating:
        return f"The map holds only {held}. Leave out --noise."
    if not survey.bilinear and all(stream.lon_deg is not None for stream in survey.streams):
        cause, remedy = "steps between pixels", "Use --interpolation bilinear."
    elif len(fit.layout.detectors) > 1:
        cause, remedy = "detectors that disagree, or detail within a pixel,", "Map the detectors one by one."
    else:
        cause, remedy = "detail within a pixel, or an error in the pointing,", "Use smaller pixels."
    outcome = "This map has safer weights, which keep it, but leave more noise."
    if still:
        outcome = f"No safer weights keep it all, and this map holds {still.recovered:.0%}."
    return f"Signal was lost: the fit took {cause} for noise, and held only {held}. {outcome} {remedy}"


def check_errors(survey: Survey, fit: Fit, means: Sparse | None, watcher: Watcher) -> Checked:
    """These each cost a few solves."""
    layout, solver, noise, sky = fit.layout, fit.solver, fit.noise, fit.sky
    system = fit.system
    done = {} if survey.bilinear else {"pixelisation": checks.pixelisation_loss(layout, system, sky)}
    watcher.progress("checks", 0.3)
    done["unconstrained_modes"] = checks.unconstrained_modes(system, means, sky.polarised)
    watcher.progress("checks", 0.6)
    solver.update_probes(noise)
    notes: list[str] = []
    with if_unconverged(fit, notes, "The null map did not converge, so its test may miss a fault of the large scales."):
        nulls, chi2 = null_maps(fit, in_time(layout, (0.5,)))
    system.measure_weakest_mode()
    widening = Widening()
    if not fit.noiseless:
        parts, warning = compare_parts(fit, chi2)
        if fit.estimating:
            widening = measure_widening(fit, means, nulls, is_like_noise(fit, parts["halves"]))
        done["null_map"] = (
            {"failed": False} | parts["halves"] | {"parts": parts, "widening": widening.by_scale.tolist()},
            warning,
        )
        done["whiteness"] = checks.whiteness(layout, solver, noise, not fit.estimating)
        if not parts["halves"]["compared"]:
            notes.append("The two halves of the data share too little sky to be compared, so the null map is no test.")
    if (most := widening.by_scale.max()) > 1:
        notes.append(
            f"The data scatter up to {most:.1f} times as much as their noise model explains. Sigma and the noise maps "
            "were widened to match, scale by scale."
        )
    warnings = [text for _, text in done.values() if text]
    found = {name: {"failed": bool(text)} | figures for name, (figures, text) in done.items()}
    return Checked(found, warnings, nulls[0], notes, widening)

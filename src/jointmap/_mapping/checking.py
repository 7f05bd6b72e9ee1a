"""Run the checks on a finished fit, and fall back on safer weights where they ask for it."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._base import Array
from .._estimation.fit import Fit
from .._estimation.search import Watcher
from .._sky.pixelization import Labels
from . import checks
from .assembly import Survey
from .lost_signal import Recoveries, Recovery, measure_recovery
from .remarks import if_unconverged
from .safer_weights import fall_back

_QUICK_SAMPLES = 2**20


@dataclass(frozen=True, eq=False)
class Checked:
    figures: dict[str, Any] = field(default_factory=dict)  # by check
    warnings: list[str] = field(default_factory=list)
    null: Array | None = None
    notes: list[str] = field(default_factory=list)

    def __or__(self, later: "Checked") -> "Checked":
        """Lost signal upsets the later checks too. Its warning names the cause, and so stands alone."""
        return Checked(self.figures | later.figures, self.warnings or later.warnings, later.null, later.notes)


def guard_signal(survey: Survey, fit: Fit, thorough: bool, watcher: Watcher) -> Checked:
    """This one needs no solve, and always runs: on part of long data, unless `thorough`. It may change the fit."""
    first = last = measure_recovery(fit, np.inf if thorough else _QUICK_SAMPLES)
    warnings = []
    if (loss := first.worst) is not None and not fit.noiseless:
        if fit.estimating:
            last = fall_back(fit, first, watcher)
        warnings.append(_loss_warning(survey, fit, loss, last))
    grid = survey.pixelization
    arcmin = np.nan if isinstance(grid, Labels) else 60 * np.degrees(grid.pixel_rad)
    figures: dict[str, Any] = {
        name: [asdict(row) | {"wavelength_arcmin": row.wavelength_pixels * arcmin} for row in getattr(last, name)]
        for name in ("scales", "brightest")
    }
    return Checked({"signal_recovery": figures | {"fell_back": last is not first}}, warnings)


def has_lost_signal(fit: Fit) -> bool:
    return fit.estimating and not fit.noiseless and measure_recovery(fit, _QUICK_SAMPLES).worst is not None


def _loss_warning(survey: Survey, fit: Fit, loss: Recovery, last: Recoveries) -> str:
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
    if last.worst is not None:
        outcome = f"No safer weights keep it all, and this map holds {last.worst.recovered:.0%}."
    return f"Signal was lost: the fit took {cause} for noise, and held only {held}. {outcome} {remedy}"


def check_errors(survey: Survey, fit: Fit, means: Any, watcher: Watcher) -> Checked:
    """These each cost a few solves."""
    layout, solver, noise, sky = fit.layout, fit.solver, fit.noise, fit.sky
    system = solver.system(noise)
    done = {} if survey.bilinear else {"pixelisation": checks.pixelisation_loss(layout, system, sky)}
    watcher.progress("checks", 0.3)
    done["unconstrained_modes"] = checks.unconstrained_modes(system, means, sky.polarised)
    watcher.progress("checks", 0.6)
    solver.residual_dof(noise)  # brings the probes up to date
    notes: list[str] = []
    with if_unconverged(fit, notes, "The null map did not converge, so its test may miss a fault of the large scales."):
        null, null_check = checks.null_test(layout, solver, noise)
    if not fit.noiseless:
        done |= {"null_map": null_check, "whiteness": checks.whiteness(layout, solver, noise, not fit.estimating)}
    return Checked(
        {name: figures for name, (figures, _) in done.items()}, [text for _, text in done.values() if text], null, notes
    )

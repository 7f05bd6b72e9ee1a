"""What a finished noise fit tells the user."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import counted, listed
from .._model.noise import pool
from .._noise_table import NoiseTable
from .fit import Fit
from .floors import flattening
from .knee_fit import fit_knee
from .noise_table import tabulate
from .search import converged


def estimated_table(fit: Fit, local: bool = True) -> NoiseTable:
    design, reml = fit.solver.design, fit.options.estimator == "reml"
    n_all = design.team.total(sum(panel.signal.size for panel in design.panels))
    absorbed = max(1 - fit.step.dof.sum() / n_all, 0)
    # What the fit absorbs is shared between bands, and measured with random probes. Both add error.
    inflation = (1 + reml * absorbed / len(fit.solver.probes)) / max(1 - absorbed, 0.01)
    noise, (power, dof) = fit.noise, (pool(x, fit.noise.ties[0]) for x in (fit.step.power, fit.step.dof))
    # Where the weights were flattened, the table still gives the noise that was measured.
    measured = noise.level * np.minimum((power + 1e-9) / (dof + 1e-9), 1)
    level = np.where(flattening(fit, noise.with_level(measured)) > 1, measured, noise.level)
    return tabulate(fit.layout, noise.with_level(level), fit.step.dof / inflation, local)


def undeconvolved_table(fit: Fit) -> NoiseTable:
    """Each detector's long-run spectrum, without the rise at high frequency that undoing its time constant adds."""
    table = estimated_table(fit, local=False)
    assert table.detector is not None and table.psd_sigma is not None
    tau = np.array([fit.findings.response(name).time_constant_s for name in table.detector.tolist()])
    rates = {name: group.rate_hz for group in fit.layout.groups for name in group.detectors}
    rate_hz = np.array([rates[name] for name in table.detector.tolist()])
    phase = np.pi * (table.f_lo_hz + table.f_hi_hz) / rate_hz
    rise = 1 + (tau * rate_hz * (8 * np.sin(phase) - np.sin(2 * phase)) / 6) ** 2
    return replace(table, psd=table.psd / rise, psd_sigma=table.psd_sigma / rise)


def knee_rows(table: NoiseTable, kelvin: float | None) -> list[dict[str, Any]]:
    """White level, knee and slope of each spectrum, also as TOAST and litebird_sim take them.

    Their NET^2 is a two-sided density. `kelvin` is the signal's unit in K, if it is a temperature.
    """
    assert table.detector is not None and table.psd_sigma is not None
    rows = []
    for name in dict.fromkeys(table.detector.tolist()):
        for bands in table.spectra_of(name).values():
            fit = fit_knee(table.f_lo_hz[bands], table.f_hi_hz[bands], table.psd[bands], table.psd_sigma[bands])
            net = np.sqrt(fit.white_psd / 2)
            net_sigma = net * fit.white_psd_sigma / fit.white_psd / 2
            to_ukrts = np.nan if kelvin is None else kelvin * 1e6
            rows.append(
                {"detector": name, "net": net, "net_sigma": net_sigma,
                 "fknee_hz": fit.knee_hz, "fknee_hz_sigma": fit.knee_hz_sigma,
                 "alpha": fit.slope, "alpha_sigma": fit.slope_sigma,
                 "net_ukrts": net * to_ukrts, "net_ukrts_sigma": net_sigma * to_ukrts,
                 "fknee_mhz": 1e3 * fit.knee_hz, "fknee_mhz_sigma": 1e3 * fit.knee_hz_sigma,
                 "chi2": fit.chi2, "dof": fit.dof, "fits": fit.fits}
            )  # fmt: skip
    return rows


def knee_notes(rows: list[dict[str, Any]]) -> list[str]:
    if not (poor := list(dict.fromkeys(row["detector"] for row in rows if not row["fits"]))):
        return []
    return [
        f"A white level, knee and slope do not fit the noise of {listed(poor)}. Use noise.csv, not "
        "noise_fit.csv. The map does not rely on that form."
    ]


def noise_warnings(fit: Fit) -> list[str]:
    warnings = []
    if fit.noiseless:
        warnings.append("The data have no measurable noise. The spectra and errors reflect rounding alone.")
    if fit.solver.converged and not converged(fit):
        warnings.append(
            f"The noise estimate did not converge in {counted(fit.options.max_iterations, 'iteration')}: a band "
            f"still moves by {fit.step.change_sigma:.2g} sigma. Raise --max-iterations."
        )
    return warnings

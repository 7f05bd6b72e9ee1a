"""The workflow's tables of measured numbers."""

import numpy as np

from .figures.common import Rows, rows
from .mock import Results, mean_and_error


def noise_bias(marginal: Results) -> np.ndarray:
    """N / N_true above the knee, by realisation and estimator."""
    return (marginal["level"] / marginal["true_level"])[..., marginal["above_knee"]].mean(axis=-1)


def first_ratio(joint: Results, signal_to_noise: int, start: int, band: int | None = None) -> np.ndarray:
    """N^(0) / N_true in each realisation, in one band or else the one where it is largest."""
    ratio = joint["first_level"][signal_to_noise, :, start] / joint["true_level"]
    return ratio[:, ratio.mean(axis=0).argmax() if band is None else band]


def summary(joint: list[Results], marginal: list[Results]) -> Rows:
    table: Rows = []
    for first, second in zip(joint, marginal, strict=True):
        fiducial = int(first["fiducial"])
        found = {f"eta_T at iteration {i}": first["eta_map"][fiducial, :, 0, i - 1] for i in (2, 3, 5)}
        for s, ratio in enumerate(first["signal_to_noise"]):
            found[f"eta_N at iteration 1, S/N {ratio:g}"] = first["eta_noise"][s, :, 0, 0]
            found[f"largest N0/N_true, zero start, S/N {ratio:g}"] = first_ratio(first, s, 0)
            found[f"lowest band's N0/N_true, raw start, S/N {ratio:g}"] = first_ratio(first, s, 1, 0)
        for i, name in enumerate(("joint", "marginal", "reml")):
            found[f"N/N_true above the knee, {name}"] = noise_bias(second)[:, i]
            found[f"chi2/dof of the map's error, {name}"] = second["chi2"][:, i]
        found["diag C_eff / diag C_N"] = second["growth"][:, 0].mean(axis=1)
        found["tr(C_N correction)"] = second["trace"]
        found["mean squared error of the map"] = second["squared_error"]
        table += rows(scan=first["scan"], quantity=list(found), value=mean_and_error(list(found.values()), 1))
    return table


def formalism(checked: Results) -> Rows:
    return rows(check=checked["check"], largest_relative_difference=checked["difference"])

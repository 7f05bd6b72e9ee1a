"""The paper's five figures."""

import numpy as np
from matplotlib.figure import Figure

from ..._plots.style import COLOURS, COLUMN_INCHES, PAGE_INCHES, panels
from ..mock import Results, mean_and_error
from .common import Drawn, Rows, letter, reference_line, rows

_ETA_FLOOR = 1e-16  # below this, eta is rounding


def convergence(joint: list[Results]) -> Drawn:
    figure, axes = panels(2, len(joint), 4.8, sharex=True, sharey="row")
    table: Rows = []
    for column, run in enumerate(joint):
        iteration = np.arange(1, run["eta_map"].shape[-1] + 1)
        for s, ratio in reversed(list(enumerate(run["signal_to_noise"]))):
            etas = [mean_and_error(run[key][s, :, 0]) for key in ("eta_map", "eta_noise")]
            table += rows(scan=run["scan"], signal_to_noise=ratio, iteration=iteration, eta_T=etas[0], eta_N=etas[1])
            marker, fill = (("*", None), ("p", None), ("o", "none"))[s % 3]
            for row, (mean, _) in enumerate(etas):
                axes[row, column].semilogy(
                    iteration,
                    np.where(mean > _ETA_FLOOR, mean, np.nan),
                    marker=marker,
                    markerfacecolor=fill,
                    markersize=6,
                    color=COLOURS[s % len(COLOURS)],
                    linewidth=0.7,
                    label=f"S/N = {ratio:g}",
                )
        axes[0, column].set_title(letter(column, f"{run['scan']} scan"))
        axes[1, column].set(xlabel="iteration, $i$", xticks=iteration)
    axes[0, 0].set_ylabel(r"map, $\eta_T^i$")
    axes[1, 0].set_ylabel(r"noise, $\eta_N^i$")
    axes[0, 0].legend()
    return figure, table


def _spectra(joint: list[Results], ratios: list[int], start: int) -> Drawn:
    """A panel for each S/N and scan, each over a strip with the ratio to the truth."""
    figure = Figure(figsize=(PAGE_INCHES, 3.5 * len(ratios)), layout="constrained")
    axes = figure.subplots(
        2 * len(ratios), len(joint), squeeze=False, sharex=True, sharey="row", height_ratios=[2, 1] * len(ratios)
    )
    table: Rows = []
    for row, s in enumerate(ratios):
        for column, run in enumerate(joint):
            top, bottom = axes[2 * row : 2 * row + 2, column]
            omega, truth, ratio = run["omega_ts"], run["true_level"], run["signal_to_noise"][s]
            first, last = (mean_and_error(run[key][s, :, start]) for key in ("first_level", "plotted_level"))
            top.loglog(omega, truth, "k--", linewidth=0.9, label="ensemble average", zorder=3)
            for mean, marker, colour, label in (
                (last[0], "o", COLOURS[0], f"after {run['plotted_iteration']} iterations"),
                (first[0], "x", COLOURS[1], ("initial: periodogram", "initial: raw map")[start]),
            ):
                style = {
                    "marker": marker,
                    "color": colour,
                    "markerfacecolor": "none",
                    "linestyle": "",
                    "markeredgewidth": 0.6,
                }
                top.plot(omega, mean, label=label, **style)
                bottom.plot(omega, mean / truth, markersize=3, **style)
            reference_line(bottom, 1)
            top.set_title(letter(row * len(joint) + column, f"{run['scan']} scan, S/N = {ratio:g}"))
            table += rows(
                scan=run["scan"], signal_to_noise=ratio, omega_ts=omega, true=truth, initial=first, estimate=last
            )
        axes[2 * row, 0].set_ylabel(r"$\bar N_\alpha$ / white level")
        axes[2 * row + 1, 0].set_ylabel("over the truth")
    for bottom in axes[-1]:
        bottom.set_xlabel(r"$\omega T_s$")
    axes[0, 0].legend()
    return figure, table


def _highest(joint: list[Results]) -> int:
    return int(np.argmax(joint[0]["signal_to_noise"]))


def noise_sn1(joint: list[Results]) -> Drawn:
    return _spectra(joint, [int(joint[0]["fiducial"])], 0)


def noise_sn5(joint: list[Results]) -> Drawn:
    return _spectra(joint, [_highest(joint)], 0)


def noise_raw_start(joint: list[Results]) -> Drawn:
    return _spectra(joint, [int(joint[0]["fiducial"]), _highest(joint)], 1)


def pointing_transform(circle: Results) -> Drawn:
    figure, grid = panels(1, 1, 2.9, 1.4 * COLUMN_INCHES)
    axes, harmonic, peak = grid[0, 0], circle["harmonic"], circle["analytic"].max()
    axes.semilogy(harmonic, circle["numerical"], color=COLOURS[5], linewidth=2.6, label="numerical")
    axes.semilogy(harmonic, circle["analytic"], color="k", linewidth=0.7, label=f"analytic, $n_s$ = {circle['turns']}")
    axes.set(
        xlabel=r"$\omega / \omega_s$",
        ylabel=r"$\omega_s^2\,|\tilde A_{kp}|^2$",
        ylim=(peak / 2e3, 6 * peak),
        xlim=(0, harmonic[-1]),
    )
    axes.legend(ncols=2, loc="upper center")
    return figure, rows(omega_over_omega_s=harmonic, numerical=circle["numerical"], analytic=circle["analytic"])

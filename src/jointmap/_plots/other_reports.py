"""The pictures and report.html of a calibration, and of a spectrum."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from .._base import Array, natural_order
from .._noise_table import NoiseTable
from .._sky.pixelization import Pixelization
from .data import draw_noise
from .maps import draw_map, stretch
from .page import picture, save, write_page
from .style import COLOURS, literal, shortened

_MOST_ROWS = 2000
_SPECTRA = {"TT": "d_ell"} | {name: f"d_ell_{name.lower()}" for name in ("EE", "BB", "TE", "TB", "EB")}


def _rows(columns: Mapping[str, Array]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def draw_gains(figure: Any, gains: Mapping[str, Array]) -> None:
    axes, names = figure.subplots(), sorted(set(gains["detector"].tolist()), key=natural_order)
    if len(gains["gain"]) == len(names) or len(names) > len(COLOURS):
        numbers = {name: number for number, name in enumerate(names)}
        axes.errorbar(
            [numbers[name] for name in gains["detector"].tolist()], gains["gain"], gains["gain_sigma"], fmt="o"
        )
        step = -(-len(names) // 16)
        axes.set_xticks(range(0, len(names), step), map(shortened, names[::step]), rotation=90 * (len(names) > 3))
        axes.set(xlabel="detector", xlim=(-0.7, len(names) - 0.3))
    else:
        middle_s = (gains["t_start"] + gains["t_stop"]) / 2 - gains["t_start"].min()
        for name in names:
            own = gains["detector"] == name
            axes.errorbar(
                middle_s[own], gains["gain"][own], gains["gain_sigma"][own], fmt="o", label=f" {shortened(name)}"
            )
        axes.set_xlabel("seconds from the start")
        figure.legend(loc="outside lower center", ncols=3)
    axes.set(title="Gains from the dipole", ylabel="signal units per K")


def write_calibration_report(
    folder: Path, gains: Mapping[str, Array], noise: NoiseTable | None, summary: dict[str, Any]
) -> None:
    pictures = [picture("Each gain, with its error of one sigma.", partial(draw_gains, gains=gains))]
    save(folder / "gains.png", pictures[0])
    if noise is not None:
        pictures.append(
            picture("The noise that was found with the gains.", lambda f: draw_noise(f.subplots(), noise, None, ""))
        )
    rows = sorted(_rows(gains), key=lambda row: natural_order(row["detector"]))
    precision = np.ma.median(np.ma.masked_invalid(gains["gain_sigma"]) / np.abs(gains["gain"]))
    write_page(
        folder,
        summary,
        pictures=pictures,
        rows=rows[:_MOST_ROWS],
        n_rows=len(rows),
        precision=float(np.ma.filled(precision, np.nan)),
    )


def _draw_spectrum(axes: Any, bandpowers: Mapping[str, Array], name: str, unit: str) -> None:
    key, low, high = _SPECTRA[name], bandpowers["l_lo"], bandpowers["l_hi"]
    values, errors = bandpowers[key], bandpowers[f"{key}_sigma"]
    if f"{key}_lower" in bandpowers:
        errors = np.abs([bandpowers[f"{key}_lower"], bandpowers[f"{key}_upper"]] - values)
    axes.axhline(0, color="0.7", linewidth=0.6)
    axes.errorbar((low + high - 1) / 2, values, errors, (high - low) / 2, fmt="o", markersize=3, elinewidth=0.8)
    axes.set(title=name, xlabel=r"multipole $\ell$", ylabel=rf"$D_\ell$ ({literal(unit) or 'unit'}²)")


def draw_bandpowers(figure: Any, bandpowers: Mapping[str, Array], summary: Mapping[str, Any]) -> None:
    names = [name for name, key in _SPECTRA.items() if key in bandpowers]
    for axes, name in zip(np.ravel(figure.subplots(*((2, 3) if len(names) > 1 else ()))), names, strict=True):
        _draw_spectrum(axes, bandpowers, name, summary["unit"])


def write_spectrum_report(
    folder: Path,
    bandpowers: Mapping[str, Array],
    maps: Mapping[str, Array],
    grid: Pixelization,
    summary: dict[str, Any],
) -> None:
    names, unit = {name: key for name, key in _SPECTRA.items() if key in bandpowers}, summary["unit"]
    size = (5.0, 9.0) if len(names) > 1 else (3.5, 4.4)
    save(
        folder / "bandpowers.png", picture("", partial(draw_bandpowers, bandpowers=bandpowers, summary=summary), *size)
    )

    def spectrum(name: str, figure: Any) -> None:
        _draw_spectrum(figure.subplots(), bandpowers, name, unit)

    def sky(values: Array, title: str, own_unit: str, norm: Any, figure: Any) -> None:
        draw_map(figure.subplots(), values, grid, summary, title, own_unit, norm)

    shown = []
    if "weights" in maps:
        weights = np.where(maps["weights"] > 0, maps["weights"], np.nan)
        shown.append(picture("How much each pixel counted.", partial(sky, weights, "Weights", "", Normalize(0, 1))))
    if "wiener" in maps:
        norm = stretch(maps["wiener"], float(np.nanmedian(maps["wiener_sigma"])))
        caption = "The likeliest sky, given these bandpowers. Scales that are mostly noise are damped."
        shown.append(picture(caption, partial(sky, maps["wiener"], "Wiener map", unit, norm)))
    nulls = {name: float(np.sum((bandpowers[key] / bandpowers[f"{key}_sigma"]) ** 2)) for name, key in names.items()}
    spectra = [picture(f"{name}, with errors of one sigma.", partial(spectrum, name), 2.9) for name in names]
    write_page(folder, summary, spectra=spectra, maps=shown, rows=_rows(bandpowers), names=names, nulls=nulls)

"""What was done to the data, each drawn on given axes: spectra, timestreams, the focal plane and the iterations."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._base import Array, counted, natural_order
from .._noise_table import NoiseTable
from .contents import Stretch
from .style import COLOURS, literal, shortened

_MOST_NAMED = 5
_MOST_STRETCHES = 40
_OUTLIER = 2.0  # a factor in power, over a few bands
_SETTLED_SIGMA = 0.2
_MARKS = {
    "spike": COLOURS[1], "at a jump": COLOURS[3], "flagged in the input": "0.3", "left out": COLOURS[2],
    "given extra variance": COLOURS[4],
}  # fmt: skip


def _legend_below(axes: Any, entries: dict[str, Any], columns: int = 2) -> None:
    # A label that begins with an underscore would be hidden.
    labels = [f" {label}" for label in entries]
    axes.figure.legend(entries.values(), labels, loc="outside lower center", ncols=columns, columnspacing=1)


def _names(table: NoiseTable) -> list[str]:
    return ["all"] if table.detector is None else sorted(set(table.detector.tolist()), key=natural_order)


def _at(table: NoiseTable, name: str, frequency: Array) -> Array:
    """A detector's spectra, a row for each of its stretches; NaN past their end."""
    found = []
    for rows in table.spectra_of(name).values():
        psd = np.append(table.psd[rows], np.nan)
        found.append(psd[table.f_hi_hz[rows].searchsorted(frequency)])
    return np.array(found)


def draw_noise(axes: Any, table: NoiseTable, before: NoiseTable | None, unit: str) -> None:
    names, legend = _names(table), {}
    # Every band's edge is kept while they are few, so that no line is missed.
    frequency = np.unique(table.f_hi_hz) * (1 - 1e-9)
    frequency = np.append(frequency[0] / 4, frequency[:: 1 + len(frequency) // 600])

    def typical(source: NoiseTable, own: list[str]) -> Array:
        return np.ma.median(np.ma.masked_invalid([_at(source, n, frequency).mean(axis=0) for n in own]), axis=0).filled(
            np.nan
        )

    if len(names) <= 3:
        for name, colour in zip(names, COLOURS, strict=False):
            spectra = _at(table, name, frequency)
            shown = spectra[:: 1 + len(spectra) // _MOST_STRETCHES]
            axes.step(frequency, shown.T, color=colour, alpha=max(len(shown) ** -0.5, 0.25))
            legend[shortened(name) + f", in {len(spectra)} stretches" * (len(spectra) > 1)] = axes.plot(
                [], color=colour
            )[0]
    else:
        spectra = np.array([_at(table, name, frequency).mean(axis=0) for name in names])
        least, low, middle, high, most = np.nanpercentile(spectra, [0, 16, 50, 84, 100], axis=0)
        band = {"step": "pre", "color": COLOURS[0], "linewidth": 0}
        legend[f"all {len(names):,} detectors"] = axes.fill_between(frequency, least, most, alpha=0.15, **band)
        legend["the middle two thirds"] = axes.fill_between(frequency, low, high, alpha=0.4, **band)
        legend["median"] = axes.step(frequency, middle, color=COLOURS[0])[0]
        # A line is a few narrow bands, so detectors are compared on an even grid in log frequency.
        even = frequency.searchsorted(np.geomspace(frequency[1], frequency[-1], 60)).clip(max=len(frequency) - 1)
        apart = np.abs(np.nan_to_num(np.log(spectra / middle))[:, even].reshape(-1, 6, 10).mean(axis=2)).max(axis=1)
        for k, colour in zip(np.argsort(-apart)[:_MOST_NAMED], COLOURS[1:], strict=False):
            if apart[k] > np.log(_OUTLIER):
                legend[f"outlier {shortened(names[k])}"] = axes.step(
                    frequency, spectra[k], color=colour, linewidth=0.8
                )[0]
    if before is not None:
        legend["the data, sky included"] = axes.step(
            frequency, typical(before, _names(before)[:200]), ":", color="0.2"
        )[0]
    axes.set(xscale="log", yscale="log", xlabel="frequency (Hz)", title="Noise spectra")
    axes.set_ylabel(f"power ({literal(unit) or 'unit'}² / Hz)")
    axes.minorticks_off()
    _legend_below(axes, legend)


def draw_stretch(figure: Any, stretch: Stretch, unit: str) -> None:
    upper, lower = figure.subplots(2, sharex=True)
    time_s, data = stretch.time_s, stretch.data
    legend = {"data": upper.plot(time_s, data, color="0.65", linewidth=0.8)[0]}
    legend["model: sky, pickup and slow noise"] = upper.plot(
        time_s, data - stretch.white, color=COLOURS[0], linewidth=0.7
    )[0]
    level = np.nanmedian(stretch.sky) if np.isfinite(stretch.sky).any() else 0.0
    lower.plot(time_s, stretch.sky + stretch.white - level, color="0.65", linewidth=0.6)
    legend["the map along the scan"] = lower.plot(time_s, stretch.sky - level, color="0.1", linewidth=0.9)[0]
    for name, marked in stretch.marks.items():
        if marked.any():
            style = (
                {"color": _MARKS[name], "markersize": 2.5}
                if name == "given extra variance"
                else {"color": _MARKS[name], "marker": "x"}
            )
            legend[name] = upper.plot(time_s[marked], data[marked], **{"marker": "o", "linestyle": "none", **style})[0]
            upper.plot(
                time_s[marked],
                np.full(marked.sum(), 0.03),
                "|",
                color=_MARKS[name],
                transform=upper.get_xaxis_transform(),
            )
    upper.set(title=f"Detector {shortened(stretch.detector)}, {stretch.why}", ylabel=literal(unit) or "signal")
    lower.set(xlabel="seconds into its segment", ylabel="cleaned")
    _legend_below(upper, legend)


def draw_focal_plane(axes: Any, places: Array, on_sky: bool, values: Array | list[str], title: str) -> None:
    """`values` are numbers, or a word for each detector."""
    size = float(np.clip(9000 / len(places), 4, 260))
    if isinstance(values, list):
        kinds = sorted(set(values), key=lambda kind: (-values.count(kind), kind))
        legend = {}
        for k, kind in enumerate(kinds):
            own = np.array(values) == kind
            colour = "0.8" if kind == "used" else COLOURS[1:][k % 6]
            axes.scatter(*places[own].T, s=size, color=colour, linewidths=0)
            legend[f"{shortened(kind)} ({own.sum():,})"] = axes.plot([], "o", color=colour, markersize=6)[0]
        _legend_below(axes, legend, 3)
    else:
        low, high = np.nanpercentile(values, [1, 99]) if np.isfinite(values).any() else (0, 1)
        margin = 0.01 * abs(high) * (high - low < 0.02 * abs(high))
        shown = axes.scatter(*places.T, s=size, c=values, vmin=low - margin, vmax=high + margin, linewidths=0)
        axes.figure.colorbar(shown, ax=axes, shrink=0.9)
    axes.set(title=title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.12)
    if on_sky:
        axes.set(xlabel="east (arcmin)", ylabel="north (arcmin)")
        axes.invert_xaxis()
    else:
        axes.set(xticks=[], yticks=[], xlabel="in order of name")


def draw_convergence(axes: Any, history: list[dict[str, Any]]) -> None:
    change = np.array([step["change_sigma"] for step in history], dtype=float).clip(1e-3)
    legend = {"largest move of a noise band": axes.plot(np.arange(1, len(history) + 1), change, "o-")[0]}
    legend["the last must be below this"] = axes.axhline(_SETTLED_SIGMA, color=COLOURS[2], linestyle="--")
    first, runs = 0.5, [(stage, len(list(steps))) for stage, steps in groupby(step["stage"] for step in history)]
    middles = []
    for k, (_, length) in enumerate(runs):
        axes.axvspan(first, first + length, color="0.93" if k % 2 else "none", linewidth=0, zorder=0)
        middles.append(first + length / 2)
        first += length
    if len(runs) <= 32:
        (top := axes.secondary_xaxis("top")).set_xticks(middles, [stage for stage, _ in runs], rotation=90, fontsize=7)
        top.tick_params(length=0)
    axes.tick_params(top=False)
    axes.set(
        xlabel=f"iteration, of {counted(len(runs), 'step')} in the search", ylabel="in units of its error", yscale="log"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.minorticks_off()
    _legend_below(axes, legend)

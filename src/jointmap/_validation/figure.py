"""Where the maps are right and where not: the share of each verdict, in each kind of observation."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from .._paper.figures.common import letter
from .._plots.style import COLOURS, PAGE_INCHES
from .table import Groups, by_kind, by_source
from .verdicts import CRASHED, FALSE_ALARM, RIGHT, SILENT, TOO_SLOW, WARNED

# From the best outcome to the worst, so that the worst lines up at the right edge.
_FILLS = {
    RIGHT: COLOURS[0], WARNED: COLOURS[5], FALSE_ALARM: "#F0E442", TOO_SLOW: "0.7", CRASHED: "0.1", SILENT: COLOURS[1],
}  # fmt: skip
_COLUMNS = (("source", "scan", "sky", "layout"), ("noise", "faults"))


def _bars(axes: Any, groups: Groups) -> None:
    places, left = np.arange(len(groups)), np.zeros(len(groups))
    for verdict, colour in _FILLS.items():
        shares = np.array([np.mean(rows.verdict == verdict) for rows in groups.values()])
        axes.barh(places, shares, 0.8, left, color=colour)
        left += shares
    axes.set(xlim=(0, 1), ylim=(max(len(groups), 1) - 0.5, -0.5))
    axes.set_yticks(places, [f"{name} ({len(rows)})" for name, rows in groups.items()], fontsize=9)
    axes.tick_params(left=False, right=False, top=False, direction="out")
    axes.set_xticks([0, 0.25, 0.5, 0.75, 1])
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def draw_verdicts(table: pd.DataFrame) -> Figure:
    kinds = {"source": by_source(table)} | by_kind(table)
    figure = Figure(figsize=(PAGE_INCHES, 7.6), layout="constrained")
    grid = figure.add_gridspec(1, len(_COLUMNS))
    for number, names in enumerate(_COLUMNS):
        heights = [max(len(kinds[name]), 1) for name in names]
        column: Any = grid[number].subgridspec(len(names), 1, height_ratios=heights, hspace=0).subplots(sharex=True)
        for axes, name in zip(column, names, strict=True):
            _bars(axes, kinds[name])
            axes.set_title(
                letter(list(kinds).index(name), "all, by source" if name == "source" else f"draws, by {name}")
            )
        column[-1].set_xlabel("share of the observations")
    handles = [Patch(color=colour, label=verdict) for verdict, colour in _FILLS.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), fontsize=9, columnspacing=1.2)
    return figure

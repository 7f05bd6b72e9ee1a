"""One look for every figure."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

# Okabe & Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLUMN_INCHES, PAGE_INCHES = 3.5, 7.2
_SETTINGS: Any = {
    "font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 10, "axes.titlesize": 10,
    "legend.fontsize": 8.5, "legend.frameon": False, "lines.linewidth": 1.1, "lines.markersize": 4,
    "lines.markeredgewidth": 0.8, "xtick.direction": "in", "ytick.direction": "in", "xtick.top": True,
    "ytick.right": True, "axes.prop_cycle": cycler(color=COLOURS), "savefig.dpi": 180,
    "pdf.fonttype": 42,
}  # fmt: skip


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def panels(rows: int, columns: int, height: float, width: float = PAGE_INCHES, **shared: Any) -> tuple[Figure, Any]:
    """A figure that belongs to no window, and a grid of its axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def literal(text: str) -> str:
    """Users' text, so that it is not read as a formula."""
    return text.replace("$", r"\$")


def shortened(name: str, most: int = 24) -> str:
    """A user's name, literal, and short enough for a legend."""
    name = " ".join(name.split())
    return literal(name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}")

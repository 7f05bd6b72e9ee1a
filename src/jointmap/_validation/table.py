"""validation.csv, and the groups of its rows that the figure and the page count verdicts in."""

from collections.abc import Iterable
from pathlib import Path
from typing import get_args

import pandas as pd

from .._base import natural_order
from .._results.csv_writer import write_csv
from .._simulation.draws.ranges import FaultName, NoiseName, ScanName, SkyName
from .rows import COLUMNS, Row
from .verdicts import SKIPPED

_DIGITS = 4
_SOURCES = ("drawn", "TOAST", "peers' files", "real skies", "real")
_WORDS = {"knee_hz": "1/f", "drift": "gain drift", "dead": "dead detectors", "real": "real observations"}

Groups = dict[str, pd.DataFrame]


def write_table(path: Path, rows: Iterable[Row]) -> None:
    ordered = sorted(rows, key=lambda row: (_SOURCES.index(row["source"]), natural_order(row["name"])))
    write_csv(path, {name: [row.get(name, "") for row in ordered] for name in COLUMNS}, _DIGITS)


def read_table(path: Path) -> pd.DataFrame:
    texts = ("symptom", "why", "warnings", "noise", "faults", "terms", "invented", "missed")
    return pd.read_csv(path, dtype=dict.fromkeys(texts, str)).fillna(dict.fromkeys(texts, ""))


def in_words(name: str) -> str:
    return _WORDS.get(name, name.replace("_", " "))


def having(table: pd.DataFrame, column: str, name: str) -> pd.DataFrame:
    """The rows whose list of words, or of word=size, has this one."""
    return table[table[column].str.contains(rf"(?:^| ){name}(?:=| |$)")]


def _filled(groups: Groups) -> Groups:
    return {name: rows for name, rows in groups.items() if len(rows)}


def by_source(table: pd.DataFrame) -> Groups:
    run = table[table.verdict != SKIPPED]
    return _filled({in_words(source): run[run.source == source] for source in _SOURCES})


def by_kind(table: pd.DataFrame) -> dict[str, Groups]:
    """Of the draws alone. A draw is in one group of each kind, but for noise and faults."""
    drawn = table[table.source == "drawn"]
    layouts = {"one detector": drawn.detectors == 1}
    layouts |= {f"{low} to {high} detectors": drawn.detectors.between(low, high) for low, high in ((2, 9), (10, 99))}
    layouts |= {"100 or more detectors": drawn.detectors >= 100}
    layouts |= {"one observation": drawn.observations == 1, "several observations": drawn.observations > 1}
    layouts |= {stokes: drawn.stokes == stokes for stokes in ("I", "IQU")}
    layouts |= {f"{how} pixels": drawn.pixels == how for how in ("chosen", "automatic")}
    kinds = {
        "scan": {name.replace("_", " "): drawn[drawn.scan == name] for name in get_args(ScanName)},
        "sky": {in_words(name): drawn[drawn.sky == name] for name in get_args(SkyName)},
        "layout": {name: drawn[rows] for name, rows in layouts.items()},
        "noise": {in_words(name): having(drawn, "noise", name) for name in get_args(NoiseName)},
        "faults": {"none": drawn[drawn.faults == ""]}
        | {in_words(name): having(drawn, "faults", name) for name in get_args(FaultName)},
    }
    return {kind: _filled(groups) for kind, groups in kinds.items()}

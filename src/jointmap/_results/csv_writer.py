"""Write CSV files in which text stays text."""

import csv
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._readers.table import as_text


def _cell(value: Any, digits: int | None) -> Any:
    if isinstance(value, str):  # an apostrophe stops a spreadsheet from running the text
        return re.sub(r"^(?=[=+\-@'])", "'", as_text(value))
    if isinstance(value, (bool, np.bool_)):
        return int(value)
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.{digits}g}") if digits and isinstance(value, float) else value


def write_csv(path: Path, columns: Mapping[str, Iterable[Any]], digits: int | None = None) -> None:
    """Numbers keep every digit unless `digits` is given."""
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(",".join(columns) + "\n")
        # Quoting all text keeps a name that begins with # from passing for a comment.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows([_cell(v, digits) for v in row] for row in zip(*columns.values(), strict=True))


def as_columns(rows: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    rows = list(rows)
    return {name: [row[name] for row in rows] for name in rows[0]}

"""Numbers and dates, as people and programs write them."""

import re
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._errors import InputError

_MISSING = {
    "", "na", "n/a", "nan", "null", "none", "--", "-", "<na>", "nat", "-1.#ind", "1.#qnan",
    "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?",
}  # fmt: skip
_TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
_NUMBER = re.compile(r"[+\-\u2212]?((\d+[.,]?\d*|[.,]\d+)([ed]?[+\-\u2212]?\d+)?|inf(inity)?|nan)", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[,.' \xa0\u202f])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")
ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d?:\d\d.*)?")


def is_value(cell: str) -> bool:
    """Whether a cell belongs to a row of data, not to a header."""
    cell = cell.strip()
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell) or ISO_DATE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def _decimal_mark(cells: Sequence[str], where: str, default: str | None) -> str:
    """Comma or point, from the cells that can be read in only one way."""
    marks = set()
    for cell in cells:
        last = max(cell.rfind(","), cell.rfind("."))
        grouped = _GROUPED.fullmatch(cell)
        if last >= 0 and not (grouped and grouped["mark"] == cell[last]):
            marks.add(cell[last])
    if len(marks) > 1:
        raise InputError(f"{where} mixes decimal commas and decimal points")
    if marks or not (doubtful := next((cell for cell in cells if "," in cell), None)):
        return marks.pop() if marks else "."
    if default is None:
        raise InputError(
            f"{where}: {doubtful!r} may have a decimal comma or a thousands separator. "
            "Save the file with decimal points and no separators."
        )
    return default


def parse_numbers(
    cells: Sequence[str], where: str, lines: Sequence[int] | None = None, mark: str | None = None
) -> Array:
    """Empty cells are NaN. `mark` is the decimal mark for a column that leaves it in doubt."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        cells = [cell.strip().replace("\u2212", "-") for cell in cells]
    decimal = _decimal_mark([cell for cell in cells if is_value(cell)], where, mark)
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        text = cell.lower()
        if text in _MISSING or text in _TRUTH:
            values[i] = _TRUTH.get(text, np.nan)
            continue
        if (grouped := _GROUPED.fullmatch(text)) and grouped["mark"] != decimal:
            text = text.replace(grouped["mark"], "")
        # Fortran writes 1.0D-3, and drops the letter from 1.0-100.
        text = re.sub(r"(?<=\d)(d|(?=[+-]\d{3}$))", "e", text.replace(decimal, "."))
        try:
            values[i] = float(text)
        except ValueError:
            place = f"line {lines[i]}" if lines else f"row {i + 1}"
            hint = ". Dates must be ISO 8601, as 2024-03-01T12:00:00" * bool(re.search(r"\d:\d", cell))
            raise InputError(f"{where}, {place}: {cell!r} is not a number{hint}") from None
    return values


def parse_dates(cells: Array, where: str) -> Array:
    """ISO 8601 dates as Unix seconds. Those with no zone are UTC."""
    import pandas as pd

    if cells.dtype.kind == "M":
        dates = pd.to_datetime(cells, utc=True)
    else:
        texts = [cell.replace(",", ".").replace("/", "-") for cell in cells.tolist()]
        dates = pd.to_datetime(texts, utc=True, format="ISO8601", errors="coerce")
        for row in np.flatnonzero(dates.isna()):
            if texts[row].lower() not in _MISSING:
                raise InputError(f"{where}, row {row + 1}: {str(cells[row])!r} is not an ISO date")
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(seconds=1), dtype=float)

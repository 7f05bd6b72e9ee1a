"""Fail if two folders of figure data differ: compare_figures.py EXPECTED FOUND.

Text must be equal. A number may differ by 1e-4 of itself, plus 1e-6, plus a fifth of its Monte Carlo
error where the table gives one, since on another processor a solver may stop an iteration sooner.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def differences(expected: pd.DataFrame, found: pd.DataFrame) -> list[str]:
    if list(expected) != list(found) or len(expected) != len(found):
        return ["the columns or the number of rows differ"]
    problems = []
    for name, column in expected.items():
        if pd.api.types.is_numeric_dtype(column) and pd.api.types.is_numeric_dtype(found[name]):
            error = np.nan_to_num(expected.get(f"{name.removesuffix('_error')}_error", 0.0))
            same = np.isclose(found[name], column, 1e-4, 1e-6 + error / 5, equal_nan=True)
        else:
            same = (found[name] == column).to_numpy()
        if not same.all():
            row = same.argmin()
            problems.append(f"{name}, row {row + 1}: {found[name][row]}, not {column[row]}")
    return problems


def is_compared(path: Path) -> bool:
    """The proving ground is no part of `make`."""
    return path.suffix in (".csv", ".png") and path.stem != "validation"


def main(expected: Path, found: Path) -> int:
    names = [{p.name for p in folder.iterdir() if is_compared(p)} for folder in (expected, found)]
    problems = [f"{name} is in only one folder" for name in names[0] ^ names[1]]
    tables = sorted(name for name in names[0] & names[1] if name.endswith(".csv"))
    for name in tables:
        problems += [f"{name}: {text}" for text in differences(*(pd.read_csv(f / name) for f in (expected, found)))]
    print("\n".join(problems) or f"{len(tables)} tables agree")
    return int(bool(problems) or not tables)


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))

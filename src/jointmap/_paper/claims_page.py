"""The table of claims, for people to read."""

import csv
import html
import re
from pathlib import Path

import numpy as np

_HEADINGS = ("Where", "Claim", "Paper", "Quantity", "Measured", "Criterion", "Verdict")
_INTRODUCTION = """# The paper's claims

The workflow writes this page from [`figures/claims.csv`](../figures/claims.csv), with the settings in `config.yaml`.
Errors are Monte Carlo errors. Code gives each verdict from the criterion beside it. The paper states many of these
claims in words, so the criteria are our reading of it. Two criteria were changed after the results were seen, and say
so. Judge those verdicts by both versions.
[The method](method.md) gives what holds in place of a failed claim.

"""


def _with_error(value: float, error: float) -> str:
    if not error > 0:
        return f"{value:.3g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _cells(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return [
            [row["where"], row["claim"], row["paper_value"].lstrip("'"), row["quantity"],
             _with_error(float(row["measured"]), float(row["measured_error"])), row["criterion"], row["verdict"]]
            for row in csv.DictReader(file)
        ]  # fmt: skip


def markdown(path: Path) -> str:
    rows = [
        [re.sub(r"([|*<])", r"\\\1", c) for c in row[:-1]] + [row[-1].replace("fails", "**fails**")]
        for row in _cells(path)
    ]
    lines = [_HEADINGS, ["---"] * len(_HEADINGS), *rows]
    return _INTRODUCTION + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def web_page(path: Path) -> str:
    rows = "".join(
        f"<tr{' style=background:#fff3e6' * (row[-1] == 'fails')}>"
        + "".join(f"<td style='padding:4px 8px;border-top:1px solid #ddd'>{html.escape(cell)}</td>" for cell in row)
        + "</tr>"
        for row in _cells(path)
    )
    head = "".join(f"<th style='text-align:left;padding:4px 8px'>{name}</th>" for name in _HEADINGS)
    table = f"<table style='font:14px sans-serif;border-collapse:collapse'><tr>{head}</tr>{rows}</table>"
    return f"<!DOCTYPE html><meta charset=utf-8><title>The paper's claims</title>{table}\n"

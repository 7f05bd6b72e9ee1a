"""Jumps: one level for the samples from each sudden step to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base import Array
from ..blocks import Block
from ..findings import Findings
from ..layout import Layout, Place, Places, Sheet
from ..panel import Panel
from .term import Label, Term


@dataclass(frozen=True)
class Jumps(Term):
    places: list[Place]  # sorted; the first sample at each new level

    kind = "jump"

    @classmethod
    def present(cls, findings: Findings, templates: Sequence[str]) -> list[Self]:
        return [cls(places)] if (places := findings.places("jumps")) else []

    @property
    def width(self) -> int:
        """No parameter is every detector's."""
        return 0

    def labels(self, layout: Layout) -> list[Label]:
        return [(self.kind, *place) for place in self.places]

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block | None:
        sheet = layout.sheets[i]
        if not any(rows := jump_numbers(layout, sheet, self.places)):
            return None
        index, weight = np.zeros((len(rows), sheet.length), np.int32), np.zeros((len(rows), sheet.length), np.float32)
        for row, jumps in enumerate(rows):
            for at, number in jumps:
                index[row, at:], weight[row, at:] = number, 1
        return Block(index.reshape(-1, 1), weight.reshape(-1, 1, 1), start)

    def slots(self, layout: Layout, i: int) -> Array:
        rows = jump_numbers(layout, layout.sheets[i], self.places)
        most = max(map(len, rows))
        return np.array([[number for _, number in row] + [-1] * (most - len(row)) for row in rows], dtype=int)


def jump_numbers(layout: Layout, sheet: Sheet, jumps: list[Place]) -> list[list[tuple[int, int]]]:
    """For each row, the place in it of each jump, and that jump's number."""
    found, numbers = Places(layout.streams, jumps), {jump: number for number, jump in enumerate(jumps)}
    return [
        [(sheet.margin(s) + at, numbers[*layout.channel(s), s.place + at]) for at in found.within(s) if at]
        for s in sheet.segments
    ]

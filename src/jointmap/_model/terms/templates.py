"""The user's templates: columns of the input, each with an amplitude for each detector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base import Array
from ..._errors import InputError
from ..._timestream import take
from ..blocks import Block
from ..findings import Findings
from ..layout import Layout, Sheet
from ..panel import Panel
from ..segments import Segment
from .term import Label, Term


@dataclass(frozen=True)
class Template(Term):
    name: str

    kind = "template"

    @classmethod
    def present(cls, findings: Findings, templates: Sequence[str]) -> list[Self]:
        return [cls(name) for name in templates]

    @property
    def width(self) -> int:
        return 1

    def labels(self, layout: Layout) -> list[Label]:
        return [(self.kind, self.name, detector, 0) for detector in layout.detectors]

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block:
        values = read_template(layout, layout.sheets[i], self.name)
        return template_block(panel, values, layout.owners[i][:, None], start)


def read_template(layout: Layout, sheet: Sheet, name: str) -> Array:
    def read(segment: Segment) -> Array:
        stream = layout.streams[segment.stream]
        if name not in stream.templates:
            raise InputError(f"{stream.name} has no template {name!r}")
        return take(stream.templates[name], segment.rows)

    return sheet.fill(read, float)


def template_block(panel: Panel, values: Array, index: Array, start: int) -> Block:
    """A template with amplitude `start + index`. Both arrays broadcast to (rows, length)."""
    good = panel.good().reshape(values.shape)
    index = np.broadcast_to(index, values.shape).astype(np.int32)
    rows, first = np.arange(len(values)), good.argmax(axis=1)
    # A row's offset is free. So where one amplitude spans the row, only the template's variation
    # matters, and single precision holds that whatever the template's own offset.
    whole = np.all(~good | (index == index[rows, first, None]), axis=1, keepdims=True)
    varying = np.where(good, values - whole * np.nan_to_num(values[rows, first, None]), 0)
    mean = varying.sum(axis=1, keepdims=True) / np.maximum(good.sum(axis=1, keepdims=True), 1)
    varying -= whole * good * mean
    return Block(index.reshape(-1, 1), varying.astype(np.float32).reshape(-1, 1, 1), start)

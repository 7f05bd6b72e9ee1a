"""The one interface of a term: a signal of known form, whose amplitudes are solved for with the sky."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from ..._base import Array
from ..blocks import Block
from ..findings import Findings
from ..layout import Layout
from ..panel import Panel

# One parameter: its kind of term, its observation or the user's name for it, its detector, and its number or place.
Label = tuple[str, str, str, int]


@dataclass(frozen=True)
class Term(ABC):
    """Unless a term says otherwise, every detector has `width` parameters of it."""

    by_observation: bool = field(default=False, kw_only=True)  # it has them again in each

    kind: ClassVar[str]
    resembles_sky: ClassVar[bool] = False  # on some scans. It then needs a prior, to say which gets what both explain.

    @classmethod
    def present(cls, findings: Findings, templates: Sequence[str]) -> list[Self]:
        """The terms of this kind that are called for. By default that is one, made from its form in the findings."""
        if cls.kind not in findings.forms:
            return []
        from_form: Callable[..., Self] = cls
        return [from_form(findings.forms[cls.kind], by_observation=cls.kind in findings.changing)]

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block | None:
        """Its columns on sheet i, for parameters that count from `start`. None if it has no part in that sheet."""

    def labels(self, layout: Layout) -> list[Label]:
        channels = layout.channels if self.by_observation else [("", name) for name in layout.detectors]
        return [(self.kind, *channel, k) for channel in channels for k in range(self.width)]

    def owners(self, layout: Layout, i: int) -> Array:
        """For each row of sheet i, the number of its set of `width` parameters."""
        return (layout.row_channels if self.by_observation else layout.owners)[i]

    def slots(self, layout: Layout, i: int) -> Array:
        """For each row of sheet i, the numbers of the parameters that it has. Short rows are filled with -1."""
        return self.width * self.owners(layout, i)[:, None] + np.arange(self.width)

    def less_first_fit(self, layout: Layout, panels: list[Panel], blocks: Sequence[Block | None]) -> list[Panel]:
        """A term that is so large that it would mislead the finders takes most of itself out of the signal."""
        return panels

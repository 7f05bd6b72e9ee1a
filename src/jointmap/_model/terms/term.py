"""The one interface of a term: a signal of known form, whose amplitudes are solved for with the sky."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..._base import Array
from ..blocks import Block
from ..design import Panel
from ..findings import Findings
from ..layout import Layout

# One parameter: its kind of term, its observation or the user's name for it, its detector, and its number or place.
Label = tuple[str, str, str, int]


class Term(ABC):
    """Unless a term says otherwise, every detector has `width` parameters of it in each observation."""

    kind: ClassVar[str]
    resembles_sky: ClassVar[bool] = False  # on some scans. It then needs a prior, to say which gets what both explain.

    @classmethod
    def present(cls, findings: Findings, templates: Sequence[str]) -> list[Self]:
        """The terms of this kind that are called for. By default that is one, made from its form in the findings."""
        from_form: Callable[[Any], Self] = cls
        return [from_form(findings.forms[cls.kind])] if cls.kind in findings.forms else []

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block | None:
        """Its columns on sheet i, for parameters that count from `start`. None if it has no part in that sheet."""

    def labels(self, layout: Layout) -> list[Label]:
        return [(self.kind, *channel, k) for channel in layout.channels for k in range(self.width)]

    def slots(self, layout: Layout, i: int) -> Array:
        """For each row of sheet i, the numbers of the parameters that it has. Short rows are filled with -1."""
        return self.width * layout.row_channels[i][:, None] + np.arange(self.width)

    def subtract_first_fit(self, layout: Layout, panels: Sequence[Panel], blocks: Sequence[Block]) -> None:  # noqa: B027
        """From the panels' signal, in place, if the term is so large that it would mislead the finders."""

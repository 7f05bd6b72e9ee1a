"""The air's own glow, which grows with the airmass. Each detector has an amplitude in each observation."""

from dataclasses import dataclass

import numpy as np

from ..air import sheet_airmass
from ..air_trend import airmass_trend
from ..blocks import Block
from ..layout import Layout
from ..panel import Panel
from ..runs import filled_in
from .templates import template_block
from .term import Term


@dataclass(frozen=True)
class Glow(Term):
    degree: int  # in the airmass. It is always 1.

    kind = "airmass"
    resembles_sky = True

    @property
    def width(self) -> int:
        return self.degree

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block:
        values = sheet_airmass(layout, layout.sheets[i]) - airmass_trend(layout, layout.sheets[i])
        for row, good in zip(values, panel.good().reshape(values.shape), strict=True):
            if not (known := good & np.isfinite(row))[good].all():
                row[:] = filled_in(row, known)
        return template_block(panel, values, self.owners(layout, i)[:, None], start)

"""The slow change of the wave plate's lines: each harmonic times Legendre polynomials over the observation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..blocks import Block
from ..instrument import drift_phase
from ..layout import Layout
from ..panel import Panel
from .plate import plate_block
from .term import Term


@dataclass(frozen=True)
class PlateDrift(Term):
    form: Sequence[int]  # the highest harmonic, and the highest degree

    kind = "plate drift"
    resembles_sky = True

    @property
    def width(self) -> int:
        return 2 * self.form[0] * self.form[1]

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block:
        sheet, (orders, degree) = layout.sheets[i], self.form
        steady = plate_block(layout, sheet, orders, self.owners(layout, i), start)
        assert steady.weight is not None
        phase = [drift_phase(sheet.times_s(r), layout.spans_s[s.observation]) for r, s in enumerate(sheet.segments)]
        polynomials = np.polynomial.legendre.legvander(np.ravel(phase), degree)[:, 1:, None].astype(np.float32)
        return replace(steady, weight=(polynomials * steady.weight).reshape(-1, 1, self.width))

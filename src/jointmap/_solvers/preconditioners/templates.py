"""A preconditioner that moves each template together with its continuation through the gaps.

A template that is zero in the gaps has steps there, which red weights punish. On its own it would
look far stiffer than it is, and the solver could stop with its amplitude unfitted.
"""

from collections.abc import Callable

import numpy as np

from ..._base import Array
from ..._model.design import Design


class TemplatePreconditioner:
    def __init__(self, design: Design, weigh: Callable[[int, Array], Array]) -> None:
        """`weigh(i, samples)` applies N^-1 on panel i."""
        self.design = design
        self._in_gaps: list[list[tuple[Array, Array]]] = [[] for _ in design.panels]
        ones = np.ones(design.n_shared)

        def add(i: int, energy: Array) -> None:
            panel = design.panels[i]
            for block in panel.blocks[bool(design.n_pixels) :]:
                samples, amplitude = np.empty(panel.signal.size), block.index[:, 0].astype(float)
                block.apply(ones, samples)
                for values in (samples, amplitude):
                    values[panel.gaps] = panel.bridge(values)
                which = np.rint(amplitude).astype(int) + block.start - design.n_sky
                self._in_gaps[i].append((which[panel.gaps], samples[panel.gaps]))
                weighed = weigh(i, samples.reshape(panel.signal.shape).copy()).ravel()
                energy += np.abs(np.bincount(which, samples * weighed, len(energy)))

        energy = design.team.accumulate(add, range(len(design.panels)), design.n_templates)
        self._variance = np.divide(1, energy, out=np.zeros_like(energy), where=energy > 0)

    def add_to(self, out: Array, residual: Array) -> None:
        design, span = self.design, slice(self.design.n_sky, self.design.n_shared)
        parts = [(own, *t) for own, panel in zip(design.own, self._in_gaps, strict=True) for t in panel]
        pull = np.zeros(design.n_templates)
        for own, which, values in parts:
            pull += np.bincount(which, values * residual[own], len(pull))
        out[span] = step = (residual[span] + design.team.sum(pull)) * self._variance
        for own, which, values in parts:
            out[own] += values * step[which]

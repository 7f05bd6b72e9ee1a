"""Build the map-making problem from timestreams."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from .._base import Array, InputError, compiled
from .._estimation.adaptive import Problem
from .._estimation.band_choice import smooth_bands
from .._estimation.degeneracy import require_distinct
from .._model.blocks import Block
from .._model.design import Design, Panel
from .._model.layout import Layout, Place, Places, Sheet
from .._model.loading import Loaded, load, read_template, template_block
from .._model.segments import Segment
from .._sky.pixelization import Pixelization
from .._solvers.system import System
from .._team import Team
from .._timestream import Timestream
from .pixels import NO_POINTING, nearest_pixels
from .pointing import Sky, bilinear_block, separable, stokes_response


@dataclass
class Assembly:
    """`build` makes the problem, and leaves what it learnt in the fields below the settings."""

    streams: list[Timestream]
    segments: list[Segment]
    team: Team
    pixelization: Pixelization
    n_stokes: int = 1
    bilinear: bool = False
    templates: tuple[str, ...] = ()
    couple: bool = False
    periodic: bool = False

    sky: Sky = field(init=False)
    detectors: list[str] = field(init=False)
    flagged: Counter[str] = field(init=False)
    warnings: list[str] = field(init=False)
    n_cut_pixels: int = field(init=False, default=0)

    def build(self, cuts: list[Place]) -> Problem:
        segments = Places(self.streams, cuts).cut(self.segments) if cuts else self.segments
        loaded = load(self.streams, segments, self.team, self._inspect, couple=self.couple, periodic=self.periodic)
        layout, self.flagged, self.warnings = loaded.layout, loaded.flagged, loaded.warnings
        self.detectors = sorted({name for group in layout.groups for name in group.detectors})
        self._choose_pixels(loaded)

        def finish(i: int) -> Panel:
            sheet, panel, sky = layout.sheets[i], loaded.panels[i], loaded.extras[i]
            if self.bilinear:
                loaded.extras[i] = sky = bilinear_block(layout, sheet, self.sky, sky)
            names = [self.streams[segment.stream].detector for segment in sheet.segments]
            detector = np.searchsorted(self.detectors, names)[:, None]
            templates = [
                template_block(panel, read_template(layout, sheet, name), detector, self._start(j))
                for j, name in enumerate(self.templates)
            ]
            return replace(panel, blocks=(sky, *templates))

        design = Design(
            self.team.map(finish, range(len(layout.sheets))),
            len(self.sky.pixels),
            self.n_stokes,
            len(self.templates) * len(self.detectors),
            self.periodic,
            self.team,
            self.sky.hits,
            self.sky.coarse(self.n_stokes),
        )
        if self.templates:
            self._check_templates(layout, design)
        return Problem(layout, design)

    def _start(self, template: int) -> int:
        return len(self.sky.pixels) * self.n_stokes + template * len(self.detectors)

    def _inspect(self, layout: Layout, sheet: Sheet) -> tuple[dict[str, Array], Block]:
        pixels = sheet.fill(lambda s: nearest_pixels(self.streams[s.stream], s.rows, self.pixelization), np.int32)
        excluded = {"no pointing": pixels == NO_POINTING} if pixels.min() < 0 else {}
        response = None
        if self.n_stokes == 3:
            response = stokes_response(layout, sheet)
            if (missing := np.isnan(response[..., 1])).any():
                excluded["no polarisation angle"] = missing
                response[missing] = 0
            response = response.reshape(-1, 1, 3)
        for name in self.templates:
            excluded[f"template {name} not finite"] = ~np.isfinite(read_template(layout, sheet, name))
        return excluded, Block(pixels.reshape(-1, 1), response)

    def _choose_pixels(self, loaded: Loaded[Block]) -> None:
        """Solve for the pixels that good samples hit, and number them from zero."""
        panels, blocks, numbers = loaded.panels, loaded.extras, range(len(loaded.panels))
        n_all = int(np.prod(self.pixelization.shape))
        hits = self.team.accumulate(lambda i, total: _count(blocks[i].index, panels[i].gaps, total), numbers, n_all)
        pixels = np.flatnonzero(hits)
        self.sky = Sky(self.pixelization, pixels, hits[pixels].astype(np.int64))
        self._renumber(blocks, self.sky.slot)
        if self.n_stokes == 1:
            return
        kept = separable(loaded.layout, panels, blocks, len(pixels))
        self.n_cut_pixels = int(np.count_nonzero(~kept))
        if not kept.any():
            raise InputError(
                "no pixel was seen at angles that separate I, Q and U. Check psi, which is in "
                "radians, or map the intensity alone (--stokes I)."
            )
        if self.n_cut_pixels:
            self.flagged["in a pixel cut for its angles"] = int(self.sky.hits[~kept].sum())
            self.warnings.append(
                f"{self.n_cut_pixels:,} of {len(pixels):,} pixels were cut: their angles cannot separate I, Q and U."
            )
            for i in numbers:
                panels[i] = panels[i].without(np.flatnonzero(~kept[blocks[i].index[:, 0]]))
            self._renumber(blocks, (np.cumsum(kept) * kept).astype(np.int32))
            self.sky = Sky(self.pixelization, pixels[kept], self.sky.hits[kept])

    def _renumber(self, blocks: list[Block], slot: Array) -> None:
        self.team.map(lambda block: _look_up(block.index, slot), blocks)

    def _check_templates(self, layout: Layout, design: Design) -> None:
        from .._solvers.normal_matrix import reduced_columns

        n_detectors = len(self.detectors)
        names = [f"template {name!r}" for name in self.templates]
        columns = [self._start(j) + np.arange(n_detectors) for j in range(len(names))]
        system = System(design, smooth_bands(layout, design))
        with_sky, alone = (
            np.array([part[column].sum(axis=0) for column in columns])
            for part in (reduced_columns(system, columns, sky=sky) for sky in (True, False))
        )
        require_distinct(names, (with_sky + with_sky.T) / 2, np.diag(alone))


@compiled
def _count(index: Array, gaps: Array, hits: Array) -> None:
    begin = 0
    for g in range(len(gaps) + 1):
        end = np.int64(gaps[g]) if g < len(gaps) else len(index)
        for t in range(begin, end):
            hits[np.uint32(index[t, 0])] += 1
        begin = end + 1  # type: ignore[assignment]


@compiled
def _look_up(index: Array, slot: Array) -> None:
    """Samples in gaps point at pixel zero, where they have no effect."""
    for t in range(len(index)):
        index[t, 0] = max(slot[np.uint32(max(index[t, 0], 0))] - 1, 0)

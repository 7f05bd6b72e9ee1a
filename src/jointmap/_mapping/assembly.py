"""Build the map-making problem from timestreams."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._base import Array, compiled
from .._errors import InputError
from .._estimation.band_choice import smooth_bands
from .._estimation.degeneracy import require_distinct
from .._estimation.fit import Problem
from .._model.blocks import Block
from .._model.design import Design, Panel
from .._model.findings import Findings
from .._model.layout import Layout, Sheet
from .._model.loading import Loaded, load, read_template, template_block
from .._model.pixels import NO_POINTING, nearest_pixels
from .._model.pointing import Sky, bilinear_block, separable, stokes_response
from .._model.segments import Segment
from .._sky.pixelization import Labels, Pixelization
from .._solvers.system import System
from .._team import Team
from .._timestream import Timestream


@dataclass(frozen=True, eq=False)
class Survey:
    """The data, and the map that is asked of them. No sample is loaded yet."""

    streams: list[Timestream]
    segments: list[Segment]
    team: Team
    pixelization: Pixelization
    n_stokes: int = 1
    bilinear: bool = False
    templates: tuple[str, ...] = ()
    couple: bool = False  # keep simultaneous detectors together, so that they can share noise
    periodic: bool = False
    left_out: Mapping[str, int] = field(default_factory=dict)  # rows that are in no segment, by reason


def assemble(survey: Survey, findings: Findings) -> Problem:
    inspect = partial(_inspect, survey)
    loaded = load(
        survey.streams, survey.segments, survey.team, inspect, findings, couple=survey.couple, periodic=survey.periodic
    )
    layout, sky = loaded.layout, _choose_pixels(survey, loaded)
    n_sky, n_detectors = len(sky.pixels) * survey.n_stokes, len(layout.detectors)
    starts = [n_sky + j * n_detectors for j in range(len(survey.templates))]

    def finish(i: int) -> Panel:
        sheet, panel, pointing = layout.sheets[i], loaded.panels[i], loaded.extras[i]
        if survey.bilinear:
            loaded.extras[i] = pointing = bilinear_block(layout, sheet, sky, pointing)
        templates = [
            template_block(panel, read_template(layout, sheet, name), layout.owners[i][:, None], start)
            for name, start in zip(survey.templates, starts, strict=True)
        ]
        return replace(panel, blocks=(pointing, *templates))

    design = Design(
        survey.team.map(finish, range(len(layout.sheets))),
        len(sky.pixels),
        survey.n_stokes,
        len(starts) * n_detectors,
        survey.periodic,
        survey.team,
        sky.hits,
        sky.coarse(survey.n_stokes),
        None if isinstance(survey.pixelization, Labels) else sky.directions,
    )
    if survey.templates:
        _check_templates(survey.templates, [start + np.arange(n_detectors) for start in starts], layout, design)
    return Problem(layout, design, loaded.flagged, sky)


def _inspect(survey: Survey, layout: Layout, sheet: Sheet) -> tuple[dict[str, Array], Block]:
    pixels = sheet.fill(lambda s: nearest_pixels(layout.streams[s.stream], s.rows, survey.pixelization), np.int32)
    excluded = {"no pointing": pixels == NO_POINTING} if pixels.min() < 0 else {}
    response = None
    if survey.n_stokes == 3:
        response = stokes_response(layout, sheet)
        if (missing := np.isnan(response[..., 1])).any():
            excluded["no polarisation angle"] = missing
            response[missing] = 0
        response = response.reshape(-1, 1, 3)
    for name in survey.templates:
        excluded[f"template {name} not finite"] = ~np.isfinite(read_template(layout, sheet, name))
    return excluded, Block(pixels.reshape(-1, 1), response)


def _choose_pixels(survey: Survey, loaded: Loaded[Block]) -> Sky:
    """The pixels that good samples hit. The loaded blocks are renumbered to count those from zero."""
    panels, blocks, numbers, team = loaded.panels, loaded.extras, range(len(loaded.panels)), survey.team
    n_all = int(np.prod(survey.pixelization.shape))
    hits = team.accumulate(lambda i, total: _count(blocks[i].index, panels[i].gaps, total), numbers, n_all)
    pixels = np.flatnonzero(hits)
    sky = Sky(survey.pixelization, pixels, hits[pixels].astype(np.int64))
    team.map(lambda block: _look_up(block.index, sky.slot), blocks)
    if survey.n_stokes == 1 or (kept := separable(loaded.layout, panels, blocks, len(pixels))).all():
        return sky
    if not kept.any():
        raise InputError(
            "no pixel was seen at angles that separate I, Q and U. Check psi, which is in "
            "radians, or map the intensity alone (--stokes I)."
        )
    loaded.flagged["in a pixel cut for its angles"] = int(sky.hits[~kept].sum())
    for i in numbers:
        panels[i] = panels[i].without(np.flatnonzero(~kept[blocks[i].index[:, 0]]))
    slot = (np.cumsum(kept) * kept).astype(np.int32)
    team.map(lambda block: _look_up(block.index, slot), blocks)
    return Sky(survey.pixelization, pixels[kept], sky.hits[kept], int(np.count_nonzero(~kept)))


def _check_templates(names: tuple[str, ...], columns: list[Array], layout: Layout, design: Design) -> None:
    from .._solvers.normal_matrix import reduced_columns

    system = System(design, smooth_bands(layout, design))
    with_sky, alone = (
        np.array([part[column].sum(axis=0) for column in columns])
        for part in (reduced_columns(system, columns, sky=sky) for sky in (True, False))
    )
    require_distinct([f"template {name!r}" for name in names], (with_sky + with_sky.T) / 2, np.diag(alone))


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

"""Build the map-making problem from timestreams."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._base import Array, compiled
from .._errors import InputError
from .._estimation.degeneracy import Label, find_free_modes
from .._estimation.fit import Problem
from .._model.blocks import Block
from .._model.design import Design, Panel
from .._model.findings import Findings
from .._model.layout import Layout, Sheet
from .._model.loading import Loaded, load, read_template, template_block
from .._model.pickup import GROUND_TERMS, ground_block, jump_block, jump_numbers, plate_block, remove_plate_lines
from .._model.pixels import NO_POINTING, nearest_pixels
from .._model.pointing import Sky, bilinear_block, separable, stokes_response
from .._model.segments import Segment
from .._sky.pixelization import Labels, Pixelization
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
    given: Findings = field(default_factory=Findings)  # what the user knows of the detectors
    notes: Sequence[str] = ()  # on what was chosen for the user


def assemble(survey: Survey, findings: Findings) -> Problem:
    inspect = partial(_inspect, survey)
    loaded = load(
        survey.streams, survey.segments, survey.team, inspect, findings, couple=survey.couple, periodic=survey.periodic
    )
    layout, sky = loaded.layout, _choose_pixels(survey, loaded)
    n_sky, detectors, jumps = len(sky.pixels) * survey.n_stokes, layout.detectors, sorted(findings.jumps)
    widths = {("template", name): 1 for name in survey.templates}
    widths |= {("ground", ""): GROUND_TERMS * bool(findings.ground_deg), ("plate", ""): 2 * findings.plate_orders}
    labels: list[Label] = [
        (*term, name, k) for term, width in widths.items() for name in detectors for k in range(width)
    ]
    *starts, jumps_start = (len(detectors) * np.cumsum([0, *widths.values()])).tolist()
    labels += [("jump", "", *jump) for jump in jumps]

    def finish(i: int) -> tuple[Panel, Array]:
        sheet, panel, pointing, owners = layout.sheets[i], loaded.panels[i], loaded.extras[i], layout.owners[i]
        if survey.bilinear:
            loaded.extras[i] = pointing = bilinear_block(layout, sheet, sky, pointing)
        blocks = [pointing] + [
            template_block(panel, read_template(layout, sheet, name), owners[:, None], n_sky + start)
            for name, start in zip(survey.templates, starts, strict=False)
        ]
        if findings.ground_deg:
            blocks.append(ground_block(layout, sheet, findings.ground_deg, owners, n_sky + starts[-2]))
        if findings.plate_orders:
            blocks.append(plate_block(layout, sheet, findings.plate_orders, owners, n_sky + starts[-1]))
        steps = jump_numbers(layout, sheet, jumps)
        if most := max(map(len, steps)):
            blocks.append(jump_block(sheet, steps, n_sky + jumps_start))
        slots = [
            start + width * owners[:, None] + np.arange(width)
            for start, width in zip(starts, widths.values(), strict=True)
        ]
        slots.append(
            np.array(
                [[jumps_start + number for _, number in row] + [-1] * (most - len(row)) for row in steps], dtype=int
            )
        )
        return replace(panel, blocks=tuple(blocks)), np.hstack(slots)

    finished = survey.team.map(finish, range(len(layout.sheets)))
    if findings.plate_orders:
        place, panels = 1 + len(survey.templates) + bool(findings.ground_deg), [panel for panel, _ in finished]
        remove_plate_lines(layout, panels, [panel.blocks[place] for panel in panels], findings.plate_orders)
    design = Design(
        [panel for panel, _ in finished],
        len(sky.pixels),
        survey.n_stokes,
        len(labels),
        survey.periodic,
        survey.team,
        sky.hits,
        sky.coarse(survey.n_stokes),
        None if isinstance(survey.pixelization, Labels) else sky.directions,
        [slots for _, slots in finished],
        sum(widths.values()),
    )
    free = find_free_modes(layout, design, labels)
    return Problem(layout, replace(design, free=free.modes), loaded.flagged, sky, labels, free)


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
    if survey.n_stokes == 1:
        return sky
    polarised, kept = separable(loaded.layout, panels, blocks, len(pixels))
    if kept.all() and polarised.any():
        return replace(sky, polarised=polarised)
    if not polarised.any():
        raise InputError(
            "no pixel was seen at angles that separate I, Q and U. Check psi, which is in "
            "radians, or map the intensity alone (--stokes I)."
        )
    loaded.flagged["in a pixel cut for its angles"] = int(sky.hits[~kept].sum())
    for i in numbers:
        panels[i] = panels[i].without(np.flatnonzero(~kept[blocks[i].index[:, 0]]))
    slot = (np.cumsum(kept) * kept).astype(np.int32)
    team.map(lambda block: _look_up(block.index, slot), blocks)
    return Sky(survey.pixelization, pixels[kept], sky.hits[kept], int(np.count_nonzero(~kept)), polarised[kept])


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

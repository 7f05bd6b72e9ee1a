"""Build the map-making problem from timestreams, and follow each change of the findings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, chain
from typing import Any, TypeVar

import numpy as np

from .._base import Array
from .._errors import InputError
from .._estimation.degeneracy import find_free_modes
from .._estimation.fit import Problem
from .._model.air import extinction
from .._model.alike import stored_once
from .._model.blocks import Block
from .._model.design import Design
from .._model.findings import Findings
from .._model.instrument import POINTING_VALUES, TURNING_VALUES, Response
from .._model.layout import Channel, Layout, Sheet
from .._model.links import row_links
from .._model.loading import Loaded, corrected, load, with_neighbours
from .._model.panel import Panel
from .._model.pixels import NO_POINTING, nearest_pixels
from .._model.pointing import Sky, bilinear_block, separable, stokes_response
from .._model.segments import Segment
from .._model.terms import Term, terms_of
from .._model.terms.templates import read_template
from .._sky.patch import Patch
from .._sky.pixelization import Pixelization
from .._team import Team
from .._timestream import Timestream
from .zero_level import level_pixels

_Result = TypeVar("_Result")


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
    apart: bool = False  # give each observation noise of its own
    shown: Patch | None = None  # the part of a patch that the user asked for
    blank_beyond_arcmin: float | None = None  # from the map's centre. The sky out there sets the zero level.
    left_out: Mapping[str, int] = field(default_factory=dict)  # rows that are in no segment, by reason
    given: Findings = field(default_factory=Findings)  # what the user knows of the detectors
    notes: Sequence[str] = ()  # on what was chosen for the user
    warnings: Sequence[str] = ()  # of the inputs


class Assembler:
    """Makes the problem for any findings. Each stage is kept until what it depends on changes.

    So the signal is read again only when segments are dropped or cut, and the pointing when it moves.
    """

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._stages: list[tuple[object, Any]] = []

    def _stage(self, number: int, depends_on: object, make: Callable[[], _Result]) -> _Result:
        if len(self._stages) <= number or self._stages[number][0] != depends_on:
            del self._stages[number:]  # before their successors take as much memory
            self._stages.append((depends_on, make()))
        return self._stages[number][1]

    def __call__(self, findings: Findings) -> Problem:
        survey, terms = self._survey, terms_of(findings, self._survey.templates)
        dropped = [
            bool(findings.why_dropped(s.observation, survey.streams[s.stream].detector)) for s in survey.segments
        ]
        loaded = self._stage(0, (dropped, findings.places("cuts")), lambda: _read(survey, findings))
        responses = {channel: findings.to_the_sky(*channel) for channel in loaded.layout.channels}
        pointings = [[getattr(own, key) for key in (*POINTING_VALUES, *TURNING_VALUES)] for own in responses.values()]
        pointed = self._stage(1, pointings, lambda: _pointed(survey, loaded, findings, responses))
        problem, blocks = self._stage(2, terms, lambda: _with_terms(pointed, terms))
        layout, design = problem.layout, problem.design
        panels = survey.team.collect(
            lambda i: corrected(layout, layout.sheets[i], design.panels[i], findings), design.numbers
        )
        blocks = [survey.team.kept(_undimmed(layout, i, own, findings)) for i, own in enumerate(blocks)]
        for k, term in enumerate(terms):
            panels = term.less_first_fit(layout, panels, [own[k] for own in blocks])
        panels = [replace(p, blocks=(*p.blocks[:1], *filter(None, own))) for p, own in zip(panels, blocks, strict=True)]
        design = replace(design, panels=panels)
        return replace(problem, design=replace(design, links=row_links(design)))


def _undimmed(layout: Layout, i: int, blocks: list[Block | None], findings: Findings) -> list[Block | None]:
    """The signal is freed of transmission and extinction, which dim only the sky. So the terms grow with it."""
    transmission = np.array([findings.observation(name).transmission for name in layout.observations], np.float32)
    rows, undimming = transmission[layout.row_observations[i]], extinction(layout, layout.sheets[i]) if blocks else None
    if np.all(rows == 1) and undimming is None:
        return blocks
    factor = np.repeat(1 / rows, layout.sheets[i].length)[:, None, None]
    factor *= 1 if undimming is None else np.nan_to_num(undimming).reshape(factor.shape)
    return [block and block.times(factor) for block in blocks]


def _read(survey: Survey, findings: Findings) -> Loaded[Block]:
    options = {"couple": survey.couple, "periodic": survey.periodic, "apart": survey.apart}
    return load(survey.streams, survey.segments, survey.team, partial(_inspect, survey), findings, **options)


def _pointed(
    survey: Survey, loaded: Loaded[Block], findings: Findings, responses: Mapping[Channel, Response]
) -> Problem:
    """With the sky's block alone."""
    layout, team, numbers = replace(loaded.layout, responses=responses), survey.team, range(len(loaded.panels))
    nearest, loaded.extras = loaded.extras, []  # they are used up here
    gaps = [
        with_neighbours(layout, sheet, p.gaps, findings) for sheet, p in zip(layout.sheets, loaded.panels, strict=True)
    ]
    if len(nearest) < len(numbers) or any(response.alters_pointing for response in responses.values()):
        inspected = team.collect(partial(_inspect, survey, layout), layout.sheets)
        nearest = [block for _, block in inspected]
        gaps = [
            np.union1d(own, np.flatnonzero(excluded.get("no pointing", []))).astype(np.int32)
            for own, (excluded, _) in zip(gaps, inspected, strict=True)
        ]
        del inspected  # its masks are as long as the data
    panels = [replace(panel, gaps=own) for panel, own in zip(loaded.panels, gaps, strict=True)]
    sky, cut = _choose_pixels(survey, layout, panels, nearest)

    def with_sky(i: int) -> Panel:
        if survey.bilinear:
            nearest[i] = team.kept(bilinear_block(layout, layout.sheets[i], sky, nearest[i]))
        return replace(panels[i], blocks=(nearest[i],))

    design = Design(
        team.map(with_sky, numbers), len(sky.pixels), survey.n_stokes, periodic=survey.periodic, team=team,
        hits=sky.hits, coarse=sky.coarse(survey.n_stokes), directions=sky.directions if sky.is_located else None,
        unpolarised=np.flatnonzero(~sky.polarised) if sky.polarised is not None and survey.bilinear else None,
        level_on=level_pixels(sky, survey.shown, survey.blank_beyond_arcmin),
    )  # fmt: skip
    return Problem(layout, design, {**loaded.flagged, "in a pixel cut for its angles": cut}, sky, railed=loaded.railed)


def _with_terms(problem: Problem, terms: list[Term]) -> tuple[Problem, list[list[Block | None]]]:
    """Also, for each panel, each term's block."""
    layout, design, numbers = problem.layout, problem.design, problem.design.numbers
    labelled = [term.labels(layout) for term in terms]
    labels, placed = list(chain(*labelled)), list(zip(terms, accumulate(map(len, labelled), initial=0), strict=False))

    def slots_of(i: int) -> Array:
        own = [np.where((slots := term.slots(layout, i)) < 0, -1, slots + first) for term, first in placed]
        return np.hstack([np.empty((len(layout.owners[i]), 0), int), *own])

    def block_of(i: int, term: Term, first: int) -> Block | None:
        block = term.block(layout, i, panel := design.panels[i], design.n_sky + first)
        return block and stored_once(block, panel.signal.shape, term.owners(layout, i), term.width)

    blocks = design.team.collect(lambda i: [block_of(i, *own) for own in placed], numbers)
    observations = [rows[:: p.n_detectors] for rows, p in zip(layout.row_observations, design.panels, strict=True)]
    design = replace(
        design,
        panels=[
            replace(p, blocks=(*p.blocks, *filter(None, own))) for p, own in zip(design.panels, blocks, strict=True)
        ],
        n_templates=len(labels),
        template_slots=list(map(slots_of, numbers)),
        n_kinds=sum(term.width for term in terms),
        observations=observations if any(term.by_observation for term in terms) else None,
    )
    free = find_free_modes(layout, design, labels)
    return replace(problem, design=replace(design, free=free.modes), labels=labels, free=free), blocks


def _inspect(survey: Survey, layout: Layout, sheet: Sheet) -> tuple[dict[str, Array], Block]:
    pixels = sheet.fill(lambda s: nearest_pixels(layout, s, survey.pixelization, survey.shown is not None), np.int32)
    excluded = {"no pointing": pixels == NO_POINTING} if pixels.min() < 0 else {}
    response = None
    if survey.n_stokes == 3:
        response = stokes_response(layout, sheet)
        if (missing := np.isnan(response[..., 1])).any():
            excluded["no polarisation angle"] = missing
            response[missing] = 0
        response = response.reshape(-1, 1, 3)
    if (undimming := extinction(layout, sheet)) is not None:
        excluded["no usable opacity or elevation"] = np.isnan(undimming)
    for name in survey.templates:
        excluded[f"template {name} not finite"] = ~np.isfinite(read_template(layout, sheet, name))
    return excluded, Block(np.maximum(pixels, 0).reshape(-1, 1), response)


def _choose_pixels(survey: Survey, layout: Layout, panels: list[Panel], blocks: list[Block]) -> tuple[Sky, int]:
    """The pixels that good samples hit, and the samples that are cut with theirs. Panels and blocks follow in place."""
    numbers, team = range(len(panels)), survey.team
    n_all = int(np.prod(survey.pixelization.shape))
    hits = team.accumulate(
        lambda i, total: Block(blocks[i].index).adjoint(1.0 * panels[i].good().ravel(), total), numbers, n_all
    )
    pixels = np.flatnonzero(hits)
    sky = Sky(survey.pixelization, pixels, hits[pixels].astype(np.int64))
    team.map(lambda block: _look_up(block.index, sky.slot), blocks)
    if survey.n_stokes == 1:
        return sky, 0
    polarised, kept = separable(layout, panels, blocks, len(pixels))
    if kept.all() and polarised.any():
        return replace(sky, polarised=polarised), 0
    if not polarised.any():
        raise InputError(
            "no pixel was seen at angles that separate I, Q and U. Check psi, which is in "
            "radians, or map the intensity alone (--stokes I)."
        )
    for i in numbers:
        gaps = np.union1d(panels[i].gaps, np.flatnonzero(~kept[blocks[i].index[:, 0]]))
        panels[i] = replace(panels[i], gaps=gaps.astype(np.int32))
    slot = (np.cumsum(kept) * kept).astype(np.int32)
    team.map(lambda block: _look_up(block.index, slot), blocks)
    left = Sky(survey.pixelization, pixels[kept], sky.hits[kept], int(np.count_nonzero(~kept)), polarised[kept])
    return left, int(sky.hits[~kept].sum())


def _look_up(index: Array, slot: Array) -> None:
    """In place. Samples in gaps point at pixel zero, where they have no effect."""
    np.maximum(slot.take(index) - 1, 0, out=index)

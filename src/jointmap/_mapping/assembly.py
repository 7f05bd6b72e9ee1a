"""Build the map-making problem from timestreams."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, chain

import numpy as np

from .._base import Array, compiled
from .._errors import InputError
from .._estimation.degeneracy import find_free_modes
from .._estimation.fit import Problem
from .._model.blocks import Block
from .._model.design import Design
from .._model.findings import Findings
from .._model.layout import Layout, Sheet
from .._model.loading import Loaded, load
from .._model.pixels import NO_POINTING, nearest_pixels
from .._model.pointing import Sky, bilinear_block, separable, stokes_response
from .._model.segments import Segment
from .._model.terms import terms_of
from .._model.terms.templates import read_template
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
    terms, n_sky = terms_of(findings, survey.templates), len(sky.pixels) * survey.n_stokes
    labelled = [term.labels(layout) for term in terms]
    labels, firsts = list(chain.from_iterable(labelled)), list(accumulate(map(len, labelled), initial=0))[:-1]

    def blocks_of(i: int) -> list[Block | None]:
        if survey.bilinear:
            loaded.extras[i] = bilinear_block(layout, layout.sheets[i], sky, loaded.extras[i])
        return [term.block(layout, i, loaded.panels[i], n_sky + at) for term, at in zip(terms, firsts, strict=True)]

    def slots_of(i: int) -> Array:
        own = [np.where((s := term.slots(layout, i)) < 0, -1, s + at) for term, at in zip(terms, firsts, strict=True)]
        return np.hstack([np.empty((len(layout.owners[i]), 0), int), *own])

    numbers = range(len(layout.sheets))
    blocks = survey.team.map(blocks_of, numbers)
    panels = [replace(loaded.panels[i], blocks=(loaded.extras[i], *filter(None, blocks[i]))) for i in numbers]
    for k, term in enumerate(terms):
        having = [(panel, block) for panel, own in zip(panels, blocks, strict=True) if (block := own[k])]
        term.subtract_first_fit(layout, [panel for panel, _ in having], [block for _, block in having])
    names = np.array(sorted(layout.spans_s) if findings.changing else [], str)  # terms that all share make them as one
    observations = [np.searchsorted(names, layout.groups[s.group].observations[s.epochs]) for s in layout.sheets]
    design = Design(
        panels,
        len(sky.pixels),
        survey.n_stokes,
        len(labels),
        survey.periodic,
        survey.team,
        sky.hits,
        sky.coarse(survey.n_stokes),
        None if isinstance(survey.pixelization, Labels) else sky.directions,
        list(map(slots_of, numbers)),
        sum(term.width for term in terms),
        observations,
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

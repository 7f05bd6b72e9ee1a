"""Read the signal and flags of a layout into panels, and correct those for what has been found."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Generic, TypeVar

import numpy as np

from .._base import Array
from .._errors import InputError, NoSamplesError
from .._limits import MAX_SAMPLES_PER_PROCESS, MIN_SAMPLES, require_memory
from .._team import Team
from .._timestream import Timestream, take, unusable
from .air import extinction
from .findings import Findings
from .instrument import DERIVATIVE_REACH, correct_signal
from .layout import Layout, Place, Places, Sheet, lay_out
from .panel import Panel
from .rails import CLIPPED, on_rails
from .segments import Segment

_Extra = TypeVar("_Extra")
_SOLVERS_BYTES = 2**27  # what the preconditioners may keep, however few the samples
_Rails = dict[tuple[int, int], list[tuple[str, float]]]  # by timestream and rows
_Flagged = Counter[tuple[str, str]]  # samples, by reason and detector
# For a sheet: its samples to leave out, by reason, and anything else that was read on the way.
Inspect = Callable[[Layout, Sheet], tuple[Mapping[str, Array], _Extra]]


@dataclass
class Loaded(Generic[_Extra]):
    layout: Layout
    panels: list[Panel]
    extras: list[_Extra]
    flagged: Counter[str] = field(default_factory=Counter)  # samples, by reason, on all ranks
    railed: Sequence[str] = ()  # the detectors that have clipped ones


def _rails_of_the_whole(stream: Timestream, rows: slice | Array) -> list[tuple[str, float]]:
    values = take(stream.signal, rows)
    return on_rails(values, reduce(np.logical_or, unusable(stream, rows, values).values()))


def _load_panel(
    layout: Layout, sheet: Sheet, excluded: Mapping[str, Array], known_rails: _Rails
) -> tuple[Panel, _Flagged, list[Place]]:
    """The panel, its flagged samples, and its segments with nothing in them."""
    signal = np.zeros((len(sheet.segments), sheet.length))
    bad = np.ones(signal.shape, dtype=bool)
    flagged: _Flagged = Counter()
    dead = []
    for row, segment, where in sheet.rows():
        stream = layout.streams[segment.stream]
        values = take(stream.signal, segment.rows)
        reasons = unusable(stream, segment.rows, values)
        found = on_rails(values, reduce(np.logical_or, reasons.values()))
        if segment.whole_rows is not None:  # a part may touch the rail too seldom to show it
            if (key := (segment.stream, id(segment.whole_rows))) not in known_rails:
                known_rails[key] = _rails_of_the_whole(stream, segment.whole_rows)
            found += known_rails[key]
        rails = [(why, values == value) for why, value in found]
        lost = np.zeros(len(values), dtype=bool)
        for reason, mask in [*reasons.items(), *rails, *((why, mask[row, where]) for why, mask in excluded.items())]:
            flagged[reason, stream.detector] += int(np.count_nonzero(mask & ~lost))
            lost |= mask
        flagged["missing in time", stream.detector] += segment.length - len(values)
        good = values[~lost] if lost.any() else values
        if len(good) < 2 or good.min() == good.max():
            flagged["constant signal", stream.detector] += len(good)
            dead.append((*layout.channel(segment), segment.place))
            continue
        # Offsets carry no weight. Taking them out keeps the precision for the rest.
        signal[row, where] = values - np.median(good[:: 1 + len(good) // 255])
        bad[row, where] = lost
    gaps = np.flatnonzero(bad).astype(np.int32)
    signal.reshape(-1)[gaps] = 0
    shaped = signal.reshape(len(sheet.epochs), -1, sheet.length)
    return Panel(sheet.group, sheet.epochs, shaped, gaps), flagged, dead


def _load_all(layout: Layout, inspect: Inspect[_Extra]) -> tuple[Loaded[_Extra], list[Place]]:
    def load_one(sheet: Sheet) -> tuple[Panel, _Flagged, list[Place], _Extra]:
        excluded, extra = inspect(layout, sheet)
        return *_load_panel(layout, sheet, excluded, known_rails), extra

    team, known_rails = layout.team, _Rails()
    done = team.collect(load_one, layout.sheets)
    flagged, railed = Counter[str](), set()
    for (reason, detector), count in (item for own in team.join([+d[1] for d in done]) for item in own.items()):
        flagged[reason] += count
        railed |= {detector} if reason == CLIPPED else set()
    loaded = Loaded(layout, [d[0] for d in done], [d[3] for d in done], flagged, sorted(railed))
    return loaded, team.join([place for d in done for place in d[2]])


def require_room(streams: list[Timestream], team: Team, bytes_per_sample: float) -> None:
    n = sum(len(stream.signal) for stream in streams) // team.size
    advice = "Use fewer files, or spread the job over machines with mpiexec."
    if n > MAX_SAMPLES_PER_PROCESS:
        raise InputError(
            f"{n:,} samples, about {n * bytes_per_sample / 2**30:,.0f} GiB, are more than the "
            f"{MAX_SAMPLES_PER_PROCESS:,} that one process takes. {advice}"
        )
    needed = min(n * bytes_per_sample, team.scratch.cap_bytes if team.scratch else np.inf)
    require_memory(needed + _SOLVERS_BYTES, f"Fitting {n:,} samples", advice)


def load(
    streams: list[Timestream],
    segments: list[Segment],
    team: Team,
    inspect: Inspect[_Extra],
    findings: Findings,
    *,
    couple: bool = False,
    periodic: bool = False,
    apart: bool = False,
) -> Loaded[_Extra]:
    """Lay out and read the segments, leaving out those that are dropped, dead or constant."""
    segments = [s for s in segments if not findings.why_dropped(s.observation, streams[s.stream].detector)]
    segments = Places(streams, cuts).cut(segments) if (cuts := findings.places("cuts")) else segments
    loaded, dead = _load_all(lay_out(streams, segments, team, couple=couple, periodic=periodic, apart=apart), inspect)
    flagged = loaded.flagged
    if dead:
        del loaded
        starts = Places(streams, dead)
        alive = [segment for segment in segments if not starts.within(segment)]
        layout = lay_out(streams, alive, team, couple=couple, periodic=periodic, apart=apart)
        loaded, _ = _load_all(layout, inspect)
        loaded.flagged = flagged
    n_good = int(team.total(sum(p.signal.size - len(p.gaps) for p in loaded.panels)))
    if n_good < MIN_SAMPLES:
        raise too_few_samples(n_good, streams, flagged)
    return loaded


def too_few_samples(n_good: int, streams: list[Timestream], flagged: Mapping[str, int]) -> NoSamplesError:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in flagged.items())
    return NoSamplesError(
        ("no unflagged samples are left" if n_good == 0 else f"too few samples: {n_good} are usable")
        + f", of {sum(len(s.signal) for s in streams):,}{f' ({reasons})' if reasons else ''}. "
        f"At least {MIN_SAMPLES} are needed."
    )


def with_neighbours(layout: Layout, sheet: Sheet, positions: Array, findings: Findings) -> Array:
    """Bad samples of a sheet, and those that undoing a time constant spoils with them."""
    slow = np.array([findings.response(layout.channel(segment)[1]).time_constant_s > 0 for segment in sheet.segments])
    if not slow.any():
        return positions
    near = positions[slow[positions // sheet.length], None] + np.arange(-DERIVATIVE_REACH, DERIVATIVE_REACH + 1)
    return np.union1d(positions, near.clip(0, len(slow) * sheet.length - 1)).astype(positions.dtype)


def corrected(layout: Layout, sheet: Sheet, panel: Panel, findings: Findings) -> Panel:
    """With the gains, filters and extinction undone, and zero in every gap. The signal as it was read is kept."""
    responses = [findings.to_the_sky(*layout.channel(segment)) for segment in sheet.segments]
    undimming = extinction(layout, sheet)
    is_altered = undimming is not None or any(response.alters_signal for response in responses)
    if not (is_altered or panel.signal.take(panel.gaps).any()):
        return panel
    signal, good = panel.signal.copy(), panel.good().reshape(len(responses), -1)
    for row, (values, response) in enumerate(zip(signal.reshape(good.shape), responses, strict=True)):
        correct_signal(values, good[row], sheet.times_s(row), sheet.segments[row].rate_hz, response)
    if undimming is not None:
        signal *= undimming.reshape(signal.shape)
    signal.reshape(-1)[panel.gaps] = 0
    return replace(panel, signal=signal)


def flag_places(layout: Layout, panels: list[Panel], places: Collection[Place], findings: Findings) -> list[Panel]:
    found = Places(layout.streams, places)
    return [
        layout.team.kept(panel.without(with_neighbours(layout, sheet, found.positions(sheet), findings)))
        for sheet, panel in zip(layout.sheets, panels, strict=True)
    ]

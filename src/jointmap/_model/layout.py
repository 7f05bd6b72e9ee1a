"""Arrange segments for the solvers.

An *epoch* is the segments that several detectors took at the same time. A *group* is the epochs
of one set of detectors at one rate. A *sheet* is epochs of equal padded length, few enough to stay
in cache: the unit of work for a thread or an MPI rank.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base import Array
from .._sky.sphere import unit_vectors
from .._team import Team
from .._timestream import Timestream, take
from .basis import end_padding, padded_length
from .instrument import Response, pointing_deg
from .segments import Segment, find_segments

# A sample, as (observation, detector, place on that detector's time grid from the observation's start).
Place = tuple[str, str, int]
# A detector in one observation, as (observation, detector).
Channel = tuple[str, str]

_SHORTEST_SEGMENT = 4
_LONGEST_UNCUT = 2**18
_SHEET_SAMPLES = (2**16, 2**19)  # larger sheets spend less time in Python, holding the GIL


@dataclass(frozen=True, eq=False)
class Group:
    detectors: tuple[str, ...]
    rate_hz: float
    epochs: list[tuple[Segment, ...]]
    lengths: Array  # of each epoch, padded

    @cached_property
    def observations(self) -> Array:
        """The name of each epoch's."""
        return np.array([epoch[0].observation for epoch in self.epochs])


@dataclass(frozen=True, eq=False)
class Sheet:
    group: int
    epochs: Array
    segments: list[Segment]  # epoch by epoch, then detector by detector
    length: int

    def margin(self, segment: Segment) -> int:
        return (self.length - segment.length) // 2

    def rows(self) -> Iterator[tuple[int, Segment, slice | Array]]:
        """Each row's number and segment, and where in the row that segment's samples go."""
        for row, segment in enumerate(self.segments):
            left = self.margin(segment)
            slots = segment.slots
            yield (row, segment, slice(left, left + segment.length) if slots is None else slots + left)

    def times_s(self, row: int) -> Array:
        """Of every place in a row, padding included."""
        segment = self.segments[row]
        return segment.start_s + (np.arange(self.length) - self.margin(segment)) / segment.rate_hz

    def moments(self, positions: Array) -> Array:
        """The times of these positions in the flattened rows, counted in samples."""
        starts = np.array([segment.start_s * segment.rate_hz - self.margin(segment) for segment in self.segments])
        return starts[positions // self.length] + positions % self.length

    def part(self, rows: slice) -> "Sheet":
        """Some detectors of a sheet that has one epoch, or all of any sheet."""
        return replace(self, segments=self.segments[rows])

    def fill(self, read: Callable[[Segment], Any], dtype: Any, tail: tuple[int, ...] = ()) -> Array:
        """An array of (rows, length, *tail) with `read(segment)` at the samples, else zero."""
        values = np.zeros((len(self.segments), self.length, *tail), dtype=dtype)
        for row, segment, where in self.rows():
            values[row, where] = read(segment)
        return values

    @property
    def present(self) -> Array:
        """Whether each place holds a sample, and is neither padding nor missing in time."""
        return self.fill(lambda _: True, bool)


@dataclass(frozen=True, eq=False)
class Layout:
    streams: list[Timestream]
    groups: list[Group]
    sheets: list[Sheet]  # this rank's
    periodic: bool
    team: Team
    responses: Mapping[Channel, Response] = field(default_factory=dict)  # for their lags and offsets

    def response(self, segment: Segment) -> Response:
        return self.responses.get(self.channel(segment), Response())

    def pointing_deg(self, segment: Segment) -> tuple[Array, Array, Array | None]:
        return pointing_deg(self.streams[segment.stream], segment, self.response(segment))

    def channel(self, segment: Segment) -> Channel:
        return segment.observation, self.streams[segment.stream].detector

    @cached_property
    def airmass_trends(self) -> dict[str, Array]:
        """By observation, as `airmass_trend` finds them. All of an observation's sheets share one."""
        return {}

    @cached_property
    def detectors(self) -> list[str]:
        return sorted({name for group in self.groups for name in group.detectors})

    @property
    def segments(self) -> list[Segment]:
        """Of all ranks."""
        return [segment for group in self.groups for epoch in group.epochs for segment in epoch]

    @cached_property
    def owners(self) -> list[Array]:
        """For each of this rank's sheets, each row's place in `detectors`."""
        numbers = [np.searchsorted(self.detectors, group.detectors) for group in self.groups]
        return [np.tile(numbers[sheet.group], len(sheet.epochs)) for sheet in self.sheets]

    @cached_property
    def spans_s(self) -> dict[str, tuple[float, float]]:
        """When each observation starts and stops, in order of time."""
        spans: dict[str, tuple[float, float]] = {}
        for segment in sorted((e[0] for group in self.groups for e in group.epochs), key=lambda s: s.start_s):
            start_s, stop_s = spans.get(segment.observation, (segment.start_s, segment.stop_s))
            spans[segment.observation] = start_s, max(stop_s, segment.stop_s)
        return spans

    @cached_property
    def channels(self) -> list[Channel]:
        return sorted(
            {(own, name) for g in self.groups for own in set(g.observations.tolist()) for name in g.detectors}
        )

    @cached_property
    def row_channels(self) -> list[Array]:
        """For each of this rank's sheets, each row's place in `channels`."""
        numbers = {channel: number for number, channel in enumerate(self.channels)}
        return [np.array([numbers[self.channel(segment)] for segment in sheet.segments]) for sheet in self.sheets]

    @cached_property
    def channel_owners(self) -> Array:
        """Each channel's place in `detectors`."""
        return np.searchsorted(self.detectors, [name for _, name in self.channels])

    @cached_property
    def channel_observations(self) -> Array:
        """For each channel, its place in `observations`."""
        return np.unique([observation for observation, _ in self.channels], return_inverse=True)[1]

    @cached_property
    def observations(self) -> list[str]:
        return sorted(self.spans_s)

    @cached_property
    def row_observations(self) -> list[Array]:
        """For each of this rank's sheets, each row's place in `observations`."""
        return [self.channel_observations[rows] for rows in self.row_channels]

    @cached_property
    def directions(self) -> list[Array | None]:
        """For each group of several detectors, where they look."""
        return [first_directions(self.streams, g.epochs[0]) if len(g.detectors) > 1 else None for g in self.groups]

    def place(self, sheet: Sheet, position: int) -> Place:
        """The sample at a position in a sheet's flattened rows."""
        segment = sheet.segments[position // sheet.length]
        return *self.channel(segment), int(segment.place + position % sheet.length - sheet.margin(segment))


def first_directions(streams: list[Timestream], segments: Collection[Segment]) -> Array | None:
    """Where simultaneous segments look at the first moment when all say so, as unit vectors."""
    pieces = [(streams[s.stream], s.part(0, min(s.length, 256)).rows) for s in segments]
    if any(stream.lon_deg is None for stream, _ in pieces):
        return None
    vectors = [unit_vectors(take(stream.lon_deg, rows), take(stream.lat_deg, rows)) for stream, rows in pieces]
    together = np.array([own[: min(map(len, vectors))] for own in vectors])
    known = np.isfinite(together).all(axis=(0, 2))
    return together[:, known.argmax()] if known.any() else None


def split_streams(
    streams: list[Timestream], longest_s: float | None = None, periodic: bool = False
) -> tuple[list[Segment], Counter[str]]:
    """All segments, with long ones cut to a size that transforms quickly; and the rows left out."""
    by_stream: list[list[Segment]] = []
    dropped: Counter[str] = Counter()
    known: dict[tuple[object, ...], tuple[list[Segment], Counter[str]]] = {}
    for number, stream in enumerate(streams):
        observation = stream.observation if isinstance(stream.observation, str) else id(stream.observation)
        clock = (id(stream.time_s), id(stream.segment), observation, stream.sample_rate_hz, len(stream.signal))
        if clock not in known:
            lost: Counter[str] = Counter()
            found = find_segments(stream, number, lost)
            lost["segment too short"] += sum(s.length for s in found if s.length < _SHORTEST_SEGMENT)
            found = [s for s in found if s.length >= _SHORTEST_SEGMENT]
            if not periodic:
                found = [part for s in found for part in s.cut(_even_cuts(s, longest_s))]
            known[clock] = found, lost
        by_stream.append([replace(segment, stream=number) for segment in known[clock][0]])
        dropped += known[clock][1]

    # Count each detector's samples in an order that does not depend on the order of the files.
    segments: list[Segment] = []
    counted: Counter[str] = Counter()
    for found in sorted(filter(None, by_stream), key=lambda s: (s[0].start_s, streams[s[0].stream].name)):
        detector = streams[found[0].stream].detector
        segments += [replace(s, first=s.first + counted[detector]) for s in found]
        counted[detector] = segments[-1].first + segments[-1].length
    return segments, dropped


def _even_cuts(segment: Segment, longest_s: float | None) -> list[int]:
    if longest_s is not None:
        pieces = int(np.ceil(segment.length / max(longest_s * segment.rate_hz, 64)))  # 0 if endless
        return [segment.length * i // pieces for i in range(1, pieces)]
    if segment.length <= _LONGEST_UNCUT:
        return []
    half_an_hour = 2 ** np.ceil(np.log2(1800 * segment.rate_hz))
    padded = int(np.clip(half_an_hour, 2**16, _LONGEST_UNCUT))
    step = padded - 2 * end_padding(padded)
    cuts = list(range(step, segment.length, step))
    cuts[-1] = (cuts[-1] - step + segment.length) // 2  # the last two share the remainder
    return cuts


class Places:
    """Samples, looked up by segment."""

    def __init__(self, streams: list[Timestream], places: Collection[Place]) -> None:
        self._streams = streams
        self._sorted: dict[Channel, list[int]] = defaultdict(list)
        for observation, detector, place in sorted(set(places)):
            self._sorted[observation, detector].append(place)

    def within(self, segment: Segment) -> list[int]:
        """Counted from the segment's start."""
        places = self._sorted[segment.observation, self._streams[segment.stream].detector]
        low, high = (bisect_left(places, segment.place + n) for n in (0, segment.length))
        return [place - segment.place for place in places[low:high]]

    def positions(self, sheet: Sheet) -> Array:
        """In the sheet's flattened rows."""
        rows = enumerate(sheet.segments)
        return np.array([row * sheet.length + sheet.margin(s) + at for row, s in rows for at in self.within(s)], int)

    def cut(self, segments: list[Segment]) -> list[Segment]:
        return [part for s in segments for part in s.cut([p for p in self.within(s) if p > 0])]


def lay_out(
    streams: list[Timestream],
    segments: list[Segment],
    team: Team,
    *,
    couple: bool = False,
    periodic: bool = False,
    apart: bool = False,
) -> Layout:
    """With `couple`, simultaneous detectors stay together, so that they can share noise.

    With `apart`, each observation has groups of its own, and so its own noise.
    """
    groups = _group(streams, segments, couple, periodic, apart)
    sheets = [sheet for i, group in enumerate(groups) for sheet in _sheets(i, group)]
    return Layout(streams, groups, sheets[team.rank :: team.size], periodic, team)


def _moments(segments: list[Segment]) -> dict[float, float]:
    """For each start, the earliest within one sample before it. Channels read in turn count as simultaneous."""
    moments, first = {}, -np.inf
    for start_s, rate_hz in sorted({(segment.start_s, segment.rate_hz) for segment in segments}):
        moments[start_s] = first = first if (start_s - first) * rate_hz < 0.999 else start_s
    return moments


def _group(
    streams: list[Timestream], segments: list[Segment], couple: bool, periodic: bool, apart: bool
) -> list[Group]:
    rates: list[float] = []
    seen: Counter[tuple[object, ...]] = Counter()
    epochs: dict[tuple[object, ...], dict[str, Segment]] = defaultdict(dict)
    moments = _moments(segments)
    for segment in segments:
        stream = streams[segment.stream]
        rate = next((r for r in rates if abs(segment.rate_hz / r - 1) < 0.01), None)
        if rate is None:
            rates.append(rate := segment.rate_hz)
        untimed_file = stream.time_s is None and stream.source
        when = (rate, moments[segment.start_s], segment.length, untimed_file, segment.observation)
        seen[*when, stream.detector] += 1
        key = (*when, seen[*when, stream.detector], couple or stream.detector)
        epochs[key][stream.detector] = segment

    members: dict[tuple[str, tuple[str, ...], Any], list[tuple[Segment, ...]]] = defaultdict(list)
    for (epoch_rate, *_), epoch in epochs.items():
        names = tuple(sorted(epoch))
        members[epoch[names[0]].observation if apart else "", names, epoch_rate].append(
            tuple(epoch[name] for name in names)
        )
    groups = []
    for (_, names, _), found in sorted(members.items(), key=lambda item: item[0]):
        found.sort(key=lambda epoch: epoch[0].first)
        lengths = [e[0].length if periodic else padded_length(e[0].length) for e in found]
        rate_hz = float(np.median([epoch[0].rate_hz for epoch in found]))
        groups.append(Group(names, rate_hz, found, np.array(lengths)))
    return groups


def _sheets(number: int, group: Group) -> Iterator[Sheet]:
    for length in np.unique(group.lengths):
        epochs = np.flatnonzero(group.lengths == length)
        n_samples = len(epochs) * len(group.detectors) * int(length)
        wanted = -(-n_samples // int(np.clip(n_samples // 16, *_SHEET_SAMPLES)))
        for part in np.array_split(epochs, min(len(epochs), wanted + wanted % 2)):
            segments = [segment for epoch in part for segment in group.epochs[epoch]]
            yield Sheet(number, part, segments, int(length))

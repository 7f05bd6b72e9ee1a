"""Put a timestream's rows on a regular grid, and split it where the noise may be taken as new."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._timestream import Timestream

# A step of up to 1.75 intervals is jitter; a longer one holds missing samples.
_JITTER = 0.75
_ALWAYS_SPLIT_GAP = 1024
_NEVER_SPLIT_GAP = 64
_SHORTEST_RESET = 4  # intervals. Less is rows out of order.


@dataclass(frozen=True, eq=False)
class Segment:
    """Rows of one timestream that lie on one regular time grid."""

    stream: int
    rows: slice | Array
    slots: Array | None  # each row's place on the grid; None when they fill it
    length: int
    first: int  # grid points in the detector's earlier segments
    start_s: float
    rate_hz: float
    label: str = ""
    observation: str = ""
    origin: int = 0  # the `first` of the detector's first segment in that observation
    turn: tuple[Array, Array] | None = None  # at some times; see `turning`
    tau: float | None = None  # the opacity at the zenith, in place of the timestream's
    whole_rows: slice | Array | None = None  # of the segment that this is a part of

    @property
    def place(self) -> int:
        """Of its first sample, counted from the observation's start."""
        return self.first - self.origin

    @property
    def stop_s(self) -> float:
        return self.start_s + self.length / self.rate_hz

    @property
    def has_samples(self) -> bool:
        """A part may hold only missing ones."""
        return self.slots is None or len(self.slots) > 0

    def times_s(self) -> Array:
        """Of its samples."""
        return self.start_s + (np.arange(self.length) if self.slots is None else self.slots) / self.rate_hz

    def turn_at(self, times_s: Array) -> Array:
        return np.zeros(len(times_s), complex) if self.turn is None else np.interp(times_s, *self.turn)

    def part(self, begin: int, end: int) -> "Segment":
        low, high = (begin, end) if self.slots is None else self.slots.searchsorted([begin, end])
        return replace(
            self,
            rows=_subset(self.rows, int(low), int(high)),
            slots=None if self.slots is None else self.slots[low:high] - begin,
            whole_rows=self.rows if self.whole_rows is None else self.whole_rows,
            length=end - begin,
            first=self.first + begin,
            start_s=self.start_s + begin / self.rate_hz,
        )

    def cut(self, places: list[int]) -> list["Segment"]:
        parts = [self.part(a, b) for a, b in pairwise([0, *places, self.length])]
        return [part for part in parts if part.has_samples]


def _subset(rows: slice | Array, low: int, high: int) -> slice | Array:
    return slice(rows.start + low, rows.start + high) if isinstance(rows, slice) else rows[low:high]


def first_row(rows: slice | Array) -> slice | Array:
    return _subset(rows, 0, 1)


def _label_runs(labels: Array | None, n_rows: int) -> list[tuple[int, int]]:
    changes = [] if labels is None else (np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist()
    return list(pairwise([0, *changes, n_rows]))


def _label_columns(stream: Timestream) -> dict[str, Array]:
    """By the field of a segment that each fills."""
    given = {"label": stream.segment, "observation": stream.observation}
    columns = {name: np.asarray(column) for name, column in given.items() if not isinstance(column, str | None)}
    return {name: np.nan_to_num(own, nan=-np.inf) if own.dtype.kind == "f" else own for name, own in columns.items()}


def _as_one(columns: list[Array]) -> Array | None:
    """Labels that differ wherever those of either column do."""
    if len(columns) < 2:
        return columns[0] if columns else None
    segment, observation = (np.unique(column, return_inverse=True)[1] for column in columns)
    return observation * (segment.max() + 1) + segment


def find_segments(stream: Timestream, number: int, dropped: Counter[str]) -> list[Segment]:
    """The segments of timestream `number`. Rows that are left out are counted in `dropped`."""
    n_rows = len(stream.signal)
    if n_rows == 0:
        return []
    columns = _label_columns(stream)
    labels = _as_one(list(columns.values()))

    def named(rows: slice | Array) -> dict[str, Any]:
        own = {name: str(column[first_row(rows)][0]).removesuffix(".0") for name, column in columns.items()}
        return own | {"observation": stream.observation} if isinstance(stream.observation, str) else own

    if stream.time_s is None:
        rate_hz = stream.sample_rate_hz or 1.0
        return [
            Segment(number, slice(a, b), None, b - a, a, a / rate_hz, rate_hz, **named(slice(a, b)))
            for a, b in _label_runs(labels, n_rows)
        ]

    time_s = np.asarray(stream.time_s, dtype=float)
    rows: slice | Array = slice(0, n_rows)
    if not (np.all(time_s[1:] > time_s[:-1]) and np.isfinite(time_s[[0, -1]]).all()):
        labels = _with_resets(time_s, labels)
        rows = _sorted_rows(stream, time_s, labels, dropped)
        time_s, labels = time_s[rows], None if labels is None else labels[rows]
    runs = _label_runs(labels, len(time_s)) if len(time_s) else []
    interval_s = _sample_interval_s(stream, [time_s[a:b] for a, b in runs])
    segments, first = [], 0
    for begin, end in runs:
        for a, b, slots in _grid_runs(time_s[begin:end], interval_s):
            length = b - a if slots is None else int(slots[-1]) + 1
            subset, start_s = _subset(rows, begin + a, begin + b), float(time_s[begin + a])
            segments.append(Segment(number, subset, slots, length, first, start_s, 1 / interval_s, **named(subset)))
            first += length
    return segments


def _with_resets(time_s: Array, labels: Array | None) -> Array | None:
    """Labels that also change where the clock is set back, if sorting would then interleave the samples."""
    steps = np.diff(time_s)
    if not (steps > 0).any():
        return labels
    resets = np.append(False, steps < -_SHORTEST_RESET * np.median(steps[steps > 0]))
    if labels is not None:
        resets[1:] &= labels[1:] == labels[:-1]
    if not 0 < resets.sum() < len(time_s) / _NEVER_SPLIT_GAP:
        return labels
    stretches, order = np.cumsum(resets), np.lexsort([time_s, *([] if labels is None else [labels])])
    alternations = (np.diff(stretches[order]) != 0) & (np.diff(time_s[order]) > 0)
    repeats = np.count_nonzero(np.diff(time_s[order]) == 0)  # those are copies of rows, or other detectors
    if alternations.sum() < 4 * resets.sum() + 4 or repeats > alternations.sum() / 4:
        return labels
    return _as_one([stretches, *([] if labels is None else [labels])])


def _sorted_rows(stream: Timestream, time_s: Array, labels: Array | None, dropped: Counter[str]) -> Array:
    rows = np.flatnonzero(np.isfinite(time_s))
    dropped["no time"] += len(time_s) - len(rows)
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    if labels is not None:  # the clock may restart in each segment
        rows = rows[np.argsort(labels[rows], kind="stable")]
    repeated = time_s[rows[1:]] == time_s[rows[:-1]]
    if labels is not None:
        repeated &= labels[rows[1:]] == labels[rows[:-1]]
    if not repeated.any():
        return rows
    signal = np.asarray(stream.signal, dtype=float)
    clashes = np.abs(signal[rows[1:][repeated]] - signal[rows[:-1][repeated]]) > 0
    if clashes.sum() > 0.05 * len(rows):
        raise InputError(
            f"{stream.name}: {clashes.sum():,} of {len(rows):,} rows repeat a time with another "
            "signal. If they are different detectors or scans, name the column that tells them "
            "apart (--columns detector=NAME or segment=NAME). If the times are rounded too "
            "coarsely, ignore them (--columns time= --sample-rate HZ)."
        )
    dropped["repeated time"] += int(repeated.sum())
    return rows[np.concatenate([[True], ~repeated])]


def _sample_interval_s(stream: Timestream, runs: list[Array]) -> float:
    steps = np.concatenate([np.diff(times[:65536]) for times in runs[:64]] + [np.empty(0)])
    if len(steps) == 0:
        return 1 / (stream.sample_rate_hz or 1.0)
    typical = np.median(steps)
    single = np.abs(steps / typical - 1) < _JITTER
    if np.mean(steps < typical * (1 - _JITTER)) > 0.05:
        raise InputError(
            f"{stream.name}: the samples are not evenly spaced (steps from {steps.min():.3g} s, "
            f"median {typical:.3g} s). Give each rate its own file or detector, or ignore the "
            "times (--columns time= --sample-rate HZ)."
        )
    interval_s = float(steps[single].mean())
    if stream.sample_rate_hz and abs(interval_s * stream.sample_rate_hz - 1) > 0.02:
        raise InputError(
            f"{stream.name}: the times give a rate of {1 / interval_s:.6g} Hz, not the stated "
            f"{stream.sample_rate_hz:g} Hz. Are they in seconds?"
        )
    return interval_s


def _grid_runs(time_s: Array, interval_s: float) -> list[tuple[int, int, Array | None]]:
    """(first row, end row, slots) of each run between long gaps. Long gaps take no memory."""
    chunk = 2**18
    longest_step_s = (1 + _JITTER) * interval_s
    after = np.concatenate(
        [
            np.flatnonzero(np.diff(time_s[i : i + chunk + 1]) > longest_step_s) + i + 1
            for i in range(0, len(time_s), chunk)
        ]
    )
    missing = np.floor((time_s[after] - time_s[after - 1]) / interval_s + 0.5) - 1
    notable = missing >= _NEVER_SPLIT_GAP
    rows_between = len(time_s) / (notable.sum() + 1)
    split = (missing > _ALWAYS_SPLIT_GAP) | (notable & (missing > rows_between / 4))
    runs: list[tuple[int, int, Array | None]] = []
    for a, b in pairwise([0, *after[split].tolist(), len(time_s)]):
        inside = slice(after.searchsorted(a, "right"), after.searchsorted(b))
        slots = None
        if len(after[inside]):
            skipped = np.zeros(b - a, dtype=np.int32)
            skipped[after[inside] - a] = missing[inside]
            slots = np.arange(b - a, dtype=np.int32) + np.cumsum(skipped, dtype=np.int32)
        runs.append((a, b, slots))
    return runs

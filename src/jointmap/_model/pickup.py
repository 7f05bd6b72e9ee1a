"""Signals of known form that are not sky, as blocks of the design: ground pickup, the wave plate's lines and jumps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base import Array, compiled
from .._timestream import Timestream, take
from .blocks import Block
from .design import Panel
from .layout import Layout, Places, Sheet
from .segments import Segment

GROUND_TERMS = 11
_SPINNING_RAD = 0.05  # psi turns by more than this in a sample only behind a wave plate


def azimuth_deg(layout: Layout, sheet: Sheet, middle_deg: float) -> Array:
    """Within half a turn of the middle; NaN where it is not known."""

    def read(segment: Segment) -> Array | float:
        if (column := layout.streams[segment.stream].az_deg) is None:
            return np.nan
        offset = take(column, segment.rows) - middle_deg
        return offset - 360 * np.rint(offset / 360)

    found = sheet.fill(read, float)
    found += middle_deg
    return found


def ground_block(layout: Layout, sheet: Sheet, range_deg: Sequence[float], owners: Array, start: int) -> Block:
    """Cubic B-splines in azimuth, `GROUND_TERMS` of them for each detector."""
    low, high = range_deg
    az = azimuth_deg(layout, sheet, (low + high) / 2)
    index, weight = np.empty((*az.shape, 4), np.int32), np.empty((*az.shape, 4), np.float32)
    _splines(az, float(low), float(high), owners * GROUND_TERMS, index, weight)
    return Block(index.reshape(-1, 4), weight.reshape(-1, 4, 1), start)


@compiled
def _splines(az: Array, low: float, high: float, firsts: Array, index: Array, weight: Array) -> None:
    for row in range(len(az)):
        for t in range(az.shape[1]):
            known = np.isfinite(az[row, t])
            place = min(max((az[row, t] - low) / (high - low), 0), 1 - 1e-7) * (GROUND_TERMS - 3) if known else 0.0
            x, sixth = place - int(place), 1 / 6 if known else 0.0
            weight[row, t, 0], weight[row, t, 1] = sixth * (1 - x) ** 3, sixth * (4 + x * x * (3 * x - 6))
            weight[row, t, 2], weight[row, t, 3] = sixth * (1 + 3 * x * (1 + x - x * x)), sixth * x**3
            for c in range(4):
                index[row, t, c] = firsts[row] + int(place) + c


def has_plate(stream: Timestream) -> bool:
    if stream.hwp_rad is not None or stream.psi_rad is None:
        return stream.hwp_rad is not None
    steps = np.diff(np.unwrap(np.nan_to_num(take(stream.psi_rad, slice(0, 256))), period=np.pi))
    return len(steps) > 8 and abs(np.median(steps)) > max(_SPINNING_RAD, 5 * np.std(steps))


def plate_angle_rad(layout: Layout, sheet: Sheet) -> Array:
    """Its own column or, without that, half of a psi that spins. NaN where it is not known."""

    def read(segment: Segment) -> Array | float:
        stream = layout.streams[segment.stream]
        if stream.hwp_rad is not None:
            return take(stream.hwp_rad, segment.rows)
        if not has_plate(stream):
            return np.nan
        psi = take(stream.psi_rad, segment.rows).copy()
        psi[np.isfinite(psi)] = np.unwrap(psi[np.isfinite(psi)], period=np.pi)
        return psi / 2

    return sheet.fill(read, float)


def plate_block(layout: Layout, sheet: Sheet, orders: int, owners: Array, start: int) -> Block:
    """The cosine and sine of each harmonic of the plate's angle, for each detector."""
    angle = (plate_angle_rad(layout, sheet).reshape(-1, 1) % (2 * np.pi)).astype(np.float32) * np.arange(
        1, orders + 1, dtype=np.float32
    )
    weight = np.nan_to_num(np.stack([np.cos(angle), np.sin(angle)], axis=-1))
    return Block(np.repeat(owners.astype(np.int32), sheet.length)[:, None], weight.reshape(-1, 1, 2 * orders), start)


def jump_numbers(layout: Layout, sheet: Sheet, jumps: list[tuple[str, int]]) -> list[list[tuple[int, int]]]:
    """For each row, the place in it of each jump, and that jump's number."""
    found, numbers = Places(layout.streams, jumps), {jump: number for number, jump in enumerate(jumps)}
    return [
        [
            (sheet.margin(s) + at, numbers[layout.streams[s.stream].detector, s.first + at])
            for at in found.within(s)
            if at
        ]
        for s in sheet.segments
    ]


def jump_block(sheet: Sheet, rows: list[list[tuple[int, int]]], start: int) -> Block:
    """One level for the samples from each jump to the next."""
    index, weight = np.zeros((len(rows), sheet.length), np.int32), np.zeros((len(rows), sheet.length), np.float32)
    for row, jumps in enumerate(rows):
        for at, number in jumps:
            index[row, at:], weight[row, at:] = number, 1
    return Block(index.reshape(-1, 1), weight.reshape(-1, 1, 1), start)


def remove_plate_lines(layout: Layout, panels: list[Panel], blocks: list[Block], orders: int) -> None:
    """Subtract a first fit of the lines from the signal, in place. They would mislead every finder.

    The fit is to the steps between samples, which hold little slow noise. The solve fits what is left.
    """
    n, width = len(layout.detectors), 2 * orders

    def add(i: int, total: Array) -> None:
        panel, weight = panels[i], blocks[i].weight
        assert weight is not None
        rows = (x.reshape(len(layout.owners[i]), panel.length, -1) for x in (weight, panel.signal, panel.good()))
        for owner, harmonics, signal, good in zip(layout.owners[i], *rows, strict=True):
            steps = np.diff(np.hstack([harmonics, signal]), axis=0) * (good[1:] & good[:-1])
            total.reshape(n, width, -1)[owner] += steps[:, :-1].T @ steps

    sums = layout.team.accumulate(add, range(len(panels)), n * width * (width + 1)).reshape(n, width, -1)
    amplitudes = (np.linalg.pinv(sums[..., :-1], 1e-6, hermitian=True) @ sums[..., -1:]).ravel()
    for panel, block in zip(panels, blocks, strict=True):
        signal = panel.signal.reshape(-1)
        replace(block, start=0).apply(amplitudes, signal, signal, -1)
        signal[panel.gaps] = 0

"""The wave plate's lines: harmonics of its angle, for each detector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array
from ..._timestream import Timestream, take
from ..blocks import Block
from ..layout import Layout, Sheet
from ..panel import Panel
from ..segments import Segment
from .term import Term

_SPINNING_RAD = 0.05  # psi turns by more than this in a sample only behind a wave plate


@dataclass(frozen=True)
class Plate(Term):
    orders: int  # the highest harmonic

    kind = "plate"
    resembles_sky = True

    @property
    def width(self) -> int:
        return 2 * self.orders

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block:
        return plate_block(layout, layout.sheets[i], self.orders, self.owners(layout, i), start)

    def less_first_fit(self, layout: Layout, panels: list[Panel], blocks: Sequence[Block | None]) -> list[Panel]:
        """The fit is to the steps between samples, which hold little slow noise. The solve fits what is left."""
        n, width, own = len(self.labels(layout)) // self.width, self.width, list(filter(None, blocks))

        def add(i: int, total: Array) -> None:
            panel, weight = panels[i], own[i].in_full().weight
            assert weight is not None
            rows = (
                x.reshape(len(self.owners(layout, i)), panel.length, -1) for x in (weight, panel.signal, panel.good())
            )
            for owner, harmonics, signal, good in zip(self.owners(layout, i), *rows, strict=True):
                steps = np.diff(np.hstack([harmonics, signal]), axis=0) * (good[1:] & good[:-1])
                total[owner] += steps[:, :-1].T @ steps

        sums = layout.team.accumulate(add, range(len(panels)), n, width, width + 1)
        amplitudes = (np.linalg.pinv(sums[..., :-1], 1e-6, hermitian=True) @ sums[..., -1:]).ravel()
        rests = (
            replace(p, blocks=(replace(b, start=0),)).unexplained(amplitudes) for p, b in zip(panels, own, strict=True)
        )
        return [replace(panel, signal=layout.team.kept(rest)) for panel, rest in zip(panels, rests, strict=True)]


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
    within_a_turn = (plate_angle_rad(layout, sheet) % (2 * np.pi)).astype(np.float32)
    angle = np.outer(within_a_turn, np.arange(1, orders + 1, dtype=np.float32))
    weight = np.nan_to_num(np.stack([np.cos(angle), np.sin(angle)], axis=-1))
    return Block(np.repeat(owners.astype(np.int32), sheet.length)[:, None], weight.reshape(-1, 1, 2 * orders), start)

"""Ground pickup that differs between left and right sweeps: a function of azimuth, times the speed in azimuth."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array
from ..blocks import Block
from ..layout import Layout, Sheet
from ..panel import Panel
from .ground import Ground, Ranges, azimuth_deg, ground_block


@dataclass(frozen=True)
class Sweeps(Ground):
    kind = "sweeps"
    resembles_sky = False

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block:
        return sweeps_block(layout, layout.sheets[i], self.ranges_deg, self.owners(layout, i), start)


def sweeps_block(layout: Layout, sheet: Sheet, ranges_deg: Ranges, owners: Array, start: int) -> Block:
    block, present = ground_block(layout, sheet, ranges_deg, owners, start), sheet.present
    assert block.weight is not None
    az = np.where(present, azimuth_deg(layout, sheet, np.zeros(len(present))), np.nan)
    steps = np.pad((np.diff(az) + 180) % 360 - 180, ((0, 0), (1, 1)), constant_values=np.nan)
    before, after = steps[:, :-1], steps[:, 1:]
    speed = np.nan_to_num(np.fmin(before, after) + np.fmax(before, after)) / 2 * sheet.segments[0].rate_hz
    return replace(block, weight=block.weight * speed.astype(np.float32).reshape(-1, 1, 1))

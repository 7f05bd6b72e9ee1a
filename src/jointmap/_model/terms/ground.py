"""Ground pickup: a smooth function of azimuth, for each detector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base import Array, compiled
from ..._timestream import take
from ..blocks import Block
from ..layout import Layout, Sheet
from ..panel import Panel
from ..segments import Segment
from .term import Term

GROUND_TERMS = 11
EVERY_OBSERVATION = ""  # stands for those that have no range of their own
Ranges = Mapping[str, Sequence[float]]  # of azimuth in degrees, by observation


@dataclass(frozen=True)
class Ground(Term):
    ranges_deg: Ranges

    kind = "ground"
    resembles_sky = True

    @property
    def width(self) -> int:
        return GROUND_TERMS

    def block(self, layout: Layout, i: int, panel: Panel, start: int) -> Block:
        return ground_block(layout, layout.sheets[i], self.ranges_deg, self.owners(layout, i), start)


def azimuth_deg(layout: Layout, sheet: Sheet, middles_deg: Array) -> Array:
    """Within half a turn of each row's middle; NaN where it is not known."""

    def read(segment: Segment) -> Array | float:
        column = layout.streams[segment.stream].az_deg
        return np.nan if column is None else take(column, segment.rows)

    found = sheet.fill(read, float)
    found -= middles_deg[:, None]
    found -= 360 * np.rint(found / 360)
    found += middles_deg[:, None]
    return found


def azimuth_in_range(layout: Layout, sheet: Sheet, ranges_deg: Ranges) -> tuple[Array, Array, Array]:
    """Each sample's azimuth, and the two ends of each row's range. All are NaN where there is no range."""
    others = ranges_deg.get(EVERY_OBSERVATION, (np.nan, np.nan))
    low, high = np.array([ranges_deg.get(segment.observation, others) for segment in sheet.segments], float).T.copy()
    return azimuth_deg(layout, sheet, (low + high) / 2), low, high


def ground_block(layout: Layout, sheet: Sheet, ranges_deg: Ranges, owners: Array, start: int) -> Block:
    """Cubic B-splines in azimuth, `GROUND_TERMS` of them for each owner. They are zero where there is no range."""
    az, low, high = azimuth_in_range(layout, sheet, ranges_deg)
    index, weight = np.empty((*az.shape, 4), np.int32), np.empty((*az.shape, 4), np.float32)
    _splines(az, low, high, owners * GROUND_TERMS, index, weight)
    return Block(index.reshape(-1, 4), weight.reshape(-1, 4, 1), start)


@compiled
def _splines(az: Array, lows: Array, highs: Array, firsts: Array, index: Array, weight: Array) -> None:
    for row in range(len(az)):
        low, high = lows[row], highs[row]
        for t in range(az.shape[1]):
            known = np.isfinite(az[row, t])
            place = min(max((az[row, t] - low) / (high - low), 0), 1 - 1e-7) * (GROUND_TERMS - 3) if known else 0.0
            x, sixth = place - int(place), 1 / 6 if known else 0.0
            weight[row, t, 0], weight[row, t, 1] = sixth * (1 - x) ** 3, sixth * (4 + x * x * (3 * x - 6))
            weight[row, t, 2], weight[row, t, 3] = sixth * (1 + 3 * x * (1 + x - x * x)), sixth * x**3
            for c in range(4):
                index[row, t, c] = firsts[row] + int(place) + c

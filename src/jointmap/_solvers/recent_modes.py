"""The modes of the last residual, which the noise estimate, the next solve and every finder all ask for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array
from .._model.design import Design

_MOST_SAMPLES = 2**25
_BYTES_A_SAMPLE = 100  # with this, and all else that a fit holds
_MOST_SOURCES = 5  # the data and the probes of the noise estimate, which come first


class RecentModes:
    """It costs 8 bytes a sample for each source, so it keeps nothing of long data, or where a panel is quickly done."""

    def __init__(self, design: Design) -> None:
        few_panels = len(design.panels) * design.size <= design.n_good
        together = any(panel.n_detectors > 1 for panel in design.panels)
        self._keeps = few_panels and design.n_good <= (_MOST_SAMPLES if together else _MOST_SAMPLES // 32)
        if scratch := design.team.scratch:
            self._keeps &= not scratch.written_bytes and _BYTES_A_SAMPLE * design.n_good < scratch.cap_bytes
        self._kept: dict[tuple[int, int | None], tuple[Array, Array]] = {}

    def get(self, i: int, solution: Array, seed: int | None, dtype: Any, find: Callable[[], Array]) -> Array:
        """What `find` returns on panel i, for the data or the probe of this seed. It may be read-only."""
        if not self._keeps or (seed or 0) >= _MOST_SOURCES - 1:
            return find()
        key = i, seed
        if (
            key not in self._kept
            or self._kept[key][1].dtype != dtype
            or not np.array_equal(self._kept[key][0], solution)
        ):
            self._kept.pop(key, None)
            self._kept[key] = solution.copy(), find()
            self._kept[key][1].flags.writeable = False
        return self._kept[key][1]

"""Noise spectra in users' units, as plain data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._base import Array
from ._errors import InputError

_COLUMNS = ("f_lo_hz", "f_hi_hz", "psd", "psd_sigma", "detector", "segment")


class Span(NamedTuple):
    """Samples that a spectrum describes, counted along the detector's time grid."""

    detector: str
    segment: str
    first_sample: int
    n_samples: int
    t_start: float
    t_stop: float


class SharedModes(NamedTuple):
    """The part of some detectors' spectra that they have in common: loadings diag(psd) loadings^T in each band."""

    detectors: Array
    edges_hz: Array
    loadings: Array  # (bands, detectors, modes)
    first_samples: Array  # of each span of time, on the first detector's grid
    psd: Array  # (spans, modes, bands)


@dataclass(frozen=True, eq=False)
class NoiseTable:
    """Noise spectra, a row a band. `psd` is one-sided, in unit^2/Hz, as `scipy.signal.welch`'s.

    Without `detector` the rows apply to every detector, and without `segment` to all times.
    `spans`, which estimates fill in, says which samples each segment holds, and `shared` how much
    of the spectra simultaneous detectors have in common.
    """

    f_lo_hz: Array
    f_hi_hz: Array
    psd: Array
    psd_sigma: Array | None = field(default=None, kw_only=True)
    detector: Array | None = field(default=None, kw_only=True)
    segment: Array | None = field(default=None, kw_only=True)
    spans: tuple[Span, ...] = field(default=(), kw_only=True)
    shared: tuple[SharedModes, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for name in _COLUMNS:
            if (column := getattr(self, name)) is not None:
                column = np.asarray(column, dtype=str if name in ("detector", "segment") else float)
                if column.shape != (np.size(self.psd),) or column.size == 0:
                    raise InputError(f"the noise table's {name} must have one entry for each band")
                object.__setattr__(self, name, column)
        sound = (self.psd > 0) & np.isfinite(self.psd) & (self.f_lo_hz >= 0)
        if not (sound := sound & (self.f_hi_hz > self.f_lo_hz)).all():
            row = int(sound.argmin())
            raise InputError(
                f"row {row + 1} of the noise table has psd {self.psd[row]:g} from {self.f_lo_hz[row]:g} "
                f"to {self.f_hi_hz[row]:g} Hz. The psd must be positive, and 0 <= f_lo_hz < f_hi_hz."
            )

    def spectra_of(self, detector: str) -> dict[str, Array]:
        """The rows of each of a detector's segments, in order of frequency."""
        if self.detector is not None and detector not in self._rows:
            raise InputError(
                f"the noise table has no detector {detector!r}; it has {', '.join(sorted(self._rows)[:10])}"
            )
        rows = np.arange(len(self.psd)) if self.detector is None else np.array(self._rows[detector])
        rows = rows[np.argsort(self.f_lo_hz[rows], kind="stable")]
        labels = np.full(len(rows), "0") if self.segment is None else self.segment[rows]
        return {label: rows[labels == label] for label in dict.fromkeys(labels[np.argsort(rows)])}

    @cached_property
    def _rows(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for row, name in enumerate([] if self.detector is None else self.detector.tolist()):
            found.setdefault(name, []).append(row)
        return found

    def cuts(self) -> list[tuple[str, int]]:
        return [(span.detector, span.first_sample) for span in self.spans]


def join_tables(tables: list[NoiseTable]) -> NoiseTable:
    """One table from several complete ones."""
    columns: dict[str, Any] = {name: np.concatenate([getattr(t, name) for t in tables]) for name in _COLUMNS}
    return NoiseTable(**columns, spans=tuple(span for table in tables for span in table.spans))

"""Write noise.csv, and the files that go beside it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._noise_table import NoiseTable
from .._readers.tables import SEGMENTS, SHARED_MODES
from .csv_writer import as_columns, write_csv


def write_noise(folder: Path, table: NoiseTable) -> None:
    n = len(table.psd)
    segments = [0] * n if table.segment is None else table.segment.tolist()
    write_csv(
        folder / "noise.csv",
        {
            "detector": ["all"] * n if table.detector is None else table.detector,
            "segment": [int(s) if re.fullmatch(r"0|[1-9]\d*", str(s)) else s for s in segments],
            "f_lo_hz": table.f_lo_hz,
            "f_hi_hz": table.f_hi_hz,
            "psd": table.psd,
            "psd_sigma": np.zeros(n) if table.psd_sigma is None else table.psd_sigma,
        },
    )
    if table.spans:
        write_csv(folder / SEGMENTS, as_columns(span._asdict() for span in table.spans))
    if table.shared:
        arrays: dict[str, Any] = {
            f"{i}_{key}": value for i, modes in enumerate(table.shared) for key, value in modes._asdict().items()
        }
        np.savez(folder / SHARED_MODES, **arrays)

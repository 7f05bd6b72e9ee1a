"""A finished calibration, and its folder on disk."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._base import Array
from .._noise_table import NoiseTable
from .._readers.tables import SEGMENTS
from .._settings import PathName
from .csv_writer import as_columns, write_csv
from .noise_file import write_noise
from .summary import Summarised, write_result

OUTPUTS = ("gains.csv", "noise.csv", SEGMENTS, "templates.csv")


@dataclass(frozen=True, eq=False)
class Calibration(Summarised):
    """What `calibrate` returns.

    Attributes:
        gains: The columns of gains.csv: detector, t_start, t_stop, gain, gain_sigma. Gains are in
            signal units per K.
        noise: The noise spectra; None for the segment method, which has none.
        summary: What `summary.json` holds.
    """

    gains: dict[str, Array]
    noise: NoiseTable | None
    summary: dict[str, Any]

    def write(self, folder: PathName) -> None:
        """Write every output, as one."""

        def fill(scratch: Path) -> None:
            write_csv(scratch / "gains.csv", self.gains)
            if self.noise is not None:
                write_noise(scratch, self.noise)
            if self.summary["templates"]:
                write_csv(scratch / "templates.csv", as_columns(self.summary["templates"]))

        write_result(Path(folder), self.summary, fill)

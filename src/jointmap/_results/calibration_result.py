"""A finished calibration, and its folder on disk."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._base import Array, counted
from .._noise_table import NoiseTable
from .._readers.tables import SEGMENTS
from .._settings import PathName
from .csv_writer import as_columns, write_csv
from .noise_file import write_noise
from .summary import Summarised, write_result

OUTPUTS = ("gains.csv", "noise.csv", SEGMENTS, "templates.csv", "gains.png", "report.html")


@dataclass(frozen=True, eq=False, repr=False)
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

    def _outline(self) -> str:
        return f"{counted(len(self.gains['gain']), 'gain')} for {counted(len(self.summary['detectors']), 'detector')}"

    def _figure(self, figure: Any) -> None:
        from .._plots.other_reports import draw_gains

        draw_gains(figure, self.gains)

    def write(self, folder: PathName, *, report: bool = True) -> None:
        """Write every output, as one."""

        def fill(scratch: Path) -> None:
            write_csv(scratch / "gains.csv", self.gains)
            if self.noise is not None:
                write_noise(scratch, self.noise)
            if self.summary["templates"]:
                write_csv(scratch / "templates.csv", as_columns(self.summary["templates"]))
            if report:
                from .._plots.other_reports import write_calibration_report

                write_calibration_report(scratch, self.gains, self.noise, self.summary)

        write_result(Path(folder), self.summary, fill)

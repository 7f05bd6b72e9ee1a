"""Finished bandpowers, and their folder on disk."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._base import Array
from .._settings import PathName
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .csv_writer import write_csv
from .maps import write_map
from .summary import Summarised, write_result

OUTPUTS = ("bandpowers.csv", "bandpower_covariance.csv", "wiener.fits", "wiener_sigma.fits")


@dataclass(frozen=True, eq=False)
class SpectrumResult(Summarised):
    """What `estimate_spectrum` returns.

    Attributes:
        bandpowers: The columns of bandpowers.csv: l_lo, l_hi, d_ell, d_ell_sigma.
        covariance: Of d_ell.
        wiener, wiener_sigma: The Wiener-filtered intensity and its posterior error, shaped as the map.
        summary: What `summary.json` holds.
    """

    bandpowers: dict[str, Array]
    covariance: Array
    wiener: Array
    wiener_sigma: Array
    summary: dict[str, Any]
    _pixelization: Healpix | Patch = field(repr=False)

    def write(self, folder: PathName) -> None:
        """Write every output, as one."""

        def fill(scratch: Path) -> None:
            write_csv(scratch / "bandpowers.csv", self.bandpowers)
            names = [f"l_{low}" for low in self.bandpowers["l_lo"]]
            write_csv(scratch / "bandpower_covariance.csv", dict(zip(names, self.covariance, strict=True)))
            for name in ("wiener", "wiener_sigma"):
                unit, frame = self.summary["unit"], self.summary["frame"]
                write_map(scratch / f"{name}.fits", getattr(self, name), self._pixelization, unit, frame)

        write_result(Path(folder), self.summary, fill)

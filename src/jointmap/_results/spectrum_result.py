"""Finished bandpowers, and their folder on disk."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._base import Array, counted
from .._settings import PathName
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .csv_writer import write_csv
from .maps import write_map
from .summary import Summarised, write_result

OUTPUTS = (
    "bandpowers.csv",
    "bandpower_covariance.csv",
    "wiener.fits",
    "wiener_sigma.fits",
    "weights.fits",
    "bandpowers.png",
    "report.html",
)


@dataclass(frozen=True, eq=False, repr=False)
class SpectrumResult(Summarised):
    """What `estimate_spectrum` returns.

    Attributes:
        bandpowers: The columns of bandpowers.csv: l_lo, l_hi, d_ell and d_ell_sigma. The exact method adds d_ell_lower
            and d_ell_upper. IQU adds d_ell_ee, d_ell_bb, d_ell_te, d_ell_tb and d_ell_eb, each with its _sigma.
        covariance: Of d_ell.
        wiener, wiener_sigma: The Wiener-filtered intensity and its posterior error, shaped as the map.
            None unless the method is exact.
        summary: What `summary.json` holds, with the `method`.
        weights: How much each pixel counted.
    """

    bandpowers: dict[str, Array]
    covariance: Array
    wiener: Array | None
    wiener_sigma: Array | None
    summary: dict[str, Any]
    _pixelization: Healpix | Patch = field(repr=False)
    weights: Array | None = field(default=None, kw_only=True)

    def _outline(self) -> str:
        return f"{counted(len(self.bandpowers['l_lo']), 'band')} by {self.summary['method']}"

    def _figure(self, figure: Any) -> None:
        from .._plots.other_reports import draw_bandpowers

        draw_bandpowers(figure, self.bandpowers, self.summary)

    def write(self, folder: PathName, *, report: bool = True) -> None:
        """Write every output, as one."""

        def fill(scratch: Path) -> None:
            write_csv(scratch / "bandpowers.csv", self.bandpowers)
            names = [f"l_{low}" for low in self.bandpowers["l_lo"]]
            write_csv(scratch / "bandpower_covariance.csv", dict(zip(names, self.covariance, strict=True)))
            maps = {name: m for name in ("wiener", "wiener_sigma", "weights") if (m := getattr(self, name)) is not None}
            for name, values in maps.items():
                unit = "" if name == "weights" else self.summary["unit"]
                write_map(scratch / f"{name}.fits", values, self._pixelization, unit, self.summary["frame"])
            if report:
                from .._plots.other_reports import write_spectrum_report

                write_spectrum_report(scratch, self.bandpowers, maps, self._pixelization, self.summary)

        write_result(Path(folder), self.summary, fill)

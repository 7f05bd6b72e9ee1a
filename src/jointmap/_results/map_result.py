"""A finished map, and its folder on disk."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._noise_table import NoiseTable
from .._readers.files import read_table
from .._readers.tables import SEGMENTS, SHARED_MODES, read_noise
from .._settings import PathName
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.pixelization import Labels, Pixelization
from .csv_writer import as_columns, write_csv
from .maps import read_own_map, write_map
from .noise_file import write_noise
from .stored_model import StoredModel, read_model, write_model
from .summary import Summarised, read_summary, write_result

_MODEL = "covariance_model.npz"
_LAYERS = {"map": "value", "sigma": "sigma", "hits": "hits", "null": "null"}
OUTPUTS = (
    *(f"{name}.fits" for name in _LAYERS), "map.csv", "null.csv", "noise.csv", SEGMENTS, "noise_fit.csv",
    "templates.csv", "detectors.csv", SHARED_MODES, _MODEL, "quicklook.png", "report.html",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class MapResult(Summarised):
    """What `make_map` returns.

    Attributes:
        map: HEALPix RING (pixels,), a patch (rows, columns), or one value for each of `pixels`.
            IQU adds a first axis of three. Unseen pixels are NaN. The mean intensity is zero.
            Each value is the sky's mean over its pixel.
        sigma: Each value's error, correlated noise included; None if errors were off.
        hits: The good samples nearest to each pixel.
        null: Half the difference of the data's two halves; None if the checks were off.
        noise: The noise spectra, estimated or as given.
        summary: What `summary.json` holds: settings, checks, noise fits, template amplitudes.
    """

    map: Array
    sigma: Array | None
    hits: Array
    null: Array | None
    noise: NoiseTable
    summary: dict[str, Any]
    _pixelization: Pixelization = field(repr=False)
    _model: Callable[[], StoredModel] | None = field(default=None, repr=False)
    _first_noise: NoiseTable | None = field(default=None, repr=False)

    @property
    def pixels(self) -> Array | None:
        """The pixel numbers, when the pointing was a pixel column without an nside."""
        return self._pixelization.labels if isinstance(self._pixelization, Labels) else None

    @property
    def detectors(self) -> dict[str, Array] | None:
        """The columns of detectors.csv, which `make_map` takes back. None for a result of format 1."""
        rows = self.summary.get("detector_table")
        return {name: np.array(values) for name, values in _columns(rows).items()} if rows else None

    @property
    def wcs(self) -> Any:
        """A patch's `astropy.wcs.WCS`, else None."""
        from astropy.wcs import WCS

        patch = self._pixelization
        return WCS(patch.wcs_cards(self.summary["frame"])) if isinstance(patch, Patch) else None

    def write(self, folder: PathName, *, report: bool = True) -> None:
        """Write every output, as one: an interruption leaves the folder's earlier result whole."""
        write_result(Path(folder), self.summary, lambda scratch: self._fill(scratch, report))

    def _fill(self, folder: Path, report: bool) -> None:
        layers = {name: values for name in _LAYERS if (values := getattr(self, name)) is not None}
        if isinstance(self._pixelization, Labels):
            columns = {"pixel": self._pixelization.labels}
            for name, values in ({"sigma": np.full_like(self.map, np.nan)} | layers).items():
                columns |= zip(_stokes_names(_LAYERS[name]), np.atleast_2d(values), strict=False)
            order = ["pixel", "value", "sigma", "hits", "value_q", "sigma_q", "value_u", "sigma_u"]
            write_csv(folder / "map.csv", {name: columns[name] for name in order if name in columns})
            if nulls := {name: values for name, values in columns.items() if name not in order}:
                write_csv(folder / "null.csv", {"pixel": columns["pixel"], **nulls})
        else:
            for name, values in layers.items():
                means = name != "hits" and self.summary.get("pixel_values") == "means"
                unit = "" if name == "hits" else self.summary["unit"]
                write_map(folder / f"{name}.fits", values, self._pixelization, unit, self.summary["frame"], means)
        write_noise(folder, self.noise)
        for name, key in (("noise_fit", "noise_fit"), ("templates", "templates"), ("detectors", "detector_table")):
            if self.summary.get(key):
                write_csv(folder / f"{name}.csv", _columns(self.summary[key]))
        if self._model is not None:
            write_model(folder / _MODEL, *self._model())
        if report:
            from .._plots.report import Contents, write_report

            contents = Contents(layers, self._pixelization, self.noise, self._first_noise, self.summary)
            write_report(folder, contents)


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return as_columns({key: np.nan if value is None else value for key, value in row.items()} for row in rows)


def _stokes_names(name: str) -> list[str]:
    return [name, f"{name}_q", f"{name}_u"]


def describe_pixelization(pixelization: Pixelization) -> dict[str, Any]:
    if isinstance(pixelization, Labels):
        return {"kind": "labels"}
    return {"kind": "healpix" if isinstance(pixelization, Healpix) else "patch", **asdict(pixelization)}


def load_map(folder: PathName) -> MapResult:
    """Open a folder that `jointmap map` or `MapResult.write` made, in this or an earlier release."""
    folder = Path(folder)
    summary = read_summary(folder, "map")
    described, present = dict(summary["pixelization"]), summary["outputs"]
    kind = described.pop("kind")
    layers: dict[str, Any] = dict.fromkeys(_LAYERS)
    pixelization: Pixelization
    if kind == "labels":
        tables = [read_table(folder / name) for name in ("map.csv", "null.csv") if name in present]
        columns = {name: np.asarray(table.numbers(name)) for table in tables for name in table.fields}
        pixelization = Labels(columns["pixel"].astype(np.int64))
        for name, column in _LAYERS.items():
            rows = [columns[n] for n in _stokes_names(column) if n in columns]
            if rows and not np.isnan(rows).all():
                layers[name] = rows[0] if len(rows) == 1 else np.array(rows)
        layers["hits"] = layers["hits"].astype(np.int64)
    else:
        pixelization = Healpix(**described) if kind == "healpix" else Patch(**described)
        layers |= {name: read_own_map(folder / f"{name}.fits") for name in _LAYERS if f"{name}.fits" in present}
    return MapResult(
        **layers,
        noise=read_noise(folder / "noise.csv"),
        summary=summary,
        _pixelization=pixelization,
        _model=(lambda: read_model(folder / _MODEL)) if _MODEL in present else None,
    )

"""Maps in FITS: ours out and back in, and users' HEALPix masks and templates in."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from .._base import Array, InputError
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .files import PathName, reading
from .units import frame_named

UNSEEN = -1.6375e30
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_STOKES_COLUMNS = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")


def _card_text(text: str) -> str:
    """FITS headers take printable ASCII alone."""
    return text.replace("\u00b5", "u").replace("\u03bc", "u").encode("unicode_escape").decode()[:68]


def write_map(
    path: Path, values: Array, pixelization: Healpix | Patch, unit: str, frame: str | None
) -> None:
    """`values` has the pixelisation's shape, after an axis of three for IQU. NaN is unseen."""
    from astropy.io import fits

    polarised = values.ndim > len(pixelization.shape)
    cards: dict[str, Any] = {"CREATOR": "jointmap", "POLCCONV": "COSMO", "POLAR": polarised}
    if frame:
        cards["COORDSYS"] = _COORDSYS[frame]
    if isinstance(pixelization, Patch):
        cards |= pixelization.wcs_cards(frame) | {"BUNIT": _card_text(unit)}
        if polarised:
            cards |= {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}
        hdus = [fits.PrimaryHDU(values)]
    else:
        cards |= {
            "PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": pixelization.nside, "FIRSTPIX": 0,
            "LASTPIX": values.shape[-1] - 1, "INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "BAD_DATA": UNSEEN,
        }  # fmt: skip
        rows = np.atleast_2d(values)
        names = ("HITS",) if values.dtype.kind == "i" else _STOKES_COLUMNS[: len(rows)]
        table = np.empty(
            rows.shape[1], dtype=[(name, values.dtype.newbyteorder(">")) for name in names]
        )
        for name, row in zip(names, rows, strict=True):
            table[name] = np.nan_to_num(row, nan=UNSEEN)
        hdus = [fits.PrimaryHDU(), _table_hdu(table, _card_text(unit))]
    hdus[-1].header.update(cards)
    fits.HDUList(hdus).writeto(path)


def _table_hdu(table: Array, unit: str) -> Any:
    from astropy.io import fits

    columns = [
        fits.Column(
            name, "K" if table.dtype[name].kind == "i" else "D", unit or None, array=table[name]
        )
        for name in table.dtype.names or ()
    ]
    return fits.BinTableHDU.from_columns(columns)


def read_own_map(path: Path) -> Array:
    from astropy.io import fits

    with reading(path), fits.open(path, memmap=False) as file:
        if len(file) == 1:
            values = np.array(file[0].data)
        else:
            values = np.squeeze([file[1].data[name] for name in file[1].columns.names])
    values = values.astype(values.dtype.newbyteorder("="))
    return np.where(values == UNSEEN, np.nan, values) if values.dtype.kind == "f" else values


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A full-sky HEALPix map in RING order, NaN where unseen."""

    values: Array
    frame: str | None = None
    unit: str = ""
    assumptions: tuple[str, ...] = ()

    @property
    def pixelization(self) -> Healpix:
        nside = round(np.sqrt(self.values.size / 12))
        if self.values.shape != (12 * nside**2,):
            raise InputError(
                f"a HEALPix map has 12 nside^2 values, and this one has shape {self.values.shape}"
            )
        return Healpix(nside)


def read_sky_map(path: PathName) -> SkyMap:
    """The first column of a HEALPix file: RING or NESTED, full or with explicit pixels."""
    from astropy.io import fits

    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(path, memmap=False) as file:
            hdu = next((hdu for hdu in file if isinstance(hdu, fits.BinTableHDU)), None)
            if hdu is None:
                raise InputError(f"{path} is not a HEALPix map: it has no binary table")
            header = hdu.header
            explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
            values = np.array(hdu.data.field(int(explicit)), dtype=float).ravel()
            unit = hdu.columns[int(explicit)].unit or ""
            if explicit:
                listed, values = values, np.full(Healpix(header["NSIDE"]).shape, np.nan)
                values[np.ravel(hdu.data.field(0))] = listed
    values[values < -1e30] = np.nan
    nside, assumptions = SkyMap(values).pixelization.nside, []
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering.startswith("NEST"):
        values = values[ducc0.healpix.Healpix_Base(nside, "NEST").ring2nest(np.arange(len(values)))]
    elif ordering != "RING":
        assumptions.append(f"{path} states no ordering, and was assumed to be RING.")
    if (frame := frame_named(header.get("COORDSYS", ""))) is None:
        assumptions.append(f"{path} states no frame, and was assumed to be Galactic.")
    return SkyMap(values, frame or "galactic", unit, tuple(assumptions))

"""Our maps in FITS, out and back in."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._readers.files import reading
from .._sky.healpix import Healpix
from .._sky.patch import Patch

UNSEEN = -1.6375e30
_FITS_BLOCK = 2880
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_STOKES_COLUMNS = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")


def _header(cards: dict[str, Any]) -> bytes:
    """Fixed-format cards (FITS standard 4.0, section 4.2).

    Astropy would take as long to import as a map of ten million samples takes to solve.
    """
    lines = []
    for key, value in cards.items():
        if isinstance(value, str):  # printable ASCII alone, with quotes doubled
            text = re.sub("[\u00b5\u03bc]", "u", value).encode("unicode_escape").decode()
            text = text[: 68 - text.count("'")].replace("'", "''")
            value = f"'{text:<8}'"
        elif isinstance(value, (bool, np.bool_)):
            value = f"{'T' if value else 'F':>20}"
        else:
            value = f"{value:>20}" if isinstance(value, (int, np.integer)) else f"{value:>20.13E}"
        lines.append(f"{key:<8}= {value}".ljust(80))
    text = "".join(lines) + "END"
    return text.ljust(len(text) + -len(text) % _FITS_BLOCK).encode("ascii")


def _table_cards(rows: Array, nside: int, unit: str, names: Sequence[str]) -> dict[str, Any]:
    counts = rows.dtype.kind == "i"
    cards: dict[str, Any] = {
        "XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 8 * len(rows),
        "NAXIS2": rows.shape[1], "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(rows),
        "PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": int(nside), "FIRSTPIX": 0,
        "LASTPIX": rows.shape[1] - 1, "INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "BAD_DATA": UNSEEN,
    }  # fmt: skip
    for i, name in enumerate(("HITS",) if counts else names, start=1):
        cards |= {f"TTYPE{i}": name, f"TFORM{i}": "K" if counts else "D"}
        cards |= {f"TUNIT{i}": unit} if unit else {}
    return cards


def _image_cards(values: Array, patch: Patch, unit: str, frame: str | None, polarised: bool) -> dict[str, Any]:
    cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": 64 if values.dtype.kind == "i" else -64, "NAXIS": values.ndim}
    cards |= {f"NAXIS{i}": n for i, n in enumerate(values.shape[::-1], start=1)}
    cards |= patch.wcs_cards(frame) | ({"BUNIT": unit} if unit else {})
    if polarised:
        cards |= {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}
    return cards


def write_map(
    path: Path,
    values: Array,
    pixelization: Healpix | Patch,
    unit: str,
    frame: str | None,
    more: Mapping[str, Any] | None = None,
    draws: bool = False,
) -> None:
    """`values` has the pixelisation's shape, after an axis of three for IQU, and before that one of `draws`.

    NaN is unseen. `more` holds further cards.
    """
    polarised = values.ndim > len(pixelization.shape) + draws
    cards: dict[str, Any] = {"CREATOR": "jointmap", "POLCCONV": "COSMO", "POLAR": polarised}
    cards |= {"COORDSYS": _COORDSYS[frame]} if frame else {}
    cards |= more or {}
    stored = ">i8" if values.dtype.kind == "i" else ">f8"
    with path.open("wb") as file:
        if isinstance(pixelization, Patch):
            file.write(_header(_image_cards(values, pixelization, unit, frame, polarised) | cards))
            file.write(values.astype(stored).tobytes())
        else:
            rows, names = values.reshape(-1, values.shape[-1]), list(_STOKES_COLUMNS[: 3 if polarised else 1])
            if draws:
                names = [f"{name}_{k + 1}" for k in range(len(values)) for name in names]
            file.write(_header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))
            file.write(_header(_table_cards(rows, pixelization.nside, unit, names) | cards))
            for first in range(0, rows.shape[1], 2**20):
                part = np.nan_to_num(rows[:, first : first + 2**20].T, nan=UNSEEN)
                file.write(part.astype(stored).tobytes())
        file.write(bytes(-file.tell() % _FITS_BLOCK))


def read_own_map(path: Path) -> Array:
    from astropy.io import fits

    with reading(path), fits.open(path, memmap=False) as file:
        if len(file) == 1:
            values = np.array(file[0].data)
        else:
            values = np.squeeze([file[1].data[name] for name in file[1].columns.names])
    values = values.astype(values.dtype.newbyteorder("="))
    return np.where(values == UNSEEN, np.nan, values) if values.dtype.kind == "f" else values

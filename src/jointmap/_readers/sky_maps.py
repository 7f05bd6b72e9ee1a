"""Users' HEALPix masks and templates."""

import warnings
from dataclasses import dataclass

import ducc0
import numpy as np

from .._base import Array
from .._errors import InputError
from .._settings import PathName
from .._sky.healpix import Healpix
from .._units import frame_named
from .files import reading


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
            raise InputError(f"a HEALPix map has 12 nside^2 values, and this one has shape {self.values.shape}")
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

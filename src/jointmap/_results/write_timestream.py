"""Write a timestream as a table that `read_timestreams` understands with no options."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._timestream import Timestream, as_timestreams
from .atomic import replacing
from .csv_writer import write_csv

_COORDINATE_NAMES = {"equatorial": ("ra", "dec"), "galactic": ("glon", "glat"), "ecliptic": ("elon", "elat")}


def _columns(stream: Timestream) -> dict[str, Array]:
    lon, lat = _COORDINATE_NAMES.get(stream.frame or "", ("lon", "lat"))
    named = {"time": stream.time_s, lon: stream.lon_deg, lat: stream.lat_deg, "pixel": stream.pixel,
             "psi": stream.psi_rad, "az": stream.az_deg, "el": stream.el_deg, "hwp": stream.hwp_rad,
             "signal": stream.signal, "flag": stream.flag}  # fmt: skip
    return {name: np.asarray(values) for name, values in named.items() if values is not None}


def write_timestream(path: Path, data: Timestream | list[Timestream], extra: Mapping[str, Array]) -> None:
    """The suffix picks the format. The coordinates' names carry the frame. Detectors follow each other."""
    streams = as_timestreams(data)
    parts = [_columns(stream) for stream in streams]
    columns: dict[str, Any] = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns |= {name: values.ravel() for name, values in extra.items()}
    if len(streams) > 1:
        names = np.repeat([s.detector for s in streams], [len(s.signal) for s in streams])
        columns["detector"] = names if path.suffix.lower() == ".csv" else names.astype(bytes)
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".npz", ".h5", ".hdf5", ".fits"):
        raise InputError(f"{path} must end in .csv, .npz, .h5 or .fits")
    with replacing(path) as scratch:
        if suffix == ".csv":
            write_csv(scratch, columns)
        elif suffix == ".npz":
            with scratch.open("wb") as file:
                np.savez(file, **columns)
        elif suffix == ".fits":
            from astropy.table import Table

            Table(columns).write(scratch, format="fits")
        else:
            import h5py

            with h5py.File(scratch, "w") as hdf5:
                hdf5.update(columns)

"""Observations saved by TOAST 3, read without TOAST."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._timestream import Column, Lazy, Timestream, derive
from .binary import hdf5_field
from .quaternions import angles, pointing_columns
from .table import as_text, quoted

# What TOAST's own map-maker leaves out: its "nonscience" masks.
_DETECTOR_MASK = 0b111
_SHARED_MASK = 0b1111


def is_toast(file: Any) -> bool:
    return "toast_format_version" in file.attrs and "observation_detectors" in file.attrs


def _shared(path: Path, file: Any, name: str) -> Column:
    if name not in file["shared"]:
        return None
    field = hdf5_field(path, file["shared"][name])
    return Lazy(field.shape[0], field.read)


def _detector_data(path: Path, file: Any, name: str, row: int, n: int) -> Column:
    item = file["detdata"][name]
    if hasattr(item, "shape"):
        read = hdf5_field(path, item).read
        return Lazy(n, lambda rows: read((row, rows)))
    try:
        from flacarray.hdf5 import read_array
    except ImportError:
        raise InputError(f"{path} is FLAC-compressed, which needs `pip install flacarray`") from None
    keep = np.arange(len(item["stream_starts"])) == row

    def decompress(rows: slice) -> Array:
        import h5py

        with h5py.File(path, "r") as again:
            return np.ravel(read_array(again["detdata"][name], keep=keep, stream_slice=rows))

    return Lazy(n, decompress)


def _outside_scans(file: Any, times: Array) -> Array | bool:
    """Turnarounds, and whatever else is outside the "scanning" intervals of a ground scan."""
    if "intervals/scanning" not in file or file["intervals/scanning"].shape[1] == 0:
        return False
    start, stop = file["intervals/scanning"][()]
    scan = start.searchsorted(times, "right") - 1
    return (scan < 0) | ((times >= stop[scan]) & (stop[scan] < times[-1]))


def _pointing(boresight: Column, hwp: Column, offset: Array, gamma_rad: float, rows: slice) -> Any:
    lon, lat, psi = angles(boresight[rows].astype(float), offset)
    return lon, lat, psi if hwp is None else psi + 2 * (hwp[rows].astype(float) - gamma_rad)


def read_toast(
    path: Path, file: Any, fields: Sequence[str], templates: Sequence[str], flag_mask: int | None
) -> list[Timestream]:
    from astropy.table import Table

    if (version := int(file.attrs["toast_format_version"])) > 2:
        raise InputError(f"{path} has TOAST format {version}, and formats up to 2 are known")
    for name in [*fields, *templates]:
        if name not in file["detdata"] and (name in fields or name not in file["shared"]):
            raise InputError(f"{path} has no field {name!r}. It has {quoted(file['detdata'])}.")
    if len(fields) > 1:
        raise InputError(f"{path}: pick one signal field; its detectors are all read")
    times, boresight = np.asarray(file["shared/times"]), _shared(path, file, "boresight_radec")
    if boresight is None:
        raise InputError(f"{path} has no shared/boresight_radec. It has {quoted(file['shared'])}.")
    n, hwp = len(times), _shared(path, file, "hwp_angle")
    detector_mask, shared_mask = (_DETECTOR_MASK, _SHARED_MASK) if flag_mask is None else (flag_mask,) * 2
    bad = np.zeros(n, dtype=bool) | (_outside_scans(file, times) if shared_mask & 4 else False)
    if "flags" in file["shared"]:
        bad |= file["shared/flags"][()].astype(int) & shared_mask != 0
    plane = Table.read(file, path="instrument/focalplane")  # by path, or the units are lost
    properties = {as_text(row["name"]): row for row in plane}
    cut = json.loads(file.attrs.get("observation_detector_flags", "{}"))
    horizontal: dict[str, Any] = {
        f"{name[:2]}_deg": derive(np.degrees, _shared(path, file, name))
        for name in ("azimuth", "elevation")
        if name in file["shared"]
    }
    streams = []
    for row, name in enumerate(json.loads(file.attrs["observation_detectors"])):
        own = properties[name]
        gamma_rad = 0.0
        if hwp is not None and "gamma" in plane.colnames:
            gamma_rad = float(own["gamma"]) * (plane["gamma"].unit.to("rad") if plane["gamma"].unit else 1)
        leakage = float(own["pol_leakage"]) if "pol_leakage" in plane.colnames else 0.0
        flag: Column = np.ones(n, dtype=bool) if int(cut.get(name, 0)) & detector_mask else bad
        if "flags" in file["detdata"]:
            own_flags = _detector_data(path, file, "flags", row, n)
            flag = derive(lambda a, b: a | (b.astype(int) & detector_mask != 0), flag, own_flags)
        streams.append(
            Timestream(
                _detector_data(path, file, fields[0], row, n),
                time_s=times,
                **pointing_columns(n, partial(_pointing, boresight, hwp, np.array(own["quat"]), gamma_rad)),
                pol_efficiency=(1 - leakage) / (1 + leakage),
                flag=flag,
                **horizontal,
                hwp_rad=hwp,
                velocity_km_s=_shared(path, file, "velocity"),
                templates={
                    t: _detector_data(path, file, t, row, n) if t in file["detdata"] else _shared(path, file, t)
                    for t in templates
                },
                detector=as_text(name),
                unit=as_text(file["detdata"][fields[0]].attrs.get("units", "")),
                frame="equatorial",
                absolute_time=True,
                source=str(path),
            )
        )
    return streams

"""Observations saved by litebird_sim, read without litebird_sim."""

import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._timestream import Column, Lazy, Timestream, derive
from .dates import parse_dates
from .hdf5 import hdf5_field
from .quaternions import angles, pointing_columns, slerp
from .table import as_text, quoted

_BORESIGHT = "pointing_provider_rot_quaternion"


def signal_fields(file: Any) -> list[str]:
    return [name for name in file if {"detectors", "sampling_rate_hz"} <= set(file[name].attrs)]


def _start_s(path: Path, attributes: Any) -> float:
    """A plain number of seconds; or Unix time, from an astropy Time that was printed in whatever format it had."""
    start = attributes["start_time"]
    if not (attributes.get("mjd_time", False) or isinstance(start, (str, bytes))):
        return float(start)
    if not re.fullmatch(r"[\d.]+", text := as_text(start)):
        return float(parse_dates(np.array([text]), f"{path}, start_time")[0])
    if attributes.get("mjd_time", False) or 15000 < float(text) < 90000:
        return (float(text) - 40587) * 86400
    if 2.4e6 < float(text) < 2.5e6:
        return (float(text) - 2440587.5) * 86400
    raise InputError(f"{path}: the start_time {text} is no date, MJD or JD. Save with write_full_pointings=True.")


def _runs(path: Path, file: Any, name: str, n: int, mask: int) -> Column:
    """Flags, stored as a row of run lengths over a row of values."""
    if name not in file:
        return Lazy(n, lambda rows: np.zeros(rows.stop - rows.start, dtype=bool))
    lengths, values = file[name][()].astype(np.int64)
    clipped = np.flatnonzero(lengths == 256 ** file[name].dtype.itemsize // (1 + (file[name].dtype.kind == "i")) - 1)
    if lengths.sum() < n and len(clipped) == 1:
        lengths[clipped] += n - lengths.sum()
    if lengths.sum() != n:
        raise InputError(
            f"{path}: the runs in {name} add up to {lengths.sum():,} of {n:,} samples. litebird_sim "
            f"clips run lengths to the flags' type, {file[name].dtype}. Save them as uint32."
        )
    ends, bad = np.cumsum(lengths), values & mask != 0
    return Lazy(n, lambda rows: bad[ends.searchsorted(np.arange(rows.start, rows.stop), "right")])


def _rotation(path: Path, dataset: Any, start_s: float, rate_hz: float) -> Callable[[slice], Array]:
    quaternions = dataset[()]
    if len(quaternions) == 1:
        return lambda rows: quaternions[0]
    lead_s, own_rate_hz = (start_s - _start_s(path, dataset.attrs), float(dataset.attrs["sampling_rate_hz"]))
    return lambda rows: slerp(quaternions, (lead_s + np.arange(rows.start, rows.stop) / rate_hz) * own_rate_hz)


def _wave_plate(path: Path, file: Any, rate_hz: float) -> Callable[[slice], Array] | None:
    if "hwp_angle" in file:
        return hdf5_field(path, file["hwp_angle"]).read
    if "pointing_provider_hwp" not in file:
        return None
    plate = dict(file["pointing_provider_hwp"].attrs)
    if as_text(plate["class_name"]) != "IdealHWP":
        raise InputError(f"{path} has a wave plate of class {plate['class_name']}; only IdealHWP is known")
    # The plate's phase counts from the start of each observation, not of the mission.
    step_rad = plate["ang_speed_radpsec"] / rate_hz
    return lambda rows: plate["start_angle_rad"] + step_rad * np.arange(rows.start, rows.stop)


def _stored_angles(path: Path, row: int, rows: slice) -> tuple[Array, Array, Array]:
    import h5py

    with h5py.File(path, "r") as file:
        theta, phi, psi = file["pointings"][row, rows].astype(float).T
    return np.degrees(phi), 90 - np.degrees(theta), psi


def _computed_angles(boresight: Any, detector: Any, rows: slice) -> tuple[Array, Array, Array]:
    lon, lat, from_south = angles(boresight(rows), detector(rows))
    return lon, lat, from_south - np.pi / 2


def _pointing(orientation: Any, plate: Any, pol_angle_rad: float, rows: slice) -> Any:
    lon, lat, psi = orientation(rows)
    return (lon, lat, psi + (pol_angle_rad if plate is None else 2 * plate(rows).astype(float) - pol_angle_rad))


def read_litebird(
    path: Path, file: Any, fields: Sequence[str], templates: Sequence[str], flag_mask: int | None
) -> list[Timestream]:
    for name in [*fields, *templates]:
        if name not in signal_fields(file):
            raise InputError(f"{path} has no field {name!r}. It has {quoted(signal_fields(file))}.")
    if len(units := {as_text(file[name].attrs.get("units", "")) for name in fields}) > 1:
        raise InputError(f"{path}: the components {quoted(fields)} cannot be added, since their units differ")
    if "pointings" not in file and _BORESIGHT not in file:
        raise InputError(f"{path} has no pointing. Call prepare_pointings() before saving.")
    attributes, n = file[fields[0]].attrs, file[fields[0]].shape[1]
    start_s, rate_hz = _start_s(path, attributes), float(attributes["sampling_rate_hz"])
    times = Lazy(n, lambda rows: start_s + np.arange(rows.start, rows.stop) / rate_hz)
    plate, mask = _wave_plate(path, file, rate_hz), -1 if flag_mask is None else flag_mask
    shared_flags = _runs(path, file, "global_flags", n, mask)
    boresight = None if "pointings" in file else _rotation(path, file[_BORESIGHT], start_s, rate_hz)

    def row_of(name: str, row: int) -> Lazy:
        read = hdf5_field(path, file[name]).read
        return Lazy(n, lambda rows: read((row, rows)))

    warnings = []
    if plate and "hwp_angle" not in file and file.attrs.get("mpi_size", 1) > 1:
        warnings.append(
            "These litebird_sim files came from several MPI ranks, and hold no wave-plate angles. If an "
            "observation was split in time, Q and U are wrong: save with write_full_pointings=True."
        )
    detectors, streams, notes = json.loads(attributes["detectors"]), [], []
    if plate and any(d.get("mueller_hwp") is not None or d.get("jones_hwp") is not None for d in detectors):
        warnings.append("The wave plate is not ideal (mueller_hwp or jones_hwp is set), but is mapped as if it were.")
    if others := [name for name in signal_fields(file) if name not in (*fields, *templates)]:
        notes.append(
            f"Left out: the components {quoted(others)}. Add one with --columns signal={fields[0]},{others[0]}."
        )
    numbers = json.loads(file.attrs.get("det_idx", "null")) or range(len(detectors))  # over all ranks
    unit = units.pop().replace("_over_", "/")  # it saves the name of its enum
    for row, detector in enumerate(detectors):
        orientation = partial(_stored_angles, path, row)
        if boresight is not None:
            offset = _rotation(path, file[f"rot_quaternion_{row:04d}"], start_s, rate_hz)
            orientation = partial(_computed_angles, boresight, offset)
        streams.append(
            Timestream(
                derive(lambda first, *more: sum(more, first), *(row_of(name, row) for name in fields)),
                time_s=times,
                **pointing_columns(n, partial(_pointing, orientation, plate, detector.get("pol_angle_rad") or 0.0)),
                hwp_rad=None if plate is None else Lazy(n, plate),
                pol_efficiency=detector.get("pol_efficiency", 1.0),
                flag=derive(np.logical_or, shared_flags, _runs(path, file, f"flags_{row:04d}", n, mask)),
                templates={name: row_of(name, row) for name in templates},
                detector=as_text(detector.get("name") or numbers[row]),
                unit="" if unit == "None" else unit,
                frame="ecliptic",
                absolute_time=bool(attributes.get("mjd_time", False)),
                source=str(path),
                warnings=tuple(warnings),
                notes=tuple(notes),
            )
        )
    return streams

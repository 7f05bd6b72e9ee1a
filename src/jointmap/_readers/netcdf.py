"""netCDF's conventions for packed and missing data, which HDF5 files often follow too; and classic netCDF files."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .stored import plain_value, unpacked
from .table import Field, Table

# What the library leaves in cells that were never written. Bytes have no spare value.
_DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


def attributes_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """With keys in lower case. One that cannot be read describes nothing that we use."""
    found = {}
    for key in given:
        try:
            found[key.lower()] = plain_value(given[key])
        except (OSError, TypeError):
            continue
    return found


def decoded(field: Field, dtype: np.dtype[Any], own: Mapping[str, Any], is_netcdf: bool) -> Field:
    """A variable's values and unit, by its `own` attributes. Missing values are stated as stored, before scaling."""
    field = replace(field, unit=str(own.get("unit", own.get("units", ""))))
    if dtype == "S1" and len(field.shape) == 2:  # strings, as rows of characters
        return Field(field.shape[:1], lambda rows: np.array([row.tobytes().rstrip(b"\0") for row in field.read(rows)]))
    if dtype.kind not in "iuf":
        return field
    unsigned = dtype.kind == "i" and str(own.get("_unsigned", "")).lower() == "true"

    def as_read(values: Any) -> Array:
        values = np.asarray(values)
        if unsigned:
            return values.astype(dtype).view(dtype.str.replace("i", "u"))
        return values.astype(dtype, copy=False) if dtype.kind == "f" else values

    def stated(*keys: str) -> list[Any]:
        values = [np.ravel(own[key]) for key in keys if key in own]
        return [value for part in values if part.dtype.kind in "iuf" for value in as_read(part)]

    blanks = stated("_fillvalue", "missing_value")
    if is_netcdf and "_fillvalue" not in own and not unsigned and dtype.str[1:] in _DEFAULT_FILL:
        blanks.append(as_read(_DEFAULT_FILL[dtype.str[1:]]))
    valid = stated("valid_range")
    if len(valid) != 2:
        valid = [*(stated("valid_min") or [-np.inf]), *(stated("valid_max") or [np.inf])]
    values = replace(field, read=lambda rows: as_read(field.read(rows))) if unsigned else field
    limits = valid if np.isfinite(valid).any() else None
    return unpacked(values, own.get("scale_factor", 1), own.get("add_offset", 0), blanks, limits)


def read_classic_netcdf(path: Path) -> Table:
    from scipy.io import netcdf_file

    def read(name: str, rows: Any) -> Array:
        with netcdf_file(path) as file:
            return np.array(file.variables[name].data[rows])

    with netcdf_file(path) as file:
        meta = attributes_of(file._attributes)
        # No reference to the mapped data may outlive the file.
        described = {name: (v.shape, v.data.dtype, attributes_of(v._attributes)) for name, v in file.variables.items()}
    meta |= {name.lower(): plain_value(read(name, ())) for name, (shape, *_) in described.items() if not shape}
    fields = {
        name: replace(decoded(Field(shape, partial(read, name)), dtype, own, True), meta=meta | own)
        for name, (shape, dtype, own) in described.items()
        if shape
    }
    return Table(str(path), fields, meta)

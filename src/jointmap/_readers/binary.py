"""Tables in FITS, HDF5 and NumPy files. Large columns are read a slice at a time."""

import io
import struct
import warnings
import zipfile
from collections.abc import Callable, Collection
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .table import Field, Table, as_text
from .text import from_astropy

_SMALL_ROWS = 2**17


def _raw_field(path: Path, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Field:
    """A C-ordered array on disk. It is read, not mapped, so it leaves memory when it is done with."""
    row_size = int(np.prod(shape[1:]))
    if offset + dtype.itemsize * row_size * shape[0] > path.stat().st_size:
        raise InputError(f"{path} is truncated")

    def read(rows: Any) -> Array:
        if isinstance(rows, tuple):  # a stretch of one row
            first, stop, _ = rows[1].indices(shape[1])
            return np.fromfile(path, dtype, stop - first, offset=offset + (rows[0] * row_size + first) * dtype.itemsize)
        first, stop, _ = rows.indices(shape[0])
        values = np.fromfile(path, dtype, (stop - first) * row_size, offset=offset + first * row_size * dtype.itemsize)
        return values.reshape(-1, *shape[1:])

    return Field(shape, read)


def _members(whole: Field, dtype: np.dtype[Any]) -> dict[str, Field]:
    """The fields of an array of records."""

    def read(name: str, rows: Any) -> Array:
        return whole.read(slice(None))[name][rows] if isinstance(rows, tuple) else whole.read(rows)[name]

    return {name: Field(whole.shape + dtype[name].shape, partial(read, name)) for name in dtype.names or ()}


def _scaled(field: Field, unit: str, scale: float = 1, zero: float = 0, blank: object = None) -> Field:
    def read(rows: Any) -> Array:
        stored = field.read(rows)
        values = stored if scale == 1 and zero == 0 else stored.astype(float) * scale + zero
        return values if blank is None else np.where(stored == blank, np.nan, values)

    return Field(field.shape, read, unit)


def read_fits(path: Path, data: bytes | None, wanted: Collection[str]) -> Table:
    """The extension that has the most of the `wanted` columns; the longest, if several do."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(path if data is None else io.BytesIO(data), memmap=False) as file:
            tables = [hdu for hdu in file if isinstance(hdu, (fits.BinTableHDU, fits.TableHDU))]
            if not tables:
                raise InputError(f"{path} has no table extension, or is truncated")

            def merit(hdu: Any) -> tuple[int, int]:
                names = [str(name) for name in hdu.header["TTYPE*"].values()]
                found = [Table("", {name: Field.of(np.empty(0))}).find(*wanted) for name in names]
                return sum(map(bool, found)), hdu.header["NAXIS2"]

            hdu = max(tables, key=merit)
            offset = hdu.fileinfo()["datLoc"]
            if offset + hdu.size > (path.stat().st_size if data is None else len(data)):
                raise InputError(f"{path} is truncated")
            meta = {k.lower(): v for header in (file[0].header, hdu.header) for k, v in header.items()}
            n_rows = hdu.header["NAXIS2"]
            if data is None and n_rows > _SMALL_ROWS and isinstance(hdu, fits.BinTableHDU):
                dtype = hdu.columns.dtype.newbyteorder(">")
                stored = _members(_raw_field(path, offset, dtype, (n_rows,)), dtype)
                fields = {c.name: _fits_field(c, stored[c.name], raw=True) for c in hdu.columns}
            else:
                fields = {c.name: _fits_field(c, Field.of(np.array(hdu.data[c.name])), raw=False) for c in hdu.columns}
    return Table(str(path), fields, meta)


def _fits_field(column: Any, field: Field, raw: bool) -> Field:
    scale, zero, unit = column.bscale or 1, column.bzero or 0, column.unit or ""
    blank = column.null if isinstance(column.null, int) else None
    if not raw:  # astropy has scaled it
        return _scaled(field, unit, blank=None if blank is None else blank * scale + zero)
    if column.format.endswith("L"):
        return Field(field.shape, lambda rows: field.read(rows) == ord("T"))
    return _scaled(field, unit, scale, zero, blank)


def hdf5_field(path: Path, dataset: Any) -> Field:
    import h5py

    offset, name = dataset.id.get_offset(), dataset.name
    if offset is not None and dataset.dtype.kind in "biuf" and dataset.file.filename == str(path):
        return _raw_field(path, offset, dataset.dtype, dataset.shape)

    def read(rows: Any) -> Array:
        try:
            with h5py.File(path, "r") as file:
                return np.asarray(file[name][rows])
        except OSError as error:
            raise InputError(f"{path}: cannot read {name}: {error}") from None

    return Field(dataset.shape, read)


def _attribute(value: Any) -> Any:
    value = np.asarray(value)
    single = value.item() if value.size == 1 else value
    return as_text(single) if isinstance(single, (bytes, str)) else single


def read_hdf5(path: Path, file: Any) -> Table:
    """Every dataset is a column, named by its path, and every member of a compound one."""
    import h5py

    fields: dict[str, Field] = {}
    meta = {key.lower(): _attribute(value) for key, value in file.attrs.items()}

    def visit(name: str, item: Any) -> None:
        attributes = {key.lower(): _attribute(value) for key, value in item.attrs.items()}
        meta.update({key: value for key, value in attributes.items() if key not in meta})
        if not isinstance(item, h5py.Dataset) or "__table_column_meta__" in name or item.shape is None:
            return
        if item.shape == ():
            meta[name.rsplit("/")[-1].lower()] = _attribute(item[()])
        elif f"{name}.__table_column_meta__" in file:
            from astropy.table import Table as AstropyTable

            members = from_astropy(AstropyTable.read(file, path=name), "").fields
            fields.update({f"{name}/{key}": field for key, field in members.items()})
        elif item.dtype.names:
            members = _members(hdf5_field(path, item), item.dtype)
            fields.update({f"{name}/{key}": field for key, field in members.items()})
        else:
            fields[name] = _scaled(
                hdf5_field(path, item),
                str(attributes.get("unit", attributes.get("units", ""))),
                attributes.get("scale_factor", 1),
                attributes.get("add_offset", 0),
                attributes.get("_fillvalue"),
            )

    file.visititems(visit)
    return Table(str(path), fields, meta)


def _npy_fields(path: Path, name: str, stream: Any, start: int | None, load: Callable[[], Array]) -> dict[str, Field]:
    """`start` is where the stream lies in the file, if it lies there uncompressed."""
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    if dtype.hasobject:

        def refuse(rows: Any) -> Array:
            raise InputError(f"{path}: {name!r} holds pickled objects, which are never loaded")

        return {name: Field(shape or (1,), refuse)}
    if start is None or fortran or not shape:
        loaded = cache(load)
        field = Field(shape, lambda rows: loaded()[rows])
    else:
        field = _raw_field(path, start + stream.tell(), dtype, shape)
    return _members(field, dtype) if dtype.names else {name: field}


def read_npy(path: Path) -> Table:
    with path.open("rb") as stream:
        return Table(str(path), _npy_fields(path, "signal", stream, 0, partial(np.load, path)))


def read_npz(path: Path) -> Table:
    def load(name: str) -> Array:
        try:
            with np.load(path, allow_pickle=False) as file:
                return np.asarray(file[name])
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise InputError(f"{path}: {name!r} is damaged: {error}") from None

    fields: dict[str, Field] = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                raise InputError(f"{path} is a zip file or a workbook, not NPZ. Unpack it, or save as CSV.")
            name, start = member.filename.removesuffix(".npy"), None
            if member.compress_type == zipfile.ZIP_STORED and member.file_size > 8 * _SMALL_ROWS:
                raw.seek(member.header_offset + 26)  # the lengths of the local name and extra field
                start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            with archive.open(member) as stream:
                fields.update(_npy_fields(path, name, stream, start, partial(load, name)))
    meta = {name.lower(): _attribute(field.read(())) for name, field in fields.items() if not field.shape}
    return Table(str(path), {name: field for name, field in fields.items() if field.shape}, meta)

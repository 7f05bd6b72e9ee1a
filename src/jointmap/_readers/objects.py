"""astropy tables and pandas data frames, as tables of ours."""

from typing import Any

import numpy as np

from .._base import Array
from .table import Field, Table


def from_astropy(table: Any, source: str) -> Table:
    fields: dict[str, Field] = {}
    for name, column in table.columns.items():
        if hasattr(column, "transform_to"):
            fields |= _coordinates(name, column)
        elif hasattr(column, "unix"):
            fields[name] = Field.of(np.ma.filled(column.unix, np.nan), "unix")
        elif hasattr(column, "sec"):
            fields[name] = Field.of(np.asarray(column.sec), "s")
        elif hasattr(column, "dtype"):
            values = np.asarray(getattr(column, "unmasked", column))
            if np.any(getattr(column, "mask", False)) and values.dtype.kind in "biuf":
                values = np.where(column.mask, np.nan, values)
            fields[name] = Field.of(values, str(column.unit or ""))
    return Table(source, fields, {str(key).lower(): value for key, value in table.meta.items()})


def _coordinates(name: str, place: Any) -> dict[str, Field]:
    """Galactic ones stay so, horizontal ones are az and el, and all others become ICRS."""
    kept = {"galactic": ("glon", "glat"), "altaz": ("az", "el")}
    lon, lat = kept.get(place.frame.name, ("ra", "dec"))
    angles = (place if place.frame.name in kept else place.icrs).spherical
    return {f"{name}/{lon}": Field.of(angles.lon.deg, "deg"), f"{name}/{lat}": Field.of(angles.lat.deg, "deg")}


def series_values(series: Any) -> Array:
    """Dates in UTC, numbers with NaN where they are missing, and anything else as text."""
    if series.dtype.kind == "M" and series.dt.tz is not None:
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    if len(series) and isinstance(series.iloc[0], (list, np.ndarray)):
        return np.stack(series.to_list())
    return series.astype(object).where(series.notna(), "").to_numpy().astype(str)


def from_pandas(frame: Any, source: str) -> Table:
    """Named levels of the index are columns too, and an unnamed one of dates is the time."""
    fields = {}
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "mM":
            fields["datetime" if name is None else str(name)] = Field.of(series_values(index.to_series()))
    fields |= {str(name): Field.of(series_values(series)) for name, series in frame.items()}
    return Table(source, fields, {str(key).lower(): value for key, value in frame.attrs.items()})

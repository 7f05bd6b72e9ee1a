"""A table of any format, and how its columns are found by name."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._timestream import Column, Lazy

_UNIT_IN_NAME = re.compile(r"(.*?)[\s_]*(?:\[(.*)\]|\((.*)\)|\s*/\s*(deg|rad|s|hz))", re.I | re.S)
_UNIT_SUFFIX = re.compile(r"(.+)[\s_](deg|degrees|arcmin|arcsec|rad|radians|s|sec|ms|mjd|jd|hz|k|mk|uk)", re.I)


@dataclass(frozen=True)
class Field:
    """A column, or a 2-d array. `read(rows)` slices the first axis; nothing is read before."""

    shape: tuple[int, ...]
    read: Callable[[Any], Array]
    unit: str = ""
    text: Callable[[], Array] | None = None  # the cells as written, where the file is text

    @classmethod
    def of(cls, values: Array, unit: str = "") -> "Field":
        return cls(values.shape, values.__getitem__, unit)


@dataclass(frozen=True)
class Table:
    source: str
    fields: Mapping[str, Field]
    meta: Mapping[str, Any] = field(default_factory=dict)  # keys in lower case

    def find(self, *names: str) -> str | None:
        """The column with the first of these names, whatever its case, padding or stated unit."""
        for name in names:
            for form in (str, simplify, lambda text: simplify(split_unit(text)[0])):
                wanted = name if form is str else simplify(name)
                found = [n for n in self.fields if wanted in (form(n), form(n.rsplit("/")[-1]))]
                if len(found) > 1:
                    raise InputError(f"{self.source}: {name!r} could be any of {quoted(found)}. Name one exactly.")
                if found:
                    return found[0]
        return None

    def require(self, name: str, *aliases: str, purpose: str = "") -> str:
        if (found := self.find(name, *aliases)) is None:
            raise InputError(f"{self.source} has no column {name!r}{purpose}. It has {quoted(self.fields)}.")
        return found

    def unit(self, name: str) -> str:
        return (self.fields[name].unit or split_unit(name)[1]).strip()

    def column(self, name: str, series: int | None = None) -> Column:
        """A lazy column. In a 2-d array the long axis is time, and `series` picks from the other."""
        shape, read = self.fields[name].shape, self.fields[name].read
        if len(shape) == 1:
            return Lazy(shape[0], read)
        if len(shape) != 2 or (min(shape) != 1 and (series is None or series >= min(shape))):
            raise InputError(f"{self.source}: column {name!r} has shape {shape}, not one value a sample")
        which = 0 if min(shape) == 1 else series
        if shape[0] >= shape[1]:
            return Lazy(shape[0], lambda rows: read(rows)[:, which])
        return Lazy(shape[1], lambda rows: read((which, rows)))

    def numbers(self, name: str, series: int | None = None) -> Column:
        column = self.column(name, series)
        first = column[:1]
        if first.dtype.kind in "biuf":
            return column
        if first.dtype.kind in "SUO":
            from .cells import parse_numbers

            return parse_numbers(self.labels(name).tolist(), f"{self.source}, column {name!r}")
        raise InputError(f"{self.source}: column {name!r} holds {first.dtype}, not real numbers")

    def labels(self, name: str) -> Array:
        """The column as text."""
        text = self.fields[name].text
        values = text() if text else np.asarray(self.column(name))
        distinct, index = np.unique(values, return_inverse=True)
        return np.array([as_text(value) for value in distinct.tolist()], dtype=str)[index]


def as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return re.sub(r"[\x00-\x1f\x7f]", " ", text).strip()


@lru_cache(maxsize=4096)
def simplify(name: str) -> str:
    return re.sub(r"[\s_.-]+", "_", name.strip().casefold())


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """'ra [deg]', 'Time (s)' and 'psi_rad' as a name and a unit."""
    name = name.strip()
    if (match := _UNIT_IN_NAME.fullmatch(name)) and match[1]:
        return match[1], match[2] or match[3] or match[4] or ""
    if match := _UNIT_SUFFIX.fullmatch(name):
        return match[1], match[2]
    return name, ""


def quoted(names: Iterable[str]) -> str:
    listed = [repr(name) for name in names]
    return ", ".join(listed[:40]) + (", ..." if len(listed) > 40 else "") or "no columns"

"""Turn a table's columns into timestreams, by the role of each."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .._timestream import Column, Lazy, Timestream, derive
from .._units import frame_named, required_factor
from .cells import parse_dates
from .table import Table, quoted, simplify, split_unit

ALIASES = {
    "signal": ("tod", "data"),
    "time": ("times", "t", "timestamp", "mjd", "jd", "unix", "unix_time", "utc", "datetime", "date"),
    "lon": ("ra", "raj2000", "glon", "elon", "longitude"),
    "lat": ("dec", "decj2000", "dej2000", "glat", "elat", "latitude"),
    "theta": (), "phi": (),
    "pixel": ("pix", "pixels", "ipix"),
    "psi": (),
    "az": ("azimuth",), "el": ("elevation",),
    "hwp": ("hwp_angle",),
    "flag": ("flags",),
    "good": ("valid",),
    "detector": ("det",),
    "segment": (),
    "dipole": (),
    "velocity": (), "vx": (), "vy": (), "vz": (),
}  # fmt: skip
_FRAME_OF_NAME = {"ra": "equatorial", "raj2000": "equatorial", "glon": "galactic", "elon": "ecliptic"}
_POINTINGS = (("lon", "lat"), ("theta", "phi"), ("pixel",))
_UNIX_EPOCH_DAYS = {"mjd": 40587.0, "jd": 2440587.5}
_ABSOLUTE_UNIX_S = (3e8, 4.2e9)  # 1979 to 2103

Choices = dict[str, list[str]]


def parse_columns(columns: str | Mapping[str, str | Sequence[str]] | None) -> Choices:
    """'ROLE=NAME,...', or the same as a mapping. An empty name switches a role off."""
    pairs: list[tuple[str, str]] = []
    if isinstance(columns, str):
        for part in filter(str.strip, columns.split(",")):
            role, equals, name = part.partition("=")
            if not equals and not (pairs and pairs[-1][0].strip() == "signal"):
                raise InputError(f"--columns takes ROLE=NAME pairs, and {part!r} is not one")
            pairs.append((role, name) if equals else ("signal", role))
    else:
        for role, names in (columns or {}).items():
            pairs += [(role, name) for name in ([names] if isinstance(names, str) else names)]
    choices: Choices = {}
    for given, name in pairs:
        role = next((r for r, also in ALIASES.items() if simplify(given) in (r, *also)), "")
        if not role:
            close = difflib.get_close_matches(given.lower(), ALIASES, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The roles are {', '.join(ALIASES)}."
            raise InputError(f"{given!r} is not a column role. {hint}")
        if role in choices and role != "signal":
            raise InputError(f"the role {role!r} is given twice; only signal may be")
        choices[role] = list(dict.fromkeys([*choices.get(role, []), name.strip()]))
    return choices


def wanted_names(choices: Choices) -> list[str]:
    return [n for role, also in ALIASES.items() for n in choices.get(role, [role, *also]) if n]


def _glimpse(column: Column) -> Array:
    """Finite values from all along a column, without reading all of a long one."""
    n = len(column)
    starts = range(0, n, max(n // 16, 4096))
    values = np.concatenate([np.empty(0), *(column[i : i + 4096] for i in starts)])
    return values[np.isfinite(values)]


def _linear(column: Column, scale: float, origin: float = 0.0) -> Column:
    if scale == 1 and origin == 0:
        return column
    return derive(lambda values: (values.astype(float) - origin) * scale, column)


@dataclass
class _Reader:
    table: Table
    choices: Choices
    warnings: list[str] = field(default_factory=list)

    def name(self, role: str) -> str | None:
        if role in self.choices:
            given = self.choices[role][0]
            return self.table.require(given, purpose=f" (for {role})") if given else None
        claimed = {self.table.find(name) for names in self.choices.values() for name in names if name}
        found = self.table.find(role, *ALIASES[role])
        return None if found in claimed else found

    def where(self, name: str) -> str:
        return f"{self.table.source}, column {name!r},"

    def time(self) -> dict[str, Any]:
        if (name := self.name("time")) is None:
            return {}
        column = self.table.column(name)
        if column[:1].dtype.kind in "SUOM":
            cells = np.asarray(column) if column[:1].dtype.kind == "M" else self.table.labels(name)
            return {"time_s": parse_dates(cells, self.where(name)[:-1]), "absolute_time": True}
        column = self.table.numbers(name)
        values = _glimpse(column)
        middle = float(np.median(values)) if len(values) else 0.0
        unit = self.table.unit(name).lower()
        days = "mjd" if 15000 < middle < 90000 else "jd" if 2.4e6 < middle < 2.5e6 else ""
        if simplify(split_unit(name)[0]) in _UNIX_EPOCH_DAYS and unit in ("", "d", "day", "days"):
            unit = simplify(split_unit(name)[0])
        elif days and unit in ("d", "day", "days"):
            unit = days
        elif days and not unit and len(steps := np.diff(np.unique(values))) and np.median(steps) < 5e-4:
            unit = days
            self.warnings.append(f"The times in {name!r} have no unit, and were taken as {days.upper()}.")
        scale = required_factor(unit or "s", "time", self.where(name))
        origin = _UNIX_EPOCH_DAYS.get(unit, 0.0)
        absolute = bool(origin) or _ABSOLUTE_UNIX_S[0] < middle * scale < _ABSOLUTE_UNIX_S[1]
        return {"time_s": _linear(column, scale, origin), "absolute_time": absolute}

    def angle(self, name: str, series: int | None, default: str) -> tuple[Column, float]:
        """A column, and the factor that takes it to degrees."""
        scale = required_factor(self.table.unit(name) or default, "angle", self.where(name))
        column = self.table.numbers(name, series)
        if column[:1].dtype.itemsize == 4 and column[:1].dtype.kind == "f":
            step_arcmin = 60 * scale * np.spacing(np.float32(np.abs(_glimpse(column)).max(initial=0)))
            if step_arcmin > 1:
                self.warnings.append(
                    f"The angles in {name!r} are single precision, and so large that they are rounded "
                    f"to {step_arcmin:.2g} arcmin. Promoting them cannot undo that."
                )
        return column, scale

    def _reach(self, name: str, column: Column) -> float:
        """The largest magnitude in a column that states no unit."""
        return np.nan if self.table.unit(name) else float(np.abs(_glimpse(column)).max(initial=0))

    def pointing(self, series: int | None) -> dict[str, Any]:
        asked = [roles for roles in _POINTINGS if any(self.choices.get(r, [""])[0] for r in roles)]
        found: dict[str, Any] = {}
        for roles in asked or _POINTINGS:
            names = [self.name(role) for role in roles]
            if roles == ("pixel",) and names[0]:
                found["pixel"] = self.table.numbers(names[0], series)
            elif all(names) and not found:
                found = self._coordinates(roles[0] == "lon", str(names[0]), str(names[-1]), series)
            elif any(names) and not found and (asked or self.name("pixel") is None):
                self.table.require(
                    roles[names.index(None)], purpose=f" to go with {any(names) and (names[0] or names[1])!r}"
                )
        return found

    def _coordinates(self, lon_lat: bool, first: str, second: str, series: int | None) -> dict[str, Any]:
        (a, a_scale), (b, b_scale) = (self.angle(n, series, "deg" if lon_lat else "rad") for n in (first, second))
        if not lon_lat:
            if self._reach(first, a) > 3.15 or (self._reach(second, b) > 13 and self._reach(second, b) <= 360):
                self.warnings.append(f"{first!r} and {second!r} were taken as radians, but look like degrees.")
            lat = derive(lambda theta: 90 - theta.astype(float) * a_scale, a)
            return {"lon_deg": _linear(b, b_scale), "lat_deg": lat}
        if self._reach(first, a) <= 6.2832 and self._reach(second, b) <= 1.5708:
            self.warnings.append(
                f"{first!r} and {second!r} were taken as degrees, but look like radians. State the unit "
                f"in the header, as in '{first} [rad]'."
            )
        frame = _FRAME_OF_NAME.get(simplify(split_unit(first.rsplit("/")[-1])[0]))
        return {"lon_deg": _linear(a, a_scale), "lat_deg": _linear(b, b_scale), "frame": frame}

    def optional(self, series: int | None, n_samples: int) -> dict[str, Any]:
        table, found = self.table, {}
        if name := self.name("psi"):
            psi, scale = self.angle(name, series, "rad")
            found["psi_rad"] = psi if scale == 180 / np.pi else _linear(psi, np.radians(scale))
            if 40 < self._reach(name, psi) <= 360:
                self.warnings.append(f"{name!r} was taken as radians, but looks like degrees.")
        for role, unit in (("az", "deg"), ("el", "deg"), ("hwp", "rad")):
            try:
                if name := self.name(role):
                    scale = required_factor(table.unit(name) or unit, "angle", self.where(name))
                    found[f"{role}_{unit}"] = _linear(
                        table.numbers(name, series), scale if unit == "deg" else np.radians(scale)
                    )
                    if len(found[f"{role}_{unit}"]) != n_samples:
                        del found[f"{role}_{unit}"]
                        raise InputError(f"{self.where(name)} does not have one value a sample")
            except InputError:
                if role in self.choices:  # a column that merely has such a name must not stop a map
                    raise
        flags = []
        if name := self.name("flag"):
            flags.append(table.numbers(name, series))
        if name := self.name("good"):
            flags.append(derive(lambda good: ~(np.abs(good) > 0), table.numbers(name, series)))
        if flags:
            found["flag"] = flags[0] if len(flags) == 1 else derive(lambda a, b: (a != 0) | b, *flags)
        if name := self.name("segment"):
            found["segment"] = _segment_labels(table, name)
        if name := self.name("dipole"):
            scale = required_factor(table.unit(name) or "K", "temperature", self.where(name))
            found["dipole_k"] = _linear(table.numbers(name, series), scale)
        whole, parts = self.name("velocity"), [self.name(role) for role in ("vx", "vy", "vz")]
        if all(parts) or (whole and min(table.fields[whole].shape) == 3):
            axes = [
                _linear(table.numbers(n, i), required_factor(table.unit(n) or "km/s", "speed", self.where(n)))
                for i, n in enumerate(map(str, parts if all(parts) else [whole] * 3))
            ]
            found["velocity_km_s"] = derive(lambda *xyz: np.stack(xyz, axis=1), *axes)
        return found


def _segment_labels(table: Table, name: str) -> Column:
    try:
        return table.numbers(name)
    except InputError:
        return table.labels(name)


def _rows_of(column: Any, rows: Array) -> Any:
    if isinstance(column, dict):
        return {name: _rows_of(values, rows) for name, values in column.items()}
    return column[rows] if isinstance(column, np.ndarray) else column


def table_timestreams(table: Table, choices: Choices, templates: Sequence[str]) -> list[Timestream]:
    reader = _Reader(table, choices)
    purpose = " (name it with --columns signal=NAME)"
    signals = [table.require(name, purpose=" (for signal)") for name in choices.get("signal", [])]
    signals = signals or [table.require("signal", *ALIASES["signal"], purpose=purpose)]
    shared: dict[str, Any] = {"source": table.source, **reader.time()}
    rates = [table.meta.get(k) for k in ("sample_rate_hz", "sample_rate", "sampling_rate_hz")]
    if "time_s" not in shared:
        shared["sample_rate_hz"] = next((float(r) for r in rates if isinstance(r, (int, float))), None)
    stated_frame = frame_named(table.meta.get("coordsys", table.meta.get("frame", "")))
    n_samples = len(table.column(signals[0], 0))
    plain = {**reader.pointing(0), **reader.optional(0, n_samples)}
    found = []
    for name in signals:
        shape = table.fields[name].shape
        n_series = min(shape) if len(shape) == 2 else 1
        label = "signal" if "signal" not in choices else split_unit(name.rsplit("/")[-1])[0]
        for series in range(n_series):
            own = {**reader.pointing(series), **reader.optional(series, n_samples)} if series else plain
            columns = {**shared, **own, "signal": table.numbers(name, series), "unit": table.unit(name)}
            columns["frame"] = stated_frame or own.get("frame")
            columns["templates"] = {
                t: table.numbers(table.require(t, purpose=" (a template)"), series) for t in templates
            }
            found.append((label if n_series == 1 else f"{label}_{series}", columns))
    if not {"lon_deg", "pixel", "dipole_k"} & plain.keys():
        raise InputError(
            f"{table.source} has no pointing columns (lon and lat, theta and phi, or pixel). It has "
            f"{quoted(table.fields)}. Name them with --columns lon=NAME,lat=NAME."
        )
    if len({label for label, _ in found}) < len(found):
        found = [(name, columns) for name, (_, columns) in zip(signals, found, strict=False)]
    if detectors := reader.name("detector"):
        found = _by_detector(found, table.labels(detectors))
    if table.meta.get("encoding_guessed") and not all(label.isascii() for label, _ in found):
        reader.warnings.append(f"{table.source} is not UTF-8. Its names were read as Windows-1252.")
    warnings = tuple(dict.fromkeys(reader.warnings))
    return [Timestream(**columns, detector=label, warnings=warnings) for label, columns in found]


def _by_detector(found: list[tuple[str, dict[str, Any]]], labels: Array) -> list[tuple[str, dict[str, Any]]]:
    """Split a long table by its detector column."""
    if len(labels) == len(found) != len(found[0][1]["signal"]):  # one name for each row of a 2-d signal
        return [(str(label), columns) for label, (_, columns) in zip(labels, found, strict=True)]
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    split = []
    for label, columns in found:
        loaded = {k: np.asarray(v) if isinstance(v, Lazy) else v for k, v in columns.items()}
        loaded["templates"] = {k: np.asarray(v) for k, v in columns["templates"].items()}
        for name, rows in zip(names.tolist(), np.split(order, starts[1:]), strict=True):
            split.append((name if len(found) == 1 else f"{name}/{label}", _rows_of(loaded, rows)))
    return split

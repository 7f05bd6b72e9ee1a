"""Read timestreams from any supported file, or from a table in memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import listed
from .._errors import InputError, require_choice
from .._settings import PathName
from .._timestream import Timestream
from .choices import Choices, names_for, parse_columns, with_stated_units
from .files import is_hdf5, read_file, reading
from .folders import MAYBE_DATA, as_paths, expand, passed_over
from .litebird import read_litebird, signal_fields
from .objects import from_astropy, from_pandas
from .parts import signal_parts
from .roles import table_timestreams
from .table import Table, glimpse
from .toast import is_toast, read_toast


class Part(NamedTuple):
    """One table of a file, as it was read."""

    name: str
    streams: list[Timestream]
    roles: Mapping[str, str]  # each role's column
    table: Table | None = None


@dataclass(frozen=True)
class _Request:
    choices: Choices
    templates: Sequence[str]
    flag_mask: int | None
    cells: str | None
    frame: str | None


def read_timestreams(
    paths: PathName | Iterable[PathName] | Any,
    *,
    columns: str | Mapping[str, str | Sequence[str]] | None = None,
    sample_rate_hz: float | None = None,
    frame: str | None = None,
    templates: Sequence[str] = (),
    flag_mask: int | None = None,
    cells: str | None = None,
) -> list[Timestream]:
    """One timestream for each detector in each table. Large columns stay on disk until used.

    Args:
        paths: Tables (text, FITS, HDF5, netCDF, NPZ, Parquet, xlsx), TOAST or litebird_sim files, or folders of
            them. A pandas DataFrame or an astropy Table works too.
        columns: The column for each role, as a mapping or as "ROLE=NAME,...". NAME[UNIT] states its unit.
        sample_rate_hz: The rate of files that have no times.
        frame: The pointing's frame: "galactic", "equatorial" or "ecliptic".
        templates: Further columns to read, as templates.
        flag_mask: The flag bits that count in TOAST and litebird_sim files.
        cells: What a row of a 2-d signal holds: "detectors", or consecutive "samples". By default the pointing tells.
    """
    parts = read_parts(paths, columns, sample_rate_hz, frame, templates, flag_mask, cells)
    return [stream for part in parts for stream in part.streams]


def read_parts(
    paths: Any,
    columns: str | Mapping[str, str | Sequence[str]] | None = None,
    sample_rate_hz: float | None = None,
    frame: str | None = None,
    templates: Sequence[str] = (),
    flag_mask: int | None = None,
    cells: str | None = None,
) -> list[Part]:
    if cells is not None:
        require_choice("cells", cells, ("detectors", "samples"))
    request = _Request(parse_columns(columns), list(templates), flag_mask, cells, frame)
    if hasattr(paths, "columns"):
        table = from_astropy(paths, "the table") if hasattr(paths, "meta") else from_pandas(paths, "the DataFrame")
        parts = _table_parts(table, request)
    else:
        parts = _file_parts(as_paths(paths), request)
    if not any(part.streams for part in parts):
        raise InputError("the input has no samples")

    def as_asked(stream: Timestream) -> Timestream:
        if frame is not None and stream.frame not in (None, frame):
            conflict = f"The pointing looks {stream.frame}, but was taken as {frame}, as asked."
            stream = replace(stream, warnings=(*stream.warnings, conflict))
        rate_hz = stream.sample_rate_hz if sample_rate_hz is None else sample_rate_hz
        return replace(stream, frame=frame or stream.frame, sample_rate_hz=rate_hz)

    return [part._replace(streams=[as_asked(stream) for stream in part.streams]) for part in parts]


def _noted(parts: list[Part], note: str) -> list[Part]:
    return [part._replace(streams=[replace(s, notes=(*s.notes, note)) for s in part.streams]) for part in parts]


def _file_parts(given: list[Path], request: _Request) -> list[Part]:
    parts, left, files = [], passed_over(given), expand(given)
    for path in files:
        optional = len(files) > 1 and path.suffix.lower() in MAYBE_DATA and path not in given
        if found := _read_one(path, request, optional):
            parts += found
        else:
            left.append(path)
    if left:
        return _noted(
            parts, f"Passed over in the folder: {listed([p.name for p in left])}. Name a file to have it read."
        )
    return parts


def _read_one(path: Path, request: _Request, optional: bool) -> list[Part]:
    """An `optional` file with no signal gives nothing."""
    if is_hdf5(path):
        import h5py

        with reading(path), h5py.File(path, "r") as file:
            reader, default = (read_toast, "signal") if is_toast(file) else (read_litebird, "tod")
            if is_toast(file) or signal_fields(file):
                if others := set(request.choices) - {"signal"}:
                    raise InputError(f"{path} has a fixed layout, so only signal can be chosen, not {min(others)}")
                fields = request.choices.get("signal", [default])
                streams = reader(path, file, fields, request.templates, request.flag_mask)
                name = f"{path} ({'TOAST' if is_toast(file) else 'litebird_sim'})"
                return [Part(name, streams, {"signal": ", ".join(fields)})]
    table = read_file(path)
    if optional and not any(table.find_all(name.split("[")[0]) for name in names_for("signal", request.choices)):
        return []
    with reading(path):
        return _table_parts(table, request)


def _table_parts(table: Table, request: _Request) -> list[Part]:
    if request.flag_mask is not None:
        raise InputError(f"{table.source} is a table, where any non-zero flag is bad; --flag-mask does not apply")
    table, choices = with_stated_units(table, request.choices)
    for name in choices.get("signal", []):
        if not table.find_all(name):
            table.require(name, purpose=" (for signal)")
    found = {}
    for home, part in signal_parts(table, choices, request.templates).items():
        own = (
            choices | {"signal": [n for n in choices["signal"] if part.find_all(n)]} if "signal" in choices else choices
        )
        streams, roles = table_timestreams(part, own, request.templates, request.cells, request.frame)
        found[home] = Part(f"{table.source} {home.rstrip('/')}".strip(), streams, roles, part)
    return list(found.values()) if len(found) == 1 else _told_apart(found)


def _namings(homes: list[str]) -> Iterator[list[str]]:
    """Ways to name the tables' detectors, from all alike to all different."""
    pieces = [home.rstrip("/").replace(".", "/").split("/") for home in homes]
    yield [""] * len(homes)
    for k in range(min(map(len, pieces))):
        yield [own[k] for own in pieces]
    yield [home.rstrip("/") for home in homes]


def _told_apart(parts: dict[str, Part]) -> list[Part]:
    """Tables at different times are one detector's scans. Those that overlap in time, or have none, are detectors."""
    spans: list[Any] = []
    for number, part in enumerate(parts.values()):
        for stream in part.streams:
            times = np.empty(0) if stream.time_s is None else np.append(glimpse(stream.time_s), stream.time_s[-1:])
            spans.append((number, stream.detector, *((np.nanmin(times), np.nanmax(times)) if len(times) else (0, 1))))
    for names in _namings(list(parts)):
        ordered = sorted(((names[number], detector), start, stop) for number, detector, start, stop in spans)
        if not any(a[0] == b[0] and b[1] < a[2] for a, b in pairwise(ordered)):
            break
    renamed = [
        part._replace(
            streams=[
                replace(s, detector=f"{name}/{s.detector}".removesuffix("/signal") if name else s.detector)
                for s in part.streams
            ]
        )
        for name, part in zip(names, parts.values(), strict=True)
    ]
    kind = f"the detectors {listed(sorted(set(names)))}" if any(names) else "scans at different times"
    choice = next(iter(parts.values())).roles["signal"].split(", ")[0]
    return _noted(renamed, f"{len(parts)} tables were read, as {kind}. Choose one as in --columns signal={choice}.")

"""Read timestreams from any supported file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from .._errors import InputError
from .._settings import PathName
from .._timestream import Timestream
from .files import expand, is_hdf5, read_table, reading
from .litebird import read_litebird, signal_fields
from .roles import Choices, parse_columns, table_timestreams, wanted_names
from .toast import is_toast, read_toast


def read_timestreams(
    paths: PathName | Iterable[PathName],
    *,
    columns: str | Mapping[str, str | Sequence[str]] | None = None,
    sample_rate_hz: float | None = None,
    frame: str | None = None,
    templates: Sequence[str] = (),
    flag_mask: int | None = None,
) -> list[Timestream]:
    """One timestream for each detector in each file. Large columns stay on disk until used.

    Args:
        paths: Tables (text, FITS, HDF5, NPZ), TOAST or litebird_sim files, or folders of them.
        columns: The column for each role, as a mapping or as "ROLE=NAME,...".
        sample_rate_hz: The rate of files that have no times.
        frame: The pointing's frame: "galactic", "equatorial" or "ecliptic".
        templates: Further columns to read, as templates.
        flag_mask: The flag bits that count in TOAST and litebird_sim files.
    """
    choices = parse_columns(columns)
    streams = []
    for path in expand(paths):
        for stream in _read_file(path, choices, list(templates), flag_mask):
            if sample_rate_hz is not None:
                stream = replace(stream, sample_rate_hz=sample_rate_hz)
            if frame is not None and stream.frame not in (None, frame):
                conflict = f"The pointing looks {stream.frame}, but was taken as {frame}, as asked."
                stream = replace(stream, warnings=(*stream.warnings, conflict))
            streams.append(replace(stream, frame=frame or stream.frame))
    if not streams:
        raise InputError("the input has no samples")
    return streams


def _read_file(path: Path, choices: Choices, templates: list[str], flag_mask: int | None) -> list[Timestream]:
    if is_hdf5(path):
        import h5py

        with reading(path), h5py.File(path, "r") as file:
            reader, default = (read_toast, "signal") if is_toast(file) else (read_litebird, "tod")
            if is_toast(file) or signal_fields(file):
                if others := set(choices) - {"signal"}:
                    raise InputError(f"{path} has a fixed layout, so only signal can be chosen, not {min(others)}")
                return reader(path, file, choices.get("signal", [default]), templates, flag_mask)
    if flag_mask is not None:
        raise InputError(f"{path} is a table, where any non-zero flag is bad; --flag-mask does not apply")
    table = read_table(path, [*wanted_names(choices), *templates])
    with reading(path):
        return table_timestreams(table, choices, templates)

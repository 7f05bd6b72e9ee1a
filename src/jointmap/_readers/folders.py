"""Find the data files in folders."""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

from .._errors import InputError
from .._settings import PathName

# Logs and housekeeping often lie beside the data in these formats, so such a file need not be a timestream.
MAYBE_DATA = {".xlsx", ".parquet", ".pq", ".nc", ".nc4", ".cdf"}
_DATA = {".csv", ".tsv", ".txt", ".dat", ".ecsv", ".fits", ".fit", ".fts", ".h5", ".hdf5", ".hdf", ".npz", ".npy"}
_COMPRESSED = {".gz", ".bz2", ".xz", ".fz"}


def as_paths(paths: PathName | Iterable[PathName]) -> list[Path]:
    return [Path(path) for path in ([paths] if isinstance(paths, (str, PathLike)) else paths)]


def expand(paths: PathName | Iterable[PathName]) -> list[Path]:
    """The files, and the data files under the folders, each once and in a fixed order."""
    found: dict[Path, Path] = {}
    for path in as_paths(paths):
        if not path.exists():
            raise InputError(f"{path} does not exist")
        files = list(filter(_is_data, _files_under(path))) if path.is_dir() else [path]
        if not files:
            raise InputError(f"the folder {path} has no data files ({', '.join(sorted(_DATA | MAYBE_DATA))})")
        found.update({file.resolve(): file for file in files})
    return [found[key] for key in sorted(found)]


def passed_over(paths: list[Path]) -> list[Path]:
    """The files under the folders whose names are not those of data."""
    return sorted(
        file for path in paths if path.is_dir() for file in _files_under(path) if not (_is_data(file) or file in paths)
    )


def _is_data(path: Path) -> bool:
    suffix = (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).suffix
    return suffix.lower() in _DATA | MAYBE_DATA


def _files_under(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.lower().startswith((".", "~$", "readme", "licen")):
            continue
        if path.is_dir() and not (path / "summary.json").exists():  # not our own results
            yield from _files_under(path)
        elif path.is_file():
            yield path

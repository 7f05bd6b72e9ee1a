"""Open any input file by its content, whatever its name."""

import bz2
import gzip
import hashlib
import lzma
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from .._errors import InputError
from .._settings import PathName
from .binary import read_fits, read_hdf5, read_npy, read_npz
from .table import Table
from .text import read_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HASHED_BYTES = 2**22
_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".ecsv", ".fits", ".fit", ".h5", ".hdf5", ".hdf", ".npz", ".npy"}


def expand(paths: PathName | Iterable[PathName]) -> list[Path]:
    """The files, and the data files under the folders, each once and in a fixed order."""
    found: dict[Path, Path] = {}
    for path in map(Path, [paths] if isinstance(paths, (str, PathLike)) else paths):
        if not path.exists():
            raise InputError(f"{path} does not exist")
        files = list(_data_files(path)) if path.is_dir() else [path]
        if not files:
            raise InputError(f"the folder {path} has no data files ({', '.join(sorted(_DATA_SUFFIXES))})")
        found.update({file.resolve(): file for file in files})
    return [found[key] for key in sorted(found)]


def _data_files(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.lower().startswith((".", "~$", "readme", "licen")):
            continue
        if path.is_dir() and not (path / "summary.json").exists():  # not our own results
            yield from _data_files(path)
        elif path.is_file() and _DATA_SUFFIXES.intersection(s.lower() for s in path.suffixes[-2:]):
            yield path


@contextmanager
def reading(path: PathName) -> Iterator[None]:
    """Turn a library's complaint about a file into one error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None


def is_hdf5(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        head = file.read(520)
    return head.startswith(_HDF5) or head[512:] == _HDF5


def read_table(name: PathName, wanted: Collection[str] = ()) -> Table:
    """`wanted` column names pick the extension of a FITS file."""
    path = Path(name)
    with reading(path):
        if is_hdf5(path):
            import h5py

            with h5py.File(path, "r") as file:
                return read_hdf5(path, file)
        with path.open("rb") as stream:
            head = stream.read(16)
        data = None
        for magic, decompress in _DECOMPRESSORS.items():
            if head.startswith(magic):
                head = data = decompress(path.read_bytes())
        if head.startswith(b"SIMPLE  ="):
            return read_fits(path, data, wanted)
        if head.startswith(b"PK\x03\x04"):
            return read_npz(path)
        if head.startswith(b"\x93NUMPY"):
            return read_npy(path)
        return read_text(path.read_bytes() if data is None else data, str(path))


def sha256(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        # In a background thread each piece waits its turn for the GIL, so the pieces are large.
        digest, buffer = hashlib.sha256(), memoryview(bytearray(_HASHED_BYTES))
        while size := file.readinto(buffer):
            digest.update(buffer[:size])
        return digest.hexdigest()

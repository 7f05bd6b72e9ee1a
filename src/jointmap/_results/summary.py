"""summary.json, which makes a folder a result."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._base import counted
from .._errors import InputError
from .._readers.files import reading
from .._version import __version__
from .atomic import SUMMARY, check_destination, files_in, finish_pending, publish

FORMAT_VERSION = 2


def plain(value: Any) -> Any:
    """What strict JSON can hold: numbers that are not finite become null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple, np.ndarray)):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


class Summarised:
    """A result, with the entries of its summary that every caller should read."""

    summary: dict[str, Any]

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @property
    def warnings(self) -> list[str]:
        """Each means that the result may be wrong."""
        return list(self.summary["warnings"])

    @property
    def notes(self) -> list[str]:
        """What else is worth knowing."""
        return list(self.summary.get("notes", []))

    def _figure(self, figure: Any) -> None:
        """Draw the result."""
        raise NotImplementedError

    def _outline(self) -> str:
        raise NotImplementedError

    def plot(self) -> Any:
        """Draw the result on a new matplotlib figure, and return that."""
        from matplotlib import pyplot

        from .._plots.style import styled

        with styled():
            self._figure(figure := pyplot.figure(figsize=(9.0, 4.0), layout="constrained"))
        return figure

    def __repr__(self) -> str:
        state = counted(len(self.warnings), "warning") + ", NOT converged" * (not self.converged)
        return f"<{type(self).__name__}: {self._outline()}; {state}>"

    def _repr_html_(self) -> str:
        from .._plots.page import picture, rendered

        shown = picture("", self._figure, 3.4, 8.0, dpi=85)
        return rendered("notebook", self.summary, outline=f"{self._outline()}.", picture=shown)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What every job records. Each adds its own fields, and they become JSON here alone."""

    command: str
    converged: bool
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any]

    def as_json(self) -> dict[str, Any]:
        import ducc0
        import numba
        import scipy

        versions = {"jointmap": __version__} | {m.__name__: m.__version__ for m in (np, scipy, numba, ducc0)}
        return dict(plain({"format_version": FORMAT_VERSION, **vars(self), "versions": versions, "inputs": []}))


def write_result(folder: Path, summary: Mapping[str, Any], write: Callable[[Path], None]) -> None:
    """Publish what `write` puts in a folder, with the summary, as one."""

    def fill(scratch: Path) -> None:
        write(scratch)
        names = files_in(scratch)
        check_destination(folder, summary["command"], names, [item["path"] for item in summary["inputs"]])
        text = json.dumps(plain({**summary, "outputs": names}), indent=1, allow_nan=False)
        (scratch / SUMMARY).write_text(text + "\n", encoding="utf-8")

    publish(folder, fill)


def read_summary(folder: Path, command: str) -> dict[str, Any]:
    finish_pending(folder)
    if not (folder / SUMMARY).exists():
        raise InputError(f"{folder} has no {SUMMARY}, so it is not the result of `jointmap {command}`")
    with reading(folder / SUMMARY):
        summary = dict(json.loads((folder / SUMMARY).read_text(encoding="utf-8-sig")))
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {summary['format_version']}, which is newer than this "
                f"jointmap {__version__} reads ({FORMAT_VERSION}). Upgrade jointmap."
            )
        if summary["command"] != command:
            raise InputError(f"{folder} is the result of `jointmap {summary['command']}`, not of `{command}`")
    return summary

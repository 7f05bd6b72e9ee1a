"""The state of a long estimate on disk, so that the same job can resume."""

import json
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._estimation.fit import State
from .._model.findings import Findings
from .._readers.files import reading
from .._timestream import Lazy, Timestream
from .atomic import replacing
from .stored_model import noise_arrays, noise_from

_WORTH_SAVING_S = 2.0


def fingerprint(streams: list[Timestream], settings: Mapping[str, Any]) -> str:
    """Tells one job from another. Long columns are sampled: a resumed loop still ends on its own data."""
    check = zlib.crc32(json.dumps(settings, sort_keys=True, default=str).encode())
    for stream in streams:
        values = [getattr(stream, field.name) for field in fields(stream) if field.name != "templates"]
        for value in [*values, *stream.templates.values()]:
            if isinstance(value, (np.ndarray, Lazy)):
                starts = range(0, len(value), max(2**16, len(value) // 16))
                pieces = [str(len(value)).encode(), *(value[i : i + 2**16].tobytes() for i in starts)]
            else:
                pieces = [repr(value).encode()]
            for piece in pieces:
                check = zlib.crc32(piece, check)
    return f"{check:08x}"


class Checkpoint:
    """The state of a long estimate, saved at each iteration. `identify` names the job."""

    def __init__(self, path: Path, identify: Callable[[], str], writer: bool = True) -> None:
        self.path, self._identify, self._writer = path, cache(identify), writer
        self._began = time.monotonic()

    def save(self, state: State) -> None:
        if not self._writer or state.noise is None or time.monotonic() - self._began < _WORTH_SAVING_S:
            return
        plain = {
            "findings": asdict(state.findings),
            "phase": state.phase,
            "changes": state.changes,
            "history": state.history,
        }
        text = json.dumps({"job": self._identify(), **plain})
        arrays = {"state": text, "amplitudes": state.amplitudes, **noise_arrays(state.noise)}
        arrays |= {} if state.misfit is None else {"misfit": state.misfit}
        with replacing(self.path) as scratch:
            np.savez(scratch, **arrays)

    def load(self) -> State | None:
        """None if there is no checkpoint, or it is damaged, or it is another job's."""
        try:
            with reading(self.path), np.load(self.path, allow_pickle=False) as arrays:
                plain = json.loads(str(arrays["state"]))
                if plain["job"] != self._identify():
                    return None
                solved = arrays.get("misfit"), noise_from(arrays), arrays["amplitudes"]
                return State(
                    Findings.from_json(plain["findings"]), *solved, plain["phase"], plain["changes"], plain["history"]
                )
        except InputError:
            return None

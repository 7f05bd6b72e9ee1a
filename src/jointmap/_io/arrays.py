"""The solver's own objects as plain arrays in NPZ files: checkpoints, and a map's noise model."""

import json
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._estimation.fit import State
from .._model.blocks import Block
from .._model.design import Design, Panel
from .._model.findings import Findings
from .._model.noise import GroupNoise, Noise
from .._team import Team
from .._timestream import Lazy, Timestream
from .atomic import replacing
from .files import reading

_NOISE_ARRAYS = ("edges", "level", "band", "stretch", "zone", "loadings")
_SPARSE_PARTS = ("data", "indices", "indptr")
_WORTH_SAVING_S = 2.0


def _noise_arrays(noise: Noise) -> dict[str, Any]:
    return {f"noise{i}_{name}": getattr(g, name) for i, g in enumerate(noise.groups) for name in _NOISE_ARRAYS}


def _noise_from(arrays: Mapping[str, Any]) -> Noise:
    n_groups = sum(key.endswith("_edges") for key in arrays)
    return Noise(
        tuple(GroupNoise(**{name: arrays[f"noise{i}_{name}"] for name in _NOISE_ARRAYS}) for i in range(n_groups))
    )


class StoredModel(NamedTuple):
    """All that a map's covariance depends on. The design holds no signal."""

    design: Design
    noise: Noise
    means: Any  # the sparse matrix from bilinear nodes to the map's values; None if those are what was solved for


def write_model(path: Path, design: Design, noise: Noise, means: Any) -> None:
    arrays = _noise_arrays(noise)
    if means is not None:
        arrays |= {f"means_{part}": getattr(means, part) for part in _SPARSE_PARTS}
    arrays["sizes"] = [len(design.panels), design.n_pixels, design.n_stokes, design.n_templates, design.periodic]
    for i, panel in enumerate(design.panels):
        arrays[f"panel{i}_shape"] = [panel.group, *panel.signal.shape]
        arrays[f"panel{i}_starts"] = [block.start for block in panel.blocks]
        arrays[f"panel{i}_epochs"], arrays[f"panel{i}_gaps"] = panel.epochs, panel.gaps
        arrays[f"panel{i}_loose"], arrays[f"panel{i}_slack"] = panel.loose, panel.slack
        for j, block in enumerate(panel.blocks):
            arrays[f"panel{i}_index{j}"] = block.index
            if block.weight is not None:
                arrays[f"panel{i}_weight{j}"] = block.weight
    np.savez(path, **arrays)


def read_model(path: Path) -> StoredModel:
    from scipy.sparse import csr_array

    with reading(path), np.load(path, allow_pickle=False) as arrays:
        n_panels, n_pixels, n_stokes, n_templates, periodic = arrays["sizes"].tolist()
        panels = []
        for i in range(n_panels):
            group, *shape = arrays[f"panel{i}_shape"].tolist()
            blocks = tuple(
                Block(arrays[f"panel{i}_index{j}"], arrays.get(f"panel{i}_weight{j}"), start)
                for j, start in enumerate(arrays[f"panel{i}_starts"].tolist())
            )
            gaps, signal = arrays[f"panel{i}_gaps"], np.zeros(shape)
            loose = arrays.get(f"panel{i}_loose", gaps[:0]), arrays.get(f"panel{i}_slack", np.zeros(0))
            # The kernels do not check their indices.
            n_shared = n_pixels * n_stokes + n_templates
            if (
                gaps.min(initial=0) < 0
                or gaps.max(initial=0) >= signal.size
                or any(
                    len(b.index) != signal.size
                    or b.index.min() < 0
                    or b.start + (b.index.max() + 1) * b.width > n_shared
                    for b in blocks
                )
            ):
                raise InputError(f"{path} is damaged: an index is out of range")
            panels.append(Panel(group, arrays[f"panel{i}_epochs"], signal, gaps, blocks, *loose))
        design, means = Design(panels, n_pixels, n_stokes, n_templates, bool(periodic), Team()), None
        if "means_data" in arrays:
            means = csr_array(tuple(arrays[f"means_{part}"] for part in _SPARSE_PARTS), shape=(design.n_shared,) * 2)
            means.check_format()
        return StoredModel(design, _noise_from(arrays), means)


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
        plain = {"findings": asdict(state.findings), "turns": state.turns, "history": state.history}
        text = json.dumps({"job": self._identify(), **plain})
        arrays = {"state": text, "amplitudes": state.amplitudes, **_noise_arrays(state.noise)}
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
                found = plain["findings"]
                found |= {key: tuple(map(tuple, found[key])) for key in ("cuts", "spikes")}
                solved = arrays.get("misfit"), _noise_from(arrays), arrays["amplitudes"]
                return State(Findings(**found), *solved, plain["turns"], plain["history"])
        except InputError:
            return None

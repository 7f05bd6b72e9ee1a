"""A map's pointing and noise model, as plain arrays in an NPZ file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import Sparse
from .._errors import InputError
from .._model.blocks import Block
from .._model.design import Design
from .._model.noise import GroupNoise, Noise
from .._model.panel import Panel
from .._readers.files import reading
from .._team import Team

_NOISE_ARRAYS = ("edges", "level", "band", "stretch", "zone", "loadings")
_OPTIONAL = ("template_prior", "free")
_SPARSE_PARTS = ("data", "indices", "indptr")


def noise_arrays(noise: Noise) -> dict[str, Any]:
    return {f"noise{i}_{name}": getattr(g, name) for i, g in enumerate(noise.groups) for name in _NOISE_ARRAYS}


def noise_from(arrays: Mapping[str, Any]) -> Noise:
    n_groups = sum(key.endswith("_edges") for key in arrays)
    return Noise(
        tuple(GroupNoise(**{name: arrays[f"noise{i}_{name}"] for name in _NOISE_ARRAYS}) for i in range(n_groups))
    )


class StoredModel(NamedTuple):
    """All that a map's covariance depends on. The design holds no signal."""

    design: Design
    noise: Noise
    means: Sparse | None  # from bilinear nodes to the map's values; None if those are what was solved for


def write_model(path: Path, design: Design, noise: Noise, means: Sparse | None) -> None:
    arrays = noise_arrays(noise)
    arrays |= {name: value for name in _OPTIONAL if (value := getattr(design, name)) is not None}
    for name, matrix in (("means", means), ("links", design.links)):
        arrays |= {} if matrix is None else {f"{name}_{part}": getattr(matrix, part) for part in _SPARSE_PARTS}
    arrays["sizes"] = [len(design.panels), design.n_pixels, design.n_stokes, design.n_templates, design.periodic]
    for i, panel in enumerate(design.panels):
        arrays[f"panel{i}_shape"] = [panel.group, *panel.signal.shape]
        arrays[f"panel{i}_starts"] = [block.start for block in panel.blocks]
        arrays[f"panel{i}_epochs"], arrays[f"panel{i}_gaps"] = panel.epochs, panel.gaps
        arrays[f"panel{i}_loose"], arrays[f"panel{i}_slack"] = panel.loose, panel.slack
        for j, block in enumerate(own.in_full() for own in panel.blocks):
            arrays[f"panel{i}_index{j}"] = block.index
            if block.weight is not None:
                arrays[f"panel{i}_weight{j}"] = block.weight
    np.savez(path, **arrays)


def read_model(path: Path) -> StoredModel:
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
        design = Design(panels, n_pixels, n_stokes, n_templates, bool(periodic), Team())
        means = _sparse_from(arrays, "means", design.n_shared, n_rows=design.n_shared)
        links = _sparse_from(arrays, "links", design.n_shared)
        design = replace(design, links=links, **{name: arrays[name] for name in _OPTIONAL if name in arrays})
        return StoredModel(design, noise_from(arrays), means)


def _sparse_from(arrays: Mapping[str, Any], name: str, n_columns: int, n_rows: int | None = None) -> Sparse | None:
    from scipy.sparse import csr_array

    if f"{name}_data" not in arrays:
        return None
    data, indices, pointers = (arrays[f"{name}_{part}"] for part in _SPARSE_PARTS)
    matrix = csr_array((data, indices, pointers), shape=(n_rows or len(pointers) - 1, n_columns))
    matrix.check_format()
    return matrix

"""Templates that the data cannot tell from each other, or from the sky."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._errors import InputError
from .._model.design import Design
from .._model.layout import Layout
from .._model.terms.term import Label
from .._solvers.system import System
from .band_choice import smooth_bands

_SMALLEST_SHARE = 1e-6
_FREE_SHARE = 1e-4


class FreeModes(NamedTuple):
    """Modes of the sky that templates can stand in for. They are marginalised, and set to zero in the map."""

    modes: Array | None = None  # orthonormal rows
    described: tuple[str, ...] = ()
    templates: tuple[str, ...] = ()  # the user's that are involved


def require_distinct(names: list[str], weight: Array) -> None:
    """`weight` is the templates' weight matrix."""
    for name, own in zip(names, np.diag(weight), strict=True):
        if not own > 0:
            raise InputError(f"{name} is constant in each segment, so it is degenerate with the segments' offsets")
    scale = np.sqrt(np.diag(weight))
    values, vectors = np.linalg.eigh(weight / scale / scale[:, None])
    if values[0] < _SMALLEST_SHARE:
        involved = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.01]
        raise InputError(f"{' and '.join(involved)} are degenerate with each other. Leave one out.")


def find_free_modes(layout: Layout, design: Design, labels: list[Label]) -> FreeModes:
    """Refuses users' templates that are degenerate among themselves."""
    names = list(dict.fromkeys(name for term, name, *_ in labels if term == "template"))
    if not names and not any(term == "plate" for term, *_ in labels):
        return FreeModes()
    from scipy.linalg import eigh

    from .._solvers.normal_matrix import reduced_columns

    system, modes, described, involved = System(design, smooth_bands(layout, design)), [], [], set()
    columns = [design.n_sky + np.flatnonzero([label[:2] == ("template", name) for label in labels]) for name in names]
    if names:
        alone, with_sky = (
            np.array([part[column].sum(axis=0) for column in columns])
            for part in (reduced_columns(system, columns, sky=sky) for sky in (False, True))
        )
        require_distinct([f"template {name!r}" for name in names], (alone + alone.T) / 2)
        shares, mixes = eigh((with_sky + with_sky.T) / 2, (alone + alone.T) / 2)
        for mix in mixes.T[shares < _FREE_SHARE]:
            vector = np.zeros(design.size)
            for column, amplitude in zip(columns, mix, strict=True):
                vector[column] = amplitude
            _relax(system, vector, templates=False)
            taken = [
                name for name, part in zip(names, np.abs(mix) * np.sqrt(np.diag(alone)), strict=True) if part > 0.01
            ]
            modes.append(design.centre(vector)[: design.n_sky])
            described.append(
                f"the pattern that {' and '.join(f'template {name!r}' for name in taken)} would make on the sky"
            )
            involved.update(taken)
    for j in range(1, design.n_stokes):
        uniform = np.zeros(design.size)
        uniform[j : design.n_sky : 3] = 1
        if _relax(system, uniform, sky=False) < _FREE_SHARE:
            modes.insert(j - 1, uniform[: design.n_sky])
            described.insert(j - 1, f"the mean of {'IQU'[j]}")
            involved.update(names)
    if not modes:
        return FreeModes()
    basis, triangle = np.linalg.qr(np.transpose([mode / np.linalg.norm(mode) for mode in modes]))
    new = np.abs(np.diag(triangle)) > 0.1
    return FreeModes(
        basis.T[new], tuple(text for text, kept in zip(described, new, strict=True) if kept), tuple(sorted(involved))
    )


def _relax(system: System, vector: Array, **moving: bool) -> float:
    """Let the other parameters cancel what `vector` does to the samples, in place. Returns the share that is left."""
    residual = -system.apply(vector)
    before = -system.dot(vector, residual)
    system.solve(vector, residual=residual, tolerance_sigma=1e-4 * np.sqrt(before), max_iterations=200, **moving)  # type: ignore[arg-type]
    return system.dot(vector, system.apply(vector)) / before

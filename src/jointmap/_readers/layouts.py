"""What the axes of a 2-d signal mean: detectors side by side, or consecutive samples packed into rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array
from .._errors import InputError
from .table import Field, Table

_PROBED_ROWS = 64


def _runs_on(values: Array) -> bool:
    """Whether the step from the end of one row to the start of the next is like the steps at the ends of the rows."""
    if values.dtype.kind in "mM":
        values = values.astype(np.int64)
    if values.dtype.kind not in "iuf" or min(values.shape) < 2:
        return False
    inside, across = np.diff(values[:-1, -2:].astype(float))[:, 0], values[1:, 0] - values[:-1, -1].astype(float)
    return bool(np.median(np.abs(across - inside)) < 0.5 * np.median(np.abs(inside)))


def _flattened(field: Field, width: int, step: float | None = None) -> Field:
    """A column of one value a row is repeated, or, given its `step` a sample, counts on."""

    def read(rows: Any) -> Array:
        first, stop, _ = rows.indices(field.shape[0] * width)
        values = field.read(slice(first // width, -(-stop // width)))
        if values.ndim == 1:
            values = np.repeat(values[:, None], width, 1) if step is None else values[:, None] + step * np.arange(width)
        return values.ravel()[first % width :][: stop - first]

    return replace(field, shape=(field.shape[0] * width,), read=read, text=None)


def arranged(table: Table, signal: str, time: str | None, pointing: list[str], cells: str | None) -> Table:
    """With its number of samples known, and any rows of consecutive samples laid end to end."""
    shape = table.fields[signal].shape
    if len(shape) != 2 or 1 in shape:
        return table
    guides = [name for name in (time, *pointing) if name]
    alike = [name for name in guides if table.fields[name].shape == shape]
    if cells is None and alike and all(_runs_on(table.fields[n].read(slice(_PROBED_ROWS))) for n in alike):
        cells = "samples"
        guess = (
            f"Each row of {signal!r} was taken as {shape[1]} consecutive samples, since {alike[0]!r} runs on along the "
            "rows. Confirm that with --cells samples, or deny it with --cells detectors."
        )
        table = replace(table, warnings=(*table.warnings, guess))
    if cells != "samples":
        lengths = [max(table.fields[name].shape) for name in guides if name not in alike]
        if lengths and lengths[0] in shape:
            return replace(table, n_samples=lengths[0])
        return table
    if not set(pointing) <= set(alike):
        raise InputError(f"{table.source}: rows of consecutive samples need pointing for each sample, not for each row")
    step = None
    if time and time not in alike:
        if (first := table.fields[time].read(slice(4096))).dtype.kind not in "iuf" or len(first) < 2:
            raise InputError(f"{table.source}: rows of consecutive samples need their times as numbers")
        step = float(np.median(np.diff(first.astype(float)))) / shape[1]
    return table.with_fields(
        {
            name: _flattened(field, shape[1], step if name == time else None)
            for name, field in table.fields.items()
            if field.shape in (shape, shape[:1])
        }
    )

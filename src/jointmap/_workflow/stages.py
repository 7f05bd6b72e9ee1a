"""Run one function of `_paper` for a Snakemake job: load its inputs, call it, write its outputs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from time import monotonic
from traceback import format_exc
from typing import Any

import numpy as np

from .._io.atomic import replacing
from .._paper.settings import Paper

_DIGITS = 6


def _load(paths: Any) -> Any:
    if not isinstance(paths, str):
        return [_load(path) for path in paths]
    with np.load(paths, allow_pickle=False) as file:
        return {name: file[name][()] for name in file}


@contextmanager
def _logged(job: Any) -> Iterator[None]:
    began, outcome = monotonic(), ""
    try:
        yield
    except Exception:
        outcome = format_exc()
        raise
    finally:
        Path(job.log[0]).write_text(outcome or f"done in {monotonic() - began:.1f} s\n", encoding="utf-8")


def _call(call: Mapping[str, Any], inputs: Mapping[str, Any], **arguments: Any) -> Any:
    module, name = call["function"].rsplit(".", 1)
    for key, values in call["settings"].items():
        section: Any = Paper.model_fields[key].annotation
        arguments[key] = section.model_validate(values)
    arguments |= {key: _load(paths) for key, paths in inputs.items()}
    return getattr(import_module(f"jointmap._paper.{module}"), name)(**arguments)


def _write_table(path: str, rows: list[dict[str, Any]]) -> None:
    from .._io.csv_writer import as_columns, write_csv

    with replacing(path) as scratch:
        write_csv(scratch, as_columns(rows), _DIGITS)


def compute(job: Any) -> None:
    """The wildcards are arguments too, unless an input file already carries them."""
    with _logged(job):
        wildcards = {} if job.input else dict(job.wildcards.items())
        results = _call(job.params.call, dict(job.input.items()), **wildcards)
        with replacing(job.output[0]) as scratch:
            np.savez(scratch, **results)


def tabulate(job: Any) -> None:
    with _logged(job):
        _write_table(job.output[0], _call(job.params.call, dict(job.input.items())))


def draw(job: Any) -> None:
    # Imported by name, so that the plot style is no part of the other stages' source hash.
    with _logged(job), import_module("jointmap._plots.style").styled():
        figure, rows = _call(job.params.call, dict(job.input.items()))
        for path, undated in ((job.output.png, {"Software": None}), (job.output.pdf, {"CreationDate": None})):
            with replacing(path) as scratch:
                figure.savefig(scratch, metadata=undated)
        _write_table(job.output.csv, rows)


def render_claims(job: Any) -> None:
    pages = import_module("jointmap._paper.claims_page")
    with _logged(job):
        for path, render in ((job.output.markdown, pages.markdown), (job.output.html, pages.web_page)):
            with replacing(path) as scratch:
                scratch.write_text(render(Path(job.input[0])), encoding="utf-8")

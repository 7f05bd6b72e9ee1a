"""Gather the proving ground's batches for a Snakemake job. An edit here reruns no trial."""

import json
from pathlib import Path
from typing import Any

from .._plots.style import styled
from .._results.atomic import replacing
from .._validation.figure import draw_verdicts
from .._validation.page import markdown
from .._validation.settings import Validation
from .._validation.table import read_table, write_table
from .stages import logged, save_figure


def state_rates(job: Any) -> None:
    with logged(job), styled():
        with replacing(job.output.csv) as scratch:
            write_table(scratch, (row for path in job.input for row in json.loads(Path(path).read_bytes())))
        table = read_table(job.output.csv)
        save_figure(draw_verdicts(table), job)
        with replacing(job.output.page) as scratch:
            scratch.write_text(markdown(table, Validation.model_validate(job.params.settings)), encoding="utf-8")

"""Run one batch of the proving ground for a Snakemake job."""

import json
from typing import Any

from .._results.atomic import replacing
from .._validation.batches import run_batch
from .._validation.settings import Conditions
from .stages import logged


def try_batch(job: Any) -> None:
    with logged(job):
        rows = run_batch(job.wildcards.batch, Conditions.model_validate(job.params.conditions))
        with replacing(job.output[0]) as scratch:
            scratch.write_text(json.dumps(rows), encoding="utf-8")

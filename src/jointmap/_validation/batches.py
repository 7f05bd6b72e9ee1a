"""The proving ground's trials, dealt into the batches that the workflow runs as jobs.

A batch shares one start of Python, and is the most that a kill can lose.
"""

from collections.abc import Sequence
from pathlib import Path

from .._simulation.draws.plan import draw_plan
from .drawn import drawn_trial
from .outside import known_truth_trials, toast_trial
from .real import real_trials
from .rows import Row, Trial
from .settings import Conditions, Validation
from .worker import run_trials

TOAST_FOLDER = Path("results/validation/toast")
_DRAWS_IN_A_BATCH, _TOAST_IN_A_BATCH, _OUTSIDE_BATCHES = 5, 3, 4
_PATIENCE = 20  # wall time over the CPU limit: a trial is three runs, and the machine may be busy


def _seed_ranges(kind: str, first: int, count: int, size: int) -> list[str]:
    return [f"{kind}-{low}-{min(low + size, first + count) - 1}" for low in range(first, first + count, size)]


def batch_names(validation: Validation) -> list[str]:
    """`draws-0-4` holds the seeds 0 to 4, and `outside-1-4` every fourth outside trial from number 1."""
    return [
        *_seed_ranges("draws", validation.first_seed, validation.draws, _DRAWS_IN_A_BATCH),
        *_seed_ranges("toast", validation.first_seed, validation.toast, _TOAST_IN_A_BATCH),
        *(f"outside-{part}-{_OUTSIDE_BATCHES}" for part in range(_OUTSIDE_BATCHES) if validation.data is not None),
    ]


def toast_folders(batch: str) -> list[Path]:
    kind, first, last = batch.split("-")
    return [TOAST_FOLDER / str(seed) for seed in range(int(first), int(last) + 1) if kind == "toast"]


def trials_of(batch: str, conditions: Conditions) -> Sequence[Trial]:
    (kind, first, last), limit_s = batch.split("-"), conditions.cpu_limit_s
    if kind == "draws":
        return [drawn_trial(draw_plan(conditions.ranges, seed), limit_s) for seed in range(int(first), int(last) + 1)]
    if kind == "toast":
        return [toast_trial(folder, limit_s) for folder in toast_folders(batch)]
    data = Path(conditions.data or "")
    return [*real_trials(data, limit_s), *known_truth_trials(data, limit_s)][int(first) :: int(last)]


def files_read(batch: str, conditions: Conditions) -> list[str]:
    """The job's inputs. One that turns up later makes it run again."""
    if not batch.startswith("outside"):
        return list(map(str, toast_folders(batch)))
    return sorted({str(path) for trial in trials_of(batch, conditions) for path in trial.needs if path.exists()})


def run_batch(batch: str, conditions: Conditions) -> list[Row]:
    return run_trials(trials_of(batch, conditions), _PATIENCE * max(conditions.cpu_limit_s, 60))

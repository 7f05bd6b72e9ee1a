"""Run trials so that no failure of one, not even the death of its process, stops the others."""

import multiprocessing
import signal
import traceback
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path

from .._errors import InputError
from .clock import OutOfTime
from .rows import Row, Trial
from .verdicts import CRASHED, SKIPPED, TOO_SLOW


def _outcome(trial: Trial) -> Row:
    if absent := [path.name for path in trial.needs if not path.exists()]:
        return {"verdict": SKIPPED, "why": f"{absent[0]} is absent"}
    try:
        return trial.run()
    except OutOfTime as error:
        return {"verdict": TOO_SLOW, "why": str(error)}
    except InputError as error:
        return {"verdict": CRASHED, "why": f"refused: {error}"}
    except Exception as error:
        traceback.print_exc()
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).is_relative_to(Path(__file__).parents[1])][-1]
        return {"verdict": CRASHED, "why": f"{type(error).__name__} in {Path(own.filename).name}: {error}"}


def _work(trials: Sequence[Trial], pipe: Connection) -> None:
    for trial in trials:
        pipe.send(_outcome(trial))


def _outcomes(trials: Sequence[Trial], patience_s: float) -> Iterator[Row]:
    """From one process, which keeps its compiled code between trials. They end with the one that it dies in."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(trials, theirs))
    process.start()
    theirs.close()
    try:
        for _ in trials:
            if not ours.poll(patience_s):  # stuck where the clock cannot interrupt it
                yield {"verdict": TOO_SLOW, "why": f"no answer in {patience_s:.0f} s"}
                return
            yield ours.recv()
    except EOFError:
        process.join()
        code = process.exitcode or 0
        cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        yield {"verdict": CRASHED, "why": f"the process died: {cause}"}
    finally:
        process.kill()
        process.join()


def run_trials(trials: Sequence[Trial], patience_s: float) -> list[Row]:
    """`patience_s` is in wall time, for each trial."""
    outcomes: list[Row] = []
    while len(outcomes) < len(trials):
        outcomes += _outcomes(trials[len(outcomes) :], patience_s)
    return [trial.described | outcome for trial, outcome in zip(trials, outcomes, strict=True)]

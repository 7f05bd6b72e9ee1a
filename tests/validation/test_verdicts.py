"""Which warnings count, and what becomes of a run that fails."""

import ast
import os
import re
import signal
import time

import numba
import numpy as np
import pytest
from support import ROOT

from jointmap import InputError
from jointmap._validation.clock import OutOfTime, limited
from jointmap._validation.judge import Measure, Symptom
from jointmap._validation.real import real_trials
from jointmap._validation.rows import Trial
from jointmap._validation.verdicts import TOPICS, Facts, verdict
from jointmap._validation.worker import run_trials

LOST = "Signal was lost: the fit took detail within a pixel for noise."
DEAD = "Detector d1 is dead or constant. It was dropped."
APART = "The map has 3 disconnected patches that no scan links."
HALVES = "The two halves of the data disagree: the null map has chi2/dof = 2."


@pytest.mark.parametrize(
    ("wrong", "warnings", "facts", "expected"),
    [
        ([], [], Facts(), "right"),
        ([], [LOST], Facts(), "false alarm"),
        ([], ["Something new."], Facts(), "false alarm"),
        ([], [DEAD], Facts(dead_detectors=["d1"], dropped_detectors=["d1"]), "right"),
        ([], [DEAD], Facts(dead_detectors=["d0"], dropped_detectors=["d1"]), "false alarm"),
        ([], [APART], Facts(disconnected=True), "right"),
        ([], [APART], Facts(), "false alarm"),
        ([Symptom.SIGNAL], [], Facts(), "silently wrong"),
        ([Symptom.SIGNAL], [DEAD, LOST], Facts(), "wrong and warned"),
        ([Symptom.SIGNAL], ["Something new."], Facts(), "silently wrong"),
        ([Symptom.ERRORS], [DEAD], Facts(dead_detectors=["d1"], dropped_detectors=["d1"]), "silently wrong"),
        ([Symptom.LARGE_SCALES], [APART], Facts(disconnected=True), "wrong and warned"),
        ([Symptom.LARGE_SCALES, Symptom.SIGNAL], [APART], Facts(disconnected=True), "silently wrong"),
        ([Symptom.ERRORS], [HALVES], Facts(), "wrong and warned"),
        ([Symptom.SIGNAL], [HALVES], Facts(faults=["lag"]), "silently wrong"),
        ([Symptom.SIGNAL], [HALVES], Facts(faults=["pointing"]), "wrong and warned"),
    ],
)
def test_a_warning_counts_only_if_it_is_about_what_is_wrong(wrong, warnings, facts, expected):
    measures = [Measure("any", 2 if symptom in wrong else 1, 0, 1.5, symptom) for symptom in Symptom]
    assert verdict(measures, warnings, facts) == expected


def test_a_statistic_that_is_no_number_fails():
    assert verdict([Measure("any", np.nan, 0, 2, Symptom.ERRORS)], [], Facts()) == "silently wrong"


def test_each_topic_is_a_warning_that_the_product_gives():
    files = [path for room in ("_mapping", "_estimation") for path in (ROOT / "src/jointmap" / room).rglob("*.py")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_bytes()))]
    texts = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    assert [part for topic in TOPICS for part in topic.pattern.split("|") if not re.search(part, texts)] == []


def spin():
    with limited(0.1):
        while True:
            pass


def refuse():
    raise InputError("no good")


def test_every_kind_of_failure_is_a_row_and_stops_nothing(tmp_path):
    runs = {
        "raises": lambda: 1 / 0, "refuses": refuse, "dies": lambda: os.kill(os.getpid(), signal.SIGKILL),
        "spins": spin, "hangs": lambda: time.sleep(1000), "ends": lambda: {"verdict": "right"},
    }  # fmt: skip
    trials = [Trial({"name": name}, run) for name, run in runs.items()]
    rows = run_trials([*trials, Trial({"name": "lacks"}, refuse, [tmp_path / "a.fits"])], 6)
    assert [(row["name"], row["verdict"]) for row in rows] == [
        ("raises", "crashed"), ("refuses", "crashed"), ("dies", "crashed"), ("spins", "too slow"),
        ("hangs", "too slow"), ("ends", "right"), ("lacks", "skipped"),
    ]  # fmt: skip
    causes = [
        "ZeroDivisionError",
        "refused: no good",
        "the process died: Killed",
        "stopped after",
        "no answer",
        "",
        "a.fits",
    ]
    assert all(row.get("why", "").startswith(cause) for row, cause in zip(rows, causes, strict=True))


def test_the_clock_stands_while_code_is_compiled():
    with limited(np.inf) as clock, numba.core.compiler_lock.global_compiler_lock:
        before = clock.seconds
        numba.njit(lambda x: x + 1)(1)
        assert clock.seconds == before
    with pytest.raises(OutOfTime):
        spin()


def test_a_real_observation_is_judged_by_its_own_script(outside_data):
    """Data: HartRAO, through Pfesi/dran."""
    trial = next(
        trial for trial in real_trials(outside_data, np.inf) if trial.described["name"] == "HartRAO, 2.3 GHz, fine"
    )
    assert trial.run()["verdict"] == "right"


def test_a_real_map_that_is_too_faint_fails_its_script(outside_data, monkeypatch):
    from jointmap._validation import real, rows

    def fainter(*arguments):
        (run := rows.default_run(*arguments)).result.map[:] *= 0.6
        return run

    monkeypatch.setattr(real, "default_run", fainter)
    trial = next(trial for trial in real_trials(outside_data, np.inf) if trial.described["name"] == "Munich, shifted")
    assert trial.run()["verdict"] == "silently wrong"

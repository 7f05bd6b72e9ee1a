"""The target `validation`, on a dozen small draws."""

import os
import re
import shlex
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

from jointmap import load_map
from jointmap._validation.page import markdown
from jointmap._validation.table import read_table
from jointmap._validation.verdicts import VERDICTS, topic_of
from jointmap._workflow.config import load_config

QUICK = ROOT / "tests/quick.yaml"
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile", "--configfile", QUICK]
# The draws that do not come out right. Take one off when it is cured, and add none.
NOT_YET_RIGHT = {f"draw {seed}" for seed in (1, 3)}

pytestmark = pytest.mark.xdist_group("proving ground")


def snakemake(folder, target, *words):
    done = subprocess.run([*SNAKEMAKE, *words, "--", target], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Killed once a batch is done, and then run to its end."""
    folder = tmp_path_factory.mktemp("proving ground")
    words = [*SNAKEMAKE, "--cores", "1", "--", "validation"]
    with subprocess.Popen(words, cwd=folder, start_new_session=True, stderr=subprocess.PIPE, text=True) as first:
        next(line for line in first.stderr if line.startswith("Finished jobid"))
        time.sleep(1)
        os.killpg(first.pid, signal.SIGKILL)
    done = {path: path.stat().st_mtime_ns for path in folder.glob("results/validation/[!.]*.json")}
    assert done and not (folder / "figures").exists()
    snakemake(folder, "validation")
    assert done == {path: path.stat().st_mtime_ns for path in done}
    return folder


def test_the_quick_draws_stay_right(folder):
    drawn = read_table(folder / "figures/validation.csv").query("source == 'drawn'")
    assert list(drawn.name) == [f"draw {seed}" for seed in range(12)]
    wrong = drawn[(drawn.verdict != "right") & ~drawn.name.isin(NOT_YET_RIGHT)]
    assert wrong.empty, wrong[["name", "verdict", "why", "warnings"]].to_string()
    assert "crashed" not in set(drawn.verdict)


def test_absent_data_are_skipped_by_name(folder):
    outside, page = (
        read_table(folder / "figures/validation.csv").query("source != 'drawn'"),
        folder / "docs/validation.md",
    )
    assert set(outside.verdict) == {"skipped"}
    assert all(name in page.read_text() for name in outside.name)
    assert set(outside.name) == set(
        read_table(ROOT / "figures/validation.csv").query("source not in ('drawn', 'TOAST')").name
    )


def test_a_rows_command_repeats_its_run(folder, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    row = (
        read_table(folder / "figures/validation.csv")
        .query("source == 'drawn' and terms != ''")
        .nsmallest(1, "cpu_s")
        .iloc[0]
    )
    simulate, mapping = (shlex.split(command)[1:] for command in row.command.split(" && "))
    assert run(*simulate, "--config", QUICK)[0] == run(*mapping, "--no-report", "--threads", 1)[0] == 0
    result = load_map("trial")
    assert " ".join(result.summary["instrument"]) == row.terms
    assert "; ".join(topic_of(warning).name for warning in result.warnings) == row.warnings


def test_one_key_moves_to_new_seeds_and_make_leaves_it_out(folder):
    def batches(*words):
        return sorted(re.findall(r"wildcards: batch=(\S+)", snakemake(folder, *words, "--dry-run")))

    assert batches("validation") == []
    assert batches("validation", "--config", "validation={first_seed: 500}") == [
        "draws-500-504", "draws-505-509", "draws-510-511",
    ]  # fmt: skip
    assert batches("all", "--forceall") == []


def test_the_committed_table_and_page_agree_with_the_config():
    table, settings = read_table(ROOT / "figures/validation.csv"), load_config().validation
    seeds = range(settings.first_seed, settings.first_seed + settings.draws)
    assert list(table.query("source == 'drawn'").name) == [f"draw {seed}" for seed in seeds]
    assert len(seeds) >= 200 and (table.source == "TOAST").sum() >= 10
    assert set(table.verdict) <= set(VERDICTS)
    assert (ROOT / "docs/validation.md").read_text() == markdown(table, settings)

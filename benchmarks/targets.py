"""The targets for speed and memory. Each is a ratio of runs from the same round."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from cases import Case, prepare
from measure import WORK, in_touched_memory, in_turns, least_disturbed, process, run_jointmap, run_peer
from threads import timed_solves, two_threads

import jointmap

SAMPLES = 2**24
COLUMNS = [(stokes, known) for stokes in ("I", "IQU") for known in (True, False)]
_STOLEN = "share of the cores' time that the host took"


def start_up(rounds: int) -> dict[str, float]:
    """--help, and a tiny map from a read-only copy: at first use, and once it is compiled."""
    command = [sys.executable, "-m", "jointmap"]
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch, "site/jointmap")
        shutil.copytree(Path(jointmap.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
        for folder in [package, *package.glob("*/")]:  # a file in its place stops root writing too
            (folder / "__pycache__").touch()
        process([*command, "simulate", "--scan=spin", "--samples=20000", "--out", f"{scratch}/a.npz"])
        job = [*command, "map", f"{scratch}/a.npz", "--nside=8", "--no-errors", "--no-report", "--out", f"{scratch}/m"]
        cold, warm = (process(job, PYTHONPATH=str(package.parent), XDG_CACHE_HOME=scratch) for _ in range(2))
    helps = [process([*command, "--help"])["process_s"] for _ in range(rounds)]
    return {"help_s": np.median(helps), "compiling_s": cold["process_s"] - warm["process_s"], "mb": warm["peak_mb"]}


def column(stokes: str, known: bool, rounds: int, interpreter_mb: float) -> dict[tuple[str, str], np.ndarray]:
    plain, flagged = (Case("satellite", SAMPLES, stokes, flags) for flags in (False, True))
    tiny, small, large = (Case("satellite", n, stokes) for n in (2**20, SAMPLES // 4, 10 * SAMPLES // 4))
    for case in (plain, flagged, tiny, small, large):
        prepare(case, WORK, with_exact=case not in (tiny, large))
    for interpolation in ("nearest", "bilinear"):  # compiles
        run_jointmap(small, known, interpolation)
    runs = {  # runs that are compared are neighbours
        "peer": partial(run_peer, "pysanepic", plain),
        "tiny": partial(run_jointmap, tiny, known),
        "bilinear": partial(run_jointmap, plain, known, "bilinear"),
        "plain": partial(run_jointmap, plain, known),
        "flagged": partial(run_jointmap, flagged, known),
        "peer flagged": partial(run_peer, "pysanepic", flagged),
        "small": partial(run_jointmap, small, known),
        "large": partial(run_jointmap, large, known),
    }
    steadied = {name: in_touched_memory(partial(least_disturbed, run, tries=2)) for name, run in runs.items()}
    r = in_turns(steadied, rounds)

    def ratio(above: str, below: str, key: str = "process_s") -> np.ndarray:
        return r[above][key] / r[below][key]

    return {
        ("time over pysanepic's", "≤ 0.5 given, ≤ 1 unknown"): ratio("plain", "peer"),
        ("the same, with flags", "the same"): ratio("flagged", "peer flagged"),
        ("the same, if we had a sixteenth of the samples", ""): ratio("tiny", "peer"),
        ("bilinear over nearest", "≤ 2.5"): ratio("bilinear", "plain"),
        ("a tenth flagged, over none", "≤ 1.5"): ratio("flagged", "plain"),
        ("peak memory over pysanepic's", "< 1 for I"): ratio("plain", "peer", "peak_mb")[:1],
        ("bytes a sample beyond the interpreter", "≤ 32 for I"): (r["plain"]["peak_mb"][:1] - interpreter_mb)
        * (2**20 / SAMPLES),
        ("time for ten times the samples", "≤ 12"): ratio("large", "small"),
        ("the same, for the solve alone", ""): ratio("large", "small", "solve_s"),
        (_STOLEN, ""): np.mean([run["stolen"] for run in r.values()], axis=0),
    }


def _cell(values: np.ndarray) -> str:
    if len(values) == 1:
        return f"{values[0]:.2g}"
    return f"{np.median(values):.2f} ({values.min():.2f} to {values.max():.2f})"


def _print_table(columns: list[dict[tuple[str, str], np.ndarray]]) -> None:
    names = (f"{stokes}, noise {'given' if known else 'unknown'}" for stokes, known in COLUMNS)
    print(f"| | target | {' | '.join(names)} |\n" + "|---" * 6 + "|")
    for row in columns[0]:
        print(f"| {' | '.join(row)} | {' | '.join(_cell(found[row]) for found in columns)} |")
    print(flush=True)


def print_targets(rounds: int) -> None:
    start = start_up(rounds)
    columns = []
    for stokes, known in COLUMNS:
        print(f"Measuring {stokes} with the noise {'given' if known else 'unknown'}", file=sys.stderr, flush=True)
        columns.append(column(stokes, known, rounds, start["mb"]))
    _print_table(columns)
    print(f"--help: {start['help_s']:.2f} s. First-use compiling: {start['compiling_s']:.1f} s.\n", flush=True)


def print_threads(rounds: int) -> None:
    """The host's state moves this ratio most, and lasts for minutes. So the columns take turns too."""
    runs = {}
    for stokes, known in COLUMNS:
        prepare(case := Case("satellite", SAMPLES, stokes), WORK)
        timed_solves(case, known, 2)  # compiles
        runs[f"{stokes} {known}"] = partial(two_threads, case, known)
    columns = [
        {
            ("speed-up of the solve on two threads", "≥ 1.6"): r["speed_up"],
            ("the same, with no run repeated", ""): r["first_speed_up"],
            ("cores kept busy in it", ""): r["busy_cores"],
            ("difference of those maps, over their rms", "rounding"): r["difference"][:1],
            (_STOLEN, ""): r["stolen"],
        }
        for r in in_turns(runs, rounds).values()
    ]
    _print_table(columns)

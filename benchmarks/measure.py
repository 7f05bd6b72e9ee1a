"""Run a program once, and measure its whole process."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cases import Case, error_ratio

from jointmap._results.maps import read_own_map

HERE = Path(__file__).parent
WORK = HERE / ".work"
PEERS = {"pysanepic": "pysanepic==0.5.2", "furax": "furax==0.11.3", "toast": "toast==3.0.6"}
PEER_SETTINGS = HERE / "peers/settings.json"  # tune.py writes it
_MOST_STOLEN = 0.04
# A child starts with its parent's peak memory, so a small process in between does the measuring.
_METER = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
seconds, used = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps({"process_s": seconds, "cpu_s": used.ru_utime + used.ru_stime, "peak_mb": used.ru_maxrss / 1024}))
sys.exit(status)
"""


def process(command: list, **environment: str) -> dict:
    words = [sys.executable, "-c", _METER, *map(str, command)]
    done = subprocess.run(words, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout)


def _fresh_output() -> Path:
    shutil.rmtree(WORK / "out", ignore_errors=True)
    (WORK / "out").mkdir(parents=True)
    return WORK / "out"


def _with_results(measured: dict, folder: Path, found: np.ndarray) -> dict:
    error = error_ratio(folder, found) if (folder / "exact.npy").exists() else np.nan
    return {**measured, **json.loads((WORK / "out/run.json").read_text()), "error": error}


def run_jointmap(case: Case, known: bool, interpolation: str = "nearest") -> dict:
    folder, out = case.folder(WORK), _fresh_output()
    command = [sys.executable, HERE / "timed_jointmap.py", "map", folder / "data.npz", "--out", out]
    command += ["--nside", case.setup["nside"], "--stokes", case.stokes, "--threads", 2]
    command += ["--interpolation", interpolation, "--no-errors", "--no-report", "--no-checks"]
    measured = process(command + ["--noise", folder / "noise.csv"] * known)
    return _with_results(measured, folder, read_own_map(out / "map.fits"))


def peer_python(name: str) -> Path:
    """Each peer is a black box in an environment of its own."""
    environment, uv = WORK / "environments" / name, Path(sys.executable).with_name("uv")
    if not (environment / "installed").exists():
        subprocess.run([uv, "venv", "-q", "--clear", "--python", sys.executable, environment], check=True)
        install = [uv, "pip", "install", "-q", "--compile-bytecode", "--python", environment, PEERS[name]]
        subprocess.run(install, check=True)
        (environment / "installed").touch()
    return environment / "bin/python"


def run_peer(name: str, case: Case, settings: dict | None = None) -> dict:
    settings = settings or json.loads(PEER_SETTINGS.read_text())[case.name][name]
    folder, out = case.folder(WORK), _fresh_output()
    command = [peer_python(name), HERE / f"peers/run_{name}.py", folder, out, json.dumps(settings)]
    measured = process(command, OMP_NUM_THREADS="2", JAX_COMPILATION_CACHE_DIR=str(WORK / "jax"))
    return _with_results(measured, folder, np.load(out / "map.npy"))


def _ticks() -> np.ndarray:
    """Time in which this machine's cores worked, and time in which they waited for a virtual machine's host."""
    user, nice, system, _, _, irq, softirq, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
    return np.array([user + nice + system + irq + softirq, steal])


def _with_stolen_share(run: Callable[[], dict]) -> dict:
    before, figures = _ticks(), run()
    worked, stolen = _ticks() - before
    return figures | {"stolen": stolen / max(worked + stolen, 1)}


def least_disturbed(run: Callable[[], dict], tries: int) -> dict:
    """The targets are for two whole cores. The choice looks at the host's share alone, never at the timing."""
    done = [_with_stolen_share(run)]
    while done[-1]["stolen"] > _MOST_STOLEN and len(done) < tries:
        done.append(_with_stolen_share(run))
    return min(done, key=lambda figures: figures["stolen"]) | {"first": done[0]}


def in_touched_memory(run: Callable[[], dict], peak_mb: float = 1200.0) -> Callable[[], dict]:
    """A virtual machine may hand free pages to its host. Getting them back can take longer than a large run.

    `peak_mb` serves until the run's own is known.
    """

    def touch_and_run() -> dict:
        nonlocal peak_mb
        np.ones(int(1.2 * peak_mb * 2**20), np.uint8)
        figures = run()
        peak_mb = figures["peak_mb"]
        return figures

    return touch_and_run


def in_turns(runs: dict[str, Callable[[], dict]], rounds: int) -> dict[str, dict[str, np.ndarray]]:
    """Each run's figures in each round. Taking turns spreads a slow spell of the machine over all of them."""
    done = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: {key: np.array([r[name][key] for r in done]) for key in done[0][name]} for name in runs}


def bare_pass_s(case: Case) -> float:
    """The floor: read the file once, and do nothing with it."""
    began, buffer = time.perf_counter(), bytearray(2**22)
    with (case.folder(WORK) / "data.npz").open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - began

"""Time jointmap and its peers, each in a process of its own: CPU seconds after start-up, the best of a few runs."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
WORK = HERE / ".work"
PEERS = {"pysanepic": "pysanepic==0.5.2", "sotodlib": "sotodlib==0.6.24", "toast": f"-r{HERE.parent}/envs/toast.txt"}
EARLIER_RELEASE = "1ec2530"
# A child starts with its parent's peak memory, so a small process in between does the measuring.
_METER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def _measured(command: list, threads: int = 1, source: Path | str = "") -> dict:
    """The command leaves its figures and its map in the folder `out`."""
    (out := WORK / "out").mkdir(parents=True, exist_ok=True)
    limits = {name: str(threads) for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")}
    words = [sys.executable, "-c", _METER, *map(str, [*command, out])]
    done = subprocess.run(words, env=os.environ | limits | {"PYTHONPATH": str(source)}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-3000:]}")
    return {
        **json.loads((out / "run.json").read_text()),
        "peak_bytes": int(done.stdout),
        "map": np.load(out / "map.npy"),
    }


def cpu_seconds(command: list, **variables: str) -> float:
    """Of a command and all that it starts, start-up included."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, env=os.environ | variables, stdout=sys.stderr, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def run_jointmap(data: Path, runs: int, job: str, *, threads: int = 1, release: bool = False, **keywords) -> dict:
    """`job` is one of timed.py's."""
    task = json.dumps({"data": data, "runs": runs, "job": job, "keywords": keywords}, default=str)
    return _measured(
        [sys.executable, HERE / "timed.py", task], threads, _earlier_release() if release else HERE.parent / "src"
    )


def _earlier_release() -> Path:
    if not (folder := WORK / EARLIER_RELEASE).exists():
        archive = subprocess.run(
            ["git", "archive", EARLIER_RELEASE, "src"], cwd=HERE.parent, capture_output=True, check=True
        )
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder / "src"


def peers_python(name: str) -> Path:
    """Each peer is a black box in an environment of its own."""
    environment, uv = WORK / "environments" / name, Path(sys.executable).with_name("uv")
    if not (environment / "installed").exists():
        subprocess.run([uv, "venv", "-q", "--clear", "--python", sys.executable, environment], check=True)
        subprocess.run([uv, "pip", "install", "-q", "--python", environment, PEERS[name]], check=True)
        (environment / "installed").touch()
    return environment / "bin/python"


def run_peer(name: str, folder: Path, runs: int, settings: dict | None = None) -> dict:
    driver = HERE / f"peers/run_{name}.py"
    return _measured([peers_python(name), driver, folder, runs, json.dumps(settings or {})])

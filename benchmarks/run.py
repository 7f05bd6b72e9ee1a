"""The figures of docs/performance.md. With no names, the parts that `make bench` runs."""

import argparse
import csv
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from camera_case import camera, means_of_nodes, small_scale_error, write_for_sotodlib
from cases import PYSANEPIC_CASES, PYSANEPIC_SETTINGS, Case, error_ratio, prepare
from measure import EARLIER_RELEASE, HERE, WORK, cpu_seconds, run_jointmap, run_peer
from toast_season import errors, toast_season, write_nights_for_sotodlib

import jointmap
from jointmap._results.write_timestream import write_timestream

ARCMIN = {"pixel_size_arcmin": 1}


def row(name: str, ours: dict, other: dict, more: str = "") -> None:
    times = (f"{run['cpu_s']:.1f} s, {run['iterations']:,} iterations" for run in (ours, other))
    warned = " ".join(ours["warnings"])
    print(f"| {name} | {' | '.join(times)} | {ours['cpu_s'] / other['cpu_s']:.2f} | {more}{warned} |", flush=True)


def ratio_row(name: str, ours: float, other: float, unit: str = "s") -> None:
    print(f"| {name} | {ours:.0f} {unit} | {other:.0f} {unit} | {ours / other:.2f} | |", flush=True)


def against_sotodlib(runs: int) -> None:
    streams = jointmap.read_timestreams(path := camera(WORK))
    grid = jointmap.make_map(streams, **ARCMIN, errors=False, checks=False)
    peer = run_peer("sotodlib", write_for_sotodlib(streams, grid, WORK / "sotodlib"), runs)
    quick = run_jointmap(path, runs, "quick", **ARCMIN)
    error = small_scale_error(quick["map"], grid) / small_scale_error(means_of_nodes(peer["map"]), grid)
    row("camera, default run, over sotodlib", default := run_jointmap(path, runs, "default", **ARCMIN), peer)
    row("camera, map and noise, over sotodlib", quick, peer, f"small-scale error {error:.3f} of its")
    two = run_jointmap(path, runs, "default", threads=2, **ARCMIN)
    row(
        "camera, default run, two threads over one",
        two,
        default,
        f"{default['wall_s'] / two['wall_s']:.2f} times sooner",
    )


def season_against_sotodlib(runs: int) -> None:
    folder, settings = toast_season()
    streams = jointmap.read_timestreams(files := sorted(folder.glob("*.h5")))
    grid = jointmap.make_map(streams, **settings, errors=False, checks=False)
    peer = run_peer("sotodlib", write_nights_for_sotodlib(streams, grid, WORK / "sotodlib-season"), runs)
    ours = run_jointmap(files, runs, "default", **settings)
    ratios = errors(ours["map"], grid, streams) / errors(means_of_nodes(peer["map"]), grid, streams)
    more = f"errors over its in I, Q and U: {ratios[0].round(2)} in all, and {ratios[1].round(2)} on small scales"
    row("six nights by TOAST, IQU, default run, over sotodlib", ours, peer, more)


def satellite(runs: int) -> None:
    for case in (Case(2**22, stokes, bright=bright) for stokes in ("I", "IQU") for bright in (False, True)):
        path, pixels = prepare(case, WORK) / "data.npz", {"nside": case.setup["nside"], "stokes": case.stokes}
        both = (run_jointmap(path, runs, job, **pixels) for job in ("default", "quick"))
        row(f"{case.name}, default run over map and noise", *both)


def against_pysanepic(runs: int) -> None:
    for case in PYSANEPIC_CASES:
        folder, pixels = prepare(case, WORK), {"nside": case.setup["nside"], "stokes": case.stokes}
        peer = run_peer("pysanepic", folder, runs, json.loads(PYSANEPIC_SETTINGS.read_text())[case.name])
        for noise, name in ((folder / "noise.csv", "given"), (None, "unknown")):
            ours = run_jointmap(folder / "data.npz", runs, "quick", interpolation="nearest", noise=noise, **pixels)
            more = f"error {error_ratio(folder, ours['map']):.4f} of GLS; "
            more += f"{ours['peak_bytes'] / peer['peak_bytes']:.2f} of its memory"
            row(f"{case.name}, noise {name}, over pysanepic", ours, peer, more)


def faults(runs: int) -> None:
    both = (run_jointmap(camera(WORK, faulty=faulty), runs, "default", **ARCMIN) for faulty in (True, False))
    row("camera with every fault and a planet, default run, over the clean one", *both)


def growth(runs: int) -> None:
    small = run_jointmap(camera(WORK, 6, 20000), runs, "default", **ARCMIN)
    for name, size in (("detectors", (19, 20000)), ("samples", (6, 200000))):
        large = run_jointmap(camera(WORK, *size), runs, "default", **ARCMIN)
        more = f"{large['peak_bytes'] / small['peak_bytes']:.1f} times the memory"
        row(f"ten times the {name} of 36 x 20,000, default run", large, small, more)


def many_detectors(runs: int) -> None:
    run = run_jointmap(camera(WORK, 45, 20000), 1, "default", **ARCMIN)
    row("2,025 detectors x 20,000, default run", run, run, f"{run['peak_bytes'] / run['samples']:.0f} bytes a sample")


def ic443(runs: int) -> None:
    if not (archive := Path(os.environ.get("JOINTMAP_TEST_DATA", ""), "srt_3c157/subscans.tar.xz")).exists():
        print("| IC 443 needs JOINTMAP_TEST_DATA |")
        return
    with tarfile.open(archive) as opened:
        opened.extractall(WORK / "ic443", filter="data")
    options = {"columns": "lon=raj2000,lat=decj2000,signal=Ch0,good=flag_track", "pixel_size_arcmin": 1.5}
    both = (run_jointmap(WORK / "ic443", runs, "default", release=old, **options) for old in (False, True))
    row("IC 443, default run, over an earlier release", *both)


def spectrum(runs: int) -> None:
    write_timestream(path := WORK / "spin.npz", jointmap.simulate("spin", n_samples=200000, seed=1)[0], {})
    both = (run_jointmap(path, 1, "spectrum", release=old, nside=16) for old in (False, True))
    row("exact spectrum of 3,072 pixels, over an earlier release", *both)


def short_detectors(runs: int) -> None:
    def write(n_detectors: int) -> Path:
        rng, t = np.random.default_rng(0), np.arange(20)
        lon, lat = rng.uniform(0, 0.2, (2, n_detectors, 1))
        columns = {"ra": 40 + lon + 0.01 * t, "dec": 20 + lat + 0.003 * t, "time": t / 10}
        np.savez(path := WORK / f"short-{n_detectors}.npz", signal=rng.normal(size=(n_detectors, 20)), **columns)
        return path

    both = (run_jointmap(write(n), runs, "default", pixel_size_arcmin=2) for n in (1000, 500))
    row("1,000 detectors of 20 samples, default run, over 500", *both)


def slowest_draws(runs: int) -> None:
    """From the proving ground's table, as `make validate` last wrote it."""
    with (HERE.parent / "figures/validation.csv").open(newline="") as file:
        rows = [own for own in csv.DictReader(file) if own["source"] == "drawn"]
    # One that was stopped at the limit counts among the slowest.
    each_us = [1e6 * float(own["cpu_s"] or "inf") / float(own["samples"]) for own in rows]
    slow, median = np.quantile(each_us, [0.95, 0.5], method="higher")
    ratio_row("a sample of the draws, 95th percentile over median", slow, median, "us")


def compiling(runs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jointmap", "map", camera(WORK), "--pixel-size=1", "--threads=1", "--quiet"]
        first, again = (cpu_seconds([*command, f"--out={folder}/{k}"], NUMBA_CACHE_DIR=folder) for k in range(2))
    ratio_row("camera, the first command after installing, over the next", first, again)


def make(runs: int) -> None:
    """Each in a new clone, once it is installed. The last commit is what counts."""
    seconds = {}
    for commit in ("HEAD", EARLIER_RELEASE):
        shutil.rmtree(folder := WORK / f"clone-{commit}", ignore_errors=True)
        subprocess.run(["git", "clone", "-q", HERE.parent, folder], check=True)
        subprocess.run(["git", "-C", folder, "reset", "-q", "--hard", commit], check=True)
        cpu_seconds(["make", "-C", folder, ".venv/installed"])
        seconds[commit] = [cpu_seconds(["make", "-C", folder, target]) for target in ("all", "test")]
        print(f"{commit}: {seconds[commit]}", file=sys.stderr, flush=True)
    for name, now, then in zip(("make", "make test"), *seconds.values(), strict=True):
        ratio_row(f"{name}, over an earlier release", now, then)


QUICK = (against_sotodlib, satellite)
LARGE = (
    season_against_sotodlib,
    against_pysanepic,
    faults,
    growth,
    many_detectors,
    short_detectors,
    ic443,
    spectrum,
    slowest_draws,
    compiling,
)

if __name__ == "__main__":
    parts = {part.__name__: [part] for part in (*QUICK, *LARGE, make)} | {"large": LARGE}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=3, help="the best of so many counts")
    options = parser.parse_args()
    print("| | this | the other | ratio | |\n" + "|---" * 5 + "|")
    for part in [part for name in options.names for part in parts[name]] or QUICK:
        part(options.runs)

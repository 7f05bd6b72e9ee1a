"""jointmap and its peers, side by side. Prints the tables of docs/performance.md."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from cases import Case, prepare
from measure import PEERS, WORK, bare_pass_s, process, run_jointmap, run_peer

import jointmap

ACCURATE = 1.005  # a map's error, over exact GLS's
# Settings to try, quickest first. A peer gets the first that is accurate, else its most accurate.
LADDERS = {
    ("pysanepic", "satellite"): [{"tol": tol} for tol in (1e-4, 1e-5, 3e-6, 1e-6, 1e-8)],
    ("pysanepic", "ground"): [
        {"tol": 1e-6},
        {"tol": 1e-8, "coarse_nside": 16},
        {"tol": 1e-8, "pad_s": 300.0, "pad_fill": "extrapolate"},
        {"tol": 1e-10, "chunk_s": 1e6},
    ],
    ("furax", "satellite"): [{"lags": 8192, "iterations": n} for n in (6, 9, 14)],
    ("furax", "ground"): [{"lags": 16384, "iterations": n} for n in (150,)],
    ("toast", "satellite"): [{"baseline_s": s, "iterations": n} for s, n in ((3, 6), (1, 8), (1, 16))],
    ("toast", "ground"): [{"baseline_s": s, "iterations": n} for s, n in ((0.1, 100),)],
}


def best_settings(peer: str, case: Case) -> dict | None:
    tried = []
    for settings in LADDERS[peer, case.scan]:
        try:
            tried.append((run_peer(peer, case, settings)["error"], settings))
        except RuntimeError as error:
            print(error, file=sys.stderr)
            continue
        print(f"  {peer}, {case.name}: {tried[-1]}", file=sys.stderr, flush=True)
        if tried[-1][0] <= ACCURATE:
            break
    return min(tried, key=lambda pair: pair[0])[1] if tried else None


def medians(runs: dict[str, Callable[[], dict]], repeats: int) -> dict[str, dict]:
    """The programs take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {
        name: {
            key: float(np.median([r[name][key] for r in rounds])) if isinstance(value, float) else value
            for key, value in rounds[0][name].items()
        }
        for name in runs
    }


def compare(case: Case, peers: list[str], repeats: int, chosen: dict) -> dict[str, dict]:
    prepare(case, WORK)
    for peer in peers:  # the slow peers keep the settings found on the smaller case
        key = (peer, case.scan, case.stokes, case.flagged)
        if peer == "pysanepic" or key not in chosen:
            chosen[key] = best_settings(peer, case)
    runs = {
        "jointmap, noise given": partial(run_jointmap, case, True),
        "jointmap, noise unknown": partial(run_jointmap, case, False),
    }
    runs["jointmap, noise unknown"]()  # compiles
    settings = {peer: chosen[peer, case.scan, case.stokes, case.flagged] for peer in peers}
    others = {peer: partial(run_peer, peer, case, settings[peer]) for peer in peers if settings[peer]}
    if "pysanepic" in others:
        runs["pysanepic"] = others.pop("pysanepic")
    results = medians(runs, repeats) | medians(others, 1)
    label = f"{case.name} ({bare_pass_s(case):.2f} s)"
    for name, r in results.items():
        print(
            f"| {label} | {name} | {r['process_s']:.1f} | {r['call_s']:.1f} | {r['cpu_s']:.1f} | "
            f"{r['iterations']} | {r['peak_mb']:.0f} | {r['error']:.4f} |",
            flush=True,
        )
        label = ""
    for peer in (peer for peer in peers if not settings[peer]):
        print(f"| | {peer} | failed | | | | | |")
    return results


def start_up() -> tuple[float, float, float]:
    """--help; first-use compiling, from a read-only copy; and the interpreter's memory."""
    command = [sys.executable, "-m", "jointmap"]
    help_s = float(np.median([process([*command, "--help"])["process_s"] for _ in range(5)]))
    with tempfile.TemporaryDirectory() as scratch:
        package = Path(scratch, "site/jointmap")
        shutil.copytree(Path(jointmap.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
        for folder in [package, *package.glob("*/")]:  # a file in its place stops root writing too
            (folder / "__pycache__").touch()
        process([*command, "simulate", "--scan=spin", "--samples=20000", "--out", f"{scratch}/a.npz"])
        job = [*command, "map", f"{scratch}/a.npz", "--nside=8", "--no-errors", "--no-report", "--out", f"{scratch}/m"]
        cold, warm = (process(job, PYTHONPATH=str(package.parent), XDG_CACHE_HOME=scratch) for _ in range(2))
    return help_s, cold["process_s"] - warm["process_s"], warm["peak_mb"]


def targets(size: int, repeats: int, versus: dict[str, dict]) -> None:
    plain, flagged = Case("satellite", size), Case("satellite", size, flagged=True)
    small, large = Case("satellite", size // 4), Case("satellite", 10 * (size // 4))
    prepare(large, WORK, with_exact=False)
    run_jointmap(small, True, "bilinear")
    help_s, compiling_s, interpreter_mb = start_up()
    columns = []
    for known, ours in ((True, versus["jointmap, noise given"]), (False, versus["jointmap, noise unknown"])):
        r = medians(
            {
                "plain": partial(run_jointmap, plain, known),
                "one": partial(run_jointmap, plain, known, threads=1, warm=True),
                "two": partial(run_jointmap, plain, known, warm=True),
                "bilinear": partial(run_jointmap, plain, known, "bilinear"),
                "flagged": partial(run_jointmap, flagged, known),
                "small": partial(run_jointmap, small, known),
                "large": partial(run_jointmap, large, known),
            },
            repeats,
        )
        peer, base = versus["pysanepic"], r["plain"]
        columns.append(
            {
                ("time over pysanepic's", "≤ 0.5, ≤ 1.0"): ours["process_s"] / peer["process_s"],
                ("bilinear over nearest", "≤ 2.5"): r["bilinear"]["process_s"] / base["process_s"],
                ("a tenth flagged, over none", "≤ 1.5"): r["flagged"]["process_s"] / base["process_s"],
                ("speed-up of the solve on two threads", "≥ 1.6"): r["one"]["solve_s"] / r["two"]["solve_s"],
                ("difference of those maps, over the map's rms", "rounding"): np.nanstd(r["one"]["map"] - base["map"])
                / np.nanstd(base["map"]),
                ("peak memory over pysanepic's", "< 1"): ours["peak_mb"] / peer["peak_mb"],
                ("bytes a sample beyond the interpreter", "≤ 32"): (ours["peak_mb"] - interpreter_mb) * 2**20 / size,
                ("time for ten times the samples", "≤ 12"): r["large"]["process_s"] / r["small"]["process_s"],
                ("the same, for the solve alone", ""): r["large"]["solve_s"] / r["small"]["solve_s"],
            }
        )
    print("\n| | target | noise given | noise unknown |\n|---|---|---|---|")
    for name, target in columns[0]:
        print(f"| {name} | {target} | " + " | ".join(f"{c[name, target]:.3g}" for c in columns) + " |")
    print(f"| `--help`, seconds | < 0.5 | {help_s:.2f} | |")
    print(f"| first-use compiling from a read-only install, seconds | < 15 | | {compiling_s:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--power", type=int, default=24, help="the larger size is 2^POWER samples")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--targets-only", action="store_true")
    options = parser.parse_args()
    size, chosen, peers = 2**options.power, {}, list(dict.fromkeys(["pysanepic", *options.peers]))
    cases = [Case("satellite", n, s, f) for n in (size // 4, size) for s in ("I", "IQU") for f in (False, True)]
    cases.append(Case("ground", size // 4))
    if options.targets_only:
        cases, peers = [Case("satellite", size)], ["pysanepic"]
        for needed in (Case("satellite", size // 4), Case("satellite", size, flagged=True)):
            prepare(needed, WORK)
    print("| case (bare pass) | program | process, s | call, s | CPU, s | iterations | peak MB | error over GLS |")
    print("|---|---|---|---|---|---|---|---|")
    results = {case: compare(case, peers, options.repeats, chosen) for case in cases}
    targets(size, options.repeats, results[Case("satellite", size)])


if __name__ == "__main__":
    main()

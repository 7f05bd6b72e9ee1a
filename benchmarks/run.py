"""jointmap and its peers, side by side. Prints the tables of docs/performance.md."""

import argparse
from functools import partial

import numpy as np
from cases import Case, compared_cases, prepare
from measure import PEERS, WORK, bare_pass_s, in_touched_memory, in_turns, run_jointmap, run_peer
from targets import print_targets, print_threads

_SLOW_PEERS_MB = 3500.0  # they run once, so their peak is not known beforehand


def compare(case: Case, peers: list[str], rounds: int) -> None:
    prepare(case, WORK)
    runs = {
        "jointmap, noise given": partial(run_jointmap, case, True),
        "jointmap, noise unknown": partial(run_jointmap, case, False),
    }
    for run in runs.values():  # brings the file into the cache, and compiles
        run()
    slow = {peer: partial(run_peer, peer, case) for peer in peers}
    if "pysanepic" in slow:
        runs["pysanepic"] = slow.pop("pysanepic")
    runs = {name: in_touched_memory(run) for name, run in runs.items()}
    slow = {name: in_touched_memory(run, peak_mb=_SLOW_PEERS_MB) for name, run in slow.items()}
    label = f"{case.name} ({bare_pass_s(case):.2f} s)"
    for name, figures in (in_turns(runs, rounds) | in_turns(slow, 1)).items():
        r = {key: np.median(values) for key, values in figures.items()}
        print(
            f"| {label} | {name} | {r['process_s']:.1f} | {r['call_s']:.1f} | {r['cpu_s']:.1f} | "
            f"{r['iterations']:.0f} | {r['peak_mb']:.0f} | {r['error']:.4f} |",
            flush=True,
        )
        label = ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--only", choices=["targets", "threads", "peers"], help="print one of the tables")
    parser.add_argument(
        "--rounds", type=int, default=5, help="of each run but furax's and TOAST's; threads get thrice as many"
    )
    options = parser.parse_args()
    if options.only in (None, "targets"):
        print_targets(options.rounds)
    if options.only in (None, "threads"):
        print_threads(3 * options.rounds)
    if options.only in (None, "peers"):
        print("| case (bare pass) | program | process, s | call, s | CPU, s | iterations | peak MB | error over GLS |")
        print("|---" * 8 + "|")
        for case in compared_cases():
            compare(case, options.peers, options.rounds)


if __name__ == "__main__":
    main()

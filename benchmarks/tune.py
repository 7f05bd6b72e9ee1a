"""Find each peer's quickest settings that are as accurate as ours must be, and store them for run.py."""

import argparse
import json

from cases import Case, compared_cases, prepare
from measure import PEER_SETTINGS, PEERS, WORK, run_peer

ACCURATE = 1.005  # a map's error, over exact GLS's


def ladder(peer: str, case: Case) -> list[dict]:
    """Settings to try, quickest first."""
    ground = case.scan == "ground"
    if peer == "pysanepic":
        # Chunks of 2^k samples transform fastest. One offset for each run of flags is quicker than one a sample.
        chunk = 2**18 if ground else 2**16
        fixed = {"chunk_s": chunk / case.setup["rate_hz"], "coarse_nside": None, "flag_method": "offset", "tol": 0.0}
        if ground:
            return [{**fixed, "detrend": chunk, "maxiter": n} for n in (110, 140, 170)]
        return [{**fixed, "maxiter": n} for n in range(4, 12)]
    if peer == "furax":
        if ground:
            return [{"lags": 2048, "detrend": case.samples, "iterations": n} for n in (100, 125)]
        return [{"lags": 8192, "iterations": n} for n in ((5, 6, 8) if case.samples <= 2**22 else (7, 8, 10))]
    if ground:
        return [{"baseline_s": 0.2, "width": 20, "detrend": 2**14, "iterations": 100}]
    fixed = {"baseline_s": 1.0, "width": 20, "iterations": 8}
    if case.flagged:  # its banded preconditioner fails with flags
        fixed = {"baseline_s": 1.1, "width": 1, "iterations": 30}
    return [fixed] if case.samples <= 2**22 else [{**fixed, "detrend": step} for step in (2**15, 2**14)]


def best_settings(peer: str, case: Case) -> dict:
    """The first that is accurate, else the most accurate."""
    tried = []
    for settings in ladder(peer, case):
        run = run_peer(peer, case, settings)
        print(f"{case.name}, {peer}, {settings}: {run['process_s']:.1f} s, error {run['error']:.4f}", flush=True)
        tried.append((run["error"], settings))
        if run["error"] <= ACCURATE:
            break
    return min(tried, key=lambda pair: pair[0])[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--cases", default="", help="only those with this in their name")
    options, stored = parser.parse_args(), json.loads(PEER_SETTINGS.read_text())
    for case in (case for case in compared_cases() if options.cases in case.name):
        prepare(case, WORK)
        stored.setdefault(case.name, {}).update({peer: best_settings(peer, case) for peer in options.peers})
        PEER_SETTINGS.write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()

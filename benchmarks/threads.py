"""The solve on one thread and on two."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
from cases import Case
from measure import WORK, least_disturbed

import jointmap
from jointmap._solvers.system import System

# A solve is short, and a shared host's speed changes from second to second. This order also cancels a drift.
_ORDER = (1, 2, 2, 1, 2, 1, 1, 2)


def timed_solves(case: Case, known: bool, threads: int) -> dict:
    """The run is in this process, so loading kernels does not count."""
    folder, solve, spent = case.folder(WORK), System.solve, {"solve_s": 0.0, "cpu_s": 0.0}

    def timed(system, *arguments, **options):
        began, cpu_began = time.perf_counter(), time.process_time()
        converged = solve(system, *arguments, **options)
        spent["solve_s"] += time.perf_counter() - began
        spent["cpu_s"] += time.process_time() - cpu_began
        return converged

    with patch.object(System, "solve", timed):
        result = jointmap.make_map(
            jointmap.read_timestreams(folder / "data.npz"), nside=int(case.setup["nside"]), stokes=case.stokes,
            interpolation="nearest", noise=folder / "noise.csv" if known else None, errors=False, checks=False,
            threads=threads,
        )  # fmt: skip
    return spent | {"threads": threads, "map": result.map}


def two_threads(case: Case, known: bool) -> dict[str, float]:
    runs = [least_disturbed(partial(timed_solves, case, known, n), tries=4) for n in _ORDER]
    one, two = ([run for run in runs if run["threads"] == n] for n in (1, 2))
    return {
        "speed_up": sum(run["solve_s"] for run in one) / sum(run["solve_s"] for run in two),
        "first_speed_up": sum(run["first"]["solve_s"] for run in one) / sum(run["first"]["solve_s"] for run in two),
        "busy_cores": sum(run["cpu_s"] for run in two) / sum(run["solve_s"] for run in two),
        "difference": np.nanstd(one[0]["map"] - two[0]["map"]) / np.nanstd(one[0]["map"]),
        "stolen": np.mean([run["stolen"] for run in runs]),
    }

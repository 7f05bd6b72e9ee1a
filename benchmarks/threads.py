"""The solve on one thread and on two."""

import time
from unittest.mock import patch

import numpy as np
from cases import Case
from measure import WORK

import jointmap
from jointmap._solvers.system import System

# A solve is short, and a shared host's speed changes from second to second. This order also cancels a drift.
_ORDER = (1, 2, 2, 1, 2, 1, 1, 2)


def two_threads(case: Case, known: bool) -> dict[str, float]:
    """The runs are in this process, so loading kernels does not count."""
    folder, solve = case.folder(WORK), System.solve
    solve_s, cpu_s, maps = {1: 0.0, 2: 0.0}, {1: 0.0, 2: 0.0}, {}

    def timed(system, *arguments, **options):
        began, cpu_began = time.perf_counter(), time.process_time()
        converged = solve(system, *arguments, **options)
        solve_s[system.design.team.threads] += time.perf_counter() - began
        cpu_s[system.design.team.threads] += time.process_time() - cpu_began
        return converged

    with patch.object(System, "solve", timed):
        for n in _ORDER:
            maps[n] = jointmap.make_map(
                jointmap.read_timestreams(folder / "data.npz"), nside=int(case.setup["nside"]), stokes=case.stokes,
                interpolation="nearest", noise=folder / "noise.csv" if known else None, errors=False, checks=False,
                threads=n,
            ).map  # fmt: skip
    return {
        "speed_up": solve_s[1] / solve_s[2],
        "busy_cores": cpu_s[2] / solve_s[2],
        "difference": np.nanstd(maps[1] - maps[2]) / np.nanstd(maps[1]),
    }

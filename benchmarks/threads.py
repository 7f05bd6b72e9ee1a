"""The solve on one thread and on two.

A shared host's speed changes from second to second. So two runs take turns, one iteration each, and so does a
control that needs no memory and no coordination: the most that a second core can give at that time.
"""

import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Condition
from unittest.mock import patch

import numpy as np
from cases import Case
from measure import WORK

import jointmap
from jointmap._base import compiled
from jointmap._solvers.system import System
from jointmap._team import Team

_CONTROL_REPEATS = 4096
_CONTROL_ITEMS = 32


class Turns:
    """Lets one run go at a time, and keeps a clock for each that stands during `aside`."""

    def __init__(self, *runs: int) -> None:
        self._queue, self._changed = list(runs), Condition()
        self._waited_s: Counter[int] = Counter()

    @contextmanager
    def taken(self, run: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue[0] == run)
        try:
            yield
        finally:
            with self._changed:
                self._queue.remove(run)
                self._changed.notify_all()

    def give_way(self, run: int) -> None:
        with self._changed:
            self._queue.append(self._queue.pop(0))
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._queue[0] == run)

    @contextmanager
    def aside(self, run: int) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._waited_s[run] += time.perf_counter() - began

    def clock_s(self, run: int) -> float:
        return time.perf_counter() - self._waited_s[run]


@compiled
def _arithmetic(values: np.ndarray) -> float:
    total = 0.0
    for shift in range(_CONTROL_REPEATS):
        for i in range(len(values)):
            total += (values[i] + shift) * values[i]
    return total


def _control_s(threads: int) -> float:
    began = time.perf_counter()
    Team(threads).map(_arithmetic, [np.ones(2048)] * _CONTROL_ITEMS)
    return time.perf_counter() - began


def two_threads(case: Case, known: bool) -> dict[str, float]:
    """The runs are in this process, so loading kernels does not count."""
    folder, turns, solve, apply = case.folder(WORK), Turns(1, 2), System.solve, System.apply
    solve_s, control_s = Counter(), {1: [], 2: []}

    def timed_solve(system, *arguments, **options):
        n = system.design.team.threads
        began = turns.clock_s(n)
        converged = solve(system, *arguments, **options)
        solve_s[n] += turns.clock_s(n) - began
        return converged

    def apply_in_turn(system, *arguments, **options):
        n = system.design.team.threads
        product = apply(system, *arguments, **options)
        with turns.aside(n):
            turns.give_way(n)
            _control_s(n)  # wakes the second core, which a run on its own would not have let sleep
            control_s[n].append(_control_s(n))
        return product

    def run(n: int) -> np.ndarray:
        with turns.taken(n):
            return jointmap.make_map(
                jointmap.read_timestreams(folder / "data.npz"), nside=int(case.setup["nside"]), stokes=case.stokes,
                interpolation="nearest", noise=folder / "noise.csv" if known else None, errors=False, checks=False,
                threads=n,
            ).map  # fmt: skip

    with patch.multiple(System, solve=timed_solve, apply=apply_in_turn), ThreadPoolExecutor(2) as pool:
        one, two = pool.map(run, (1, 2))
    return {
        "speed_up": solve_s[1] / solve_s[2],
        "control": np.mean(control_s[1]) / np.mean(control_s[2]),
        "difference": np.nanstd(one - two) / np.nanstd(one),
    }

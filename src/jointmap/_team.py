"""The threads and MPI ranks that share one solve."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ._base import Array, require_positive

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def default_threads() -> int:
    """OMP_NUM_THREADS, which Snakemake and batch systems set, else the cores we may use."""
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(workers: int, _process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child does not inherit the pool's threads.
    return ThreadPoolExecutor(workers, thread_name_prefix="jointmap")


class Team:
    """Work is dealt to threads in a fixed pattern, so that a run repeats bit for bit."""

    def __init__(self, threads: int | None = None, comm: Any = None) -> None:
        require_positive("the number of threads", threads)
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.threads = threads or (default_threads() if self.size == 1 else 1)

    def _shares(self, work: Callable[[range], _Result], n_items: int) -> list[_Result]:
        n = max(1, min(self.threads, n_items))
        shares = [range(i, n_items, n) for i in range(n)]
        others = [_pool(self.threads, os.getpid()).submit(work, share) for share in shares[1:]]
        return [work(shares[0]), *(other.result() for other in others)]

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """`function` of each of this rank's items, in order."""
        shares = self._shares(lambda share: [function(items[i]) for i in share], len(items))
        return [shares[i % len(shares)][i // len(shares)] for i in range(len(items))]

    def accumulate(self, add: Callable[[_Item, Array], object], items: Sequence[_Item], size: int) -> Array:
        """The total, over all threads and ranks, of what `add(item, total)` adds to zeros."""

        def work(share: range) -> Array:
            total = np.zeros(size)
            for i in share:
                add(items[i], total)
            return total

        total, *others = self._shares(work, len(items))
        for other in others:
            total += other
        return self.sum(total)

    def sum(self, values: Array) -> Array:
        """The sum over ranks."""
        if self.size == 1:
            return values
        total = np.empty_like(values)
        self.comm.Allreduce(np.ascontiguousarray(values), total)
        return total

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def join(self, items: list[_Item]) -> list[_Item]:
        """Every rank's items, on every rank."""
        if self.size == 1:
            return items
        return [item for part in self.comm.allgather(items) for item in part]

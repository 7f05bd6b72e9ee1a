"""The threads and MPI ranks that share one solve."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ._base import Array
from ._errors import require_positive
from ._scratch import current_scratch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_SLICE_ROWS = 2**18  # long enough to be worth waking a thread for
_MESSAGE_NUMBERS = 2**26  # before MPI 4, a message must stay under 2 GiB
_CHEAP_SUM = 2**16  # zeroing and adding this many numbers is slight beside one item's work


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


def even_shares(n_items: int, most: int) -> list[slice]:
    n = min(most, n_items)
    return [slice(i * n_items // n, (i + 1) * n_items // n) for i in range(n)]


def _shares(n_items: int, threads: int, size: int) -> list[range]:
    """Items that go into one partial sum. Shares shrink where sums are cheap, so threads end together."""
    shares: list[range] = []
    first = 0
    while threads > 1 and first < n_items:
        shares.append(range(first, first + max(2 * (n_items - first) // (3 * threads), 1)))
        first = shares[-1].stop
    if shares and len(shares) * size <= n_items * _CHEAP_SUM:
        return shares
    n = max(min(threads, n_items), 1)
    return [range(i, n_items, n) for i in range(n)]


class _PartialSums:
    """Adds up numbered sums in order as they end, so that a few arrays serve for all and stay in cache."""

    def __init__(self, size: int) -> None:
        self._size, self._next = size, 1
        self._spare: list[Array] = []
        self._adding = threading.Lock()
        self.ended: dict[int, Array] = {}

    def zeros(self) -> Array:
        if self._adding.acquire(blocking=False):  # a fresh array costs less than a wait
            try:
                while 0 in self.ended and self._next in self.ended:
                    self._spare.append(self.ended.pop(self._next))
                    self.ended[0] += self._spare[-1]
                    self._next += 1
                if self._spare:
                    self._spare[-1].fill(0)
                    return self._spare.pop()
            finally:
                self._adding.release()
        return np.zeros(self._size)


class Team:
    """A free thread takes the next piece of work. Sums have a fixed order, so a run repeats bit for bit."""

    def __init__(self, threads: int | None = None, comm: Any = None) -> None:
        require_positive("the number of threads", threads)
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.threads = threads or (default_threads() if self.size == 1 else 1)
        self.scratch = current_scratch()

    def sized_for(self, n_rows: int) -> "Team":
        """With no more threads than light work on this many rows is worth."""
        return Team(min(self.threads, 1 + n_rows // _SLICE_ROWS), self.comm)

    def map(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], first: Callable[[], None] | None = None
    ) -> list[_Result]:
        """`function` of each of this rank's items, in order. Of several errors, the first item's is raised.

        The calling thread does `first` while the others begin. So that may talk to other ranks.
        """
        n_helpers = min(self.threads, len(items) + bool(first)) - 1
        if n_helpers < 1:
            if first:
                first()
            return [self._trimmed(function(item)) for item in items]
        waiting = deque(range(len(items)))
        results: dict[int, _Result] = {}
        errors: dict[int, Exception] = {}

        def work() -> None:
            while True:
                try:
                    i = waiting.popleft()
                except IndexError:
                    return
                try:
                    results[i] = self._trimmed(function(items[i]))
                except Exception as error:
                    errors[i] = error
                    waiting.clear()

        helpers = [_pool(self.threads - 1, os.getpid()).submit(work) for _ in range(n_helpers)]
        try:
            if first:
                first()
            work()
        finally:
            waiting.clear()  # after an interrupt, the others stop too
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        if errors:
            raise errors[min(errors)]
        return [results[i] for i in range(len(items))]

    def _trimmed(self, result: _Result) -> _Result:
        if self.scratch is not None:
            self.scratch.trim()
        return result

    def kept(self, value: _Result) -> _Result:
        """For what lasts, and is as long as the data. It counts against the job's cap on memory."""
        return value if self.scratch is None else self.scratch.kept(value)

    def collect(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """`map`, for results that are `kept`."""
        return self.map(lambda item: self.kept(function(item)), items)

    def divide(self, function: Callable[[slice], _Result], n_items: int) -> list[_Result]:
        """`function` of one unbroken share of the items for each thread. No items give no shares."""
        return self.map(function, even_shares(n_items, self.threads))

    def sliced(self, function: Callable[..., _Result], *arrays: Array) -> list[_Result]:
        """`function` of matching slices of the arrays. The slices do not depend on the threads."""
        firsts = range(0, len(arrays[0]), _SLICE_ROWS)
        return self.map(lambda first: function(*(array[first : first + _SLICE_ROWS] for array in arrays)), firsts)

    def accumulate(self, add: Callable[[_Item, Array], object], items: Sequence[_Item], *shape: int) -> Array:
        """The total, over all threads and ranks, of what `add(item, total)` adds to zeros of that shape."""
        size = math.prod(shape)
        shares, sums = _shares(len(items), self.threads, size), _PartialSums(size)

        def work(k: int) -> None:
            total = sums.zeros()
            for i in shares[k]:
                self._trimmed(add(items[i], total.reshape(shape)))
            sums.ended[k] = total

        def combine(total: Array, *others: Array) -> None:
            for other in others:
                total += other

        self.map(work, range(len(shares)))
        totals = [sums.ended[k] for k in sorted(sums.ended)]
        if len(totals) > 1:
            self.sliced(combine, *totals)
        return self.sum(totals[0]).reshape(shape)

    def sum(self, values: Array) -> Array:
        """The sum over ranks."""
        if self.size == 1:
            return values
        own, total = np.ascontiguousarray(values).reshape(-1), np.empty(values.shape, values.dtype)
        for first in range(0, len(own), _MESSAGE_NUMBERS):
            piece = slice(first, first + _MESSAGE_NUMBERS)
            self.comm.Allreduce(own[piece], total.reshape(-1)[piece])
        return total

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def max(self, values: Array) -> Array:
        """The largest over ranks, of each value."""
        return np.max(self.join([values]), axis=0)

    def from_first(self, make: Callable[[], _Result]) -> _Result:
        """What the first rank alone makes, on every rank."""
        return self.join([make()] if self.rank == 0 else [])[0]

    def join(self, items: list[_Item]) -> list[_Item]:
        """Every rank's items, on every rank."""
        if self.size == 1:
            return items
        from mpi4py.util.pkl5 import Intracomm  # its messages may be of any size

        return [item for part in Intracomm(self.comm).allgather(items) for item in part]

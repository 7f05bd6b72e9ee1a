"""Count the CPU time of a run, and end the run at a limit."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from time import process_time
from typing import Any

from numba.core import event

_LOOK_EVERY_S = 0.25


class OutOfTime(BaseException):
    """Not an `Exception`, so that nothing on its way mistakes it for a failure to recover from."""


class Clock(event.Listener):
    """CPU seconds, less those spent compiling, which only the first run after installing pays."""

    def __init__(self) -> None:
        self._began, self._paused_at, self._depth = process_time(), 0.0, 0

    @property
    def seconds(self) -> float:
        return (self._paused_at if self._depth else process_time()) - self._began

    def lap(self) -> float:
        """Start again from zero, and give the seconds so far."""
        self._began += (seconds := self.seconds)
        return seconds

    def on_start(self, _: Any) -> None:
        self._paused_at = self._paused_at if self._depth else process_time()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._began += 0 if self._depth > 1 else process_time() - self._paused_at
        self._depth -= 1


@contextmanager
def limited(limit_s: float) -> Iterator[Clock]:
    """Raises OutOfTime in the block, once the clock passes the limit. Only the main thread can use it."""
    clock = Clock()

    def look(*_: Any) -> None:
        if clock.seconds > limit_s:
            raise OutOfTime(f"stopped after {limit_s:.0f} CPU s")

    earlier = signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, _LOOK_EVERY_S, _LOOK_EVERY_S)
    try:
        with event.install_listener("numba:compiler_lock", clock):
            yield clock
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)

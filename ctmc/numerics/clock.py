"""Time limits. Compiling a kernel counts against none of them.

A search runs `within` a limit, and every step that can take long calls `check_time` as it goes.
So the search ends soon after its limit, however large the system is.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from numba.core import event

_Result = TypeVar("_Result")


class OutOfTime(Exception):
    """A step was cut short by the limit that `within` set."""


class _ThreadClock(threading.local):
    """What one thread has spent on compiling, and when its work must end."""

    compiling_seconds = 0.0
    compiling_since = 0.0
    compiling_depth = 0  # A kernel compiles its helpers while it is being compiled.
    deadline = math.inf


_clock = _ThreadClock()


class _CompilerWatch(event.Listener):  # type: ignore[misc]
    """Adds up the time for which this thread holds numba's compiler lock."""

    def on_start(self, _: object) -> None:
        if _clock.compiling_depth == 0:
            _clock.compiling_since = time.perf_counter()
        _clock.compiling_depth += 1

    def on_end(self, _: object) -> None:
        _clock.compiling_depth -= 1
        if _clock.compiling_depth == 0:
            _clock.compiling_seconds += time.perf_counter() - _clock.compiling_since


event.register("numba:compiler_lock", _CompilerWatch())


def now() -> float:
    """Return the time in seconds, on a clock that stands still while this thread compiles."""
    # On Windows `time.monotonic` ticks only every 16 ms, which is longer than many steps take.
    return time.perf_counter() - _clock.compiling_seconds


@contextlib.contextmanager
def within(deadline: float) -> Iterator[None]:
    """Make `check_time` raise OutOfTime inside the block, once `now()` reaches `deadline`."""
    outer = _clock.deadline
    _clock.deadline = min(outer, deadline)
    try:
        yield
    finally:
        _clock.deadline = outer


def call_in_time(step: Callable[[], _Result]) -> _Result:
    """Return `step()`, where `step` is a library's call that cannot be cut short.

    If the deadline passes first, raise OutOfTime, and leave the call to end in a thread of its own.
    """
    if _clock.deadline == math.inf:
        return step()
    outcome: Future[_Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(step())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    try:
        return outcome.result(min(max(_clock.deadline - now(), 0.0), threading.TIMEOUT_MAX))
    except TimeoutError:
        raise OutOfTime from None


def check_time() -> None:
    """Raise OutOfTime if the deadline of an enclosing `within` has passed."""
    if now() >= _clock.deadline:
        raise OutOfTime

"""Worker processes on this machine, from loky.

Unlike multiprocessing, loky does not import the caller's script again, so that needs no
``__main__`` guard. It sends tasks with cloudpickle, so they may hold lambdas and closures.
"""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from multiprocessing.connection import Connection
from pickle import PicklingError
from typing import Any, Protocol

from qrgap.sweeps.solving import RowResult, Task, solve_batch
from qrgap.sweeps.study import Study

# The results of the submitted tasks, in order. A worker may stop before the last task.
Batch = Future[list[RowResult]]

_ENVIRONMENT = {
    # A file in the working folder must not pass for a module.
    "PYTHONSAFEPATH": "1",
    # After Ctrl-C or a kill, loky's tracker frees the pool's semaphores, and would warn of that.
    "PYTHONWARNINGS": "ignore:resource_tracker",
}


class LostWorkerError(Exception):
    """A worker died while a batch was under way. `deaths` counts the workers that did."""

    def __init__(self, deaths: int = 1) -> None:
        super().__init__(deaths)
        self.deaths = deaths


class NoWorkerError(Exception):
    """No worker could start, or be sent the batch."""


class Workers(Protocol):
    """Processes on this machine, or a cluster."""

    tries: int  # How often a row may be under way when a worker dies, before it fails.
    remedy: str  # What to tell the user when a row fails in that way.

    def width(self) -> int:
        """Return how many batches should be under way at once."""

    def submit(self, tasks: list[Task]) -> Batch:
        """Start a batch. It may end in LostWorkerError or NoWorkerError."""

    def finished(self, batches: Collection[Batch], seconds: float) -> list[Batch]:
        """Return those of `batches` that have ended, after waiting about `seconds` for one."""


def core_count() -> int:
    """Return how many cores this process may use, within a container's quota."""
    import loky

    return int(loky.cpu_count())


def _prepare(lifeline: Connection) -> None:
    """Make a worker end when `lifeline` closes, as it does however the parent dies."""

    def watch() -> None:
        try:
            lifeline.poll(None)
        finally:
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent alone.
    sys.stdout = sys.stderr  # What a user's function prints must not land among the rows.
    threading.Thread(target=watch, daemon=True).start()
    gc.freeze()  # The last collections at exit would otherwise walk all of numba's objects.


@contextlib.contextmanager
def _settings_for_children() -> Iterator[None]:
    """Set `_ENVIRONMENT` and block Ctrl-C, so that processes started in the block inherit both.

    loky's resource trackers can be given their environment in no other way.
    """
    with contextlib.ExitStack() as stack:
        for key, value in _ENVIRONMENT.items():
            if key in os.environ:
                stack.callback(os.environ.__setitem__, key, os.environ[key])
            else:
                stack.callback(os.environ.pop, key, None)
            os.environ[key] = value
        if sys.platform != "win32":
            from multiprocessing import resource_tracker

            from loky.backend import resource_tracker as loky_tracker

            # A terminal sends Ctrl-C to a worker that is still starting, too. The trackers go
            # first, since starting one unblocks the signal.
            resource_tracker.ensure_running()
            loky_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


class Processes:
    """A pool of `width` workers. The death of one ends them all, and a new pool follows."""

    # As a death ends every batch under way, only a row that ran by itself can be blamed for one.
    tries = 3
    remedy = "Count stock in larger units, or use a machine with more memory."

    def __init__(self, study: Study, width: int) -> None:
        self._study, self._width = study, width
        self._pool: Any = None
        self._is_unusable = False
        self._lifeline: tuple[Connection, ...] = ()
        self._latest: list[Batch] = []

    def width(self) -> int:
        return self._width

    def _start(self) -> None:
        """Start a new pool, and check that its workers see the study as this process does."""
        import loky

        self.close()
        self._lifeline = multiprocessing.Pipe(duplex=False)
        with _settings_for_children():
            self._pool = loky.ProcessPoolExecutor(
                self._width, initializer=_prepare, initargs=self._lifeline[:1], env=_ENVIRONMENT
            )
            self._latest = [self._pool.submit(solve_batch, self._study, [])]
        # The empty batch shows that a worker can start and read the study, so that a later death
        # is not taken for a failure to start.
        self._latest[0].result()
        # A worker imports a module afresh, and so misses a global that was set since.
        if any(ours := self._study.code_identities()):
            self._latest = [self._pool.submit(Study.code_identities, self._study)]
            theirs: Any = self._latest[0].result()
            if theirs != ours:
                raise NoWorkerError

    def _send(self, tasks: list[Task]) -> Any:
        """Return loky's future for a batch, in a new pool if the last has broken."""
        from loky import BrokenProcessPool

        if self._is_unusable:
            raise NoWorkerError
        if self._pool is not None:
            with contextlib.suppress(BrokenProcessPool):
                return self._pool.submit(solve_batch, self._study, tasks)
        self._start()
        return self._pool.submit(solve_batch, self._study, tasks)

    def submit(self, tasks: list[Task]) -> Batch:
        from loky.process_executor import BrokenProcessPool, TerminatedWorkerError

        answer: Batch = Future()
        try:
            sent = self._send(tasks)
        except Exception:  # Each system has its own way to refuse a process or a semaphore.
            self._is_unusable = True
            answer.set_exception(NoWorkerError())
            return answer

        def finish(_: object) -> None:
            if (error := sent.exception()) is None:
                answer.set_result(sent.result())
            elif isinstance(error, TerminatedWorkerError):
                answer.set_exception(LostWorkerError())
            elif isinstance(error, BrokenProcessPool | PicklingError):
                answer.set_exception(NoWorkerError())
            else:
                answer.set_exception(error)

        sent.add_done_callback(finish)
        self._latest = [answer, *(each for each in self._latest if not each.done())]
        return answer

    def finished(self, batches: Collection[Batch], seconds: float) -> list[Batch]:
        return list(wait(batches, seconds, FIRST_COMPLETED).done)

    def close(self) -> None:
        """End the workers, at once if any still has a batch."""
        try:
            if self._pool is not None:
                self._pool.shutdown(kill_workers=not all(each.done() for each in self._latest))
        finally:
            self._pool = None
            for end in self._lifeline:
                end.close()

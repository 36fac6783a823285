"""The workers of a dask.distributed cluster.

A *task* is one row of a sweep, and the *study* is what all rows share. A `Batch` is the future of
several tasks' results.
"""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from asyncio import CancelledError
from collections.abc import Collection
from concurrent.futures import Future
from typing import Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.io.reading.rows import Notify
from qrgap.sweeps.solving import RowResult, Task, solve_batch
from qrgap.sweeps.study import Study
from qrgap.sweeps.workers import Batch, LostWorkerError

CONNECT_SECONDS = 10.0
_RECOUNT_SECONDS = 2.0
# dask restarts a worker that has died, but that can fail, and then none ever comes back. After the
# first of these times with no worker left the user is told, and after the second the sweep ends.
_QUIET_SECONDS, PATIENT_SECONDS = 30.0, 600.0


def _lost(error: BaseException) -> QRGapError:
    """Return the error to show when dask itself raises `error`."""
    return QRGapError(
        f"The cluster failed: {shown(repr(error))}. Check that its scheduler runs, and that qrgap "
        "is installed there and on every worker. A sweep with --output continues with --resume."
    )


def _is_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


class Cluster:
    """A connection to a scheduler. Workers may come and go."""

    # A row fails once this many of its batches are lost, and the user is then told the `remedy`.
    # dask itself gives each try to several workers in turn.
    tries = 2
    remedy = (
        "See the workers' logs. Give each more memory with `dask worker --memory-limit`, or count "
        "stock in larger units."
    )

    def __init__(self, study: Study, address: str, notify: Notify) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                '--scheduler needs dask. Install it with: pip install "dask[distributed]"'
            ) from None
        # With no address, dask would start a cluster of its own.
        if not isinstance(address, str) or not address.strip():
            raise InputError(f"--scheduler is {shown(address)}. Give its address, tcp://HOST:PORT.")
        try:
            self._client: Any = distributed.Client(  # type: ignore[no-untyped-call]
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except Exception as error:  # Each of dask's transports has errors of its own.
            raise InputError(
                f"--scheduler: no dask scheduler answers at {shown(address)}: {shown(error)}. "
                "Start one with `dask scheduler`, and give the address that it prints."
            ) from None
        self._study, self._killed = study, distributed.KilledWorker
        self._notify = notify
        self._threads, self._recount = 0, 0.0
        self._last_had_workers: float | None = None  # When, by the clock of `time.monotonic`.
        self._has_told_of_waiting = False
        self._remotes: dict[Batch, Any] = {}  # dask's own future for each batch under way.
        self._some_ended = threading.Event()

    def width(self) -> int:
        """Return how many batches to have under way: two for each thread, so that none idles."""
        if time.monotonic() >= self._recount:
            try:
                threads = self._client.sync(
                    self._client.scheduler.ncores, callback_timeout=6 * CONNECT_SECONDS
                )
            except Exception as error:
                raise _lost(error) from None
            self._threads = sum(threads.values())
            self._recount = time.monotonic() + _RECOUNT_SECONDS
            self._check_for_workers()
        return 2 * self._threads

    def _check_for_workers(self) -> None:
        """Tell the user of a wait for workers, and end one for workers that have gone for good."""
        if self._threads:
            self._last_had_workers, self._has_told_of_waiting = time.monotonic(), False
            return
        if self._last_had_workers is None:
            notice = "The cluster has no workers yet. The sweep waits for one."
        elif (waited := time.monotonic() - self._last_had_workers) >= PATIENT_SECONDS:
            raise QRGapError(
                f"The cluster has had no workers for {waited:,.0f} s. See their logs, and start "
                "them again. A sweep with --output continues with --resume."
            )
        elif waited >= _QUIET_SECONDS:
            notice = f"The cluster has no workers left. The sweep waits {PATIENT_SECONDS:.0f} s."
        else:
            return
        if not self._has_told_of_waiting:
            self._notify(notice)
        self._has_told_of_waiting = True

    def submit(self, tasks: list[Task]) -> Batch:
        """Start solving `tasks` on some worker."""
        try:
            # An object, since dask would search a list for its own kind of task.
            remote = self._client.submit(_BatchCall(self._study, tasks), pure=False)
        except Exception as error:
            raise _lost(error) from None
        # The callback only shortens a wait. dask runs all the callbacks of a process on one thread,
        # so if one waited for a result that is lost, no other batch would ever be seen to end.
        remote.add_done_callback(lambda _: self._some_ended.set())
        batch: Batch = Future()
        self._remotes[batch] = remote
        return batch

    def finished(self, batches: Collection[Batch], seconds: float) -> list[Batch]:
        """Return those of `batches` that have ended, after waiting about `seconds` for one."""
        self._some_ended.wait(seconds)
        self._some_ended.clear()
        for batch in batches:
            if self._remotes[batch].done():
                self._fetch(batch)
        return [batch for batch in batches if batch.done()]

    def _fetch(self, batch: Batch) -> None:
        """End `batch` with its results or its error, unless its results are slow to come."""
        try:
            batch.set_result(self._remotes[batch].result(timeout=CONNECT_SECONDS))
        except TimeoutError:  # The worker that held them may have died. dask then tries again.
            return
        except self._killed as error:
            # dask gives up at the first death past those that it allows.
            batch.set_exception(LostWorkerError(error.allowed_failures + 1))
        except (Exception, CancelledError) as error:
            batch.set_exception(error if isinstance(error, QRGapError) else _lost(error))
        del self._remotes[batch]

    def close(self) -> None:
        # If the scheduler has gone, dask logs a traceback as its attempt to reconnect is cancelled.
        log = logging.getLogger("distributed.client")
        log.addFilter(_is_no_traceback)
        try:
            with contextlib.suppress(Exception):
                self._client.close(timeout=2)
        finally:
            log.removeFilter(_is_no_traceback)


class _BatchCall:
    """A call of `solve_batch`, for a worker to make."""

    def __init__(self, study: Study, tasks: list[Task]) -> None:
        self.study, self.tasks = study, tasks

    def __call__(self) -> list[RowResult]:
        return solve_batch(self.study, self.tasks)

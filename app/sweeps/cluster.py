"""The workers of a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import logging
import time
from concurrent.futures import Future
from typing import Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.sweeps.solving import Result, Study, Task, solve_batch
from qrgap.sweeps.workers import LostWorkerError

CONNECT_SECONDS = 10.0
_RECOUNT_SECONDS = 2.0


def _lost(error: BaseException) -> QRGapError:
    return QRGapError(
        f"The cluster failed: {shown(repr(error))}. Check that its scheduler runs, and that qrgap "
        "is installed there and on every worker. A sweep with --output continues with --resume."
    )


def _is_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


class Cluster:
    """A connection to a scheduler. Workers may come and go."""

    # dask itself gives each try to several workers in turn.
    tries = 2
    remedy = (
        "See the workers' logs. Give each more memory with `dask worker --memory-limit`, or count "
        "stock in larger units."
    )

    def __init__(self, study: Study, address: str) -> None:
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
        self._threads, self._recount = 0, 0.0

    def width(self) -> int:
        """Return twice the cluster's threads, so that none waits for the network."""
        if time.monotonic() >= self._recount:
            try:
                threads = self._client.sync(
                    self._client.scheduler.ncores, callback_timeout=6 * CONNECT_SECONDS
                )
            except Exception as error:
                raise _lost(error) from None
            self._threads = sum(threads.values())
            self._recount = time.monotonic() + _RECOUNT_SECONDS
        return 2 * self._threads

    def submit(self, tasks: list[Task]) -> Future[list[Result]]:
        answer: Future[list[Result]] = Future()

        def finish(remote: Any) -> None:
            try:
                answer.set_result(remote.result())
            except self._killed as error:
                # dask gives up at the first death past those that it allows.
                answer.set_exception(LostWorkerError(error.allowed_failures + 1))
            except BaseException as error:
                answer.set_exception(error if isinstance(error, QRGapError) else _lost(error))

        try:
            # An object, since dask would search a list for its own kind of task.
            remote = self._client.submit(_Batch(self._study, tasks), pure=False)
        except Exception as error:
            raise _lost(error) from None
        remote.add_done_callback(finish)
        return answer

    def close(self) -> None:
        # If the scheduler has gone, dask logs a traceback as its attempt to reconnect is cancelled.
        log = logging.getLogger("distributed.client")
        log.addFilter(_is_no_traceback)
        try:
            with contextlib.suppress(Exception):
                self._client.close(timeout=2)
        finally:
            log.removeFilter(_is_no_traceback)


class _Batch:
    def __init__(self, study: Study, tasks: list[Task]) -> None:
        self.study, self.tasks = study, tasks

    def __call__(self) -> list[Result]:
        return solve_batch(self.study, self.tasks)

"""Worker processes on this machine.

Each is a fresh interpreter that imports only qrgap. multiprocessing would import the caller's
script again, which fails without a ``__main__`` guard. A worker ends as soon as its input closes,
as it does however the parent dies.
"""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from qrgap.sweeps.solving import Result, Study, Task, solve_batch

_START = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve()"
)


class LostWorkerError(Exception):
    """A worker ended in the middle of a batch."""


class NoWorkerError(Exception):
    """A worker could not start."""


def core_count() -> int:
    """Return how many cores this process may use, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text(encoding="ascii").split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def serve() -> None:
    """Be a worker: answer each batch on standard input with its results."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[tuple[Study, list[Task]]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    answers.write(b"ready\n")
    while True:
        answers.flush()
        pickle.dump(solve_batch(*requests.get()), answers)


class Processes:
    """Up to `width` workers, each started on demand and served by a thread."""

    def __init__(self, study: Study, width: int) -> None:
        self._study, self._width = study, width
        self._threads, self._own = ThreadPoolExecutor(width), threading.local()
        self._started: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def width(self) -> int:
        return self._width

    def submit(self, tasks: list[Task]) -> Future[list[Result]]:
        return self._threads.submit(self._solve, tasks)

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise NoWorkerError
            try:
                worker = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C is for the parent alone.
                )
            except (OSError, TypeError):
                raise NoWorkerError from None
            self._started.append(worker)
        # A site's start-up code may print something first.
        if not any(line.endswith(b"ready\n") for line in worker.stdout or ()):
            raise NoWorkerError
        return worker

    def _solve(self, tasks: list[Task]) -> list[Result]:
        worker = self._own.worker = getattr(self._own, "worker", None) or self._start()
        assert worker.stdin
        assert worker.stdout
        try:
            pickle.dump((self._study, tasks), worker.stdin)
            worker.stdin.flush()
            results: list[Result] = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._own.worker = None
            worker.kill()
            raise LostWorkerError from None
        return results

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._started:
            worker.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._started:
            with contextlib.suppress(OSError), worker:  # This closes its pipes and waits for it.
                pass
            worker.wait()

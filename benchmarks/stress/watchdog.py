"""Trials in a second process, which is replaced if it hangs or dies."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from benchmarks.stress.trial import CRASHED, HUNG

Trial = Callable[[int], tuple[str, str]]


def _serve(pipe: Any, trial: Trial, warm_up: Callable[[], object]) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    warm_up()
    pipe.send("ready")
    while True:
        pipe.send(trial(pipe.recv()))


def watched(
    trial: Trial, seeds: Iterable[int], seconds: float, warm_up: Callable[[], object] = int
) -> Iterator[tuple[int, str, str]]:
    """Yield each seed with its ending and details. `warm_up` is not timed."""
    context, pending = multiprocessing.get_context("spawn"), list(seeds)[::-1]
    while pending:
        pipe, other_end = context.Pipe()
        worker = context.Process(target=_serve, args=(other_end, trial, warm_up), daemon=True)
        worker.start()
        other_end.close()
        try:
            pipe.recv()
            while pending:
                pipe.send(seed := pending.pop())
                if not pipe.poll(seconds):
                    yield seed, HUNG, f"no answer in {seconds:g} s"
                    break
                try:
                    ending, details = pipe.recv()
                except (EOFError, ConnectionError):
                    worker.join()
                    yield seed, CRASHED, f"the process ended with status {worker.exitcode}"
                    break
                yield seed, ending, details
        finally:
            worker.kill()
            worker.join()
            pipe.close()

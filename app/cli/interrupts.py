"""Ending promptly and cleanly on Ctrl-C.

Python runs a signal's handler only between bytecodes of the main thread, so never inside a kernel
or the compiler, and the compiler's callbacks swallow KeyboardInterrupt. A watching thread has
neither problem.
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator

from qrgap.io.writing.atomic import abandon_writes

_cleanups: list[Callable[[], object]] = []
_reports: list[Callable[[], object]] = []
# A second SIGINT within this time is ignored, since a wrapper such as `timeout` passes on a signal
# that its whole group gets as well.
_ECHO_SECONDS = 0.5


@contextlib.contextmanager
def on_interrupt(cleanup: Callable[[], object]) -> Iterator[None]:
    """Within the block, an interrupt calls `cleanup`, from another thread, before the exit."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


@contextlib.contextmanager
def last_report(report: Callable[[], object]) -> Iterator[None]:
    """Within the block, Ctrl-C first calls `report`, from another thread.

    `report` may be slow, since another signal ends the process at once. It can write no file.
    """
    _reports.append(report)
    try:
        yield
    finally:
        _reports.remove(report)


def end_promptly_on_interrupt() -> None:
    """From now on, SIGINT, SIGTERM and SIGHUP end the process, leaving no half-written file."""
    numbers = {signal.SIGINT, signal.SIGTERM}
    # nohup ignores SIGHUP, so that a run outlives its terminal.
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.add(signal.SIGHUP)
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    for number in numbers:
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_watch, args=(reader, writer, numbers), daemon=True).start()


def _watch(reader: socket.socket, writer: socket.socket, numbers: set[signal.Signals]) -> None:
    """Wait for one of the signals `numbers`, and then end the process.

    Python sends each signal's number through `writer`, which is passed here to be kept open.
    """

    def received() -> int:
        while (number := reader.recv(1)[0]) not in numbers:
            continue
        return number

    with reader, writer:
        number = received()
        try:
            abandon_writes()
            if number == signal.SIGINT and (reports := _reports[-1:]):
                threading.Thread(target=_end, args=(number, *reports), daemon=True).start()
                echoes_end = time.monotonic() + _ECHO_SECONDS
                while received() == signal.SIGINT and time.monotonic() < echoes_end:
                    continue
        finally:
            _end(number)


def _end(number: int, report: Callable[[], object] | None = None) -> None:
    """Make any last `report`, clean up, and exit as a shell expects after the signal `number`."""
    try:
        if report is not None:
            report()
    except Exception as error:
        os.write(2, f"\nThe result so far could not be printed: {error}".encode())
    finally:
        try:
            os.write(2, b"\nInterrupted.\n")
        finally:
            for cleanup in reversed(_cleanups):
                with contextlib.suppress(Exception):
                    cleanup()
            os._exit(128 + number)

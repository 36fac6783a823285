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
from collections.abc import Callable, Iterator

from qrgap.writing.atomic import abandon_writes

_cleanups: list[Callable[[], object]] = []


@contextlib.contextmanager
def on_interrupt(cleanup: Callable[[], object]) -> Iterator[None]:
    """Within the block, an interrupt calls `cleanup`, from another thread, before the exit."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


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
    with reader, writer:
        while (number := reader.recv(1)[0]) not in numbers:
            continue
        try:
            abandon_writes()
            os.write(2, b"\nInterrupted.\n")
        finally:
            for cleanup in reversed(_cleanups):
                with contextlib.suppress(Exception):
                    cleanup()
            os._exit(128 + number)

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
import threading
from collections.abc import Callable, Iterator

from qrgap.files.atomic import abandon_writes

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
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
    """From now on, SIGINT and SIGTERM end the process, leaving no half-written file."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    for number in _SIGNALS:
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()


def _watch(reader: socket.socket, writer: socket.socket) -> None:
    with reader, writer:
        while (number := reader.recv(1)[0]) not in _SIGNALS:
            continue
        try:
            abandon_writes()
            os.write(2, b"\nInterrupted.\n")
        finally:
            for cleanup in reversed(_cleanups):
                with contextlib.suppress(Exception):
                    cleanup()
            os._exit(128 + number)

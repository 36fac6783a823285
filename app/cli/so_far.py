"""One result on standard output, and whole: the command's own, or on Ctrl-C the result so far.

The result so far is made in a thread of its own, from the work's last report, so it does not wait
for the step that the work is in.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator

import click

from qrgap.cli.interrupts import last_report
from qrgap.cli.progress import StatusLine


class ResultPrinter:
    """Prints a command's result, so that Ctrl-C neither breaks into it nor adds a second one.

    `writes_files` says whether the command was asked for files, which Ctrl-C leaves unwritten.
    """

    def __init__(self, status: StatusLine, writes_files: bool) -> None:
        self._status, self._writes_files = status, writes_files
        self._printed = False
        self._turn = threading.Lock()  # Held by whichever thread may print.

    def print(self, text: str) -> None:
        """Print a part of the command's own result."""
        with self._turn:
            self._status.clear()
            click.echo(text, nl=False)
            self._printed = True

    def wait_for_turn(self) -> None:
        """Return at once, unless Ctrl-C was pressed: then wait for the process to end."""
        with self._turn:
            pass

    def print_last(self, result_so_far: Callable[[], str | None]) -> None:
        """Print `result_so_far()` unless a result has been printed, and let nothing follow."""
        # Never released, so that the command can neither print nor end with a status of its own.
        self._turn.acquire()
        status = self._status
        status.silence()
        if self._printed:
            return
        if (text := result_so_far()) is None:
            reached = "" if status.last is None else f" ({status.words()})"
            status.say(f"Not proved: there is no result yet{reached}.")
        else:
            click.echo(text, nl=False)
        if self._writes_files:
            status.say("No file was written. A run that --time-limit ends does write its files.")


@contextlib.contextmanager
def printing(
    status: StatusLine, writes_files: bool, result_so_far: Callable[[], str | None]
) -> Iterator[ResultPrinter]:
    """Yield a command's printer. Within the block, Ctrl-C prints `result_so_far()`."""
    printer = ResultPrinter(status, writes_files)
    try:
        with last_report(lambda: printer.print_last(result_so_far)):
            yield printer
    finally:
        printer.wait_for_turn()

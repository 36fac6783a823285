"""What ``qrgap solve`` prints on Ctrl-C.

The report is made in a thread of its own, from the search's last report, so it does not wait for
the step that the search is in.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from qrgap.cli.interrupts import last_report
from qrgap.cli.progress import StatusLine
from qrgap.io.formats.documents import to_json

if TYPE_CHECKING:
    from qrgap.policies.comparison import Comparison


class SoFar:
    """Sees to it that one result is printed, and whole: the command's, or else the one so far."""

    def __init__(self, status: StatusLine, as_json: bool, writes_files: bool) -> None:
        self.comparison: Comparison | None = None
        self._status, self._as_json, self._writes_files = status, as_json, writes_files
        self._printed = False
        self._turn = threading.Lock()

    @contextlib.contextmanager
    def on_ctrl_c(self) -> Iterator[SoFar]:
        """Within the block, Ctrl-C prints the result so far, unless one has been printed."""
        try:
            with last_report(self._report):
                yield self
        finally:
            with self._turn:
                pass

    def print(self, text: str) -> None:
        """Print a part of the command's own result."""
        with self._turn:
            self._status.clear()
            click.echo(text, nl=False)
            self._printed = True

    def print_what_is_finished(self) -> None:
        """After a step has failed, print the optimum and all else that was finished before it."""
        if (standing := self._status.standing) is not None:
            self.print(self._text(standing.so_far()))

    def _text(self, comparison: Comparison) -> str:
        if not self._as_json:
            return f"{comparison}\n"
        from qrgap.io.formats.results import view_dict
        from qrgap.policies.comparison import view_of

        return to_json(view_dict(replace(view_of(comparison), interrupted=True)))

    def _report(self) -> None:
        # Never released, so that the command can neither print nor end with a status of its own.
        self._turn.acquire()
        status = self._status
        status.silence()
        if self._printed:
            return
        standing, comparison = status.standing, self.comparison
        if comparison is None and standing is not None:
            status.say("Preparing the result so far. Press Ctrl-C again to go without it.")
            comparison = standing.so_far()
        if comparison is None:
            reached = "" if status.last is None else f" ({status.words()})"
            status.say(f"Not proved: there is no result yet{reached}.")
        else:
            click.echo(self._text(comparison), nl=False)
        if self._writes_files:
            status.say("No file was written. A run that --time-limit ends does write its files.")

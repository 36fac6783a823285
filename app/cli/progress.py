"""Messages on standard error while the user waits."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from qrgap.ctmc.numerics.formatting import ceiling, floor

if TYPE_CHECKING:
    from qrgap.mdp.optimum import Progress

_QUIET_SECONDS = 2.0


class StatusLine:
    """Shows progress once a run proves long: in place on a terminal, else a line now and then."""

    def __init__(self) -> None:
        self._live = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + _QUIET_SECONDS
        self._width = 0

    def __call__(self, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            unit = "iteration" if progress.task == "optimum" else "node"
            bounds = f"{floor(progress.lower_bound)} to {ceiling(progress.upper_bound)}"
            hint = " (see --time-limit)" if unit == "node" else ""
            self.show(f"{progress.task}: {unit} {progress.count:,}, cost {bounds}{hint}")

    def show(self, text: str) -> None:
        """Show `text`, unless the last one is too recent."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + (0.2 if self._live else 5.0)
        if self._live:
            text, self._width = "\r" + text.ljust(self._width), len(text)
        click.echo(text, err=True, nl=not self._live)

    def clear(self) -> None:
        """Take the status off the terminal."""
        if self._width:
            click.echo("\r" + " " * self._width + "\r", err=True, nl=False)
            self._width = 0

    def postpone(self) -> None:
        """Start the quiet time afresh."""
        self._due = time.monotonic() + _QUIET_SECONDS


@contextlib.contextmanager
def working() -> Iterator[StatusLine]:
    """Yield a status line, and say so if kernels have to be compiled."""
    from numba.core import event

    status = StatusLine()

    class Compiling(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                status.clear()
                click.echo(
                    "qrgap is compiling its kernels, which takes some seconds. "
                    "Later runs reuse them wherever a cache folder is writable.",
                    err=True,
                )

        def on_end(self, _: Any) -> None:
            status.postpone()

    try:
        with event.install_listener("numba:compile", Compiling()):
            yield status
    finally:
        status.clear()

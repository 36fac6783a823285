"""Messages on standard error while the user waits."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from qrgap.ctmc.numerics.formatting import ceiling, floor

if TYPE_CHECKING:
    from qrgap.mdp.optimum import Progress

_QUIET_SECONDS, _TICK_SECONDS = 2.0, 1.0


def _words(progress: Progress) -> str:
    unit = "iteration" if progress.task == "optimum" else "node"
    bounds = f"at least {floor(max(progress.lower_bound, 0.0))}"
    if math.isfinite(progress.upper_bound):
        bounds = f"{floor(progress.lower_bound)} to {ceiling(progress.upper_bound)}"
    hint = " (see --time-limit)" if unit == "node" else ""
    return f"{progress.task}: {unit} {progress.count:,}, cost {bounds}{hint}"


class StatusLine:
    """Shows progress once a run proves long: in place on a terminal, else a line now and then."""

    def __init__(self) -> None:
        self._live = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + _QUIET_SECONDS
        self._width = 0
        self._last: Progress | None = None
        self._paused = False
        self._lock = threading.RLock()  # `tick` runs in a thread of its own.

    def __call__(self, progress: Progress) -> None:
        self._last, self._paused = progress, False
        if time.monotonic() >= self._due:
            self.show(_words(progress))

    def tick(self, done: threading.Event) -> None:
        """Until `done`, keep a terminal's line alive through long steps that report nothing."""
        began = time.monotonic()
        while self._live and not done.wait(_TICK_SECONDS):
            with self._lock:
                if not self._paused:
                    words = "working" if self._last is None else _words(self._last)
                    self.show(f"{words}, {time.monotonic() - began:,.0f} s")

    def show(self, text: str) -> None:
        """Show `text`, unless the last one is too recent."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + (0.2 if self._live else 5.0)
        with self._lock:
            if self._live:
                text, self._width = "\r" + text.ljust(self._width), len(text)
            click.echo(text, err=True, nl=not self._live)

    def clear(self) -> None:
        """Take the status off the terminal, and stop `tick` until there is more work."""
        with self._lock:
            self._paused = True
            if self._width:
                click.echo("\r" + " " * self._width + "\r", err=True, nl=False)
                self._width = 0

    def say(self, message: str) -> None:
        """Print a line that stays."""
        with self._lock:
            paused = self._paused
            self.clear()
            click.echo(message, err=True)
            self._paused = paused

    def resume(self) -> None:
        """Let `tick` show that other work goes on."""
        self._last, self._paused = None, False
        self.postpone()

    def postpone(self) -> None:
        """Start the quiet time afresh."""
        self._due = time.monotonic() + _QUIET_SECONDS


@contextlib.contextmanager
def working(ticking: bool = False) -> Iterator[StatusLine]:
    """Yield a status line, and say so if kernels have to be compiled.

    A command that is `ticking` must clear the line before it prints.
    """
    from numba.core import event

    status = StatusLine()

    class Compiling(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                status.say(
                    "qrgap is compiling its kernels, which takes some seconds. "
                    "Later runs reuse them wherever a cache folder is writable."
                )

        def on_end(self, _: Any) -> None:
            status.postpone()

    done = threading.Event()
    if ticking:
        threading.Thread(target=status.tick, args=(done,), daemon=True).start()
    try:
        with event.install_listener("numba:compile", Compiling()):
            yield status
    finally:
        done.set()
        status.clear()

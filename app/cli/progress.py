"""Messages on standard error while the user waits.

A `Progress` is a solver's report: its task, a count of steps, and bounds on the cost. A `Standing`
adds the proved optimum to that, with the `Scope` of the search under way. A search looks for the
best (Q1,Q2,R1) *rule*, and its steps are called *nodes*.
"""

from __future__ import annotations

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from qrgap.ctmc.numerics.formatting import ceiling, floor, percent_interval

if TYPE_CHECKING:
    from rich.live import Live

    from qrgap.mdp.iteration import Progress
    from qrgap.policies.comparison import Standing
    from qrgap.policies.searches import Scope

_QUIET_SECONDS = 2.0  # A shorter run shows no status.
_TICK_SECONDS = 1.0  # Between redrawings of the time spent.
# The least time between two statuses: drawn in place on a terminal, or else as lines of a log.
_TERMINAL_SECONDS, _LOG_SECONDS = 0.2, 5.0
# What each task counts, if not the nodes of a search.
_UNITS = {"optimum": "iteration"} | dict.fromkeys(("split", "price", "bound", "pooling"), "step")
_SHARING = "sharing rule"  # The task of searching for a rule by which sites share stock.


def note(message: str) -> None:
    """Tell the user something, while no status line is showing."""
    click.echo(f"Note: {message}", err=True)


def _progress_text(progress: Progress) -> str:
    """Return the task, how much of it is done, and the bounds so far."""
    from qrgap.mdp.iteration import rule_so_far, scope_so_far

    rule = rule_so_far(progress)
    if progress.task == _SHARING:
        if rule is None:
            return f"{_SHARING}: none evaluated yet"
        return (
            f"{_SHARING}: cost {ceiling(progress.upper_bound, 6)} so far, {progress.count:,} tried"
        )
    if rule is not None:
        bounds = f"{floor(progress.lower_bound, 6)} to {ceiling(progress.upper_bound, 6)}"
        return f"{progress.task}: {rule} so far, cost {bounds}, node {progress.count:,}"
    unit = _UNITS.get(progress.task, "node")
    bounds = f"at least {floor(max(progress.lower_bound, 0.0))}"
    if math.isfinite(progress.upper_bound):
        bounds = f"{floor(progress.lower_bound)} to {ceiling(progress.upper_bound)}"
    return f"{progress.task}: {unit} {progress.count:,}, cost {bounds}{scope_so_far(progress)}"


def _search_text(standing: Standing, scope: Scope) -> str:
    """Return the rules that are being searched, and the best so far with the range of its gap."""
    from qrgap.mdp.iteration import rule_so_far
    from qrgap.policies.gap import gap_range
    from qrgap.policies.searches import least_so_far
    from qrgap.policies.text.figures import rule_kind

    progress, optimal = standing.progress, standing.optimum
    names_top_up = optimal.record.primary_orders_cost or not scope.top_up
    search = f"best {rule_kind(scope.case, scope.top_up if names_top_up else None)}"
    if (rule := rule_so_far(progress)) is None:
        return f"{search}: none found yet"
    least, gap = least_so_far(progress), ""
    if optimal.lower_bound > 0:
        gap = f", gap {percent_interval(gap_range(least, progress.upper_bound, optimal), 3)}"
    numbers = str(rule).removesuffix(" without top-up")
    return f"{search}: {numbers} so far{gap}, node {progress.count:,}"


def _can_redraw() -> bool:
    """Return whether standard error is a terminal that can move its cursor."""
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _started_display() -> Live:
    """Return a place on the terminal that can be redrawn, and that is erased when it stops."""
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True, force_terminal=True, markup=False, highlight=False, emoji=False)
    display = Live(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    display.start()
    console.show_cursor()  # A signal that ends the process would leave it hidden.
    return display


class StatusLine:
    """Shows progress once a run proves long: in place on a terminal, else a line now and then."""

    def __init__(self) -> None:
        self._is_terminal = _can_redraw()
        self._due = time.monotonic() + _QUIET_SECONDS
        self._display: Live | None = None
        self.last: Progress | None = None  # The latest report.
        self.standing: Standing | None = None
        self._paused = self._silent = False
        self._lock = threading.RLock()  # `tick` runs in a thread of its own.

    def __call__(self, progress: Progress) -> None:
        """Keep a solver's report, and show it if a status is due."""
        self.last, self._paused = progress, False
        if time.monotonic() >= self._due:
            self.show(self.words())

    def follow(self, standing: Standing) -> None:
        """Show a comparison's search. A terminal is first told the optimum, which is proved."""
        is_first, self.standing = self.standing is None, standing
        if is_first and self._is_terminal:
            from qrgap.policies.text.figures import optimal_cost_text

            self.say(f"Proved: the optimal cost is {optimal_cost_text(standing.optimum)}.")
            self._due = time.monotonic() + _TERMINAL_SECONDS
        self(standing.progress)

    def words(self) -> str:
        """Return where the work stands."""
        last, standing = self.last, self.standing
        if standing is not None and last is standing.progress and last.task != _SHARING:
            return "working" if standing.scope is None else _search_text(standing, standing.scope)
        return "working" if last is None else _progress_text(last)

    def tick(self, done: threading.Event) -> None:
        """Until `done`, keep a terminal's line alive through long steps that report nothing."""
        began = time.monotonic()
        while self._is_terminal and not done.wait(_TICK_SECONDS):
            with self._lock:
                if not self._paused:
                    self.show(f"{self.words()}, {time.monotonic() - began:,.0f} s")

    def show(self, text: str) -> None:
        """Show `text`, unless the last one is too recent."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + (_TERMINAL_SECONDS if self._is_terminal else _LOG_SECONDS)
        with self._lock:
            if self._silent:
                return
            if self._is_terminal:
                self._display = self._display or _started_display()
                self._display.update(text, refresh=True)
            else:
                click.echo(text, err=True)

    def clear(self) -> None:
        """Take the status off the terminal, and stop `tick` until there is more work."""
        with self._lock:
            self._paused = True
            if self._display is not None:
                self._display.stop()
                self._display = None

    def silence(self) -> None:
        """Take the status off the terminal for good."""
        with self._lock:
            self._silent = True
            self.clear()
            if self._is_terminal:
                click.echo("\r  \r", err=True, nl=False)  # The terminal has echoed "^C".

    def say(self, message: str) -> None:
        """Print a line that stays."""
        with self._lock:
            paused = self._paused
            self.clear()
            click.echo(message, err=True)
            self._paused = paused

    def note(self, message: str) -> None:
        """Do as `note` does, without breaking up the status line."""
        self.say(f"Note: {message}")

    def resume(self) -> None:
        """Let `tick` show that other work goes on."""
        self.last, self._paused = None, False
        self.postpone()

    def postpone(self) -> None:
        """Show no status for the next `_QUIET_SECONDS`."""
        self._due = time.monotonic() + _QUIET_SECONDS


@contextlib.contextmanager
def working(ticking: bool = False) -> Iterator[StatusLine]:
    """Yield a status line, and say so if kernels have to be compiled.

    With `ticking`, a thread keeps the time spent on a terminal's line, so the command must clear
    the line before it prints.
    """
    from numba.core import event

    status = StatusLine()

    class Compiling(event.Listener):  # type: ignore[misc]
        """Says once that numba is compiling, and postpones the status after each kernel."""

        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                status.say(
                    "qrgap is compiling its kernels, which takes some seconds. "
                    "Later runs reuse them wherever a cache folder is writable."
                )

        def on_end(self, _: object) -> None:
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

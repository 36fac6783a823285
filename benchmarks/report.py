"""A section's results as Markdown: paragraphs, tables, and each target beside its measurement."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from benchmarks.measure import Absent


def figure(value: float) -> str:
    """Return three significant digits, or all the whole ones, with no exponent."""
    if not math.isfinite(value):
        return "unknown"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value) or 100)))}f}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1000 * seconds)} ms"


def memory(size: float) -> str:
    return "unknown" if math.isnan(size) else f"{size / 1e6:,.0f} MB"


def factor(value: float) -> str:
    return f"{figure(value)}×"


def fraction(value: float) -> str:
    return f"{value:.1e}" if value else "0"


def progress(message: str) -> None:
    print(f"Measuring {message}", file=sys.stderr, flush=True)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        padded = (cell.replace("|", r"\|") for cell, _ in zip_longest(cells, header, fillvalue=""))
        return f"| {' | '.join(padded)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


@dataclass
class Report:
    """`failures` are wrong answers and crashes. A missed target is not one."""

    title: str
    blocks: list[str] = field(default_factory=list)
    targets: list[tuple[str, str, str, str]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def say(self, paragraph: str) -> None:
        self.blocks.append(paragraph)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Add a table. Short rows are filled with empty cells."""
        self.blocks.append(_table(header, rows))

    def absent(self, what: str, why: Absent) -> str:
        """Return the cell for a job with no measurement, and record a crash as a failure."""
        if why.is_fault:
            self.failures.append(f"{what} {why.reason}")
        return why.reason

    def at_most(self, what: str, value: float, limit: float, show: Callable[[float], str]) -> None:
        """Add a target. A `value` of NaN is one that could not be measured."""
        self._target(what, value, f"at most {show(limit)}", value <= limit, show)

    def at_least(self, what: str, value: float, limit: float, show: Callable[[float], str]) -> None:
        self._target(what, value, f"at least {show(limit)}", value >= limit, show)

    def _target(
        self, what: str, value: float, wanted: str, met: bool, show: Callable[[float], str]
    ) -> None:
        if math.isnan(value):
            self.targets.append((what, wanted, "", "**not measured**"))
        else:
            self.targets.append((what, wanted, show(value), "met" if met else "**missed**"))

    def markdown(self) -> str:
        blocks = [f"## {self.title}", *self.blocks]
        if self.targets:
            blocks.append(_table(("Quantity", "Target", "Measured", "Verdict"), self.targets))
        blocks.extend(f"**Failed:** {failure}" for failure in self.failures)
        return "\n\n".join(blocks)

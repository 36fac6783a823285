"""The panels, axes and legends that the paper's figures share."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from qrgap.io.writing.atomic import atomic_path
from qrgap.plots.palette import NO_DATE, TRUE_TYPE


def panels(
    title: str, rows: int, columns: int, height: float, **sharing: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, by [row, column]."""
    figure = Figure(figsize=(10, height), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#E8E8E8")
        each.set_axisbelow(True)
    return figure, axes


def log_axis(axes: Axes, which: str, ticks: Sequence[float], text: str = "{:,g}") -> None:
    """Make the "x" or "y" axis logarithmic, with only these ticks."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(ticks, [text.format(tick) for tick in ticks])
    axis.set_minor_locator(NullLocator())


def legend(figure: Figure, entries: list[Line2D], title: str | None = None) -> None:
    """Put one row of entries below the panels."""
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "title_fontsize": 9}
    figure.legend(
        handles=entries, title=title, loc="outside lower center", ncols=len(entries), **look
    )


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format of the path's extension."""
    with atomic_path(path) as draft, matplotlib.rc_context(TRUE_TYPE):
        figure.savefig(draft, dpi=130, metadata=NO_DATE[path.suffix])

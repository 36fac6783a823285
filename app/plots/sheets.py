"""Where a plot goes: on a figure of its own, at any width, or in a place on the caller's figure."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.writing.widths import inches
from qrgap.plots.canvas import FONT, LEGEND_LINE, WIDTH, Plot, legend, legend_layout, plain
from qrgap.plots.palette import GREY, key

Width = float | str | None
_NOTE: dict[str, Any] = {"ha": "center", "va": "bottom", "size": FONT - 1.5, "color": GREY}
_NOTE_LETTER, _NOTE_LINE = 0.056, 0.13  # In inches.


class Place(NamedTuple):
    """The caller's axes if any, the width in inches, and whether a caption gives the title."""

    ax: Axes | None = None
    width: float = WIDTH
    has_caption: bool = False
    height: float = 5.8  # The most for all panels. A page holds this with their labels.

    @property
    def is_narrow(self) -> bool:
        """Whether panels go below each other, as in one column of two."""
        return self.width < 4.5

    def across(self, count: int, least: float = 2.0) -> int:
        """Return how many of `count` panels fit side by side, if each takes `least` inches."""
        return max(1, min(count, int(self.width / least)))


def place_of(ax: Axes | None, width: Width) -> Place:
    """Return the place that a plot's `ax` and `width` ask for."""
    if ax is None:
        return Place() if width is None else Place(None, inches(width), True)
    if not isinstance(ax, Axes):
        raise InputError(f"ax is {shown(ax)}. Give one matplotlib Axes.")
    if width is not None:
        raise InputError("Both ax and width are given. The axes have a width, so give only one.")
    across, up = (float(size / ax.figure.dpi) for size in ax.bbox.size)
    return Place(ax, across + 0.5, True, up)  # Its labels stand outside it.


class Sheet:
    """One plot's panels, below its `title`, its model's `name` and a `note`.

    A caption replaces the name and the title's first line. All else says what the plot means, and
    stays.
    """

    def __init__(
        self, place: Place, title: str, name: str | None, height: float, note: str = ""
    ) -> None:
        self.place, self._panels = place, np.empty((0, 0), object)
        if place.has_caption:
            lines = [*title.splitlines()[1:], *note.splitlines()]
            letters = int(place.width / _NOTE_LETTER) - 4
            title, name, note = "", None, "\n".join(textwrap.fill(n, letters) for n in lines)
            height -= 0.25
        self._note = note
        self.figure: Any = place.ax.figure if place.ax else self._own_figure(title, name, height)

    @classmethod
    def pair(cls, place: Place, title: str, name: str | None, note: str) -> tuple[Sheet, Any]:
        """Return a sheet and its two panels, which have the same x."""
        sheet = cls(place, title, name, 4.2 if place.is_narrow else 3.0, note)
        return sheet, sheet.panels(*((2, 1) if place.is_narrow else (1, 2)), "x").ravel()

    def _own_figure(self, title: str, name: str | None, height: float) -> Plot:
        lines = len(self._note.splitlines())
        extra = 0.2 * (title.count("\n") + (name is not None)) + lines * (0.2 if title else 0.13)
        figure = Plot(figsize=(self.place.width, height + extra), layout="constrained")
        if not title:
            if lines:
                figure.suptitle(self._note, size=_NOTE["size"], color=GREY)
            return figure
        title += "\n" * lines  # The layout makes room for the title alone.
        heading = figure.suptitle(
            title if name is None else f"{plain(name, 66)}\n{title}", fontsize=FONT + 1.5
        )
        if lines:
            figure.note = Annotation(self._note, (0.5, 0), xycoords=heading, **_NOTE)
            figure.add_artist(figure.note)
        return figure

    def panels(
        self,
        rows: int = 1,
        columns: int = 1,
        shared: str = "",
        heights: Sequence[float] | None = None,
    ) -> Any:
        """Return the axes by [row, column]. `shared` has "x" or "y" where all have one scale."""
        sharing = {f"share{axis}": axis in shared for axis in "xy"}
        if (ax := self.place.ax) is None:
            return self.figure.subplots(
                rows, columns, squeeze=False, height_ratios=heights, **sharing
            )
        self._slot: Any = ax.get_subplotspec()
        self._heights = heights
        if rows * columns > 1 and self._slot is None:
            raise InputError(
                f"This plot has {rows * columns} panels, and ax cannot be divided. "
                "Give axes from subplots."
            )
        first = {name: ax for name, wanted in sharing.items() if wanted}
        others = (self.figure.add_subplot(self._slot, **first) for _ in range(1, rows * columns))
        self._panels = np.array([ax, *others], object).reshape(rows, columns)
        for (row, column), axes in np.ndenumerate(self._panels):
            if "x" in shared and row < rows - 1:
                axes.tick_params(labelbottom=False)
            if "y" in shared and column:
                axes.tick_params(labelleft=False)
        return self._panels

    def _divide(self, below: float) -> Axes | None:
        """Share the caller's place among the panels, and return a strip of `below` inches."""
        slot, strip = self._slot, None
        is_laid_out = self.figure.get_layout_engine() is not None
        if below:
            below += 0.45 * (not is_laid_out)  # For the labels of the panels above.
            ratios = max(self.place.height - below, self.place.height / 3), below
            slot, rest = slot.subgridspec(2, 1, height_ratios=ratios, hspace=0)
            (strip := self.figure.add_subplot(rest)).set_axis_off()
        gaps = {} if is_laid_out else {"hspace": 0.6, "wspace": 0.4}
        grid = slot.subgridspec(*self._panels.shape, height_ratios=self._heights, **gaps)
        for index, axes in np.ndenumerate(self._panels):
            if axes in self.figure.axes:
                axes.set_subplotspec(grid[index])
        return strip

    def finish(self, entries: Sequence[Artist] = (), has_room: bool = False) -> Figure:
        """Add the legend, and return the figure. With `has_room`, it may go in the one panel."""
        if (ax := self.place.ax) is None:
            if entries:
                legend(self.figure, entries)
            return self.figure  # type: ignore[no-any-return]
        # A legend needs an entry, even if it is there only for the note.
        entries = entries or [key(" ", line="")] * bool(self._note)
        rows, look = legend_layout(entries, self.place.width)
        look |= {"title": self._note, "title_fontsize": _NOTE["size"]}
        below = LEGEND_LINE * rows + _NOTE_LINE * len(self._note.splitlines())
        if self._panels.size == 1 and (has_room or not below or self._slot is None):
            if below:
                ax.legend(**look | {"ncols": 1})
        elif strip := self._divide(below):
            strip.legend(loc="lower center", borderaxespad=0, **look).set_in_layout(False)
        return self.figure.figure  # type: ignore[no-any-return]

"""Where a plot goes: on a figure of its own, at any width, or in a place on the caller's figure.

A plot calls `place_of` with its `ax`, `width` and `captions`, opens a `PlotSheet` there, draws on
the sheet's `panels`, and returns what `finish` returns. Lengths are in inches.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.text import Annotation
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown, truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.writing.widths import inches
from qrgap.plots.canvas import (
    FONT,
    LEGEND_LINE,
    WIDTH,
    Plot,
    Style,
    add_to_caption,
    legend,
    legend_layout,
    mend_letters,
    plain,
)
from qrgap.plots.palette import GREY, key

Width = float | str | None
Panels = NDArray[Any]  # Of matplotlib's Axes, for which numpy has no type.

_NOTE: Style = {"ha": "center", "va": "bottom", "size": FONT - 1.5, "color": GREY}
_NOTE_LETTER, _NOTE_LINE, _TITLE_LINE = 0.056, 0.13, 0.2
_NAME_LETTERS = 66  # The letters that fit in a title at the full width.
_LABELS = 0.5  # The room that ticks and a label take beside an axis.
_NARROW = 4.5  # Between the widths of one column and of two.


class Placement(NamedTuple):
    """The room that a plot has, and which of its words it shows."""

    ax: Axes | None = None  # The caller's own.
    width: float = WIDTH
    height: float = 5.8  # The most for all panels. A page holds this with their labels.
    shows_title: bool = True
    captions: bool = True  # If False, the title and the notes go to `figure.caption` instead.

    @property
    def is_narrow(self) -> bool:
        """Whether panels go below each other, as in one column of two."""
        return self.width < _NARROW

    def across(self, count: int, least: float = 2.0) -> int:
        """Return how many of `count` panels fit side by side, if each takes `least` inches."""
        return max(1, min(count, int(self.width / least)))


def place_of(ax: Axes | None, width: Width, captions: bool = True) -> Placement:
    """Return the placement that a plot's `ax`, `width` and `captions` ask for."""
    captions = truth("captions", captions)
    if ax is None and width is None:
        return Placement(shows_title=captions, captions=captions)
    if ax is None:
        return Placement(width=inches(width), shows_title=False, captions=captions)
    if not isinstance(ax, Axes):
        raise InputError(f"ax is {shown(ax)}. Give one matplotlib Axes.")
    if width is not None:
        raise InputError("Both ax and width are given. The axes have a width, so give only one.")
    across, up = (float(size / ax.figure.dpi) for size in ax.bbox.size)
    return Placement(ax, across + _LABELS, up, shows_title=False, captions=captions)


class Heading(NamedTuple):
    """The words above a plot: its system's name, its title, and a line for each caveat."""

    name: str | None
    title: str
    notes: Sequence[str] = ()

    def with_notes(self, *notes: str) -> Heading:
        """Return the heading with further notes before its own."""
        return self._replace(notes=[*notes, *self.notes])


class PlotSheet:
    """One plot's panels, below its heading.

    A plot with a width or axes of the caller's has no name, and not the title's first line. The
    rest says what the plot means, and stays unless `place.captions` is False. `height` is that of
    a figure of its own, with one line of title and no legend.
    """

    def __init__(self, place: Placement, heading: Heading, height: float) -> None:
        self.place = place
        self._panels: Panels = np.empty((0, 0), object)
        self._row_heights: Sequence[float] | None = None
        headings = heading.title.splitlines()
        if heading.name is not None:
            headings.insert(0, plain(heading.name, _NAME_LETTERS))
        notes = [line for note in heading.notes for line in note.splitlines()]
        left_out = [*headings, *notes]
        if not place.shows_title:
            notes = [*heading.title.splitlines()[1:], *notes] if place.captions else []
            headings = []
        letters = int(place.width / _NOTE_LETTER) - 4
        self._note = "\n".join(textwrap.fill(line, letters) for line in notes)
        self.figure: Figure
        if place.ax is None:
            self.figure = self._own_figure(headings, height)
        else:
            self.figure = place.ax.figure  # type: ignore[assignment]  # It may be a subfigure.
        if not place.captions:
            add_to_caption(self.figure.figure, left_out)

    @classmethod
    def pair(cls, place: Placement, heading: Heading) -> tuple[PlotSheet, Panels]:
        """Return a sheet and its two panels, which have the same x."""
        if place.is_narrow:
            sheet = cls(place, heading, 4.2)
            return sheet, sheet.panels(2, 1, "x").ravel()
        sheet = cls(place, heading, 3.0)
        return sheet, sheet.panels(1, 2, "x").ravel()

    def _own_figure(self, headings: list[str], height: float) -> Plot:
        """Return a new figure with its title and note. `height` allows for one line of title."""
        note_lines = len(self._note.splitlines())
        height += _TITLE_LINE * (len(headings) - 1)
        height += note_lines * (_TITLE_LINE if headings else _NOTE_LINE)
        figure = Plot(figsize=(self.place.width, height), layout="constrained")
        if headings:
            # The layout makes room for the title alone, so the note gets blank lines in the title.
            title = figure.suptitle("\n".join(headings) + "\n" * note_lines, fontsize=FONT + 1.5)
            if self._note:
                figure.note = Annotation(self._note, (0.5, 0), xycoords=title, **_NOTE)
                figure.add_artist(figure.note)
        elif self._note:
            figure.suptitle(self._note, size=_NOTE["size"], color=GREY)
        return figure

    def panels(
        self,
        rows: int = 1,
        columns: int = 1,
        shared: str = "",
        heights: Sequence[float] | None = None,
    ) -> Panels:
        """Return the axes by [row, column]. `shared` has "x" or "y" where all have one scale."""
        sharing: Style = {f"share{axis}": axis in shared for axis in "xy"}
        ax = self.place.ax
        if ax is None:
            panels: Panels = self.figure.subplots(
                rows, columns, squeeze=False, height_ratios=heights, **sharing
            )
            return panels
        slot = ax.get_subplotspec()
        others = []
        if rows * columns > 1:
            if slot is None:
                raise InputError(
                    f"This plot has {rows * columns} panels, and ax cannot be divided. "
                    "Give axes from subplots."
                )
            alike = {name: ax for name, is_shared in sharing.items() if is_shared}
            others = [self.figure.add_subplot(slot, **alike) for _ in range(1, rows * columns)]
        self._panels = np.array([ax, *others], object).reshape(rows, columns)
        self._row_heights = heights
        for (row, column), axes in np.ndenumerate(self._panels):
            if "x" in shared and row < rows - 1:
                axes.tick_params(labelbottom=False)
            if "y" in shared and column > 0:
                axes.tick_params(labelleft=False)
        return self._panels

    def wrapped_panels(self, count: int, across: int, shared: str = "") -> list[Axes]:
        """Return `count` panels in reading order, with `across` of them in each row."""
        panels = list(self.panels(math.ceil(count / across), across, shared).flat)
        for spare in panels[count:]:
            spare.remove()
        return panels[:count]

    def finish(self, entries: Sequence[Artist] = (), has_room: bool = False) -> Figure:
        """Add a legend of `entries`, and return the figure.

        With `has_room`, the legend may go inside the caller's axes, if they are the only panel.
        """
        if self.place.ax is not None:
            self._finish_on_callers_axes(self.place.ax, entries, has_room)
        elif entries:
            legend(self.figure, entries)
        return self.figure.figure

    def _finish_on_callers_axes(self, ax: Axes, entries: Sequence[Artist], has_room: bool) -> None:
        """Fit the panels into the place of `ax`, with the legend and the note below them."""
        if self._note and not entries:
            entries = [key(" ", line="")]  # The note is a legend's title, and that needs an entry.
        lines, look = legend_layout(entries, self.place.width)
        look |= {"title": self._note, "title_fontsize": _NOTE["size"]}
        below = LEGEND_LINE * lines + _NOTE_LINE * len(self._note.splitlines())
        slot = ax.get_subplotspec()
        if slot is None or (self._panels.size == 1 and (has_room or not entries)):
            if entries:
                ax.legend(**look | {"ncols": 1})
        elif strip := self._divide(slot, below):
            strip.legend(loc="lower center", borderaxespad=0, **look).set_in_layout(False)
            mend_letters(strip)
        for axes in self._panels.flat:
            if axes in self.figure.axes:
                mend_letters(axes)

    def _divide(self, slot: SubplotSpec, below: float) -> Axes | None:
        """Share the caller's `slot` among the panels, and return a strip of `below` inches."""
        is_laid_out = self.figure.get_layout_engine() is not None
        strip = None
        if below:
            if not is_laid_out:
                below += _LABELS
            above = max(self.place.height - below, self.place.height / 3)
            halves = slot.subgridspec(2, 1, height_ratios=(above, below), hspace=0)
            slot = halves[0]
            strip = self.figure.add_subplot(halves[1])
            strip.set_axis_off()
        gaps: Style = {} if is_laid_out else {"hspace": 0.6, "wspace": 0.4}
        rows, columns = self._panels.shape
        grid = slot.subgridspec(rows, columns, height_ratios=self._row_heights, **gaps)
        for (row, column), axes in np.ndenumerate(self._panels):
            if axes in self.figure.axes:  # A plot may have removed the panels that it had to spare.
                axes.set_subplotspec(grid[row, column])
        return strip

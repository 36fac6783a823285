"""The figure that every plot draws on, and how it is saved."""

from __future__ import annotations

import io
import itertools
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.ticker import FuncFormatter, MaxNLocator

from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.formats.documents import FIGURE_EXTENSIONS, check_extension
from qrgap.io.writing.atomic import FilePath, atomic_path
from qrgap.plots.palette import (
    BLUE,
    GREEN,
    GREY,
    MARKERS,
    NO_DATE,
    ORANGE,
    TRUE_TYPE,
    VERMILION,
)
from qrgap.plots.settings import FILE_SETTINGS, own_settings

WIDTH = 7.0  # In inches: a journal's full text width.
FONT = 9
FAINT = "#E8E8E8"
LEGEND_LINE = 0.19  # In inches.
# Text stays text, and equal figures give equal files.
_SAVING: Any = {"svg.fonttype": "none", "svg.hashsalt": "qrgap"}
_MOST_PIXELS = 40_000_000
_SERIES = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")


class Plot(Figure):
    """A figure that a notebook shows even though pyplot was never imported."""

    note: Annotation | None = None  # It stands in the title's last lines, which are left blank.

    def draw(self, renderer: RendererBase) -> None:
        if self.note and not self.get_suptitle().endswith("\n"):
            self.note.set_visible(False)  # The caller has replaced the title, and its room is gone.
        # Ticks and their labels are made only now, which may be in the caller's own `savefig`.
        with own_settings(but=FILE_SETTINGS):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save as any figure, but never with matplotlib's Type 3 fonts, which journals refuse."""
        with matplotlib.rc_context(TRUE_TYPE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return image(self, ".png", dpi=110)


@own_settings()
def _write(figure: Figure, file: IO[bytes], extension: str, dpi: int) -> bool:
    """Write the figure, and return whether the font had every letter."""
    area = figure.get_figwidth() * figure.get_figheight()
    dpi = min(dpi, math.isqrt(int(_MOST_PIXELS / area)))
    with matplotlib.rc_context(_SAVING), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(file, format=extension[1:], dpi=dpi, metadata=NO_DATE[extension])
    others = [
        each for each in caught if not str(each.message).startswith(("Glyph", "Matplotlib c"))
    ]
    for each in others:
        warnings.warn(each.message, stacklevel=1)
    return extension == ".svg" or len(others) == len(caught)


def image(figure: Figure, extension: str, dpi: int = 200) -> bytes:
    """Return the figure's file."""
    _write(figure, buffer := io.BytesIO(), extension, dpi)
    return buffer.getvalue()


def save_figure(figure: Figure, path: FilePath) -> str:
    """Write the figure atomically, and return a sentence for the user if there is need of one."""
    extension = check_extension(path, FIGURE_EXTENSIONS)
    with atomic_path(path) as draft, draft.open("wb") as file:
        whole = _write(figure, file, extension, 200)
    return "" if whole else "The font lacks some letters of a name. An .svg file keeps them."


def plain(text: object, width: int = 40, lines: int = 1) -> str:
    """Return a user's text, cut to fit, in a form that matplotlib takes literally."""
    words = printable(str(text))
    # `width` counts ordinary letters, and drugs' names often come in capitals.
    breadth = sum(1.7 if c in "MW" or c >= "\u2e80" else 1.2 if c.isupper() else 1 for c in words)
    width = round(width * len(words) / breadth) if words else width
    room = width * lines
    if len(words) > room:  # Names that begin alike mostly differ at the end.
        words = words[: room - 1 - room // 3] + "…" + words[-(room // 3) :]
    rows = textwrap.wrap(words, width) if lines > 1 else [words]
    # A legend drops a label that starts with an underscore.
    return " " * words.startswith("_") + "\n".join(rows).replace("$", r"\$")


def series() -> Iterator[dict[str, Any]]:
    """Yield styles that differ in line and marker as well as in colour."""
    for colour, line, marker in zip(*map(itertools.cycle, (_SERIES, _LINES, MARKERS)), strict=True):
        yield {"color": colour, "linestyle": line, "marker": marker}


def tidy(axes: Axes, x: str = "", y: str = "", grid: Any = "both") -> Axes:
    """Label the axes, and give them the common look."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=FONT - 0.5)
    axes.set_xlabel(x, fontsize=FONT)
    axes.set_ylabel(y, fontsize=FONT)
    axes.set_axisbelow(True)
    if grid:
        axes.grid(axis=grid, color=FAINT)
    return axes


def tick_text(value: float, _: object = None) -> str:
    """Return a tick's number in full, with no offset to add to it."""
    return f"{value + 0.0:,.10g}".replace("-", "−")


def plain_ticks(axis: Axis, whole: bool = False, most: int = 6) -> None:
    """Give a linear axis a few ticks, at whole numbers if `whole`."""
    steps = [1, 2, 5, 10]
    axis.set_major_locator(MaxNLocator(most, integer=whole, steps=steps, min_n_ticks=2 - whole))
    axis.set_major_formatter(FuncFormatter(tick_text))


def legend_layout(entries: Sequence[Artist], width: float) -> tuple[int, dict[str, Any]]:
    """Return the lines that a legend takes in `width` inches, and its keywords."""
    letters = int((width - 0.6) / 0.066)
    labels = [str(entry.get_label()) for entry in entries]
    # A formula is far shorter than its source.
    lengths = [len(re.sub(r"(?<!\\)\$.*?\$", "xx", label)) for label in labels]
    labels = [
        textwrap.fill(label, letters) if length > letters else label
        for label, length in zip(labels, lengths, strict=True)
    ]
    fitting = max(1, int(width / (0.066 * max(lengths, default=0) + 0.6)))
    rows = -(-len(entries) // fitting)
    look = {"handles": entries, "labels": labels, "frameon": False, "fontsize": FONT - 0.5}
    lines = rows + sum(label.count("\n") for label in labels)
    return lines, look | {"ncols": -(-len(entries) // rows) if rows else 1}


def legend(figure: Figure, entries: Sequence[Artist]) -> None:
    """Put entries below the panels, in as many columns as fit, and make room for them."""
    lines, look = legend_layout(entries, figure.get_figwidth())
    figure.set_figheight(figure.get_figheight() + LEGEND_LINE * lines)
    figure.legend(loc="outside lower center", **look)


def say(axes: Axes, text: str) -> None:
    """Write in the middle of a panel why it shows nothing."""
    centre: Any = {"ha": "center", "va": "center", "transform": axes.transAxes}
    axes.text(0.5, 0.5, text, color=GREY, fontsize=FONT, **centre)

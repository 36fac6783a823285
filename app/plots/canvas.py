"""What every figure shares: matplotlib's settings, the look of text and axes, and saving."""

from __future__ import annotations

import base64
import contextlib
import io
import itertools
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Literal

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Annotation, Text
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
    PINK,
    SKY,
    TRUE_TYPE,
    VERMILION,
)

Style = dict[str, Any]  # Keywords for one of matplotlib's artists.
GridLines = Literal["both", "x", "y"] | None  # The axes that get them.

WIDTH = 7.0  # In inches: a journal's full text width.
FONT = 9  # In points.
FAINT = "#E8E8E8"
# In inches: a line of a legend, one of its letters, and the sample beside each of its labels.
LEGEND_LINE, _LEGEND_LETTER, _LEGEND_SAMPLE = 0.19, 0.066, 0.6
_DPI = 200
_MOST_PIXELS = 40_000_000  # A larger image is saved at a lower resolution, to bound its memory.
_SERIES_COLOURS = BLUE, VERMILION, GREEN, ORANGE, PINK, SKY, "#000000"
_SERIES_LINES = "-", "--", "-.", ":"
_FORMULA = re.compile(r"(?<!\\)\$.*?\$")

# The prefixes of the settings that are left as the caller has them. A figure may match its paper's
# typeface, and the window and the notebook are not ours.
_CALLERS_SETTINGS = (
    *(f"font.{key}" for key in ("family", "serif", "sans-serif", "monospace")),
    "mathtext.fontset",
    "backend",
    "interactive",
)
_FILE_SETTINGS = "savefig.", "svg.", "pdf.", "ps.", "pgf."

# matplotlib's Computer Modern has TeX's old encoding. It lacks the minus, dashes, ≤ and Greek, and
# holds other letters in these places, such as "¡" for "<". STIX comes with matplotlib, and has all.
_MISPLACED_IN_COMPUTER_MODERN = re.compile(r"[<>_{|}¡-Ä∙]|\\(?!\$)")
_COMPLETE_FONT = "STIXGeneral"


def _is_computer_modern(font: FontProperties) -> bool:
    return Path(findfont(font)).stem == "cmr10"


@contextlib.contextmanager
def own_settings(but: tuple[str, ...] = ()) -> Iterator[None]:
    """Use numpy's and matplotlib's defaults, except for the keys that start with one of `but`.

    Under a caller's `text.usetex` a "%" would hide the rest of its label, and under a dark style
    white text would stand in white boxes. The caller's typeface is kept.
    """
    defaults: Any = matplotlib.rcParamsDefault
    chosen = {key: defaults[key] for key in defaults if not key.startswith(_CALLERS_SETTINGS + but)}
    if _is_computer_modern(FontProperties()):
        chosen["font.family"] = ["cmr10", _COMPLETE_FONT]
        chosen["mathtext.fontset"] = "cm"
        chosen["axes.formatter.use_mathtext"] = True
    with matplotlib.rc_context(chosen), np.errstate(all="warn", under="ignore"):
        yield


def mend_letters(artist: Artist) -> None:
    """Change the typeface of each text within `artist` that Computer Modern would misprint."""
    for text in artist.findobj(Text):
        is_at_risk = _MISPLACED_IN_COMPUTER_MODERN.search(_FORMULA.sub("", text.get_text()))
        if is_at_risk and _is_computer_modern(text.get_fontproperties()):
            text.set_fontfamily(_COMPLETE_FONT)


class Plot(Figure):
    """A figure that a notebook shows even though pyplot was never imported."""

    note: Annotation | None = None  # It stands in the title's last lines, which are left blank.

    def draw(self, renderer: RendererBase) -> None:
        """Draw under `own_settings`, with the letters mended."""
        if self.note and not self.get_suptitle().endswith("\n"):
            self.note.set_visible(False)  # The caller has replaced the title, and its room is gone.
        # Ticks and their labels are made only now, which may be in the caller's own `savefig`.
        with own_settings(but=_FILE_SETTINGS):
            mend_letters(self)
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save as any figure, but never with matplotlib's Type 3 fonts, which journals refuse."""
        with matplotlib.rc_context(TRUE_TYPE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return image(self, ".png", dpi=110)


def add_to_caption(figure: Figure, lines: Sequence[str]) -> None:
    """Keep in `figure.caption` the `lines` that ``captions=False`` leaves out of a figure.

    The lines are as matplotlib would take them. A figure with several plots gets a line for each.
    """
    sentences = [line.strip().replace(r"\$", "$") for line in lines if line.strip()]
    text = " ".join(each if each.endswith((".", "?", "!")) else f"{each}." for each in sentences)
    vars(figure)["caption"] = f"{caption_of(figure)}\n{' '.join(text.split())}".strip()


def caption_of(figure: Figure) -> str:
    """Return the words that ``captions=False`` left out of a figure, or "" if there are none."""
    return str(vars(figure).get("caption", ""))


@own_settings()
def _write(figure: Figure, file: IO[bytes], extension: str, dpi: int) -> bool:
    """Write the figure, and return whether the font had every letter."""
    area = figure.get_figwidth() * figure.get_figheight()
    dpi = min(dpi, math.isqrt(int(_MOST_PIXELS / area)))
    # In SVG, text stays text, unless its font is one that no viewer has. The fixed salt makes equal
    # figures give equal files.
    letters = "path" if _is_computer_modern(FontProperties()) else "none"
    saving: Any = {"svg.fonttype": letters, "svg.hashsalt": "qrgap"}
    with matplotlib.rc_context(saving), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(file, format=extension[1:], dpi=dpi, metadata=NO_DATE[extension])
    has_every_letter = True
    for warning in caught:
        if str(warning.message).startswith(("Glyph", "Matplotlib currently does not support")):
            has_every_letter = False
        else:
            warnings.warn(warning.message, stacklevel=1)
    return has_every_letter or (extension == ".svg" and letters == "none")


def image(figure: Figure, extension: str, dpi: int = _DPI) -> bytes:
    """Return the bytes of the figure's file, in the format of an `extension` such as ".png"."""
    buffer = io.BytesIO()
    _write(figure, buffer, extension, dpi)
    return buffer.getvalue()


def image_source(figure: Figure) -> str:
    """Return the figure as the `src` of an image on a page that needs no other file."""
    # As an image, each drawing keeps its own ids and styles. Its DTD is on the web, and not needed.
    svg = re.sub(rb"<!DOCTYPE[^>]*>", b"", image(figure, ".svg"), count=1)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def save_figure(figure: Figure, path: FilePath) -> str:
    """Write the figure atomically, and return what the user must be told, which may be "".

    That is the text for the caption, if any was left out, and whether letters are missing.
    """
    extension = check_extension(path, FIGURE_EXTENSIONS)
    with atomic_path(path) as draft, draft.open("wb") as file:
        has_every_letter = _write(figure, file, extension, _DPI)
    remarks = []
    if caption := caption_of(figure):
        remarks.append(f"For the caption: {caption}")
    if not has_every_letter:
        remarks.append("The font lacks some letters of a name. An .svg file keeps them.")
    return " ".join(remarks)


def _breadth(letter: str) -> float:
    """Return about how many ordinary letters wide a letter is. Drugs' names are often capitals."""
    if letter in "MW" or letter >= "\u2e80":  # From there on, most letters are East Asian.
        return 1.7
    return 1.2 if letter.isupper() else 1.0


def plain(text: object, width: int = 40, lines: int = 1) -> str:
    """Return a user's text, cut to `lines` of `width` letters, as matplotlib takes it literally."""
    words = printable(str(text))
    if words:
        width = round(width * len(words) / sum(map(_breadth, words)))
    room = width * lines
    if len(words) > room:  # Names that begin alike mostly differ at the end.
        words = words[: room - 1 - room // 3] + "…" + words[-(room // 3) :]
    if lines > 1:
        words = textwrap.fill(words, width)
    if words.startswith("_"):  # A legend would drop such a label.
        words = f" {words}"
    return words.replace("$", r"\$")


def series() -> Iterator[Style]:
    """Yield styles that differ in line and marker as well as in colour."""
    cycles = map(itertools.cycle, (_SERIES_COLOURS, _SERIES_LINES, MARKERS))
    for colour, line, marker in zip(*cycles, strict=True):
        yield {"color": colour, "linestyle": line, "marker": marker}


def tidy(axes: Axes, x: str = "", y: str = "", grid: GridLines = "both") -> Axes:
    """Label the axes, and give them the common look."""
    # The caller's own axes were made without the font that completes Computer Modern.
    family = matplotlib.rcParams["font.family"]
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=FONT - 0.5, labelfontfamily=family)
    axes.set_xlabel(x, fontsize=FONT, fontfamily=family)
    axes.set_ylabel(y, fontsize=FONT, fontfamily=family)
    axes.title.set_fontfamily(family)
    axes.set_axisbelow(True)
    if grid:
        axes.grid(axis=grid, color=FAINT)
    return axes


def tick_text(value: float, _: object = None) -> str:
    """Return a tick's number in full, with no offset to add to it."""
    return f"{value + 0.0:,.10g}".replace("-", "−")


def plain_ticks(axis: Axis, whole: bool = False, most: int = 6) -> None:
    """Give a linear axis ticks with at most `most` intervals, at whole numbers if `whole`."""
    least = 1 if whole else 2
    axis.set_major_locator(MaxNLocator(most, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=least))
    axis.set_major_formatter(FuncFormatter(tick_text))


def legend_layout(entries: Sequence[Artist], width: float) -> tuple[int, Style]:
    """Return the number of lines that a legend takes in `width` inches, and its keywords."""
    letters = int((width - _LEGEND_SAMPLE) / _LEGEND_LETTER)
    labels = []
    longest = 0
    for entry in entries:
        label = str(entry.get_label())
        length = len(_FORMULA.sub("xx", label))  # A formula is far shorter than its source.
        labels.append(textwrap.fill(label, letters) if length > letters else label)
        longest = max(longest, length)
    fitting = max(1, int(width / (_LEGEND_LETTER * longest + _LEGEND_SAMPLE)))
    rows = math.ceil(len(entries) / fitting)
    columns = math.ceil(len(entries) / rows) if rows else 1
    look = {"handles": entries, "labels": labels, "ncols": columns}
    lines = rows + sum(label.count("\n") for label in labels)
    return lines, look | {"frameon": False, "fontsize": FONT - 0.5}


def legend(figure: Figure, entries: Sequence[Artist]) -> None:
    """Put entries below the panels, in as many columns as fit, and make room for them."""
    lines, look = legend_layout(entries, figure.get_figwidth())
    figure.set_figheight(figure.get_figheight() + LEGEND_LINE * lines)
    figure.legend(loc="outside lower center", **look)


def say(axes: Axes, text: str) -> None:
    """Write in the middle of a panel why it shows nothing."""
    centre: Style = {"ha": "center", "va": "center", "transform": axes.transAxes}
    axes.text(0.5, 0.5, text, color=GREY, fontsize=FONT, **centre)

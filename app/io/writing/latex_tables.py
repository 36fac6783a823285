"""A LaTeX table that fits a given width, with no package unless it is longer than a page.

The type is made smaller, down to 8 pt, and long text is wrapped. If that is not enough, the columns
are split among parts that stand below each other, and each part repeats those that name a row.

The *room* is the width that is available. The `names` are the columns that name a row, and the
`rest` are the others. A column's *head* is its own heading, and a *title* spans several columns.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.writing.atomic import FilePath, atomic_path
from qrgap.io.writing.latex_text import atoms, font_needs, width_of

# In the order tried: the type's size, and the share of the room at which text wraps.
_TRIES = ((10, 1.0), (9, 1.0), (9, 0.6), (9, 0.45), (8, 0.45), (8, 0.3))
_SCALE = {10: 1.0, 9: 0.925, 8: 0.85}  # Of a letter's width.
_SEPARATION = 8.0  # Between columns, in points at a size of 10.
_SAFE_SHARE = 0.98  # Of the room, since widths are estimates.
_LEADING = 3  # The points that a line takes beyond the size of its type.
_HEADING_LINES = 5
_LONGEST_WORD = 14  # In letters. A longer one may be broken.
_LEAST_NOTE_SHARE = 0.7  # Of the room, below a narrow table.
_MOST_ROWS, _PAGE = 40, 540  # What one page holds, the latter in points.
_LONG_TABLE_COMMENT = r"% This table needs \usepackage{longtable}."
_LONG_TABLE_ADVICE = (
    r"The table is longer than a page, so it needs \usepackage{longtable}, and cannot go in a "
    r"table environment. For a caption, put \def\qrgapcaption{Your text\label{name}} before its "
    r"\input."
)
_DECIMAL = re.compile(r"(?:\$[-<>]\$)?\d+(\.\d+)?(\\rlap\{.*\})?")


def marked(cell: str, sign: str) -> str:
    """Return a cell with a raised sign, such as "dagger", that leaves its digits in line."""
    return rf"{cell}\rlap{{$^\{sign}$}}"


@dataclass(frozen=True, eq=False)
class Column:
    """A column, all in LaTeX. Neighbours with one `title` share it, above each one's `head`."""

    head: str
    cells: Sequence[str]
    is_text: bool = False
    title: str = ""

    @cached_property
    def width(self) -> float:
        """In points at a size of 10, with the head wrapped."""
        return max(map(width_of, {*self.cells, *_words(self.head)}))


def _words(latex: str) -> list[str]:
    """Return the pieces at whose ends a heading may be broken. A long word gives several."""
    words = map(atoms, re.split(r"(?<=\\_)|(?<= )", latex))
    return [
        "".join(word[start : start + _LONGEST_WORD])
        for word in words
        for start in range(0, len(word), _LONGEST_WORD)
    ]


def _wrapped_lines(latex: str, room: float) -> list[str]:
    """Return text broken into lines of at most `room` points."""
    lines = [""]
    for word in _words(latex):
        if lines[-1] and width_of((lines[-1] + word).strip()) > room:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]


def _stacked(latex: str, room: float, side: str) -> str:
    """Return a heading in as many lines as it needs, set to the `side` "l", "c" or "r"."""
    lines = _wrapped_lines(latex, room)
    stack = r"\\{}".join(lines)
    return (
        rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stack}\end{{tabular}}" if lines[1:] else stack
    )


def _breakable(latex: str, room: float) -> str:
    """Return text in which LaTeX may break any word that is wider than `room`."""
    words = latex.split(" ")
    return " ".join(r"\allowbreak{}".join(atoms(w)) if width_of(w) > room else w for w in words)


def _aligned(column: Column) -> Column:
    """Return a column with its decimal points in line."""
    found = [None if column.is_text else _DECIMAL.fullmatch(cell) for cell in column.cells]
    longest = max((len(each[1] or "") for each in found if each), default=0)
    blank = ".".ljust(longest, "0")[:longest]
    pads = (blank[len(each[1] or "") :] if each else "" for each in found)
    pairs = zip(column.cells, pads, strict=True)
    cells = [rf"{cell}\phantom{{{pad}}}" if pad else cell for cell, pad in pairs]
    return replace(column, cells=cells)


@dataclass(frozen=True)
class _Font:
    """A size of type. Other lengths are in points as they would be at a size of 10."""

    size: int
    room: float  # The width of the page.
    wrap: float  # The share of the room at which text wraps.

    def width(self, *columns: Column) -> float:
        """Return the width of some columns side by side, with their text wrapped."""
        total = -_SEPARATION
        for title, group in itertools.groupby(columns, lambda column: column.title):
            own = sum(min(c.width, self.wrap_at(c)) + _SEPARATION for c in group)
            total += max([own, *(width_of(word) + _SEPARATION for word in _words(title))])
        return total

    def wrap_at(self, column: Column) -> float:
        """Return the width at which a column's cells wrap. Numbers never do."""
        return self.wrap * self.room if column.is_text else math.inf

    def fits(self, *columns: Column) -> bool:
        return self.width(*columns) <= self.room

    def points(self, length: float) -> str:
        """Return a length as LaTeX, at this size of type."""
        return f"{length * _SCALE[self.size]:.1f}pt"

    def paragraph(self, latex: str, width: float) -> str:
        """Return text in a box of this `width`."""
        text = _breakable(latex, width)
        return rf"\parbox[t]{{{self.points(width)}}}{{\raggedright {text}\strut}}"

    def cell(self, column: Column, row: int) -> str:
        """Return one cell, wrapped if it is too wide."""
        cell, wrap = column.cells[row], self.wrap_at(column)
        return self.paragraph(cell, wrap) if column.width > wrap < width_of(cell) else cell

    def height(self, columns: Sequence[Column]) -> float:
        """Return about the most points that a part takes on the page."""
        lines = [
            [len(_wrapped_lines(c, self.wrap_at(each))) for c in each.cells] for each in columns
        ]
        return (self.size + _LEADING) * (_HEADING_LINES + sum(map(max, zip(*lines, strict=True))))


def _split_into_parts(names: list[Column], rest: list[Column], font: _Font) -> list[list[Column]]:
    """Split the columns, with those of one title together where they fit."""
    if font.width(*names) > font.room / 2:
        count = len(names[0].cells)
        unique = (c for c in names if len(set(c.cells)) == count and c.width < font.room / 2)
        name = next(unique, None) or Column("Row", [str(row + 1) for row in range(count)])
        names, rest = [name], [c for c in (*names, *rest) if c is not name]
    parts: list[list[Column]] = [[]]
    for title, group in itertools.groupby(rest, lambda column: column.title):
        columns = list(group)
        is_whole = title and font.fits(*names, *columns)
        for block in [columns] if is_whole else [[column] for column in columns]:
            if parts[-1] and not font.fits(*names, *parts[-1], *block):
                parts.append([])
            parts[-1] += block
    return [names + part for part in parts]


def _heading(columns: Sequence[Column], font: _Font) -> Iterator[str]:
    """Yield the row of shared titles, if there are any, and the row of the columns' heads."""
    if any(column.title for column in columns):
        titles, rules, first = [], [], 1
        for title, group in itertools.groupby(columns, lambda column: column.title):
            own = list(group)
            last = first + len(own) - 1
            left = "@{}" if first == 1 else ""
            right = "@{}" if last == len(columns) else ""
            text = _stacked(title, font.width(*own), "c")
            titles.append(rf"\multicolumn{{{len(own)}}}{{{left}c{right}}}{{{text}}}")
            if title:
                rules.append(rf"\cline{{{first}-{last}}}")
            first = last + 1
        yield " & ".join(titles) + r" \\ " + "".join(rules)
    heads = (
        _stacked(c.head, min(c.width, font.wrap_at(c)), "l" if c.is_text else "r") for c in columns
    )
    yield " & ".join(heads) + r" \\"


def _part_lines(
    columns: Sequence[Column], font: _Font, kind: str, comments: Mapping[int, str], is_first: bool
) -> Iterator[str]:
    """Yield the lines of one environment of this `kind`, "tabular" or "longtable"."""
    sides = "".join("l" if column.is_text else "r" for column in columns)
    heading = [r"\hline", *_heading(columns, font), r"\hline"]
    if kind == "longtable" and not is_first:
        yield r"\addtocounter{table}{-1}"  # Each longtable takes a number, and the parts share one.
    yield rf"\begin{{{kind}}}{{@{{}}{sides}@{{}}}}"
    if kind == "longtable" and is_first:
        yield r"\ifdefined\qrgapcaption\caption{\qrgapcaption}\\\fi"
        yield from (*heading, r"\endfirsthead")
    yield from heading
    if kind == "longtable":
        yield r"\endhead"
    for row in range(len(columns[0].cells)):
        comment = f" % {printable(comments[row])}" if row in comments else ""
        yield " & ".join(font.cell(column, row) for column in columns) + r" \\" + comment
    yield r"\hline"
    yield rf"\end{{{kind}}}"


def _table_lines(
    names: list[Column], rest: list[Column], note: str, comments: Mapping[int, str], points: float
) -> Iterator[str]:
    """Yield the lines of the whole table, in the largest type that fits `points`."""
    fonts = [_Font(size, _SAFE_SHARE * points / _SCALE[size], wrap) for size, wrap in _TRIES]
    font = next((each for each in fonts if each.fits(*names, *rest)), None)
    parts = [names + rest]
    if font is None:
        font = fonts[-2]
        parts = _split_into_parts(names, rest, font)
    heights = [font.height(part) for part in parts]
    is_long = len(parts[0][0].cells) > _MOST_ROWS or max(heights) > _PAGE
    if is_long:
        yield _LONG_TABLE_COMMENT
        yield r"% Its caption is \qrgapcaption, if you define that before the \input."
    yield from font_needs(note + "".join(c.head + c.title + "".join(c.cells) for c in names + rest))
    kind = "longtable" if is_long else "tabular"
    blocks = [
        "\n".join(_part_lines(part, font, kind, comments, part is parts[0])) for part in parts
    ]
    if note:
        widest = max(_LEAST_NOTE_SHARE * font.room, *(font.width(*part) for part in parts))
        blocks.append(font.paragraph(note, min(widest, font.room)))
    yield (
        rf"\begingroup\fontsize{{{font.size}}}{{{font.size + _LEADING}}}\selectfont"
        rf"\setlength{{\tabcolsep}}{{{font.points(_SEPARATION / 2)}}}%"
    )
    if is_long or sum(heights) > _PAGE:
        # A page may end between the parts.
        yield r"\centering"
        yield "\n\\par\\medskip\n".join(blocks) + r"\par"
    else:
        # One box, which goes wherever a tabular does.
        yield r"\noindent\begin{tabular}{@{}c@{}}"
        yield " \\\\ \\noalign{\\medskip}\n".join(blocks)
        yield r"\end{tabular}%"
    yield r"\endgroup"
    if is_long:
        yield r"\let\qrgapcaption\undefined"  # The next table must not inherit it.


def write_table(
    path: FilePath,
    names: Sequence[Column],
    rest: Sequence[Column],
    notes: Sequence[str],
    points: float,
    notify: Callable[[str], None],
    comments: Mapping[int, str] | None = None,
) -> None:
    """Write the columns that name a row and the `rest`, to be included in a document.

    `notes` go below the table, which must fit a width of `points`. `comments` are plain text by
    row, and are not printed.
    """
    first, others = ([_aligned(column) for column in each] for each in (names, rest))
    lines = list(_table_lines(first, others, " ".join(filter(None, notes)), comments or {}, points))
    opening = "% Written by qrgap. The same table written as CSV has all digits."
    with atomic_path(path) as draft:
        text = "".join(f"{line}\n" for line in (opening, *lines))
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")
    if _LONG_TABLE_COMMENT in lines:
        notify(_LONG_TABLE_ADVICE)

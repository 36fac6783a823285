"""A LaTeX table that fits a given width, with no package unless it is longer than a page.

The type is made smaller, down to 8 pt, and long text is wrapped. If that is not enough, the columns
are split among parts that stand below each other, and each part repeats those that name a row.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.writing.atomic import FilePath, atomic_path
from qrgap.io.writing.latex_text import atoms, font_needs, width_of

# In the order tried: the type's size, and the share of the room at which text wraps.
_TRIES = ((10, 1.0), (9, 1.0), (9, 0.6), (9, 0.45), (8, 0.45), (8, 0.3))
_SCALE = {10: 1.0, 9: 0.925, 8: 0.85}  # Of a letter's width.
_SEPARATION = 8.0  # Between columns, in points at a size of 10.
_MARGIN = 0.98
_MOST_ROWS, _PAGE = 40, 540  # What one page holds, the latter in points.
_DECIMAL = re.compile(r"(?:\$-\$)?\d+(\.\d+)?(\\rlap\{.*\})?")


def marked(cell: str, sign: str) -> str:
    """Return a cell with a raised sign, such as "dagger", that leaves its digits in line."""
    return rf"{cell}\rlap{{$^\{sign}$}}"


@dataclass(frozen=True, eq=False)
class Column:
    """All is LaTeX. Neighbours with the same `title` share it, above their own `head`."""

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
    return ["".join(word[i : i + 14]) for word in words for i in range(0, len(word), 14)]


def _lines_of(latex: str, room: float) -> list[str]:
    lines = [""]
    for word in _words(latex):
        if lines[-1] and width_of((lines[-1] + word).strip()) > room:
            lines.append("")
        lines[-1] += word
    return [line.strip() for line in lines]


def _stacked(latex: str, room: float, side: str) -> str:
    lines = _lines_of(latex, room)
    stack = r"\\{}".join(lines)
    return (
        rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stack}\end{{tabular}}" if lines[1:] else stack
    )


def _breakable(latex: str, room: float) -> str:
    words = latex.split(" ")
    return " ".join(r"\allowbreak{}".join(atoms(w)) if width_of(w) > room else w for w in words)


def _aligned(column: Column) -> Column:
    """Return a column with its decimal points in line."""
    found = [None if column.is_text else _DECIMAL.fullmatch(cell) for cell in column.cells]
    longest = max((len(each[1] or "") for each in found if each), default=0)
    blank = ".".ljust(longest, "0")[:longest]
    pads = (blank[len(each[1] or "") :] if each else "" for each in found)
    pairs = zip(column.cells, pads, strict=True)
    return replace(column, cells=[c + rf"\phantom{{{pad}}}" * bool(pad) for c, pad in pairs])


@dataclass(frozen=True)
class _Type:
    """A size of type. Other lengths are in points as they would be at a size of 10."""

    size: int
    room: float
    wrap: float

    def width(self, *columns: Column) -> float:
        total = -_SEPARATION
        for title, group in itertools.groupby(columns, lambda column: column.title):
            own = sum(min(c.width, self.wrap_at(c)) + _SEPARATION for c in group)
            total += max([own, *(width_of(word) + _SEPARATION for word in _words(title))])
        return total

    def wrap_at(self, column: Column) -> float:
        return self.wrap * self.room if column.is_text else math.inf

    def fits(self, *columns: Column) -> bool:
        return self.width(*columns) <= self.room

    def points(self, length: float) -> str:
        return f"{length * _SCALE[self.size]:.1f}pt"

    def paragraph(self, latex: str, width: float) -> str:
        text = _breakable(latex, width)
        return rf"\parbox[t]{{{self.points(width)}}}{{\raggedright {text}\strut}}"

    def cell(self, column: Column, row: int) -> str:
        cell, wrap = column.cells[row], self.wrap_at(column)
        return self.paragraph(cell, wrap) if column.width > wrap < width_of(cell) else cell

    def height(self, columns: Sequence[Column]) -> float:
        """Return about the most points that a part takes on the page."""
        lines = [[len(_lines_of(c, self.wrap_at(each))) for c in each.cells] for each in columns]
        return (self.size + 3) * (5 + sum(map(max, zip(*lines, strict=True))))


def _parts(names: list[Column], rest: list[Column], type_: _Type) -> list[list[Column]]:
    """Split the columns, with those of one title together where they fit."""
    if type_.width(*names) > type_.room / 2:
        count = len(names[0].cells)
        unique = (c for c in names if len(set(c.cells)) == count and c.width < type_.room / 2)
        name = next(unique, None) or Column("Row", [str(row + 1) for row in range(count)])
        names, rest = [name], [c for c in (*names, *rest) if c is not name]
    parts: list[list[Column]] = [[]]
    for title, group in itertools.groupby(rest, lambda column: column.title):
        columns = list(group)
        is_whole = title and type_.fits(*names, *columns)
        for block in [columns] if is_whole else [[column] for column in columns]:
            if parts[-1] and not type_.fits(*names, *parts[-1], *block):
                parts.append([])
            parts[-1] += block
    return [names + part for part in parts]


def _heading(columns: Sequence[Column], type_: _Type) -> Iterator[str]:
    if any(column.title for column in columns):
        titles, rules, first = [], [], 1
        for title, group in itertools.groupby(columns, lambda column: column.title):
            own = list(group)
            last = first + len(own) - 1
            sides = "@{}" * (first == 1) + "c" + "@{}" * (last == len(columns))
            text = _stacked(title, type_.width(*own), "c")
            titles.append(rf"\multicolumn{{{len(own)}}}{{{sides}}}{{{text}}}")
            rules += [rf"\cline{{{first}-{last}}}"] * bool(title)
            first = last + 1
        yield " & ".join(titles) + r" \\ " + "".join(rules)
    heads = (
        _stacked(c.head, min(c.width, type_.wrap_at(c)), "l" if c.is_text else "r") for c in columns
    )
    yield " & ".join(heads) + r" \\"


def _part(
    columns: Sequence[Column], type_: _Type, kind: str, comments: Mapping[int, str]
) -> Iterator[str]:
    sides = "".join("l" if column.is_text else "r" for column in columns)
    yield rf"\begin{{{kind}}}{{@{{}}{sides}@{{}}}}"
    yield r"\hline"
    yield from _heading(columns, type_)
    yield r"\hline" + r"\endhead" * (kind == "longtable")
    for row in range(len(columns[0].cells)):
        comment = f" % {printable(comments[row])}" if row in comments else ""
        yield " & ".join(type_.cell(column, row) for column in columns) + r" \\" + comment
    yield r"\hline"
    yield rf"\end{{{kind}}}"


def _lines(
    names: list[Column], rest: list[Column], note: str, comments: Mapping[int, str], points: float
) -> Iterator[str]:
    types = [_Type(size, _MARGIN * points / _SCALE[size], wrap) for size, wrap in _TRIES]
    type_, parts = next((each for each in types if each.fits(*names, *rest)), None), [names + rest]
    if type_ is None:
        type_ = types[-2]
        parts = _parts(names, rest, type_)
    heights = [type_.height(part) for part in parts]
    is_long = len(parts[0][0].cells) > _MOST_ROWS or max(heights) > _PAGE
    if is_long:
        yield r"% This table needs \usepackage{longtable}."
    yield from font_needs(note + "".join(c.head + c.title + "".join(c.cells) for c in names + rest))
    kind = "longtable" if is_long else "tabular"
    blocks = ["\n".join(_part(part, type_, kind, comments)) for part in parts]
    if note:
        widest = max(0.7 * type_.room, *(type_.width(*part) for part in parts))
        blocks.append(type_.paragraph(note, min(widest, type_.room)))
    yield (
        rf"\begingroup\fontsize{{{type_.size}}}{{{type_.size + 3}}}\selectfont"
        rf"\setlength{{\tabcolsep}}{{{type_.points(_SEPARATION / 2)}}}%"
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


def write_table(
    path: FilePath,
    names: Sequence[Column],
    rest: Sequence[Column],
    notes: Sequence[str],
    points: float,
    comments: Mapping[int, str] | None = None,
) -> None:
    """Write the columns that name a row and the `rest`, to be included in a document.

    `comments` are plain text by row, and are not printed.
    """
    first, others = ([_aligned(column) for column in each] for each in (names, rest))
    lines = _lines(first, others, " ".join(filter(None, notes)), comments or {}, points)
    opening = "% Written by qrgap. The same table written as CSV has all digits."
    with atomic_path(path) as draft:
        text = "".join(f"{line}\n" for line in (opening, *lines))
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")

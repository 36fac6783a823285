"""How a result shows itself: one card of words and tables, as text or as a notebook's HTML."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from qrgap.ctmc.numerics.formatting import TextPrinter, printable, table

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True, kw_only=True)
class Card:
    """What is shown, in this order. Any part may be empty, and all of it is plain text."""

    name: str | None = None
    headline: Sequence[str] = ()
    rows: Rows = ()  # The first is the header.
    text_columns: int = 1  # The leading columns of `rows` that hold text. The rest hold numbers.
    more_tables: Sequence[Rows] = ()  # Each with one column of text.
    heading: str = ""  # Of the clauses.
    clauses: Sequence[str] = ()  # The items of a list that reads as one sentence.
    further: Sequence[tuple[str, Sequence[str]]] = ()  # More headings, each with its clauses.
    remark: str = ""  # On the clauses.
    notes: Sequence[str] = ()

    @property
    def lists(self) -> list[tuple[str, Sequence[str]]]:
        """Every heading that has clauses, with them."""
        return [each for each in ((self.heading, self.clauses), *self.further) if each[1]]

    def text(self) -> str:
        """Return the card for a terminal."""
        opening = [self.name, *self.headline] if self.name else self.headline
        tables = [table(self.rows, self.text_columns)] if self.rows else []
        tables += map(table, self.more_tables)
        lists = [
            f"{printable(heading)}:\n  " + ";\n  ".join(map(printable, clauses)) + "."
            for heading, clauses in self.lists
        ]
        if self.remark:
            lists.append(printable(self.remark))
        paragraphs = [
            "\n".join(map(printable, opening)),
            *tables,
            "\n".join(lists),
            "\n".join(map(printable, self.notes)),
        ]
        return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)

    def html(self) -> str:
        """Return the card as a fragment of HTML."""
        parts = [_tag("p", _tag("em", _safe(self.name)))] if self.name else []
        parts += [_tag("p", _tag("strong", _safe(each))) for each in self.headline]
        if self.rows:
            parts.append(html_table(self.rows, self.text_columns))
        parts += map(html_table, self.more_tables)
        for heading, clauses in self.lists:
            parts += [_tag("p", f"{_safe(heading)}:"), html_list(clauses)]
        notes = filter(None, (self.remark, *self.notes))
        parts += [_tag("p", _tag("small", _safe(each))) for each in notes]
        # The classes keep MathJax from reading dollar signs in a name as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>\n"])


def _safe(text: str) -> str:
    """Return plain text as HTML that shows just that text."""
    return escape(printable(text))


def _tag(name: str, inner: str) -> str:
    return f"<{name}>{inner}</{name}>"


def html_table(rows: Rows, text_columns: int = 1) -> str:
    """Return a table whose first row is its header, with every cell escaped.

    A column with nothing below its header is left out.
    """
    filled = {column for row in rows[1:] or rows for column, cell in enumerate(row) if cell}

    def line(row: Sequence[str], tag: str) -> str:
        pairs = (
            (cell, "left" if column < text_columns else "right")
            for column, cell in enumerate(row)
            if column in filled
        )
        cells = (f'<{tag} style="text-align: {side}">{_safe(c)}</{tag}>' for c, side in pairs)
        return _tag("tr", "".join(cells)) + "\n"

    body = _tag("tbody", "".join(line(row, "td") for row in rows[1:]))
    return f'<div class="scrolls">{_tag("table", _tag("thead", line(rows[0], "th")) + body)}</div>'


def html_list(clauses: Sequence[str]) -> str:
    """Return clauses as a list that reads as one sentence, with each escaped."""
    items = [f"{clause};" for clause in clauses[:-1]] + [f"{last}." for last in clauses[-1:]]
    return _tag("ul", "".join(_tag("li", _safe(item)) + "\n" for item in items))


class Displayed:
    """A result that `print` and a notebook show as words and tables."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # IPython takes a class's own __repr__, as a dataclass has, before an inherited hook.
        cls._repr_pretty_ = Displayed._repr_pretty_  # type: ignore[method-assign]

    def _card(self) -> Card:
        """Return what to show. Each subclass gives its own."""
        raise NotImplementedError

    def __str__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _repr_pretty_(self, printer: TextPrinter, _: bool) -> None:
        """Show the same in IPython's terminal."""
        printer.text(str(self))


class Lines(str):
    """Text that a notebook shows line by line, and not as a literal with quotes."""

    __slots__ = ()

    def _repr_pretty_(self, printer: TextPrinter, _: bool) -> None:
        printer.text(self)

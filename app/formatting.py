"""Numbers and tables for people to read. A bound is always rounded outward."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal


def number(value: float | Decimal, digits: int = 9, rounding: str = ROUND_HALF_EVEN) -> str:
    """Return `value` to `digits` significant digits, without trailing zeros."""
    rounded = Context(digits, rounding).create_decimal(Decimal(value)).normalize()
    return f"{rounded:f}" if -5 < rounded.adjusted() < 12 else f"{rounded:e}"


def floor(value: float | Decimal, digits: int = 12) -> str:
    """Return a lower bound, rounded down."""
    return number(value, digits, ROUND_FLOOR)


def ceiling(value: float | Decimal, digits: int = 12) -> str:
    """Return an upper bound, rounded up."""
    return number(value, digits, ROUND_CEILING)


def _hundredfold(fraction: float) -> Decimal:
    return Decimal(fraction).scaleb(2, Context(1100))


def percent(fraction: float | None) -> str:
    """Return a gap as a percentage."""
    return "undefined" if fraction is None else f"{number(_hundredfold(fraction), 5)}%"


def percent_interval(bounds: tuple[float, float] | None) -> str:
    """Return a gap's interval as percentages."""
    if bounds is None:
        return "-"
    low, high = map(_hundredfold, bounds)
    digits = 8 if low > 0 and high - low < low / 10**4 else 2
    return f"{floor(low, digits)}% to {ceiling(high, digits)}%"


def printable(text: str) -> str:
    """Return a user's text with control characters spelt out, so that it stays on its line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Return rows in columns: text to the left, and then numbers to the right. Nothing is cut."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )

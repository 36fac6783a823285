"""Numbers and tables for people to read. A bound is always rounded outward."""

from __future__ import annotations

import decimal
import math
import unicodedata
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal, localcontext
from typing import Protocol


class TextPrinter(Protocol):
    """What IPython hands to an object that is to show itself in the terminal."""

    def text(self, text: str, /) -> None: ...


def decimal_context(digits: int, rounding: str = decimal.ROUND_HALF_EVEN) -> decimal.Context:
    """Return a context with every field given, since the rest would come from `DefaultContext`."""
    return decimal.Context(
        prec=digits,
        rounding=rounding,
        Emin=decimal.MIN_EMIN,
        Emax=decimal.MAX_EMAX,
        capitals=1,
        clamp=0,
        flags=[],
        traps=[decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow],
    )


# No float has as many digits, so under this context the difference of two is exact.
EXACT = decimal_context(1400)


def _exact(value: float | Decimal) -> Decimal:
    return EXACT.create_decimal(value)


def number(value: float | Decimal, digits: int = 9, rounding: str = ROUND_HALF_EVEN) -> str:
    """Return `value` to `digits` significant digits, without trailing zeros."""
    exact = value if isinstance(value, Decimal) else _exact(float(value) + 0.0)  # No "-0".
    rounded = exact.normalize(decimal_context(digits, rounding))
    # The zero that pads 1722 to "1720" would pass for a digit. In a bound it does no harm.
    padded = rounding == ROUND_HALF_EVEN and rounded.adjusted() >= digits and rounded != exact
    return f"{rounded:f}" if -5 < rounded.adjusted() < 12 and not padded else f"{rounded:e}"


def floor(value: float | Decimal, digits: int = 12) -> str:
    """Return a lower bound, rounded down."""
    return number(value, digits, ROUND_FLOOR)


def ceiling(value: float | Decimal, digits: int = 12) -> str:
    """Return an upper bound, rounded up."""
    return number(value, digits, ROUND_CEILING)


def _proved_digits(low: float | Decimal, high: float | Decimal) -> float:
    """Return the significant digits, the last to within 1, that an interval fixes."""
    low, high = _exact(low), _exact(high)
    if low == high:
        return math.inf
    if low <= 0 or not math.isfinite(high):
        return 0
    width = EXACT.subtract(high, low)
    return low.adjusted() - math.ceil(width.log10(decimal_context(28))) + 1


def estimate(
    value: float | Decimal,
    low: float | Decimal,
    high: float | Decimal,
    digits: int = 9,
    unit: str = "",
) -> str:
    """Return `value` to at most `digits` digits, all fixed by its bounds, or else the bounds."""
    fixed = _proved_digits(low, high)
    # A number above 1 is not shortened, since the zeros in "1720" would pass for digits.
    if fixed >= digits or (fixed >= 3 and high < 1):
        return number(value, int(min(digits, fixed))) + unit
    digits = max(int(fixed), 0) + 2
    return f"{floor(low, digits)}{unit} to {ceiling(high, digits)}{unit}"


def _hundredfold(fraction: float) -> Decimal:
    return _exact(fraction).scaleb(2, EXACT)


def percent_estimate(fraction: float | None, bounds: tuple[float, float] | None) -> str:
    """Return a gap as a percentage, or as a range if its bounds do not fix the digits."""
    if fraction is None or bounds is None:
        return "undefined"
    low, high = map(_hundredfold, bounds)
    return estimate(_hundredfold(fraction), low, high, 5, "%")


def percent_interval(bounds: tuple[float, float] | None, wide_digits: int = 2) -> str:
    """Return a gap's interval as percentages."""
    if bounds is None:
        return "-"
    low, high = map(_hundredfold, bounds)
    with localcontext(EXACT):
        digits = 8 if low > 0 and high - low < low / 10**4 else wide_digits
    return f"{floor(low, digits)}% to {ceiling(high, digits)}%"


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    """Return a user's text with control characters spelt out, so that it stays on its line."""
    return "".join(c if _harmless(c) else repr(c)[1:-1] for c in text)


def _harmless(character: str) -> bool:
    """Return whether `character` may be printed as it is."""
    # Python counts no-break spaces and joiners as unprintable, but many languages need them.
    is_space = unicodedata.category(character) == "Zs"
    return character.isprintable() or is_space or character in "\u200c\u200d"


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Return rows in columns: text to the left, and then numbers to the right. Nothing is cut."""
    from rich.cells import cell_len

    def padded(cell: str, column: int) -> str:
        padding = " " * (widths[column] - cell_len(cell))
        return cell + padding if column < text_columns else padding + cell

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(padded, row, range(len(row)))).rstrip() for row in cells)

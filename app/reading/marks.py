"""Whether "." or "," is a table's decimal mark, judged from all its numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable

# What shows a mark to be the decimal one: digits that are no group of thousands, or the other mark
# between groups.
_EVIDENCE = {
    mark: re.compile(
        rf"[+-]?((0?|\d{{4,}}|\d+([{other} '’\u00a0\u202f]\d{{3}})+)[{mark}]\d+"
        rf"|\d+[{mark}](\d{{1,2}}|\d{{4,}}|\d+[eE][+-]?\d+)|\d{{1,3}}([{other}]\d{{3}}){{2,}})"
    )
    for mark, other in (".,", ",.")
}
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


class Marks:
    """The evidence so far. With `point_is_usual`, "1.500" is 1.5 unless other numbers say no."""

    def __init__(self, point_is_usual: bool) -> None:
        self._point_is_usual = point_is_usual
        self._shown: set[str] = set()
        self._doubtful: dict[str, str] = {}
        self._whole_columns: set[int] = set()
        self._round: set[tuple[int, str]] = set()

    def observe(self, column: int, cells: Iterable[object]) -> None:
        """Take note of some cells of a column of numbers."""
        for text in dict.fromkeys(cell.strip() for cell in cells if isinstance(cell, str)):
            if text.isdigit():
                self._whole_columns.add(column)
            elif both := TWO_READINGS.fullmatch(text):
                self._doubtful.setdefault(both[1], text)
                if text.endswith("000"):
                    self._round.add((column, both[1]))
            else:
                self._shown.update(m for m, sign in _EVIDENCE.items() if sign.fullmatch(text))

    @property
    def point_is_decimal(self) -> bool:
        """Whether "1.500" is 1.5 even if `decimal` is None."""
        return self._point_is_usual and "," not in self._shown

    @property
    def decimal(self) -> str | None:
        """The decimal mark, or None if the numbers leave it open or disagree."""
        if len(self._shown) != 1:
            return None
        (mark,) = self._shown
        # Nobody writes 1 as "1,000" in a column where 10 is "10".
        disputed = any((column, mark) in self._round for column in self._whole_columns)
        return None if disputed and not (mark == "." and self._point_is_usual) else mark

    def notices(self, remedy: str) -> list[str]:
        """Return how doubtful numbers are read, where that rests on the other numbers."""
        decimal = self.decimal
        return [
            f'"{text}" is read as {text.replace(mark, "." if mark == decimal else "")}, since '
            f'other numbers show "{decimal}" to be the decimal mark. If it is not, {remedy}.'
            for mark, text in self._doubtful.items()
            if decimal and not (mark == "." and self.point_is_decimal)
        ]

"""Keys, numbers and shares as people type them, in flags, files and spreadsheet cells.

A *key* is the name of an input, such as holding_cost. A parser takes one only for its errors. A
*size* is the number of units in one demand, and a *phase* is a state of the primary supplier.
"""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError

# The paper's symbols. Lower-case μ stands for the micro sign too, once normalized.
SYMBOLS = {
    "lambda": "demand_rate",
    "λ": "demand_rate",
    "mu": "disruption_rate",
    "μ": "disruption_rate",
    "alpha": "recovery_rate",
    "α": "recovery_rate",
    "h": "holding_cost",
    "k": "secondary_fixed_cost",
    "k1": "primary_fixed_cost",
    "c2": "secondary_unit_cost",
    "theta": "expiry_rate",
    "θ": "expiry_rate",
}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0"), False
)
_NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
# A number with its thousands set apart, as in 1,234.5.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}(?P<mark>[ ,._'’])\d{3}(?:(?P=mark)\d{3})*)([.,]\d+)?")


def canonical_key(key: str) -> str:
    """Return a key in lower case with underscores, and a symbol such as "lambda" as its key."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", key))
    plain = "_".join(re.split(r"[\s_-]+", words.casefold().strip()))
    return SYMBOLS.get(plain, plain)


def phase_name(value: object) -> object:
    """Return a phase's name with accents composed, since systems differ in how they save them."""
    if type(value) is int:
        return str(value)
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def parse_number(key: str, text: str, decimal_mark: str | None = None) -> int | float | Decimal:
    """Return the number in `text`, which may have a decimal comma or thousands separators.

    "1,500" is refused as ambiguous unless `decimal_mark` says which of "." and "," is the decimal
    one. "1.500" is 1.5 unless that is ",".
    """
    plain = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    if any(unicodedata.category(c) == "No" for c in text):
        plain = ""  # Normalizing would turn 10³ into 103.
    grouped = _GROUPED.fullmatch(plain)
    if grouped and (mark := grouped["mark"]) != (grouped[3] or " ")[0].strip():
        lone = mark in ".," and plain.count(mark) == 1 and not grouped[3]
        if lone and mark == "," and decimal_mark is None:
            raise InputError(
                f"{key} is {shown(text)}, which could mean {plain.replace(',', '')} or "
                f"{plain.replace(',', '.')}. Write one of those."
            )
        if not lone or mark != (decimal_mark or "."):
            plain = plain.replace(mark, "")
    plain = plain.replace(",", ".")
    if len(plain) > 400 or not _NUMBER.fullmatch(plain):
        raise InputError(
            f"{key} is {shown(text)}. Give a plain number with no unit, such as 12 or 30.4, "
            "with all rates in one unit of time."
        )
    return int(plain) if plain.lstrip("+-").isdigit() else read_float(plain)


def read_float(text: str) -> float | Decimal:
    """Return a float, or a Decimal if the number is too small for one, so that it is not 0."""
    number = float(text)
    try:
        return Decimal(text) if number == 0 and Decimal(text) != 0 else number
    except InvalidOperation:
        return float("nan")


def parse_truth(key: str, text: str) -> bool:
    """Return the truth value in `text`, such as "TRUE", "no" or "1"."""
    value = _TRUTHS.get(text.strip().casefold())
    if value is None:
        raise InputError(f"{key} is {shown(text)}. Give true or false.")
    return value


def header_words(header: str) -> set[str]:
    """Return the words of a column's header, in lower case."""
    plain = canonical_key(header[:300]).replace("out_of_stock", "stockout")
    return set(re.findall(r"[^\W_]+", plain))


_FRACTION = re.compile(r"([0-9]{1,15}) ?[/⁄] ?([1-9][0-9]{0,14})")
# Between two colons stand a probability and the next size. A size has no comma, so the last
# separator parts them even where the decimal mark is a comma.
_SHARE_AND_SIZE = re.compile(r"(.*[^,;|\s])[,;|\s]++([^,;|\s]+)", re.DOTALL)
_LONGEST_ENTRY = 500


def parse_share(key: str, text: str) -> int | float | Decimal:
    """Return the share in `text`, such as "0.95", "0,95", "95%" or "19/20"."""
    plain = unicodedata.normalize("NFKC", text).strip()
    if (fraction := _FRACTION.fullmatch(plain)) and text.strip().isascii():
        return int(fraction[1]) / int(fraction[2])
    digits = re.sub(r"\s*[%％]$", "", text.strip()[:_LONGEST_ENTRY])
    try:
        # No share has thousands, so either mark is the decimal one.
        number = parse_number(key, digits, "," if "," in digits else ".")
    except InputError:
        raise InputError(f"{key} is {shown(text)}. Give a share such as 0.95 or 95%.") from None
    if not plain.endswith("%") or not math.isfinite(Decimal(number)):
        return number
    return float(Decimal(str(number)).scaleb(-2))  # 99.9 / 100 is not the float 0.999.


def _pairs(key: str, text: str) -> list[tuple[str, str]]:
    """Return each size and its probability, as written in text such as "1:0.6,3:0.4"."""
    bare = re.sub(r"""["'“”‘’]""", "", text.replace("：", ":")).strip()
    if bare[:1] + bare[-1:] in ("{}", "[]", "()"):
        bare = bare[1:-1]
    first, *others = (part.strip() for part in re.split("[:=]", bare.strip().rstrip(",;")))
    middle = [_SHARE_AND_SIZE.fullmatch(part[:_LONGEST_ENTRY]) for part in others[:-1]]
    words = [first, *(word for both in middle if both for word in both.groups()), *others[-1:]]
    if not others or None in middle or max(map(len, others)) > _LONGEST_ENTRY:
        raise InputError(
            f"{key} is {shown(text)}. Give each size with its probability, such as 1:0.6,3:0.4."
        )
    return list(zip(words[::2], words[1::2], strict=True))


def parse_sizes(key: str, given: object) -> object:
    """Return the probabilities by size in a table, or in text such as "1:0.6,3:0.4".

    Anything else is passed on, for `Model` to refuse.
    """
    if not isinstance(given, str | Mapping):
        return given
    sizes: dict[object, object] = {}
    for name, share in _pairs(key, given) if isinstance(given, str) else given.items():
        is_digits = isinstance(name, str) and re.fullmatch(r"\s*[0-9]{1,18}\s*", name)
        if (size := int(name) if is_digits else name) in sizes:
            raise InputError(f"{key} has the size {size} twice. Keep one.")
        place = f"{key}: the probability of size {shown(size)}"
        sizes[size] = parse_share(place, share) if isinstance(share, str) else share
    return sizes


def written_sizes(sizes: Mapping[int, float]) -> str:
    """Return a cell that `parse_sizes` reads. With no braces, 3:1 would pass for a time of day."""
    return f"{{{', '.join(f'{size} = {share}' for size, share in sizes.items())}}}"


# What shows a mark to be the decimal one: digits that are no group of thousands, or the other mark
# between groups.
_EVIDENCE = {
    mark: re.compile(
        rf"[+-]?((0?|\d{{4,}}|\d+([{other} '’\u00a0\u202f]\d{{3}})+)[{mark}]\d+"
        rf"|\d+[{mark}](\d{{1,2}}|\d{{4,}}|\d+[eE][+-]?\d+)|\d{{1,3}}([{other}]\d{{3}}){{2,}})"
    )
    for mark, other in (".,", ",.")
}
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # As 1,500 or 1.500.
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}


class Marks:
    """What a table's numbers show about whether "." or "," is its decimal mark.

    With `point_is_usual`, "1.500" is 1.5 unless other numbers say otherwise.
    """

    def __init__(self, point_is_usual: bool) -> None:
        self._point_is_usual = point_is_usual
        self._proved: set[str] = set()  # The marks that some number shows to be decimal.
        self._ambiguous: dict[str, str] = {}  # By mark: the first number with two readings.
        self._whole_columns: set[int] = set()  # Those with a number of digits alone.
        self._round: set[tuple[int, str]] = set()  # The column and mark of each like 1,000.

    def observe(self, column: int, cells: Iterable[object]) -> None:
        """Take note of some cells of a column of numbers."""
        for text in dict.fromkeys(cell.strip() for cell in cells if isinstance(cell, str)):
            if text.isdigit():
                self._whole_columns.add(column)
            elif both := TWO_READINGS.fullmatch(text):
                self._ambiguous.setdefault(both[1], text)
                if text.endswith("000"):
                    self._round.add((column, both[1]))
            else:
                self._proved.update(m for m, sign in _EVIDENCE.items() if sign.fullmatch(text))

    @property
    def point_is_decimal(self) -> bool:
        """Whether "1.500" is 1.5 even if `decimal` is None."""
        return self._point_is_usual and "," not in self._proved

    @property
    def decimal(self) -> str | None:
        """The decimal mark, or None if the numbers leave it open or disagree."""
        if len(self._proved) != 1:
            return None
        (mark,) = self._proved
        # Nobody writes 1 as "1,000" in a column where 10 is "10".
        disputed = any((column, mark) in self._round for column in self._whole_columns)
        return None if disputed and not (mark == "." and self._point_is_usual) else mark

    def notices(self, remedy: str) -> list[str]:
        """Return a notice on each number like 1.500 whose reading rests on the other numbers."""
        decimal = self.decimal
        return [
            f'"{text}" is read as {text.replace(mark, "." if mark == decimal else "")}, since '
            f'other numbers show "{decimal}" to be the decimal mark. If it is not, {remedy}.'
            for mark, text in self._ambiguous.items()
            if decimal and not (mark == "." and self.point_is_decimal)
        ]


def checked_decimal(decimal: object) -> str | None:
    """Return the mark that --decimal names, "." or ",", or None if the option is not given."""
    mark = _DECIMAL_MARKS.get(str(decimal).casefold())
    if decimal is not None and mark is None:
        raise InputError(f"--decimal is {shown(decimal)}. Give point or comma.")
    return mark


def cell_number(place: str, cell: object, mark: str | None, point_is_decimal: bool) -> object:
    """Return the number in a cell of any table. A cell that is no text is left for checking.

    `place` names the cell in errors. `mark` and `point_is_decimal` are those of `Marks`. If they
    leave "1.500" open, it is refused.
    """
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise InputError(
            f"{place} is the date or time {cell}. Format the cell as a number, and type it again."
        )
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\u200b", "").strip().removeprefix("'")
    text = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)  # Accounts write (14) or 14-.
    found = TWO_READINGS.fullmatch(unicodedata.normalize("NFKC", text).replace("−", "-"))
    if found and mark is None and not (point_is_decimal and found[1] == "."):
        raise InputError(
            f"{place} is {shown(text)}, which could mean {text.replace(found[1], '')} or "
            f"{float(found[0].replace(',', '.')):g}. "
            "Say which with --decimal point or --decimal comma."
        )
    return parse_number(place, text, mark)

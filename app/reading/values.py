"""Keys and values as people type them, in flags, files and spreadsheet cells."""

from __future__ import annotations

import re
import unicodedata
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

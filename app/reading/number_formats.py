"""The number formats under which a cell shows more than its number: a unit, or a code."""

from __future__ import annotations

import re

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|general|e[-+]|.', re.IGNORECASE | re.DOTALL)
_CURRENCY = re.compile(
    r"[A-Z]{1,2}\$|USD|EUR|GBP|CAD|AUD|NZD|CHF|JPY|CNY|INR|SEK|NOK|DKK|PLN|BRL|ZAR|kr|zł|Kč|Ft|Fr"
    r"|R|Rs|lei|руб|元|円",
    re.IGNORECASE,
)
_DIGITS = ("0", "#", "?")


def _tokens(code: str) -> list[str]:
    """Return the parts of a format for positive numbers, without colours and padding."""
    tokens = [token for token in _TOKEN.findall(code[:255]) if token[0] not in "[_*"]
    return tokens[: tokens.index(";")] if ";" in tokens else tokens


def _literal(tokens: list[str]) -> str:
    return "".join(token[1:-1] if token[0] == '"' else token[-1] for token in tokens)


def is_percentage(code: str) -> bool:
    """Return whether a format shows a hundred times the number."""
    return "%" in _tokens(code)


def has_unit(text: str) -> bool:
    """Return whether the text around a number holds a word or a percent sign, and no currency."""
    words = text.strip(" \u00a0.()+-")
    return re.search(r"[^\W\d]|%", words) is not None and not _CURRENCY.fullmatch(words)


def template(code: str) -> tuple[str, list[str], str] | None:
    """Return the text before a number, its digits' layout and the text after it.

    Return None if the format only rounds or groups the number, or names its currency.
    """
    tokens = _tokens(code)
    places = [i for i, token in enumerate(tokens) if token in _DIGITS or token.lower() == "general"]
    if not places or "%" in tokens or tokens[places[-1] + 1 :][:1] == [","]:  # A comma scales.
        return None
    before, after = _literal(tokens[: places[0]]), _literal(tokens[places[-1] + 1 :])
    layout = tokens[places[0] : places[-1] + 1]
    is_whole = not {".", ",", "/", "e+", "e-"} & {token.lower() for token in layout}
    is_padded = layout.count("0") > 1 and "#" not in layout
    is_code = is_whole and (is_padded or "-" in _literal(layout))
    if is_code or has_unit(before + after):
        return before, layout if is_code else [], after
    return None


def displayed(number: float, parts: tuple[str, list[str], str]) -> str:
    """Return a number in a `template`. It keeps all its digits, where a spreadsheet would round."""
    before, layout, after = parts
    if not (layout and isinstance(number, int) and number >= 0):
        return f"{before}{number}{after}"
    digits, pieces = list(str(number)), []
    for token in reversed(layout):
        if token in _DIGITS:
            pieces.append(digits.pop() if digits else "0" * (token == "0"))
        else:
            pieces.append(_literal([token]))
    return "".join([before, *digits, *reversed(pieces), after])

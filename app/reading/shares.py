"""Shares as people type them, such as 95%, and the shares of demand by size."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.values import parse_number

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

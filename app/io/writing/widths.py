"""The room that a table or a figure has on a page."""

from __future__ import annotations

import re

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError

POINTS_PER_INCH = 72.27  # TeX's.
_PER_INCH = {"": 1, "in": 1, "cm": 2.54, "mm": 25.4, "pt": POINTS_PER_INCH}
_NARROWEST, _WIDEST = 2.5, 20


def inches(width: object) -> float:
    """Return a width that is given in inches, or as text with a unit."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(|in|cm|mm|pt)\s*", str(width).lower())
    if not found or not _NARROWEST <= (value := float(found[1]) / _PER_INCH[found[2]]) <= _WIDEST:
        raise InputError(
            f"width is {shown(width)}. Give {_NARROWEST} to {_WIDEST} inches, such as 3.3, or a "
            "length with its unit, such as 8.4cm, 84mm or 240pt."
        )
    return value

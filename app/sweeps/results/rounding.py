"""A sweep's numbers in LaTeX, with no digit that says more than is proved."""

from __future__ import annotations

import re
from decimal import Decimal

from qrgap.ctmc.numerics.formatting import EXACT, ceiling, estimate, floor, number
from qrgap.policies.view import NO_GAP


def typeset(text: str) -> str:
    """Return numbers with their minus signs and powers of ten as formulas."""
    powers = re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1\\times10^{\2\3}$", text)
    return re.sub("^-", "$-$", powers).replace("$$", "")


ZERO_NOTE = rf"A gap shown as 0 is proved to be at most {typeset(number(100 * NO_GAP, 1))}\%."


def is_percentage(name: str, is_gap: bool) -> bool:
    return is_gap or name.endswith("_fill_rate")


def _padded(text: str, digits: int) -> str:
    if text == "0" or not re.fullmatch(r"-?[\d.]+", text):
        return text
    return f"{Decimal(text):.{max(0, digits - 1 - Decimal(text).adjusted())}f}"


def figure(name: str, is_gap: bool, value: float, low: float, high: float, digits: int) -> str:
    """Return a figure of the column `name`, or its bounds if they do not fix the digits.

    The digits are significant ones, so only 0 is shown as 0. A bound is rounded outward.
    """
    power = 2 * is_percentage(name, is_gap)
    exact, least, most = (EXACT.create_decimal(v).scaleb(power, EXACT) for v in (value, low, high))
    if exact.adjusted() < 12:
        digits = max(digits, exact.adjusted() + 1)
    if name.endswith(("lower_bound", "_gap_low")):
        return typeset(_padded(floor(least, digits), digits))
    if name.endswith(("upper_bound", "_gap_high")):
        return typeset(_padded(ceiling(most, digits), digits))
    while name.endswith("_fill_rate") and exact < 100 and Decimal(number(exact, digits)) == 100:
        digits += 1
    if name.endswith(("_q1", "_q2", "_r1", "_r2")) and not value % 1:
        return typeset(str(int(value)))
    text = estimate(exact, least, most, digits)
    # Zeros at the end are digits too, if the bounds fix them.
    is_fixed = high - low <= 10.0 ** (exact.adjusted() + 1 - digits - power)
    return typeset(_padded(text, digits) if is_fixed else text)

"""A sweep's numbers in LaTeX, with no digit that says more than is proved."""

from __future__ import annotations

import re
from decimal import Decimal

from qrgap.ctmc.numerics.decimals import decimal_context
from qrgap.ctmc.numerics.formatting import ceiling, estimate, floor, number
from qrgap.policies.words.summary import NO_GAP

_EXACT = decimal_context(1400)


def typeset(text: str) -> str:
    """Return numbers with their minus signs and powers of ten as formulas."""
    powers = re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1\\times10^{\2\3}$", text)
    return re.sub("^-", "$-$", powers).replace("$$", "")


ZERO_NOTE = rf"A gap shown as 0 is proved to be at most {typeset(number(100 * NO_GAP, 1))}\%."


def is_percentage(name: str, is_gap: bool) -> bool:
    return is_gap or name.endswith("_fill_rate")


def figure(name: str, is_gap: bool, value: float, low: float, high: float, digits: int) -> str:
    """Return a figure of the column `name`, or its bounds if they do not fix the digits.

    The digits are significant ones, so only 0 is shown as 0. A bound is rounded outward.
    """
    power = 2 * is_percentage(name, is_gap)
    exact, least, most = (
        _EXACT.create_decimal(v).scaleb(power, _EXACT) for v in (value, low, high)
    )
    if exact.adjusted() < 12:
        digits = max(digits, exact.adjusted() + 1)
    if name.endswith(("lower_bound", "_gap_low")):
        return typeset(floor(least, digits))
    if name.endswith(("upper_bound", "_gap_high")):
        return typeset(ceiling(most, digits))
    while name.endswith("_fill_rate") and exact < 100 and Decimal(number(exact, digits)) == 100:
        digits += 1
    if name.endswith(("_q1", "_q2", "_r1", "_r2")) and not value % 1:
        return typeset(str(int(value)))
    text = estimate(exact, least, most, digits)
    if re.fullmatch(r"-?[\d.]+", text) and text != "0":
        # Zeros at the end are digits too, if the bounds fix them.
        places = digits - 1 - Decimal(text).adjusted()
        if places > 0 and high - low <= 10.0 ** -(places + power):
            text = f"{Decimal(text):.{places}f}"
    return typeset(text)

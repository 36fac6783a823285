"""What the closed forms share: the models that they cover, their arithmetic, and two series.

The forms subtract nearly equal numbers and raise ratios to high powers, so they are evaluated in
decimal arithmetic with digits to spare. What is left is then the formula's error alone.
"""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import decimal_context
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.methods import paper_rates

_EXTRAS = ("primary_fixed_cost", "secondary_unit_cost", "expiry_rate")


class Terms(NamedTuple):
    """The symbols of the appendices, with a = λ/(λ+μ) and u = λ/(λ+α)."""

    lam: Decimal
    mu: Decimal
    alpha: Decimal
    a: Decimal
    u: Decimal
    q1: int
    q2: int
    r1: int


def geometric(p: Decimal, n: int) -> Decimal:
    """Return the sum of p^j over 0 ≤ j < n."""
    return (1 - p**n) / (1 - p)


def weighted(p: Decimal, n: int) -> Decimal:
    """Return the sum of j·p^j over 0 ≤ j < n: the paper's equation 27."""
    return ((n - 1) * p ** (n + 1) - n * p**n + p) / (1 - p) ** 2


def total_cost(
    model: Model, rule: QRPolicy, form: Callable[[Terms], tuple[Decimal, Decimal]]
) -> float:
    """Return equation 6, h·I + K·λ·P(1,U), where `form` gives I and P(1,U)."""
    rates = paper_rates(checked_model(model), "A closed form")
    for key in model.later_keys:
        if key != "lead_time_stages":
            raise InputError(f"The closed forms have no {key}. Remove it, or use evaluate.")
    for key in _EXTRAS:
        if getattr(model, key):
            raise InputError(f"The closed forms have no {key}. Set it to 0, or use evaluate.")
    if 0 in rates:
        raise InputError(
            "The closed forms divide by disruption_rate and recovery_rate. "
            "Make both positive, or use evaluate."
        )
    if not isinstance(rule, QRPolicy) or not rule.top_up:
        raise InputError(
            f"rule is {shown(rule)}. The closed forms price a QRPolicy with the top-up. "
            "Give one, or use evaluate."
        )
    if model.capacity is not None or rule.r2 or rule.r1 < 0:
        rule.check_fit(model)
    digits = 60 + 6 * math.ceil(math.log10(max(rates) / min(rates)))
    with decimal.localcontext(decimal_context(digits)):
        lam, mu, alpha = map(Decimal, rates)
        a, u = lam / (lam + mu), lam / (lam + alpha)
        stock, last = form(Terms(lam, mu, alpha, a, u, rule.q1, rule.q2, rule.r1))
        holding, fixed = Decimal(model.holding_cost), Decimal(model.secondary_fixed_cost)
        return float(holding * stock + fixed * lam * last)

"""The cost of a (Q1,Q2,R1) rule in closed form: Appendices A and B of the paper, corrected.

λ, μ and α are the rates of demand, disruption and recovery. P(j,A) and P(j,U) are the long-run
probabilities of a stock of j with the primary supplier available and unavailable. Case 3 is
Q2 > Q1 + R1, and Cases 1 and 2 are the other rules.

Write S = Q1 + R1, x = P(S,A), T = P(1,U), a = λ/(λ+μ), u = λ/(λ+α), and

    D(n) = (aⁿ − uⁿ)/(a − u),  or n·aⁿ⁻¹ when μ = α.

Every division by α − μ in the appendices is part of a D, so one form serves μ < α, μ = α and
μ > α. The balance equations are linear, and each probability is the sum of two flows:

- From the primary supplier. For j < Q1, P(S−j,A) = aʲ·x, and P(S−j,U) gets μ/(λ+α)·D(j+1)·x.
  Below R1 + 1 the latter falls by the factor u at each level.
- From the secondary supplier. In Cases 1 and 2, P(Q2−j,U) gets uʲ⁺¹·T. (Equation 93 in Appendix B
  must agree with equation 35 in Appendix A, and does not.)

In Case 3, each level Q2 − j above S is passed once per secondary order, so it has probability T,
and with r = λ/(λ+μ+α)

    P(Q2−j,U) = (μ + α·rʲ⁺¹)/(μ+α)·T.

That replaces equations 51 to 57. Equations 51 and 52 keep only one term of each recurrence.

The forms, these and the printed ones, subtract nearly equal numbers and raise ratios to high
powers. So they are evaluated in decimal arithmetic with digits to spare, and what is left is the
formula's error alone.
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

# A form keeps this many digits, and more for each power of ten between the rates.
_DIGITS, _DIGITS_PER_DECADE = 60, 6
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
    """Return equation 6, h·I + K·λ·P(1,U), where `form` gives the mean stock I and P(1,U).

    h is the holding cost, and K the fixed cost of a secondary order. A model or a rule that the
    closed forms do not cover is refused.
    """
    rates = paper_rates(checked_model(model), "A closed form")
    for key in model.later_keys:  # Those that are set, of lead times, stock-outs and the like.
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
            f"rule is {shown(rule)}. The closed forms evaluate a QRPolicy with the top-up. "
            "Give one, or use evaluate."
        )
    if model.capacity is not None or rule.r2 or rule.r1 < 0:
        rule.check_fit(model)
    digits = _DIGITS + _DIGITS_PER_DECADE * math.ceil(math.log10(max(rates) / min(rates)))
    with decimal.localcontext(decimal_context(digits)):
        lam, mu, alpha = map(Decimal, rates)
        a, u = lam / (lam + mu), lam / (lam + alpha)
        stock, last = form(Terms(lam, mu, alpha, a, u, rule.q1, rule.q2, rule.r1))
        holding, fixed = Decimal(model.holding_cost), Decimal(model.secondary_fixed_cost)
        return float(holding * stock + fixed * lam * last)


def _falling(p: Decimal, levels: int) -> Decimal:
    """Return the sum of (levels − j)·pʲ⁺¹ over j < levels: the stock of a flow down to level 1."""
    return p * (levels * geometric(p, levels) - weighted(p, levels))


def _form(terms: Terms) -> tuple[Decimal, Decimal]:
    """Return the mean stock I and P(1,U), by the formulas at the top of this file."""
    lam, mu, alpha, a, u, q1, q2, r1 = terms
    top, up = q1 + r1, alpha / (mu + alpha)
    d = q1 * a ** (q1 - 1) if mu == alpha else (a**q1 - u**q1) / (a - u)
    # The sums of D(j+1) and j·D(j+1) over j < Q1, from D(j+1) = aʲ + u·D(j).
    d_sum = (geometric(a, q1) - u * d) / (1 - u)
    d_weighted = (weighted(a, q1) + u * (d_sum - q1 * d)) / (1 - u)
    # From here to the last line, x is 1.
    feed = mu / (lam + alpha)
    available = geometric(a, q1)
    stock = top * (available + feed * d_sum) - weighted(a, q1) - feed * d_weighted
    stock += feed * d * _falling(u, r1)
    if q2 <= top:
        last = feed * d * u**r1 / (1 - u**q2)
        stock += last * _falling(u, q2)
    else:
        above, r = q2 - top, lam / (lam + mu + alpha)
        still_down = 1 - up + up * r**above
        last = feed * d * u**r1 / (1 - still_down * u**top)
        stock += last * (Decimal(above * (q2 + top + 1)) / 2 + still_down * _falling(u, top))
        available += last * up * (above - r * geometric(r, above))
    x = up / available
    return stock * x, last * x


def closed_form_cost(model: Model, rule: QRPolicy) -> float:
    """Return a rule's cost by the corrected closed forms."""
    return total_cost(model, rule, _form)

"""The closed forms of Appendices A (μ < α) and B (μ > α) as printed, faults included.

They are model-transcribed, and agree with the typeset article. The final equations 50, 77, 80 and
115 are computed in their equivalent forms 49, 76, 119 and 114. Equation 44 stands in for its
misprinted solution, equation 45. Probabilities are multiples of x = P(Q1+R1,A), which each
function finds last.

λ, μ and α are the rates of demand, disruption and recovery, a = λ/(λ+μ) and u = λ/(λ+α). P(j,A) and
P(j,U) are the long-run probabilities of a stock of j with the primary supplier available and
unavailable. `weighted(p, n)` is the sum of j·pʲ over j < n. A number in brackets is that of an
equation. The *slip* puts u for a in one term of Case 2 or 3, as many of the paper's printed costs
need.
"""

from __future__ import annotations

from decimal import Decimal

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.corrected import Terms, total_cost, weighted


def _equation_21(terms: Terms) -> Decimal:
    """Return x in Case 1."""
    lam, mu, alpha, a, _, q1, _, _ = terms
    return alpha * mu / ((lam + mu) * (alpha + mu) * (1 - a**q1))


def _fed(terms: Terms, n: int) -> Decimal:
    """Return equation 11 at j = n − 1, for x = 1. Equation 83 is the same, rearranged.

    That is the part of P(Q1+R1−j,U) that comes from the primary supplier's stock.
    """
    _, mu, alpha, a, u, _, _, _ = terms
    return mu / (alpha - mu) * a ** (n - 1) * (1 - (u / a) ** n)


def _fed_weighted(terms: Terms, n: int) -> Decimal:
    """Return the sum of j times equation 11 over j < n, for x = 1."""
    _, mu, alpha, a, u, _, _, _ = terms
    return mu / (alpha - mu) * (weighted(a, n) - u / a * weighted(u, n))


def _case_1(terms: Terms) -> tuple[Decimal, Decimal]:
    """Return the mean stock I and P(1,U) where Q2 < R1."""
    lam, _, alpha, a, u, q1, q2, r1 = terms
    low, n = _fed(terms, q1), r1 - q2  # (12)
    deficit = (  # (28)
        lam / alpha * (q1 + n * u**n) * low
        + weighted(a, q1)
        + _fed_weighted(terms, q1)
        + (u * weighted(u, n) + u ** (n + 1) / (1 - u**q2) * weighted(u, q2)) * low
    )
    x = _equation_21(terms)
    return q1 + r1 - deficit * x, u**r1 / (1 - u**q2) * low * x  # (22)


def _case_2(terms: Terms, slip: bool) -> tuple[Decimal, Decimal]:
    """Return the mean stock I and P(1,U) where R1 ≤ Q2 ≤ Q1 + R1."""
    lam, mu, alpha, a, u, q1, q2, r1 = terms
    m, n = q1 + r1 - q2, q2 - r1
    if mu < alpha:
        c = mu / (alpha - mu)
        joined = c * a ** (q1 - 1) * (1 - (u / a) ** (n - 1))  # (36)
        by_u, by_a = mu / alpha * (1 - u ** (n - 1)), 1 - a ** (n - 1)
        joined_sum = lam / (alpha - mu) * a**m * (by_a - by_u)  # (37)
        joined_weighted = c * a**m * (weighted(a, n) - weighted(u, n))  # (49)
    else:
        c = mu * (lam + mu) / ((mu - alpha) * (lam + alpha))
        joined = c * u ** (q1 - 1) * (1 - (a / u) ** (n - 1))  # (95)
        by_u, by_a = (lam + alpha) / alpha * (1 - u ** (n - 1)), 1 - a ** (n - 1)
        joined_sum = c * u**m * (by_u - (lam + mu) / mu * by_a)  # (94)
        joined_weighted = c * u**m * (weighted(u, n) - weighted(a, n))  # (93) and (105)
    beside = (u if slip and mu < alpha else a) ** m  # (42) and (99)
    entry = u ** (r1 + 1) * joined + u * _fed(terms, m) + mu / (lam + alpha) * beside
    entry /= 1 - u**q2  # (43) and (100)
    low = u ** (n - 1) * entry + joined
    third = (lam + alpha) / alpha * (1 - u**n) * entry + joined_sum
    fourth = lam / alpha * (1 - u**r1) * low  # (39)
    deficit = (  # (49) and (105)
        q1 * fourth
        + m * third
        + weighted(a, q1)
        + _fed_weighted(terms, m)
        + weighted(u, n) * entry
        + joined_weighted
        + u * weighted(u, r1) * low
    )
    second = (lam + mu) / (mu - alpha) * (mu / alpha * (1 - u**m) - (1 - a**m))  # (33) and (92)
    x = 1 / ((lam + mu) / mu * (1 - a**q1) + second + third + fourth)  # (44) and (101)
    return q1 + r1 - deficit * x, u**r1 * low * x


def _case_3(terms: Terms, slip: bool) -> tuple[Decimal, Decimal]:
    """Return the mean stock I and P(1,U) where Q2 > Q1 + R1."""
    lam, mu, alpha, a, u, q1, q2, r1 = terms
    top, m, every = q1 + r1, q2 - q1 - r1, lam + mu + alpha
    # (67) and (72), as multiples of P(Q2,U) and P(R1+1,U).
    to_edge = ((lam + mu) * (lam + alpha) * u ** (m - 1) + mu * alpha * a ** (m - 1)) / lam / every
    to_entry = (lam + mu) / every * u**r1
    low = _fed(terms, q1) / (1 - u**q1 * to_edge * to_entry)  # (73) and (111)
    entry = to_entry * low
    edge = to_edge * entry
    upper = entry * (
        alpha / mu * (1 - a ** (m - 1))
        + (lam + alpha) / alpha * (1 - u ** (m - 1))
        + every / (lam + mu)
    )

    def middle(ratio: Decimal) -> Decimal:
        bracket = alpha / mu * (1 - ratio**q1) - mu / alpha * (1 - u**q1)
        return (lam + mu) / (alpha - mu) * bracket + lam / alpha * (1 - u**q1) * edge

    lower = lam / alpha * (1 - u**r1) * low
    x = 1 / (upper + middle(a) + lower)  # (76) and (114)
    stock = (  # (119)
        q2 * upper
        + top * middle(u if slip and mu > alpha else a)
        + r1 * lower
        - (alpha / lam * weighted(a, m) + weighted(u, m) / u) * entry
        - u * weighted(u, r1) * low
        - weighted(a, q1)
        - _fed_weighted(terms, q1)
        - u * weighted(u, q1) * edge
    )
    return stock * x, u**r1 * low * x


def printed_cost(model: Model, rule: QRPolicy, *, slip: bool = False) -> float:
    """Return a rule's cost by the closed forms as printed, or with the inferred slip."""

    def form(terms: Terms) -> tuple[Decimal, Decimal]:
        if terms.mu == terms.alpha:
            raise InputError(
                "The printed forms divide by recovery_rate − disruption_rate, which is 0. "
                "Use closed_form_cost, which covers that."
            )
        if rule.case == 1:
            return _case_1(terms)
        return _case_2(terms, slip) if rule.case == 2 else _case_3(terms, slip)

    return total_cost(model, rule, form)

"""The paper's two rules of thumb, both built on EOQ = √(2Kλ/h).

A rule (Q1,Q2,R1) orders Q1 from the primary supplier at a stock of R1, and Q2 from the secondary
one in a shortage. K is the fixed cost of a secondary order, h the holding cost, and μ and α the
rates of disruption and recovery. `QRTerms` holds a model's values of such numbers.

λ counts units: the rate of requests times their mean size. Quantities are rounded in exact
arithmetic on the decimals that were typed, since an EOQ such as √(2·3·42/0.07) = 60 comes out just
short in floating point.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import positive
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.record import QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of
from qrgap.mdp.unproved import unproved_score_of
from qrgap.policies.kinds.qr_rule import QRPolicy, highest_level
from qrgap.policies.paper.methods import MethodResult, paper_rates


def _as_typed(value: float) -> Fraction:
    """Return the decimal that was typed for `value`, exactly."""
    return Fraction(repr(value))


def units_demanded(terms: QRTerms, requests: float) -> Fraction:
    """Return λ exactly, for a rate of requests."""
    mean_size = sum(size * _as_typed(chance) for size, chance in terms.demand_sizes.items())
    return _as_typed(requests) * mean_size


def squared_eoq(fixed: float, demand: Fraction, holding: float) -> Fraction:
    """Return 2Kλ/h exactly."""
    return 2 * _as_typed(fixed) * demand / _as_typed(holding)


class _Ingredients(NamedTuple):
    """What both rules of thumb are made from."""

    demand: Fraction  # λ
    unavailable_share: Fraction  # μ/(μ+α)
    squared_eoq: Fraction


def _ingredients(system: AnySystem, name: str) -> _Ingredients:
    """Return what the rule of thumb `name` is made from, or refuse a system that has none."""
    terms = qr_terms_of(system)
    requests, mu, alpha = paper_rates(system, f"The {name} policy")
    if not terms.has_secondary:
        raise InputError(
            f"The {name} policy is built on the EOQ of the secondary supplier, and there is none. "
            'Give a finite secondary_fixed_cost, or use "heuristic" or "best-qr".'
        )
    demand = units_demanded(terms, requests)
    if terms.holding_cost == 0:
        raise InputError(
            f"The {name} policy is undefined when holding_cost is 0, since the EOQ divides by it. "
            'Give a holding_cost above 0, or use "heuristic" or "best-qr".'
        )
    square = squared_eoq(terms.secondary_fixed_cost, demand, terms.holding_cost)
    unavailable_share = _as_typed(mu) / (_as_typed(mu) + _as_typed(alpha)) if mu else Fraction(0)
    return _Ingredients(demand, unavailable_share, square)


def _check_capacity(system: AnySystem, name: str, rule: QRPolicy) -> None:
    """Refuse the `rule` of the method `name` if it orders past the capacity."""
    capacity = qr_terms_of(system).capacity
    if capacity is not None and highest_level(rule) > capacity:
        raise InputError(
            f"The {name} policy is {rule}, which does not fit the capacity of {capacity}. "
            'Use "heuristic" or "best-qr", which keep to it, or give a rule as Q1,Q2,R1.'
        )


def _meets_target(system: AnySystem, rule: QRPolicy) -> bool | None:
    """Return whether `rule` meets the fill rate target, or None if there is none."""
    if qr_terms_of(system).fill_rate_target is None:
        return None
    return unproved_score_of(system)(rule).missed == 0


def approximate_cost(model: AnySystem, rule: QRPolicy) -> float:
    """Return the paper's equation 5, which reads only λ, μ, α, h and K.

    TC ≈ h(R1 + Q1/2)·α/(α+μ) + (Kλ/Q2 + hQ2/2)·μ/(α+μ)
    """
    terms = qr_terms_of(model)
    requests, mu, alpha = paper_rates(model, "Equation 5")
    if not terms.has_secondary:
        raise InputError(
            "Equation 5 needs a secondary supplier. Give a finite secondary_fixed_cost."
        )
    demand = requests * math.fsum(size * chance for size, chance in terms.demand_sizes.items())
    holding, fixed = terms.holding_cost, terms.secondary_fixed_cost
    while_available = holding * (rule.r1 + rule.q1 / 2)
    while_unavailable = fixed * demand / rule.q2 + holding * rule.q2 / 2
    if alpha == mu == 0:  # A supplier that never fails needs no recovery_rate.
        return while_available
    return (while_available * alpha + while_unavailable * mu) / (alpha + mu)


def naive(model: AnySystem, *, top_up: bool = True) -> MethodResult:
    """Return the paper's naive rule (1, ⌊EOQ⌋, 0), with its cost by equation 5.

    A quantity of 0 is raised to 1. The model must have the paper's two phases, an h above 0, and
    room for the rule.

    Parameters
    ----------
    model : Model or PeriodicModel
    top_up : bool
        False leaves the top-up out of the rule.

    Returns
    -------
    MethodResult

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> print(qrgap.naive(model).policy)
    (1, 53, 0)
    """
    eoq = math.isqrt(int(_ingredients(model, "naive").squared_eoq))
    rule = QRPolicy(1, max(1, eoq), 0, top_up)
    _check_capacity(model, "naive", rule)
    return MethodResult(
        "naive",
        rule,
        {"top_up": rule.top_up},
        approximate_cost=approximate_cost(model, rule),
        meets_target=_meets_target(model, rule),
    )


def traditional(model: AnySystem, *, days: float = 360, top_up: bool = True) -> MethodResult:
    """Return the paper's traditional rule, which reorders three days' demand at one day's.

    Q1 = ⌈3λ/days⌉, Q2 = EOQ·μ/(μ+α) to the nearest unit but at least 1, and R1 = ⌈λ/days⌉.

    Parameters
    ----------
    model : Model or PeriodicModel
        It must have the paper's two phases.
    days : float
        The number of days in the model's unit of time.
    top_up : bool
        False leaves the top-up out of the rule.

    Returns
    -------
    MethodResult

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> print(qrgap.traditional(model).policy)
    (2, 4, 1)
    """
    demand, unavailable_share, square = _ingredients(model, "traditional")
    days = positive("days", days)
    daily = demand / _as_typed(days)
    # The nearest whole number to x is (⌊2x⌋ + 1) // 2, and ⌊2x⌋ is the whole root of 4x².
    q2 = (math.isqrt(int(4 * square * unavailable_share**2)) + 1) // 2
    rule = QRPolicy(math.ceil(3 * daily), max(1, q2), math.ceil(daily), top_up)
    _check_capacity(model, "traditional", rule)
    settings = {"days": days, "top_up": rule.top_up}
    return MethodResult("traditional", rule, settings, meets_target=_meets_target(model, rule))

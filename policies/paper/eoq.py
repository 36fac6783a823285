"""The paper's two rules of thumb, both built on EOQ = √(2Kλ/h).

λ counts units: the rate of requests times their mean size. Quantities are rounded in exact
arithmetic on the decimals that were typed, since an EOQ such as √(2·3·42/0.07) = 60 comes out just
short in floating point.
"""

from __future__ import annotations

import math
from fractions import Fraction

from qrgap.ctmc.inputs.checks import positive
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.unproved import unproved_score_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.methods import MethodResult, paper_rates


def _typed(value: float) -> Fraction:
    return Fraction(repr(value))


def units_demanded(model: Model, requests: float) -> Fraction:
    """Return λ exactly, for a rate of requests."""
    return _typed(requests) * sum(size * _typed(p) for size, p in model.demand_sizes.items())


def squared_eoq(fixed: float, demand: Fraction, holding: float) -> Fraction:
    """Return 2Kλ/h exactly."""
    return 2 * _typed(fixed) * demand / _typed(holding)


def _inputs(model: Model, name: str) -> tuple[Fraction, Fraction, Fraction]:
    """Return λ, μ/(μ+α) and EOQ²."""
    requests, mu, alpha = paper_rates(checked_model(model), f"The {name} policy")
    demand = units_demanded(model, requests)
    if model.holding_cost == 0:
        raise InputError(
            f"The {name} policy is undefined when holding_cost is 0, since the EOQ divides by it. "
            'Give a holding_cost above 0, or use "heuristic" or "best-qr".'
        )
    square = squared_eoq(model.secondary_fixed_cost, demand, model.holding_cost)
    return demand, _typed(mu) / (_typed(mu) + _typed(alpha)), square


def _fitted(model: Model, name: str, rule: QRPolicy) -> QRPolicy:
    if model.capacity is not None and max(rule.up_to, rule.q2) > model.capacity:
        raise InputError(
            f"The {name} policy is {rule}, which does not fit the capacity of {model.capacity}. "
            'Use "heuristic" or "best-qr", which keep to it, or give a rule as Q1,Q2,R1.'
        )
    return rule


def _meets_target(model: Model, rule: QRPolicy) -> bool | None:
    return None if model.fill_rate_target is None else unproved_score_of(model)(rule).missed == 0


def approximate_cost(model: Model, rule: QRPolicy) -> float:
    """Return the paper's equation 5, which reads only λ, μ, α, h and K.

    TC ≈ h(R1 + Q1/2)·α/(α+μ) + (Kλ/Q2 + hQ2/2)·μ/(α+μ)
    """
    requests, mu, alpha = paper_rates(checked_model(model), "Equation 5")
    demand, h, fixed = requests * model.mean_size, model.holding_cost, model.secondary_fixed_cost
    up, down = h * (rule.r1 + rule.q1 / 2), fixed * demand / rule.q2 + h * rule.q2 / 2
    return (up * alpha + down * mu) / (alpha + mu)


def naive(model: Model, *, top_up: bool = True) -> MethodResult:
    """Return the paper's naive rule (1, ⌊EOQ⌋, 0), with its cost by equation 5.

    A quantity of 0 is raised to 1. The model must have the paper's two phases, an h above 0, and
    room for the rule.

    Parameters
    ----------
    model : Model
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
    _, _, square = _inputs(model, "naive")
    rule = _fitted(model, "naive", QRPolicy(1, max(1, math.isqrt(int(square))), 0, top_up))
    estimate, meets = approximate_cost(model, rule), _meets_target(model, rule)
    return MethodResult("naive", rule, {"top_up": rule.top_up}, estimate, meets_target=meets)


def traditional(model: Model, *, days: float = 360, top_up: bool = True) -> MethodResult:
    """Return the paper's traditional rule, which reorders three days' demand at one day's.

    Q1 = ⌈3λ/days⌉, Q2 = EOQ·μ/(μ+α) to the nearest unit but at least 1, and R1 = ⌈λ/days⌉.

    Parameters
    ----------
    model : Model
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
    demand, down, square = _inputs(model, "traditional")
    days = positive("days", days)
    daily = demand / _typed(days)
    q2 = (math.isqrt(int(4 * square * down**2)) + 1) // 2
    rule = QRPolicy(math.ceil(3 * daily), max(1, q2), math.ceil(daily), top_up)
    settings = {"days": days, "top_up": rule.top_up}
    meets = _meets_target(model, _fitted(model, "traditional", rule))
    return MethodResult("traditional", rule, settings, meets_target=meets)

"""How far up in stock an oracle looks. That depends on the model alone, never on qrgap's answer.

An answer that stops short of a distant, cheaper policy would otherwise hide it from the oracle too.
"""

import math

from support.definition import Definition
from support.enumeration import case_of, rule_costs
from support.optima import linear_program


def _largest_lot(model):
    """Return the economic order quantity at the highest demand rate and the dearer order."""
    spec = Definition(model)
    fixed = max(model.primary_fixed_cost, model.secondary_fixed_cost)
    return math.sqrt(2 * fixed * max(spec.demand.values()) / spec.keeping)


def ample_stock(model):
    """Return a generous ceiling: a lot and a half, and the stock worth holding to save premiums."""
    if model.capacity:
        return model.capacity
    spec = Definition(model)
    reserve = model.secondary_unit_cost * max(spec.demand.values()) / spec.keeping
    return 6 + math.ceil(1.5 * _largest_lot(model) + reserve)


def sufficient_stock(model):
    """Return a low ceiling under which the linear program does as well as under the ample one."""
    ample = ample_stock(model)
    least = linear_program(model, ample)
    lower = (top for top in range(3, ample, 3) if linear_program(model, top) <= least + 1e-11)
    return next(lower, ample)


def ample_rule_costs(model, top_up):
    """Return `rule_costs` past the largest lot, and 3 or more past the best rule of each Case."""
    if model.capacity:
        return rule_costs(model, model.capacity, top_up)
    top = max(10, 3 + math.ceil(_largest_lot(model)))
    while True:
        costs = rule_costs(model, top, top_up)
        reach = max(_reach(costs, case) for case in (1, 2, 3))
        if reach + 3 <= top:
            return costs
        top = reach + 4


def _reach(costs, case):
    """Return the least stock within which a rule of `case` is as cheap as any."""
    own = {rule: cost for rule, cost in costs.items() if case_of(*rule) == case}
    least = min(own.values()) * (1 + 1e-11)
    return min(max(q1 + r1, q2) for (q1, q2, r1), cost in own.items() if cost <= least)

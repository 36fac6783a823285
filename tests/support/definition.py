"""The model's events and decisions, restated plainly in exact fractions."""

from fractions import Fraction

import networkx as nx


class Definition:
    """A state is (stock, phase name). A point is (stock, phase name, after a recovery)."""

    def __init__(self, model):
        if model.phases is None:
            rows = [
                ("available", True, {"unavailable": model.disruption_rate}, None),
                ("unavailable", False, {"available": model.recovery_rate}, None),
            ]
        else:
            rows = [(p.name, p.available, p.rates, p.demand_rate) for p in model.phases]
        self.model = model
        self.phases = [row[0] for row in rows]
        self.available = {name: up for name, up, _, _ in rows}
        self.rates = {
            name: {to: Fraction(rate) for to, rate in rates.items() if rate}
            for name, _, rates, _ in rows
        }
        self.demand = {
            name: Fraction(model.demand_rate if own is None else own) for name, _, _, own in rows
        }
        self.lowest = 0 if model.allow_empty else 1
        self.expiry = Fraction(model.expiry_rate)
        self.keeping = Fraction(model.holding_cost) + self.expiry * Fraction(model.waste_cost)

    def recurrent_phases(self):
        graph = nx.DiGraph({name: list(rates) for name, rates in self.rates.items()})
        (closed,) = nx.attracting_components(graph)
        return [name for name in self.phases if name in closed]

    def states(self, top):
        return [(stock, name) for stock in range(self.lowest, top + 1) for name in self.phases]

    def events(self, stock, phase):
        """Return (rate, point) for each event that can happen."""
        fall = self.demand[phase] + self.expiry * stock
        listed = [(fall, (stock - 1, phase, False))] if fall else []
        for to, rate in self.rates[phase].items():
            listed.append((rate, (stock, to, self.available[to] and not self.available[phase])))
        return listed

    def choices(self, stock, phase, top):
        """Return all that a controller may do at a point, with stock kept at or below `top`."""
        suppliers = ("primary", "secondary") if self.available[phase] else ("secondary",)
        orders = [(y, supplier) for y in range(stock + 1, top + 1) for supplier in suppliers]
        return [None, *orders] if stock >= self.lowest else orders

    def outcome(self, stock, choice):
        """Return the stock at which a choice comes to rest, and what it costs."""
        if choice is None:
            assert stock >= self.lowest, "an order is forced here"
            return stock, Fraction(0)
        up_to, supplier = choice
        if supplier == "primary":
            return up_to, Fraction(self.model.primary_fixed_cost)
        premium = Fraction(self.model.secondary_unit_cost) * (up_to - stock)
        return up_to, Fraction(self.model.secondary_fixed_cost) + premium


def rule_controller(model, q1, q2, r1, top_up=True):
    """Return the (Q1,Q2,R1) rule as a controller."""
    available = Definition(model).available

    def controller(stock, phase, recovered):
        if not available[phase]:
            return (q2, "secondary") if stock <= 0 else None
        if stock <= r1 or (top_up and recovered and stock < q1 + r1):
            return q1 + r1, "primary"
        return None

    return controller


def controller_of(model, policy):
    """Return a rule, a table or a reorder policy as a controller, and its highest stock."""
    if hasattr(policy, "q1"):
        q1, q2, r1 = policy.q1, policy.q2, policy.r1
        return rule_controller(model, q1, q2, r1, policy.top_up), max(q1 + r1, q2)
    if hasattr(policy, "rules"):
        ranked = sorted(policy.rules, key=lambda rule: rule.reorder_point)
        rows = [(r.phase, -1, r.reorder_point, r.up_to, r.supplier) for r in ranked]
    else:
        rows = [
            (r.phase, r.from_stock or -1, r.to_stock, r.up_to, r.supplier) for r in policy.orders
        ]

    def controller(stock, phase, recovered):
        for name, first, last, up_to, supplier in rows:
            if name == phase and first <= stock <= last:
                return up_to, supplier
        return None

    return controller, max(row[3] for row in rows)

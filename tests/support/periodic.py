"""Seeded periodic models, and their costs from the five steps of a period, written out literally.

A state is (stock, phase, primary orders, secondary orders). Each supplier's orders are a tuple of
the units that are due in 1, 2, … periods.
"""

import itertools
import json
import random
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from scipy.linalg import expm
from scipy.optimize import linprog

import qrgap

REFERENCE = json.loads(Path(__file__).with_name("reference-periodic.json").read_text("utf-8"))


def periodic_model(seed):
    """Return a small model with a capacity, that mixes the keys."""
    rng = random.Random(seed)
    period, backorders = rng.choice([1, 0.25, 1 / 52]), rng.random() < 0.35
    leads = rng.choice([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (1, 2), (3, 0)])
    if backorders:  # The oracle's floor is deep, so its states are many.
        leads = rng.choice([(0, 0), (1, 0), (0, 1), (1, 1), (2, 0)])
    keys = {
        "review_period": period,
        "holding_cost": rng.choice([0.3, 1]) / period,
        "primary_fixed_cost": rng.choice([0, 0.5, 3]),
        "secondary_fixed_cost": rng.choice([0, 2, 6, float("inf")]),
        "secondary_unit_cost": rng.choice([0, 1.5]),
        "primary_lead_time": leads[0] * period,
        "secondary_lead_time": leads[1] * period,
        "orders_in_transit": rng.choice([None, 1]),
        "capacity": rng.randint(3, 7),
        "pack_size": rng.choice([1, 1, 2, 3]),
    }
    keys |= {"backorder_cost": 9 / period} if backorders else {"lost_sale_cost": rng.choice([3, 9])}
    if backorders or rng.random() < 0.3:
        keys["period_demand"] = rng.choice([{0: 0.3, 1: 0.5, 2: 0.2}, {1: 0.75, 2: 0.25}])
    else:
        keys["demand_rate"] = rng.uniform(0.4, 1.5) / period
        keys["demand_sizes"] = rng.choice([{1: 1}, {1: 0.6, 3: 0.4}])
    down, up = rng.uniform(0.05, 0.5) / period, rng.uniform(0.3, 1.5) / period
    supply = rng.choice(["two phases", "two phases", "never fails", "three phases"])
    if supply == "never fails" or (backorders and keys["secondary_fixed_cost"] == float("inf")):
        keys |= {"disruption_rate": 0, "recovery_rate": rng.choice([None, up])}
    elif supply == "two phases":
        keys |= {"disruption_rate": down, "recovery_rate": up}
    else:
        surge = None if "period_demand" in keys else 1.5 * keys["demand_rate"]
        keys["phases"] = [
            qrgap.Phase(name="normal", available=True, rates={"warning": down}),
            qrgap.Phase(name="warning", available=True, rates={"down": up}),
            qrgap.Phase(name="down", available=False, rates={"normal": up}, demand_rate=surge),
        ]
    return qrgap.PeriodicModel(**keys)


def periodic_rule(model, seed):
    rng = random.Random(seed)
    r1, r2 = rng.randint(0, model.capacity - 1), rng.randint(0, model.capacity - 1)
    q1, q2 = rng.randint(1, model.capacity - r1), rng.randint(1, model.capacity - r2)
    return qrgap.QRPolicy(q1, q2, r1, top_up=rng.random() < 0.7, r2=r2)


class Periods:
    """A model with a capacity, whose backorders are forgiven below `floor`."""

    def __init__(self, model, floor):
        self.model, self.period = model, model.review_period
        self.floor = floor if model.backorder_cost else 0
        self.phases = phases = model.all_phases
        rates = np.array([[phase.rates.get(to.name, 0) for to in phases] for phase in phases])
        self.moves = expm((rates - np.diag(rates.sum(axis=1))) * self.period)
        self.demand = [self._demand(phase) for phase in phases]
        times = model.primary_lead_time, model.secondary_lead_time
        self.start = (0, 0, *((0,) * round(time / self.period) for time in times))

    def _demand(self, phase):
        if self.model.period_demand:
            return dict(self.model.period_demand)
        rate = self.model.demand_rate if phase.demand_rate is None else phase.demand_rate
        law = {0: 1.0}
        for size, share in self.model.demand_sizes.items():
            chances, summed = stats.poisson(rate * share * self.period).pmf(range(30)), Counter()
            for (units, p), (count, q) in itertools.product(law.items(), enumerate(chances)):
                summed[units + size * count] += p * q
            law = summed
        return law

    def may_order(self, state, supplier):
        is_busy = self.model.orders_in_transit == 1 and any(state[2 + supplier])
        if supplier == 0:
            return self.phases[state[1]].available and not is_busy
        return self.model.secondary_fixed_cost < float("inf") and not is_busy

    def ordered(self, state, primary, secondary):
        """Return the state after step 2, and what the orders cost."""
        model, (stock, phase, *orders) = self.model, state
        for supplier, units in enumerate((primary, secondary)):
            if orders[supplier]:
                orders[supplier] = (*orders[supplier][:-1], units)
            else:
                stock += units
        cost = model.primary_fixed_cost if primary else 0
        if secondary:
            cost += model.secondary_fixed_cost + model.secondary_unit_cost * secondary
        return (stock, phase, *orders), cost

    def choices(self, state):
        room = self.model.capacity - position(state)
        packs = range(0, room + 1, self.model.pack_size)
        each = (packs if self.may_order(state, supplier) else [0] for supplier in (0, 1))
        return [self.ordered(state, a, b) for a, b in itertools.product(*each) if a + b <= room]

    def after_a_period(self, state):
        """Return the chance of each state at the next review, and the period's mean cost."""
        model, (stock, phase, *orders) = self.model, state
        penalty = model.lost_sale_cost or model.backorder_cost * self.period
        arriving = sum(due[0] for due in orders if due)
        moved_up = [(*due[1:], 0) if due else () for due in orders]
        cost, chances = 0.0, Counter()
        for units, p in self.demand[phase].items():
            cost += p * model.holding_cost * self.period * max(stock - units, 0)
            cost += p * penalty * max(units - stock, 0)
            for next_phase, q in enumerate(self.moves[phase]):
                if q > 1e-14:
                    left = max(stock - units, self.floor)
                    chances[(left + arriving, next_phase, *moved_up)] += p * q
        return chances, cost

    def optimum(self):
        """Maximize g, given g + v(y) ≤ c(y) + Σ p·h(s) and h(s) ≤ the orders' cost + v(y)."""
        numbers, waiting, rows, limits = {"g": 0}, [], [], []

        def number(key):
            if key not in numbers:
                numbers[key] = len(numbers)
                waiting.append(key)
            return numbers[key]

        number(("at rest", self.start))
        while waiting:
            kind, state = key = waiting.pop()
            if kind == "at rest":
                chances, cost = self.after_a_period(state)
                terms = {number(("at a review", to)): -p for to, p in chances.items()}
                rows.append({0: 1, numbers[key]: 1} | terms)
                limits.append(cost)
                continue
            for after, cost in self.choices(state):
                rows.append({numbers[key]: 1, number(("at rest", after)): -1})
                limits.append(cost)
        entries = [
            (value, row, column) for row, r in enumerate(rows) for column, value in r.items()
        ]
        values, *where = zip(*entries, strict=True)
        free = [(None, None), (0, 0), *[(None, None)] * (len(numbers) - 2)]
        goal = -np.eye(1, len(numbers))[0]
        found = linprog(goal, sparse.csr_array((values, where)), limits, bounds=free)
        return -found.fun / self.period

    def by_the_rule(self, rule, state, recovered):
        def units(level):
            pack, room = self.model.pack_size, self.model.capacity - position(state)
            return max(0, min(-((position(state) - level) // pack), room // pack)) * pack

        primary = secondary = 0
        if self.may_order(state, 0) and (position(state) <= rule.r1 or (recovered and rule.top_up)):
            primary = units(rule.r1 + rule.q1)
        is_down = not self.phases[state[1]].available
        if is_down and self.may_order(state, 1) and position(state) <= rule.r2:
            secondary = units(rule.r2 + rule.q2)
        return self.ordered(state, primary, secondary)

    def rule_cost(self, rule):
        states, numbers, costs, entries = [self.start], {self.start: 0}, [], Counter()
        for state in states:  # The list grows as states are found.
            chances, cost = self.after_a_period(state)
            for to, p in chances.items():
                recovered = self.phases[to[1]].available and not self.phases[state[1]].available
                after, paid = self.by_the_rule(rule, to, recovered)
                if after not in numbers:
                    numbers[after] = len(states)
                    states.append(after)
                entries[numbers[state], numbers[after]] += p
                cost += p * paid
            costs.append(cost)
        balance = -np.identity(len(states))
        for (source, target), p in entries.items():
            balance[target, source] += p
        balance[0] = 1
        return np.linalg.solve(balance, np.eye(1, len(states))[0]) @ costs / self.period


def position(state):
    return state[0] + sum(state[2]) + sum(state[3])

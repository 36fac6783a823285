"""Tiny stores, and oracles for them that restate the definition."""

import itertools
import math
import random
from fractions import Fraction

import networkx as nx
import numpy as np

from qrgap.ctmc.systems.store import Drug, Store
from support.definition import Definition
from support.models import random_model
from support.optima import linear_program


def tiny_store(seed, spare=4):
    """Return two or three drugs with all features, and room for a few more units than one each."""
    rng = random.Random(f"store {seed}")
    count = 3 if rng.random() < 0.25 else 2
    drugs = []
    for n in range(count):
        # Dear orders and cheap holding make the room bind.
        dear = {"secondary_fixed_cost": 16, "holding_cost": 0.25} if rng.random() < 0.7 else {}
        model = random_model(10 * seed + n, 5 - count, **dear)
        drugs.append(Drug(f"d{n}", model, Fraction(rng.choice(["1", "1", "2", "0.7", "1.1", "3"]))))
    extra = Fraction(rng.randrange(10 * (spare + 2 - count) + 1), 10)
    return Store(tuple(drugs), sum(drug.volume for drug in drugs) + extra)


def _top(store, drug):
    return min(int(store.room / drug.volume), drug.model.capacity or 10**9)


def _used(store, stocks):
    return sum(drug.volume * stock for drug, stock in zip(store.drugs, stocks, strict=True))


def _events(specs, state):
    """Yield each event's rate, its drug, and the stocks and phases just after it."""
    for i, spec in enumerate(specs):
        for rate, point in spec.events(*state[i]):
            yield float(rate), i, (*state[:i], point[:2], *state[i + 1 :])


def _keeping(specs, state):
    return float(sum(spec.keeping * own[0] for spec, own in zip(specs, state, strict=True)))


def store_program(store):
    """Minimize over the time in each state, and the rate of each move from a point to a state."""
    from scipy import optimize, sparse

    specs = [Definition(drug.model) for drug in store.drugs]
    tops = [_top(store, drug) for drug in store.drugs]
    boxes = itertools.product(*(s.states(top) for s, top in zip(specs, tops, strict=True)))
    states = [each for each in boxes if _used(store, [x for x, _ in each]) <= store.room]
    row = {("state", state): number for number, state in enumerate(states, 1)}
    entries, costs = [], []
    for state in states:
        entries.append((0, len(costs), 1.0))
        for rate, _, point in _events(specs, state):
            entries.append((row["state", state], len(costs), rate))
            entries.append((row.setdefault(("point", point), len(row) + 1), len(costs), -rate))
        costs.append(_keeping(specs, state))
    for point in [point for kind, point in row if kind == "point"]:
        menus = [
            [spec.outcome(x, choice) for choice in spec.choices(x, phase, top)]
            for spec, (x, phase), top in zip(specs, point, tops, strict=True)
        ]
        for outcomes in itertools.product(*menus):
            rest = tuple((x, phase) for (x, _), (_, phase) in zip(outcomes, point, strict=True))
            if ("state", rest) in row:
                entries += [(row["point", point], len(costs), 1.0)]
                entries += [(row["state", rest], len(costs), -1.0)]
                costs.append(float(sum(cost for _, cost in outcomes)))
    rows, columns, values = zip(*entries, strict=True)
    right = np.zeros(len(row) + 1)
    right[0] = 1e4  # HiGHS has absolute tolerances.
    matrix = sparse.csr_array((values, (rows, columns)), shape=(len(right), len(costs)))
    tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-9}
    result = optimize.linprog(costs, A_eq=matrix, b_eq=right, method="highs-ds", options=tight)
    assert result.status == 0, result.message
    return result.fun / right[0]


def enumerated_split(store, cost=linear_program):
    """Return the least cost of any division, from the `cost` of every model on every shelf."""
    shelves = [
        {size: cost(drug.model, size) for size in range(1, _top(store, drug) + 1)}
        for drug in store.drugs
    ]
    return min(
        sum(own[size] for own, size in zip(shelves, sizes, strict=True))
        for sizes in itertools.product(*shelves)
        if _used(store, sizes) <= store.room
    )


class PooledChain:
    """A pooled policy as the manual describes it, event by event, and its exact cost."""

    def __init__(self, store, pooled):
        self.store, self.pooled, self.foresight = store, pooled, pooled.foresight
        self.specs = [Definition(drug.model) for drug in store.drugs]

    def _load(self, j, stock, phase):
        is_near = not self.specs[j].available[phase] and stock <= self.pooled.alerts[j]
        return self.pooled.loads[j] * is_near

    def _look(self, point):
        """Take the rules for a calm or a crowded store."""
        is_crowded = sum(self._load(j, *own) for j, own in enumerate(point)) > self.pooled.threshold
        policies = self.pooled.crowded_policies if is_crowded else self.pooled.calm_policies
        self.rules = [{rule.phase: rule for rule in policy.rules} for policy in policies]

    def _is_held(self, i, phase):
        rule, model = self.rules[i][phase], self.specs[i].model
        fixed = getattr(model, f"{rule.supplier}_fixed_cost")
        return fixed == 0 and rule.reorder_point == rule.up_to - 1

    def _share(self, i, point, free):
        def rate(j, stock):
            return self.specs[j].demand[point[j][1]] + self.specs[j].expiry * stock

        volumes, rule = [drug.volume for drug in self.store.drugs], self.rules[i][point[i][1]]
        wanted, own_rate = rule.up_to - point[i][0], rate(i, rule.up_to)
        lasts, flow, coming = wanted / own_rate if own_rate else math.inf, own_rate * volumes[i], []
        for j, (stock, phase) in enumerate(point):
            other, held = self.rules[j][phase], self._is_held(j, phase)
            if j == i or (held and stock <= other.up_to) or not rate(j, stock):
                continue
            flow += rate(j, stock) * volumes[j]
            stop = other.reorder_point if stock > other.reorder_point else self.specs[j].lowest - 1
            if not held and (time := (stock - stop) / rate(j, stock)) < lasts:
                coming.append((time, (other.up_to - stop) * volumes[j]))
        shares = [1]
        for time, _ in coming:
            others = self.foresight * sum(volume for when, volume in coming if when <= time)
            shares.append(max((free + flow * time) / (wanted * volumes[i] + others), time / lasts))
        return min(shares)

    def _decide(self, i, before, point):
        """Return the stocks at rest after drug i's event."""
        stocks, (stock, phase) = [x for x, _ in point], point[i]
        self._look(before)
        rule, needed = self.rules[i][phase], max(0, self.specs[i].lowest - stock)
        is_alert = stock == self.pooled.alerts[i] and self._load(i, stock, phase)
        is_fall, held = phase == before[i][1], self._is_held(i, phase)
        if is_fall and (held or not (needed or is_alert or stock == rule.reorder_point)):
            stocks[i] += held and stock < rule.up_to
            return stocks
        self._look(point)
        rule = self.rules[i][phase]
        if not self._is_held(i, phase) and stock <= rule.reorder_point:
            free, wanted = self.store.room - _used(self.store, stocks), rule.up_to - stock
            units = int(self._share(i, point, free) * wanted + 0.5)
            units = max(needed, min(units, free // self.store.drugs[i].volume))
            stocks[i] += units * bool(needed or 2 * units >= wanted)
        self._look([(x, phase) for x, (_, phase) in zip(stocks, point, strict=True)])
        for j, (_, phase) in enumerate(point):
            if self._is_held(j, phase):
                fit = (self.store.room - _used(self.store, stocks)) // self.store.drugs[j].volume
                stocks[j] += max(0, min(self.rules[j][phase].up_to - stocks[j], fit))
        return stocks

    def costs(self):
        """Return the cost in each closed class that is reached from the least stocks."""
        starts = [[(s.lowest, phase) for phase in s.recurrent_phases()] for s in self.specs]
        graph, waiting, paid = nx.DiGraph(), list(itertools.product(*starts)), {}
        while waiting:
            if (state := waiting.pop()) in paid:
                continue
            paid[state] = _keeping(self.specs, state)
            for rate, i, point in _events(self.specs, state):
                stocks = self._decide(i, state, point)
                assert _used(self.store, stocks) <= self.store.room
                for j, (stock, phase) in enumerate(point):
                    order = (stocks[j], self.rules[j][phase].supplier)
                    choice = order if stocks[j] > stock else None
                    paid[state] += rate * float(self.specs[j].outcome(stock, choice)[1])
                rest = tuple((x, phase) for x, (_, phase) in zip(stocks, point, strict=True))
                total = graph.get_edge_data(state, rest, {"weight": 0})["weight"] + rate
                graph.add_edge(state, rest, weight=total)
                waiting.append(rest)
        found = []
        for members in map(list, nx.attracting_components(graph)):
            rates = nx.to_numpy_array(graph, members)
            balance = (rates - np.diag(rates.sum(axis=1))).T
            balance[0] = 1
            time = np.linalg.solve(balance, np.eye(len(members))[0])
            found.append(time @ [paid[state] for state in members])
        return found

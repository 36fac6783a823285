"""Lead times, stock-outs, batch demand and packs, restated state by state in plain floats.

`Supply` is the definition, `supply_optimum` a linear program over it, and `rule_classes` the
(Q1,Q2,R1,R2) rule as a plain chain. `supply_model` and `supply_rule` are seeded inputs for them.
"""

import functools
import math
import random
from collections import defaultdict
from typing import NamedTuple

import networkx as nx
import numpy as np

import qrgap
from support.models import random_model

SUPPLIERS = ("primary", "secondary")


class State(NamedTuple):
    """With backorders `stock` is the position. An order in transit is (units, stages done)."""

    stock: int
    phase: str
    primary: tuple = (0, 0)
    secondary: tuple = (0, 0)

    @property
    def position(self):
        return self.stock + self.primary[0] + self.secondary[0]


class Move(NamedTuple):
    """An event: its rate, the state that it leaves before any order, and the units it loses."""

    rate: float
    to: State
    recovered: bool = False
    lost: int = 0


def _phase_rows(model):
    phases, down, up = model.phases, model.disruption_rate, model.recovery_rate
    # If either time never ends, the stages do not count in the long run.
    if down and up and (model.cv_up, model.cv_down) != (1, 1):
        cvs = {"cv_up": model.cv_up, "cv_down": model.cv_down}
        phases = qrgap.phases_from_durations(mean_up=1 / down, mean_down=1 / up, **cvs)
    if phases is None:
        return [
            ("available", True, {"unavailable": model.disruption_rate}, None),
            ("unavailable", False, {"available": model.recovery_rate}, None),
        ]
    return [(p.name, p.available, dict(p.rates), p.demand_rate) for p in phases]


class Supply:
    """A model's events, orders and costs. It reads only the model's keys."""

    def __init__(self, model):
        rows = _phase_rows(model)
        self.model = model
        self.phases = [row[0] for row in rows]
        self.available = {name: up for name, up, _, _ in rows}
        self.rates = {name: {to: r for to, r in rates.items() if r} for name, _, rates, _ in rows}
        self.demand = {name: model.demand_rate if own is None else own for name, _, _, own in rows}
        self.sizes = {size: chance for size, chance in dict(model.demand_sizes).items() if chance}
        self.mean_size = sum(size * chance for size, chance in self.sizes.items())
        self.lead_time = {each: getattr(model, f"{each}_lead_time") for each in SUPPLIERS}
        self.backordered = model.backorder_cost is not None
        self.lost = model.lost_sale_cost is not None or model.fill_rate_target is not None
        self.served = not self.backordered and not self.lost
        self.lowest = -math.inf if self.backordered else int(self.served and not model.allow_empty)
        self.capacity = model.capacity or math.inf

    def events(self, state):
        """Return each event that can happen at rest in `state`."""
        model, moves = self.model, []
        for size, chance in self.sizes.items():
            taken = min(size, state.stock) if self.lost else size
            after = state._replace(stock=state.stock - taken)
            moves.append(Move(self.demand[state.phase] * chance, after, lost=size - taken))
        moves.append(Move(model.expiry_rate * state.stock, state._replace(stock=state.stock - 1)))
        for to, rate in self.rates[state.phase].items():
            recovered = self.available[to] and not self.available[state.phase]
            moves.append(Move(rate, state._replace(phase=to), recovered))
        for supplier in SUPPLIERS:
            units, done = getattr(state, supplier)
            if units:
                if done + 1 < model.lead_time_stages:
                    after = state._replace(**{supplier: (units, done + 1)})
                else:
                    after = state._replace(stock=state.stock + units, **{supplier: (0, 0)})
                moves.append(Move(model.lead_time_stages / self.lead_time[supplier], after))
        return [move for move in moves if move.rate > 0]

    def may_order(self, state, supplier):
        is_open = self.available[state.phase]
        if supplier == "secondary":
            is_open = self.model.secondary_fixed_cost < math.inf
        return is_open and not getattr(state, supplier)[0]

    def order(self, state, supplier, units):
        """Return the state after an order of `units`, which may be 0, and its cost."""
        model = self.model
        if not units:
            return state, 0.0
        cost = model.primary_fixed_cost
        if supplier == "secondary":
            cost = model.secondary_fixed_cost + model.secondary_unit_cost * units
        if self.lead_time[supplier]:
            return state._replace(**{supplier: (units, 0)}), cost
        return state._replace(stock=state.stock + units), cost

    def quantities(self, state, supplier, top):
        """Return all that may be ordered, 0 included, with the position kept at or below `top`."""
        room = min(top, self.capacity) - state.position if self.may_order(state, supplier) else 0
        return range(0, max(room, 0) + 1, self.model.pack_size)

    @functools.cached_property
    def lead_demand(self):
        """Return the distribution of the units demanded in one fixed lead time."""
        (rate,) = set(self.demand.values())
        mean = rate * self.model.fixed_lead_time
        if not mean:
            return np.ones(1)
        most, largest = int(mean + 12 * math.sqrt(mean) + 30), max(self.sizes)
        one = [self.sizes.get(size, 0.0) for size in range(largest + 1)]
        total, of_n = np.zeros(most * largest + 1), np.ones(1)
        for n in range(most + 1):
            total[: len(of_n)] += of_n * math.exp(n * math.log(mean) - mean - math.lgamma(n + 1))
            of_n = np.convolve(of_n, one)
        return total

    def _net(self, state):
        return state.stock - np.arange(len(self.lead_demand))

    def on_hand(self, state):
        return float(self.lead_demand @ np.maximum(self._net(state), 0))

    def waiting(self, state):
        return float(self.lead_demand @ np.maximum(-self._net(state), 0))

    def short_rate(self, state):
        """Return the units per unit of time that are lost, or that have to wait."""
        if not self.backordered:
            return sum(move.rate * move.lost for move in self.events(state))
        there = np.maximum(self._net(state), 0)
        short = sum(chance * np.maximum(size - there, 0) for size, chance in self.sizes.items())
        return self.demand[state.phase] * float(self.lead_demand @ short)

    def stock_out_rate(self, state):
        """Return the cost per unit of time of lost sales or backorders."""
        if self.backordered:
            return self.model.backorder_cost * self.waiting(state)
        price = self.model.lost_sale_cost
        return price * self.short_rate(state) if price else 0.0

    def cost_rate(self, state):
        """Return all that resting in `state` costs per unit of time, but for orders."""
        keeping = self.model.holding_cost + self.model.expiry_rate * self.model.waste_cost
        held = self.on_hand(state) if self.backordered else state.stock
        return keeping * held + self.stock_out_rate(state)

    def starts(self):
        return [State(1, phase) for phase in self.phases]


def ample_box(model):
    """Return (floor, top) of the position, chosen from the keys to leave an optimum alone."""
    spec = Supply(model)
    largest, units = max(spec.sizes), max(spec.demand.values()) * spec.mean_size
    fixed = model.secondary_fixed_cost + model.primary_fixed_cost
    dear = fixed + model.secondary_unit_cost * units + (model.lost_sale_cost or 0)
    keeping = model.holding_cost + model.expiry_rate * model.waste_cost
    top = model.capacity
    if top is None:
        wait = model.fixed_lead_time + max(spec.lead_time.values())
        lot = math.sqrt(2 * dear * units / keeping)
        reserve = 2 * model.secondary_unit_cost * units / keeping
        top = int(1.5 * lot + reserve + 4 * units * wait) + 2 * largest + 2 * model.pack_size + 2
        top += 4 * largest * (model.fill_rate_target is not None)
    if not spec.backordered:
        return spec.lowest, top
    deep = 2 * math.sqrt(2 * fixed * units / model.backorder_cost) + 2 * largest + model.pack_size
    # With a premium, waiting may beat buying, and then only the long outages reach the floor.
    return -int(deep + 3 + 30 * units * (model.secondary_unit_cost > 0)), top


def supply_optimum(model, box=None):
    """Return the least cost with the position in `box` = (floor, top), or None if the target fails.

    The unknowns are the share of time in each state, and the rate of each order at each point.
    """
    from scipy import optimize, sparse

    spec = Supply(model)
    floor, top = box or ample_box(model)
    rows, queue, entries, costs, shortfalls = {"time": 0}, [], [], [], []

    def row(node):
        if node not in rows:
            rows[node] = len(rows)
            queue.append(node)
        return rows[node]

    def column(cost, flows, shortfall=0.0):
        entries.extend((row(node), len(costs), flow) for node, flow in flows)
        costs.append(cost)
        shortfalls.append(shortfall)

    for start in spec.starts():
        row(("rest", start))
    while queue:
        step, state = node = queue.pop()
        if step == "rest":
            flows = [("time", 1.0)]
            for move in spec.events(state):
                flows += [(node, move.rate), (("primary", move.to), -move.rate)]
            allowed = (
                (1 - (model.fill_rate_target or 0)) * spec.demand[state.phase] * spec.mean_size
            )
            column(spec.cost_rate(state), flows, spec.short_rate(state) - allowed)
            continue
        for units in spec.quantities(state, step, top):
            after, cost = spec.order(state, step, units)
            if step == "primary":
                column(cost, [(node, 1.0), (("secondary", after), -1.0)])
            elif after.stock >= floor:
                column(cost, [(node, 1.0), (("rest", after), -1.0)])

    at, of, flows = zip(*entries, strict=True)
    # HiGHS meets each row to an absolute tolerance, so the time is spread over many units.
    time = 1e4
    target = {"A_ub": [shortfalls], "b_ub": [0.0]} if model.fill_rate_target else {}
    found = optimize.linprog(
        costs,
        A_eq=sparse.csc_array((flows, (at, of)), shape=(len(rows), len(costs))),
        b_eq=time * (np.arange(len(rows)) == 0),
        options={"dual_feasibility_tolerance": 1e-9},
        **target,
    )
    assert found.status in (0, 2), found.message
    return found.fun / time if found.status == 0 else None


def rule_orders(spec, rule, state, recovered):
    """Return the rule's orders after an event, as (supplier, units) in the order placed."""
    pack, available, level = spec.model.pack_size, spec.available[state.phase], rule.q1 + rule.r1
    orders = []

    def place(supplier, wanted):
        nonlocal state
        units = pack * math.ceil(wanted / pack)
        while units > 0 and state.position + units > spec.capacity:
            units -= pack
        if units > 0 and spec.may_order(state, supplier):
            orders.append((supplier, units))
            state, _ = spec.order(state, supplier, units)

    if spec.served and state.stock <= 0 and (not available or spec.lead_time["primary"]):
        place("secondary", rule.q2 - state.stock)
    if available and (state.position <= rule.r1 or (recovered and rule.top_up)):
        place("primary", level - state.position)
    if not spec.served and not available and state.position <= rule.r2:
        place("secondary", rule.r2 + rule.q2 - state.position)
    return orders


class LongRun(NamedTuple):
    """One closed class. `orders` and `units` are rates by supplier."""

    cost: float
    fill_rate: float
    stock_out_cost: float
    mean_stock: float
    orders: dict
    units: dict
    distribution: dict


def rule_classes(model, rule):
    """Return the long run in each closed class that the rule reaches from stock 1."""
    spec = Supply(model)
    graph, queue, paid = nx.DiGraph(), spec.starts(), {}
    graph.add_nodes_from(queue)
    while queue:
        state = queue.pop()
        paid[state] = []
        for move in spec.events(state):
            after = move.to
            for supplier, units in rule_orders(spec, rule, after, move.recovered):
                after, cost = spec.order(after, supplier, units)
                paid[state].append((move.rate, supplier, units, cost))
            assert after.stock >= spec.lowest, f"the rule leaves {after}"
            if after not in graph:
                queue.append(after)
            before = graph.get_edge_data(state, after, {"rate": 0.0})["rate"]
            graph.add_edge(state, after, rate=before + move.rate)
    return [_long_run(spec, graph, sorted(c), paid) for c in nx.attracting_components(graph)]


def _long_run(spec, graph, states, paid):
    rates = nx.to_numpy_array(graph, states, weight="rate")
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1.0
    shares = dict(zip(states, np.linalg.solve(balance, np.eye(len(states))[0]), strict=True))

    def mean(function):
        return float(sum(share * function(state) for state, share in shares.items()))

    orders, units = defaultdict(float), defaultdict(float)
    for state, share in shares.items():
        for rate, supplier, quantity, _ in paid[state]:
            orders[supplier] += share * rate
            units[supplier] += share * rate * quantity
    return LongRun(
        cost=mean(lambda s: spec.cost_rate(s) + sum(each[0] * each[3] for each in paid[s])),
        fill_rate=1 - mean(spec.short_rate) / mean(lambda s: spec.demand[s.phase] * spec.mean_size),
        stock_out_cost=mean(spec.stock_out_rate),
        mean_stock=mean(spec.on_hand if spec.backordered else lambda s: s.stock),
        orders=orders,
        units=units,
        distribution=shares,
    )


def _supply_keys(rng, form):
    def sometimes(chance, *values, otherwise=0):
        return rng.choice(values) if rng.random() < chance else otherwise

    sizes = [{1: 0.5, 2: 0.5}, {1: 0.75, 3: 0.25}, {2: 1.0}, {2: 0.75, 3: 0.25}]
    keys = {
        "demand_rate": rng.choice([0.5, 1, 1, 2]),
        "demand_sizes": sometimes(0.4, *sizes, otherwise={1: 1.0}),
        "pack_size": sometimes(0.35, 2, 3, otherwise=1),
    }
    if form != "served":
        keys["allow_empty"] = False
    if form == "backordered":
        keys["backorder_cost"] = rng.choice([0.5, 2, 4, 9])
        return keys | {"fixed_lead_time": sometimes(0.75, 0.25, 0.5, 1.5), "expiry_rate": 0}
    keys["primary_lead_time"] = sometimes(0.65, 0.125, 0.5, 1)
    if form != "served":
        keys["secondary_lead_time"] = sometimes(0.45, 0.125, 0.25, 1)
    if form == "lost" or (form == "target" and rng.random() < 0.3):
        keys["lost_sale_cost"] = sometimes(0.95, 1, 4, 8, 20)
    if form == "target":
        keys["fill_rate_target"] = rng.choice([0.5, 0.75, 0.875, 0.9375])
    if keys["primary_lead_time"] or keys.get("secondary_lead_time"):
        keys["lead_time_stages"] = sometimes(0.35, 2, 2, 3, otherwise=1)
    return keys


def _rough_states(model):
    spec, (floor, top) = Supply(model), ample_box(model)
    orders = 1 + model.lead_time_stages * top / model.pack_size / 2
    return len(spec.phases) * (top - floor) * orders ** sum(map(bool, spec.lead_time.values()))


def supply_model(seed, form=None, most_states=600, **changes):
    """Return a small model that mixes all keys, and is not the paper's (stock, phase) kind.

    `form` is "served", "lost", "backordered" or "target", and by default follows the seed. Some
    targets are ones that no policy meets.
    """
    forms = ("served", "lost", "backordered", "served", "lost", "target")
    form, rng = form or forms[seed % len(forms)], random.Random(f"supply {seed}")
    for _ in range(1000):
        keys = _supply_keys(rng, form)
        try:
            model = random_model(rng.randrange(10**9), 3, **keys)
            if model.disruption_rate and model.recovery_rate and rng.random() < 0.3:
                model = model.replace(cv_up=rng.choice([1, 2]), cv_down=rng.choice([0.75, 1.5]))
            model = model.replace(**changes)
        except qrgap.InputError:
            continue
        if not model.is_simple and _rough_states(model) <= most_states:
            return model
    raise AssertionError(f"no small {form} model has {changes}")


def supply_rule(model, seed, top=8):
    """Return a (Q1,Q2,R1,R2) rule that fits `model`. With packs it may have several classes."""
    spec, rng = Supply(model), random.Random(f"supply rule {seed}")
    top = min(top, spec.capacity)
    r1 = rng.randrange(-3 if spec.backordered else 0, top)
    r2 = 0 if spec.served else rng.randrange(-4 if spec.backordered else -1, top)
    q1, q2 = rng.randint(1, top - r1), rng.randint(1, top - r2)
    return qrgap.QRPolicy(q1, q2, r1, top_up=rng.random() < 0.6, r2=r2)

"""Several sites, stated literally from a network's keys: seeded cases, and a linear program."""

import functools
import itertools
import math
import random
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import qrgap

_ZEROS = ("primary_fixed_cost", "secondary_unit_cost", "expiry_rate", "waste_cost")


def tiny_network(seed):
    """Return a network whose optimum holds a few units at each site. Every tenth has three."""
    rng, count = random.Random(seed), 3 if seed % 10 == 9 else 2
    sites = []
    for name in "abc"[:count]:
        site = {
            "name": name,
            "demand_rate": rng.uniform(0.3, 6 / count),
            "holding_cost": rng.uniform(0.8, 2),
            "secondary_fixed_cost": rng.uniform(0, 12 / count),
        }
        optional = {
            "primary_fixed_cost": rng.uniform(0, 3),
            "secondary_unit_cost": rng.uniform(0, 3),
            "capacity": rng.randint(1, 4),
            "expiry_rate": rng.uniform(0, 1),
            "waste_cost": rng.uniform(0, 2),
        }
        site |= {key: value for key, value in optional.items() if rng.random() < 0.4}
        if "capacity" in site and rng.random() < 0.3:
            site["holding_cost"] = 0
        sites.append(site)
    down, up = rng.uniform(0.2, 3), rng.uniform(0.3, 3)
    supply = {"disruption_rate": down, "recovery_rate": up}
    if seed % 4 == 2:
        phases = [
            {"name": "calm", "available": True, "rates": {"warned": down}},
            {"name": "warned", "available": True, "rates": {"out": 3, "calm": 1}},
            {"name": "out", "available": False, "rates": {"calm": up}},
        ]
        supply = {"phases": phases}
    return qrgap.Network(
        sites=sites,
        transfer_fixed_cost=rng.choice([0, rng.uniform(0, 2)]),
        transfer_unit_cost=rng.choice([0, rng.uniform(0, 1)]),
        **supply,
    )


class Literal:
    """A state is (stocks, phase name). Nothing here has a ceiling but the sites' capacities."""

    def __init__(self, network):
        keys = network.to_dict()
        defaults = dict.fromkeys(_ZEROS, 0) | {"capacity": math.inf} | keys
        self.sites = [defaults | site for site in keys["sites"]]
        for site in self.sites:
            site["capacity"] = math.inf if site["capacity"] == "unlimited" else site["capacity"]
        self.moving = keys.get("transfer_fixed_cost", 0), keys.get("transfer_unit_cost", 0)
        if "phases" in keys:
            self.phases = {p["name"]: (p["available"], p["rates"]) for p in keys["phases"]}
        else:
            self.phases = {
                "available": (True, {"unavailable": keys["disruption_rate"]}),
                "unavailable": (False, {"available": keys["recovery_rate"]}),
            }
        self.transfers = functools.cache(self._transfers)
        self.options = functools.cache(self._options)

    def resting(self, most):
        """Return the resting states with at most `most` units in all."""
        spans = [range(1, min(most, site["capacity"]) + 1) for site in self.sites]
        stocks = [each for each in itertools.product(*spans) if sum(each) <= most]
        return list(itertools.product(stocks, self.phases))

    def holding(self, stocks):
        return sum(site["holding_cost"] * x for site, x in zip(self.sites, stocks, strict=True))

    def events(self, stocks, phase):
        """Yield each event's rate and cost, and the state just after it."""
        for i, site in enumerate(self.sites):
            fewer = (*stocks[:i], stocks[i] - 1, *stocks[i + 1 :])
            yield site["demand_rate"], 0, (fewer, phase)
            yield site["expiry_rate"] * stocks[i], site["waste_cost"], (fewer, phase)
        for following, rate in self.phases[phase][1].items():
            yield rate, 0, (stocks, following)

    def _transfers(self, stocks):
        """Return the least cost of each allocation that any series of transfers leads to."""
        found, waiting = {stocks: 0.0}, [stocks]
        while waiting:
            now = waiting.pop(0)
            for giver, taker in itertools.permutations(range(len(now)), 2):
                room = self.sites[taker]["capacity"] - now[taker]
                for units in range(1, min(now[giver], room) + 1):
                    after = list(now)
                    after[giver] -= units
                    after[taker] += units
                    cost = found[now] + self.moving[0] + self.moving[1] * units
                    if cost < found.get(tuple(after), math.inf) - 1e-13:
                        found[tuple(after)] = cost
                        waiting.append(tuple(after))
        return found

    def _options(self, stocks, available, most):
        """Return the least cost of each way to come to rest with at most `most` units in all."""

        def ordering(site, units):
            dear = site["secondary_fixed_cost"] + site["secondary_unit_cost"] * units
            return units and min(dear, site["primary_fixed_cost"] if available else math.inf)

        spare, found = most - sum(stocks), {}
        pairs = list(zip(self.sites, stocks, strict=True))
        spans = [range(min(spare, site["capacity"] - x) + 1) for site, x in pairs]
        for orders in itertools.product(*spans):
            if sum(orders) <= spare:
                paid = sum(map(ordering, self.sites, orders))
                for end, cost in self.transfers(tuple(map(int.__add__, stocks, orders))).items():
                    if min(end) >= 1 and paid + cost < found.get(end, math.inf):
                        found[end] = paid + cost
        return found

    def drift(self, state, value, after):
        """Return b at a resting state, given the value there and its function after events."""
        events = self.events(*state)
        return self.holding(state[0]) + sum(r * (c + after(*p) - value) for r, c, p in events)


def sites_optimum(network, most):
    """Return the least average cost with at most `most` units in all, by a linear program.

    It is the largest g with g ≤ b at each resting state, and V ≤ cost + W for each option.
    """
    spec = Literal(network)
    columns, rows, limits = {"g": 0}, [], []

    def add(terms, limit):
        rows.extend((len(limits), columns.setdefault(k, len(columns)), c) for k, c in terms)
        limits.append(limit)

    points = set()
    for state in spec.resting(most):
        events = list(spec.events(*state))
        points.update(point for _, _, point in events)
        terms = [(("V", point), -rate) for rate, _, point in events]
        terms += [("g", 1), (("W", state), sum(rate for rate, _, _ in events))]
        add(terms, spec.holding(state[0]) + sum(rate * cost for rate, cost, _ in events))
    for stocks, phase in sorted(points):
        for end, cost in spec.options(stocks, spec.phases[phase][0], most).items():
            add([(("V", (stocks, phase)), 1), (("W", (end, phase)), -1)], cost)
    row, column, entry = zip(*rows, strict=True)
    matrix = sparse.csr_array((entry, (row, column)))
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(
        -np.eye(1, len(columns))[0], matrix, limits, bounds=(None, None), options=tight
    )
    assert result.status == 0, result.message
    return -result.fun


def random_sharing_rule(network, seed):
    """Return a rule that fits `network`, and often uses every option."""
    rng, parts = random.Random(seed), []
    room = {name: model.capacity or 6 for name, model in network.models.items()}
    buyer = rng.choice(list(room))
    for name, most in room.items():
        level, least = rng.randint(1, most), rng.choice([None, 2, 2, 3])
        q1 = rng.randint(1, level)
        keys = {
            "top_up": rng.random() < 0.5,
            "lender_min": least,
            "percent": rng.choice([0, 25, 50, 70, 100]),
            "borrows_first": least is not None and rng.random() < 0.4,
            "primary_buyer": rng.choice([None, buyer]),
            "secondary_buyer": least
            and rng.choice([None, *(other for other in room if room[other] > 1)]),
        }
        parts.append(qrgap.SiteRule(name, q1, rng.randint(1, most), level - q1, **keys))
    return qrgap.SharingRule(parts)


def _by_the_rule(spec, rule, stocks, available, recovered):
    """Return the stocks after the rule's decision, and its cost, as the manual states them."""
    names, x = [site["name"] for site in spec.sites], list(stocks)
    parts = [rule.by_site[name] for name in names]
    room = [site["capacity"] for site in spec.sites]

    def move(giver, taker, units):
        x[giver], x[taker] = x[giver] - units, x[taker] + units
        return spec.moving[0] + spec.moving[1] * units

    def lend(giver, taker):
        units = math.floor(Fraction(parts[taker].percent * x[giver], 100) + Fraction(1, 2))
        return move(giver, taker, min(max(units, 1), x[giver] - 1, room[taker]))

    if 0 in x:
        own, lender = parts[i := x.index(0)], x.index(max(x))
        if (own.borrows_first or not available) and x[lender] >= (own.lender_min or math.inf):
            return lend(lender, i), tuple(x)
        if not available:
            buyer = names.index(own.secondary_buyer or own.site)
            site, units = spec.sites[buyer], min(own.q2, room[buyer] - x[buyer])
            x[buyer] += units
            paid = units and site["secondary_fixed_cost"] + site["secondary_unit_cost"] * units
            return paid + (lend(buyer, i) if buyer != i else 0), tuple(x)
    wanted = [
        max(own.q1 + own.r1 - held, 0) * (available and (held <= own.r1 or recovered & own.top_up))
        for own, held in zip(parts, x, strict=True)
    ]
    ordered, paid = [0 if own.primary_buyer else n for own, n in zip(parts, wanted, strict=True)], 0
    for i, own in enumerate(parts):
        if own.primary_buyer and wanted[i]:
            buyer = names.index(own.primary_buyer)
            if stocks[buyer] + ordered[buyer] + wanted[i] > room[buyer]:
                buyer = i
            ordered[buyer] += wanted[i]
            paid += move(buyer, i, wanted[i]) if buyer != i else 0
    paid += sum(s["primary_fixed_cost"] for s, n in zip(spec.sites, ordered, strict=True) if n)
    return paid, tuple(map(int.__add__, x, ordered))


def sharing_cost(network, rule):
    """Return a sharing rule's average cost, from its stationary distribution."""
    spec = Literal(network)
    states = [((1,) * len(spec.sites), next(iter(spec.phases)))]
    number, costs, moves = {states[0]: 0}, [], []
    for source, (stocks, phase) in enumerate(states):
        costs.append(spec.holding(stocks))
        for rate, cost, (after, to) in (each for each in spec.events(stocks, phase) if each[0]):
            available = spec.phases[to][0]
            paid, end = _by_the_rule(
                spec, rule, after, available, available > spec.phases[phase][0]
            )
            if (end, to) not in number:
                number[end, to] = len(states)
                states.append((end, to))
            costs[source] += rate * (cost + paid)
            moves += [(number[end, to], source, rate), (source, source, -rate)]
    row, column, rate = zip(*moves, strict=True)
    balance = sparse.coo_array((rate, (row, column))).toarray()
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(1, len(states))[0]) @ costs

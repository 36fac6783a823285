"""Every (Q1,Q2,R1,R2) rule in a range, priced by dense linear algebra on `Supply`."""

import functools
import itertools
from collections import defaultdict

import numpy as np

import qrgap
from support.supply import SUPPLIERS, Supply, rule_classes, rule_orders

# The chain restarts at this rate, so that one with states that it never reaches is not singular.
RESTART = 1e-8


def rules_up_to(model, top, floor=-3, top_up=True):
    """Return the rules that order up to at most `top`, and with backorders from `floor` up."""
    spec = Supply(model)
    top = min(top, spec.capacity)

    def pairs(least):
        return itertools.combinations(range(floor if spec.backordered else least, top + 1), 2)

    secondary = [(0, t) for t in range(1, top + 1)] if spec.served else list(pairs(-1))
    return [
        qrgap.QRPolicy(s - r1, t - r2, r1, top_up, r2)
        for (r1, s), (r2, t) in itertools.product(pairs(0), secondary)
    ]


def rough_figures(model, rules):
    """Return each rule's cost and fill rate, to about six digits. All share one `top_up`."""
    spec = Supply(model.replace(allow_empty=False))
    twice = 1 + bool(spec.served and model.primary_lead_time)

    def highest(rule):
        return twice * (max(rule.up_to, rule.r2 + rule.q2, 1) + model.pack_size - 1)

    lowest = min(min(rule.r1, rule.r2, 0) for rule in rules) if spec.backordered else spec.lowest
    states = _states(spec, lowest, max(map(highest, rules)), twice)
    index = {state: number for number, state in enumerate(states)}
    positions = [state.position for state in states]
    running, short = (np.array([f(s) for s in states]) for f in (spec.cost_rate, spec.short_rate))
    demanded = np.array([spec.demand[state.phase] * spec.mean_size for state in states])
    groups = defaultdict(list)
    for state in states:
        for move in spec.events(state):
            up = spec.available[move.to.phase]
            groups[up, not up or (twice == 2 and move.to.stock <= 0)].append((index[state], move))

    @functools.cache
    def transitions(group, primary, secondary):
        (q1, r1), (q2, r2) = primary or (1, 0), secondary or (1, 0)
        rule, found = qrgap.QRPolicy(q1, q2, r1, rules[0].top_up, r2), []
        for source, move in groups[group]:
            after, paid = move.to, 0.0
            for supplier, units in rule_orders(spec, rule, after, move.recovered):
                after, cost = spec.order(after, supplier, units)
                paid += cost
            found.append((source, index.get(after, source), move.rate, move.rate * paid))
        return np.array(found)

    figures, start = {}, np.zeros(len(states))
    start[[index[state] for state in spec.starts()]] = 1.0
    for rule in rules:
        own, size = ((rule.q1, rule.r1), (rule.q2, rule.r2)), highest(rule)
        size = np.searchsorted(positions, size, "right")
        parts = [transitions(g, g[0] and own[0], g[1] and own[1]) for g in groups]
        listed = np.concatenate(parts)
        source, to, rate, paid = listed[(listed[:, 0] < size) & (listed[:, 1] < size)].T
        source = source.astype(int)
        flows = -np.bincount(to.astype(int) * size + source, rate, size * size).reshape(size, size)
        flows[np.diag_indices(size)] += np.bincount(source, rate, size) + RESTART
        shares = np.linalg.solve(flows, start[:size])
        shares /= shares.sum()
        fill_rate = 1 - shares @ short[:size] / (shares @ demanded[:size])
        figures[rule] = shares @ running[:size] + shares[source] @ paid, fill_rate
    return figures


def _states(spec, lowest, highest, twice):
    """Return the resting states that orders up to a position can lead to, lowest position first."""
    found, queue = set(spec.starts()), spec.starts()
    while queue:
        points = {move.to for move in spec.events(queue.pop())}
        for supplier in SUPPLIERS[::-1]:
            points = {
                spec.order(point, supplier, units)[0]
                for point in points
                for units in spec.quantities(point, supplier, highest)
                if supplier == "primary" or not spec.served or not units or point.stock <= 0
            }
        for point in points - found:
            small = (
                twice == 1
                or not point.primary[0]
                or 2 * max(point.stock, point.primary[0]) <= highest
            )
            if point.stock >= lowest and small:
                found.add(point)
                queue.append(point)
    return sorted(found, key=lambda state: (state.position, state))


def least_cost(model, figures):
    """Return the exact least cost of those rules that meet the target and have one closed class."""
    target, least = model.fill_rate_target or -1.0, np.inf
    seen = set()
    for rule, (cost, fill_rate) in sorted(figures.items(), key=lambda item: item[1]):
        if cost > least * (1 + 1e-5) + 1e-6:
            break
        if fill_rate >= target - 1e-5 and (key := f"{cost:.11g} {fill_rate:.11g}") not in seen:
            first, *others = rule_classes(model, rule)
            if not others:
                seen.add(key)
                least = min(least, first.cost) if first.fill_rate >= target - 1e-12 else least
    return least

"""A policy's chain, solved in exact fractions."""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

import networkx as nx

from support.definition import Definition, controller_of


@dataclass(frozen=True)
class Exact:
    """The long run in one recurrent class. `distribution` lists only the states of that class."""

    cost: Fraction
    distribution: dict
    mean_stock: Fraction
    primary_order_rate: Fraction
    secondary_order_rate: Fraction
    secondary_unit_rate: Fraction


def moves(spec, controller, top):
    """Return, by state, each event's (rate, next state, order cost, supplier, quantity)."""
    listed = {}
    for state in spec.states(top):
        listed[state] = []
        for rate, (stock, phase, recovered) in spec.events(*state):
            choice = controller(stock, phase, recovered)
            rest, cost = spec.outcome(stock, choice)
            listed[state].append((rate, (rest, phase), cost, choice and choice[1], rest - stock))
    return listed


def _stationary(states, listed):
    """Censor the chain one state at a time, and then put the states back."""
    out = {state: defaultdict(Fraction) for state in states}
    for state in states:
        for rate, to, *_ in listed[state]:
            out[state][to] += rate
    removed = []
    for state in states[:-1]:
        row = out.pop(state)
        row.pop(state, None)
        total = sum(row.values())
        shares = {other: own.pop(state) / total for other, own in out.items() if state in own}
        for other, share in shares.items():
            for to, rate in row.items():
                out[other][to] += share * rate
        removed.append((state, shares))
    weight = {states[-1]: Fraction(1)}
    for state, shares in reversed(removed):
        weight[state] = sum(weight[other] * share for other, share in shares.items())
    total = sum(weight.values())
    return {state: weight[state] / total for state in states}


def recurrent_classes(model, controller, top):
    """Return the long run in each recurrent class of a controller that stays within `top`."""
    spec = Definition(model)
    listed = moves(spec, controller, top)
    graph = nx.DiGraph({state: [move[1] for move in own] for state, own in listed.items()})
    results = []
    for members in nx.attracting_components(graph):
        time = _stationary(sorted(members), listed)
        stock = sum(p * state[0] for state, p in time.items())
        cost, orders, units = spec.keeping * stock, defaultdict(Fraction), defaultdict(Fraction)
        for state, p in time.items():
            for rate, _, paid, supplier, quantity in listed[state]:
                if supplier:
                    cost += p * rate * paid
                    orders[supplier] += p * rate
                    units[supplier] += p * rate * quantity
        results.append(
            Exact(cost, time, stock, orders["primary"], orders["secondary"], units["secondary"])
        )
    return results


def exact(model, policy):
    """Return the long run of a qrgap policy that has one recurrent class."""
    (only,) = recurrent_classes(model, *controller_of(model, policy))
    return only

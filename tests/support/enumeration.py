"""The cost of every (Q1,Q2,R1) rule up to a stock, by dense linear algebra."""

import numpy as np

from support.definition import Definition, rule_controller


def case_of(q1, q2, r1):
    return 1 if q2 < r1 else 3 if q2 > q1 + r1 else 2


def rule_costs(model, top, top_up=True):
    """Return {(q1, q2, r1): cost} for all rules with Q1 + R1 and Q2 at most `top`."""
    spec = Definition(model)
    phases = spec.recurrent_phases()
    states = [state for state in spec.states(top) if state[1] in phases]
    index = {state: number for number, state in enumerate(states)}
    meets = {}
    for state in states:
        for rate, point in spec.events(*state):
            meets.setdefault(point, np.zeros(len(states)))[index[state]] += float(rate)

    def part(available, q1, q2, r1):
        """Return the rates and cost rates through the points of one kind of phase."""
        controller = rule_controller(model, q1, q2, r1, top_up)
        rates, costs = np.zeros((len(states), len(states))), np.zeros(len(states))
        for point, column in meets.items():
            if spec.available[point[1]] == available:
                rest, cost = spec.outcome(point[0], controller(*point))
                rates[:, index[rest, point[1]]] += column
                costs += column * float(cost)
        return rates - np.diag(rates.sum(axis=1)), costs

    # Q2 acts only in unavailable phases, and Q1 and R1 only in the others.
    lots = [part(False, 1, q2, 0) for q2 in range(1, top + 1)]
    down_rates, down_costs = (np.array(each) for each in zip(*lots, strict=True))
    keeping = np.array([float(spec.keeping * stock) for stock, _ in states])
    found = {}
    for r1 in range(top):
        for q1 in range(1, top - r1 + 1):
            rates, costs = part(True, q1, 1, r1)
            # The Poisson equation, with the gain in place of the first state's value.
            system = -(rates + down_rates)
            system[:, :, 0] = 1.0
            gains = np.linalg.solve(system, (keeping + costs + down_costs)[:, :, None])[:, 0, 0]
            found |= {(q1, q2, r1): gain for q2, gain in enumerate(gains.tolist(), 1)}
    return found

"""The optimum with stock at most `top`, by three methods that qrgap's solver does not use."""

import itertools
import warnings

import numpy as np

from support.definition import Definition
from support.exact import recurrent_classes


def _points(spec, top):
    return sorted({point[:2] for state in spec.states(top) for _, point in spec.events(*state)})


def brute_force(model, top):
    """Return the exact least cost of any recurrent class of any table. For tiny models only."""
    spec = Definition(model)
    points = _points(spec, top)

    def costs(choices):
        table = dict(zip(points, choices, strict=True))
        classes = recurrent_classes(model, lambda stock, phase, _: table[stock, phase], top)
        return [each.cost for each in classes]

    tables = itertools.product(*(spec.choices(*point, top) for point in points))
    return min(cost for choices in tables for cost in costs(choices))


def linear_program(model, top):
    """Minimize over the time in each state and the rate of each choice at each point."""
    from scipy import optimize, sparse

    spec = Definition(model)
    states, points = spec.states(top), _points(spec, top)
    state_row = {state: row for row, state in enumerate(states, 1)}
    point_row = {point: row for row, point in enumerate(points, 1 + len(states))}
    entries, costs = [], []
    for state in states:
        entries.append((0, len(costs), 1.0))
        for rate, point in spec.events(*state):
            entries.append((state_row[state], len(costs), float(rate)))
            entries.append((point_row[point[:2]], len(costs), -float(rate)))
        costs.append(float(spec.keeping * state[0]))
    for stock, phase in points:
        for choice in spec.choices(stock, phase, top):
            rest, cost = spec.outcome(stock, choice)
            entries.append((point_row[stock, phase], len(costs), 1.0))
            entries.append((state_row[rest, phase], len(costs), -1.0))
            costs.append(float(cost))
    rows, columns, values = zip(*entries, strict=True)
    right = np.zeros(1 + len(states) + len(points))
    # HiGHS has absolute tolerances, so the total time is made large beside them.
    right[0] = 1e4
    result = optimize.linprog(
        costs,
        A_eq=sparse.csr_array((values, (rows, columns)), shape=(len(right), len(costs))),
        b_eq=right,
        method="highs-ds",
        options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-9},
    )
    assert result.status == 0, result.message
    return result.fun / right[0]


def toolbox_optimum(model, top):
    """Run pymdptoolbox's relative value iteration on the explicit uniformized MDP.

    A state is a point and whether a real event led to it, since no order may follow an idle tick.
    A choice that a state lacks repeats its first one.
    """
    from mdptoolbox.mdp import RelativeValueIteration

    spec = Definition(model)
    phases = spec.recurrent_phases()
    resting = [state for state in spec.states(top) if state[1] in phases]
    nodes = [(*state, False) for state in resting]
    nodes += [(*point, True) for point in _points(spec, top) if point[1] in phases]
    index = {node: number for number, node in enumerate(nodes)}
    clock = 2 * max(sum(rate for rate, _ in spec.events(*state)) for state in resting)
    ticks = {state: np.zeros(len(nodes)) for state in resting}
    for state, row in ticks.items():
        for rate, (stock, phase, _) in spec.events(*state):
            row[index[stock, phase, True]] += float(rate / clock)
        row[index[*state, False]] = 1 - row.sum()
    menus = [spec.choices(stock, phase, top) if real else [None] for stock, phase, real in nodes]
    actions = max(map(len, menus))
    moves, rewards = np.zeros((actions, len(nodes), len(nodes))), np.zeros((len(nodes), actions))
    for number, ((stock, phase, _), menu) in enumerate(zip(nodes, menus, strict=True)):
        for action in range(actions):
            rest, cost = spec.outcome(stock, menu[action if action < len(menu) else 0])
            moves[action, number] = ticks[rest, phase]
            rewards[number, action] = -float(spec.keeping * rest + cost * clock)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver = RelativeValueIteration(moves, rewards, epsilon=1e-10, max_iter=200_000)
        solver.run()
    assert solver.iter < 200_000
    return -solver.average_reward

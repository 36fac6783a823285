"""The paper's model as a general MDP, in the form that is kindest to a general solver.

The peers are told what qrgap has to find out: how many stock levels suffice, and that the secondary
supplier is used only at stock 0. And an order is a run of instant steps that each add one unit, so
a state has two actions and not one per quantity. Waiting takes one tick of a clock of rate Λ.

Most solvers know no instant steps, and need none. Under every policy, units are added as fast as
they are demanded, so there are Λ + λ steps per unit of time, and the cost is Λ + λ times the cost
per step. A solver that can tell ticks from instant steps gets a third fewer states: see `compact`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.problems import Problem

# Where a group of rows leads: each row's next state, and the probability that they share.
_Moves = list[tuple[NDArray[np.intp], float]]


@dataclass(frozen=True)
class Choices:
    """An MDP with one row per state and action, sorted by state."""

    state: NDArray[np.intp]
    cost: NDArray[np.float64]
    is_tick: NDArray[np.bool_]
    transitions: sparse.csr_matrix
    tick_rate: float
    step_rate: float

    @property
    def states(self) -> int:
        return int(self.transitions.shape[1])

    @property
    def starts(self) -> NDArray[np.intp]:
        """The first row of each state, and then the number of rows."""
        return np.searchsorted(self.state, np.arange(self.states + 1))


def encode(problem: Problem, *, compact: bool = False) -> Choices:
    """Return the MDP. With `compact`, a secondary order is one choice, and `step_rate` is NaN."""
    demand, top = problem.demand_rate, problem.levels
    # Above every state's rate of events, so that each chain is aperiodic.
    tick_rate = demand + problem.disruption_rate + problem.recovery_rate
    # The states, by stock: primary supplier up, down, and a secondary order being filled.
    up = np.arange(top + 1)
    down = up + top + 1
    filling = down + top
    holding = problem.holding_cost * up[1:] / tick_rate

    def tick(own: NDArray[np.intp], other: NDArray[np.intp], switch: float) -> _Moves:
        idle = tick_rate - demand - switch
        rates = ((own[:-1], demand), (other[1:], switch), (own[1:], idle))
        return [(to, rate / tick_rate) for to, rate in rates]

    tick_up = tick(up, down, problem.disruption_rate)
    tick_down = tick(down, up, problem.recovery_rate)
    fixed = problem.secondary_fixed_cost
    # The rows, in groups of states, costs and moves. The first three groups are the ticks.
    groups: list[tuple[NDArray[np.intp], NDArray[np.float64], _Moves]] = [
        (up[1:], holding, tick_up),
        (down[1:], holding, tick_down),
        (np.full(top, down[0]), fixed + holding, tick_down)
        if compact
        else (filling[1:], holding, tick_down),
        (up[:-1], np.zeros(top), [(up[1:], 1.0)]),
    ]
    if not compact:
        groups.append((down[:1], np.full(1, float(fixed)), [(filling[1:2], 1.0)]))
        groups.append((filling[1:-1], np.zeros(top - 1), [(filling[2:], 1.0)]))

    state = np.concatenate([group[0] for group in groups])
    order = np.argsort(state, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    rows, columns, probabilities, first = [], [], [], 0
    for origins, _, moves in groups:
        for to, probability in moves:
            if probability > 0:
                rows.append(place[first : first + len(origins)])
                columns.append(to)
                probabilities.append(np.full(len(to), probability))
        first += len(origins)
    transitions = sparse.csr_matrix(
        (np.concatenate(probabilities), (np.concatenate(rows), np.concatenate(columns))),
        shape=(len(state), state.max() + 1),
    )
    cost = np.concatenate([group[1] for group in groups])
    step_rate = np.nan if compact else tick_rate + demand
    return Choices(state[order], cost[order], order < 3 * top, transitions, tick_rate, step_rate)

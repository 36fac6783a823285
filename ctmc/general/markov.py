"""A sparse continuous-time Markov chain with costs: its classes, and the drift of any values.

W stands for the relative values of the states, and the *gain* for a closed class's average cost. A
*root* is the reference state of a closed class. A *double-double* is a sum of two floats, stored as
a complex number, on which `plus` and `times` work as on floats. `at` only makes an index unsigned,
for speed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.numerics.arithmetic import (
    UNDERFLOW,
    Flags,
    Floats,
    Indices,
    Integers,
    Numbers,
    enclose,
    plus,
    roundoff,
    times,
)
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.tables.arrays import NONE, spans

_LONGEST_WALK, _SWEEPS = 4000, 5  # The most steps of a walk, and visits per state in `sole_root`.


class SparseChain(NamedTuple):
    """State s has the transitions from `first[s]` up to `first[s + 1]`. Loops are allowed."""

    first: Integers
    to: Indices
    rate: Floats
    running: Numbers  # [state]: all expected costs per unit of time, as double-doubles

    @property
    def size(self) -> int:
        return len(self.running)

    def restricted(self, states: Indices) -> SparseChain:
        """Return the chain on `states`, which it must never leave."""
        if len(states) == self.size:
            return self
        number = np.empty(self.size, np.int32)
        number[states] = np.arange(len(states), dtype=np.int32)
        entries, first = spans(self.first, states)
        return SparseChain(
            first, number[self.to[entries]], self.rate[entries], self.running[states]
        )


class Components(NamedTuple):
    """The sets of states that lead to one another. Each comes after all those that it leads to."""

    order: Indices  # The states, component by component.
    ends: Indices  # [component]: where its states end in `order`. A 0 comes first.
    of: Indices  # [state]: its component
    closed: Flags  # [component]: whether nothing leads out of it


def components(first: Integers, to: Indices) -> Components:
    """Return the strongly connected components. A transition to NONE is left out."""
    return Components(*_components(first, to))


@kernel
def _components(first: Integers, to: Indices) -> tuple[Indices, Indices, Indices, Flags]:
    """Tarjan's algorithm. scipy's does not promise the order that the solver relies on."""
    size = len(first) - 1
    order, ends = np.empty(size, np.int32), np.zeros(size + 1, np.int32)
    of, closed = np.full(size, NONE, np.int32), np.empty(size, np.bool_)
    met, low = np.zeros(size, np.int32), np.empty(size, np.int32)
    stack, path, resume = np.empty(size, np.int32), np.empty(size, np.int32), first[:size].copy()
    leaves = np.zeros(size, np.bool_)
    clock = height = placed = count = 0
    for start in range(size):
        depth = 0 if met[start] else 1
        path[0] = start
        while depth:
            state = at(path[at(depth - 1)])
            if not met[state]:
                clock += 1
                met[state] = low[state] = clock
                stack[at(height)], height = state, height + 1
            entry, end = at(resume[state]), at(first[state + at(1)])
            lowest, leads_out = low[state], False
            while entry < end:
                if to[entry] != NONE:
                    following = at(to[entry])
                    if of[following] != NONE:
                        leads_out = True
                    elif met[following]:
                        lowest = min(lowest, low[following])
                    else:
                        break
                entry += at(1)
            resume[state], low[state] = entry, lowest
            leaves[state] |= leads_out
            if entry < end:
                path[at(depth)], depth = to[entry], depth + 1
                continue
            depth -= 1
            if lowest == met[state]:
                is_closed, member = True, at(size)
                while member != state:
                    height -= 1
                    member = at(stack[at(height)])
                    order[at(placed)], of[member], placed = member, count, placed + 1
                    is_closed &= not leaves[member]
                closed[at(count)], count = is_closed, count + 1
                ends[at(count)] = placed
    return order, ends[: count + 1], of, closed[:count]


@kernel
def spread_forward(first: Integers, to: Indices, marked: Flags) -> None:
    """Also mark each state that can be reached from a marked one."""
    waiting, count = np.empty(len(marked), np.int32), 0
    for state in range(len(marked)):
        if marked[state]:
            waiting[count], count = state, count + 1
    done = 0
    while done < count:  # Oldest first, so that many reads from memory can be under way at once.
        state, done = at(waiting[at(done)]), done + 1
        entry, end = at(first[state]), at(first[state + at(1)])
        while entry < end:
            if not marked[at(to[entry])]:
                marked[at(to[entry])] = True
                waiting[at(count)], count = to[entry], count + 1
            entry += at(1)


@kernel
def spread_backward(first: Integers, to: Indices, parts: Components, marked: Flags) -> None:
    """Also mark each state that can reach a marked one."""
    for part in range(len(parts.closed)):
        reaches = False
        for place in range(parts.ends[part], parts.ends[part + 1]):
            state = parts.order[place]
            reaches |= marked[state]
            for entry in range(first[state], first[state + 1]):
                reaches |= marked[to[entry]]
        for place in range(parts.ends[part], parts.ends[part + 1]):
            marked[parts.order[place]] = reaches


@kernel
def roots(chain: SparseChain, parts: Components) -> Indices:
    """Return a state of each closed class in which a short random walk spends much time.

    From a rare root, cost − gain · time would cancel over a very long time.
    """
    found, count = np.empty(len(parts.closed), np.int32), 0
    time, seed = np.zeros(len(parts.of)), 1
    for part in range(len(parts.closed)):
        if not parts.closed[part]:
            continue
        start, width = parts.ends[part], parts.ends[part + 1] - parts.ends[part]
        steps = min(_LONGEST_WALK, 50 * (width - 1))
        found[count], _, seed = _walk(chain, parts.order[start], steps, seed, time)
        count += 1
    return found[:count]


@inline
def _walk(
    chain: SparseChain, state: int, steps: int, seed: int, time: Floats
) -> tuple[int, int, int]:
    """Walk at random, adding to `time`. Return the state with the most, the last, and the seed."""
    best = state
    for _ in range(steps):
        total, following = 0.0, state
        for entry in range(chain.first[state], chain.first[state + 1]):
            if chain.to[entry] != state:
                # Reservoir sampling, with the random numbers of Park and Miller's generator.
                total, seed = total + chain.rate[entry], seed * 48271 % 2147483647
                if seed / 2147483647 * total <= chain.rate[entry]:
                    following = chain.to[entry]
        time[state] += 1.0 / total
        best, state = state if time[state] > time[best] else best, following
    return best, state, seed


@kernel
def sole_root(chain: SparseChain, order: Indices) -> int:
    """Return a root that every state reaches, or NONE if a few sweeps do not show one.

    There is then one closed class, and no need for `components`, which takes several times as
    long. The sweeps are quick if most transitions lead to a state that is earlier in `order`.
    """
    first, to, time = chain.first, chain.to, np.zeros(len(order))
    _, settled, seed = _walk(chain, 0, _LONGEST_WALK, 1, time)
    time[:] = 0.0
    root = _walk(chain, settled, _LONGEST_WALK, seed, time)[0]
    reaches, waiting, count = np.zeros(len(order), np.bool_), order.copy(), len(order)
    reaches[root], visits = True, 0
    while count:
        left = 0
        for place in range(count):
            state = at(waiting[place])
            entry, end = at(first[state]), at(first[state + at(1)])
            while entry < end and not reaches[at(to[entry])]:
                entry += at(1)
            if entry < end:
                reaches[state] = True
            elif not reaches[state]:
                waiting[at(left)], left = state, left + 1
        visits += count
        if left == count or (left and visits > _SWEEPS * len(order)):
            return NONE
        count = left
    return root


@kernel
def expected_changes(chain: SparseChain, values: Floats) -> Floats:
    """Return Σ rate · (W(to) − W(s)) for each state s, with no bound on its rounding."""
    changes = np.zeros(len(values))
    for state in range(len(values)):
        for entry in range(at(chain.first[state]), at(chain.first[state + 1])):
            changes[state] += chain.rate[entry] * (values[at(chain.to[entry])] - values[state])
    return changes


@kernel
def drift(
    chain: SparseChain,
    counted: Flags,
    rounding: Rounding,
    values: Numbers,
    gains: Floats,
    group: Indices,
    excess: Floats,
) -> tuple[float, float, float]:
    """Return the least and the largest b(s) = running(s) + Σ rate · (W(to) − W(s)), and its error.

    The chain's cost lies between the two, whatever W is. `excess` is filled with b less the gain
    of the state's group. Each term takes 2 roundings and the sum one more per term. The rates and
    costs themselves may be off by `rounding`. Only the `counted` states enter the bounds.
    """
    lower, upper, noise = np.inf, -np.inf, 0.0
    for state in range(len(values)):
        value, size = values[state], chain.running[state].real
        total = plus(plus(times(value, 0.0), size), chain.running[state].imag)
        for entry in range(at(chain.first[state]), at(chain.first[state + 1])):
            term = times(plus(values[at(chain.to[entry])], -value), chain.rate[entry])
            total, size = plus(total, term), size + abs(term.real)
        excess[state] = plus(total, -gains[group[state]]).real
        if counted[state]:
            terms = chain.first[state + 1] - chain.first[state]
            error = ((2 * terms + 8) * roundoff(value) + rounding.rates) * size + UNDERFLOW
            error += rounding.cost_rates * chain.running[state].real
            low, high = enclose(total, error)
            lower, upper, noise = min(lower, low), max(upper, high), max(noise, error)
    return lower, upper, noise

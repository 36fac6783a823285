"""A policy's gain, relative values and occupancy, in time linear in the states.

A state is a *level* x, which counts the stock, and a *phase* e of the primary supplier. W stands
for the relative values. Stock falls one level at a time and rises only by an order, to a state that
is called its *target*. So, walking upward,

    W(x, e) = cost(x, e) − gain · time(x, e) + Σ over targets t of hit(x, e, t) · W(t),

where cost and time are expected until a target is next reached, and hit is the probability that it
is t. When the walk passes a target, that line becomes the target's own equation, and the target is
eliminated from the lines still in use. Only targets that are ordered from below the walk and lie
above it need a column, and a greedy policy has at most two of those per phase. A target that leads
only to itself is the *root* of a recurrent class, whose gain is its cost over its time.

This is Gaussian elimination in the manner of Grassmann, Taksar and Heyman: every pivot is a sum of
what leaves, never 1 minus what stays. Nothing is subtracted, so small probabilities keep their
relative accuracy and none is negative. The walk proves nothing by itself: `drift` checks it.

A policy's `Decisions` come in *runs* of levels: from level `starts[run]` on, the choice after an
event is `choices[run, layer, phase]`, which is WAIT or an order. The last *layer* applies after the
supplier recovers, and the first after any other event. Of the targets that the walk has passed, one
is *held*: its elimination is put off, since it may be the best root.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import ORDINARY, WAIT, Decisions, supplier_of, target_of
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.skip_free.dynamics import (
    Dynamics,
    cost_rate,
    fall_rate,
    layer_after,
    order_cost,
    phase_count,
    unit_cost,
)

# Positive numbers are kept at least this large, so that 0 always means "cannot happen".
FLOOR = 1e-200
NEAR_FLOOR = 1e40 * FLOOR  # A result below this may be due to FLOOR alone.
_MAX_ENTRIES = 60_000_000

# The columns of a line. All roots share one, and each target in play has one of its own.
_COST, _TIME, _ROOTS, _TARGETS = 0, 1, 2, 3
_NONE = -1
_POLICY_COSTS = np.empty((0, 0))


class Elimination(NamedTuple):
    """The record of a walk. A step removes one target; targets are numbered upward."""

    targets: Integers  # [target]: its level · phases + its phase
    numbers: Integers  # [run, layer, phase]: the target ordered there
    steps: Integers  # [step]: the target, its column, the target held, the target just passed
    lines: Floats  # [step]: the target's equation; all 0 but cost and time for a root
    entries: Floats  # [step]: visits to the target per unit leaving each phase, or the held target
    gains: Floats  # [target]: the gain of its class if it is a root, else NaN


def eliminate(
    dynamics: Dynamics, decisions: Decisions, costs: Floats = _POLICY_COSTS
) -> Elimination:
    """Walk upward once. If given, `costs[level, phase]` replaces all of the model's costs."""
    targets, numbers, width = _number_targets(*decisions)
    if len(targets) * width > _MAX_ENTRIES:
        raise LimitError(
            f"The policy orders up to {len(targets):,} different stocks, {width - _TARGETS:,} of "
            f"them past one level, and the limit on their product is {_MAX_ENTRIES:,}. "
            "Order up to fewer stocks, or count stock in larger units."
        )
    return Elimination(
        targets, numbers, *_eliminate(dynamics, *decisions, targets, numbers, width, costs)
    )


def relative_values(
    dynamics: Dynamics,
    decisions: Decisions,
    record: Elimination,
    top: int,
    costs: Floats = _POLICY_COSTS,
) -> tuple[float, int, Floats]:
    """Return the least gain of a class, the number of classes, and W, which is 0 at each root.

    If `costs` is given, W is written over it.
    """
    # numpy's allocator asks for huge pages, which halves the time on large grids.
    values = costs if len(costs) else np.empty((top + 1, len(dynamics.demand)))
    gain, classes = _values(
        dynamics,
        *decisions,
        record.numbers,
        record.steps,
        record.lines,
        record.gains,
        costs,
        values,
    )
    return gain, classes, values


def gain_and_values(
    dynamics: Dynamics, decisions: Decisions, top: int
) -> tuple[float, Floats] | None:
    """Do `eliminate` and `relative_values` in one call, which is half the time on a small grid.

    Returns None unless the policy has one recurrent class and is within the limit.
    """
    values = np.empty((top + 1, len(dynamics.demand)))
    gain, classes = _both_walks(dynamics, *decisions, _POLICY_COSTS, values)
    return (gain, values) if classes == 1 else None


def occupancy(dynamics: Dynamics, decisions: Decisions, record: Elimination, root: int) -> Floats:
    """Return the stationary distribution by [level, phase] of the class of target `root`."""
    phases = len(dynamics.demand)
    time = np.zeros((record.targets[-1] // phases + 1, phases))
    _occupancy(dynamics, *decisions, record.targets, record.steps, record.entries, root, time)
    time /= time.sum()
    return time


@kernel
def _number_targets(starts: Integers, choices: Integers) -> tuple[Integers, Integers, int]:
    """Return `Elimination.targets` and `.numbers`, and the columns that the walk needs."""
    runs, layers, phases = choices.shape
    size, flat = layers * phases, choices.ravel()
    # Each order as its target's state, times a factor that leaves room for its own index.
    keys = [
        (target_of(flat[index]) * phases + index % phases) * len(flat) + index
        for index in range(len(flat))
        if flat[index] != WAIT
    ]
    heapq.heapify(keys)
    targets, numbers = np.empty(len(keys), np.int64), np.full(len(flat), _NONE, np.int64)
    opening, count = np.zeros(runs, np.int64), 0  # The targets first ordered in each run.
    while keys:
        state, index = divmod(heapq.heappop(keys), len(flat))
        if count == 0 or state != targets[count - 1]:
            targets[count], count = state, count + 1
            opening[index // size] += 1
        numbers[index] = count - 1
    opened = passed = widest = 0
    for run in range(runs):
        opened += opening[run]
        while passed < count and targets[passed] < starts[run] * phases:
            passed += 1
        widest = max(widest, opened - passed + min(passed, 1))
    return targets[:count], numbers.reshape(runs, layers, phases), _TARGETS + widest


@inline
def _factor(dynamics: Dynamics, level: int, choices: Integers, run: int, block: Floats) -> None:
    """Factor the changes of phase within a level.

    `block` gets multipliers below its diagonal, reciprocal pivots on it and rates above it. Its
    last column is the rate of leaving the level.
    """
    layers, phases = choices.shape[1], phase_count(dynamics)
    for e in range(phases):
        block[e, phases] = fall_rate(dynamics, level, e)
        for f in range(phases):
            waits = choices[run, layer_after(dynamics, e, f, layers), f] == WAIT
            block[e, f] = dynamics.switch[e, f] if waits else 0.0
            block[e, phases] += 0.0 if waits else dynamics.switch[e, f]
    for k in range(phases):
        pivot = 0.0
        for f in range(k + 1, phases + 1):
            pivot += block[k, f]
        block[k, k] = 1.0 / pivot
        for e in range(k + 1, phases):
            if block[e, k] > 0.0:
                block[e, k] *= block[k, k]
                for f in range(k + 1, phases + 1):
                    block[e, f] += block[e, k] * block[k, f]


@inline
def _floored(value: float) -> float:
    """Return `value`, or FLOOR if it is nearer to 0 than that without being 0."""
    return FLOOR if 0.0 < abs(value) < FLOOR else value


@inline
def _product(a: float, b: float) -> float:
    """Return a·b, or FLOOR if that is nearer to 0 and neither factor is 0."""
    return FLOOR if a != 0.0 and b != 0.0 and abs(a * b) < FLOOR else a * b


@inline
def _escape(lines: Floats, row: int, own: int) -> float:
    """Return the probability that the target in `row` leads to a target other than itself."""
    total = 0.0
    for column in range(_ROOTS, lines.shape[1]):
        if column != own:
            total += lines[row, column]
    return total


@kernel
def _eliminate(
    dynamics: Dynamics,
    starts: Integers,
    choices: Integers,
    targets: Integers,
    numbers: Integers,
    width: int,
    costs: Floats,
) -> tuple[Integers, Floats, Floats, Floats]:
    """Walk upward, and return the `steps`, `lines`, `entries` and `gains` of an `Elimination`."""
    runs, layers, phases = len(starts), choices.shape[1], phase_count(dynamics)
    count = len(targets)
    steps = np.empty((count, 4), np.int64)
    solved = np.zeros((count, width))
    entries = np.zeros((count, phases + 1))
    gains = np.zeros(count)
    block = np.zeros((phases, phases + 1))
    # A line per phase at the current level, then the held target's, then the leaving target's.
    lines = np.zeros((phases + 2, width))
    source = np.zeros((phases, width))
    carried, slope, at_base = np.zeros(phases), np.zeros(phases), np.zeros(phases)
    columns = np.zeros(count, np.int64)
    taken = np.zeros(width, np.int64)
    held, run, passed, step, base = _NONE, -1, 0, 0, 0
    for level in range(targets[-1] // phases + 1):
        below = run
        if run + 1 < runs and starts[run + 1] == level:
            run += 1
            _assign_columns(numbers, run, columns, taken)
        if level == 0:
            continue
        if level <= starts[run] + 1 or dynamics.expiry > 0.0:
            _factor(dynamics, level, choices, run, block)
            _costs(dynamics, level, choices, below, run, carried, at_base, slope)
            base = level
            for e in range(phases):
                for column in range(width):
                    source[e, column] = column == _TIME
                for f in range(phases):
                    rate, at, layer = _event(dynamics, level, e, f, below, run, layers)
                    if choices[at, layer, f] != WAIT:
                        source[e, columns[numbers[at, layer, f]]] += rate
        for e in range(phases):
            cost = at_base[e] + slope[e] * (level - base)
            source[e, _COST] = costs[level, e] if len(costs) else cost
        _climb(dynamics, block, carried, source, lines, width)
        while passed < count and targets[passed] < (level + 1) * phases:
            leaving, held = _pass_target(lines, columns, passed, targets[passed] % phases, held)
            if leaving != _NONE:
                steps[step, 0], steps[step, 1] = leaving, columns[leaving]
                steps[step, 2], steps[step, 3] = held, passed
                gains[leaving] = _remove(lines, columns[leaving], solved, entries, step)
                taken[columns[leaving]] = 0
                step += 1
            passed += 1
    for column in range(width):
        lines[phases + 1, column] = lines[phases, column]
    steps[step, 0], steps[step, 1] = held, columns[held]
    steps[step, 2], steps[step, 3] = _NONE, count
    gains[held] = _remove(lines, columns[held], solved, entries, step)
    return steps, solved, entries, gains


@inline
def _assign_columns(numbers: Integers, run: int, columns: Integers, taken: Integers) -> None:
    """Give a free column to each target that is first ordered in `run`."""
    for layer in range(numbers.shape[1]):
        for phase in range(numbers.shape[2]):
            target = numbers[run, layer, phase]
            if target != _NONE and columns[target] == 0:
                column = _TARGETS
                while taken[column]:
                    column += 1
                columns[target], taken[column] = column, 1


@inline
def _event(
    dynamics: Dynamics, level: int, e: int, f: int, below: int, run: int, layers: int
) -> tuple[float, int, int]:
    """Return the rate, run and layer of a change from phase e to f, or of a fall if f is e."""
    if f == e:
        return fall_rate(dynamics, level, e), below, ORDINARY
    return dynamics.switch[e, f], run, layer_after(dynamics, e, f, layers)


@inline
def _costs(
    dynamics: Dynamics,
    level: int,
    choices: Integers,
    below: int,
    run: int,
    carried: Floats,
    cost: Floats,
    slope: Floats,
) -> None:
    """Fill `carried`, the rate of coming to rest one level down, and `cost`, by phase.

    `cost` is the cost rate, with orders. `below` is the run of the level below. Without expiry
    `carried` holds for the rest of the run, and `cost` gains `slope` a level.
    """
    for e in range(phase_count(dynamics)):
        carried[e] = fall_rate(dynamics, level, e) if choices[below, ORDINARY, e] == WAIT else 0.0
        cost[e], slope[e] = cost_rate(dynamics, level), dynamics.holding
        for f in range(phase_count(dynamics)):
            rate, at, layer = _event(dynamics, level, e, f, below, run, choices.shape[1])
            order = choices[at, layer, f]
            if order != WAIT:
                cost[e] += rate * order_cost(dynamics, level - (f == e), order)
                slope[e] -= rate * unit_cost(dynamics, supplier_of(order))


@inline
def _climb(
    dynamics: Dynamics, block: Floats, carried: Floats, source: Floats, lines: Floats, width: int
) -> None:
    """Go up a level: solve the factored `block` for carried · lines + source."""
    if len(dynamics.pair):
        # The same steps as below, kept in registers.
        for column in range(width):
            first = carried[0] * lines[0, column] + source[0, column]
            second = carried[1] * lines[1, column] + source[1, column]
            second = (second + block[1, 0] * first) * block[1, 1]
            lines[0, column] = _floored((first + block[0, 1] * second) * block[0, 0])
            lines[1, column] = _floored(second)
        return
    phases = phase_count(dynamics)
    for e in range(phases):
        for column in range(width):
            lines[e, column] = carried[e] * lines[e, column] + source[e, column]
        for k in range(e):
            factor = block[e, k]
            if factor > 0.0:
                for column in range(width):
                    lines[e, column] += factor * lines[k, column]
    for e in range(phases - 1, -1, -1):
        for k in range(e + 1, phases):
            factor = block[e, k]
            if factor > 0.0:
                for column in range(width):
                    lines[e, column] += factor * lines[k, column]
        factor = block[e, e]
        for column in range(width):
            lines[e, column] = _floored(lines[e, column] * factor)


@inline
def _pass_target(
    lines: Floats, columns: Integers, target: int, phase: int, held: int
) -> tuple[int, int]:
    """Return which of `target` and `held` leaves and which is held, and put their lines in place.

    The one that keeps the chain longer is held, so that each root is a frequent state. With a
    rare root, cost − gain · time would cancel over a very long time.
    """
    kept, out = len(lines) - 2, len(lines) - 1
    keep_new = held == _NONE or (
        lines[phase, _TIME] * _escape(lines, kept, columns[held])
        > lines[kept, _TIME] * _escape(lines, phase, columns[target])
    )
    for column in range(lines.shape[1]):
        new, old = lines[phase, column], lines[kept, column]
        lines[kept, column], lines[out, column] = (new, old) if keep_new else (old, new)
    return (held, target) if keep_new else (target, held)


@inline
def _remove(lines: Floats, own: int, solved: Floats, entries: Floats, step: int) -> float:
    """Eliminate the target whose line is the last. Return its class's gain if it is a root."""
    out, width = len(lines) - 1, lines.shape[1]
    escape = _escape(lines, out, own)
    if escape == 0.0:
        for row in range(out):
            lines[row, _ROOTS] += lines[row, own]
            lines[row, own] = 0.0
        return _product(lines[out, _COST], 1.0 / lines[out, _TIME])
    for column in range(width):
        solved[step, column] = 0.0 if column == own else lines[out, column] / escape
    for row in range(out):
        hit, lines[row, own] = lines[row, own], 0.0
        entries[step, row] = hit / escape
        for column in range(width):
            lines[row, column] += _product(hit, solved[step, column])
    return np.nan


@kernel
def _values(
    dynamics: Dynamics,
    starts: Integers,
    choices: Integers,
    numbers: Integers,
    steps: Integers,
    solved: Floats,
    gains: Floats,
    costs: Floats,
    values: Floats,
) -> tuple[float, int]:
    """Find W at the targets by undoing the steps, and then everywhere by a second walk."""
    runs, layers, phases = len(starts), choices.shape[1], phase_count(dynamics)
    gain, classes = np.inf, 0
    for root_gain in gains:
        if not np.isnan(root_gain):
            gain, classes = min(gain, root_gain), classes + 1
    at_target = np.zeros(len(gains))
    in_column = np.zeros(solved.shape[1])
    for step in range(len(steps) - 1, -1, -1):
        value = solved[step, _COST] - gain * solved[step, _TIME]
        for column in range(_TARGETS, solved.shape[1]):
            value += solved[step, column] * in_column[column]
        at_target[steps[step, 0]] = in_column[steps[step, 1]] = value

    block = np.zeros((phases, phases + 1))
    line, source = np.zeros((phases, 1)), np.zeros((phases, 1))
    carried, slope = np.zeros(phases), np.zeros(phases)
    at_base, reached = np.zeros(phases), np.zeros(phases)
    run = base = 0
    for e in range(phases):
        values[0, e] = 0.0
    for level in range(1, len(values)):
        below = run
        if run + 1 < runs and starts[run + 1] == level:
            run += 1
        if level <= starts[run] + 1 or dynamics.expiry > 0.0:
            _factor(dynamics, level, choices, run, block)
            _costs(dynamics, level, choices, below, run, carried, at_base, slope)
            base = level
            for e in range(phases):
                reached[e] = -gain
                for f in range(phases):
                    rate, at, layer = _event(dynamics, level, e, f, below, run, layers)
                    if choices[at, layer, f] != WAIT:
                        reached[e] += rate * at_target[numbers[at, layer, f]]
        for e in range(phases):
            cost = costs[level, e] if len(costs) else at_base[e] + slope[e] * (level - base)
            source[e, 0] = cost + reached[e]
        _climb(dynamics, block, carried, source, line, 1)
        for e in range(phases):
            values[level, e] = line[e, 0]
    return gain, classes


@kernel
def _both_walks(
    dynamics: Dynamics, starts: Integers, choices: Integers, costs: Floats, values: Floats
) -> tuple[float, int]:
    """Fill `values`, and return the least gain and the number of classes: 0 past the limit."""
    targets, numbers, width = _number_targets(starts, choices)
    if len(targets) * width > _MAX_ENTRIES:
        return np.nan, 0
    steps, solved, _, gains = _eliminate(dynamics, starts, choices, targets, numbers, width, costs)
    return _values(dynamics, starts, choices, numbers, steps, solved, gains, costs, values)


@kernel
def _occupancy(
    dynamics: Dynamics,
    starts: Integers,
    choices: Integers,
    targets: Integers,
    steps: Integers,
    entries: Floats,
    root: int,
    time: Floats,
) -> None:
    """Find the time in each state per visit to `root`: the walk transposed, from the top down."""
    runs, phases = len(starts), phase_count(dynamics)
    block = np.zeros((phases, phases + 1))
    visits = np.zeros(len(targets))
    visits[root] = 1.0
    flow = np.zeros(phases)
    run, factored, passed, step = runs - 1, _NONE, len(targets) - 1, len(steps) - 2
    for level in range(len(time) - 1, 0, -1):
        while starts[run] > level:
            run -= 1
        for e in range(phases):
            if choices[run, ORDINARY, e] != WAIT:
                flow[e] = 0.0
        while passed >= 0 and targets[passed] >= level * phases:
            if step >= 0 and steps[step, 3] == passed:
                leaving = steps[step, 0]
                visits[leaving] += _product(visits[steps[step, 2]], entries[step, phases])
                for e in range(phases):
                    visits[leaving] += _product(flow[e], entries[step, e])
                step -= 1
            flow[targets[passed] % phases] += visits[passed]
            passed -= 1
        if run != factored or dynamics.expiry > 0.0:
            _factor(dynamics, level, choices, run, block)
            factored = run
        for e in range(phases):
            for k in range(e):
                flow[e] += flow[k] * block[k, e]
            flow[e] *= block[e, e]
        for e in range(phases - 1, -1, -1):
            for k in range(e + 1, phases):
                flow[e] += flow[k] * block[k, e]
        for e in range(phases):
            time[level, e] = _floored(flow[e])
            flow[e] = time[level, e] * fall_rate(dynamics, level, e)

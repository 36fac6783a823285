"""The transitions out of a system's resting states.

A *row* is a state in which time passes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_TRANSITIONS
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers, Numbers
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.system import Event, frequency, has_draws
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import NONE
from qrgap.ctmc.tables.calls import Faults
from qrgap.ctmc.tables.grid import Grid, States, state_text
from qrgap.ctmc.tables.outcomes import Outcomes

# Pairs of a state and an outcome of an event that are held at once, so that they stay in cache.
_BLOCK, _BLOCK_WITH_DRAWS = 80_000, 40_000
_SAMPLE_SIZE = 1_000_000  # Such pairs from which the number of all transitions is estimated.
_MOST_PAIRS = 20 * MAX_TRANSITIONS  # Going through more would take minutes.


class Transitions(NamedTuple):
    """The fields of these names in `Rows` and `Tables`."""

    first: Integers
    point: Indices
    rate: Floats
    cost: Floats
    event: Numbers


class _Block(NamedTuple):
    """What follows each outcome of each event in some states, indexed [outcome, state]."""

    point: Indices
    rate: Floats
    cost: Floats  # Empty if no event has a cost.


class _Layout(NamedTuple):
    """The events in a `_Block`."""

    ends: Integers  # [event]: where its outcomes end. A 0 comes first.
    numbers: Numbers  # [event]: the place of its name in `event_names`


def transitions(
    grid: Grid, cells: Indices, state_at: Indices, can_rest: Flags, faults: Faults
) -> Transitions:
    """Return the transitions out of `cells`. A faulty one is left out.

    The outcomes of one event that lead to the same state become one transition, with the sum of
    their rates and the mean of their costs.
    """
    lister = _Lister(grid, state_at, can_rest)
    pairs = lister.outcome_count * len(cells)
    if has_draws(grid.description.system) and pairs > MAX_TRANSITIONS:
        sample = np.random.default_rng(0).choice(cells, _SAMPLE_SIZE // lister.outcome_count + 1)
        per_state = len(lister.listed(sample, Faults()).point) / len(sample)
        if per_state * len(cells) > 1.05 * MAX_TRANSITIONS or pairs > _MOST_PAIRS:
            raise _too_many_transitions()
    return lister.listed(cells, faults)


def _too_many_transitions() -> LimitError:
    return LimitError(
        f"The system has more than {MAX_TRANSITIONS:,} pairs of a state and an event that "
        "can happen in it, which is the limit. Narrow the ranges, or merge some events."
    )


class _Lister:
    """Calls the events' functions on a block of states at a time."""

    def __init__(self, grid: Grid, state_at: Indices, can_rest: Flags) -> None:
        self._grid, self._state_at, self._can_rest = grid, state_at, can_rest
        self._events = grid.description.system.events
        self._outcomes = [Outcomes(event, grid) for event in self._events]
        self._has_costs = any(event.cost for event in self._events)
        names = grid.event_names
        numbers = [names.index(event.name) for event in self._events]
        self._layout = _Layout(
            np.cumsum([0, *(outcomes.count for outcomes in self._outcomes)]),
            np.array(numbers, np.min_scalar_type(len(names))),
        )
        self.outcome_count = int(self._layout.ends[-1])

    def listed(self, cells: Indices, faults: Faults) -> Transitions:
        """Return the transitions out of `cells`."""
        # Pages that are never touched cost no memory.
        most = min(self.outcome_count * len(cells), MAX_TRANSITIONS)
        listed = Transitions(
            np.zeros(len(cells) + 1, np.int64),
            np.empty(most, np.int32),
            np.empty(most),
            np.empty(most if self._has_costs else 0),
            np.empty(most, self._layout.numbers.dtype),
        )
        last_to = np.zeros(len(self._can_rest), np.int32)
        step, total = self._states_in_a_block(), 0
        for start in range(0, len(cells), step):
            check_time()
            block = self._block(States(self._grid, cells[start : start + step]), faults)
            if (total := _append(listed, start, block, self._layout, last_to)) == NONE:
                raise _too_many_transitions()
        for field in listed[1:]:
            field.resize(min(total, len(field)), refcheck=False)
        return listed

    def _states_in_a_block(self) -> int:
        if has_draws(self._grid.description.system):
            return _BLOCK_WITH_DRAWS // max(outcomes.count for outcomes in self._outcomes)
        return max(1000, _BLOCK // max(1, self.outcome_count))

    def _block(self, states: States, faults: Faults) -> _Block:
        shape = self.outcome_count, len(states)
        block = _Block(
            np.empty(shape, np.int32),
            np.zeros(shape),
            np.zeros(shape if self._has_costs else (0, 0)),
        )
        for index, (event, outcomes) in enumerate(zip(self._events, self._outcomes, strict=True)):
            place = f"Event {shown(event.name)}"
            rates = faults.amounts(f"{place}: rate", frequency(event), states)
            where = slice(None) if (everywhere := rates.all()) else np.flatnonzero(rates > 0)
            if not len(happening := states if everywhere else states._part(where)):
                continue
            drawn, probabilities = outcomes.of(happening)
            own = slice(*self._layout.ends[index : index + 2]), where
            by_outcome = outcomes.count, len(happening)
            points = _points(event, drawn, self._state_at, self._can_rest, faults)
            block.point[own] = points.reshape(by_outcome)
            block.rate[own] = rates[where] * probabilities
            if points.min() == NONE:
                block.rate[own] *= points.reshape(by_outcome) != NONE
            if event.cost:
                costs = faults.amounts(f"{place}: cost", event.cost, drawn)
                block.cost[own] = costs.reshape(by_outcome)
        return block


@kernel
def _append(
    listed: Transitions, start: int, block: _Block, layout: _Layout, last_to: Indices
) -> int:
    """List the outcomes of positive rate from row `start` on. Return the total, or NONE if full.

    `last_to` has for each state the last transition that a draw led to it.
    """
    first, points, rates, costs, events = listed
    total, has_costs = first[start], len(costs) > 0
    for state in range(block.rate.shape[1]):
        for event in range(len(layout.numbers)):
            begin, end, event_start = layout.ends[event], layout.ends[event + 1], total
            has_draws = end - begin > 1
            for outcome in range(at(begin), at(end)):
                rate, point = block.rate[outcome, state], block.point[outcome, state]
                if not rate > 0:
                    continue
                cost = block.cost[outcome, state] if has_costs else 0.0
                if has_draws:
                    cost *= rate
                    twin = last_to[at(point)]
                    if event_start <= twin < total and points[at(twin)] == point:
                        rates[at(twin)] += rate
                        if has_costs:
                            costs[at(twin)] += cost
                        continue
                    last_to[at(point)] = total
                if total == len(rates):
                    return NONE
                points[at(total)], rates[at(total)] = point, rate
                events[at(total)] = layout.numbers[event]
                if has_costs:
                    costs[at(total)] = cost
                total += 1
            if has_draws and has_costs:
                for entry in range(at(event_start), at(total)):
                    costs[entry] /= rates[entry]
        first[at(start + state + 1)] = total
    return int(total)


def _points(
    event: Event, states: States, state_at: Indices, can_rest: Flags, faults: Faults
) -> Indices:
    """Return the state to which `event` leads from each of `states`, or NONE for a fault."""
    grid, place = states._grid, f"Event {shown(event.name)}"
    changes = calls.by_name(f"{place}: to", event.to, states, '{"stock": s.stock - 1}')
    if any(name not in grid.ranges for name in changes):  # The text alone takes a while.
        grid.description.system.check_variables(f"{place}: to, at {states._text(0)},", changes)
    # Arrays are by [outcome, state]. What no draw affects has one row, which saves much work.
    distinct = states._distinct
    shifts = [distinct._cells.astype(np.int64)[None]]
    outside = np.zeros(len(states), bool)
    new = {}
    for name, change in changes.items():
        span = grid.ranges[name]
        new[name] = calls.numbers(f"{place}: to[{shown(name)}]", change, states)
        values = new[name].reshape(-1, len(distinct))
        if states._ignores_draws(change):
            values = values[:1]
        if name in grid.description.caps:
            values = np.minimum(values, span[-1])
        if name in grid.description.floors:
            values = np.maximum(values, span[0])
        if values.dtype.kind == "f" or values.min() < span[0] or values.max() > span[-1]:
            is_faulty = calls.not_whole(values) | (values < span[0]) | (values > span[-1])
            outside |= np.resize(is_faulty, len(states))
            values = np.where(is_faulty, span[0], values)
        shifts.append((values.astype(np.int64, copy=False) - distinct[name]) * grid.strides[name])
    points = state_at.take(functools.reduce(np.add, sorted(shifts, key=len))).ravel()
    if len(points) < len(states):
        points = np.resize(points, len(states))
    if not outside.any() and points.min() != NONE and can_rest.take(points).all():
        return points

    def message(problem: str) -> Callable[[int], str]:
        def text(index: int) -> str:
            end = {name: new.get(name, states[name])[index].item() for name in grid.ranges}
            return f"{place} leads from {states._text(index)} to {state_text(end)}, {problem}"

        return text

    remedy = "or make the rate 0 there, or keep the first state from resting."
    faults.add(states, outside, message(f"which is outside the box. Widen the range, {remedy}"))
    invalid = ~outside & (points == NONE)
    faults.add(states, invalid, message(f"which is not valid. Change `valid`, {remedy}"))
    stuck = ~(outside | invalid | can_rest[points])
    way_out = "Add an action that can, let the state rest, or make the rate 0 there."
    faults.add(states, stuck, message(f"from which no action reaches a resting state. {way_out}"))
    points[outside | stuck] = NONE
    return points

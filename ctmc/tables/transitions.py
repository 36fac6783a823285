"""The transitions out of a system's resting states."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_TRANSITIONS
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.system import Event
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import NONE
from qrgap.ctmc.tables.calls import Faults
from qrgap.ctmc.tables.grid import Grid, States, state_text

_BLOCK = 80_000  # Pairs of a state and an event that are held at once, so that they stay in cache.


class Transitions(NamedTuple):
    """The fields of these names in `Rows` and `Tables`."""

    first: Integers
    point: Indices
    rate: Floats
    cost: Floats
    event: NDArray[Any]


def transitions(
    grid: Grid, cells: Indices, state_at: Indices, can_rest: Flags, faults: Faults
) -> Transitions:
    """Return the transitions out of `cells`. A faulty one is left out."""
    events, names = grid.description.system.events, grid.event_names
    numbers = np.array(
        [names.index(event.name) for event in events], np.min_scalar_type(len(names))
    )
    costly = any(event.cost for event in events)
    step, total = max(1000, _BLOCK // max(1, len(events))), 0
    # Pages that are never touched cost no memory.
    most = min(len(events) * len(cells), MAX_TRANSITIONS)
    listed = Transitions(
        np.zeros(len(cells) + 1, np.int64),
        np.empty(most, np.int32),
        np.empty(most),
        np.empty(most if costly else 0),
        np.empty(most, numbers.dtype),
    )
    for start in range(0, len(cells), step):
        check_time()
        states = States(grid, cells[start : start + step])
        shape = len(events), len(states)
        point, rate, cost = (
            np.empty(shape, np.int32),
            np.empty(shape),
            np.zeros(shape if costly else (0, 0)),
        )
        for index, event in enumerate(events):
            place = f"Event {shown(event.name)}"
            rate[index] = rates = faults.amounts(f"{place}: rate", event.rate, states)
            where = slice(None) if (everywhere := rates.all()) else np.flatnonzero(rates > 0)
            if not len(happening := states if everywhere else states._part(where)):
                continue
            point[index, where] = points = _points(event, happening, state_at, can_rest, faults)
            if points.min() == NONE:
                rate[index, where] *= points != NONE
            if event.cost:
                cost[index, where] = faults.amounts(f"{place}: cost", event.cost, happening)
        if (total := _append(listed, start, point, rate, cost, numbers)) == NONE:
            raise LimitError(
                f"The system has more than {MAX_TRANSITIONS:,} pairs of a state and an event that "
                "can happen in it, which is the limit. Narrow the ranges, or merge some events."
            )
    for field in listed[1:]:
        field.resize(min(total, len(field)), refcheck=False)
    return listed


@kernel
def _append(
    listed: Transitions, start: int, point: Indices, rate: Floats, cost: Floats, numbers: Indices
) -> int:
    """List the events of positive rate from row `start` on. Return the total, or NONE if full."""
    first, points, rates, costs, events = listed
    total = first[start]
    for state in range(rate.shape[1]):
        for event in range(len(rate)):
            if rate[event, state] > 0:
                if total == len(rates):
                    return NONE
                points[at(total)], rates[at(total)] = point[event, state], rate[event, state]
                if len(costs):
                    costs[at(total)] = cost[event, state]
                events[at(total)], total = numbers[event], total + 1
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
    cells, outside = states._cells.astype(np.int64), np.zeros(len(states), bool)
    new = {}
    for name, change in changes.items():
        span = grid.ranges[name]
        values = new[name] = calls.numbers(f"{place}: to[{shown(name)}]", change, states)
        if name in grid.description.caps:
            values = np.minimum(values, span[-1])
        if name in grid.description.floors:
            values = np.maximum(values, span[0])
        if values.dtype.kind == "f" or values.min() < span[0] or values.max() > span[-1]:
            outside |= calls.not_whole(values) | (values < span[0]) | (values > span[-1])
            values = np.where(outside, span[0], values)
        cells += (values.astype(np.int64, copy=False) - states[name]) * grid.strides[name]
    points = state_at.take(cells)
    if not outside.any() and points.min() != NONE and can_rest.take(points).all():
        return points

    def message(problem: str) -> Any:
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

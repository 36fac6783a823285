"""From a description to its tables.

A *description* is a system on one *box*, the product of its variables' ranges. A *cell* is a flat
index into the box, a *state* is a valid cell, and a *row* is a state in which time passes. The
*tables* are arrays of the rows' events and costs, and of where the actions lead.

The relative values W are stored only between a description's floors and caps. The rows beyond those
are the *boundary*, and each takes the W of a row within them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qrgap.ctmc.description import Description
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import EPSILON, Flags, Indices
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.system import Action, outcome_count
from qrgap.ctmc.tables import actions as reach
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Rows, Tables
from qrgap.ctmc.tables.calls import Faults, with_checked_functions
from qrgap.ctmc.tables.grid import Grid, States
from qrgap.ctmc.tables.transitions import transitions

_CELLS_AT_ONCE = 40_000  # Their columns stay in cache.
_FREED_BYTES = 31 * 2**20  # glibc learns from no block above 32 MiB.


@functools.cache
def _keep_freed_pages() -> None:
    """Free one large block that was never touched, which takes no memory and next to no time.

    A fresh page costs more than the arithmetic done on it, so freed memory is kept at hand.
    glibc hands free memory back once it exceeds twice the largest block freed so far (see
    M_MMAP_THRESHOLD in `man mallopt`). Without this, that happens after every policy of a
    middling system. Another allocator, or a user's own settings, are not affected.
    """
    np.empty(_FREED_BYTES, np.uint8)


def tabulate(description: Description) -> Tables:
    """Call the system's functions on every state that counts, and refuse what is wrong."""
    _keep_freed_pages()
    if description.own_ranges:
        description = replace(description, system=with_checked_functions(description.system))
    grid, system = Grid(_with_rounding_of_draws(description)), description.system
    cell = _valid_cells(grid)
    if not len(cell):
        raise InputError(f"No state is valid, not even {grid.text(0)}. Change `valid`.")
    rests = calls.flags("rests", system.rests, States(grid, cell))
    if not rests.any():
        raise InputError(f"No state rests, not even {grid.text(cell[0])}. Change `rests`.")
    moves = moves_of(grid, cell, system.actions)
    faults = Faults()
    tables = _with_rows(grid, moves, rests, faults)
    if system.start is None:
        faults.check()
        return tables
    start = sum((system.start[n] - span.start) * grid.strides[n] for n, span in grid.ranges.items())
    if moves.state_at[start] == NONE or not rests[moves.state_at[start]]:
        raise InputError(
            f"start is {grid.text(start)}, which is not a valid state that rests. Give one that is."
        )
    rows = tables.rows
    first_row = int(rows.row[moves.state_at[start]])
    rests[rows.state] = reach.reachable(moves, rows.row, rows.first, rows.point, first_row)
    faults.check(lambda cells: rests[moves.state_at[cells]])
    tables = _with_rows(grid, moves, rests, Faults())
    tables.starts[:] = tables.row_cells == start
    return tables


def _with_rounding_of_draws(description: Description) -> Description:
    """Allow for the roundings in a transition's rate, and in its rate times its mean cost.

    A rate is a product with a factor for each draw, and then a sum with at most a term for each
    outcome. All terms are positive, so their relative errors add up at most.
    """
    roundings = [
        2 * len(event.draws) + outcome_count(event) + 3
        for event in description.system.events
        if event.draws or event.every is not None
    ]
    rates = description.rounding.rates + max(roundings, default=0) * EPSILON / 2
    return replace(description, rounding=description.rounding._replace(rates=rates))


def _valid_cells(grid: Grid) -> Indices:
    """Return the cells that are states, or refuse the system as soon as there are too many."""
    found, count = [], 0
    for start in range(0, grid.size, _CELLS_AT_ONCE):
        check_time()
        cells = np.arange(start, min(start + _CELLS_AT_ONCE, grid.size), dtype=np.int32)
        found.append(
            cells[calls.flags("valid", grid.description.system.valid, States(grid, cells))]
        )
        if (count := count + len(found[-1])) > MAX_STATES:
            raise LimitError(
                f"The system has more than {MAX_STATES:,} valid states, which is the limit. Narrow "
                "the ranges or `valid`, or count in larger units, such as packs."
            )
    return np.concatenate(found)


def moves_of(grid: Grid, cell: Indices, actions: Sequence[Action]) -> ActionLines:
    """Return where `actions` lead, if only these cells are states."""
    state_at = np.full(grid.size, NONE, np.int32)
    state_at[cell] = np.arange(len(cell), dtype=np.int32)
    shape = len(actions), len(cell)
    moves = ActionLines(
        cell,
        state_at,
        np.zeros(len(actions), np.int64),
        np.array([min(action.most or grid.size, grid.size) for action in actions], np.int64),
        np.array([action.unit_cost for action in actions], np.float64),
        np.full(shape, np.inf),
        np.empty(shape, np.int32),
        np.empty(shape, np.int32),
    )
    states, faults = States(grid, cell), Faults()
    for index, action in enumerate(actions):
        check_time()
        following = np.full(len(cell), NONE, np.int32)
        if (fits := _step_fits(grid, action, states)).any():
            moves.offset[index] = offset = grid.offset(action.step)
            following[fits] = state_at[cell[fits] + offset]
        reach.lay_lines(following, moves.room[index], moves.lines[index])
        place = f"Action {shown(action.name)}"
        allowed = calls.flags(f"{place}: when", action.when, states) & (following != NONE)
        fixed = faults.amounts(f"{place}: fixed_cost", action.fixed_cost, states._part(allowed))
        moves.fixed[index, allowed] = fixed
    faults.check()
    return moves


def _step_fits(grid: Grid, action: Action, states: States) -> Flags:
    """Return the states from which one step of `action` stays in the box."""
    fits = np.ones(len(states), bool)
    for name, change in action.step.items():
        span = grid.ranges[name]
        fits &= (
            states[name] < span.stop - change if change > 0 else states[name] >= span[0] - change
        )
    return fits


def _with_rows(grid: Grid, moves: ActionLines, rests: Flags, faults: Faults) -> Tables:
    """Return the tables whose rows are the states that `rests` marks. Note any `faults`."""
    description = grid.description
    resting = np.flatnonzero(rests).astype(np.int32)
    capped = _capped(grid, cells := moves.cell.take(resting))
    boundary = capped != cells
    state, size = np.concatenate([resting[~boundary], resting[boundary]]), int((~boundary).sum())
    row = np.full(len(rests), NONE, np.int32)
    row[state[:size]] = np.arange(size, dtype=np.int32)
    row[state[size:]] = row[moves.state_at[capped[boundary]]]
    can_rest = rests.copy()
    reach.spread_back(moves, can_rest)
    listed = transitions(grid, cells := moves.cell.take(state), moves.state_at, can_rest, faults)
    states = States(grid, cells)
    parts = {
        name: faults.amounts(name if name == "cost_rate" else f"cost_rate: {name}", part, states)
        for name, part in description.system.cost_parts.items()
    }
    cost_rate = functools.reduce(np.add, parts.values() or [np.zeros(len(state))])
    counted = calls.flags("counted", description.counted, states)
    rows = Rows(row, state, counted, cost_rate, *listed[:4])
    starts = calls.flags("starts", description.starts, states)[:size]
    return Tables(grid, moves, rows, size, listed.event, starts, parts)


def _capped(grid: Grid, cells: Indices) -> Indices:
    """Return the cell whose W each of `cells` has."""
    for name, cap in grid.description.caps.items():
        above = np.maximum(grid.positions(name, cells) - (cap - grid.ranges[name].start), 0)
        cells = cells - above * grid.strides[name]
    for name, floor in grid.description.floors.items():
        below = np.maximum(floor - grid.ranges[name].start - grid.positions(name, cells), 0)
        cells = cells + (below + -below % grid.description.period) * grid.strides[name]
    return cells

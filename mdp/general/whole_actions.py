"""Any system's explicit MDP, in which a step is a whole decision and then a tick of the clock.

No action may follow an idle tick, so there are two kinds of state: at rest, where the only choice
is to wait, and just after an event. Of the options that come to rest in the same state, only the
cheapest is kept.
"""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from qrgap.ctmc.general.graph import box_of
from qrgap.ctmc.graph import blocks
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.tables.arrays import NONE, Tables
from qrgap.ctmc.tables.options import Options
from qrgap.mdp.explicit import MAX_ENTRIES, ExplicitMDP
from qrgap.mdp.general.ticks import ticks
from qrgap.mdp.general.unit_steps import remedy, unit_size
from qrgap.mdp.uniformization import clock_rate


def _refuse(tables: Tables, states: int, size: str) -> NoReturn:
    smaller = unit_size(tables)[2] <= MAX_ENTRIES
    raise LimitError(
        f"The explicit MDP has {states:,} states and {size}, and the limit is {MAX_ENTRIES:,}. "
        + f"{'use unit steps, or ' * smaller}{remedy(tables)}.".capitalize()
    )


def in_whole_actions(tables: Tables) -> ExplicitMDP:
    """Return the MDP, or refuse it as soon as it shows to be too large."""
    rows, resting = tables.rows, np.arange(tables.size)
    is_point = np.zeros(len(rows.row), np.bool_)
    is_point[tables.points] = True
    points, options = (
        np.flatnonzero(is_point).astype(np.int32),
        Options(tables.moves, rows.row != NONE),
    )
    states, counts = tables.size + len(points), options.counts[points]
    if (total := int(counts.sum())) > MAX_ENTRIES:
        _refuse(tables, states, f"at least {total:,} ways to act")
    per_action = states * (1 + int(np.diff(rows.first[: tables.size + 1]).max()))
    numbers = {(0,) * len(tables.action_names): 0}  # Of each combination of steps that is kept.
    found = [(resting, 0 * resting, np.zeros(tables.size), resting)]
    for part in blocks(counts):
        point, steps, end, cost = options.of(points[part])
        key = point * tables.size + rows.row[end]
        order = np.lexsort((cost, key))
        kept = order[np.diff(key[order], prepend=-1) > 0]
        action = [numbers.setdefault(tuple(n), len(numbers)) for n in steps[kept].tolist()]
        if (entries := len(numbers) * per_action) > MAX_ENTRIES:
            size = f"{len(numbers):,} or more actions, with room for {entries:,} probabilities"
            _refuse(tables, states, size)
        state = tables.size + part.start + point[kept]
        found.append(
            (state, np.array(action, np.int64), cost[kept], rows.row[end[kept]].astype(np.int64))
        )
    state, number, cost, row = map(np.concatenate, zip(*found, strict=True))
    combinations = sorted(numbers, key=lambda steps: steps[::-1])
    number = np.argsort([numbers[each] for each in combinations])[number]
    order, rate = np.lexsort((number, state)), clock_rate(tables.busiest)
    after = tables.size + points.searchsorted(tables.points)
    moves, running = ticks(tables, np.full(tables.size, rate), after, states)
    names = [
        ", ".join(f"{n} {name}" for name, n in zip(tables.action_names, each, strict=True) if n)
        or "wait"
        for each in (np.array(combinations) * tables.units).tolist()
    ]
    return ExplicitMDP(
        box_of(tables.grid),
        ["at rest", "after an event"],
        np.concatenate([tables.row_cells, tables.moves.cell[points]]).astype(np.int64),
        np.repeat([0, 1], [tables.size, len(points)]),
        state[order],
        number[order],
        (cost + running[row])[order],
        row[order],
        moves=moves,
        actions=names,
        step_rate=rate,
    )

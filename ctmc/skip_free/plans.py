"""From the general engine's `TabulatedPolicy` to `Decisions`, for the skip-free kernels."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.decisions import ORDINARY, PRIMARY, RECOVERY, SECONDARY, WAIT, Decisions, order_to
from qrgap.ctmc.general.tabulated import TabulatedPolicy, points_of

_UNREACHED = -2
_MOST_TARGETS = 2000  # The walk's work grows with their square.


def decisions_from(plan: TabulatedPolicy) -> Decisions | None:
    """Return decisions that do the same wherever the plan of a `Model` gets to, or None.

    There are none if it uses both suppliers at once, or tells apart more events than recoveries.
    """
    grid, entries = plan.tables.grid, plan.reached_entries()
    points, steps = points_of(plan.tables, entries), plan.steps[plan.choice[entries]]
    if steps.all(axis=1).any():
        return None
    level, phase = (grid.positions(name, points._cells) for name in ("stock", "phase"))
    target = level.astype(np.int64) + steps.sum(axis=1)
    supplier = np.where(steps[:, PRIMARY] > 0, PRIMARY, SECONDARY)
    choice = np.where(target > level, order_to(target, supplier), WAIT)
    table = np.full((int(target.max()) + 2, 2, len(grid.ranges["phase"])), _UNREACHED)
    where = level, np.where(points.recovered, RECOVERY, ORDINARY), phase
    table[where] = choice
    if (table[where] != choice).any() or len(np.unique(choice)) > _MOST_TARGETS:
        return None
    # From any other point, stock falls until it joins what is reached, or is raised to a start.
    table = np.where(table == _UNREACHED, table[:, ::-1], table)
    table[0][table[0] == _UNREACHED] = order_to(grid.ranges["stock"].index(1), SECONDARY)
    table[table == _UNREACHED] = WAIT
    if (table[:, ORDINARY] == table[:, RECOVERY]).all():
        table = table[:, :1]
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=(1, 2))))
    return Decisions(starts, np.ascontiguousarray(table[starts]))

"""One Bellman update of a system's tables, with what it proves past the edge of the box."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from qrgap.ctmc.general.plan import Plan
from qrgap.ctmc.general.pricing import Priced, price
from qrgap.ctmc.inputs.errors import ConvergenceError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import Floats, Numbers, to_floats
from qrgap.ctmc.tables.arrays import NONE, Rows, Tables, spans
from qrgap.mdp.general.bellman import drifts, minimize
from qrgap.mdp.general.leaps import greedy_plan, leap_roundings
from qrgap.mdp.problem import Update
from qrgap.mdp.stopping import nearly_solved


def bellman_update(
    tables: Tables, values: Numbers, gain: float = 0.0, last: Plan | None = None
) -> tuple[Update[Plan], Floats]:
    """Apply the Bellman operator, and return b − gain by row as well.

    If the `last` plan is greedy again, it is returned, since its chain is already built.
    """
    best, greedy = greedy_plan(tables, values)
    if last is not None and greedy.same_as(last):
        greedy = last
    elif last is not None:
        last.release()
    update, excess = update_from(greedy, tables.rows, values, best, gain)
    del best
    if not tables.description.has_rim or greedy.fits:
        return update, excess
    update = update._replace(fits=False)
    if nearly_solved(update) and (priced := off_the_rim(tables, values)) is not None:
        # Where the two policies' bounds overlap, only the width of its own makes it look dearer.
        blur = priced.bounds.width * (priced.bounds.lower <= update.upper)
        update = update._replace(fitted=priced.bounds.upper, noise=max(update.noise, blur))
    return update, excess


def update_from(
    greedy: Plan, rows: Rows, values: Numbers, best: Numbers, gain: float
) -> tuple[Update[Plan], Floats]:
    """Return the bounds and b − gain, where `best` is V at the points of `rows`."""
    tables = greedy.tables
    roundings, reach = leap_roundings(tables)
    roundings += float(np.where(tables.moves.unit > 0, 6, 2).sum())
    reach += max(0.0, -float(to_floats(values).min())) + tables.dearest_lines

    def bounds(of: Rows, excess: Floats) -> tuple[float, float, float, float]:
        return drifts(of, values, best, roundings, reach, tables.description.rounding, gain, excess)

    lower, upper, beyond, noise = bounds(rows, excess := np.empty(len(rows.state)))
    if not _rises_past_the_box(tables, rows, bounds):
        beyond = -np.inf
    return Update(greedy, lower, upper, beyond, noise), excess[: tables.size]


def _rises_past_the_box(
    tables: Tables, rows: Rows, bounds: Callable[[Rows, Floats], tuple[float, ...]]
) -> bool:
    """Return whether the part of b in proportion to the capped variable is never negative."""
    description, grid = tables.description, tables.grid
    if description.scaling is None or not description.caps:
        return True
    (name,) = description.caps
    rim = grid.values(name, tables.moves.cell[rows.state[tables.size :]])
    edge = (tables.size + np.flatnonzero(rim == grid.ranges[name][-1])).astype(np.int32)
    entries = spans(rows.first, edge)[0]
    # The event's rate is positive at the edge, so each row there has one such transition.
    entries = entries[tables.event[entries] == tables.event_names.index(description.scaling)]
    part = rows._replace(
        state=rows.state[edge],
        counted=rows.counted[edge],
        cost_rate=rows.cost_rate[edge],
        first=np.arange(len(edge) + 1),
        point=rows.point[entries],
        rate=rows.rate[entries],
        cost=rows.cost[entries] if len(rows.cost) else rows.cost,
    )
    lower, _, beyond, _ = bounds(part, np.empty(len(edge)))
    return min(lower, beyond) >= 0


def off_the_rim(tables: Tables, values: Numbers) -> Priced | None:
    """Price the greedy policy among those that never rest below the floor, if there is a floor.

    A greedy policy may let backorders grow for as long as an outage lasts, which no box can hold.
    """
    if not tables.description.floors:
        return None
    row = tables.rows.row.copy()
    row[tables.rows.state[tables.size :]] = NONE
    plan = Plan(tables, minimize(tables.moves, row, values)[1], tables.points)
    with contextlib.suppress(ConvergenceError, UnfitPolicy):
        return price(plan, ties=True) if plan.fits else None
    return None

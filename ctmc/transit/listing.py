"""A compact policy in the system's own names: its table, and its recurring decisions.

The *lead* supplier has the lead time, and the *instant* one has none. A *column* is the states with
one quantity in transit, and the *idle* column has none. An *occasion* of a decision is either
phase, or the moment of a recovery. A column's *height* is the highest stock that the policy reaches
in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows, ActionTable
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.ctmc.tables.grid import Columns, Points
from qrgap.ctmc.transit.dynamics import DOWN, PHASE_OF, PHASES, RECOVERED, UP, TransitDynamics
from qrgap.ctmc.transit.policy import (
    ColumnPolicy,
    LongRun,
    Reached,
    reached_from,
    transit_variable,
)

# With more recurring states than this, neighbours that only wait are listed as one.
_MOST_RESTS = 100_000
_DEMAND, _DISRUPTION, _RECOVERY, _DELIVERY = range(4)


def _changes(dynamics: TransitDynamics) -> dict[str, dict[str, int]]:
    """Return by supplier the variable that a unit of its order raises."""
    raised = transit_variable(dynamics), "stock"
    in_order = raised if dynamics.primary_leads else raised[::-1]
    return {supplier: {name: 1} for supplier, name in zip(SUPPLIERS, in_order, strict=True)}


def _named_table(
    dynamics: TransitDynamics,
    phase_names: Sequence[str],
    policy: ColumnPolicy,
    decisions: tuple[Integers, Integers, Integers],
    events: NDArray[np.str_] | None = None,
) -> ActionTable:
    """Return the table of some `decisions`, given as occasions, stocks and columns."""
    occasion, stock, column = decisions
    phases = np.array(phase_names)[list(PHASE_OF)][occasion]
    orders = policy.orders(occasion, stock, column)
    table = ActionTable(
        {"stock": stock, "phase": phases, transit_variable(dynamics): column},
        dict(zip(SUPPLIERS, orders if dynamics.primary_leads else orders[::-1], strict=True)),
        events,
        followed=("stock", transit_variable(dynamics)),
        changes=_changes(dynamics),
        pack=1,
    )
    table.freeze()
    return table


def _ranges(counts: Integers) -> Integers:
    """Return 0, 1, … up to each of `counts` in turn, without its end."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


class TransitTable(ActionTable):
    """The table of a `policy` that treats a recovery as any other event.

    Its rows are the states that it reaches, which are written out only if somebody reads them.
    Where those are past the limit on states, it lists only the rows that place an order.
    """

    def __init__(
        self,
        dynamics: TransitDynamics,
        phase_names: Sequence[str],
        policy: ColumnPolicy,
        cost: float,
        bounds: Bounds,
    ) -> None:
        self.dynamics = dynamics
        self.phase_names = phase_names
        self.policy = policy
        self.cost = cost  # With these dynamics.
        self.bounds = bounds
        self.events = None
        self.bands = None
        self.followed = "stock", transit_variable(dynamics)
        self.changes = _changes(dynamics)
        self.everywhere = False
        self.pack = 1

    @cached_property
    def _reached(self) -> Reached:
        """The states that follow from a stock of 1 in either phase."""
        return reached_from(self.policy, 1, PHASES)

    def _rows(self, heights: Integers) -> ActionTable:
        """Return the idle rows, and the others up to the stocks `heights`, by [phase, column]."""
        met = self._reached.idle_decisions
        phase, stock = np.nonzero([met[UP] | met[RECOVERED], met[DOWN]])
        counts = heights.ravel() + 1
        own_phase, own_column = np.divmod(np.repeat(np.arange(heights.size), counts), len(met[UP]))
        column = np.append(np.zeros_like(stock), own_column)
        phase, stock = np.append(phase, own_phase), np.append(stock, _ranges(counts))
        order = np.lexsort((column, phase, stock))
        decisions = phase[order], stock[order], column[order]
        return _named_table(self.dynamics, self.phase_names, self.policy, decisions)

    @cached_property
    def _ordering_rows(self) -> ActionTable:
        """A table with every row that places an order, and with few others."""
        return self._rows(np.minimum(self._reached.heights, self.policy.reorder_points[:2]))

    @cached_property
    def _all_rows(self) -> ActionTable:
        """A table of every state that is reached, or if too many, of those that order."""
        heights = np.tile(self._reached.heights, (len(PHASES), 1))
        return self._rows(heights) if (heights + 1).sum() <= MAX_STATES else self._ordering_rows

    @property
    def states(self) -> Columns:  # type: ignore[override]
        return self._all_rows.states

    @property
    def steps(self) -> Columns:  # type: ignore[override]
        return self._all_rows.steps

    @property
    def highest(self) -> dict[str, int]:
        highest = self._ordering_rows.highest
        return highest | {"stock": max(highest["stock"], int(self._reached.heights.max()))}

    @property
    def lowest(self) -> dict[str, int]:
        return self._ordering_rows.lowest

    @property
    def acting_count(self) -> int:
        return self._ordering_rows.acting_count

    def acting_columns(self) -> dict[str, NDArray[np.str_] | Columns]:
        return self._ordering_rows.acting_columns()

    def freeze(self) -> None:
        """Do nothing, since the rows are read-only from the moment that they are written."""

    def __call__(self, points: Points) -> Columns:
        return self._ordering_rows(points)


def _recurring_rests(law: LongRun, closed: Reached) -> tuple[Integers, Integers, Integers, Floats]:
    """Return the phase, stock, column and share of time of the states in which the policy rests.

    If they are many, a run of stocks above a column's orders counts as the lowest of the run.
    """
    phase, stock = np.nonzero(closed.idle_rests)
    found = [(phase, stock, np.zeros_like(stock), law.idle_time[phase, stock])]
    columns = np.flatnonzero(closed.heights >= 0)
    stride = max(1, math.ceil(len(PHASES) * int(closed.heights[columns].sum()) / _MOST_RESTS))
    for column in columns.tolist():
        height, points = int(closed.heights[column]), law.policy.reorder_points[:, column]
        run_start = min(int(points.max()) + 2, height)
        stocks = np.array([*range(run_start), *range(run_start, height, stride), height])
        time = np.add.reduceat(law.column_time(column, height), stocks, axis=1)
        phase, place = np.nonzero(stocks > points[:2, None])
        found.append((phase, stocks[place], np.full(len(phase), column), time[phase, place]))
    phases, stocks, columns, times = map(np.concatenate, zip(*found, strict=True))
    return phases, stocks, columns, times


def flows_of(law: LongRun, phase_names: Sequence[str]) -> ActionFlows:
    """Return the decisions that follow each event in the states that recur, with their flows."""
    dynamics, closed = law.dynamics, law.recurring()
    phase, stock, column, time = _recurring_rests(law, closed)
    change_rates = np.array([dynamics.disruption, dynamics.recovery])[phase]
    delivered_phase, delivered_stock = np.nonzero(closed.delivered)
    delivered_time = law.transit_time[delivered_phase, delivered_stock]
    shape = law.policy.top + 1, len(PHASES), law.policy.top + 1, _DELIVERY + 1
    after_events = (
        (np.maximum(stock - 1, 0), phase, column, _DEMAND),
        (stock, 1 - phase, column, np.where(phase == UP, _DISRUPTION, _RECOVERY)),
        (delivered_stock, delivered_phase, 0, _DELIVERY),
    )
    keys = np.concatenate([np.ravel_multi_index(after, shape) for after in after_events])
    flows = [dynamics.demand * time, change_rates * time, dynamics.delivery * delivered_time]
    keys, row = np.unique(keys, return_inverse=True)

    stock, phase, column, event = np.unravel_index(keys, shape)
    occasion = np.where(event == _RECOVERY, RECOVERED, phase)
    delivery = "primary delivery" if dynamics.primary_leads else "secondary delivery"
    events = np.array(["demand", "phase change", "recovery", delivery])[event]
    table = _named_table(dynamics, phase_names, law.policy, (occasion, stock, column), events)
    by_row = np.bincount(row, np.concatenate(flows)).astype(np.float64)
    return ActionFlows(table, by_row, stock + column)

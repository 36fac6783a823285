"""The graph of any system: a policy's on the states that it reaches, or the MDP's on every row.

The *box* holds every combination of the variables' values, and a *cell* is the number of one. A
*window* is the part of each range that is kept. A *row* is a state in which time passes, and is a
node. An edge is an event with the actions that follow, and an *option* is one allowed choice of
those. W stands for the relative values. The *boundary* is the states at the box's edge that borrow
their W from a state inside.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrgap.ctmc.general.evaluation import EvaluatedPolicy
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.graph import Box, Edges, Nodes, Window, blocks
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers, Numbers, to_floats
from qrgap.ctmc.tables.actions import Options
from qrgap.ctmc.tables.arrays import NONE, Tables, spans
from qrgap.ctmc.tables.grid import Grid, Points


def box_of(grid: Grid) -> Box:
    """Return a grid's variables as users see them."""
    seen = {**grid.ranges, **grid.description.labels}
    return Box(
        {name: each if isinstance(each, range) else tuple(each) for name, each in seen.items()}
    )


@dataclass(frozen=True, eq=False)
class GeneralGraph:
    """A policy's `Graph`, or the MDP's if the optimum's `values` are given by row.

    An edge that ends on the boundary is drawn to the state whose W the boundary has there.
    """

    policy: TabulatedPolicy
    evaluate: Callable[[], EvaluatedPolicy]
    uniform_rate: float  # Of the clock that uniformizes the graph.
    values: Numbers | None = None

    one_order = False  # True only in a graph of (stock, phase) with one action after an event.

    @property
    def tables(self) -> Tables:
        return self.policy.tables

    @cached_property
    def evaluated(self) -> EvaluatedPolicy:
        return self.evaluate()

    @cached_property
    def box(self) -> Box:
        return box_of(self.tables.grid)

    @property
    def events(self) -> tuple[str, ...]:
        return self.tables.event_names

    @property
    def actions(self) -> tuple[str, ...]:
        return self.tables.action_names

    @property
    def raised(self) -> tuple[str | None, ...]:
        """The first variable that each action raises, or None if it raises none."""
        return tuple(
            next((name for name, change in action.step.items() if change > 0), None)
            for action in self.tables.system.actions
        )

    @property
    def mdp(self) -> bool:
        """Whether every option has an edge, and not only the policy's choice."""
        return self.values is not None

    @property
    def cost(self) -> float:
        return self.evaluated.cost

    def states(self, window: Window) -> int:
        """Return the number of nodes in a window."""
        return len(self.cells(window))

    def cells(self, window: Window) -> Integers:
        """Return the cells of the nodes in a window."""
        grid, cells = self.tables.grid, self.tables.row_cells
        cells = cells if self.mdp else cells[self.policy.reached]
        for name, kept in window.items():
            if len(kept) < len(grid.ranges[name]):
                places = grid.positions(name, cells)
                cells = cells[(places >= kept.start) & (places < kept.stop)]
        return cells.astype(np.int64)

    def _rows(self, cells: Integers) -> Indices:
        return self.tables.rows.row[self.tables.actions.state_at[cells]]

    def _options(self, ends: Integers) -> Options:
        """Return the options that come to rest in one of the cells `ends`."""
        kept = np.zeros(self.tables.size, np.bool_)
        kept[self._rows(ends)] = True
        row = self.tables.rows.row
        return Options(self.tables.actions, (row != NONE) & kept[row])

    def _degrees(self, rows: Indices, options: Options | None = None) -> Floats:
        """Return how many edges leave each row: its events, or their options."""
        first = self.tables.rows.first
        if options is None:
            return (first[rows + 1] - first[rows]).astype(np.float64)
        entries, starts = spans(first, rows)
        return _by_row(starts, options.counts[self.tables.rows.point[entries]])

    def most_edges(self, kept: Window | Integers) -> int:
        """Return a bound on the edges among a window's nodes or some cells."""
        cells = self.cells(kept) if isinstance(kept, Mapping) else kept
        options = self._options(cells) if self.mdp else None
        return int(self._degrees(self._rows(cells), options).sum())

    def nodes(self, cells: Integers) -> Nodes:
        """Return whether each node recurs, and its probability, W and cost rate."""
        evaluated, rows = self.evaluated, self._rows(cells)
        at = np.minimum(evaluated.rows.searchsorted(rows), len(evaluated.rows) - 1)
        reached = evaluated.rows[at] == rows
        return Nodes(
            reached & evaluated.recurrent[at],
            reached * evaluated.distribution[at],
            to_floats(evaluated.values[at] if self.values is None else self.values[rows]),
            self.tables.rows.cost_rate[rows],
        )

    def available(self, cells: Integers) -> Flags | None:
        """Return whether the primary supplier delivers in each cell, or None if there is none."""
        grid = self.tables.grid
        known = "available" in grid.description.derived
        return Points(grid, cells.astype(np.int32))["available"] if known else None

    def leaving(self, cells: Integers) -> Floats:
        """Return the total rate of events in each cell."""
        entries, starts = spans(self.tables.rows.first, self._rows(cells))
        return _by_row(starts, self.tables.rows.rate[entries])

    def _edges(self, rows: Indices, options: Options | None) -> Edges:
        """Return the edges out of `rows`: one for each of `options`, or else the policy's own."""
        tables, policy = self.tables, self.policy
        entries, starts = spans(tables.rows.first, rows)
        source, best = rows.repeat(np.diff(starts)), policy.steps[policy.choice[entries]]
        if options is None:
            steps, target = best.astype(np.int64), policy.chain.to[entries]
            cost = sum((paid for *_, paid in policy.actions(entries)), np.zeros(len(entries)))
        else:
            owner, steps, end, cost = options.of(tables.rows.point[entries])
            entries, source, best = entries[owner], source[owner], best[owner]
            target = tables.rows.row[end]
        return Edges(
            tables.row_cells[source].astype(np.int64),
            tables.row_cells[target].astype(np.int64),
            tables.event[entries].astype(np.int64),
            entries - tables.rows.first[source],
            tables.rows.rate[entries],
            steps * tables.units,
            cost + tables.rows.cost[entries] if len(tables.rows.cost) else cost,
            (steps == best).all(axis=1),
        )

    def _blocks(self, cells: Integers, options: Options | None) -> Iterator[Edges]:
        """Return the edges out of `cells`, a few rows at a time."""
        rows = self._rows(cells)
        return (self._edges(rows[part], options) for part in blocks(self._degrees(rows, options)))

    def taken(self, cells: Integers) -> Iterator[Edges]:
        """Yield the policy's edges from `cells`, wherever they lead."""
        return self._blocks(cells, None)

    def edges(self, cells: Integers, ends: Integers) -> Iterator[Edges]:
        """Yield the MDP's edges from `cells` to `ends`, or else all the policy's from `cells`."""
        return self._blocks(cells, self._options(ends) if self.mdp else None)


def _by_row(starts: Integers, amounts: Integers | Floats) -> Floats:
    """Return the sum of `amounts` over each row's entries, which begin at `starts`."""
    owner = np.arange(len(starts) - 1).repeat(np.diff(starts))
    return np.bincount(owner, amounts, len(starts) - 1).astype(np.float64)

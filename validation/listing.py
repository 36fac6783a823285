"""A system as the tables that a certificate lists, with its values and policies in their terms.

The tables have the numbers that the system's own functions see: a phase is its index, and an action
is counted in steps. The states that have no weight in the long run are left out, and the verifier
checks that nothing leads to them.

The *box* is the states with each variable in a range, and a *cell* is a state's index in it. A
*point* is a state just after an event. A *row* of the tables is a state in which time may pass,
with its events. A state is *counted* unless it is left out.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Flags, Indices, named_parts
from qrgap.ctmc.states import BoxStates, StateValues
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.build import tabulate
from qrgap.ctmc.tables.grid import Columns, States
from qrgap.validation.verifier.reading import MAX_BYTES

_SAMPLED = 1000  # This many transitions give an estimate of the bytes that each takes.


class Listing:
    """The tables of the box on which the optimum was proved.

    The methods return JSON data, except that columns are arrays.
    """

    def __init__(self, optimal_values: StateValues) -> None:
        states = optimal_values.state_list
        assert isinstance(states, BoxStates) and not states.grid.description.has_boundary
        self._tables = tabulate(states.grid.description)
        self._grid = self._tables.grid
        self._check_size()

    def _check_size(self) -> None:
        """Refuse tables whose transitions alone would make a file too large to verify."""
        tables, rows = self._tables, self._tables.rows
        count = int(np.diff(rows.first)[rows.counted].sum())
        sample = slice(None, None, len(rows.rate) // _SAMPLED + 1)
        names = [tables.event_names[event] for event in tables.event[sample]]
        text = json.dumps([names, rows.rate[sample].tolist()], separators=(",", ":"))
        size = len(text) / max(len(names), 1)
        size += 2 * (2 * len(self._grid.ranges) + 1)  # A digit and a comma for each other number.
        if count * size >= MAX_BYTES:
            raise LimitError(
                f"A certificate would list {count:,} transitions, and so be larger than the limit "
                "of 1 GB. Leave the certificate out, or count stock in larger units."
            )

    def system(self) -> dict[str, object]:
        """Return the states, events and actions."""
        tables, grid, system = self._tables, self._grid, self._tables.system
        moves, rows = tables.actions, tables.rows
        cost_rate = np.full(len(moves.cell), None)
        cost_rate[rows.state[rows.counted]] = rows.cost_rate[rows.counted]
        event_counts = np.diff(rows.first)
        listed = rows.counted.repeat(event_counts)
        event_costs = rows.cost if len(rows.cost) else np.zeros(len(rows.rate), np.int8)
        return {
            "name": system.name,
            "variables": {name: [span[0], span[-1]] for name, span in grid.ranges.items()},
            **self._starts(),
            "states": self._columns(moves.cell),
            # Also those that are left out, so that the verifier can check that none is reached.
            "rests": calls.flags("rests", system.rests, States(grid, moves.cell)),
            "cost_rate": cost_rate,
            "events": {
                "name": np.array(tables.event_names, np.str_).astype(object)[tables.event[listed]],
                "from": self._columns(tables.row_cells.repeat(event_counts)[listed]),
                "to": self._columns(moves.cell[rows.point[listed]]),
                "rate": rows.rate[listed],
                "cost": event_costs[listed],
            },
            "actions": [
                {
                    "name": action.name,
                    "step": {name: action.step.get(name, 0) for name in grid.ranges},
                    "fixed_cost": np.where(fixed < np.inf, fixed, np.array(None)),
                    "unit_cost": action.unit_cost,
                    "most": action.most,
                }
                for action, fixed in zip(system.actions, moves.fixed, strict=True)
            ],
        }

    def values(self, values: StateValues) -> dict[str, object]:
        """Return relative values by state."""
        cells = self._cells(values.state_list.columns())
        return {"states": self._columns(cells), **named_parts(values.exact.ravel())}

    def policy(self, table: ActionTable) -> dict[str, object]:
        """Return the rows of a policy that take an action."""
        cells = self._cells(table.states)
        kept = table.acts & self._is_counted(cells)
        if table.events is not None:  # A recovery from a transient phase is not listed.
            kept &= np.isin(table.events, self._listed_event_names)
        units = self._tables.description.units
        return {
            "kind": "states",
            **({} if table.events is None else {"events": table.events[kept]}),
            "states": self._columns(cells[kept]),
            "actions": {name: n[kept] // units.get(name, 1) for name, n in table.steps.items()},
        }

    @cached_property
    def _listed_event_names(self) -> list[str]:
        tables = self._tables
        listed = tables.rows.counted.repeat(np.diff(tables.rows.first))
        return [tables.event_names[event] for event in np.unique(tables.event[listed])]

    def _starts(self) -> Mapping[str, object]:
        """Return where a policy starts: in one state, in several, or with null in any."""
        tables = self._tables
        if tables.system.start is not None or (tables.starts & tables.rows.counted).all():
            return {"start": tables.system.start}
        return {"starts": self._columns(tables.row_cells[tables.starts & tables.rows.counted])}

    def _is_counted(self, cells: Indices) -> Flags:
        return calls.flags("counted", self._tables.description.counted, States(self._grid, cells))

    def _columns(self, cells: Indices) -> Columns:
        """Return each variable's value in each of `cells`."""
        return {name: self._grid.values(name, cells) for name in self._grid.ranges}

    def _cells(self, states: Columns) -> Indices:
        """Return the cells of states, which are given as users see them."""
        places = {name: self._grid.find(name, column) for name, column in states.items()}
        cells = np.sum([place * self._grid.strides[name] for name, place in places.items()], axis=0)
        listed_cells: Indices = cells.astype(np.int32)
        return listed_cells

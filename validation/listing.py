"""A user's system as the tables that a certificate holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from qrgap.ctmc.description import OneBox
from qrgap.ctmc.system import System
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.build import tabulate
from qrgap.ctmc.tables.grid import States


def listing_of(system: System) -> dict[str, Any]:
    """Return the tables as JSON data, except that their columns are arrays."""
    tables = tabulate(OneBox(system).at(0))
    grid, moves, rows = tables.grid, tables.actions, tables.rows
    cost_rate = np.full(len(moves.cell), None)
    cost_rate[rows.state] = rows.cost_rate
    return {
        "name": system.name,
        "variables": {name: [span[0], span[-1]] for name, span in grid.ranges.items()},
        "start": system.start,
        "states": grid.columns(moves.cell),
        # Also those that the start rules out, so that the verifier can check that it does.
        "rests": calls.flags("rests", system.rests, States(grid, moves.cell)),
        "cost_rate": cost_rate,
        "events": {
            "name": np.array(tables.event_names, np.str_).astype(object)[tables.event],
            "from": grid.columns(tables.row_cells.repeat(np.diff(rows.first))),
            "to": grid.columns(moves.cell[rows.point]),
            "rate": rows.rate,
            "cost": rows.cost if len(rows.cost) else np.zeros(len(rows.rate), np.int8),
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

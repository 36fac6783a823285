"""The uniformized MDP written out, for general solvers. qrgap's own solver never builds it.

The cost per unit of time is `step_rate` times the mean cost per step. Each engine writes two forms
with one optimum: whole actions, and unit steps, whose size is linear in the states.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qrgap.ctmc.graph import Box
from qrgap.ctmc.numerics.arithmetic import Floats, Integers

MAX_ENTRIES = 20_000_000


@dataclass(frozen=True, eq=False)
class ExplicitMDP:
    """States, and the choices that are allowed in them, sorted by state and then by action."""

    box: Box
    stages: list[str]  # Where a decision stands. An empty text needs no mention.
    # By state.
    cell: Integers
    stage: Integers
    # By choice.
    state: Integers
    action: Integers
    cost: Floats
    row: Integers  # Of `moves`, since many choices lead to the same place.
    moves: Any  # A csr_matrix of probabilities, with a column for each state.
    actions: list[str]
    step_rate: float

    @property
    def starts(self) -> Integers:
        """The first choice of each state, and then the number of choices."""
        return np.searchsorted(self.state, np.arange(len(self.cell) + 1))

    def rectangular(self) -> tuple[Any, Floats, Any]:
        """Return probabilities, costs by [state, action] and what is allowed, with no gaps.

        The probabilities have the row action · states + state. An action that is not allowed
        repeats the state's first one at a higher cost, so it is never optimal.
        """
        first, where = self.starts[:-1], (self.action, self.state)
        row = np.tile(self.row[first], (len(self.actions), 1))
        cost = np.tile(self.cost[first] + (self.cost.max() or 1.0), (len(self.actions), 1))
        allowed = np.zeros(row.shape, np.bool_)
        row[where], cost[where], allowed[where] = self.row, self.cost, True
        return self.moves[row.ravel()], cost.T, allowed.T

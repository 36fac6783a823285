"""A first box and a first W, from the optimum of a far smaller system. Nothing here is trusted."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.lattice.fitting import Boxes
from qrgap.ctmc.numerics.arithmetic import Floats, to_floats
from qrgap.mdp.iteration import policy_iteration
from qrgap.mdp.lattice.problem import LatticeProblem
from qrgap.mdp.stopping import StoppingRule

_TOLERANCE, _ROUNDS = 1e-4, 60


def first_values(boxes: Boxes) -> Floats:
    """Size the box, or refuse a system far past the limit, and return a W to start from."""
    if (start := boxes.family.head_start()) is None:
        return np.zeros(boxes.tables.size)
    problem = LatticeProblem(Boxes(start.family), _TOLERANCE)
    rule = StoppingRule(_TOLERANCE, _ROUNDS, settling=0)
    outcome = policy_iteration(problem, problem.update(problem.values).greedy, rule)
    small, plan = problem.tables, outcome.policy
    name = next(iter(small.grid.ranges))
    highest = int(small.grid.values(name, small.row_cells[plan.reached]).max())
    wanted = start.size_after(highest, outcome.bounds.lower)
    if wanted > boxes.size:
        boxes.grow(max(boxes.size, highest), wanted)
    values = to_floats(outcome.values)
    return values[small.rows_like(start.like(boxes.tables.row_states))]

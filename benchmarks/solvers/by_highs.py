"""HiGHS, through scipy, on the linear program over how often each choice is made."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.encoding import encode
from benchmarks.job import Job, NoAnswerError
from benchmarks.measure import BUDGET
from benchmarks.problems import example

_AT_A_LIMIT = 1


def job(name: str, method: str, max_iterations: int | None = None) -> Job:
    """`method` is "highs-ds" or "highs-ipm". Which is faster depends on the size."""
    mdp = encode(example(name), compact=True)
    rows = len(mdp.state)
    leaving = sparse.csr_matrix((np.ones(rows), (np.arange(rows), mdp.state)))
    # One balance equation follows from the others. In its place, the ticks' shares add up to 1.
    balance = (leaving - mdp.transitions).T[1:]
    equations = sparse.vstack([balance, mdp.is_tick[None, :].astype(float)], format="csc")
    totals = np.zeros(mdp.states)
    totals[-1] = 1
    cost = mdp.cost * mdp.tick_rate
    options = {"time_limit": BUDGET, "maxiter": max_iterations}

    def run() -> float:
        result = linprog(cost, A_eq=equations, b_eq=totals, method=method, options=options)
        if result.status == _AT_A_LIMIT:
            raise NoAnswerError("at its cap of iterations or time")
        if not result.success:
            raise RuntimeError(result.message)
        return float(result.fun)

    return Job(run, lambda cost: {"cost": cost})

"""qrgap, with its defaults, from a model's keys."""

from __future__ import annotations

import tracemalloc
from typing import Any

import qrgap
from benchmarks.job import Job


def job(keys: dict[str, Any]) -> Job:
    model = qrgap.Model(**keys)  # Not timed, as the peers' MDP is not. It keeps nothing of a solve.

    def run() -> qrgap.Solution:
        return qrgap.solve(model)

    def facts(solution: qrgap.Solution) -> dict[str, Any]:
        # The resident size hides a few megabytes. Tracing sees numpy's and numba's arrays too.
        tracemalloc.start()
        run()
        allocated = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {
            "cost": solution.cost,
            "lower": solution.lower_bound,
            "upper": solution.upper_bound,
            "states": len(solution.relative_values),
            "allocated": allocated,
        }

    return Job(run, facts)

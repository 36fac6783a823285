"""qrgap, with its defaults, from a model's keys."""

from __future__ import annotations

from typing import Any

import qrgap
from benchmarks.job import Job, allocated_by


def job(keys: dict[str, Any]) -> Job:
    model = qrgap.Model(**keys)  # Not timed, as the peers' MDP is not. It keeps nothing of a solve.

    def run() -> qrgap.Solution:
        return qrgap.solve(model)

    def facts(solution: qrgap.Solution) -> dict[str, Any]:
        return {
            "cost": solution.cost,
            "lower": solution.lower_bound,
            "upper": solution.upper_bound,
            "states": len(solution.relative_values),
            "allocated": allocated_by(run),  # The resident size hides a few megabytes.
        }

    return Job(run, facts)

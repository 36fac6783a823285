"""qrgap, with its defaults, from a model's keys."""

from __future__ import annotations

from typing import Any

import qrgap
from benchmarks.job import Job


def job(keys: dict[str, Any]) -> Job:
    def facts(solution: qrgap.Solution) -> dict[str, Any]:
        return {
            "cost": solution.cost,
            "lower": solution.lower_bound,
            "upper": solution.upper_bound,
            "states": len(solution.relative_values),
        }

    return Job(lambda: qrgap.solve(qrgap.Model(**keys)), facts)

"""stockpyl's exact (r, Q) for Poisson demand and backorders, which is optimal with one supplier."""

from __future__ import annotations

from typing import Any

from stockpyl.rq import r_q_poisson_exact

from benchmarks.job import Job

_ARGUMENTS = (
    "holding_cost",
    "backorder_cost",
    "primary_fixed_cost",
    "demand_rate",
    "fixed_lead_time",
)


def job(keys: dict[str, Any]) -> Job:
    arguments = [keys[key] for key in _ARGUMENTS]
    return Job(lambda: r_q_poisson_exact(*arguments), lambda found: {"cost": float(found[2])})

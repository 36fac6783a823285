"""DynaPlex's exact solver on its own lost-sales model."""

from __future__ import annotations

from typing import Any

from dynaplex import DiscreteDist, ExactSolver
from dynaplex.models.lost_sales import LostSalesMDP

from benchmarks.job import Job


def job(p: int, lead_time: int) -> Job:
    model = LostSalesMDP(p=p, h=1, leadtime=lead_time, demand_dist=DiscreteDist.poisson(5.0))

    def run() -> Any:
        return ExactSolver(model, epsilon=1e-9).solve()

    def facts(found: Any) -> dict[str, Any]:
        ranges = [int(model.max_system_inv), int(model.max_order_size)]
        return {"cost": float(found.cost), "ranges": ranges}

    run()  # The first solve of a model may compile, so the second is timed.
    return Job(run, facts)

"""Many drugs in one store."""

from __future__ import annotations

import math
from typing import Any

from benchmarks.job import Job
from benchmarks.measure import Absent, measure
from benchmarks.problems import EXAMPLES
from benchmarks.report import Report, duration, factor, fraction, memory, progress


def job(copies: int, drugs: int = 31, room: int = 1200) -> Job:
    import pandas as pd

    import qrgap

    table = pd.read_csv(EXAMPLES / "formulary-31.csv")[:drugs]
    # No two drugs are alike, so no work can be shared.
    scales = (1 + (-1) ** n * n / 100 for n in range(copies))
    frame = pd.concat([table.assign(demand_rate=table.demand_rate * scale) for scale in scales])

    def facts(plan: qrgap.StorePlan) -> dict[str, Any]:
        assert plan.pooled is not None, plan.unfinished
        return {
            "split": plan.split.cost,
            "width": 1 - plan.split.lower_bound / plan.split.upper_bound,
            "pooled": plan.pooled.cost,
            "error": plan.pooled.standard_error,
            "bound": plan.lower_bound,
            "price bound": plan.price_bound,
        }

    return Job(lambda: qrgap.store(frame, room * copies, optimal=False), facts)


def run() -> Report:
    report = Report("Many drugs in one store")
    report.say(
        "`qrgap.store` on formulary-31.csv in a room of 1,200, and on ten copies of it, with "
        "demand changed by up to 9%, in a room of 12,000. Each is run once."
    )
    rows, seconds = [], {}
    for copies in (1, 10):
        progress(label := f"{31 * copies} drugs")
        warm_up = {"copies": 1, "drugs": 5, "room": 60}
        result = measure(f"{__name__}:job", {"copies": copies}, warm_up, 120 * copies)
        if isinstance(result, Absent):
            rows.append([label, report.absent(f"The store of {label}", result)])
            continue
        facts, seconds[copies] = result.facts, result.seconds
        if not facts["price bound"] <= facts["bound"] <= facts["pooled"] + 4 * facts["error"]:
            report.failures.append(f"With {label}, the pooled policy is below the bound.")
        costs = f"{facts['split']:,.0f}", f"{facts['pooled']:,.0f} ± {facts['error']:,.0f}"
        bounds = (f"{math.floor(facts[key]):,}" for key in ("bound", "price bound"))
        rows.append([label, *costs, *bounds, duration(result.seconds), memory(result.peak_memory)])
        report.at_most(f"Width of the split's bounds, {label}", facts["width"], 1e-4, fraction)
        if copies == 1:
            report.at_most(f"Pooled cost, {label}", facts["pooled"], 72_000, "{:,.0f}".format)
    header = "Store", "Best split", "Pooled", "Bound", "Bound by one price", "Time", "Peak memory"
    report.table(header, rows)
    small, large = (seconds.get(copies, math.nan) for copies in (1, 10))
    report.at_most("Time, 31 drugs", small, 60, duration)
    report.at_most("Growth of time, for ten times the drugs and room", large / small, 15, factor)
    return report

"""Periodic review: Zipkin's lost-sales model beside DynaPlex, and a drug with daily review."""

from __future__ import annotations

import math
import runpy
from functools import partial
from typing import Any

from benchmarks.job import Job
from benchmarks.measure import Absent, in_turns, measure
from benchmarks.problems import EXAMPLES, PEER_TOLERANCE, example_keys
from benchmarks.report import Report, duration, factor, fraction, memory, progress
from benchmarks.sections.peers import error

INSTANCES = ((9, 4), (39, 4), (9, 5))  # The cost p of a lost sale, and the lead time.
_SHORT = {"p": 4, "lead_time": 2}
_LITTLE = {"demand_rate": 20, "secondary_fixed_cost": 10}
_BUDGET = 240.0  # DynaPlex solves each model twice, and the largest takes half a minute a time.


def lost_sales_job(p: int, lead_time: int) -> Job:
    """Return the job of building the gallery's system, and solving it with its tables."""
    import qrgap

    build = partial(runpy.run_path(str(EXAMPLES / "gallery.py"))["lost_sales"], p, lead_time)

    def facts(found: qrgap.Solution) -> dict[str, Any]:
        variables = build().variables
        ranges = [variables["stock"][-1], variables["due_1"][-1]]
        bounds = {"lower": found.lower_bound, "upper": found.upper_bound}
        return bounds | {"cost": found.cost, "ranges": ranges}

    return Job(lambda: qrgap.solve(build()), facts)


def optimum_job(keys: dict[str, Any]) -> Job:
    import qrgap

    def facts(found: qrgap.Solution) -> dict[str, Any]:
        return {"answer": f"The optimum costs {found.cost:.6f}"}

    return Job(lambda: qrgap.solve(qrgap.PeriodicModel(**keys)), facts)


def whole_answer_job(keys: dict[str, Any]) -> Job:
    import qrgap

    def facts(found: qrgap.Comparison) -> dict[str, Any]:
        rule = found.best_qr
        assert rule is not None
        return {"answer": f"The rule {rule.policy} has a gap of {rule.gap:.3%}"}

    return Job(lambda: qrgap.compare(qrgap.PeriodicModel(**keys)), facts)


def race(report: Report, p: int, lead_time: int) -> None:
    """Add the table and the targets of one lost-sales model."""
    title = f"p = {p}, lead time {lead_time}"
    progress(f"qrgap and DynaPlex on {title}")
    makers = {
        "qrgap": f"{__name__}:lost_sales_job",
        "DynaPlex": "benchmarks.solvers.by_dynaplex:job",
    }
    given = {"p": p, "lead_time": lead_time}
    results = in_turns(
        {solver: partial(measure, job, given, _SHORT, _BUDGET) for solver, job in makers.items()}
    )
    ours, theirs, rows = results["qrgap"], results["DynaPlex"], []
    for solver, result in results.items():
        if isinstance(result, Absent) or isinstance(ours, Absent):
            why = result if isinstance(result, Absent) else Absent("no bounds to compare with")
            rows.append([solver, report.absent(f"{solver} on {title}", why)])
            continue
        cost, ranges = result.facts["cost"], result.facts["ranges"]
        if (off := error(cost, ours.facts["lower"], ours.facts["upper"])) > PEER_TOLERANCE:
            report.failures.append(f"{solver} gives {cost:.12g} for {title}, outside our bounds.")
        if ranges != ours.facts["ranges"]:
            report.failures.append(f"{solver} solves {title} on other ranges than ours.")
        sizes = duration(result.seconds), memory(result.peak_memory)
        rows.append([solver, ", ".join(map(str, ranges)), *sizes, f"{cost:.9f}", fraction(off)])
    report.say(f"**{title}.**")
    header = ("Solver", "Largest position, order", "Time", "Peak memory", "Cost", "Error")
    report.table(header, rows)

    lead = peak = math.nan
    if not isinstance(ours, Absent):
        peak = ours.peak_memory
        if not isinstance(theirs, Absent):
            lead = theirs.seconds / ours.seconds
    report.at_least(f"Lead over DynaPlex, {title}", lead, 5, factor)
    report.at_least(f"Lead over DynaPlex, {title} (the aim)", lead, 30, factor)
    report.at_most(f"Peak memory, {title}", peak, 1e9, memory)


def time_drug(report: Report, part: str, maker: str, keys: dict[str, Any]) -> float:
    """Add the result and the memory of one `part` of a drug's answer, and return its seconds."""
    title = f"daily-drug.toml, {part}"
    progress(title)
    result = measure(f"{__name__}:{maker}", {"keys": keys}, {"keys": keys | _LITTLE}, _BUDGET)
    seconds = peak = math.nan
    if isinstance(result, Absent):
        report.say(f"{title}: {report.absent(title, result)}.")
    else:
        seconds, peak = result.seconds, result.peak_memory
        report.say(f"**{title}.** {result.facts['answer']}.")
    report.at_most(f"Peak memory, {title}", peak, 2e9, memory)
    return seconds


def run() -> Report:
    report = Report("Periodic review")
    report.say(
        "The lost-sales model has Poisson demand with a mean of 5, and h = 1. qrgap solves the "
        "`System` of examples/gallery.py, and its time includes building the tables. DynaPlex "
        "solves its own model on the same ranges, and its second solve is timed."
    )
    for p, lead_time in INSTANCES:
        race(report, p, lead_time)

    keys = example_keys("daily-drug")
    seconds = time_drug(report, "the optimum", "optimum_job", keys)
    report.at_most("Time, daily-drug.toml, the optimum", seconds, 10, duration)
    report.at_most("Time, daily-drug.toml, the optimum (the aim)", seconds, 2, duration)
    seconds = time_drug(report, "the whole answer", "whole_answer_job", keys)
    report.at_most("Time, daily-drug.toml, the whole answer", seconds, 60, duration)
    return report

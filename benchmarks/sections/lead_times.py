"""Warm `qrgap.solve` with lead times and with backorders, beside a peer for each."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from benchmarks.job import Job
from benchmarks.measure import Absent, in_turns, measure
from benchmarks.problems import PEER_TOLERANCE, example_keys
from benchmarks.report import Report, duration, factor, fraction, memory, progress
from benchmarks.sections.peers import error

_STORM_TOP = 330  # The optimal policy's position reaches 322.
_ONE_SUPPLIER = {
    "demand_rate": 1000,
    "fixed_lead_time": 1,
    "holding_cost": 1,
    "backorder_cost": 9,
    "primary_fixed_cost": 64,
    "disruption_rate": 0,
    "recovery_rate": 1,
    "secondary_fixed_cost": 1e6,
}
_LITTLE = {"demand_rate": 20, "secondary_fixed_cost": 10}


def job(keys: dict[str, Any]) -> Job:
    import qrgap
    from qrgap.ctmc.systems.backorders import lead_time_demand
    from qrgap.ctmc.systems.kinds import system_from_keys

    def run() -> qrgap.Solution:
        lead_time_demand.cache_clear()  # A repeated run must not be spared this work.
        return qrgap.solve(system_from_keys(keys))

    def facts(found: qrgap.Solution) -> dict[str, Any]:
        bounds = {"lower": found.lower_bound, "upper": found.upper_bound}
        return bounds | {"cost": found.cost, "states": len(found.relative_values)}

    return Job(run, facts)


def race(
    report: Report, title: str, keys: dict[str, Any], peer: str, module: str, **options: Any
) -> float:
    """Add a table for one model, and return our lead."""
    progress(f"qrgap and {peer} on {title}")
    given, little = {"keys": keys}, {"keys": keys | _LITTLE}
    small = dict.fromkeys(options, 20)
    results = in_turns(
        {
            "qrgap": partial(measure, f"{__name__}:job", given, little),
            peer: partial(
                measure, f"benchmarks.solvers.{module}:job", given | options, little | small
            ),
        }
    )
    ours, theirs, rows = results["qrgap"], results[peer], []
    for solver, result in results.items():
        if isinstance(result, Absent) or isinstance(ours, Absent):
            why = result if isinstance(result, Absent) else Absent("no bounds to compare with")
            rows.append([solver, report.absent(f"{solver} on {title}", why)])
            continue
        cost = result.facts["cost"]
        if (off := error(cost, ours.facts["lower"], ours.facts["upper"])) > 10 * PEER_TOLERANCE:
            report.failures.append(f"{solver} gives {cost:.12g} for {title}, outside our bounds.")
        sizes = duration(result.seconds), memory(result.peak_memory)
        rows.append([solver, *sizes, f"{cost:.9f}", fraction(off)])
    report.say(f"**{title}.**")
    report.table(("Solver", "Time", "Peak memory", "Cost", "Error"), rows)
    if isinstance(ours, Absent) or isinstance(theirs, Absent):
        return math.nan
    return theirs.seconds / ours.seconds


def run() -> Report:
    report = Report("Lead times and backorders")
    report.say(
        "qrgap sizes its own box and proves its answer to 1e-9. Storm is told that the position "
        f"stays within {_STORM_TOP}, and its time includes building the automaton."
    )
    keys = example_keys("lead-time")
    lead = race(report, "lead-time.toml", keys, "Storm", "by_storm_automaton", top=_STORM_TOP)
    report.at_least("Lead over Storm", lead, 20, factor)
    report.at_least("Lead over Storm (the aim)", lead, 100, factor)
    lead = race(report, "Backorders at λ·L = 1,000", _ONE_SUPPLIER, "stockpyl", "by_stockpyl")
    report.at_least("Lead over stockpyl", lead, 100, factor)

    progress("lead-time-large.toml")
    keys = example_keys("lead-time-large")
    large = measure(f"{__name__}:job", {"keys": keys}, {"keys": keys | _LITTLE})
    seconds = peak = math.nan
    if isinstance(large, Absent):
        report.say(f"lead-time-large.toml: {report.absent('lead-time-large.toml', large)}.")
    else:
        seconds, peak, facts = large.seconds, large.peak_memory, large.facts
        report.say(
            f"lead-time-large.toml has {facts['states']:,} states, and costs {facts['cost']:.9f}."
        )
    report.at_most("Time, lead-time-large.toml", seconds, 30, duration)
    report.at_most("Peak memory, lead-time-large.toml", peak, 2e9, memory)
    return report

"""Two sites: the optimum beside Storm, and the whole job with the sharing rule."""

from __future__ import annotations

import math
from typing import Any

from benchmarks.job import Job
from benchmarks.measure import Absent, measure
from benchmarks.problems import example_keys
from benchmarks.report import Report, duration, factor, memory, progress
from benchmarks.sections.lead_times import race

_STORM_TOP = 75  # The optimal policy's stock reaches 71.
_SMALL = {
    "demand_rate": 144,
    "disruption_rate": 9,
    "recovery_rate": 12,
    "holding_cost": 1,
    "secondary_fixed_cost": 100,
    "transfer_fixed_cost": 10,
    "sites": [{"name": "north"}, {"name": "south", "demand_rate": 48}],
}
_LITTLE = _SMALL | {"demand_rate": 20, "secondary_fixed_cost": 10}


def job(keys: dict[str, Any]) -> Job:
    import qrgap

    def facts(found: qrgap.Comparison) -> dict[str, Any]:
        assert found.rule is not None
        assert found.rule.gap_bounds is not None
        states = len(found.optimal.relative_values)
        return {"cost": found.optimal.cost, "states": states, "gap": found.rule.gap_bounds[1]}

    return Job(lambda: qrgap.compare(qrgap.Network(**keys)), facts)


def _percent(gap: float) -> str:
    return f"{gap:.2%}"


def _whole_job(report: Report, title: str, keys: dict[str, Any], limits: dict[str, int]) -> None:
    progress(f"qrgap.compare on {title}")
    found = measure(f"{__name__}:job", {"keys": keys}, {"keys": _LITTLE}, budget=120)
    seconds = peak = gap = math.nan
    if isinstance(found, Absent):
        report.say(f"{title}: {report.absent(title, found)}.")
    else:
        seconds, peak, gap = found.seconds, found.peak_memory, found.facts["gap"]
        states, cost = found.facts["states"], found.facts["cost"]
        report.say(f"**{title}:** {states:,} states, and an optimal cost of {cost:.9f}.")
    for ending, limit in limits.items():
        report.at_most(f"Time with the rule, {title}{ending}", seconds, limit, duration)
    report.at_most(f"Peak memory, {title}", peak, 2e9, memory)
    report.at_most(f"Gap of the sharing rule, {title}", gap, 0.01, _percent)


def run() -> Report:
    report = Report("Two sites")
    report.say(
        "The race is for the optimum alone. Storm is told that each stock stays within "
        f"{_STORM_TOP}, and its time includes building the automaton. The targets' times are those "
        "of `qrgap.compare`: the optimum, each site alone, and the search for a sharing rule."
    )
    title = "λ = 144 and 48"
    lead = race(report, title, _SMALL, "Storm", "by_storm_sites", top=_STORM_TOP)
    report.at_least("Lead over Storm", lead, 1, factor)
    _whole_job(report, title, _SMALL, {"": 2})
    _whole_job(
        report, "two-hospitals.toml", example_keys("two-hospitals"), {"": 60, " (the aim)": 10}
    )
    return report

"""Two sites: the optimum beside Storm, and the whole job with the sharing rule."""

from __future__ import annotations

import math
import random
import statistics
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
_SAMPLE = 30
_FORMS = ("Each site alone", "The rule with no options", "The rule")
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


def _sample(seed: int) -> dict[str, Any]:
    """Return two sites of modest size, whose costs often differ."""
    rng = random.Random(seed)
    emergency = rng.choice([20, 50, 100])
    sites = [
        {
            "name": name,
            "demand_rate": rng.choice([8, 15, 30, 40]),
            "holding_cost": rng.choice([1, 1, 1, 2]),
            "secondary_fixed_cost": emergency * rng.choice([1, 1, 1, 3]),
            "primary_fixed_cost": rng.choice([0, 0, 3]),
        }
        for name in ("north", "south")
    ]
    return {
        "sites": sites,
        "disruption_rate": rng.choice([1, 3, 9]),
        "recovery_rate": rng.choice([4, 12]),
        "transfer_fixed_cost": rng.choice([0, 1, 3, 10]),
        "transfer_unit_cost": rng.choice([0, 0, 0.2, 1]),
    }


def forms_job(count: int) -> Job:
    import qrgap
    from qrgap.policies.sharing.search import sharing_rule

    def run() -> dict[str, Any]:
        gaps = []
        for seed in range(count):
            network = qrgap.Network(**_sample(seed))
            found = qrgap.compare(network, [sharing_rule(network, options=False)])
            assert found.alone is not None
            assert found.rule is not None
            gaps.append((found.alone.gap, found.policies[0].gap, found.rule.gap))
        return dict(zip(_FORMS, zip(*gaps, strict=True), strict=True))

    return Job(run, dict)


def _forms(report: Report) -> None:
    progress("the forms of the sharing rule")
    found = measure(f"{__name__}:forms_job", {"count": _SAMPLE}, {"count": 1}, budget=180)
    if isinstance(found, Absent):
        report.say(f"The sample: {report.absent('the sample of networks', found)}.")
        return
    report.say(f"**Gaps on {_SAMPLE} seeded pairs of sites.**")
    rows = [
        [form, _percent(statistics.median(gaps)), _percent(max(gaps))]
        for form, gaps in found.facts.items()
    ]
    report.table(("Policy", "Median gap", "Largest gap"), rows)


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
    _forms(report)
    return report

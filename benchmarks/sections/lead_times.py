"""Warm `qrgap.solve` with lead times and with backorders, beside a peer for each, and a sample."""

from __future__ import annotations

import json
import math
import statistics
import time
from functools import partial
from typing import Any, NamedTuple

from benchmarks.job import Job
from benchmarks.measure import BUDGET, Absent, in_turns, measure
from benchmarks.problems import PEER_TOLERANCE, example_keys
from benchmarks.report import Report, duration, factor, fraction, memory, progress
from benchmarks.sample import LEAD_TIME_SEED, LEAD_TIME_SIZE, lead_time_keys
from benchmarks.sections.peers import error
from benchmarks.sections.whole_job import percentile
from benchmarks.stress.trial import CRASHED
from benchmarks.stress.watchdog import watched
from benchmarks.worker import peak_memory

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
_SEARCH_SECONDS = 10
_LITTLE = {"demand_rate": 20, "secondary_fixed_cost": 10}


def job(keys: dict[str, Any]) -> Job:
    import qrgap
    from qrgap.ctmc.systems.backorders import lead_time_demand
    from qrgap.ctmc.systems.kinds import system_from_keys

    def run() -> qrgap.Solution:
        lead_time_demand.cache_clear()  # A repeated run must not be spared this work.
        return qrgap.solve(system_from_keys(keys))

    def facts(found: qrgap.Solution) -> dict[str, Any]:
        return {"lower": found.lower_bound, "upper": found.upper_bound, "cost": found.cost}

    return Job(run, facts)


def whole_answer(keys: dict[str, Any]) -> Job:
    """Return the job of the optimum, the best rules and the text that `qrgap solve` prints."""
    import qrgap

    def run() -> tuple[qrgap.Comparison, str]:
        result = qrgap.compare(qrgap.Model(**keys))
        return result, str(result)

    def facts(found: tuple[qrgap.Comparison, str]) -> dict[str, Any]:
        result, _ = found
        rules = [rule for rule in (result.best_qr, result.best_qr_no_top_up) if rule is not None]
        proved = bool(rules) and all(rule.proved for rule in rules)
        return {"cost": result.optimal.cost, "proved": proved}

    return Job(run, facts)


class Sampled(NamedTuple):
    """How one model of the sample went. One that was refused or stopped has the defaults."""

    seconds: float = math.inf  # For the optimum.
    searches: int = 1
    proved: int = 0
    peak_memory: float = 0.0  # Of the process so far.


def _sample_trial(number: int) -> tuple[str, str]:
    import qrgap

    model = qrgap.Model(**lead_time_keys(number))
    try:
        start = time.perf_counter()
        qrgap.solve(model)
        seconds = time.perf_counter() - start
        result = qrgap.compare(model, time_limit=_SEARCH_SECONDS)
    except (qrgap.InputError, qrgap.ConvergenceError) as refusal:
        return "refused", str(refusal)
    rules = result.best_qr, result.best_qr_no_top_up
    proved = sum(rule is not None and rule.proved for rule in rules)
    searches = 2 if model.primary_fixed_cost else 1
    return "", json.dumps(Sampled(seconds, searches, proved, peak_memory()))


def _warm_up() -> None:
    import qrgap

    for number in range(3):
        qrgap.compare(qrgap.Model(**lead_time_keys(number)).replace(**_LITTLE))


def _report_sample(report: Report) -> None:
    progress(f"{LEAD_TIME_SIZE} sampled models with a lead time")
    sample = []
    for number, fault, details in watched(_sample_trial, range(LEAD_TIME_SIZE), BUDGET, _warm_up):
        sample.append(Sampled() if fault else Sampled(*json.loads(details)))
        if fault:
            report.say(f"Model {number} of the sample: {fault}. {details}")
        if fault == CRASHED:
            report.failures.append(f"On model {number} of the sample, {details}")
    seconds = [each.seconds for each in sample]
    searches, proved = sum(each.searches for each in sample), sum(each.proved for each in sample)
    report.say(
        f"**The sample** is {LEAD_TIME_SIZE} models from benchmarks/sample.py, with the seed "
        f"{LEAD_TIME_SEED}. The median optimum takes {duration(statistics.median(seconds))}. Of "
        f"{searches} searches, {proved} are proved within {_SEARCH_SECONDS} s."
    )

    def percent(share: float) -> str:
        return f"{share:.0%}"

    report.at_most("Sample: models with no answer", seconds.count(math.inf), 0, str)
    report.at_most("Sample: 95th percentile of the optima", percentile(seconds, 95), 3, duration)
    report.at_most("Sample: slowest optimum", max(seconds), 30, duration)
    report.at_least("Sample: searches proved", proved / searches, 0.8, percent)
    report.at_least("Sample: searches proved (the aim)", proved / searches, 0.99, percent)
    report.at_most("Sample: peak memory", max(each.peak_memory for each in sample), 5e8, memory)


def _report_whole_answer(report: Report, name: str, most_seconds: float) -> None:
    title, keys = f"{name}.toml", example_keys(name)
    progress(f"the whole answer for {title}")
    found = measure(f"{__name__}:whole_answer", {"keys": keys}, {"keys": keys | _LITTLE})
    seconds = peak = math.nan
    if isinstance(found, Absent):
        report.say(f"{title}: {report.absent(title, found)}.")
    else:
        seconds, peak = found.seconds, found.peak_memory
        report.say(f"The optimum of {title} costs {found.facts['cost']:.9f}.")
        if not found.facts["proved"]:
            report.failures.append(f"A search on {title} ended without a proof.")
    report.at_most(f"Time of the whole answer, {title}", seconds, most_seconds, duration)
    report.at_most(f"Peak memory, {title}", peak, 5e8, memory)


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
    report.at_least("Lead over Storm", lead, 100, factor)
    report.at_least("Lead over Storm (the aim)", lead, 300, factor)
    lead = race(report, "Backorders at λ·L = 1,000", _ONE_SUPPLIER, "stockpyl", "by_stockpyl")
    report.at_least("Lead over stockpyl", lead, 100, factor)

    _report_whole_answer(report, "lead-time", 2)
    _report_whole_answer(report, "lead-time-large", 15)
    _report_sample(report)
    return report

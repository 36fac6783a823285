"""Warm `qrgap.solve` beside general solvers, on the same three models."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from benchmarks.measure import NOT_INSTALLED, Absent, Measurement, in_turns, measure
from benchmarks.problems import LEVELS, PEER_TOLERANCE, example, example_keys
from benchmarks.report import Report, duration, factor, fraction, memory, progress

# Each peer's module in `solvers`, and its options.
PEERS: dict[str, tuple[str, dict[str, Any]]] = {
    "QuantEcon": ("by_quantecon", {}),
    "Storm": ("by_storm", {}),
    "HiGHS, simplex": ("by_highs", {"method": "highs-ds"}),
    "HiGHS, interior point": ("by_highs", {"method": "highs-ipm"}),
    "mdpsolver": ("by_mdpsolver", {}),
    "pymdptoolbox": ("by_pymdptoolbox", {}),
}
_LEADS = {"small": 10, "medium": 30, "large": 300}
_AGREEMENT = 10 * PEER_TOLERANCE
_HEADER = ("Solver", "Time", "Time / fastest peer's", "Peak memory", "Added", "Cost", "Error")

Results = dict[str, Measurement | Absent]


def error(cost: float, lower: float, upper: float) -> float:
    """Return how far `cost` lies outside the bounds, as a fraction of them."""
    return max(lower - cost, cost - upper, 0) / upper if math.isfinite(cost) else math.inf


def _race(name: str) -> Results:
    progress(f"the solvers on the {name} model")
    ours = {"keys": example_keys(name)}, {"keys": example_keys("small")}
    jobs = {"qrgap": partial(measure, "benchmarks.solvers.by_qrgap:job", *ours)}
    for peer, (module, options) in PEERS.items():
        theirs = options | {"name": name}, options | {"name": "small"}
        jobs[peer] = partial(measure, f"benchmarks.solvers.{module}:job", *theirs)
    return in_turns(jobs)


def judge(report: Report, name: str, results: Results) -> None:
    """Add one model's table, its targets, and a failure for each answer that disagrees."""
    ours = results["qrgap"]
    if isinstance(ours, Absent):
        report.failures.append(f"qrgap on the {name} model: {ours.reason}")
        return
    lower, upper = ours.facts["lower"], ours.facts["upper"]
    if error(example(name).known_cost, lower, upper) > 1e-9:
        report.failures.append(f"qrgap's bounds on the {name} model miss the reference value.")
    times = {
        peer: result.seconds
        for peer, result in results.items()
        if peer != "qrgap" and isinstance(result, Measurement)
    }
    fastest = min(times.values(), default=math.nan)

    rows = []
    for solver, result in results.items():
        if isinstance(result, Absent):
            rows.append([solver, report.absent(f"{solver} on the {name} model", result)])
            continue
        cost = result.facts["cost"]
        off = error(cost, lower, upper)
        if off > _AGREEMENT:
            report.failures.append(
                f"{solver} gives {cost:.12g} for the {name} model, "
                f"and qrgap's bounds are {lower:.12g} and {upper:.12g}."
            )
        ratio = factor(result.seconds / fastest) if times else ""
        sizes = memory(result.peak_memory), memory(result.added_memory)
        rows.append([solver, duration(result.seconds), ratio, *sizes, f"{cost:.9f}", fraction(off)])
    report.say(
        f"**The {name} model.** The peers get {LEVELS[name]:,} stock levels. "
        f"qrgap's bounds have a relative width of {fraction((upper - lower) / upper)}."
    )
    report.table(_HEADER, rows)

    # A peer that is not installed might have been the fastest.
    lead = math.nan if NOT_INSTALLED in results.values() else fastest / ours.seconds
    report.at_least(f"Lead over the fastest peer, {name}", lead, _LEADS[name], factor)
    if name == "large":
        report.at_least("Lead over the fastest peer, large (the aim)", lead, 1000, factor)
        pair = (time for peer, time in times.items() if peer.startswith(("HiGHS", "pymdptoolbox")))
        absent = results["pymdptoolbox"] == NOT_INSTALLED
        lead = math.nan if absent else min(pair, default=math.nan) / ours.seconds
        report.at_least("Lead over HiGHS and pymdptoolbox, large", lead, 100, factor)


def run() -> Report:
    report = Report("Beside general solvers")
    report.say(
        "qrgap gets a `Model`, sizes its own grid and proves its answer to 1e-9. Each peer gets "
        "a ready sparse MDP with about two actions per state, and is told how many stock levels "
        "suffice and that the secondary supplier is used only at stock 0. Writing that MDP is not "
        f"timed. Iterative peers are asked for {PEER_TOLERANCE:g}. QuantEcon has no average-cost "
        "criterion, and discounts by 1 − 1e-9. Error is the relative distance outside qrgap's "
        f"bounds, and above {_AGREEMENT:g} the benchmark fails."
    )
    for name in LEVELS:
        judge(report, name, _race(name))
    return report

"""How the time and memory of `qrgap.solve` grow with the model."""

from __future__ import annotations

import math

from benchmarks.measure import Absent, Measurement, measure
from benchmarks.problems import example_keys
from benchmarks.report import Report, duration, factor, fraction, memory, progress

_POWERS = range(2, 8)
_SECONDS = {6: 0.2, 7: 1.0}

# Less added memory than this is hidden by what the process had freed, and gives no ratio.
_MEMORY_FLOOR = 2e6
_HEADER = ("λ", "States", "Time", "Peak memory", "Added", "Width", "Time growth", "Memory growth")


def per_tenfold(ratio: float, size_ratio: float) -> float:
    """Return the growth for ten times the size, from `ratio` for `size_ratio` times the size."""
    return float(ratio ** (1 / math.log10(size_ratio)))


def _growth(before: Measurement | Absent, after: Measurement) -> tuple[float, float]:
    if isinstance(before, Absent):
        return math.nan, math.nan
    states = after.facts["states"] / before.facts["states"]
    seen = before.added_memory >= _MEMORY_FLOOR
    added = after.added_memory / before.added_memory if seen else math.nan
    return per_tenfold(after.seconds / before.seconds, states), per_tenfold(added, states)


def run() -> Report:
    report = Report("Growth with the demand rate")
    report.say(
        "`qrgap.solve` with K = 10000, μ = 9, α = 12 and h = 1. Width is that of the bounds, "
        "relative to the cost. Growth is from the row above, scaled to ten times the states. For "
        f"memory it is that of the added memory, from {memory(_MEMORY_FLOOR)} up."
    )
    keys = example_keys("large")
    rows, growths = [], []
    before: Measurement | Absent = Absent("the first row")
    for power in _POWERS:
        label = f"λ = 1e{power}"
        progress(label)
        sized = keys | {"demand_rate": 10**power}
        result = measure("benchmarks.solvers.by_qrgap:job", {"keys": sized}, {"keys": keys})
        seconds = width = peak = math.nan
        if isinstance(result, Absent):
            report.failures.append(f"qrgap at {label}: {result.reason}")
            rows.append([f"1e{power}", result.reason])
        else:
            facts, seconds, peak = result.facts, result.seconds, result.peak_memory
            width = (facts["upper"] - facts["lower"]) / facts["cost"]
            growths.append(_growth(before, result))
            cells = [f"1e{power}", f"{facts['states']:,}", duration(seconds), memory(peak)]
            cells += [memory(result.added_memory), fraction(width)]
            rows.append(cells + ["" if math.isnan(each) else factor(each) for each in growths[-1]])
        before = result
        if power in _SECONDS:
            report.at_most(f"Time, {label}", seconds, _SECONDS[power], duration)
            report.at_most(f"Width, {label}", width, 1e-9, fraction)
        if power == _POWERS[-1]:
            report.at_most(f"Peak memory, {label}", peak, 1e9, memory)
    report.table(_HEADER, rows)
    for column, what in enumerate(("time", "memory")):
        known = (each[column] for each in growths if not math.isnan(each[column]))
        report.at_most(f"Greatest {what} growth", max(known, default=math.nan), 15, factor)
    return report

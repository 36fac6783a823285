"""How the time and memory of `qrgap.solve` grow with the model."""

from __future__ import annotations

import math
from functools import partial

from benchmarks.measure import Absent, Measurement, in_turns, measure
from benchmarks.problems import example_keys
from benchmarks.report import Report, duration, factor, figure, fraction, memory, progress

_POWERS = range(2, 8)
_SECONDS = {6: 0.2, 7: 1.0}
_COLUMNS = ("λ", "States", "Time", "Peak memory", "Allocated", "Width")
_GROWING = ("Time", "Memory")


def per_tenfold(ratio: float, size_ratio: float) -> float:
    """Return the growth for ten times the size, from `ratio` for `size_ratio` times the size."""
    return float(ratio ** (1 / math.log10(size_ratio)))


def _growth(earlier: list[Measurement], last: Measurement) -> tuple[float, ...]:
    """Return the growth of time and of memory, or nothing if no earlier model is small enough."""
    # Scaling up from a shorter span would magnify the noise.
    for first in reversed(earlier):
        if (states := last.facts["states"] / first.facts["states"]) >= 10:
            allocated = last.facts["allocated"] / first.facts["allocated"]
            return per_tenfold(last.seconds / first.seconds, states), per_tenfold(allocated, states)
    return ()


def run() -> Report:
    report = Report("Growth with the demand rate")
    report.say(
        "`qrgap.solve` with K = 10000, μ = 9, α = 12 and h = 1. Width is that of the bounds, "
        "relative to the cost. Allocated is the most that the solver held at once. Growth is in "
        "time and in allocated memory, from the nearest row with at most a tenth of the states, "
        "scaled to exactly ten times the states."
    )
    keys = example_keys("large")
    rows, growths = [], []
    earlier: list[Measurement] = []
    progress("the growth with λ")
    sized = {power: {"keys": keys | {"demand_rate": 10**power}} for power in _POWERS}
    solve = partial(measure, "benchmarks.solvers.by_qrgap:job", warm_up={"keys": keys})
    for power, result in in_turns({p: partial(solve, sized[p]) for p in _POWERS}).items():
        label = f"λ = 1e{power}"
        seconds = width = peak = math.nan
        if isinstance(result, Absent):
            report.failures.append(f"qrgap at {label}: {result.reason}")
            rows.append([f"1e{power}", result.reason])
        else:
            facts, seconds, peak = result.facts, result.seconds, result.peak_memory
            width = (facts["upper"] - facts["lower"]) / facts["cost"]
            growths.append(_growth(earlier, result))
            earlier.append(result)
            cells = [f"1e{power}", f"{facts['states']:,}", duration(seconds), memory(peak)]
            cells += [f"{figure(facts['allocated'] / 1e6)} MB", fraction(width)]
            rows.append(cells + [factor(each) for each in growths[-1]])
        if power in _SECONDS:
            report.at_most(f"Time, {label}", seconds, _SECONDS[power], duration)
            report.at_most(f"Width, {label}", width, 1e-9, fraction)
        if power == _POWERS[-1]:
            report.at_most(f"Peak memory, {label}", peak, 1e9, memory)
    report.table([*_COLUMNS, *(f"{what} growth" for what in _GROWING)], rows)
    for column, what in enumerate(_GROWING):
        known = (each[column] for each in growths if each)
        report.at_most(f"{what} growth, at its greatest", max(known, default=math.nan), 15, factor)
    return report

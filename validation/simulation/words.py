"""A simulation in words and tables, with as many digits as its errors allow."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from qrgap.ctmc.display import Card, Rows
from qrgap.ctmc.numerics.formatting import ceiling, floor, number
from qrgap.validation.simulation.estimates import NEVER_VARIED, Estimate, PolicyEstimate
from qrgap.validation.simulation.runs import Simulation

_COLUMNS = "Standard error", "95% interval"


def _cells(estimate: Estimate) -> list[str]:
    """Return the cost, its standard error and its interval, to the error's second digit."""

    def digits(value: float) -> int:
        error = max(estimate.standard_error, 1e-7 * abs(estimate.cost))
        if not (value and error):
            return 2
        whole_digits = math.floor(math.log10(abs(value))) + 1
        return max(2, min(whole_digits, 12), whole_digits - math.floor(math.log10(error)) + 1)

    cost = number(estimate.cost, digits(estimate.cost))
    if estimate.interval is None:
        return [cost, "-", "none"]
    low, high = estimate.interval
    interval = f"{floor(low, digits(low))} to {ceiling(high, digits(high))}"
    return [cost, number(estimate.standard_error, 2), interval]


def _with_interval(value: float, interval: tuple[float, float] | None) -> list[str]:
    """Return an estimate and its interval, to the second digit of the interval's reach."""
    if interval is None:
        return [number(value, 3), "none"]
    low, high = interval
    if not value or low == high:
        return [number(value), f"{number(low)} to {ceiling(high, 2)}"]
    digits = math.floor(math.log10(value)) - math.floor(math.log10((high - low) / 2)) + 2
    digits = min(max(digits, 2), 9)
    return [number(value, digits), f"{floor(low, digits)} to {ceiling(high, digits)}"]


def _verdict(estimate: PolicyEstimate, target: float) -> str:
    verb, interval = "meets" if estimate.meets_target else "misses", estimate.fill_rate_interval
    said = f"the fill rate target of {number(target)}"
    if interval and not interval[0] <= target <= interval[1]:
        return f"{estimate.name} {verb} {said}, over its whole interval."
    why = "the target is inside its interval" if interval else "it has no interval"
    return f"The estimate for {estimate.name} {verb} {said}, but {why}."


def _tables(run: Simulation) -> Iterator[Rows]:
    for head, estimates in (
        ("Cost", run.policies),
        (f"Less {run.policies[0].name}", run.differences),
    ):
        if estimates:
            yield [["Policy", head, *_COLUMNS], *([e.name, *_cells(e)] for e in estimates)]
    if run._site.stock_outs != "served":
        header = ["Policy", "Fill rate", "95% interval", "Cost of stock-outs", "95% interval"]
        rows = (
            [
                each.name,
                *_with_interval(each.fill_rate, each.fill_rate_interval),
                *_with_interval(each.stock_out_cost, each.stock_out_cost_interval),
            ]
            for each in run.policies
        )
        yield [header, *rows]


def _doubts(run: Simulation) -> list[str]:
    doubts = [
        (f"No interval for {what}{estimate.name}: {doubt}.", doubt != NEVER_VARIED)
        for what, estimates in (("", run.policies), ("the difference of ", run.differences))
        for estimate in estimates
        for doubt in estimate.doubts
    ]
    doubts += [
        (f"No interval for the stock-outs of {each.name}: they are rare or slow.", True)
        for each in run.policies
        if each.interval and not (each.fill_rate_interval and each.stock_out_cost_interval)
    ]
    remedy = ["The run is too short. Raise --horizon."] * any(short for _, short in doubts)
    return [line for line, _ in doubts] + remedy


def _settings(run: Simulation, sources: Mapping[str, str]) -> list[str]:
    notes = [
        f"Seed {run.seed}, horizon {number(run.horizon)}, {run.policies[0].events:,} events"
        + (
            " for the first policy. All met the same outages and demands."
            if run.differences
            else "."
        )
    ]
    for side, law in run.durations.items():
        mean, cv = (number(float(law[key]), 4) for key in ("mean", "cv"))
        notes.append(
            f"{side.capitalize().replace('_', ' ')} times: {law['kind']}, mean {mean}, cv {cv}."
        )
        notes += [sources[side]] if side in sources else []
    if run.durations:
        own = "exponential" if run._site.is_simple else "exponential or Erlang"
        notes.append(f"A named policy is the one for the model's own, {own} times.")
    return [*notes, *run.notes]


def simulation_card(run: Simulation, sources: Mapping[str, str]) -> Card:
    """Return what ``qrgap simulate`` prints. `sources` say where each side's times were read."""
    first, target = run.policies[0], run._site.fill_rate_target
    cost, _, interval = _cells(first)
    trust = f"95% confidence interval {interval}" if first.interval else "too short a run to trust"
    verdicts = [_verdict(each, target) for each in run.policies] if target else []
    notes = [line for part in (verdicts, _doubts(run)) if part for line in (*part, "")]
    rows, *more = _tables(run)
    return Card(
        headline=[f"{first.name} costs about {cost} ({trust})."],
        rows=rows,
        more_tables=more,
        notes=notes + _settings(run, sources),
    )


def estimate_card(estimate: Estimate) -> Card:
    """Return one simulated cost, or difference of costs."""
    rows = [["Policy", "Estimate", *_COLUMNS], [estimate.name, *_cells(estimate)]]
    return Card(rows=rows, notes=[f"No interval: {doubt}." for doubt in estimate.doubts])

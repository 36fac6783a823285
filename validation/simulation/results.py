"""What a simulation found, and how it prints: with as many digits as its errors allow.

A *doubt* is a reason for giving no confidence interval. A `Card` is text in parts, to be laid out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from qrgap.ctmc.display import Card, Displayed, Rows
from qrgap.ctmc.numerics.formatting import ceiling, floor, number
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem

Interval = tuple[float, float]
# The one doubt that a longer run is not expected to remove.
NEVER_VARIED = "the difference never varied, so the run cannot tell how rarely it might"
# The fill rate's interval where demand is always served.
ALWAYS_SERVED = (1.0, 1.0)


class PathStep(Protocol):
    """A row of a sample path: a named tuple that starts with `time` and `event`."""

    def _asdict(self) -> Mapping[str, object]: ...


@dataclass(frozen=True)
class Estimate(Displayed):
    """A simulated cost, or difference of costs, per unit of time.

    Attributes
    ----------
    name : str
        The policy's label.
    cost, standard_error : float
        The standard error may be far too small if there are `doubts`.
    interval : (float, float) or None
        A 95% confidence interval, or None if the run is too short for one. It is 2.04 standard
        errors each way, plus an allowance for any kind of event that was seldom or never seen.
    doubts : tuple of str
        Why there is no interval.
    """

    name: str
    cost: float
    standard_error: float
    interval: Interval | None
    doubts: tuple[str, ...]

    def _card(self) -> Card:
        header = ["Policy", "Estimate", "Standard error", "95% interval"]
        notes = [f"No interval: {doubt}." for doubt in self.doubts]
        return Card(rows=[header, [self.name, *_cost_cells(self)]], notes=notes)


@dataclass(frozen=True, kw_only=True)
class RunFigures:
    """What one policy's run measured besides its cost. `PolicyEstimate` describes the fields."""

    events: int = field(repr=False)
    path: tuple[PathStep, ...] = field(repr=False)
    parts: Mapping[str, float] = field(repr=False, hash=False)
    means: Mapping[str, float] = field(repr=False, hash=False)
    action_rates: Mapping[str, float] = field(repr=False, hash=False)
    holding_cost: float | None = field(default=None, repr=False)
    waste_cost: float | None = field(default=None, repr=False)
    ordering_cost: float | None = field(default=None, repr=False)
    stock_out_cost: float | None = field(default=None, repr=False)
    transfer_cost: float | None = field(default=None, repr=False)
    mean_stock: float | None = field(default=None, repr=False)
    primary_order_rate: float | None = field(default=None, repr=False)
    secondary_order_rate: float | None = field(default=None, repr=False)
    transfer_rate: float | None = field(default=None, repr=False)
    fill_rate: float | None = field(default=None, repr=False)
    fill_rate_interval: Interval | None = field(default=None, repr=False)
    stock_out_cost_interval: Interval | None = field(default=None, repr=False)
    meets_target: bool | None = field(default=None, repr=False)


@dataclass(frozen=True)
class PolicyEstimate(RunFigures, Estimate):
    """An `Estimate` of a policy's cost, with its parts as in `Evaluation`, and its sample path.

    Attributes
    ----------
    policy : policy
    events : int
        The events that were simulated, those of the warm-up included.
    path : tuple of named tuples
        The first events, if `simulate` was asked for them.
    parts, means, action_rates : mapping of str to float
        In the system's own names: the parts of the cost, the average of each stock or variable,
        and how often each action is taken per unit of time.
    holding_cost, waste_cost, ordering_cost, stock_out_cost, transfer_cost : float
        They add up to `cost`. In a `Network` they are sums over the sites. For a `System`, these
        and all that follow are None.
    mean_stock, primary_order_rate, secondary_order_rate, transfer_rate : float
    fill_rate : float
        The share of demanded units that were served at once.
    fill_rate_interval, stock_out_cost_interval : (float, float) or None
        Their 95% confidence intervals, or None if the run is too short for them.
    meets_target : bool or None
        Whether the estimate `fill_rate` meets the model's `fill_rate_target`, if there is one.
        Where `fill_rate_interval` holds the target, another seed may well say otherwise.
    """

    policy: Policy = field(repr=False)


@dataclass(frozen=True, eq=False)
class Simulation(Displayed):
    """Policies run on the same random numbers.

    Attributes
    ----------
    cost, standard_error, interval
        Those of the first policy.
    policies : tuple of PolicyEstimate
        In the order given. If "optimal" mixes two policies to meet a fill rate target, the one that
        meets it alone stands in its place, and the other comes last.
    differences : tuple of Estimate
        The cost of each later policy less that of the first.
    seed : int
    horizon : float
        The time over which costs were averaged. The warm-up is extra.
    durations : dict
        The kind, mean and cv of the "up", "down", "primary_lead" and "secondary_lead" times. Those
        that follow the model's own law are left out.
    notes : tuple of str
        What else a reader of the costs must know.
    fill_rate_target : float or None
        The model's, if it has one.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> run = qrgap.simulate(model, ["optimal", qrgap.QRPolicy(q1=5, q2=20, r1=3)], horizon=1000)
    >>> run.differences[0].interval[0] > 0  # The rule is dearer.
    True
    """

    model: AnySystem = field(repr=False)
    policies: tuple[PolicyEstimate, ...]
    differences: tuple[Estimate, ...]
    seed: int
    horizon: float
    durations: dict[str, dict[str, str | float]]
    notes: tuple[str, ...] = field(default=(), repr=False)
    fill_rate_target: float | None = field(default=None, repr=False)

    @property
    def cost(self) -> float:
        return self.policies[0].cost

    @property
    def standard_error(self) -> float:
        return self.policies[0].standard_error

    @property
    def interval(self) -> Interval | None:
        return self.policies[0].interval

    def _card(self) -> Card:
        return simulation_card(self, {})


def is_too_short(run: Simulation) -> bool:
    """Return whether some interval is missing that a longer run could give."""
    if any(_lacks_stock_out_intervals(estimate) for estimate in run.policies):
        return True
    return any(set(each.doubts) - {NEVER_VARIED} for each in (*run.policies, *run.differences))


def _lacks_stock_out_intervals(estimate: PolicyEstimate) -> bool:
    intervals = estimate.fill_rate_interval, estimate.stock_out_cost_interval
    return estimate.fill_rate is not None and None in intervals


def simulation_card(run: Simulation, sources: Mapping[str, str]) -> Card:
    """Return what ``qrgap simulate`` prints. `sources` say where observed times were read."""
    first = run.policies[0]
    cost, _, interval = _cost_cells(first)
    trust = f"95% confidence interval {interval}" if first.interval else "too short a run to trust"
    notes = []
    for paragraph in (list(_target_verdicts(run)), list(_missing_intervals(run))):
        if paragraph:
            notes += [*paragraph, ""]
    costs, *more_tables = _tables(run)
    return Card(
        headline=[f"{first.name} costs about {cost} ({trust})."],
        rows=costs,
        more_tables=more_tables,
        notes=[*notes, *_settings(run, sources), *run.notes],
    )


def _tables(run: Simulation) -> Iterator[Rows]:
    """Yield the costs, any differences, any stock-outs, and the parts of the costs."""
    first = run.policies[0]
    for title, estimates in (("Cost", run.policies), (f"Less {first.name}", run.differences)):
        if estimates:
            rows = [[each.name, *_cost_cells(each)] for each in estimates]
            yield [["Policy", title, "Standard error", "95% interval"], *rows]

    if first.fill_rate is not None and first.fill_rate_interval != ALWAYS_SERVED:
        rows = [["Policy", "Fill rate", "95% interval", "Cost of stock-outs", "95% interval"]]
        for each in run.policies:
            fill_rate = _with_interval(each.fill_rate or 0.0, each.fill_rate_interval)
            cost = _with_interval(each.stock_out_cost or 0.0, each.stock_out_cost_interval)
            rows.append([each.name, *fill_rate, *cost])
        yield rows

    rows = []
    for part in first.parts:
        costs = [each.parts[part] for each in run.policies]
        if any(costs):
            rows.append([part, *(number(cost, 3) for cost in costs)])
    if rows:
        yield [["Part of the cost", *(each.name for each in run.policies)], *rows]


def _cost_cells(estimate: Estimate) -> list[str]:
    """Return the cost, its standard error and its interval, to the error's second digit."""
    error = max(estimate.standard_error, 1e-7 * abs(estimate.cost))  # A constant gets 9 digits.

    def digits(value: float) -> int:
        if value == 0 or error == 0:
            return 2
        whole_digits = math.floor(math.log10(abs(value))) + 1
        return max(2, min(whole_digits, 12), whole_digits - math.floor(math.log10(error)) + 1)

    cost = number(estimate.cost, digits(estimate.cost))
    if estimate.interval is None:
        return [cost, "-", "none"]
    low, high = estimate.interval
    interval = f"{floor(low, digits(low))} to {ceiling(high, digits(high))}"
    return [cost, number(estimate.standard_error, 2), interval]


def _with_interval(value: float, interval: Interval | None) -> list[str]:
    """Return an estimate and its interval, to the second digit of half the interval's width."""
    if interval is None:
        return [number(value, 3), "none"]
    low, high = interval
    if value == 0 or low == high:
        return [number(value), f"{number(low)} to {ceiling(high, 2)}"]
    digits = math.floor(math.log10(value)) - math.floor(math.log10((high - low) / 2)) + 2
    digits = min(max(digits, 2), 9)
    return [number(value, digits), f"{floor(low, digits)} to {ceiling(high, digits)}"]


def _target_verdicts(run: Simulation) -> Iterator[str]:
    """Yield for each policy whether it meets the fill rate target, and how surely."""
    target = run.fill_rate_target
    if target is None:
        return
    for each in run.policies:
        verb = "meets" if each.meets_target else "misses"
        claim = f"{each.name} {verb} the fill rate target of {number(target)}"
        if each.fill_rate_interval is None:
            yield f"The estimate for {claim}, but it has no confidence interval."
        elif each.fill_rate_interval[0] <= target <= each.fill_rate_interval[1]:
            yield f"The estimate for {claim}, but the target is inside its confidence interval."
        else:
            yield f"{claim}, over its whole confidence interval."


def _missing_intervals(run: Simulation) -> Iterator[str]:
    """Yield why each missing interval is missing, and then the remedy."""
    for each in run.policies:
        for doubt in each.doubts:
            yield f"No interval for {each.name}: {doubt}."
        if each.interval and _lacks_stock_out_intervals(each):
            yield (
                f"No interval for the stock-outs of {each.name}: the run has too few separate ones."
            )
    for difference in run.differences:
        for doubt in difference.doubts:
            yield f"No interval for the difference of {difference.name}: {doubt}."
    if is_too_short(run):
        yield "The run is too short. Raise --horizon."


def _settings(run: Simulation, sources: Mapping[str, str]) -> Iterator[str]:
    """Yield the seed, the length of the run, and the laws of times that were given."""
    length = f"Seed {run.seed}, horizon {number(run.horizon)}, {run.policies[0].events:,} events"
    if run.differences:
        length += " for the first policy. All ran on the same random numbers"
    yield f"{length}."
    for key, law in run.durations.items():
        mean, cv = number(float(law["mean"]), 4), number(float(law["cv"]), 4)
        yield f"{key.capitalize().replace('_', ' ')} times: {law['kind']}, mean {mean}, cv {cv}."
        if key in sources:
            yield sources[key]
    if run.durations:
        yield (
            'A policy that is asked for by name, such as "optimal", is chosen for the model as it '
            "is written, and not for the times above."
        )

"""Everything about a policy in the long run: its cost, the parts of it, and its distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from qrgap.ctmc.description import Averages, Family
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE, Bounds
from qrgap.ctmc.numerics.formatting import estimate, number
from qrgap.ctmc.states import StateValues


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Displayed):
    """A policy's long-run behaviour. Costs and rates are per unit of time.

    Attributes
    ----------
    cost : float
        The average cost.
    lower_bound, upper_bound : float
        An interval proved to contain it.
    parts : mapping of str to float
        The cost by name: the parts of the cost rate, the events that have a cost, and the actions.
    means : mapping of str to float
        The average over time of each variable that is a number.
    action_rates, unit_rates : mapping of str to float
        By action: how often it is taken, and how many steps or units that comes to.
    distribution : mapping of state to float
        The stationary probabilities, with ``.array`` and ``.to_frame()``.
    relative_values : mapping of state to float
        The extra total cost of starting in each state, up to a common constant.
    holding_cost, waste_cost, ordering_cost, stock_out_cost : float
        They add up to `cost`. The last is that of lost sales or of backorders. For a `System`,
        these and all that follow are None.
    fill_rate : float
        The share of demanded units that is served at once.
    primary_ordering_cost, secondary_ordering_cost : float
        They add up to `ordering_cost`, the latter with its unit premium.
    mean_stock : float
    primary_order_rate, secondary_order_rate : float
        Orders per unit of time.
    secondary_unit_rate : float
        Units per unit of time from the secondary supplier.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> evaluation = qrgap.evaluate(model, qrgap.QRPolicy(q1=5, q2=20, r1=3))
    >>> round(evaluation.mean_stock, 2), round(evaluation.distribution[8, "available"], 4)
    (6.45, 0.1827)
    """

    cost: float
    lower_bound: float
    upper_bound: float
    holding_cost: float | None
    waste_cost: float | None
    ordering_cost: float | None
    primary_ordering_cost: float | None
    secondary_ordering_cost: float | None
    mean_stock: float | None
    primary_order_rate: float | None
    secondary_order_rate: float | None
    secondary_unit_rate: float | None
    distribution: StateValues
    relative_values: StateValues
    _: KW_ONLY
    stock_out_cost: float | None = None
    fill_rate: float | None = None
    parts: Mapping[str, float] = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict)
    action_rates: Mapping[str, float] = field(default_factory=dict)
    unit_rates: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        # A hospital has its own figures, which say the same as the four mappings by name.
        hidden = StateValues if self.mean_stock is None else Mapping
        given = ((each.name, getattr(self, each.name)) for each in fields(self))
        listed = (f"{k}={v!r}" for k, v in given if v is not None and not isinstance(v, hidden))
        return f"Evaluation({', '.join(listed)})"

    _has_secondary: bool = field(default=True, repr=False, kw_only=True)

    def _card(self) -> Card:
        return Card(rows=evaluation_rows([("Value", self)]))


# The fields that only a hospital's model fills, each as None.
_NO_FIGURES = dict.fromkeys(each.name for each in fields(Evaluation) if each.type == "float | None")
_MODEL_FIGURES = {
    "holding_cost": "Holding cost",
    "waste_cost": "Waste cost",
    "primary_ordering_cost": "Primary ordering cost",
    "secondary_ordering_cost": "Secondary ordering cost",
    "mean_stock": "Mean stock",
    "primary_order_rate": "Primary orders per unit of time",
    "secondary_order_rate": "Secondary orders per unit of time",
}
_SERVICE_FIGURES = {"stock_out_cost": "Stock-out cost", "fill_rate": "Fill rate"}
# The parts of the cost that the figures above cover, and the endings of means that are not shown.
_COVERED_PARTS = "holding", "expiry", "primary", "secondary", "demand", "backorders"
_HIDDEN_MEANS = "demanded", "unserved", "_stage", "_order_age"


def _labelled(opening: str, by_name: Mapping[str, float]) -> dict[str, float]:
    """Return figures with `opening` before each name, so that no two labels collide."""
    return {f"{opening}: {name}": value for name, value in by_name.items()}


def _figures(evaluation: Evaluation) -> dict[str, float]:
    """Return the figures to show, by their labels."""
    if evaluation.mean_stock is None:
        return (
            _labelled("Part of the cost", evaluation.parts)
            | _labelled("Mean", evaluation.means)
            | _labelled("Times per unit of time", evaluation.action_rates)
            | _labelled("Steps per unit of time", evaluation.unit_rates)
        )
    labels = _MODEL_FIGURES | (_SERVICE_FIGURES if "unserved" in evaluation.means else {})
    if not evaluation._has_secondary:
        labels = {key: label for key, label in labels.items() if "secondary" not in key}
    own = {label: getattr(evaluation, key) for key, label in labels.items()}
    parts = {name: cost for name, cost in evaluation.parts.items() if name not in _COVERED_PARTS}
    means = {
        name: mean
        for name, mean in evaluation.means.items()
        if name != "stock" and not name.endswith(_HIDDEN_MEANS)
    }
    return own | _labelled("Part of the cost", parts) | _labelled("Mean", means)


def evaluation_rows(columns: Sequence[tuple[str, Evaluation]]) -> list[list[str]]:
    """Return the table of each policy's cost and its parts, with its header."""
    evaluations = [evaluation for _, evaluation in columns]
    costs = [estimate(each.cost, each.lower_bound, each.upper_bound, 6) for each in evaluations]
    rows = [["In the long run", *(heading for heading, _ in columns)], ["Cost", *costs]]
    figures = [_figures(each) for each in evaluations]
    for label in dict.fromkeys(label for each in figures for label in each):
        rows.append([label, *(number(each[label], 6) if label in each else "" for each in figures)])
    return rows


def evaluation_from(
    family: Family,
    cost: float,
    bounds: Bounds,
    averages: Averages,
    distribution: StateValues,
    values: StateValues,
) -> Evaluation:
    """Return the evaluation, with the figures that the system's `family` derives from `averages`.

    `values` are the relative values.
    """
    figures: dict[str, Any] = _NO_FIGURES | family.figures(averages)
    padded = bounds.padded(PADDING * TOLERANCE)
    return Evaluation(
        cost,
        padded.lower,
        padded.upper,
        **figures,
        distribution=distribution,
        relative_values=values,
        **averages._asdict(),
    )

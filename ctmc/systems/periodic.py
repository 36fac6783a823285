"""`PeriodicModel`: one item, reviewed once a period, with fixed lead times."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from qrgap.ctmc.inputs.checks import positive, shown, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.keys import explaining_keys
from qrgap.ctmc.numerics.formatting import plural
from qrgap.ctmc.record import BACKORDERED
from qrgap.ctmc.systems.model_keys import (
    ONE_AT_A_TIME,
    ModelKeys,
    check_known,
    check_packs,
    check_present,
    checked_sizes,
    refuse_free_backorders,
    refuse_lost_and_backordered,
)
from qrgap.ctmc.systems.phases import Phase, recurring_phases

_NEAR_A_PERIOD = 1 / 20  # A lead time this many periods from a whole number is taken as that.
_MOST_PERIODS = 10_000  # Of a lead time.
_REASONS_FOR_REFUSAL = {
    "expiry_rate": "stock does not expire in it. For a shelf life, write a qrgap.System",
    "waste_cost": "stock does not expire in it. For a shelf life, write a qrgap.System",
    "allow_empty": "demand is lost or backordered in it, so stock may rest at 0 anyway",
    "lead_time_stages": "its lead times are fixed, and stages are for random ones",
    "fixed_lead_time": "its primary_lead_time and secondary_lead_time are fixed. Give those",
    "fill_rate_target": "it minimizes cost alone. Give a lost_sale_cost or a backorder_cost",
}


def _check_keys(keys: Mapping[str, object], known: tuple[str, ...]) -> None:
    check_known(keys, known)
    if keys.get("review_period") is None:
        raise InputError("review_period is missing. Give the time between reviews.")
    check_present(keys, needs_demand_rate=keys.get("period_demand") is None)


@explaining_keys(_check_keys)
@dataclass(frozen=True, kw_only=True, repr=False)
class PeriodicModel(ModelKeys):
    """A `Model` that is reviewed once a period, and whose lead times are fixed.

    In each period, orders that are due arrive. Then the controller sees the phase and orders, first
    from the primary supplier. Then the period's demand occurs, and what is left or lacking is paid
    for. Last, the phase moves on. Rates and costs are per unit of time, and not per period.

    It takes the keys of `Model`, but for expiry, `allow_empty`, `lead_time_stages`,
    `fixed_lead_time` and `fill_rate_target`. These keys are new, or have a meaning of their own.

    Parameters
    ----------
    review_period : float
        τ, the time between reviews.
    primary_lead_time, secondary_lead_time : float
        Fixed, and each a whole number of periods, give or take a twentieth of one.
    orders_in_transit : {1}, optional
        With 1, a supplier takes no order while one of its own is under way. By default it takes any
        number, which needs many more states.
    period_demand : mapping of int to float, optional
        Probabilities by the units demanded in one period, 0 included. It replaces `demand_rate` and
        `demand_sizes`.
    lost_sale_cost, backorder_cost : float
        Exactly one is needed. Either goes with any lead times, and with demand by phase.

    Attributes
    ----------
    lead_periods : mapping of str to int
        The lead time of the "primary" and the "secondary" supplier, in periods.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.PeriodicModel(review_period=1, demand_rate=5, holding_cost=1,
    ...                             lost_sale_cost=4, primary_lead_time=2, disruption_rate=0,
    ...                             secondary_fixed_cost=float("inf"))
    >>> round(qrgap.solve(model).cost, 6)
    4.395295
    """

    demand_rate: float | None = None  # type: ignore[assignment]
    review_period: float
    orders_in_transit: int | None = None
    period_demand: Mapping[int, float] | None = None

    def __post_init__(self) -> None:
        _check_keys(vars(self), PERIODIC_KEYS)
        self._check_values()
        vars(self)["review_period"] = positive("review_period", self.review_period)
        if self.orders_in_transit is not None:
            vars(self)["orders_in_transit"] = _checked_orders_in_transit(self.orders_in_transit)
        if self.period_demand is not None:
            vars(self)["period_demand"] = _checked_period_demand(self)
        for key, reason in _REASONS_FOR_REFUSAL.items():
            if getattr(self, key) != _DEFAULTS[key]:
                raise InputError(f"{key} does not go with review_period: {reason}. Remove {key}.")
        self._check_long_run()
        _check_stock_outs(self)
        check_packs(self, self.period_demand or self.demand_sizes)
        for key in ("primary_lead_time", "secondary_lead_time"):
            _whole_periods(self, key)

    @cached_property
    def lead_periods(self) -> Mapping[str, int]:
        suppliers = "primary", "secondary"
        return {supplier: _whole_periods(self, f"{supplier}_lead_time") for supplier in suppliers}

    @property
    def is_simple(self) -> bool:
        """False, since the solver for simple models needs continuous review."""
        return False

    def demand_in(self, phase: Phase) -> float:
        """Return the rate of requests in `phase`, or with a `period_demand`, that of units."""
        if self.period_demand is None:
            return super().demand_in(phase)
        mean = math.fsum(units * chance for units, chance in self.period_demand.items())
        return mean / self.review_period

    def to_dict(self) -> dict[str, Any]:
        """Return the keys as plain data, so that ``PeriodicModel(**model.to_dict()) == model``."""
        keys = {k: v for k, v in super().to_dict().items() if k not in _REASONS_FOR_REFUSAL}
        if self.orders_in_transit is not None:
            keys["orders_in_transit"] = self.orders_in_transit
        if self.period_demand is not None:
            keys["period_demand"] = {str(units): p for units, p in self.period_demand.items()}
        return {"review_period": self.review_period, **keys}


_DEFAULTS = {field.name: field.default for field in fields(PeriodicModel)}
PERIODIC_KEYS = tuple(_DEFAULTS)


def _checked_orders_in_transit(given: object) -> int:
    if whole("orders_in_transit", given) != 1:
        raise InputError(
            f"orders_in_transit is {shown(given)}. Give 1, or leave it out for any number."
        )
    return 1


def _checked_period_demand(model: PeriodicModel) -> Mapping[int, float]:
    """Return the probabilities by units, unless the model gives its demand in another way too."""
    others = {
        "demand_rate": model.demand_rate is not None,
        "demand_sizes": model.demand_sizes != ONE_AT_A_TIME,
        "a phase's own demand_rate": any(p.demand_rate is not None for p in model.all_phases),
    }
    for other, is_given in others.items():
        if is_given:
            raise InputError(
                f"period_demand and {other} are both given, but period_demand says all about the "
                "demand. Remove one of the two."
            )
    probabilities = checked_sizes("period_demand", model.period_demand, least=0)
    if max(probabilities) == 0:
        raise InputError("period_demand is always 0. Give some probability to 1 unit or more.")
    return probabilities


def _check_stock_outs(model: PeriodicModel) -> None:
    """Refuse a model unless unmet demand is either lost, or waits at a cost and is served."""
    refuse_lost_and_backordered(model)
    refuse_free_backorders(model)
    if model.lost_sale_cost is None and model.backorder_cost is None:
        raise InputError(
            "With a review_period, stock can run out between reviews. Give lost_sale_cost if such "
            "demand is lost, or backorder_cost if it waits."
        )
    is_ever_available = any(phase.available for phase in recurring_phases(model).values())
    if model.stock_outs == BACKORDERED and not (model.has_secondary or is_ever_available):
        raise InputError(
            "The only supplier fails for good, so backorders grow without end. Let it recover, or "
            "give a finite secondary_fixed_cost."
        )


def _whole_periods(model: PeriodicModel, key: str) -> int:
    """Return a lead time in periods, or refuse one that is not near a whole number of them."""
    time, period = getattr(model, key), model.review_period
    periods: float = time / period
    if periods > _MOST_PERIODS:
        raise LimitError(
            f"{key} is {periods:.6g} periods, and the limit is {_MOST_PERIODS:,}. Give it in the "
            "same unit as review_period."
        )
    if abs(periods - round(periods)) > _NEAR_A_PERIOD * (1 + 1e-9):
        below, above = math.floor(periods), math.ceil(periods)
        raise InputError(
            f"{key} is {time:.6g}, or {periods:.4g} periods, and must be a whole number of them. "
            f"Give {below * period:.6g} for {plural(below, 'period')}, or {above * period:.6g} for "
            f"{plural(above, 'period')}."
        )
    return round(periods)

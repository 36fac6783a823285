"""The keys of a `Model`: how each is checked, and which of them may be combined.

A *key* is a named input, such as `holding_cost`. A *phase* is a state of the primary supplier, and
a *cv* is the coefficient of variation of its up or down times. The *position* is stock, plus what
is in transit, less backorders.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, Self, cast

from qrgap.ctmc.inputs.checks import FrozenMapping, amount, label, positive, shown, truth, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.keys import explaining_keys, key_advice
from qrgap.ctmc.inputs.limits import MAX_SIZES, MAX_STATES
from qrgap.ctmc.record import BACKORDERED, LOST, SERVED, meets_target
from qrgap.ctmc.systems.phases import (
    Phase,
    checked_phases,
    closed_classes,
    phases_from_rates,
    recurring_phases,
)

ONE_AT_A_TIME = FrozenMapping({1: 1.0})
# The keys that `phases` replace, as they must be in a model that is given its phases.
WITHOUT_RATES: Mapping[str, object] = FrozenMapping(
    {"disruption_rate": None, "recovery_rate": None, "cv_up": 1, "cv_down": 1}
)


def checked_sizes(key: str, given: object, least: int = 1) -> FrozenMapping[int, float]:
    """Return probabilities by size, in rising order and without those that are 0."""
    if not hasattr(given, "items"):
        raise InputError(
            f"{key} is {shown(given)}. Give probabilities by size, such as {{1 = 0.6, 3 = 0.4}}."
        )
    sizes: dict[int, float] = {}
    for name, chance in given.items():
        is_digits = isinstance(name, str) and name.strip().isdecimal() and len(name) < 20
        size = whole(f"A size in {key}", int(name) if is_digits else name, least)
        if size in sizes:
            raise InputError(f"{key} has the size {size} twice. Keep one.")
        if len(sizes) == MAX_SIZES or size > MAX_STATES:
            raise LimitError(
                f"{key} may have {MAX_SIZES:,} sizes, each up to {MAX_STATES:,}. Merge some, or "
                "count stock in larger units."
            )
        sizes[size] = amount(f"{key}: the probability of size {size}", chance)
    if abs((total := math.fsum(sizes.values())) - 1) > 1e-9:
        raise InputError(
            f"The probabilities in {key} add up to {total:.12g}. Make them add up to 1."
        )
    return FrozenMapping({size: sizes[size] for size in sorted(sizes) if sizes[size]})


def checked_target(key: str, given: object) -> float:
    """Return a share strictly between 0 and 1."""
    try:
        if 0 < (target := amount(key, given)) < 1:
            return target
    except InputError:
        pass
    raise InputError(f"{key} is {shown(given)}. Give a share above 0 and below 1, such as 0.98.")


def means_no_supplier(cost: object) -> bool:
    """Return whether a secondary_fixed_cost is infinite. JSON has that as the text "inf"."""
    return isinstance(cost, str | float) and cost in ("inf", math.inf)


def _checked_secondary_cost(key: str, given: object) -> float:
    return math.inf if means_no_supplier(given) else amount(key, given)


# How each key is checked and stored. One that is not listed is a rate or a cost: see `amount`.
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "capacity": lambda key, value: whole(key, value, 1),
    "secondary_fixed_cost": _checked_secondary_cost,
    "allow_empty": truth,
    "phases": lambda _, value: checked_phases(value),
    "name": label,
    "lead_time_stages": lambda key, value: whole(key, value, 1),
    "fill_rate_target": checked_target,
    "demand_sizes": checked_sizes,
    "pack_size": lambda key, value: whole(key, value, 1),
    "cv_up": positive,
    "cv_down": positive,
}


def check_present(keys: Mapping[str, object], needs_demand_rate: bool = True) -> None:
    """Refuse a required key that is absent or None, and a rate that `phases` replaces."""
    switching: tuple[str, ...] = ("disruption_rate", "recovery_rate")
    if keys.get("phases") is not None:
        for key in switching:
            if keys.get(key) is not None:
                raise InputError(
                    f"phases and {key} are both given, but phases carry their own rates. "
                    "Remove one of the two."
                )
        switching = ()
    elif isinstance(disruption := keys.get("disruption_rate"), Real) and disruption == 0:
        switching = ()  # A supplier that never fails has nothing to recover from.
    required = (*switching, "holding_cost", "secondary_fixed_cost")
    if needs_demand_rate:
        required = ("demand_rate", *required)
    if missing := [key for key in required if keys.get(key) is None]:
        verb = "is missing. Give it" if len(missing) == 1 else "are missing. Give each"
        raise InputError(f"{', '.join(missing)} {verb} a value.")


def check_known(keys: Iterable[str], known: tuple[str, ...]) -> None:
    """Refuse any of `keys` that is not `known`, with advice on what may have been meant."""
    for key in keys:
        if key not in known:
            raise InputError(f"Unknown key {shown(key)}. {key_advice(key, known)}")


def _check_keys(keys: Mapping[str, object], known: tuple[str, ...]) -> None:
    check_known(keys, known)
    check_present(keys)


@explaining_keys(_check_keys)
@dataclass(frozen=True, kw_only=True, repr=False)
class ModelKeys:
    """The fields of a `Model`, which documents them."""

    demand_rate: float
    disruption_rate: float | None = None
    recovery_rate: float | None = None
    holding_cost: float
    secondary_fixed_cost: float
    primary_fixed_cost: float = 0.0
    secondary_unit_cost: float = 0.0
    capacity: int | None = None
    expiry_rate: float = 0.0
    waste_cost: float = 0.0
    allow_empty: bool = False
    phases: Iterable[Phase | Mapping[str, Any]] | None = None  # Kept as a tuple of Phase.
    name: str | None = None
    primary_lead_time: float = 0.0
    secondary_lead_time: float = 0.0
    lead_time_stages: int = 1
    lost_sale_cost: float | None = None
    fill_rate_target: float | None = None
    backorder_cost: float | None = None
    fixed_lead_time: float = 0.0
    demand_sizes: Mapping[int, float] = ONE_AT_A_TIME
    pack_size: int = 1
    cv_up: float = 1.0
    cv_down: float = 1.0

    def __post_init__(self) -> None:
        check_present(vars(self))
        self._check_values()
        self._check_long_run()
        if not self.is_simple:
            _check_combination(self)

    def _check_values(self) -> None:
        """Check each key by itself, and store it in its usual type."""
        for key, default in _DEFAULTS.items():
            value = getattr(self, key)
            if value is not default and not (key == "demand_rate" and value is None):
                object.__setattr__(self, key, _CHECKS.get(key, amount)(key, value))
        if self.phases is not None and (self.cv_up, self.cv_down) != (1, 1):
            raise InputError(
                f"phases and {'cv_down' if self.cv_up == 1 else 'cv_up'} are both given, but a cv "
                "builds the phases from disruption_rate and recovery_rate. Remove one of the two."
            )

    def _check_long_run(self) -> None:
        """Refuse a model whose cost depends on the start, or that has no demand or no optimum."""
        closed, *others = self._closed_classes
        if others and self.phases is None:
            raise InputError(
                "disruption_rate and recovery_rate are both 0, so the supplier never changes and "
                "the cost depends on how it starts. Make one of them positive."
            )
        if others:
            groups = " and ".join(f"({', '.join(map(shown, c))})" for c in (closed, *others))
            raise InputError(
                f"phases has more than one closed class, {groups}, so the cost depends on the "
                "start. Add a rate that leads out of all but one."
            )
        if not any(self.demand_in(phase) > 0 for phase in self.all_phases if phase.name in closed):
            where = "" if self.phases is None else " in every phase that recurs"
            raise InputError(
                f"demand_rate is 0{where}, so there is no demand in the long run. "
                "Give a rate above 0."
            )
        if keeping_cost(self) == 0 and self.capacity is None:
            raise InputError(
                "holding_cost is 0 and there is no capacity, so keeping stock is free and no "
                "optimum need exist. Give a holding_cost above 0, or a capacity."
            )

    @cached_property
    def all_phases(self) -> tuple[Phase, ...]:
        """`phases`, or those that the two rates and the cvs give."""
        if self.phases is not None:
            return cast("tuple[Phase, ...]", self.phases)
        # With no secondary supplier, only lost sales could get through an outage at the start.
        starts_available = not self.has_secondary and self.stock_outs != LOST
        if self.recovery_rate is None or (starts_available and self.disruption_rate == 0):
            return (Phase(name="available", available=True),)
        down, up = self.disruption_rate or 0, self.recovery_rate
        if (self.cv_up, self.cv_down) != (1, 1):
            return phases_from_rates(down, up, self.cv_up, self.cv_down)
        return (
            Phase(name="available", available=True, rates={"unavailable": down}),
            Phase(name="unavailable", available=False, rates={"available": up}),
        )

    @cached_property
    def phase_names(self) -> tuple[str, ...]:
        return tuple(phase.name for phase in self.all_phases)

    @cached_property
    def transient_phases(self) -> tuple[str, ...]:
        """The names of the phases that are left for good sooner or later."""
        closed = self._closed_classes[0]
        return tuple(phase.name for phase in self.all_phases if phase.name not in closed)

    @cached_property
    def _closed_classes(self) -> list[list[str]]:
        return closed_classes(self.all_phases)

    @cached_property
    def later_keys(self) -> tuple[str, ...]:
        """The keys beyond those of a version 1 file that differ from their defaults."""
        own = vars(self)
        return tuple(k for k in _LATER if own[k] is not _DEFAULTS[k] and own[k] != _DEFAULTS[k])

    @cached_property
    def is_simple(self) -> bool:
        """Whether orders arrive at once, in any size, and single demands are always served."""
        return set(self.later_keys) <= HARMLESS_KEYS and self.has_secondary

    @property
    def has_secondary(self) -> bool:
        """Whether there is a secondary supplier."""
        return self.secondary_fixed_cost < math.inf

    @property
    def lead_times(self) -> dict[str, float]:
        """The lead time of each supplier that exists and has one."""
        times = {"primary": self.primary_lead_time}
        if self.has_secondary:
            times["secondary"] = self.secondary_lead_time
        return {supplier: time for supplier, time in times.items() if time}

    @property
    def stock_outs(self) -> str:
        """What becomes of demand that finds no stock: "served", "lost" or "backordered"."""
        if self.backorder_cost is not None:
            return BACKORDERED
        lost = self.lost_sale_cost is not None or self.fill_rate_target is not None
        return LOST if lost else SERVED

    @property
    def mean_size(self) -> float:
        """The mean number of units in a request."""
        return math.fsum(size * chance for size, chance in self.demand_sizes.items())

    def meets_target(self, fill_rate: float) -> bool:
        """Return whether a computed fill rate meets `fill_rate_target`, but for its rounding."""
        return meets_target(self.fill_rate_target, fill_rate)

    def demand_in(self, phase: Phase) -> float:
        """Return the demand rate in `phase`: its own, or else the model's."""
        return self.demand_rate if phase.demand_rate is None else phase.demand_rate

    def to_dict(self) -> dict[str, Any]:
        """Return the keys as plain data, so that ``Model(**model.to_dict()) == model``."""
        listed = (*MODEL_KEYS[: -len(_LATER)], *self.later_keys)
        keys = {key: value for key in listed if (value := getattr(self, key)) is not None}
        if "demand_sizes" in keys:
            keys["demand_sizes"] = {str(size): p for size, p in self.demand_sizes.items()}
        if self.phases is not None:
            keys["phases"] = [phase.to_dict() for phase in self.all_phases]
        return keys

    def replace(self, /, **changes: Any) -> Self:
        """Return a copy with some keys changed, checked afresh."""
        keys = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**keys | changes)

    def __repr__(self) -> str:
        keys = (k for k, v in self.to_dict().items() if v or k in MODEL_KEYS[:5] + _LATER)
        listed = ", ".join(f"{key}={getattr(self, key)!r}" for key in keys)
        return f"{type(self).__name__}({listed})"


_DEFAULTS = {field.name: field.default for field in fields(ModelKeys)}
MODEL_KEYS = tuple(_DEFAULTS)
HARMLESS_KEYS = {"lead_time_stages", "cv_up", "cv_down"}  # They leave the state (stock, phase).
_LATER = MODEL_KEYS[MODEL_KEYS.index("name") + 1 :]  # Those that a version 1 model file lacks.


def keeping_cost(model: ModelKeys) -> float:
    """Return the cost rate of one unit in stock, with its expected waste."""
    return model.holding_cost + model.expiry_rate * model.waste_cost


def refuse_lost_and_backordered(model: ModelKeys) -> None:
    lost = [k for k in ("lost_sale_cost", "fill_rate_target") if getattr(model, k) is not None]
    if lost and model.backorder_cost is not None:
        raise InputError(
            f"{lost[0]} and backorder_cost are both given, but demand that finds no stock is "
            "either lost or waits. Remove one of the two."
        )


def refuse_free_backorders(model: ModelKeys) -> None:
    if model.backorder_cost == 0:
        raise InputError(
            "backorder_cost is 0, so it is best never to order, and backorders grow without end. "
            "Give a cost above 0."
        )


def _check_combination(model: ModelKeys) -> None:
    """Refuse keys that do not go together."""
    refuse_lost_and_backordered(model)
    if model.allow_empty and model.stock_outs != SERVED:
        raise InputError(
            f"allow_empty is for demand that is always served, and here it is {model.stock_outs}, "
            "so stock may rest at 0 anyway. Remove allow_empty."
        )
    if not model.has_secondary:
        _check_one_supplier(model)
    if model.stock_outs == BACKORDERED:
        _check_backorders(model)
    elif model.fixed_lead_time:
        raise InputError(
            "fixed_lead_time needs backorder_cost, since only then does the position alone settle "
            "the cost. Give one, or give primary_lead_time, which is random."
        )
    if model.secondary_lead_time and model.stock_outs == SERVED:
        raise InputError(
            "secondary_lead_time is above 0, so stock can run out. Give lost_sale_cost or "
            "fill_rate_target, or give fixed_lead_time with backorder_cost."
        )
    check_packs(model, model.demand_sizes)


def _check_one_supplier(model: ModelKeys) -> None:
    """Refuse stock-outs that the primary supplier cannot deal with alone."""
    opening = "secondary_fixed_cost is inf, so there is no secondary supplier"
    can_fail = not all(phase.available for phase in model.all_phases)
    if model.stock_outs == SERVED and (can_fail or model.primary_lead_time):
        when = "the primary one is unavailable" if can_fail else "an order is in transit"
        raise InputError(
            f"{opening} to serve demand while {when}. Give lost_sale_cost or fill_rate_target, or "
            "a finite secondary_fixed_cost."
        )
    if model.stock_outs == BACKORDERED and can_fail:
        raise InputError(
            f"{opening}, and backorders have no bound while the primary one is unavailable. Give a "
            "review_period, or lost_sale_cost in place of backorder_cost, or a finite "
            "secondary_fixed_cost."
        )
    recurring = recurring_phases(model).values()
    if model.fill_rate_target is not None and not any(phase.available for phase in recurring):
        raise InputError(
            f"{opening}, and the primary one fails for good, so no policy meets the "
            "fill_rate_target. Let the supplier recover, or give a finite secondary_fixed_cost."
        )


def _check_backorders(model: ModelKeys) -> None:
    """Refuse the keys that do not go with a `backorder_cost`."""
    refuse_free_backorders(model)
    for key in ("primary_lead_time", "secondary_lead_time"):
        if getattr(model, key):
            raise InputError(
                f"backorder_cost does not go with {key}, which is random. Give fixed_lead_time, or "
                "give lost_sale_cost in place of backorder_cost."
            )
    if model.expiry_rate:
        raise InputError(
            "backorder_cost does not go with expiry_rate, since the position would no longer "
            "settle the stock. Remove one, or give lost_sale_cost in place of backorder_cost."
        )
    if len({model.demand_in(phase) for phase in model.all_phases}) > 1:
        raise InputError(
            "backorder_cost does not go with a demand_rate by phase, since the demand in a lead "
            "time would depend on the phases to come. Remove the phases' own demand rates."
        )


def check_packs(model: ModelKeys, sizes: Mapping[int, float]) -> None:
    """Refuse a pack that does not fit, or that shares a factor with all `sizes` of demand."""
    pack, capacity = model.pack_size, model.capacity
    if capacity is not None and capacity < pack:
        raise InputError(
            f"capacity is {capacity}, below one pack of {pack}. Raise it, or lower pack_size."
        )
    if pack > 1 and capacity and model.primary_lead_time and model.stock_outs == SERVED:
        raise InputError(
            "With pack_size, capacity and primary_lead_time together, an emergency pack might not "
            "fit beside the order in transit. Give lost_sale_cost, or remove one of the three."
        )
    if (factor := math.gcd(pack, *sizes)) > 1:
        raise InputError(
            f"pack_size and all demand sizes share the factor {factor}, so the cost depends on the "
            f"stock at the start. Count stock in units of {factor}."
        )

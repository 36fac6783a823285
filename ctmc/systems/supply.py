"""The keys of a `Model` for demand sizes, stock-outs and lead times, and how they may combine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.inputs.checks import amount, shown, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.frozen import FrozenMapping
from qrgap.ctmc.inputs.limits import MAX_SIZES, MAX_STATES

if TYPE_CHECKING:
    from qrgap.ctmc.systems.model import Model

SERVED, LOST, BACKORDERED = "served", "lost", "backordered"
ONE_AT_A_TIME = FrozenMapping({1: 1.0})


def checked_sizes(key: str, given: Any) -> FrozenMapping[int, float]:
    """Return probabilities by size, in rising order and without those that are 0."""
    if not hasattr(given, "items"):
        raise InputError(
            f"{key} is {shown(given)}. Give probabilities by size, such as {{1 = 0.6, 3 = 0.4}}."
        )
    sizes: dict[int, float] = {}
    for name, chance in given.items():
        is_digits = isinstance(name, str) and name.strip().isdecimal() and len(name) < 20
        size = whole(f"A size in {key}", int(name) if is_digits else name, 1)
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


def checked_target(key: str, given: Any) -> float:
    """Return a share strictly between 0 and 1."""
    try:
        if 0 < (target := amount(key, given)) < 1:
            return target
    except InputError:
        pass
    raise InputError(f"{key} is {shown(given)}. Give a share above 0 and below 1, such as 0.98.")


def check_combination(model: Model) -> None:
    """Refuse keys that do not go together."""
    lost = [k for k in ("lost_sale_cost", "fill_rate_target") if getattr(model, k) is not None]
    if lost and model.backorder_cost is not None:
        raise InputError(
            f"{lost[0]} and backorder_cost are both given, but demand that finds no stock is "
            "either lost or waits. Remove one of the two."
        )
    if model.allow_empty and model.stock_outs != SERVED:
        raise InputError(
            f"allow_empty is for demand that is always served, and here it is {model.stock_outs}, "
            "so stock may rest at 0 anyway. Remove allow_empty."
        )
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
    _check_packs(model, model.demand_sizes)


def _check_backorders(model: Model) -> None:
    if model.backorder_cost == 0:
        raise InputError(
            "backorder_cost is 0, so it is best never to order, and backorders grow without end. "
            "Give a cost above 0."
        )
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


def _check_packs(model: Model, sizes: Mapping[int, float]) -> None:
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
            f"pack_size and all demand_sizes share the factor {factor}, so the cost depends on the "
            f"stock at the start. Count stock in units of {factor}."
        )

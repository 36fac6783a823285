"""What the field calls a model's numbers, and which key serves for each, if any does.

A *key* is the name of a model's input, such as "holding_cost".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar

from qrgap.ctmc.inputs.checks import suggestion

# Each pattern matches a whole name, in lower case with only its letters and digits. The first wins.
_ADVICE = {
    r"review(period|interval|time|cycle|length)|period(length)?|periodic(review)?|tau": (
        'Give the time between reviews as "review_period". In Python that is a key of '
        "qrgap.PeriodicModel."
    ),
    r"(max)?(ordersintransit|outstandingorders|ordersoutstanding)": (
        'The key "orders_in_transit" needs a "review_period", or in Python a qrgap.PeriodicModel.'
    ),
    r"perioddemand|demandperperiod": (
        'The key "period_demand" needs a "review_period", or in Python a qrgap.PeriodicModel.'
    ),
    r"(primary|regular|main)(supplier)?(mean)?(lead|delivery|transit)time(mean)?|l1": (
        'Give it as "primary_lead_time", the mean of a random time, in the unit of the rates.'
    ),
    r"(secondary|emergency|backup)(supplier)?(mean)?(lead|delivery|transit)time(mean)?|l2": (
        'Give it as "secondary_lead_time", the mean of a random time, in the unit of the rates.'
    ),
    r"(constant|deterministic|fixed)(lead|delivery|transit)time": (
        'Give it as "fixed_lead_time", in the unit of the rates, with a "backorder_cost".'
    ),
    r"(erlang|leadtime)(stages|phases|shape|k)|stages": 'Give it as "lead_time_stages".',
    r"leadtime(cv|sd|std|stdev|var|variance)|(cv|sd|std)leadtime": (
        'Give 1 / (the square of its coefficient of variation), rounded, as "lead_time_stages".'
    ),
    r".*(lead|delivery|transit)time.*|l": (
        'Give the mean of a random lead time as "primary_lead_time" or "secondary_lead_time", or '
        'an exact one as "fixed_lead_time", in the unit of the rates.'
    ),
    r".*back(order|log).*": (
        'For demand that waits, give "backorder_cost", per unit per unit of time.'
    ),
    r"lost(sale|demand).*": 'For demand that is lost, give "lost_sale_cost", per unit.',
    r"(unit)?(shortage|stockout)(cost|penalty).*|penalty(cost)?": (
        'Give "lost_sale_cost", per unit, if unmet demand is lost, or "backorder_cost", per unit '
        "per unit of time, if it waits."
    ),
    r"(pack|package|case|box|carton)(size|qty|quantity)?|unitsper(pack|case|box)|ordermultiple": (
        'Give it as "pack_size", of which every order is a multiple.'
    ),
    r"(batch|lot)sizes?": (
        'Give "pack_size" if every order is a multiple of it, or "demand_sizes" if demand comes '
        "in batches."
    ),
    r"min(imum)?order.*|moq": (
        'A least order size is not modelled. The nearest is "pack_size", of which every order is '
        "a multiple."
    ),
    r"(demand|request)(size|batch|batches|distribution|pmf)|requestsizes": (
        'Give the probability of each size of a request in "demand_sizes", such as 1:0.6,3:0.4.'
    ),
    r"(target|min|minimum)?fillrate": 'Give it as "fill_rate_target", such as 0.98.',
    r".*servicelevel.*|csl": (
        'Give the share of demanded units to serve from stock as "fill_rate_target". A chance of '
        "no stock-out in a cycle is not modelled."
    ),
    r"cv|coefficientofvariation": (
        'Give the coefficient of variation of up times as "cv_up", and of down times as "cv_down".'
    ),
    r"discount(rate|factor)?|(time|planning)?horizon": (
        "Discounting and horizons are not modelled: cost is a long-run average. Remove the key."
    ),
    r"(fixed)?(order|ordering|setup|fixed)cost": (
        'Give the cost per order as "primary_fixed_cost" or "secondary_fixed_cost", by supplier.'
    ),
    r"(primary)?(unit|purchase|variable)(cost|price)|price|c1": (
        "The primary supplier's price is not modelled. Give the secondary supplier's premium over "
        'it as "secondary_unit_cost", and add it to "waste_cost" if units expire.'
    ),
    r"k2|(emergency|secondary)(order|ordering|setup)cost": 'Give it as "secondary_fixed_cost".',
    r"primary(order|ordering|setup)cost": 'Give it as "primary_fixed_cost".',
    r"premium": 'Give it as "secondary_unit_cost", per unit.',
    r"(carrying|storage)cost": 'Give it as "holding_cost", per unit per unit of time.',
    r"(disposal|outdating|spoilage)cost": 'Give it as "waste_cost", per expired unit.',
    r"(arrival|usage|consumption)rate|(mean|annual)demand|demandmean": 'Give it as "demand_rate".',
    r"(failure|shortage|outage)rate": 'Give it as "disruption_rate".',
    r"repairrate": 'Give it as "recovery_rate".',
    r"mt[bt]f|(mean)?uptime|meanup": 'Give 1 / (the mean up time) as "disruption_rate".',
    r"mttr|(mean)?downtime|meandown|(shortage|outage|disruption)(duration|length)": (
        'Give 1 / (the mean down time) as "recovery_rate".'
    ),
    r"(expiration|spoilage|perish|decay|deterioration)(rate)?": 'Give it as "expiry_rate".',
    r"shelflife|lifetime": (
        'A fixed shelf life is not modelled. For an exponential one, give "expiry_rate" as '
        "1 / (its mean)."
    ),
    r"cap|max(imum)?(stock|inventory)(level)?|(stock|storage)limit": 'Give it as "capacity".',
}


def key_advice(word: object, known: Iterable[str]) -> str:
    """Return what to do about `word`, which is none of a model's `known` keys."""
    plain = re.sub(r"[\W_]", "", str(word)[:100].casefold())
    known = list(known)
    if same := [key for key in known if key.replace("_", "") == plain]:
        return f'Did you mean "{same[0]}"?'
    found = (advice for pattern, advice in _ADVICE.items() if re.fullmatch(pattern, plain))
    return next(found, None) or suggestion(word, known)


_Class = TypeVar("_Class", bound=type[Any])


def explaining_keys(
    refuse: Callable[[Mapping[str, object], tuple[str, ...]], None],
) -> Callable[[_Class], _Class]:
    """Have `refuse(given, known)` raise in place of the TypeError for an unknown or missing key."""

    def decorate(cls: _Class) -> _Class:
        generated, known = cls.__init__, tuple(field.name for field in fields(cls))

        @wraps(generated)
        def init(self: object, /, **keys: object) -> None:
            try:
                generated(self, **keys)
                return
            except TypeError as error:
                failure = error
            refuse(keys, known)
            raise failure

        cls.__init__ = init
        return cls

    return decorate

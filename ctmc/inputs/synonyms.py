"""What the field calls a model's numbers, and which key serves for each, if any does."""

from __future__ import annotations

import re
from collections.abc import Iterable

from qrgap.ctmc.inputs.checks import suggestion

# Each pattern matches a whole name, in lower case with only its letters and digits. The first wins.
_ADVICE = {
    r".*(lead|delivery|transit)time.*|l": (
        "Lead times are not modelled: every order arrives at once. Remove the key."
    ),
    r".*back(order|log).*": (
        "Backorders are not modelled: when stock runs out, an order arrives at once. "
        "Remove the key."
    ),
    r"(unit)?(shortage|stockout)(cost|penalty).*|penalty(cost)?|lost(sale|demand).*": (
        "Unmet demand is not modelled: when stock runs out in an outage, the secondary supplier "
        'delivers at once. Give the cost of that as "secondary_fixed_cost", per order, and '
        '"secondary_unit_cost", per unit.'
    ),
    r"(pack|batch|case|lot)size|min(imum)?order.*|moq": (
        "Packs and least order sizes are not modelled: an order may be of any size. Remove the key."
    ),
    r"servicelevel|fillrate": (
        "Service levels are not modelled: all demand is met. Remove the key."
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
    found = (advice for pattern, advice in _ADVICE.items() if re.fullmatch(pattern, plain))
    return next(found, None) or suggestion(word, known)

"""Requests at random, of sizes that give daily counts their mean and their variance.

At a rate λ per day, with sizes S, a day's units have the mean λ·E[S] and the variance λ·E[S²]. So
d = variance / mean must equal E[S²] / E[S]: the mean size of the request that a unit is in. Put
the share k + 1 − d of the units in requests of k = ⌊d⌋, and the rest in requests of k + 1. No sizes
give a d below 1, which is that of Poisson demand.
"""

from __future__ import annotations

import math
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from qrgap.studies.records.history import YEAR_DAYS
from qrgap.studies.records.rates import Evidence, Rate, own_rate


class Demand(NamedTuple):
    """The rate of requests and their sizes, the counts behind them, and what there is to remark."""

    rate: Rate
    sizes: dict[int, float] | None
    days: int
    mean: float | None
    variance: float | None
    note: str = ""


def demand_of(counts: Counter[int]) -> Demand:
    """Return the demand, given how many days had each count."""
    days = counts.total()
    if days < 2:
        note = "demand_rate is blank: it needs the counts of two days or more"
        return Demand(Rate(), None, days, None, None, note)
    mean = Fraction(sum(count * times for count, times in counts.items()), days)
    if not mean:
        return Demand(Rate(), None, days, 0.0, 0.0, "demand_rate is blank: every count is 0")
    variance = sum((count - mean) ** 2 * times for count, times in counts.items()) / Fraction(
        days - 1
    )
    ratio = max(variance / mean, Fraction(1))
    size = math.floor(ratio)
    per_unit = {size: (size + 1 - ratio) / size, size + 1: (ratio - size) / (size + 1)}
    requests = sum(per_unit.values())
    sizes = {size: float(share / requests) for size, share in per_unit.items() if share}
    years = days / YEAR_DAYS
    rate = own_rate(Evidence(float(mean * days * requests), years, float(ratio * requests)), years)
    note = "demand is taken as Poisson, though its variance is below its mean" * (variance < mean)
    return Demand(rate, sizes, days, float(mean), float(variance), note)

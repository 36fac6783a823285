"""Each drug's estimates, and the row of a table that holds them.

Demand is requests at random, of sizes that give the daily counts their mean and their variance.

At a rate λ per day, with sizes S, a day's units have the mean λ·E[S] and the variance λ·E[S²]. So
d = variance / mean must equal E[S²] / E[S]: the mean size of the request that a unit is in. Put
the share k + 1 − d of the units in requests of k = ⌊d⌋, and the rest in requests of k + 1. No sizes
give a d below 1, which is that of Poisson demand.

A drug is *up* while its supplier delivers, and *down* in a shortage: these are the two *sides*. The
*window* is the time that the records cover, and a period is *whole* if it begins and ends there. A
*cv* is a standard deviation over its mean. *Pooling* shrinks each rate toward that of all drugs.
"""

from __future__ import annotations

import math
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import MAX_PHASES
from qrgap.io.reading.daily_demand import DailyCounts
from qrgap.io.reading.selection import folded
from qrgap.io.reading.values import written_sizes
from qrgap.records.history import YEAR_DAYS, History, Periods
from qrgap.records.rates import Evidence, ListingWindow, Rate, own_rate, pooled_rates

FEWEST_FOR_CV = 10  # Whole periods.
# A cv takes 1/cv² phases, and both sides must fit one model.
LEAST_CV = round((MAX_PHASES / 2) ** -0.5, 2)


class Demand(NamedTuple):
    """The rate and the sizes of requests, the daily counts' statistics, and a note on any blank."""

    rate: Rate
    sizes: dict[int, float] | None
    days: int
    mean: float | None
    variance: float | None
    note: str = ""


def demand_of(counts: Counter[Decimal]) -> Demand:
    """Return the demand, given how many days had each net count."""
    days = counts.total()
    if days < 2:
        note = "demand_rate is blank: it needs the counts of two days or more"
        return Demand(Rate(), None, days, None, None, note)
    mean = sum(Fraction(count) * times for count, times in counts.items()) / Fraction(days)
    squares = sum((Fraction(count) - mean) ** 2 * times for count, times in counts.items())
    variance = squares / Fraction(days - 1)
    if mean <= 0:
        reason = "the returns cancel the issues" if any(counts) else "every count is 0"
        note = f"demand_rate is blank: {reason}"
        return Demand(Rate(), None, days, float(mean), float(variance), note)
    ratio = max(variance / mean, Fraction(1))
    size = math.floor(ratio)
    per_unit = {size: (size + 1 - ratio) / size, size + 1: (ratio - size) / (size + 1)}
    requests = sum(per_unit.values())
    sizes = {size: float(share / requests) for size, share in per_unit.items() if share}
    years = days / YEAR_DAYS
    rate = own_rate(Evidence(float(mean * days * requests), years, float(ratio * requests)), years)
    note = ""
    if variance < mean:
        note = "demand is taken as Poisson, though its variance is below its mean"
    return Demand(rate, sizes, days, float(mean), float(variance), note)


class SideNames(NamedTuple):
    """The table's columns for the up or for the down periods, and the words that notes use."""

    rate: str
    events: str
    years: str
    cv: str
    periods: str  # The column that counts the whole periods.
    verb: str  # What a shortage did when such a period ended.
    state: str  # What the drug is during such a period.


SIDES = (
    SideNames("disruption_rate", "begun", "years_up", "cv_up", "whole_ups", "began", "available"),
    SideNames(
        "recovery_rate", "ended", "years_down", "cv_down", "whole_downs", "ended", "unavailable"
    ),
)


class SideEstimate(NamedTuple):
    """The up or the down periods, the rate at which they end, and their lengths' cv."""

    periods: Periods
    rate: Rate
    measured_cv: float | None

    @property
    def cv(self) -> float | None:
        """The measured cv, raised if a model's phases could not give one so low."""
        return None if self.measured_cv is None else max(self.measured_cv, LEAST_CV)


class DrugEstimates(NamedTuple):
    """The estimates for the two `SIDES`, and for demand if daily counts were given."""

    sides: tuple[SideEstimate, ...]
    demand: Demand | None
    is_pooled: bool

    @property
    def rates(self) -> dict[str, Rate]:
        """The estimated rates, by their keys in a model."""
        rates = {names.rate: own.rate for names, own in zip(SIDES, self.sides, strict=True)}
        return rates | ({"demand_rate": self.demand.rate} if self.demand else {})

    @property
    def keys(self) -> dict[str, object]:
        """The keys of a model that have an estimate."""
        keys: dict[str, object] = {key: rate.value for key, rate in self.rates.items()}
        keys |= {names.cv: own.cv for names, own in zip(SIDES, self.sides, strict=True)}
        keys["demand_sizes"] = self.demand and self.demand.sizes
        return {key: value for key, value in keys.items() if value is not None}

    def remarks(self) -> Iterator[str]:
        """Yield why a rate is blank or rests on other drugs alone, and any change to a cv."""
        for names, own in zip(SIDES, self.sides, strict=True):
            state = "from the pool" if self.is_pooled else "blank"
            if not own.periods.years:
                yield f"{names.rate} is {state}: the drug was never {names.state} in the window"
            elif not own.periods.events:
                yield f"{names.rate} is {state}: no shortage {names.verb} in the window"
            if own.cv != own.measured_cv:
                yield f"{names.cv} is raised from {own.measured_cv:.2g} to fit a model's phases"
        if self.demand and self.demand.note:
            yield self.demand.note

    def cells(self) -> dict[str, object]:
        """Return the drug's row, by column."""
        cells: dict[str, object] = {}
        for key, rate in self.rates.items():
            cells |= {key: rate.value, f"{key}_low": rate.low, f"{key}_high": rate.high}
        for names, own in zip(SIDES, self.sides, strict=True):
            cells |= {names.events: own.periods.events, names.years: own.periods.years}
        for names, own in zip(SIDES, self.sides, strict=True):
            cells |= {names.cv: own.cv, names.periods: len(own.periods.whole)}
        if demand := self.demand:
            cells |= {"demand_sizes": demand.sizes and written_sizes(demand.sizes)}
            cells |= {"days": demand.days, "daily_mean": demand.mean}
            cells |= {"daily_variance": demand.variance}
        return cells | {"pooled": self.is_pooled, "note": "; ".join(self.remarks())}


def _cv(periods: Periods) -> float | None:
    """Return the cv of the periods that were seen whole, or None if they are too few."""
    if len(periods.whole) < FEWEST_FOR_CV or not any(periods.whole):
        return None
    return statistics.stdev(periods.whole) / statistics.fmean(periods.whole)


def _estimates(
    periods: Sequence[Periods], rates: Callable[[list[Evidence]], Iterable[Rate]]
) -> list[SideEstimate]:
    """Return an estimate for each drug's periods, with `rates` turning evidence into rates."""
    cvs = list(map(_cv, periods))
    evidence = [
        Evidence(s.events, s.years, (cv or 1) ** 2) for s, cv in zip(periods, cvs, strict=True)
    ]
    return list(map(SideEstimate, periods, rates(evidence), cvs))


def _overall(periods: Sequence[Periods], names: SideNames) -> float:
    """Return the rate of all drugs together."""
    events, years = sum(each.events for each in periods), sum(each.years for each in periods)
    if not (events and years):
        raise InputError(
            f"There is no {names.rate} to pool: in the window no shortage {names.verb}, or no drug "
            f"was ever {names.state}. Widen the window, or leave out --pool."
        )
    return events / years


def _both_sides(
    histories: Collection[History], years: float, pool: bool
) -> list[list[SideEstimate]]:
    """Return the drugs' estimates for the up periods, and those for the down periods."""
    ups, downs = [each.up for each in histories], [each.down for each in histories]
    if not pool:
        return [
            _estimates(periods, lambda evidence: (own_rate(each, years) for each in evidence))
            for periods in (ups, downs)
        ]
    _, recovery = map(_overall, (ups, downs), SIDES)
    listing = ListingWindow(years, min(1 / recovery, years), [each.starts_up for each in histories])
    return [
        _estimates(ups, lambda evidence: pooled_rates(evidence, listing)),
        _estimates(downs, pooled_rates),
    ]


def drugs_of(
    histories: Mapping[str, History], years: float, pool: bool, daily: DailyCounts | None
) -> dict[str, DrugEstimates]:
    """Return the estimates by drug, from a window that is `years` long."""
    ups, downs = _both_sides(histories.values(), years, pool)
    counts = {folded(name): days for name, days in (daily or {}).items()}
    drugs = {}
    for name, up, down in zip(histories, ups, downs, strict=True):
        demand = None if daily is None else demand_of(counts.get(folded(name), Counter()))
        drugs[name] = DrugEstimates((up, down), demand, pool)
    return drugs

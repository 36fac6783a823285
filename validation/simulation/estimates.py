"""From a simulator's totals to costs, differences and their confidence intervals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.systems.model import Model
from qrgap.validation.simulation import batches
from qrgap.validation.simulation import event_loop as loop
from qrgap.validation.simulation.leads import Lead
from qrgap.validation.simulation.order_table import NO_ORDER, SUPPLIERS
from qrgap.validation.simulation.paths import SitesStep, Step, SupplyStep, step_of
from qrgap.validation.simulation.supplier import Supplier
from qrgap.validation.simulation.supply_loop import BACKORDER_TIME, DEMANDED, UNSERVED

NEVER_VARIED = "the difference never varied, so the run cannot tell how rarely it might"
_ORDERS = {"primary": loop.PRIMARY_ORDERS, "secondary": loop.SECONDARY_ORDERS}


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
    interval: tuple[float, float] | None
    doubts: tuple[str, ...]

    def _card(self) -> Card:
        from qrgap.validation.simulation.words import estimate_card

        return estimate_card(self)


@dataclass(frozen=True)
class PolicyEstimate(Estimate):
    """An `Estimate` of a policy's cost, with its parts as in `Evaluation`, and its sample path.

    Attributes
    ----------
    fill_rate : float
        The share of demanded units that were served at once.
    stock_out_cost : float
        The part of `cost` that is for lost sales or backorders.
    fill_rate_interval, stock_out_cost_interval : (float, float) or None
        Their 95% confidence intervals, or None if the run is too short for them.
    meets_target : bool or None
        Whether the estimate `fill_rate` meets the model's `fill_rate_target`, if there is one.
        Where `fill_rate_interval` holds the target, another seed may well say otherwise.
    transfer_cost, transfer_rate : float
        In a `Network`, the part of `cost` that is for transfers, and their number per unit of time.
        The other parts are then sums over the sites.
    """

    policy: Policy = field(repr=False)
    holding_cost: float = field(repr=False)
    waste_cost: float = field(repr=False)
    ordering_cost: float = field(repr=False)
    mean_stock: float = field(repr=False)
    primary_order_rate: float = field(repr=False)
    secondary_order_rate: float = field(repr=False)
    events: int = field(repr=False)
    path: tuple[Step | SupplyStep | SitesStep, ...] = field(repr=False)
    fill_rate: float = field(default=1.0, repr=False)
    fill_rate_interval: tuple[float, float] | None = field(default=(1.0, 1.0), repr=False)
    stock_out_cost: float = field(default=0.0, repr=False)
    stock_out_cost_interval: tuple[float, float] | None = field(default=(0.0, 0.0), repr=False)
    meets_target: bool | None = field(default=None, repr=False)
    transfer_cost: float = field(default=0.0, repr=False)
    transfer_rate: float = field(default=0.0, repr=False)


class Ledger(ABC):
    """One policy's run, after the warm-up, with a price on everything that happened."""

    def __init__(self, run: loop.Run, prices: Floats, horizon: float) -> None:
        self.run, self.prices, self.horizon = run, prices, horizon
        self.totals = run.totals[batches.WARM_UP :]
        self.rates: Floats = self.totals @ prices * (batches.SLICES / horizon)

    @abstractmethod
    def actions(self) -> dict[str, tuple[int, float]]:
        """Return the column that counts each kind of action, and the most that one can cost."""

    @abstractmethod
    def allowances(self) -> dict[str, float]:
        """Return what each kind of rare event leaves uncertain, by the words that say so."""

    @abstractmethod
    def doubts(self) -> tuple[str, ...]:
        """Return the signs that the run saw too few stays or lead times."""

    @abstractmethod
    def parts(self) -> dict[str, float]:
        """Return the fields of a `PolicyEstimate` that are plain averages."""

    @abstractmethod
    def details(self, doubts: tuple[str, ...]) -> dict[str, Any]:
        """Return its path and any other fields, given the `doubts` about its cost."""

    def _allowance(self, words: str, column: int, cost: float, unseen: float) -> dict[str, float]:
        """Return the allowance for what `column` counts. A missed slice has `unseen` of them."""
        # One long outage can bring many orders, so slices count and not single events.
        counts = self.totals[:, column]
        total, slices = int(counts.sum()), int(np.count_nonzero(counts))
        cluster = max(total / max(slices, 1), unseen)
        doubt = f"{words}: {total:,} in {slices} slices, where {batches.COMMON} slices are needed"
        return {doubt: batches.allowance(slices, cost * cluster / self.horizon)}

    def estimate(self, name: str, policy: Policy) -> PolicyEstimate:
        """Return the estimate of the policy's cost."""
        found = _estimate(name, self.rates, self.rates.mean(), self.allowances(), self.doubts())
        if found.interval:
            found = replace(found, interval=(max(found.interval[0], 0.0), found.interval[1]))
        fields: dict[str, Any] = vars(found) | self.parts() | self.details(found.doubts)
        return PolicyEstimate(**fields, policy=policy, events=self.run.events)

    def difference(self, name: str, base: Self, doubted: bool) -> Estimate:
        """Return this cost less that of `base`, paired slice by slice.

        Two policies may each order often and yet seldom differ, which is then the rare event.
        """
        rates, scale = self.rates - base.rates, max(self.rates.mean(), base.rates.mean())
        if doubted or rates.std() <= batches.ROUNDING * scale:
            doubt = "one of the two costs has no interval" if doubted else NEVER_VARIED
            return Estimate(
                name, float(rates.mean()), batches.standard_error(rates), None, (doubt,)
            )
        return _estimate(name, rates, scale, self._rare_differences(base, scale), ())

    def _rare_differences(self, base: Self, scale: float) -> dict[str, float]:
        allowances, theirs = self.allowances(), base.actions()
        for doubt, size in base.allowances().items():
            allowances[doubt] = max(size, allowances.get(doubt, 0.0))
        for words, (column, cost) in self.actions().items():
            count = int(np.count_nonzero(self.totals[:, column] - base.totals[:, column]))
            doubt = f"{words} differ in {count} slices, where {batches.COMMON} are needed"
            allowances[doubt] = batches.allowance(count, max(cost, theirs[words][1]) / self.horizon)
        return allowances


class SiteLedger(Ledger):
    """The run of a `Model`. `targets` are about the most units in each supplier's orders."""

    def __init__(
        self,
        model: Model,
        supplier: Supplier,
        leads: list[Lead],
        run: loop.Run,
        targets: tuple[int, ...],
        horizon: float,
    ) -> None:
        self.model, self.supplier, self.leads = model, supplier, leads
        prices = np.zeros(run.totals.shape[1])
        prices[loop.STOCK_TIME] = model.holding_cost
        prices[loop.EXPIRED] = model.waste_cost
        prices[loop.PRIMARY_ORDERS] = model.primary_fixed_cost
        prices[loop.SECONDARY_ORDERS] = model.secondary_fixed_cost
        prices[loop.SECONDARY_UNITS] = model.secondary_unit_cost
        self.runs_out = model.stock_outs != "served"
        if self.runs_out:
            prices[UNSERVED] = model.lost_sale_cost or 0.0
            prices[BACKORDER_TIME] = model.backorder_cost or 0.0
        super().__init__(run, prices, horizon)
        self.targets = dict(zip(SUPPLIERS, targets, strict=True))

    def order_cost(self, source: str) -> float:
        """Return the most that one order from `source` can cost."""
        if self.targets[source] == NO_ORDER:
            return 0.0
        premium = self.model.secondary_unit_cost * (self.targets[source] + 1)
        return float(self.prices[_ORDERS[source]]) + premium * (source == "secondary")

    def allowances(self) -> dict[str, float]:
        model, supplier = self.model, self.supplier
        keeping = model.holding_cost + model.expiry_rate * model.waste_cost
        # The most units that are demanded in one stay of mean length.
        demands = np.array([model.demand_in(model.all_phases[i]) for i in supplier.recurrent])
        demands = demands * model.mean_size
        burst = float((demands * supplier.mean_stays).max()) if len(demands) > 1 else 0.0
        stocked = model.expiry_rate > 0 and max(self.targets.values()) > 0
        effects = {"expiries": (loop.EXPIRED, model.waste_cost * stocked, 1.0)}
        for source, column in _ORDERS.items():
            # An order also costs the keeping of its units until they are gone.
            units = max(self.targets[source], 0)
            fall = mean_demand(model, supplier) * model.mean_size + model.expiry_rate * units / 2
            cost = self.order_cost(source) + keeping * units**2 / (2 * fall)
            effects[f"{source} orders"] = column, cost, 1 + burst / max(units, 1)
        allowances = self._stock_out_allowance() if self.runs_out else {}
        for words, effect in effects.items():
            allowances |= self._allowance(words, *effect)
        return allowances

    def _shortage(self) -> tuple[float, float]:
        """Return the units and the length of a stock-out as bad as a run might have missed."""
        model, supplier = self.model, self.supplier
        phases = [model.all_phases[index] for index in supplier.recurrent]
        rate = max(map(model.demand_in, phases))
        outage = sum(
            float(stay)
            for phase, stay in zip(phases, supplier.mean_stays, strict=True)
            if not phase.available and len(phases) > 1
        )
        lead = max(model.fixed_lead_time, *(lead.mean for lead in self.leads))
        time = max(outage + lead, 1 / rate)
        return max(rate * model.mean_size * time, max(model.demand_sizes)), time

    def _rare_stock_outs(self, amounts: Floats, unseen: float) -> dict[str, float]:
        """Return the allowance for the sum of `amounts`, in which a missed slice has `unseen`."""
        slices = int(np.count_nonzero(amounts))
        doubt = f"stock-outs: seen in {slices} slices, where {batches.COMMON} slices are needed"
        return {
            doubt: batches.allowance(slices, max(float(amounts.sum()) / max(slices, 1), unseen))
        }

    def _stock_out_rates(self) -> Floats:
        return self.totals[:, UNSERVED:] @ self.prices[UNSERVED:] * (batches.SLICES / self.horizon)

    def _stock_out_allowance(self) -> dict[str, float]:
        units, time = self._shortage()
        cost = units * (self.prices[UNSERVED] + time * self.prices[BACKORDER_TIME])
        amounts = self._stock_out_rates() / batches.SLICES
        return self._rare_stock_outs(amounts, float(cost) / self.horizon)

    def _stock_outs(self, doubts: tuple[str, ...]) -> dict[str, Any]:
        """Return the fields of a `PolicyEstimate` that are about stock-outs."""
        unserved, demanded = self.totals[:, UNSERVED], self.totals[:, DEMANDED]
        total = max(float(demanded.sum()), 1.0)
        missed = float(unserved.sum()) / total
        # A ratio varies as its numerator does, less the ratio times the denominator.
        shares = missed + (unserved - missed * demanded) * (batches.SLICES / total)
        rare = self._rare_stock_outs(unserved / total, self._shortage()[0] / total)
        fill = _estimate("", 1 - shares, 1.0, rare, doubts).interval
        scale = float(self.rates.mean())
        cost = _estimate("", self._stock_out_rates(), scale, self._stock_out_allowance(), doubts)
        is_free, target = not self.prices[UNSERVED:].any(), self.model.fill_rate_target
        return {
            "fill_rate": 1 - missed,
            "fill_rate_interval": fill and (max(fill[0], 0.0), min(fill[1], 1.0)),
            "stock_out_cost": cost.cost,
            "stock_out_cost_interval": (0.0, 0.0)
            if is_free
            else cost.interval and (max(cost.interval[0], 0.0), cost.interval[1]),
            "meets_target": None if target is None else 1 - missed >= target,
        }

    def actions(self) -> dict[str, tuple[int, float]]:
        return {f"{s} orders": (column, self.order_cost(s)) for s, column in _ORDERS.items()}

    def doubts(self) -> tuple[str, ...]:
        orders = self.totals[:, list(_ORDERS.values())].sum(axis=0)
        return (
            *batches.few_stays(self.model, self.supplier, self.run.entries),
            *batches.few_lead_times(self.model, self.leads, orders, self.horizon),
        )

    def parts(self) -> dict[str, float]:
        means = self.totals.sum(axis=0) / self.horizon
        costs = means * self.prices
        return {
            "holding_cost": float(costs[loop.STOCK_TIME]),
            "waste_cost": float(costs[loop.EXPIRED]),
            "ordering_cost": float(costs[loop.PRIMARY_ORDERS : loop.SECONDARY_UNITS + 1].sum()),
            "mean_stock": float(means[loop.STOCK_TIME]),
            "primary_order_rate": float(means[loop.PRIMARY_ORDERS]),
            "secondary_order_rate": float(means[loop.SECONDARY_ORDERS]),
        }

    def details(self, doubts: tuple[str, ...]) -> dict[str, Any]:
        path = tuple(step_of(self.model.phase_names, *row) for row in self.run.path.tolist())
        return {"path": path} | (self._stock_outs(doubts) if self.runs_out else {})

    def _rare_differences(self, base: Self, scale: float) -> dict[str, float]:
        allowances = super()._rare_differences(base, scale)
        if self.runs_out:
            apart = np.abs(self._stock_out_rates() - base._stock_out_rates()) / batches.SLICES
            apart *= apart > batches.ROUNDING * scale / batches.SLICES
            for doubt, size in self._rare_stock_outs(apart, 0.0).items():
                allowances[f"differences in {doubt}"] = size
        return allowances


def mean_demand(model: Model, supplier: Supplier) -> float:
    """Return the demands per unit of time, in the long run."""
    return float(
        supplier.shares @ [model.demand_in(model.all_phases[i]) for i in supplier.recurrent]
    )


def _estimate(
    name: str, rates: Floats, scale: float, allowances: dict[str, float], known: Iterable[str]
) -> Estimate:
    cost, error = float(rates.mean()), batches.standard_error(rates)
    # The first kind of doubt explains those after it.
    doubts = (
        tuple(known)
        or tuple(batches.rare_events(allowances, rates, scale))
        or tuple(batches.slow_drift(rates, scale))
    )
    reach = batches.T_QUANTILE * error + sum(allowances.values()) + batches.ROUNDING * float(scale)
    return Estimate(name, cost, error, None if doubts else (cost - reach, cost + reach), doubts)

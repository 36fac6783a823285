"""From a simulator's totals to costs, differences and their confidence intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.arithmetic import Floats
from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.model import Model
from qrgap.validation import batches
from qrgap.validation import event_loop as loop
from qrgap.validation.conduct import NO_ORDER, Conduct
from qrgap.validation.supplier import Supplier

NEVER_VARIED = "the difference never varied, so the run cannot tell how rarely it might"
_ORDERS = {"primary": loop.PRIMARY_ORDERS, "secondary": loop.SECONDARY_ORDERS}


class Step(NamedTuple):
    """An event of a sample path, with the phase and the stock after it and after any order."""

    time: float
    event: str
    phase: str
    stock: int
    quantity: int
    supplier: str | None


@dataclass(frozen=True)
class Estimate:
    """A simulated cost, or difference of costs, per unit of time.

    Attributes
    ----------
    name : str
        The policy's label.
    cost, standard_error : float
        The standard error may be far too small if there are `doubts`.
    interval : (float, float) or None
        A 95% confidence interval, or None if the run is too short for one.
    doubts : tuple of str
        Why there is no interval.
    """

    name: str
    cost: float
    standard_error: float
    interval: tuple[float, float] | None
    doubts: tuple[str, ...]


@dataclass(frozen=True)
class PolicyEstimate(Estimate):
    """An `Estimate` of a policy's cost, with its parts as in `Evaluation`, and its sample path."""

    policy: Policy = field(repr=False)
    holding_cost: float = field(repr=False)
    waste_cost: float = field(repr=False)
    ordering_cost: float = field(repr=False)
    mean_stock: float = field(repr=False)
    primary_order_rate: float = field(repr=False)
    secondary_order_rate: float = field(repr=False)
    events: int = field(repr=False)
    path: tuple[Step, ...] = field(repr=False)


class Ledger:
    """One policy's run, after the warm-up, with a price on everything that happened."""

    def __init__(
        self, model: Model, supplier: Supplier, conduct: Conduct, run: loop.Run, horizon: float
    ) -> None:
        self.model, self.supplier, self.run, self.horizon = model, supplier, run, horizon
        self.totals = run.totals[batches.WARM_UP :]
        self.prices = np.empty(self.totals.shape[1])
        self.prices[loop.STOCK_TIME] = model.holding_cost
        self.prices[loop.EXPIRED] = model.waste_cost
        self.prices[loop.PRIMARY_ORDERS] = model.primary_fixed_cost
        self.prices[loop.SECONDARY_ORDERS] = model.secondary_fixed_cost
        self.prices[loop.SECONDARY_UNITS] = model.secondary_unit_cost
        self.rates: Floats = self.totals @ self.prices * (batches.SLICES / horizon)
        up_to, secondary = conduct.up_to[supplier.recurrent], conduct.secondary[supplier.recurrent]
        # The highest target of each supplier, or NO_ORDER if the policy never uses it.
        self.targets = {
            "primary": int(up_to.max(initial=NO_ORDER, where=~secondary)),
            "secondary": int(up_to.max(initial=NO_ORDER, where=secondary)),
        }

    def order_cost(self, source: str) -> float:
        """Return the most that one order from `source` can cost."""
        if self.targets[source] == NO_ORDER:
            return 0.0
        premium = self.model.secondary_unit_cost * (self.targets[source] + 1)
        return float(self.prices[_ORDERS[source]]) + premium * (source == "secondary")

    def _rare_costs(self, error: float) -> Iterator[str]:
        model = self.model
        keeping = model.holding_cost + model.expiry_rate * model.waste_cost
        for source, column in _ORDERS.items():
            count, target = int(self.totals[:, column].sum()), max(self.targets[source], 0)
            # An order also costs the keeping of its units until they are gone.
            fall = mean_demand(model, self.supplier) + model.expiry_rate * target / 2
            effect = (self.order_cost(source) + keeping * target**2 / (2 * fall)) / self.horizon
            if count < batches.LEAST_ORDERS and batches.matters(count, effect, error):
                yield f"{source} orders: {count}, where {batches.LEAST_ORDERS} are needed"
        count, stocked = int(self.totals[:, loop.EXPIRED].sum()), max(self.targets.values()) > 0
        effect = model.waste_cost / self.horizon if model.expiry_rate and stocked else 0.0
        if count < batches.LEAST_ORDERS and batches.matters(count, effect, error):
            yield f"expiries: {count}, where {batches.LEAST_ORDERS} are needed"

    def estimate(self, name: str, policy: Policy) -> PolicyEstimate:
        """Return the estimate of the policy's cost."""
        doubts = (
            *batches.few_stays(self.model, self.supplier, self.run.entries),
            *self._rare_costs(batches.standard_error(self.rates)),
            *batches.slow_drift(self.rates, self.rates.mean()),
        )
        means = self.totals.sum(axis=0) / self.horizon
        costs, names = means * self.prices, self.model.phase_names
        suppliers = tuple(_ORDERS)
        path = (
            (time, loop.EVENTS[int(event)], names[int(phase)], int(stock), int(units), int(source))
            for time, event, phase, stock, units, source in self.run.path.tolist()
        )
        return PolicyEstimate(
            **vars(_estimate(name, self.rates, self.rates.mean(), doubts)),
            policy=policy,
            holding_cost=float(costs[loop.STOCK_TIME]),
            waste_cost=float(costs[loop.EXPIRED]),
            ordering_cost=float(costs[loop.PRIMARY_ORDERS :].sum()),
            mean_stock=float(means[loop.STOCK_TIME]),
            primary_order_rate=float(means[loop.PRIMARY_ORDERS]),
            secondary_order_rate=float(means[loop.SECONDARY_ORDERS]),
            events=self.run.events,
            path=tuple(Step(*row[:5], suppliers[row[5]] if row[4] else None) for row in path),
        )

    def difference(self, name: str, base: Ledger, doubted: bool) -> Estimate:
        """Return this cost less that of `base`, paired slice by slice.

        Two policies may each order often and yet seldom differ, which is then the rare event.
        """
        rates, scale = self.rates - base.rates, max(self.rates.mean(), base.rates.mean())
        if doubted:
            return _estimate(name, rates, scale, ("one of the two costs has no interval",))
        if rates.std() <= batches.ROUNDING * scale:
            return _estimate(name, rates, scale, (NEVER_VARIED,))
        doubts = list(batches.slow_drift(rates, scale))
        for source, column in _ORDERS.items():
            count = int((self.totals[:, column] != base.totals[:, column]).sum())
            effect = max(self.order_cost(source), base.order_cost(source)) / self.horizon
            rare = count < batches.LEAST_DIFFERING
            if rare and batches.matters(count, effect, batches.standard_error(rates)):
                doubts.append(
                    f"slices in which the numbers of {source} orders differ: {count}, "
                    f"where {batches.LEAST_DIFFERING} are needed"
                )
        return _estimate(name, rates, scale, tuple(doubts))


def mean_demand(model: Model, supplier: Supplier) -> float:
    """Return the demands per unit of time, in the long run."""
    return float(
        supplier.shares @ [model.demand_in(model.all_phases[i]) for i in supplier.recurrent]
    )


def _estimate(name: str, rates: Floats, scale: float, doubts: tuple[str, ...]) -> Estimate:
    cost, error = float(rates.mean()), batches.standard_error(rates)
    reach = max(batches.T_QUANTILE * error, batches.ROUNDING * float(scale))
    return Estimate(name, cost, error, None if doubts else (cost - reach, cost + reach), doubts)

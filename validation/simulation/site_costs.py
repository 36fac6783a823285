"""What one site paid in a compiled loop's run, and which rare events the run may have missed.

A run is cut into *slices* of time, of which the first WARM_UP are left out. `RareEvents` holds an
event's count by slice, the *effect* of one on the estimate, and the *cluster* that may come
together. The confidence interval is widened by those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.systems.model import Model
from qrgap.validation.simulation.batches import (
    SLICES,
    WARM_UP,
    RareEvents,
    Sample,
    estimate,
    fill_rate_estimate,
)
from qrgap.validation.simulation.compiled_loops import (
    BACKORDER_TIME,
    DEMANDED,
    EXPIRED,
    STOCK_TIME,
    UNSERVED,
    LoopState,
    Supplier,
)
from qrgap.validation.simulation.results import ALWAYS_SERVED, PathStep, RunFigures

# The actions of a run start with these two for each site.
SUPPLIERS = ("primary", "secondary")


class ActionUse:
    """How one action was used after the warm-up.

    `smallest` has, by action, the fewest units above 0 in any of the policy's answers, or infinity.
    """

    def __init__(self, state: LoopState, action: int, smallest: Floats, horizon: float) -> None:
        self.counts = state.action_counts[WARM_UP:, action]
        self.units = state.action_units[WARM_UP:, action]
        self.rate = float(self.counts.sum()) / horizon
        self._horizon = horizon
        # The units in one use. They are 0 only if the policy never takes the action.
        self.size = 0.0
        if self.counts.any():
            self.size = float(self.units.sum() / self.counts.sum())
        elif np.isfinite(smallest[action]):
            self.size = float(smallest[action])

    def costs(self, fixed_cost: float, unit_cost: float) -> Floats:
        """Return the action's cost per unit of time in each slice."""
        return (fixed_cost * self.counts + unit_cost * self.units) * (SLICES / self._horizon)

    def as_rare(self, fixed_cost: float, unit_cost: float, cluster: float = 1.0) -> RareEvents:
        """Return the uses as events that may be rare."""
        cost = fixed_cost + unit_cost * self.size if self.size else 0.0
        return RareEvents(self.counts, cost / self._horizon, cluster)


class SiteCosts:
    """One site's part of a run, after the warm-up. Each cost is per unit of time, by slice."""

    def __init__(
        self,
        model: Model,
        supplier: Supplier,
        totals: Floats,
        orders: Sequence[ActionUse],
        horizon: float,
    ) -> None:
        """`totals` are the site's, by slice. `orders` has one entry for each of SUPPLIERS."""
        self._model = model
        self._supplier = supplier
        self._totals = totals[WARM_UP:]
        self._horizon = horizon
        self._demand_rates = np.array([model.demand_in(phase) for phase in model.all_phases])
        self.primary_orders, self.secondary_orders = orders
        rates = self._totals * (SLICES / horizon)
        self.mean_stock = float(rates[:, STOCK_TIME].mean())
        self.holding = model.holding_cost * rates[:, STOCK_TIME]
        self.waste = model.waste_cost * rates[:, EXPIRED]
        self.primary = self.primary_orders.costs(model.primary_fixed_cost, 0.0)
        # With no such supplier there are no orders, and 0 times an infinite cost would be NaN.
        fixed_cost = model.secondary_fixed_cost if model.has_secondary else 0.0
        self.secondary = self.secondary_orders.costs(fixed_cost, model.secondary_unit_cost)
        self.lost_sales = (model.lost_sale_cost or 0.0) * rates[:, UNSERVED]
        self.backorders = (model.backorder_cost or 0.0) * rates[:, BACKORDER_TIME]

    def rare_events(self) -> dict[str, RareEvents]:
        """Return the site's expiries and orders, as events that may be rare."""
        model, supplier = self._model, self._supplier
        units_demanded = self._demand_rates * model.mean_size
        can_expire = model.expiry_rate > 0 and self.mean_stock > 0
        waste = model.waste_cost / self._horizon if can_expire else 0.0
        rare = {"expiries": RareEvents(self._totals[:, EXPIRED], waste)}
        # Orders cluster: as many as serve the demand of one stay in a phase.
        demand_in_stay = 0.0
        if len(supplier.recurring) > 1:
            recurring = supplier.recurring
            demand_in_stay = max(units_demanded[recurring] * supplier.mean_stays[recurring])
        keeping = model.holding_cost + model.expiry_rate * model.waste_cost
        suppliers = [("primary", self.primary_orders, model.primary_fixed_cost, 0.0)]
        if model.has_secondary:
            costs = model.secondary_fixed_cost, model.secondary_unit_cost
            suppliers.append(("secondary", self.secondary_orders, *costs))
        for name, orders, fixed_cost, premium in suppliers:
            # An order also costs the keeping of its units. The mean unit waits for half of them.
            fall_rate = supplier.shares @ units_demanded + model.expiry_rate * orders.size / 2
            unit_cost = premium + keeping * orders.size / 2 / float(fall_rate)
            cluster = 1 + float(demand_in_stay) / max(orders.size, 1)
            rare[f"{name} orders"] = orders.as_rare(fixed_cost, unit_cost, cluster)
        return rare

    def rare_stock_outs(self, lead_time: float) -> RareEvents:
        """Return the unserved units as rare events. A shortage lasts an outage and a lead time."""
        model, supplier = self._model, self._supplier
        demand_rate = float(self._demand_rates[supplier.recurring].max())
        outage = 0.0
        if len(supplier.recurring) > 1:
            down = [phase for phase in supplier.recurring if not supplier.available[phase]]
            outage = float(supplier.mean_stays[down].sum())
        shortage = max(outage + lead_time, 1 / demand_rate)
        unserved = self._totals[:, UNSERVED]
        wait = max(shortage, float(self._totals[:, BACKORDER_TIME].sum() / max(unserved.sum(), 1)))
        unit_cost = (model.lost_sale_cost or 0.0) + (model.backorder_cost or 0.0) * wait
        cluster = max(demand_rate * model.mean_size * shortage, max(model.demand_sizes))
        return RareEvents(unserved, unit_cost / self._horizon, cluster)

    def with_stock_outs(self, figures: RunFigures, rare: RareEvents, costs: Sample) -> RunFigures:
        """Return `figures` with the fill rate and the cost of stock-outs, and their intervals.

        `rare` is what `rare_stock_outs` gave, and `costs` is the sample of the whole cost.
        """
        whole = estimate("", costs)
        unserved, demanded = self._totals[:, UNSERVED], self._totals[:, DEMANDED]
        misses = rare._replace(effect=1 / max(float(demanded.sum()), 1.0))
        fill_rate = fill_rate_estimate(unserved, demanded, misses, whole.doubts)
        paid = Sample(self.lost_sales + self.backorders, {"stock-outs": rare}, whole.doubts)
        cost = estimate("", paid, whole.cost)
        target = self._model.fill_rate_target
        return replace(
            figures,
            fill_rate=fill_rate.cost,
            fill_rate_interval=fill_rate.interval,
            stock_out_cost=cost.cost,
            stock_out_cost_interval=cost.interval if rare.effect > 0 else (0.0, 0.0),
            meets_target=None if target is None else fill_rate.cost >= target,
        )


def figures_of(
    sites: Mapping[str, SiteCosts],
    parts: Mapping[str, Floats],
    actions: Mapping[str, ActionUse],
    events: int,
    path: tuple[PathStep, ...],
) -> RunFigures:
    """Return the figures of a run, but for stock-outs and transfers.

    The keys of `sites` are the names under which their mean stocks are reported.
    """
    each = sites.values()
    return RunFigures(
        events=events,
        path=path,
        parts={name: float(costs.mean()) for name, costs in parts.items()},
        means={name: site.mean_stock for name, site in sites.items()},
        action_rates={name: use.rate for name, use in actions.items()},
        holding_cost=sum(float(site.holding.mean()) for site in each),
        waste_cost=sum(float(site.waste.mean()) for site in each),
        ordering_cost=sum(float((site.primary + site.secondary).mean()) for site in each),
        stock_out_cost=0.0,
        transfer_cost=0.0,
        mean_stock=sum(site.mean_stock for site in each),
        primary_order_rate=sum(site.primary_orders.rate for site in each),
        secondary_order_rate=sum(site.secondary_orders.rate for site in each),
        transfer_rate=0.0,
        fill_rate=1.0,
        fill_rate_interval=ALWAYS_SERVED,
        stock_out_cost_interval=(0.0, 0.0),
    )

"""The derivatives of a plan's cost with respect to the rates, times and costs of a `Model`.

The cost is the stationary mean of the drift b, and b is constant at the plan's own W. So the
derivative in p is the stationary mean of ∂b/∂p with W held fixed:

- For a cost, it is how often that is paid.
- The events of a rate p add p · (their cost + V − W) to b, in proportion to p. Those of a random
  lead time are in proportion to 1/p.
- With backorders the cost rate G(y) also depends on m, the mean number of requests in the fixed
  lead time, and ∂G/∂m = E G(y − size) − G(y).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.general.plan import Plan
from qrgap.ctmc.general.pricing import Priced, price
from qrgap.ctmc.inputs.limits import SMALLEST_NUMBER
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers, difference, high_parts
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.record import BACKORDERED, LOST
from qrgap.ctmc.systems.backorders import BackorderFamily
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.rate_keys import demand_key, switches

Slopes = dict[str, float]
_NOISE = TOLERANCE / 1000  # A sum this far below its terms could be all error in W.


class _Jumps:
    """The transitions that occur in the long run, each with the change in value that it brings."""

    def __init__(self, priced: Priced, with_costs: bool = True) -> None:
        self.priced, self.tables = priced, priced.plan.tables
        (self.entries, self.flows), rows = priced.flows(), self.tables.rows
        self.source = np.searchsorted(rows.first, self.entries, side="right") - 1
        self.paid = np.zeros(len(self.entries))
        if with_costs:
            self.paid += sum(paid for _, _, paid in priced.plan.actions(self.entries))
            self.paid += rows.cost[self.entries] if len(rows.cost) else 0.0
        ends = priced.plan.chain.to[self.entries], self.source
        after, before = (priced.values[np.searchsorted(priced.rows, end)] for end in ends)
        self.jump = difference(after, before, self.paid)
        self.size = np.abs(high_parts(after)) + np.abs(high_parts(before)) + self.paid

    @cached_property
    def phase_before(self) -> Integers:
        return self.tables.grid.values("phase", self.tables.row_cells[self.source])

    @cached_property
    def phase_after(self) -> Integers:
        points = self.tables.rows.point[self.entries]
        return self.tables.grid.values("phase", self.tables.moves.cell[points])

    def named(self, *events: str) -> Flags:
        """Return which transitions are one of these events."""
        chosen: Flags = np.isin(self.tables.event_names, events)[self.tables.event[self.entries]]
        return chosen

    def per(self, value: float, chosen: Flags) -> float:
        """Return the slope in a rate that the chosen transitions are in proportion to."""
        flows = self.flows[chosen] / (value or SMALLEST_NUMBER)
        total = float(flows @ self.jump[chosen])
        return total if abs(total) > _NOISE * float(np.abs(flows) @ self.size[chosen]) else 0.0

    def by_phase_rates(self, model: Model) -> Slopes:
        """Return the slopes in the rates of demand and of the changes of phase."""
        groups = {"demand_rate": (model.demand_rate, np.zeros(len(self.entries), bool))}

        def add(key: str, value: float, chosen: Flags) -> None:
            groups[key] = value, chosen | groups[key][1] if key in groups else chosen

        demands = self.named("demand")
        for source, phase in enumerate(model.all_phases):
            here = self.phase_before == source
            add(demand_key(phase), model.demand_in(phase), here & demands)
            for switch in switches(model, source):
                add(switch.key, switch.value, here & (self.phase_after == switch.target))
        return {key: self.per(*group) for key, group in groups.items()}


def cost_derivatives(model: Model, priced: Priced) -> Slopes:
    """Return the derivative by each key, or by a path such as ``phases.down.rates.up``.

    That by a rate of 0 is right only if `priced` is on the tables of that rate's nudged model.
    """
    jumps, averages = _Jumps(priced), priced.averages()
    means, orders = averages.means, averages.action_rates
    slopes = jumps.by_phase_rates(model) | {
        "holding_cost": means["stock"],
        "secondary_fixed_cost": orders["secondary"],
        "primary_fixed_cost": orders["primary"],
        "secondary_unit_cost": averages.unit_rates["secondary"],
        "expiry_rate": jumps.per(model.expiry_rate, jumps.named("expiry")),
        "waste_cost": model.expiry_rate * means["stock"],
    }
    for supplier in SUPPLIERS:
        if time := getattr(model, key := f"{supplier}_lead_time"):
            slopes[key] = jumps.per(-time, jumps.named(f"{supplier} delivery", f"{supplier} stage"))
    if model.stock_outs == LOST:
        slopes["lost_sale_cost"] = means["unserved"]
    if model.fill_rate_target is not None:
        slopes["fill_rate_target"] = 0.0
    if model.stock_outs == BACKORDERED:
        del slopes["expiry_rate"]
        slopes["backorder_cost"] = means["backorders"]
        _add_lead_time_demand(model, priced, slopes)
    return slopes


def _add_lead_time_demand(model: Model, priced: Priced, slopes: Slopes) -> None:
    family, tables = BackorderFamily(model), priced.plan.tables
    position = tables.grid.values("position", tables.row_cells[priced.rows])

    def cost_rate(y: Integers) -> Floats:
        stock, short = family.demand.stock(y), family.demand.backorders(y)
        return model.holding_cost * stock + (model.backorder_cost or 0.0) * short

    now = cost_rate(position)
    change = sum(p * (cost_rate(position - k) - now) for k, p in model.demand_sizes.items())
    per_request = float(priced.distribution @ change)
    slopes["fixed_lead_time"] = float(family.requests[0]) * per_request
    keys = {demand_key(phase) for phase in model.all_phases}
    for key in keys:
        slopes[key] += model.fixed_lead_time * per_request
        if len(keys) > 1:  # All phases must have one demand rate, so none of these can move alone.
            del slopes[key]


def demanded_derivatives(model: Model, plan: Plan) -> Slopes:
    """Return the derivatives of the units that are demanded per unit of time, by each rate."""
    priced = price(plan, TOLERANCE / 1000, True, "demanded")
    slopes = _Jumps(priced, with_costs=False).by_phase_rates(model)
    phases = plan.tables.grid.values("phase", plan.tables.row_cells[priced.rows])
    for index, phase in enumerate(model.all_phases):
        share = float(priced.distribution[phases == index].sum())
        slopes[demand_key(phase)] += share * model.mean_size
    return slopes

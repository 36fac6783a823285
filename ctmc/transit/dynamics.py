"""A model with two phases, single demands and one exponential lead time, as kernels take it.

The state is the stock x, the phase e and the quantity q in transit. The *lead* supplier's order
arrives at the rate ν, and the *instant* supplier's at once. The states with one q are a *column*,
and those with q = 0 are the *idle* column. Stock falls one unit at a time, so a column is solved
level by level. With G the generator of the phases, each level needs the inverse of a·I − G, and

    M = λ·((λ + ν)·I − G)⁻¹

has the probabilities that a demand comes before the delivery, by first and last phase.

λ is the demand rate, h the holding cost and g the gain. U, or `delivered`, is the relative value of
the idle state that a delivery leads to, by [phase, stock].
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.numerics.compiled import also_inline, kernel
from qrgap.ctmc.record import BACKORDERED, LOST
from qrgap.ctmc.systems.model import Model

# The phases, and the *occasions* of a decision: those two, and the moment of a recovery.
UP, DOWN, RECOVERED = OCCASIONS = 0, 1, 2
PHASES = UP, DOWN
PHASE_OF = UP, DOWN, UP  # By occasion.
NEVER = -1  # A reorder point that no stock reaches.
# Added to what decays without end, since arithmetic on subnormal numbers is very slow.
TINY = 1e-100


class TransitDynamics(NamedTuple):
    """The rates and costs of a model."""

    demand: float  # λ
    disruption: float  # μ
    recovery: float  # α
    delivery: float  # ν
    holding: float  # h
    empty_cost: float  # Of lost sales, per unit of time at stock 0.
    # The fixed cost of an order by phase, which is infinite where the supplier is unavailable.
    instant_costs: tuple[float, float]
    lead_costs: tuple[float, float]
    is_lost: bool
    primary_leads: bool  # Whether the primary supplier is the one with the lead time.

    @property
    def lead_demand(self) -> float:
        """The mean demand in one lead time."""
        return self.demand / self.delivery

    def in_units_of(self, unit: float) -> TransitDynamics:
        """Return about the same model, with stock counted in a larger `unit`."""
        return self._replace(demand=self.demand / unit, holding=self.holding * unit)


def transit_dynamics(model: Model) -> TransitDynamics | None:
    """Return the dynamics of `model`, or None if it does not have this form."""
    has_one_lead_time = (model.primary_lead_time > 0) != (model.secondary_lead_time > 0)
    has_other_features = (
        model.stock_outs == BACKORDERED
        or model.fill_rate_target is not None
        or model.capacity is not None
        or model.lead_time_stages > 1
        or model.pack_size > 1
        or max(model.demand_sizes) > 1
        or model.expiry_rate > 0
        or model.secondary_unit_cost > 0
        or model.allow_empty
        or not model.has_secondary
    )
    if not has_one_lead_time or has_other_features or model.holding_cost == 0:
        return None
    if [phase.available for phase in model.all_phases] != [True, False]:
        return None
    up, down = model.all_phases
    demand = float(model.demand_in(up))
    disruption, recovery = float(sum(up.rates.values())), float(sum(down.rates.values()))
    if model.demand_in(down) != demand or not (demand and disruption and recovery):
        return None

    primary = float(model.primary_fixed_cost), math.inf
    secondary = float(model.secondary_fixed_cost), float(model.secondary_fixed_cost)
    primary_leads = model.primary_lead_time > 0
    return TransitDynamics(
        demand=demand,
        disruption=disruption,
        recovery=recovery,
        delivery=1 / (model.primary_lead_time or model.secondary_lead_time),
        holding=float(model.holding_cost),
        empty_cost=demand * (model.lost_sale_cost or 0.0),
        instant_costs=secondary if primary_leads else primary,
        lead_costs=primary if primary_leads else secondary,
        is_lost=model.stock_outs == LOST,
        primary_leads=primary_leads,
    )


@also_inline
def cost_rate(dynamics: TransitDynamics, stock: int) -> float:
    """Return the cost per unit of time of resting at `stock`."""
    return dynamics.holding * stock if stock else dynamics.empty_cost


@also_inline
def times_in_phases(leave: float, away: float, back: float) -> tuple[float, float, float, float]:
    """Return (leave·I − G)⁻¹ by rows, where the first phase ends at the rate `away`."""
    scale = 1 / (leave * (leave + away + back))
    return (leave + back) * scale, away * scale, back * scale, (leave + away) * scale


@kernel
def powers_of_m(dynamics: TransitDynamics, top: int) -> Floats:
    """Return Mˣ for x up to `top`, as [first phase, last phase, x]. No entry is negative."""
    demand = dynamics.demand
    up_up, up_down, down_up, down_down = times_in_phases(
        demand + dynamics.delivery, dynamics.disruption, dynamics.recovery
    )
    powers = np.zeros((2, 2, top + 1))
    powers[UP, UP, 0] = powers[DOWN, DOWN, 0] = 1.0
    for x in range(1, top + 1):
        for last in range(2):
            up, down = powers[UP, last, x - 1], powers[DOWN, last, x - 1]
            powers[UP, last, x] = demand * (up_up * up + up_down * down) + TINY
            powers[DOWN, last, x] = demand * (down_up * up + down_down * down) + TINY
    return powers


@kernel
def free_values(dynamics: TransitDynamics, delivered: Floats, gain: float, top: int) -> Floats:
    """Return F up to `top`, where F(y) = M·[F(y − 1) + (h·y − g + ν·U(y))/λ].

    F(0) is the mean of U(1) at the delivery, less g/ν.
    """
    demand, delivery = dynamics.demand, dynamics.delivery
    up_up, up_down, down_up, down_down = times_in_phases(
        demand + delivery, dynamics.disruption, dynamics.recovery
    )
    free = np.empty((2, top + 1))
    times = times_in_phases(delivery, dynamics.disruption, dynamics.recovery)
    up_rate, down_rate = delivery * delivered[UP, 1] - gain, delivery * delivered[DOWN, 1] - gain
    up = free[UP, 0] = times[0] * up_rate + times[1] * down_rate
    down = free[DOWN, 0] = times[2] * up_rate + times[3] * down_rate
    for y in range(1, top + 1):
        net = dynamics.holding * y - gain
        up_rate = net + delivery * delivered[UP, y] + demand * up
        down_rate = net + delivery * delivered[DOWN, y] + demand * down
        up = free[UP, y] = up_up * up_rate + up_down * down_rate
        down = free[DOWN, y] = down_up * up_rate + down_down * down_rate
    return free

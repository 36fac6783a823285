"""Everything about a policy in the long run: its cost, the parts of it, and its distribution."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qrgap.ctmc.decisions import Policy, decisions_of
from qrgap.ctmc.display import Displayed
from qrgap.ctmc.ladder.dynamics import PRIMARY, SECONDARY
from qrgap.ctmc.ladder.events import point_rates
from qrgap.ctmc.ladder.pricing import TOLERANCE, Priced, price
from qrgap.ctmc.ladder.walk import FLOOR
from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.numerics.bounds import PADDING
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.model import Model, checked_model


@dataclass(frozen=True, eq=False)
class Evaluation(Displayed):
    """A policy's long-run behaviour. Costs and rates are per unit of time.

    Attributes
    ----------
    cost : float
        The average cost: `holding_cost` + `waste_cost` + `ordering_cost`.
    lower_bound, upper_bound : float
        An interval proved to contain it.
    ordering_cost : float
        `primary_ordering_cost` + `secondary_ordering_cost`, the latter with its unit premium.
    primary_order_rate, secondary_order_rate : float
        Orders per unit of time.
    secondary_unit_rate : float
        Units per unit of time from the secondary supplier.
    distribution : mapping of (stock, phase) to float
        The stationary probabilities. ``distribution.array`` has them by stock and phase.
    relative_values : mapping of (stock, phase) to float
        The extra total cost of starting in each state, up to a common constant.
    """

    cost: float
    lower_bound: float
    upper_bound: float
    holding_cost: float
    waste_cost: float
    ordering_cost: float
    primary_ordering_cost: float
    secondary_ordering_cost: float
    mean_stock: float
    primary_order_rate: float
    secondary_order_rate: float
    secondary_unit_rate: float
    distribution: StateValues = field(repr=False)
    relative_values: StateValues = field(repr=False)


def _order_rates(priced: Priced, distribution: Floats) -> tuple[list[float], float]:
    """Return the orders per unit of time by supplier, and the secondary supplier's units."""
    met = point_rates(priced.dynamics, distribution)
    if priced.decisions.choices.shape[1] == 1:
        met[0] += met[1]
    orders, units = [0.0, 0.0], 0.0
    for band in priced.decisions.bands():
        rates = met[band.layer, band.first : band.last + 1, band.phase]
        orders[band.supplier] += float(rates.sum())
        if band.supplier == SECONDARY:
            units += float(rates @ (band.target - np.arange(band.first, band.last + 1)))
    return orders, units


def evaluation_of(model: Model, priced: Priced) -> Evaluation:
    """Return the evaluation of decisions that are already priced."""
    distribution = priced.distribution()
    # The walk's floor marks what is possible but has underflowed. It is no probability.
    distribution[distribution < 1e40 * FLOOR] = 0.0
    stocks = np.arange(len(distribution)) - priced.dynamics.empty
    mean_stock = float((stocks[:, None] * distribution).sum())
    orders, units = _order_rates(priced, distribution)
    primary = model.primary_fixed_cost * orders[PRIMARY]
    secondary = model.secondary_fixed_cost * orders[SECONDARY] + model.secondary_unit_cost * units
    bounds = priced.bounds.padded(PADDING * TOLERANCE)
    return Evaluation(
        cost=priced.cost,
        lower_bound=bounds.lower,
        upper_bound=bounds.upper,
        holding_cost=model.holding_cost * mean_stock,
        waste_cost=model.waste_cost * model.expiry_rate * mean_stock,
        ordering_cost=primary + secondary,
        primary_ordering_cost=primary,
        secondary_ordering_cost=secondary,
        mean_stock=mean_stock,
        primary_order_rate=orders[PRIMARY],
        secondary_order_rate=orders[SECONDARY],
        secondary_unit_rate=units,
        distribution=StateValues(model, distribution),
        relative_values=StateValues(model, priced.values),
    )


def evaluate(model: Model, policy: Policy) -> Evaluation:
    """Price any policy exactly.

    Raises
    ------
    InputError
        If the policy does not fit the model, or has several recurrent classes.
    """
    return evaluation_of(model, price(model, decisions_of(checked_model(model), policy)))

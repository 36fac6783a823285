"""A priced policy's long-run averages."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows, ActionTable
from qrgap.ctmc.decisions import ORDINARY, RECOVERY, WAIT, stock_of, supplier_of, target_of
from qrgap.ctmc.description import Averages
from qrgap.ctmc.evaluation import Evaluation, evaluation_from
from qrgap.ctmc.numerics.arithmetic import Floats, Numbers
from qrgap.ctmc.skip_free.dynamics import purchase_cost
from qrgap.ctmc.skip_free.events import EVENT_NAMES, events, point_rates
from qrgap.ctmc.skip_free.pricing import Priced
from qrgap.ctmc.skip_free.walk import NEAR_FLOOR
from qrgap.ctmc.states import StateValues, StockStates
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.shelf import Shelf


def stock_states(model: Model, top: int) -> StockStates:
    """Return the resting states up to the level `top`."""
    lowest = stock_of(model, 1)
    return StockStates(range(lowest, lowest + top), model.phase_names)


def by_state(model: Model, by_level: Numbers) -> StateValues:
    """Return numbers by [level, phase] under the names of their states."""
    return StateValues(stock_states(model, len(by_level) - 1), by_level[1:])


def _order_rates(priced: Priced, distribution: Floats) -> tuple[list[float], list[float]]:
    """Return the orders and the units per unit of time, by supplier."""
    met = point_rates(priced.dynamics, distribution)
    if priced.decisions.choices.shape[1] == 1:
        met[0] += met[1]
    orders, units = [0.0, 0.0], [0.0, 0.0]
    for band in priced.decisions.bands():
        rates = met[band.layer, band.first : band.last + 1, band.phase]
        orders[band.supplier] += float(rates.sum())
        units[band.supplier] += float(rates @ (band.target - np.arange(band.first, band.last + 1)))
    return orders, units


def flows_of(model: Model, priced: Priced) -> ActionFlows:
    """Return the recurring decisions of a policy, and how often each is taken."""
    distribution, decisions = priced.distribution(), priced.decisions
    distribution[distribution < NEAR_FLOOR] = 0.0
    happening = events(priced.dynamics, len(distribution) - 1)
    flows = distribution[happening.level, happening.phase] * happening.rate
    names = np.array([*EVENT_NAMES, "recovery"])
    event = np.where(happening.layer == RECOVERY, len(EVENT_NAMES), happening.kind)
    shape = len(distribution), len(model.phase_names), len(names)
    points = np.ravel_multi_index((happening.to_level, happening.to_phase, event), shape)
    totals = np.bincount(points, flows)
    recurring = np.flatnonzero(totals)
    level, phase, event = np.unravel_index(recurring, shape)
    layer = np.where(event == len(EVENT_NAMES), decisions.choices.shape[1] - 1, ORDINARY)
    choice = decisions.choices[decisions.starts.searchsorted(level, side="right") - 1, layer, phase]
    units = np.where(choice == WAIT, 0, target_of(choice) - level)
    table = ActionTable(
        {"stock": stock_of(model, level), "phase": np.array(model.phase_names)[phase]},
        {name: np.where(supplier_of(choice) == i, units, 0) for i, name in enumerate(SUPPLIERS)},
        names[event],
        followed=("stock",),
        changes={name: {"stock": 1} for name in SUPPLIERS},
        pack=1,
    )
    return ActionFlows(table, totals[recurring].astype(np.float64), table.states["stock"])


def evaluation_of(model: Model, priced: Priced) -> Evaluation:
    """Return the evaluation of decisions that are already priced."""
    distribution = priced.distribution()
    # The walk raises tiny numbers to FLOOR to keep them from 0. Those are not true probabilities.
    distribution[distribution < NEAR_FLOOR] = 0.0
    stocks = stock_of(model, np.arange(len(distribution)))
    mean_stock = float((stocks[:, None] * distribution).sum())
    orders, units = _order_rates(priced, distribution)
    parts = {"holding": model.holding_cost * mean_stock}
    if model.waste_cost and model.expiry_rate:
        parts["expiry"] = model.waste_cost * model.expiry_rate * mean_stock
    for supplier, name in enumerate(SUPPLIERS):
        parts[name] = purchase_cost(priced.dynamics, supplier, orders[supplier], units[supplier])
    rates = (dict(zip(SUPPLIERS, each, strict=True)) for each in (orders, units))
    averages = Averages(parts, {"stock": mean_stock}, *rates)
    named = by_state(model, distribution), by_state(model, priced.values)
    return evaluation_from(Shelf(model), priced.cost, priced.bounds, averages, *named)

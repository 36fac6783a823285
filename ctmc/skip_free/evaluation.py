"""The long-run averages of a policy whose state is (stock, phase).

The *phase* is the supplier's state, and the *level* counts stock so that time passes from level 1
up. `Decisions` hold a policy's orders, each up to a *target*. The *walk* is an elimination, level
by level, that gives the average cost, or *gain*, and the relative values W. Its *record* names one
target in each recurrent class as the *root*. A state's *drift* b is its cost rate plus the expected
change of W, and the cost lies between the least and the largest b.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows, ActionTable
from qrgap.ctmc.decisions import (
    ORDINARY,
    RECOVERY,
    WAIT,
    Decisions,
    stock_of,
    supplier_of,
    target_of,
)
from qrgap.ctmc.description import Averages
from qrgap.ctmc.evaluation import Evaluation, evaluation_from
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import ConvergenceError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import (
    EPSILON,
    Floats,
    Numbers,
    add_to,
    high_parts,
    is_pairs,
    storage_error,
    to_pairs,
)
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, TOLERANCE, Bounds
from qrgap.ctmc.skip_free.drift import policy_drift
from qrgap.ctmc.skip_free.dynamics import (
    EVENT_NAMES,
    Dynamics,
    dynamics_of,
    events,
    point_rates,
    purchase_cost,
)
from qrgap.ctmc.skip_free.walk import NEAR_FLOOR, Elimination, eliminate, occupancy, relative_values
from qrgap.ctmc.states import StateValues, StockStates
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.shelf import ShelfFamily

_REFINEMENTS = 12


@dataclass(frozen=True, eq=False)
class EvaluatedDecisions:
    """A policy's decisions with their proved cost, and the relative values that prove it."""

    dynamics: Dynamics
    decisions: Decisions
    record: Elimination
    cost: float
    bounds: Bounds
    values: Numbers

    def distribution(self) -> Floats:
        """Return the stationary distribution by [level, phase]."""
        return occupancy(self.dynamics, self.decisions, self.record, cheapest_root(self.record))


def cheapest_root(record: Elimination) -> int:
    """Return the target that is the root of the class with the least gain."""
    return int(np.fmin(record.gains, np.inf).argmin())  # The NaN of any other target is infinite.


def refine(
    dynamics: Dynamics, decisions: Decisions, gain: float, values: Numbers, tolerance: float = 0.0
) -> tuple[Numbers, Bounds, float]:
    """Return a more accurate W, the policy's bounds, and the rounding error of b. W is reused.

    This is iterative refinement: the walk, with the excess b − gain as its cost rate, gives the
    correction to W. It ends when the bounds are within `tolerance`. If float64 cannot get there, W
    becomes double-double, and it ends when the excess no longer falls.
    """
    excess = np.zeros(values.shape)
    previous = np.inf
    for remaining in range(_REFINEMENTS, -1, -1):
        lower, upper, noise = policy_drift(dynamics, *decisions, values, gain, excess)
        bounds = Bounds(max(lower, 0.0), upper)
        if bounds.within(tolerance) or not remaining:
            break
        spread = excess[1:].max() - excess[1:].min()
        stuck = not 2 * noise < spread < previous / 2
        if is_pairs(values) and stuck:
            break
        if not is_pairs(values) and (stuck or 2 * noise >= tolerance * gain):
            values, previous = to_pairs(values), np.inf
            continue
        record = eliminate(dynamics, decisions, excess)
        change, _, correction = relative_values(
            dynamics, decisions, record, len(values) - 1, excess
        )
        add_to(values, correction)
        gain, previous = gain + change, spread
    return values, bounds, noise + 2 * EPSILON * abs(gain)


def evaluate_decisions(
    model: Model, decisions: Decisions, tolerance: float = TOLERANCE / 10
) -> EvaluatedDecisions:
    """Evaluate `decisions` with bounds within `tolerance`, or as tight as rounding allows."""
    dynamics = dynamics_of(model)
    record = eliminate(dynamics, decisions)
    gain, classes, values = relative_values(dynamics, decisions, record, decisions.top)
    if classes > 1:
        raise UnfitPolicy(_several_classes(model, dynamics, decisions, record))
    values, bounds, noise = refine(dynamics, decisions, gain, values, tolerance)
    if gain == 0.0:
        # The walk adds only non-negative terms and never underflows, so this 0 is exact.
        bounds = Bounds(0.0, 0.0)
    if not (bounds.within(TOLERANCE) or bounds.width <= _blur(dynamics, values, noise)):
        raise ConvergenceError(
            "The policy's chain is too close to having several recurrent classes to be evaluated: "
            f"its cost lies between {' and '.join(bounds.outward())}. "
            "Remove the orders that hold stock in a range that it almost never leaves.",
            bounds.lower,
            bounds.upper,
        )
    return EvaluatedDecisions(dynamics, decisions, record, bounds.clip(gain), bounds, values)


def resolution(dynamics: Dynamics, values: Numbers) -> float:
    """Return the error in b that comes from storing W in its precision."""
    events = float((dynamics.demand + dynamics.switch.sum(axis=1)).max()) + dynamics.expiry * len(
        values
    )
    return (
        storage_error(values)
        * events
        * float(np.abs(high_parts(values)[:, dynamics.counted]).max())
    )


def _blur(dynamics: Dynamics, values: Numbers, noise: float) -> float:
    """Return the width of bounds that rounding excuses. `noise` is the rounding error of b."""
    return min(NOISE_FACTOR * (noise + resolution(dynamics, values)), gain_scale(dynamics))


def gain_scale(dynamics: Dynamics) -> float:
    """Return a cost rate that is negligible in the model.

    Bounds that miss the tolerance are accepted only if they are narrower than this. They then
    belong to a cost too small to resolve, and not to relative values that have lost all accuracy.
    """
    events = dynamics.demand.max() + dynamics.switch.sum(axis=1).max() + dynamics.expiry
    orders = dynamics.primary_fixed + dynamics.secondary_fixed + dynamics.premium + dynamics.waste
    return float(TOLERANCE * (dynamics.holding + events * orders))


def _several_classes(
    model: Model, dynamics: Dynamics, decisions: Decisions, record: Elimination
) -> str:
    """Return the message that refuses a policy with several recurrent classes."""
    roots = np.flatnonzero(~np.isnan(record.gains))
    named = []
    for root in roots[:4]:
        stocks = stock_of(
            dynamics, np.flatnonzero(occupancy(dynamics, decisions, record, root).any(axis=1))
        )
        level, phase = divmod(record.targets[root], len(dynamics.demand))
        named.append(
            f"stock {stocks[0]} to {stocks[-1]} (with the state ({stock_of(dynamics, level)}, "
            f"{shown(model.phase_names[phase])}), cost {record.gains[root]:.6g})"
        )
    return (
        f"The policy has {len(roots)} recurrent classes, so its cost depends on the start: "
        f"{'; '.join(named)}{'; and more' if len(roots) > 4 else ''}. "
        "Change an order so that one class leads into the other."
    )


def stock_states(model: Model, top: int) -> StockStates:
    """Return the resting states up to the level `top`."""
    lowest = stock_of(model, 1)
    return StockStates(range(lowest, lowest + top), model.phase_names)


def by_state(model: Model, by_level: Numbers) -> StateValues:
    """Return numbers by [level, phase] under the names of their states."""
    return StateValues(stock_states(model, len(by_level) - 1), by_level[1:])


def _order_rates(
    evaluated: EvaluatedDecisions, distribution: Floats
) -> tuple[list[float], list[float]]:
    """Return the orders and the units per unit of time, by supplier."""
    met = point_rates(evaluated.dynamics, distribution)
    if evaluated.decisions.choices.shape[1] == 1:
        met[0] += met[1]
    orders, units = [0.0, 0.0], [0.0, 0.0]
    for band in evaluated.decisions.bands():
        rates = met[band.layer, band.first : band.last + 1, band.phase]
        orders[band.supplier] += float(rates.sum())
        units[band.supplier] += float(rates @ (band.target - np.arange(band.first, band.last + 1)))
    return orders, units


def flows_of(model: Model, evaluated: EvaluatedDecisions) -> ActionFlows:
    """Return the recurring decisions of a policy, and how often each is taken."""
    distribution, decisions = evaluated.distribution(), evaluated.decisions
    distribution[distribution < NEAR_FLOOR] = 0.0
    happening = events(evaluated.dynamics, len(distribution) - 1)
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


def evaluation_of(model: Model, evaluated: EvaluatedDecisions) -> Evaluation:
    """Return the public `Evaluation` of decisions whose cost is already known."""
    distribution = evaluated.distribution()
    # The walk raises tiny numbers to FLOOR to keep them from 0. Those are not true probabilities.
    distribution[distribution < NEAR_FLOOR] = 0.0
    stocks = stock_of(model, np.arange(len(distribution)))
    mean_stock = float((stocks[:, None] * distribution).sum())
    orders, units = _order_rates(evaluated, distribution)
    parts = {"holding": model.holding_cost * mean_stock}
    if model.waste_cost and model.expiry_rate:
        parts["expiry"] = model.waste_cost * model.expiry_rate * mean_stock
    for supplier, name in enumerate(SUPPLIERS):
        parts[name] = purchase_cost(evaluated.dynamics, supplier, orders[supplier], units[supplier])
    rates = (dict(zip(SUPPLIERS, each, strict=True)) for each in (orders, units))
    averages = Averages(parts, {"stock": mean_stock}, *rates)
    named = by_state(model, distribution), by_state(model, evaluated.values)
    return evaluation_from(ShelfFamily(model), evaluated.cost, evaluated.bounds, averages, *named)

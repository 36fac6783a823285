"""Derivatives on the general engine: of a policy, of the optimum, and under a fill rate target.

An event at a rate of 0 is not in the tables, and the states after it may have no W. Its slope from
the right is taken in the *nudged* model, where that rate is above 0 but too small to change any
cost. The key is left out if the policy has no cost there, or another one, since its cost then has
no slope.

W stands for the relative values of the states, and a *key* is a named input of the model. The
*tables* list the events and actions on a *box*, a finite set of states. A *flow* is how often a
transition occurs per unit of time.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qrgap.ctmc.general.evaluation import EvaluatedPolicy, evaluate_policy, negligible
from qrgap.ctmc.general.fitting import GrowingBox
from qrgap.ctmc.general.tabulated import TabulatedPolicy, tabulate_policy
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError, UnfitPolicy
from qrgap.ctmc.inputs.limits import SMALLEST_NUMBER
from qrgap.ctmc.numerics.arithmetic import (
    Flags,
    Floats,
    Integers,
    difference,
    high_parts,
    to_floats,
)
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.policy import BoundPolicy, bound_table
from qrgap.ctmc.record import BACKORDERED, LOST
from qrgap.ctmc.systems.backorders import BackorderFamily
from qrgap.ctmc.systems.model import Model, model_family
from qrgap.ctmc.systems.rate_keys import demand_key, nudged_models, switches
from qrgap.mdp.engine import Mixing
from qrgap.mdp.general.bellman import bellman_update
from qrgap.mdp.general.start import optimize_on
from qrgap.mdp.iteration import Settings

Slopes = dict[str, float]
_NOISE = TOLERANCE / 1000  # A sum this far below its terms could be all error in W.


class _Transitions:
    """The transitions that occur in the long run, each with the change in value that it brings."""

    def __init__(self, evaluated: EvaluatedPolicy, with_costs: bool = True) -> None:
        self.tables = evaluated.policy.tables
        (self.entries, self.flows), rows = evaluated.flows(), self.tables.rows
        self.source = np.searchsorted(rows.first, self.entries, side="right") - 1
        self.paid = np.zeros(len(self.entries))
        if with_costs:
            self.paid += sum(paid for _, _, paid in evaluated.policy.actions(self.entries))
            self.paid += rows.cost[self.entries] if len(rows.cost) else 0.0
        ends = evaluated.policy.chain.to[self.entries], self.source
        after, before = (evaluated.values[np.searchsorted(evaluated.rows, end)] for end in ends)
        self.change = difference(after, before, self.paid)
        self.size = np.abs(high_parts(after)) + np.abs(high_parts(before)) + self.paid

    @cached_property
    def phase_before(self) -> Integers:
        return self.tables.grid.values("phase", self.tables.row_cells[self.source])

    @cached_property
    def phase_after(self) -> Integers:
        points = self.tables.rows.point[self.entries]
        return self.tables.grid.values("phase", self.tables.actions.cell[points])

    def named(self, *events: str) -> Flags:
        """Return which transitions are one of these events."""
        chosen: Flags = np.isin(self.tables.event_names, events)[self.tables.event[self.entries]]
        return chosen

    def per(self, value: float, chosen: Flags) -> float:
        """Return the slope in `value`, to which the chosen transitions' rates are in proportion.

        For rates in proportion to 1 / t, give −t.
        """
        flows = self.flows[chosen] / (value or SMALLEST_NUMBER)
        total = float(flows @ self.change[chosen])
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


def cost_derivatives(model: Model, evaluated: EvaluatedPolicy) -> Slopes:
    """Return the derivative by each key, or by a path such as ``phases.down.rates.up``.

    That by a rate of 0 is right only if `evaluated` is on the tables of that rate's nudged model.
    """
    transitions, averages = _Transitions(evaluated), evaluated.averages()
    means, orders = averages.means, averages.action_rates
    slopes = transitions.by_phase_rates(model) | {
        "holding_cost": means["stock"],
        "secondary_fixed_cost": orders["secondary"],
        "primary_fixed_cost": orders["primary"],
        "secondary_unit_cost": averages.unit_rates["secondary"],
        "expiry_rate": transitions.per(model.expiry_rate, transitions.named("expiry")),
        "waste_cost": model.expiry_rate * means["stock"],
    }
    if not model.has_secondary:
        del slopes["secondary_fixed_cost"], slopes["secondary_unit_cost"]
    for supplier, time in model.lead_times.items():
        in_transit = transitions.named(f"{supplier} delivery", f"{supplier} stage")
        slopes[f"{supplier}_lead_time"] = transitions.per(-time, in_transit)
    if model.stock_outs == LOST:
        slopes["lost_sale_cost"] = means["unserved"]
    if model.fill_rate_target is not None:
        slopes["fill_rate_target"] = 0.0
    if model.stock_outs == BACKORDERED:
        del slopes["expiry_rate"]
        slopes["backorder_cost"] = means["backorders"]
        _add_lead_time_demand(model, evaluated, slopes)
    return slopes


def _add_lead_time_demand(model: Model, evaluated: EvaluatedPolicy, slopes: Slopes) -> None:
    """Add to `slopes` the effect of the demand during a fixed lead time on the cost rates."""
    family, tables = BackorderFamily(model), evaluated.policy.tables
    position = tables.grid.values("position", tables.row_cells[evaluated.rows])

    def cost_rate(y: Integers) -> Floats:
        stock, short = family.demand.stock(y), family.demand.backorders(y)
        return model.holding_cost * stock + (model.backorder_cost or 0.0) * short

    now = cost_rate(position)
    change = sum(p * (cost_rate(position - k) - now) for k, p in model.demand_sizes.items())
    per_request = float(evaluated.distribution @ change)
    slopes["fixed_lead_time"] = float(family.requests[0]) * per_request
    keys = {demand_key(phase) for phase in model.all_phases}
    for key in keys:
        slopes[key] += model.fixed_lead_time * per_request
        if len(keys) > 1:  # All phases must have one demand rate, so none of these can move alone.
            del slopes[key]


def demanded_derivatives(model: Model, policy: TabulatedPolicy) -> Slopes:
    """Return the derivatives of the units that are demanded per unit of time, by each rate."""
    evaluated = evaluate_policy(policy, TOLERANCE / 1000, True, "demanded")
    slopes = _Transitions(evaluated, with_costs=False).by_phase_rates(model)
    phases = policy.tables.grid.values("phase", policy.tables.row_cells[evaluated.rows])
    for index, phase in enumerate(model.all_phases):
        share = float(evaluated.distribution[phases == index].sum())
        slopes[demand_key(phase)] += share * model.mean_size
    return slopes


def _from_the_right(
    model: Model,
    evaluated: EvaluatedPolicy,
    evaluated_in: Callable[[str, GrowingBox], EvaluatedPolicy | None],
) -> Slopes:
    """Return the slopes of a policy's cost, from the right in each rate that is 0.

    `evaluated_in(key, boxes)` evaluates the policy in the model with that key nudged above 0.
    """
    slopes: dict[str, float | None] = {**cost_derivatives(model, evaluated)}
    slack = 10 * TOLERANCE * evaluated.cost or negligible(evaluated.policy.tables)
    for key, nudged in nudged_models(model).items():
        slopes[key] = None
        with contextlib.suppress(ConvergenceError, LimitError, UnfitPolicy):
            found = evaluated_in(key, GrowingBox(model_family(nudged)))
            if found is not None and abs(found.cost - evaluated.cost) <= slack:
                slopes[key] = cost_derivatives(model, found)[key]
    return {key: slope for key, slope in slopes.items() if slope is not None}


def of_policy(model: Model, policy: BoundPolicy, evaluated: EvaluatedPolicy, size: int) -> Slopes:
    """Return the slopes of a fixed policy's cost, which was found on a box of this `size`."""

    def evaluated_in(_: str, boxes: GrowingBox) -> EvaluatedPolicy | None:
        if not policy.is_table:
            return evaluate_policy(boxes.fitted(policy))
        # A table orders nothing where it has no row, so a larger box would not hold it either.
        boxes.grow(size, size)
        tabulated = tabulate_policy(boxes.tables, policy.choose)
        return evaluate_policy(tabulated, ties=True) if tabulated.fits else None

    return _from_the_right(model, evaluated, evaluated_in)


def of_optimum(model: Model) -> Slopes:
    """Return the slopes of the optimal cost of a model that has no fill rate target."""
    own = GrowingBox(model_family(model))
    optimum, _ = optimize_on(own, Settings())

    def evaluated_in(key: str, boxes: GrowingBox) -> EvaluatedPolicy:
        boxes.grow(own.size, own.size)
        found, _ = optimize_on(boxes, Settings(), to_floats(optimum.values))
        last_slope = math.inf
        while True:
            evaluated = evaluate_policy(found.policy, ties=True)
            if bellman_update(found.policy.tables, found.values)[0].greedy.fits:
                return evaluated
            # The bounds do not feel a floor that binds only after the nudged event. Its slope does.
            slope = cost_derivatives(model, evaluated)[key]
            if math.isclose(slope, last_slope, rel_tol=100 * TOLERANCE):
                return evaluated
            boxes.grow(2 * boxes.size, 2 * boxes.size)
            found, _ = optimize_on(boxes, Settings())
            last_slope = slope

    return _from_the_right(model, evaluate_policy(optimum.policy, ties=True), evaluated_in)


def of_mixture(model: Model, mixing: Mixing, demanded: float) -> Slopes:
    """Return the slopes of the Lagrangian, cost + price · (lost − (1 − target) · demanded).

    Rates of 0 are left out: the mixed policies need not act well after an event that never comes.

    `mixing` has the policies that share the time so as to meet the fill rate target, and the price
    of a lost unit. `demanded` is in units per unit of time.
    """
    boxes, slopes = GrowingBox(model_family(mixing.model)), Slopes()
    for part in mixing.shares:
        policy = boxes.fitted(bound_table(part.table))
        for key, slope in cost_derivatives(model, evaluate_policy(policy, ties=True)).items():
            slopes[key] = slopes.get(key, 0.0) + part.share * slope
    rebate = mixing.price * (1 - (model.fill_rate_target or 0.0))
    for key, slope in demanded_derivatives(model, policy).items():
        slopes[key] -= rebate * slope
    slopes["fill_rate_target"] = mixing.price * demanded
    at_zero = nudged_models(model)
    return {key: slope for key, slope in slopes.items() if key not in at_zero}

"""Derivatives on the general engine: of a policy, of the optimum, and under a fill rate target.

An event at a rate of 0 is not in the tables, and the states after it may have no W. Its slope from
the right is taken in the nudged model, where that rate is too small to change any cost. The key is
left out if the policy has no cost there, or another one, since its cost then has no slope.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

from qrgap.ctmc.general.fitting import Boxes
from qrgap.ctmc.general.plan import plan_of
from qrgap.ctmc.general.pricing import Priced, negligible, price
from qrgap.ctmc.general.sensitivity import Slopes, cost_derivatives, demanded_derivatives
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import to_floats
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.policy import BoundPolicy, bound_table
from qrgap.ctmc.systems.model import Model, model_family
from qrgap.ctmc.systems.rate_keys import nudged_models
from qrgap.mdp.engine import Mixing
from qrgap.mdp.general.start import optimize_on
from qrgap.mdp.general.update import bellman_update
from qrgap.mdp.optimum import Settings


def _from_the_right(
    model: Model, priced: Priced, priced_in: Callable[[str, Boxes], Priced | None]
) -> Slopes:
    """Return the slopes of `priced`. `priced_in` gives its like in the nudged model of a key."""
    slopes: dict[str, float | None] = {**cost_derivatives(model, priced)}
    slack = 10 * TOLERANCE * priced.cost or negligible(priced.plan.tables)
    for key, nudged in nudged_models(model).items():
        slopes[key] = None
        with contextlib.suppress(ConvergenceError, LimitError, UnfitPolicy):
            found = priced_in(key, Boxes(model_family(nudged)))
            if found is not None and abs(found.cost - priced.cost) <= slack:
                slopes[key] = cost_derivatives(model, found)[key]
    return {key: slope for key, slope in slopes.items() if slope is not None}


def of_policy(model: Model, policy: BoundPolicy, priced: Priced, size: int) -> Slopes:
    """Return the slopes of a fixed policy's cost, which was found on a box of this `size`."""

    def priced_in(_: str, boxes: Boxes) -> Priced | None:
        if not policy.is_table:
            return price(boxes.fitted(policy))
        # A table orders nothing where it has no row, so a larger box would not hold it either.
        boxes.grow(size, size)
        plan = plan_of(boxes.tables, policy.choose)
        return price(plan, ties=True) if plan.fits else None

    return _from_the_right(model, priced, priced_in)


def of_optimum(model: Model) -> Slopes:
    """Return the slopes of the optimal cost of a model that has no fill rate target."""
    own = Boxes(model_family(model))
    optimum, _ = optimize_on(own, Settings())

    def priced_in(key: str, boxes: Boxes) -> Priced:
        boxes.grow(own.size, own.size)
        found, _ = optimize_on(boxes, Settings(), to_floats(optimum.values))
        last_slope = math.inf
        while True:
            priced = price(found.policy, ties=True)
            if bellman_update(found.policy.tables, found.values)[0].greedy.fits:
                return priced
            # The bounds do not feel a floor that binds only after the nudged event. Its slope does.
            slope = cost_derivatives(model, priced)[key]
            if math.isclose(slope, last_slope, rel_tol=100 * TOLERANCE):
                return priced
            boxes.grow(2 * boxes.size, 2 * boxes.size)
            found, _ = optimize_on(boxes, Settings())
            last_slope = slope

    return _from_the_right(model, price(optimum.policy, ties=True), priced_in)


def of_mixture(model: Model, mixing: Mixing, demanded: float) -> Slopes:
    """Return the slopes of the Lagrangian, cost + price · (lost − (1 − target) · demanded).

    Rates of 0 are left out: the mixed policies need not act well after an event that never comes.
    """
    boxes, slopes = Boxes(model_family(mixing.model)), Slopes()
    for part in mixing.shares:
        plan = boxes.fitted(bound_table(part.table))
        for key, slope in cost_derivatives(model, price(plan, ties=True)).items():
            slopes[key] = slopes.get(key, 0.0) + part.share * slope
    rebate = mixing.price * (1 - (model.fill_rate_target or 0.0))
    for key, slope in demanded_derivatives(model, plan).items():
        slopes[key] -= rebate * slope
    slopes["fill_rate_target"] = mixing.price * demanded
    at_zero = nudged_models(model)
    return {key: slope for key, slope in slopes.items() if key not in at_zero}

"""Derivatives on the general engine: of a policy, of the optimum, and under a fill rate target.

An event at a rate of 0 is not in the tables, and the states after it may have no W. Its slope from
the right is taken in the nudged model, where that rate is too small to change any cost. The key is
left out if the policy has no cost there, or another one, since its cost then has no slope.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.general.plan import plan_of
from qrgap.ctmc.general.pricing import Priced, negligible, price
from qrgap.ctmc.general.sensitivity import Slopes, cost_derivatives, demanded_derivatives
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError, UnfitPolicy
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.rate_keys import nudged_models
from qrgap.mdp.engine import Mixing
from qrgap.mdp.general.engine import GeneralEngine, GeneralRun
from qrgap.mdp.general.update import bellman_update
from qrgap.mdp.optimum import Settings


def _from_the_right(
    model: Model, priced: Priced, priced_in: Callable[[str, GeneralEngine], Priced | None]
) -> Slopes:
    """Return the slopes of `priced`. `priced_in` gives its like in the nudged model of a key."""
    slopes: dict[str, float | None] = {**cost_derivatives(model, priced)}
    slack = 10 * TOLERANCE * priced.cost or negligible(priced.plan.tables)
    for key, nudged in nudged_models(model).items():
        slopes[key] = None
        with contextlib.suppress(ConvergenceError, LimitError, UnfitPolicy):
            found = priced_in(key, GeneralEngine(nudged))
            if found is not None and abs(found.cost - priced.cost) <= slack:
                slopes[key] = cost_derivatives(model, found)[key]
    return {key: slope for key, slope in slopes.items() if slope is not None}


def of_policy(run: GeneralRun) -> Slopes:
    """Return the slopes of a policy's cost, with the policy held fixed."""

    def priced_in(_: str, engine: GeneralEngine) -> Priced | None:
        if not isinstance(run.chooser, ActionTable):
            return price(engine.boxes.fitted(run.chooser))
        # A table orders nothing where it has no row, so a larger box would not hold it either.
        engine.boxes.grow(run.engine.boxes.size, run.engine.boxes.size)
        plan = plan_of(engine.boxes.tables, run.chooser)
        return price(plan, ties=True) if plan.fits else None

    return _from_the_right(checked_model(run.engine.model), run.priced, priced_in)


def of_optimum(plain: GeneralEngine) -> Slopes:
    """Return the slopes of the optimal cost of a model that has no fill rate target."""
    model, optimum = checked_model(plain.model), plain.optimize(Settings())

    def priced_in(key: str, engine: GeneralEngine) -> Priced:
        found, last = engine.optimize(Settings(), optimum), math.inf
        while True:
            priced = price(found.plan, ties=True)
            if bellman_update(found.plan.tables, found.outcome.values)[0].greedy.fits:
                return priced
            # The bounds do not feel a floor that binds only after the nudged event. Its slope does.
            slope = cost_derivatives(model, priced)[key]
            if math.isclose(slope, last, rel_tol=100 * TOLERANCE):
                return priced
            engine.boxes.grow(2 * found.size, 2 * found.size)
            found, last = engine.optimize(Settings()), slope

    return _from_the_right(model, price(optimum.plan, ties=True), priced_in)


def of_mixture(model: Model, mixing: Mixing, demanded: float) -> Slopes:
    """Return the slopes of the Lagrangian, cost + price · (lost − (1 − target) · demanded).

    Rates of 0 are left out: the mixed policies need not act well after an event that never comes.
    """
    engine, slopes = GeneralEngine(mixing.model), Slopes()
    for part in mixing.shares:
        plan = engine.boxes.fitted(part.choices)
        for key, slope in cost_derivatives(model, price(plan, ties=True)).items():
            slopes[key] = slopes.get(key, 0.0) + part.share * slope
    rebate = mixing.price * (1 - (model.fill_rate_target or 0.0))
    for key, slope in demanded_derivatives(model, plan).items():
        slopes[key] -= rebate * slope
    slopes["fill_rate_target"] = mixing.price * demanded
    at_zero = nudged_models(model)
    return {key: slope for key, slope in slopes.items() if key not in at_zero}

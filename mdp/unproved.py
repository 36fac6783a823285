"""Quick figures about a policy, for searches. They come from its chain, but carry no bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from qrgap.ctmc.decisions import Band, Decisions
from qrgap.ctmc.inputs.errors import UnfitPolicy
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import shortfall
from qrgap.ctmc.skip_free.dynamics import dynamics_of, point_rates
from qrgap.ctmc.skip_free.evaluation import cheapest_root
from qrgap.ctmc.skip_free.walk import eliminate, occupancy
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engines import engine_for
from qrgap.mdp.skip_free.engine import SkipFreeEngine


class Score(NamedTuple):
    """A policy's cost, and by how much its fill rate misses the target, which is 0 if it meets it.

    Both are infinite for a policy that has no one cost.
    """

    cost: float
    missed: float = 0.0


def unproved_score_of(system: AnySystem) -> Callable[[Policy], Score]:
    """Return a function that scores policies, and keeps one engine's tables between them."""
    engine = engine_for(system)
    if isinstance(engine, SkipFreeEngine):
        cost_of = unproved_cost_of(engine.model)
        return lambda policy: Score(cost_of(policy))
    target = record_of(system).fill_rate_target

    def score(policy: Policy) -> Score:
        # A policy that is too large for the limit may have a cost, so that refusal is passed on.
        run = engine.run(policy)
        try:
            cost = run.cost()[0]
        except UnfitPolicy:
            return Score(math.inf, math.inf)
        if target is None:
            return Score(cost)
        return Score(cost, shortfall(target, run.evaluation().fill_rate))

    return score


def unproved_cost_of(model: Model) -> Callable[[Policy], float]:
    """Return a function for a policy's cost where the state is (stock, phase), with no proof."""
    dynamics = dynamics_of(model)

    def cost(policy: Policy) -> float:
        record = eliminate(dynamics, policy.decisions(model))
        return float(record.gains[cheapest_root(record)])

    return cost


def band_rates(model: Model, decisions: Decisions) -> dict[Band, float]:
    """Return how often per unit of time the order of each band of stock levels is placed.

    `decisions` must have one layer: they do not depend on which event has just happened.
    """
    dynamics = dynamics_of(model)
    record = eliminate(dynamics, decisions)
    distribution = occupancy(dynamics, decisions, record, cheapest_root(record))
    met = point_rates(dynamics, distribution).sum(axis=0)
    return {b: float(met[b.first : b.last + 1, b.phase].sum()) for b in decisions.bands()}

"""Quick figures about a policy, for searches. They come from its chain, but carry no bounds."""

from __future__ import annotations

from collections.abc import Callable

from qrgap.ctmc.decisions import Band, Decisions, Policy
from qrgap.ctmc.ladder.dynamics import dynamics_of
from qrgap.ctmc.ladder.events import point_rates
from qrgap.ctmc.ladder.pricing import cheapest_root
from qrgap.ctmc.ladder.walk import eliminate, occupancy
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engines import engine_for
from qrgap.mdp.ladder.engine import LadderEngine


def unproved_cost_of(model: Model) -> Callable[[Policy], float]:
    """Return a function for a policy's cost, which skips the proof where that saves time."""
    engine = engine_for(model)
    if not isinstance(engine, LadderEngine):
        return lambda policy: engine.run(policy).cost()[0]
    dynamics = dynamics_of(model)

    def cost(policy: Policy) -> float:
        record = eliminate(dynamics, policy.decisions(model))
        return float(record.gains[cheapest_root(record)])

    return cost


def band_rates(model: Model, decisions: Decisions) -> dict[Band, float]:
    """Return how often per unit of time each order of one-layer `decisions` is placed."""
    dynamics = dynamics_of(model)
    record = eliminate(dynamics, decisions)
    distribution = occupancy(dynamics, decisions, record, cheapest_root(record))
    met = point_rates(dynamics, distribution).sum(axis=0)
    return {b: float(met[b.first : b.last + 1, b.phase].sum()) for b in decisions.bands()}

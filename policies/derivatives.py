"""Derivatives of the cost of any policy, the optimal one included."""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.decisions import decisions_of
from qrgap.ctmc.ladder.dynamics import dynamics_of
from qrgap.ctmc.ladder.pricing import TOLERANCE, price
from qrgap.ctmc.ladder.sensitivity import cost_derivatives
from qrgap.ctmc.numerics.bounds import PADDING
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.ladder.ties import least_ordering
from qrgap.mdp.optimum import optimize
from qrgap.policies.named import Wanted, resolve


def derivatives(model: Model, policy: Wanted = "optimal") -> dict[str, float]:
    """Return the derivative of a policy's cost with respect to each rate and cost.

    Returns
    -------
    dict
        By the model's keys. A phase's own numbers go by paths, ``phases.down.rates.up`` and
        ``phases.down.demand_rate``, and ``demand_rate`` covers the phases that have none of their
        own. At a value of 0 the derivative is the one from the right.

    Notes
    -----
    A policy is held fixed, but "optimal" gives the slope of the optimal cost. The two differ where
    a rate of 0 keeps a phase from recurring: ``solve(model).policy`` need not act well there.

    The optimal cost is the least of the policies' costs, so it has the optimal policy's derivative
    wherever that policy is unique. Where two tie it has a kink, and this is the slope of one.
    """
    checked_model(model)
    if isinstance(policy, str) and policy == "optimal":
        # Raising a rate from 0 can make a transient phase count, so it is optimized too.
        d = dynamics_of(model)
        d = d._replace(counted=np.ones_like(d.counted))
        outcome, _ = optimize(d)
        decisions = least_ordering(d, outcome, outcome.bounds.padded(PADDING * TOLERANCE).upper)
    else:
        decisions = decisions_of(model, resolve(model, policy))
    return cost_derivatives(model, price(model, decisions))

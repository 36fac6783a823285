"""Relative values that prove the optimal policy's cost, where the optimum's own do not."""

from __future__ import annotations

import contextlib

import numpy as np

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.general import pricing
from qrgap.ctmc.general.markov import components, drift
from qrgap.ctmc.inputs.errors import ConvergenceError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import Numbers
from qrgap.ctmc.skip_free.drift import policy_drift
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.ctmc.skip_free.evaluation import by_state
from qrgap.ctmc.skip_free.pricing import price
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import Optimum
from qrgap.mdp.general.engine import GeneralOptimum


def own_values(
    model: Model, optimum: Optimum, decisions: Decisions, claimed: float
) -> StateValues | None:
    """Return a better W for `decisions`, if the optimum's does not prove the cost `claimed`.

    A policy that was mended to have one recurrent class is no longer greedy for the optimum's W.
    """
    upper = _largest_drift(model, decisions, optimum.outcome.values)
    if upper > claimed > 0:
        with contextlib.suppress(ConvergenceError):
            priced = price(model, decisions, 0.0)
            if priced.bounds.upper < upper:
                return by_state(model, priced.values)
    return None


def own_state_values(optimum: Optimum, claimed: float) -> StateValues | None:
    """Do the same on the general engine, where a policy may also be forced to order at a floor."""
    assert isinstance(optimum, GeneralOptimum)
    plan = optimum.plan
    rows = np.flatnonzero(plan.reached).astype(np.int32)
    chain, zeros = plan.chain.restricted(rows), np.zeros(len(rows))
    parts = components(chain.first, chain.to)
    lasting, rounding = parts.closed[parts.of], plan.tables.description.rounding
    values, group = optimum.outcome.values[rows], zeros.astype(np.int32)
    upper = drift(chain, lasting, rounding, values, np.zeros(1), group, zeros)[1]
    if upper > claimed > 0:
        with contextlib.suppress(ConvergenceError, UnfitPolicy):
            priced = pricing.price(plan, 0.0, ties=True)
            if priced.bounds.upper < upper:
                return priced.by_state()
    return None


def _largest_drift(model: Model, decisions: Decisions, values: Numbers) -> float:
    if decisions.top >= len(values):
        return np.inf
    reached = values[: decisions.top + 1]
    bounds = policy_drift(dynamics_of(model), *decisions, reached, 0.0, np.zeros(reached.shape))
    return float(bounds[1])

"""Two lower bounds on all the rules of a box, each the optimum of a decision problem.

The *plain* bound allows at each point whatever some rule of the box does there. It is weak where a
primary order is dear, because it may skip the top-up at any stock within the box's range of S.
It may also pair the box's highest S with its lowest R1, past any limit on Q1.

The *lifted* bound first adds δ = (the box's highest S) − S imaginary units to each rule's stock,
which the rule never uses. All rules then order up to the same level, so they share one top-up, and
each keeps its own Q1. That has two costs. A rule runs out at level δ, so a secondary order must be
allowed at any level up to the largest δ. And the imaginary units are charged for holding, so h
times the largest δ is taken off the bound. They would also expire, so this bound is not used with
expiry.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import EPSILON
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.mdp.iteration import Outcome, policy_iteration
from qrgap.mdp.skip_free.problem import GridProblem
from qrgap.mdp.skip_free.survey import levels_needed
from qrgap.mdp.stopping import Observer, StoppingRule
from qrgap.policies.search.skip_free_regions import UP_TO, Box

_ROUNDS = 60


class Start(NamedTuple):
    """A policy and a top level from which to solve a similar problem."""

    policy: Decisions
    top: int

    @classmethod
    def after(cls, dynamics: Dynamics, outcome: Outcome[Decisions]) -> Start:
        top = int(1.05 * levels_needed(dynamics, outcome)) + 2
        return cls(outcome.policy, min(top, MAX_STATES // len(dynamics.demand)))


class Relaxation(NamedTuple):
    """A solved problem, the box that its policies are drawn from, and the bound that it proves."""

    outcome: Outcome[Decisions]
    box: Box
    lift: int
    bound: float


def suits_lifting(dynamics: Dynamics) -> bool:
    """Return whether the lifted bound holds in this model, and has an order's cost to save."""
    return dynamics.expiry == 0 and dynamics.primary_fixed > 0


def can_lift(dynamics: Dynamics, box: Box) -> bool:
    """Return whether the lifted bound applies to `box`, and could be the better one."""
    fits = 2 * box.high[UP_TO] * len(dynamics.demand) <= MAX_STATES
    # The plain bound gains only by skipping top-ups, or by a Q1 above its limit.
    weak = box.top_up or box.limits_q1
    return fits and weak and suits_lifting(dynamics) and box.width(UP_TO) > 0


def relax(
    dynamics: Dynamics,
    box: Box,
    lifted: bool,
    start: Start,
    cutoff: float,
    observe: Observer | None,
) -> Relaxation:
    """Bound `box` from below, only as closely as is needed to compare it with `cutoff`."""
    lift = box.width(UP_TO) if lifted else 0
    box = box.lifted() if lifted else box
    rebate = dynamics.holding * lift * (1 + 2 * EPSILON)
    top = max(min(start.top, max(box.high)), start.policy.top, *box.low)
    problem = GridProblem(dynamics, box.menu(dynamics, lift), top)
    rule = StoppingRule(TOLERANCE / 4, _ROUNDS, observe, cutoff + rebate)
    outcome = policy_iteration(problem, start.policy, rule)
    bound = outcome.bounds.lower
    return Relaxation(outcome, box, lift, math.nextafter(bound - rebate, 0) if lift else bound)

"""Two lower bounds on all the rules of a box, each the optimum of a decision problem.

The plain one allows at each point whatever some rule of the box does there. It is weak where a
primary order is dear, because it may skip the top-up at any stock within the box's range of S.

The lifted one counts each rule's stock from δ = (the box's highest S) − S units below 0. Then all
rules share one S, and so one top-up. In return a stock-out may come at any level up to the box's
width in S, and up to that many units are held that do not exist, whose cost is taken off the
bound. It needs rates that do not depend on the stock, so it does not apply with expiry.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.ladder.dynamics import Dynamics
from qrgap.ctmc.numerics.arithmetic import EPSILON
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.mdp.iteration import Outcome, policy_iteration
from qrgap.mdp.ladder.problem import GridProblem
from qrgap.mdp.ladder.survey import levels_needed
from qrgap.mdp.stopping import Observer, StoppingRule
from qrgap.policies.qr.boxes import UP_TO, Box

_ROUNDS = 60


class Start(NamedTuple):
    """A policy and a top level from which to solve a similar problem."""

    policy: Decisions
    top: int

    @classmethod
    def after(cls, d: Dynamics, outcome: Outcome[Decisions]) -> Start:
        top = int(1.05 * levels_needed(d, outcome)) + 2
        return cls(outcome.policy, min(top, MAX_STATES // len(d.demand)))


class Relaxation(NamedTuple):
    """A solved problem, the box that its policies are drawn from, and the bound that it proves."""

    outcome: Outcome[Decisions]
    box: Box
    lift: int
    bound: float


def can_lift(d: Dynamics, box: Box) -> bool:
    """Return whether the lifted bound applies to `box`, and could be the better one."""
    fits = 2 * box.high[UP_TO] * len(d.demand) <= MAX_STATES
    return fits and d.expiry == 0 and box.top_up and d.primary_fixed > 0 and box.width(UP_TO) > 0


def relax(
    d: Dynamics, box: Box, lifted: bool, start: Start, cutoff: float, observe: Observer | None
) -> Relaxation:
    """Bound `box` from below, only as closely as is needed to compare it with `cutoff`."""
    lift = box.width(UP_TO) if lifted else 0
    box = box.lifted() if lifted else box
    rebate = d.holding * lift * (1 + 2 * EPSILON)
    top = max(min(start.top, max(box.high)), start.policy.top, *box.low)
    problem = GridProblem(d, box.menu(d, lift), top)
    rule = StoppingRule(TOLERANCE / 4, _ROUNDS, observe, cutoff + rebate)
    outcome = policy_iteration(problem, start.policy, rule)
    bound = outcome.bounds.lower
    return Relaxation(outcome, box, lift, math.nextafter(bound - rebate, 0) if lift else bound)

"""Three lower bounds on all the rules of a region, where the state is (stock, phase).

A rule orders up to S = Q1 + R1 from the primary supplier at a stock of R1, and up to T = Q2 from
the secondary one at R2 = 0. Its *top-up* is an order up to S when a shortage ends. A *region* is
the set of rules with each of these four coordinates in a range. A *level* is a stock, and
`Dynamics` holds the model's rates and costs, among them the holding cost h.

The *plain* bound is the optimum of a relaxed problem, which allows at each decision point whatever
some rule of the region does there. Every rule of the region is a policy of that problem. A region
with no upper end is bounded through the flat extension of W, and its bound rises without limit as
its lower ends do. This bound is weak where a primary order is dear, because it may skip the top-up
at any stock within the region's range of S. It may also pair the highest S with the lowest R1,
past any limit on Q1.

The *lifted* bound first adds δ = (the region's highest S) − S imaginary units to each rule's stock,
which the rule never uses. All rules then order up to the same level, so they share one top-up, and
each keeps its own Q1. That has two costs. A rule runs out at level δ, so a secondary order must be
allowed at any level up to the largest δ. And the imaginary units are charged for holding, so h
times the largest δ is taken off the bound. They would also expire, so this bound is not used with
expiry.

The *core* holds the rules up to some level. Its bounds are those of `qrgap.mdp.skip_free.bands`,
which are far tighter and take microseconds, but need tables that end at that level.

W stands for the relative values of the states, and its *flat extension* gives every level above
the solved ones the values of the highest. A *cutoff* is the bound that would rule a region out.
The proved bounds rest on this file.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import PRIMARY, SECONDARY, Decisions
from qrgap.ctmc.inputs.limits import MAX_STATES, UNBOUNDED
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.arithmetic import EPSILON
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.mdp.iteration import Outcome, policy_iteration
from qrgap.mdp.skip_free import bands
from qrgap.mdp.skip_free.bellman import NEVER, AllowedActions
from qrgap.mdp.skip_free.problem import GridProblem, uniform_rate
from qrgap.mdp.stopping import StoppingRule
from qrgap.policies.search.regions import R1, R2, Coordinates, Region, S, T
from qrgap.policies.search.witnesses import Witness

_MOST_ROUNDS = 60  # Of policy iteration. A region that needs more keeps the bound reached.


class RelaxationStart(NamedTuple):
    """A policy and a top level from which to solve a relaxed problem, and which bound to try."""

    policy: Decisions
    top: int
    wants_lift: bool = False


class RelaxedOptimum(NamedTuple):
    """A relaxed problem, solved as far as was needed, and the bound that it proves."""

    outcome: Outcome[Decisions]
    region: Region  # The rules whose actions it allows, after any lifting.
    lift: int  # The largest δ, which is 0 for the plain bound.
    bound: float


def allowed_actions(dynamics: Dynamics, region: Region) -> AllowedActions:
    """Allow at each decision point whatever some rule of `region` does there."""
    low, high = region.low, region.high
    available = dynamics.available.tolist()
    # The least and the largest reorder point, in two layers: after an ordinary event, and after a
    # recovery, where the top-up's is S − 1.
    reorder_points = [(low[R1], high[R1])]
    if region.top_up:
        reorder_points.append((low[S] - 1, high[S] - 1))
    must_order = np.empty((len(reorder_points), len(available)), np.int64)
    may_order = np.empty((len(reorder_points), 2, len(available)), np.int64)
    for layer, (least, largest) in enumerate(reorder_points):
        must_order[layer] = [least if up else 0 for up in available]
        may_order[layer, PRIMARY] = [largest if up else NEVER for up in available]
        may_order[layer, SECONDARY] = [NEVER if up else high[R2] for up in available]
    return AllowedActions(must_order, may_order, (low[S], low[T]), (high[S], high[T]))


def limits_q1(region: Region) -> bool:
    """Return whether the highest S with the lowest R1 would pass the limit on Q1."""
    return region.high[S] - region.low[R1] > region.largest_q1


def suits_lifting(dynamics: Dynamics) -> bool:
    """Return whether the lifted bound holds in this model, and has an order's cost to save."""
    return dynamics.expiry == 0 and dynamics.primary_fixed > 0


def can_lift(dynamics: Dynamics, region: Region) -> bool:
    """Return whether the lifted bound applies to `region`, and could be the better one."""
    fits = 2 * region.high[S] * len(dynamics.demand) <= MAX_STATES
    # The plain bound gains only by skipping top-ups, or by a Q1 above its limit.
    plain_is_weak = region.top_up or limits_q1(region)
    return fits and plain_is_weak and suits_lifting(dynamics) and region.width(S) > 0


def _lifted(region: Region) -> Region:
    """Return a region with each rule of this one, raised in all coordinates to the highest S."""
    low = list(region.low)
    high = [min(end + region.width(S), UNBOUNDED) for end in region.high]
    low[S] = high[S] = region.high[S]
    return region.with_ranges(low, high)


def relax(
    dynamics: Dynamics, region: Region, lifted: bool, start: RelaxationStart, cutoff: float
) -> RelaxedOptimum:
    """Find the plain or the lifted bound, only as closely as is needed to compare with `cutoff`."""
    lift = 0
    if lifted:
        lift = region.width(S)
        region = _lifted(region)
    rebate = dynamics.holding * lift * (1 + 2 * EPSILON)
    top = max(min(start.top, max(region.high)), start.policy.top, *region.low)
    problem = GridProblem(dynamics, allowed_actions(dynamics, region), top)
    stopping = StoppingRule(
        TOLERANCE / 4, _MOST_ROUNDS, observe=lambda _: clock.check_time(), cutoff=cutoff + rebate
    )
    outcome = policy_iteration(problem, start.policy, stopping)
    bound = outcome.bounds.lower
    if lift:
        bound = math.nextafter(bound - rebate, 0)
    return RelaxedOptimum(outcome, region, lift, bound)


def witness_of(dynamics: Dynamics, region: Region, relaxed: RelaxedOptimum) -> Witness:
    """Return the W that proves the bound on `region`, up to the highest level that it orders."""
    values = relaxed.outcome.values[1 : max(relaxed.region.high) + 1, dynamics.counted]
    return Witness(
        region.low,
        region.high,
        relaxed.bound,
        values.T.ravel(),
        values.size,
        busiest=uniform_rate(dynamics, len(values) + 1),
        details={"lifted": True} if relaxed.lift else {},
    )


class Core:
    """The rules of `root` that order up to at most `top`, for cutoffs of at most `cost`.

    Where a Q2 above `top` can gain nothing, a Q2 of `top` stands for all higher ones.

    Attributes
    ----------
    region : Region
        The rules that the core bounds.
    inner : Region
        Those among them that stand only for themselves, and so have an estimate.
    outside : list of Region
        The other rules of `root`.
    """

    def __init__(self, dynamics: Dynamics, root: Region, top: int, cost: float) -> None:
        self.top = top
        is_endless = bands.endless_from(dynamics, cost) <= top < root.high[T]
        self._bands = bands.bands_of(dynamics, root.top_up, top, is_endless)
        low_s, high_s = root.split(S, top)
        if is_endless:
            self.region = low_s
            self.inner = low_s.cut(T, low_s.low[T], top - 1)
            outside = [high_s]
        else:
            self.region, high_t = low_s.split(T, top)
            self.inner = self.region
            outside = [high_s, high_t]
        self.outside = [region for region in outside if not region.is_empty]

    def holds(self, region: Region) -> bool:
        """Return whether the core bounds all of `region`, which is a part of the root."""
        return region.high[S] <= self.region.high[S] and region.high[T] <= self.region.high[T]

    def clipped(self, rule: Coordinates) -> tuple[int, int, int]:
        """Return the S, R1 and Q2 that stand for `rule` in the tables."""
        return rule[S], rule[R1], min(rule[T], self.top)

    def estimate(self, rule: Coordinates) -> float:
        """Return about what an `inner` rule costs. This is not proved."""
        return bands.estimate_cost(self._bands, self.clipped(rule))

    def examine(
        self, region: Region, cutoff: float, worthwhile: float = math.inf
    ) -> tuple[float, float, int]:
        """Try to prove `cutoff` for `region`, or else a bound of at least `worthwhile`.

        Return an estimate of the middle rule's cost, the bound proved (or 0), and the coordinate
        that is best split (or `bands.NO_SPLIT`).
        """
        low, high = self.clipped(region.low), self.clipped(region.high)
        return bands.examine(self._bands, low, high, cutoff, worthwhile)

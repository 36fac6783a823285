"""The best (Q1,Q2,R1) rule, proved by branch and bound.

The unrestricted optimum bounds every rule, so if a rule reaches it, that is the proof. Otherwise
the rules are split into boxes. The optimum of a box's relaxed problem (`Box.menu`) bounds all its
rules from below, and a box is closed when that bound is within tolerance of the best rule so far.
The outer boxes have no upper end. Their bounds use the flat extension of `qrgap.mdp.bellman`, and
rise without limit as their lower ends do.
"""

from __future__ import annotations

import heapq
import math
import time
from dataclasses import dataclass

from qrgap.ctmc.bounds import PADDING
from qrgap.ctmc.checks import amount, shown, truth
from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.dynamics import UNBOUNDED, dynamics_of
from qrgap.ctmc.errors import InputError
from qrgap.ctmc.model import Model, checked_model
from qrgap.ctmc.pricing import TOLERANCE, cheapest_root, price
from qrgap.ctmc.regret import differences
from qrgap.ctmc.walk import Elimination, eliminate, occupancy
from qrgap.mdp.iteration import Outcome, Status, policy_iteration
from qrgap.mdp.optimum import Progress, Reporter, optimize
from qrgap.mdp.problem import GridProblem
from qrgap.policies.boxes import Box
from qrgap.policies.branching import resembling_rule, split
from qrgap.policies.qr import QRPolicy
from qrgap.policies.ties import smallest_tied

_ROUNDS_PER_BOX = 60


@dataclass(frozen=True)
class BestQR:
    """The result of the search for the best (Q1,Q2,R1) rule.

    Attributes
    ----------
    policy : QRPolicy
        The best rule if `proved`, and otherwise the cheapest that was found.
    cost : float
        Its cost.
    lower_bound : float
        No rule of the wanted kind costs less.
    proved : bool
        Whether the search ended by itself. `lower_bound` is then within 1e-9 of `cost`, unless the
        cost is itself below rounding.
    nodes : int
        The boxes that were bounded: 0 if the unrestricted optimum was the proof.
    case : int or None
        The Case that was asked for. The rule's own is ``policy.case``.
    top_up : bool
        Whether rules with the top-up were asked for.
    """

    policy: QRPolicy
    cost: float
    lower_bound: float
    proved: bool
    nodes: int
    case: int | None
    top_up: bool


class _Search:
    """Best-first branch and bound, in a model where stock never rests at 0."""

    def __init__(self, model: Model, box: Box, optimum: Outcome) -> None:
        self.model, self.d = model, dynamics_of(model)
        self.rule, self.cost = box.nearest(box.low), math.inf
        self.nodes = 0
        self.least_closed = math.inf
        self.rounding = 2 * optimum.bounds.width if optimum.status is Status.ROUNDING else 0.0
        # The bound, a serial number, the box, its relaxed policy, its grid, and where to split it.
        self.open: list[tuple[float, int, Box, Decisions, int, tuple[int, int]]] = []
        self._try(resembling_rule(self.d, box, optimum.policy))
        if optimum.bounds.lower >= self.cutoff:
            self.least_closed = optimum.bounds.lower
        else:
            self._bound(box, optimum.bounds.lower, optimum.policy, len(optimum.values) - 1)

    @property
    def cutoff(self) -> float:
        return self.cost * (1 - TOLERANCE / 2) - self.rounding

    @property
    def done(self) -> bool:
        return not self.open or self.open[0][0] >= self.cutoff

    @property
    def lower_bound(self) -> float:
        return min(self.least_closed, self.open[0][0] if self.open else math.inf)

    def branch(self) -> None:
        """Split the box with the least bound, and bound both parts."""
        bound, _, box, relaxed, top, (axis, last) = heapq.heappop(self.open)
        self._bound(box.cut(axis, box.low[axis], last), bound, relaxed, top)
        self._bound(box.cut(axis, last + 1, box.high[axis]), bound, relaxed, top)

    def _bound(self, box: Box, inherited: float, start: Decisions, top: int) -> None:
        self.nodes += 1
        if box.low == box.high:
            rule = box.nearest(box.low)
            self._try(rule)
            bound = price(self.model, rule.decisions(self.model)).bounds.lower
            self.least_closed = min(self.least_closed, max(inherited, bound))
            return
        top = max(min(top, max(box.high)), start.top, *box.low)
        problem = GridProblem(self.d, box.menu(self.d), top)
        outcome = policy_iteration(
            problem, start, TOLERANCE / 4, _ROUNDS_PER_BOX, None, self.cutoff
        )
        bound = max(inherited, outcome.bounds.lower)
        if outcome.status is Status.ROUNDING:
            self.rounding = max(self.rounding, 2 * outcome.bounds.width)
        if bound < self.cutoff:
            rule = resembling_rule(self.d, box, outcome.policy)
            decisions, record = self._try(rule)
            if bound < self.cutoff:
                distribution = occupancy(self.d, decisions, record, cheapest_root(record))
                found = differences(self.d, decisions, distribution, outcome.policy, outcome.values)
                where = split(self.d, box, rule, outcome.policy, found)
                heapq.heappush(
                    self.open, (bound, self.nodes, box, outcome.policy, problem.top, where)
                )
                return
        self.least_closed = min(self.least_closed, bound)

    def _try(self, rule: QRPolicy) -> tuple[Decisions, Elimination]:
        """Find the cost of `rule`, and keep it if it is the cheapest so far."""
        decisions = rule.decisions(self.model)
        record = eliminate(self.d, decisions)
        if (cost := float(record.gains[cheapest_root(record)])) < self.cost:
            self.rule, self.cost = rule, cost
        return decisions, record


def root_box(model: Model, case: int | None, top_up: bool) -> Box:
    """Return the box of all rules of the wanted kind, once that kind is known to have any."""
    if isinstance(case, bool) or case not in (None, 1, 2, 3):
        raise InputError(f"case is {shown(case)}. Give 1, 2 or 3, or leave it out for any Case.")
    ceiling = min(model.capacity or UNBOUNDED, UNBOUNDED)
    box = Box.tightened((1, 0, 1), 3 * [ceiling], case and int(case), truth("top_up", top_up))
    if box.is_empty:
        raise InputError(
            f"No rule of Case {case} fits a capacity of {model.capacity}. Raise the capacity to "
            f"{max(box.low)}, or choose another Case."
        )
    return box


def best_qr(
    model: Model,
    case: int | None = None,
    top_up: bool = True,
    *,
    time_limit: float | None = None,
    progress: Reporter | None = None,
) -> BestQR:
    """Find the globally best (Q1,Q2,R1) rule, and prove it. No search range is assumed.

    Parameters
    ----------
    model : Model
    case : {1, 2, 3}, optional
        Search only the paper's Case 1 (Q2 < R1), 2 (R1 ≤ Q2 ≤ Q1 + R1) or 3 (Q2 > Q1 + R1).
    top_up : bool
        False searches the rules that do not top up on recovery.
    time_limit : float, optional
        Seconds of branching after which to return the cheapest rule so far, as not proved.
    progress : callable, optional
        Called with a `Progress` after each branching.
    """
    return search(model, root_box(checked_model(model), case, top_up), None, time_limit, progress)


def search(
    model: Model,
    box: Box,
    optimum: Outcome | None,
    time_limit: float | None,
    progress: Reporter | None,
) -> BestQR:
    """Return the best rule of `box`. `optimum` is the model's, if that is at hand."""
    seconds = math.inf if time_limit is None else amount("time_limit", time_limit)
    if model.allow_empty:
        # A rule never rests at 0, so it costs the same without that freedom.
        model, optimum = model.replace(allow_empty=False), None
    if optimum is None or not optimum.bounds.within(TOLERANCE / 2):
        optimum, _ = optimize(dynamics_of(model), tolerance=TOLERANCE / 2)
    state = _Search(model, box, optimum)
    deadline = time.monotonic() + seconds
    while not state.done and time.monotonic() < deadline:
        state.branch()
        if progress is not None:
            progress(Progress("best rule", state.nodes, state.lower_bound, state.cost))
    rule, priced = smallest_tied(model, state.rule, box.case)
    lower = min(state.lower_bound, priced.cost) * (1 - PADDING * TOLERANCE)
    return BestQR(rule, priced.cost, lower, state.done, state.nodes, box.case, box.top_up)

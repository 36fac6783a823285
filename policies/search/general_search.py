"""A local search for a good rule, and then branch and bound over all rules.

A box is closed when its bound (see `relaxation`) is within tolerance of the cheapest rule so far.
The outer boxes have no end. Their bounds hold on tables of any size, and a box gets larger tables
when only their edge keeps it open.
"""

from __future__ import annotations

import contextlib
import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.optimum import Progress, Reporter
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.optimal import Solution
from qrgap.policies.search.general_actions import Menus
from qrgap.policies.search.general_bounds import Relaxed, Relaxer, dearest, stored
from qrgap.policies.search.general_proposals import Habits
from qrgap.policies.search.general_tables import Ground, Start
from qrgap.policies.search.incumbent import Merit
from qrgap.policies.search.regions import RuleBox

DEFAULT_SECONDS = 60.0
# Past its limit, a search may take this long to price a first rule, and to settle ties.
_GRACE_SECONDS = 0.7
_BLURRED = 100 * TOLERANCE
_MOST_STORED = 100_000_000  # Values of W, in all open boxes together.


class NoRule(InputError):
    """No rule was found that has a cost and meets the fill rate target."""


class Found(NamedTuple):
    """The first fields of a `BestQR`."""

    policy: QRPolicy
    cost: float
    lower_bound: float
    proved: bool
    nodes: int


class _Node(NamedTuple):
    """An open box, with where to split it."""

    bound: float
    serial: int
    box: RuleBox
    start: Start
    axis: int
    last: int


class _Search(Ground):
    """Best-first branch and bound, in a model where a served shelf never rests at 0."""

    def __init__(self, model: Model, root: RuleBox, optimal: Solution, seconds: float) -> None:
        super().__init__(model, root, optimal)
        self.deadline, self.nodes = clock.now() + seconds, 0
        self.open: list[_Node] = []
        self.least_closed = self.least_stuck = math.inf
        self.in_hand = optimal.lower_bound  # The bound on the box that is being worked on.
        # A cost that is itself near rounding cannot be told apart from others to the tolerance.
        width = optimal.upper_bound - optimal.lower_bound
        blurred = optimal.limited_by_rounding and width > _BLURRED * optimal.lower_bound
        self.rounding = 2 * width * blurred

    @property
    def cutoff(self) -> float:
        return self.rules.cost * (1 - 0.9 * TOLERANCE) - self.rounding

    @property
    def least_open(self) -> float:
        return min(self.in_hand, self.open[0].bound if self.open else math.inf)

    @property
    def lower_bound(self) -> float:
        return min(self.least_closed, self.least_stuck, self.least_open, self.rules.cost)

    def in_time(self, grace: float = 0.0) -> bool:
        return clock.now() < self.deadline + grace

    def begin(self, bound: float, report: Callable[[float], None]) -> None:
        """Search locally from the rule nearest to the optimum, whose lower bound is `bound`."""
        menus, rules = self.first.menus, self.rules
        guess = Habits(self.root, self._relax(self.root, self.first)).rule()
        rules.exact(guess)
        if bound < self.cutoff:
            report(bound)
            rules.descend(menus, guess, max(1, menus.size // 16), self.deadline)
        if bound < self.cutoff:
            report(bound)
            self._bound(self.root, bound, self.first)
        else:
            self.least_closed = bound
        self.in_hand = math.inf

    def branch(self) -> None:
        """Split the box with the least bound, and bound both parts."""
        bound, _, box, start, axis, last = heapq.heappop(self.open)
        self.in_hand = bound
        for ends in ((box.low[axis], last), (last + 1, box.high[axis])):
            self._bound(box.cut(axis, *ends), bound, start)
        self.in_hand = math.inf

    def _relax(self, box: RuleBox, start: Start) -> Relaxed:
        part = start.menus.part_for(box)
        cutoff = self.cutoff if self.rules.best or self.allowed is None else dearest(part)
        relaxer = Relaxer(part, box, cutoff, self.allowed, self.deadline)
        return relaxer.run(start.values[part.kept].astype(np.float64), start.price)

    def _bound(self, box: RuleBox, bound: float, start: Start) -> None:
        """Close `box` or add it to the open ones. `bound` is known to hold for it already."""
        self.nodes += 1
        while bound < self.cutoff:
            menus, relaxed = start.menus, self._relax(box, start)
            bound = max(bound, relaxed.bound)
            if self.rules.best is None and bound >= dearest(relaxed.part):
                return  # Every rule costs less, so none meets the target.
            if bound >= self.cutoff:
                break
            if not (axes := menus.free_axes(box)):
                merit, least = self.rules.exact(box.nearest((1, 0, 1, 0)))
                # What a rule does in a transient phase may decide how many classes it reaches.
                if merit.cost < math.inf or box.low == box.high or not self.model.transient_phases:
                    bound = max(bound, least)
                if bound < self.cutoff:
                    self.least_stuck = min(self.least_stuck, bound)
                break
            start = Start(menus, stored(relaxed, menus.tables.size), relaxed.price)
            if not self.in_time():
                self._keep(bound, box, start, axes[0], box.low[axes[0]])
                return
            if relaxed.cramped and (where := self.inner_part(box, menus)):
                self._keep(bound, box, start, *where)
                return
            if not relaxed.cramped and (relaxed.plan.fits or not menus.outgrown_by(box)):
                habits, cutoff = Habits(box, relaxed), self.cutoff
                misleads = self._try(menus, rule := habits.rule())
                if self.cutoff < cutoff and relaxed.estimate >= self.cutoff:
                    continue
                if not misleads:
                    where = habits.split(rule, axes, self.cutoff - relaxed.estimate)
                    self._keep(bound, box, start, *where)
                    return
            try:
                start = self.grown(start)
            except LimitError:
                self.least_stuck = min(self.least_stuck, bound)
                return
        self.least_closed = min(self.least_closed, bound)

    def _try(self, menus: Menus, rule: tuple[int, ...]) -> bool:
        """Keep a rule if it is the cheapest. Return whether the tables make it look too cheap."""
        rules, before = self.rules, self.rules.cost
        if not (estimate := rules.estimate(menus, rule)).beats(Merit(0.0, before)):
            return False
        rules.exact(rule)
        if rules.cost < before:
            rules.descend(menus, rule, 1, self.deadline)
            return False
        # Otherwise the estimate is for one of several closed classes, on tables of any size.
        return rules.meets_the_edge(menus, rule) and estimate.cost < self.cutoff

    def _keep(self, bound: float, box: RuleBox, start: Start, axis: int, last: int) -> None:
        if len(self.open) * len(start.values) > _MOST_STORED:
            start = self.first
        heapq.heappush(self.open, _Node(bound, self.nodes, box, start, axis, last))


def search_rules(
    model: Model, root: RuleBox, optimal: Solution, seconds: float, progress: Reporter | None
) -> tuple[Found, Evaluation | None]:
    """Return the best rule of `root` that meets the model's target, or raise NoRule."""
    if progress is not None:
        progress(Progress("best rule", 0, optimal.lower_bound, math.inf))
    # A rule never rests at 0, so it costs the same without that freedom.
    state = _Search(model.replace(allow_empty=False), root, optimal, seconds)
    rules = state.rules

    def report(lower: float) -> None:
        # The bound is infinite once no rule is left that could meet the target.
        if progress is not None and lower < math.inf:
            rule = None if rules.best is None else root.rule(rules.best)
            progress(Progress("best rule", state.nodes, lower, rules.cost, _rule=rule))

    try:
        with clock.within(state.deadline + _GRACE_SECONDS):
            state.begin(optimal.lower_bound, report)
            report(state.lower_bound)
            while state.least_open < state.cutoff and state.in_time():
                state.branch()
                report(state.lower_bound)
    except clock.OutOfTime:
        pass
    except MemoryError:
        if rules.best is None:
            raise
    proved = min(state.least_open, state.least_stuck) >= state.cutoff
    if rules.best is None:
        if model.fill_rate_target is None and rules.failure is None:
            raise NoRule(
                f"No rule could be priced in {seconds:g} seconds, so large is the model. Raise the "
                "time limit, or count stock in larger units."
            )
        if model.fill_rate_target is None and rules.failure is not None:
            if not isinstance(rules.failure, InputError):
                raise rules.failure
            raise NoRule(
                "No rule that was tried could be priced, though another might be. Raise the time "
                f"limit, or count stock in larger units. The last failed thus: {rules.failure}"
            )
        raise NoRule(_no_rule_reason(model, proved, state.in_time(), seconds))
    point = rules.best
    end = state.deadline + _GRACE_SECONDS
    with contextlib.suppress(clock.OutOfTime, MemoryError), clock.within(end):
        point = rules.smallest_tied(state.first.menus, lambda: state.in_time(_GRACE_SECONDS))
    if point not in rules.evaluations:  # A rule that was tried since is cheaper by a hair.
        point = rules.best
    evaluation, lower = rules.evaluations[point], state.lower_bound * (1 - PADDING * TOLERANCE)
    found = Found(root.rule(point), evaluation.cost, lower, proved, state.nodes)
    return found, None if model.allow_empty else evaluation


def _no_rule_reason(model: Model, proved: bool, in_time: bool, seconds: float) -> str:
    target = f"the fill_rate_target of {model.fill_rate_target:.12g}"
    if proved:
        room = "" if model.capacity is None else f" within the capacity of {model.capacity}"
        remedy = "allow more rules" if model.capacity is None else "raise the capacity"
        return f"No rule of the kind asked for meets {target}{room}. Lower the target, or {remedy}."
    if in_time:
        return (
            f"No rule that meets {target} was found within the limit on states, though one may "
            "exist. Count stock in larger units."
        )
    return (
        f"No rule that meets {target} was found in {seconds:g} seconds, though one may exist. "
        "Raise the time limit."
    )

"""The best (Q1,Q2,R1) rule, proved by branch and bound.

The unrestricted optimum bounds every rule, so if a rule reaches it, that is the proof. Otherwise
the rules are split into boxes. The optimum of a box's relaxed problem (see `relaxation`) bounds all
its rules from below, and a box is closed when that is within tolerance of the best rule so far.
The outer boxes have no upper end. Their bounds use the flat extension of the Bellman update, and
rise without limit as their lower ends do. A long search starts again with a `core`,
whose bounds are far quicker and tighter. A model that is not simple has its own: see `general`.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.checks import amount, callback, shown, truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.skip_free.dynamics import UNBOUNDED, dynamics_of
from qrgap.ctmc.skip_free.pricing import cheapest_root, price
from qrgap.ctmc.skip_free.regret import differences
from qrgap.ctmc.skip_free.walk import Elimination, eliminate, occupancy
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.supply import SERVED
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.optimum import Progress, Reporter, Settings
from qrgap.mdp.skip_free.engine import optimize
from qrgap.mdp.skip_free.problem import extended
from qrgap.mdp.stopping import Status
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.search.general_search import DEFAULT_SECONDS, search_rules
from qrgap.policies.search.regions import RuleBox
from qrgap.policies.search.scope import Limit, Limits, checked_limits, in_words
from qrgap.policies.search.skip_free_bounds import Start, can_lift, relax, suits_lifting
from qrgap.policies.search.skip_free_core import Core, top_for
from qrgap.policies.search.skip_free_proposals import resembling_rule, split
from qrgap.policies.search.skip_free_regions import LOT, UP_TO, Box, coordinates
from qrgap.policies.search.skip_free_ties import smallest_tied

_CASES = {1: "{} < R1", 2: "R1 ≤ {} ≤ Q1 + R1", 3: "{} > Q1 + R1"}
_POLISHING_MOVES = 64
# The core opens once this much work is done, counted in states, with an allowance for each box.
# Most searches end sooner, and are spared its tables and its compiling.
_WORK_BEFORE_THE_CORE, _WORK_OF_A_BOX = 60_000, 2_000
# It is made higher after this many boxes outside it. A box of its own that is all at its top counts
# for a little.
_BOXES_OUTSIDE, _WORK_AT_THE_TOP = 12, 200
# A relative difference in cost that the walk's rounding could explain.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class BestQR(Displayed):
    """The result of the search for the best (Q1,Q2,R1) rule.

    Attributes
    ----------
    policy : QRPolicy
        The best of the rules that were asked for if `proved`, and otherwise the cheapest found.
    cost : float
        Its cost.
    lower_bound : float
        No rule that meets `case`, `top_up`, `limits` and the model's fill rate target costs less.
        Any other rule may.
    proved : bool
        Whether the search ended by itself. `lower_bound` is then within 1e-9 of `cost`, unless the
        cost is itself below rounding.
    nodes : int
        The boxes that were bounded: 0 if the unrestricted optimum was the proof.
    case : int or None
        The Case that was asked for. The rule's own is ``policy.case``.
    top_up : bool
        Whether rules with the top-up were asked for.
    limits : mapping
        For each of "q1", "q2", "r1" and "r2" that was limited, its first and last allowed value.
        None is no end.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> best = qrgap.best_qr(model)
    >>> round(best.cost, 4), best.proved
    (12.3427, True)
    """

    policy: QRPolicy
    cost: float
    lower_bound: float
    proved: bool
    nodes: int
    case: int | None
    top_up: bool
    limits: Limits = field(default_factory=dict, hash=False)
    _model: Model | None = field(default=None, repr=False, compare=False, kw_only=True)
    _evaluation: Evaluation | None = field(default=None, repr=False, compare=False, kw_only=True)

    def _card(self) -> Card:
        from qrgap.policies.text.cards import rule_card

        return rule_card(self)


class _Node(NamedTuple):
    """An open box, with where to split it and which bound to use on its parts."""

    bound: float
    serial: int
    box: Box
    start: Start | None  # None in the core.
    axis: int
    last: int
    lift: bool


class _OutOfTime(Exception):
    pass


class _Search:
    """Best-first branch and bound, in a model where stock never rests at 0."""

    def __init__(self, model: Model, box: Box, optimum: Outcome[Decisions], seconds: float) -> None:
        self.model, self.dynamics = model, dynamics_of(model)
        self.rule, self.cost = box.nearest(box.low), math.inf
        self.nodes, self.deadline = 0, clock.now() + seconds
        self.least_closed = math.inf
        self.rounding = 2 * optimum.bounds.width if optimum.status is Status.ROUNDING else 0.0
        self.open: list[_Node] = []
        # Only the lifted bound sees a limit on Q1, which matters where small orders are dear.
        lifts = box.limits_q1 and suits_lifting(self.dynamics)
        self.root, self.work = box, 0
        self.allowance = math.inf if lifts else _WORK_BEFORE_THE_CORE
        self.core: Core | None = None
        self._try(resembling_rule(self.dynamics, box, optimum.policy))
        if optimum.bounds.lower >= self.cutoff:
            self.least_closed = optimum.bounds.lower
            return
        self.start = start = Start.after(self.dynamics, optimum)
        try:
            self._bound(box, optimum.bounds.lower, start, False)
        except _OutOfTime:
            self.open.append(_Node(optimum.bounds.lower, 0, box, start, UP_TO, 0, False))

    @property
    def cutoff(self) -> float:
        return self.cost * (1 - TOLERANCE / 2) - self.rounding

    @property
    def done(self) -> bool:
        return not self.open or self.open[0].bound >= self.cutoff

    @property
    def lower_bound(self) -> float:
        return min(self.least_closed, self.open[0].bound if self.open else math.inf)

    def branch(self) -> bool:
        """Split the box with the least bound and bound both parts. Return False if time ran out."""
        node = heapq.heappop(self.open)
        box, axis = node.box, node.axis
        try:
            self._check_time()
            if self.work >= self.allowance and self._open_core(min(node.bound, self.lower_bound)):
                return True
            for ends in ((box.low[axis], node.last), (node.last + 1, box.high[axis])):
                part = box.cut(axis, *ends)
                if node.start is None and self.core is not None:
                    self._examine(self.core, part, node.bound)
                else:
                    self._bound(part, node.bound, node.start or self.start, node.lift)
        except (_OutOfTime, MemoryError):
            heapq.heappush(self.open, node)
            return False
        return True

    def polish(self, root: Box) -> None:
        """Move to any neighbour that is cheaper, as one may be by less than the tolerance."""
        for _ in range(_POLISHING_MOVES):
            start, cost = self.rule, self.cost
            for rule in root.neighbours(start):
                if clock.now() < self.deadline:
                    self._try(rule)
            if self.cost > cost * (1 - _ROUNDING):
                self.rule, self.cost = start, cost
                return

    def _check_time(self, _: object = None) -> None:
        if clock.now() >= self.deadline:
            raise _OutOfTime

    def _open_core(self, bound: float) -> bool:
        """Start again with a higher core, if one can serve. `bound` holds for every rule."""
        core, least = self.core, 2 * self.core.top if self.core else 0
        # Much work outside a core means that it is too low.
        self.work, self.allowance = 0, _WORK_BEFORE_THE_CORE
        while True:
            level = max(coordinates(self.rule))
            top = min(top_for(self.dynamics, level, self.cost, least), max(self.root.high))
            if top < level or (core is not None and top <= 1.5 * core.top):
                break
            core = Core(self.dynamics, self.root, top, self.cost)
            self._try(self.root.nearest(core.descend(coordinates(self.rule))))
            self._check_time()
        if core is None or core is self.core or not core.settles(self.rule, self.cutoff):
            self.allowance = math.inf
            return False
        self.core, self.open = core, []
        self.allowance += _BOXES_OUTSIDE * (core.top * len(self.dynamics.demand) + _WORK_OF_A_BOX)
        self._examine(core, core.box, bound)
        for box in core.outside:
            self._bound(box, bound, self.start, False)
        # Those boxes are dearer the higher the core is, so they are no reason to raise it again.
        self.work = 0
        return True

    def _examine(self, core: Core, box: Box, bound: float) -> None:
        """Do as `_bound` does, for a box of the core."""
        self.nodes += 1
        bound, where, cheaper = core.examine(box, bound, self.cutoff)
        if box.low[LOT] >= core.top:
            self.work += _WORK_AT_THE_TOP
        if cheaper is not None:
            self._try(self.root.nearest(core.descend(cheaper)))
        if bound >= self.cutoff:
            self.least_closed = min(self.least_closed, bound)
        elif where is None:
            self._bound(box, bound, self.start, False)
        else:
            heapq.heappush(self.open, _Node(bound, self.nodes, box, None, *where, False))

    def _bound(self, box: Box, bound: float, start: Start, lift: bool) -> None:
        """Close `box` or add it to the open ones. `bound` is known to hold for it already."""
        self.nodes += 1
        if box.low == box.high:
            rule = box.nearest(box.low)
            self._try(rule)
            bound = max(bound, price(self.model, rule.decisions(self.model)).bounds.lower)
            self.least_closed = min(self.least_closed, bound)
            return
        lifted = lift and can_lift(self.dynamics, box)
        relaxed = relax(self.dynamics, box, lifted, start, self.cutoff, self._check_time)
        outcome, bound = relaxed.outcome, max(bound, relaxed.bound)
        self.work += outcome.values.size + _WORK_OF_A_BOX
        if outcome.status is Status.ROUNDING and not lifted:
            self.rounding = max(self.rounding, 2 * outcome.bounds.width)
        if bound < self.cutoff:
            own = box.cut(UP_TO, box.low[UP_TO] + relaxed.lift, box.high[UP_TO])
            rule = resembling_rule(self.dynamics, own, outcome.policy)
            decisions, record = self._try(rule)
            if bound < self.cutoff:
                distribution = occupancy(self.dynamics, decisions, record, cheapest_root(record))
                # A Case may push the rule above the grid.
                values = extended(outcome.values, decisions.top)
                found = differences(self.dynamics, decisions, distribution, outcome.policy, values)
                where = split(self.dynamics, box, rule, relaxed, found)
                start = Start.after(self.dynamics, outcome)
                heapq.heappush(self.open, _Node(bound, self.nodes, box, start, *where))
                return
        self.least_closed = min(self.least_closed, bound)

    def _try(self, rule: QRPolicy) -> tuple[Decisions, Elimination]:
        """Find the cost of `rule`, and keep it if it is the cheapest so far."""
        decisions = rule.decisions(self.model)
        record = eliminate(self.dynamics, decisions)
        if (cost := float(record.gains[cheapest_root(record)])) < self.cost:
            self.rule, self.cost = rule, cost
        return decisions, record


def root_box(
    model: Model, case: int | None, top_up: bool, limits: Limits | None = None
) -> Box | RuleBox:
    """Return the box of all rules of the wanted kind, once that kind is known to have any."""
    if isinstance(case, bool) or not isinstance(case, Real | None) or case not in (None, 1, 2, 3):
        raise InputError(f"case is {shown(case)}. Give 1, 2 or 3, or leave it out for any Case.")
    case, top_up, limits = case and int(case), truth("top_up", top_up), limits or {}

    def within(ceiling: int) -> Box | RuleBox:
        if model.is_simple:
            return Box.within(limits, ceiling, case, top_up)
        return RuleBox.within(model, limits, ceiling, case, top_up)

    box = within(min(model.capacity or UNBOUNDED, UNBOUNDED))
    kind = (f" of Case {case}" if case else "") + (f" with {in_words(limits)}" if limits else "")
    if limits:
        ends = limits.values() if box.is_empty else zip(box.low, box.high, strict=True)
        least = max(max(first or 0, -(last or 0)) for first, last in ends)
        check_states(min(least, UNBOUNDED), len(model.all_phases), f"A rule{kind}")
    if not box.is_empty:
        return box
    uncapped = within(UNBOUNDED)
    if case and uncapped.is_empty:
        needs = _CASES[case].format("Q2" if model.stock_outs == SERVED else "R2 + Q2")
        raise InputError(
            f"There is no rule{kind}, since Case {case} needs {needs}. "
            "Widen the limits, or choose another Case."
        )
    remedy = "lower the limits" if limits else "choose another Case"
    raise InputError(
        f"No rule{kind} fits a capacity of {model.capacity}. Raise the capacity to "
        f"{max(uncapped.low)}, or {remedy}."
    )


def best_qr(
    model: Model,
    case: int | None = None,
    top_up: bool = True,
    *,
    q1: Limit = None,
    q2: Limit = None,
    r1: Limit = None,
    r2: Limit = None,
    time_limit: float | None = None,
    progress: Reporter | None = None,
) -> BestQR:
    """Find the best (Q1,Q2,R1) rule, and prove it. No search range is needed.

    Where demand can be lost or backordered, the rule has a secondary reorder point R2 as well. With
    a fill rate target, the best rule is the cheapest that meets it.

    Parameters
    ----------
    model : Model
    case : {1, 2, 3}, optional
        Search only the paper's Case 1 (Q2 < R1), 2 (R1 ≤ Q2 ≤ Q1 + R1) or 3 (Q2 > Q1 + R1).
        R2 + Q2 takes the place of Q2 where there is an R2.
    top_up : bool
        False searches the rules that do not top up on recovery.
    q1, q2, r1, r2 : int, (first, last) or range, optional
        Fix or limit a parameter. Both `first` and `last` are included, and None is no end. A range
        must have a step of 1. The result and its bound then cover only the rules within the limits.
    time_limit : float, optional
        Seconds of search after which to return the cheapest rule so far, as not proved. By default
        there is no limit, or 60 seconds in a model with lead times, stock-outs, demand sizes or
        packs. ``math.inf`` is no limit.
    progress : callable, optional
        Called with a `Progress` at each branching.

    Returns
    -------
    BestQR
        The rule, its cost, and a lower bound on the cost of every rule that was asked for.

    Raises
    ------
    InputError
        If no rule meets the limits, the Case and the model's capacity together, or none is found
        that meets its fill rate target.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> print(qrgap.best_qr(model).policy)
    (1, 26, 0)
    >>> qrgap.best_qr(model, q1=10, r1=(5, None)).limits
    {'q1': (10, 10), 'r1': (5, None)}
    """
    callback("progress", progress)
    limits = checked_limits(checked_model(model), q1=q1, q2=q2, r1=r1, r2=r2)
    box = root_box(model, case, top_up, limits)
    return replace(search(model, box, None, time_limit, progress), limits=limits)


def checked_seconds(time_limit: float | None, default: float = math.inf) -> float:
    """Return the seconds that a search may take."""
    if time_limit is None:
        return default
    endless = isinstance(time_limit, Real) and time_limit == math.inf
    return math.inf if endless else amount("time_limit", time_limit)


def search(
    model: Model,
    box: Box | RuleBox,
    optimal: Solution | None,
    time_limit: float | None,
    progress: Reporter | None,
) -> BestQR:
    """Return the best rule of `box`. `optimal` is the model's, if that is at hand."""
    if isinstance(box, RuleBox):
        seconds = checked_seconds(time_limit, DEFAULT_SECONDS)
        found, evaluation = search_rules(model, box, optimal or solve(model), seconds, progress)
        return BestQR(*found, box.case, box.top_up, _model=model, _evaluation=evaluation)
    seconds = checked_seconds(time_limit)
    given, optimum = model, None if optimal is None else optimal._optimum.outcome
    if model.allow_empty:
        # A rule never rests at 0, so it costs the same without that freedom.
        model, optimum = model.replace(allow_empty=False), None
    if optimum is None or not optimum.bounds.within(TOLERANCE / 2):
        optimum, _ = optimize(dynamics_of(model), Settings(tolerance=TOLERANCE / 2))
    state = _Search(model, box, optimum, seconds)
    while not state.done:
        if progress is not None:
            progress(
                Progress("best rule", state.nodes, state.lower_bound, state.cost, _rule=state.rule)
            )
        if not state.branch():
            break
    if state.nodes:
        state.polish(box)
    # A second's grace lets all but huge models settle their ties whatever the limit.
    end = state.deadline + 1
    rule, priced = smallest_tied(model, state.rule, box, lambda: clock.now() < end)
    lower = min(state.lower_bound, priced.cost) * (1 - PADDING * TOLERANCE)
    proof = lower, state.done, state.nodes
    return BestQR(rule, priced.cost, *proof, box.case, box.top_up, _model=given)

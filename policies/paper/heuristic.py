"""A reconstruction of the paper's Algorithm 1, a local search along one parameter at a time.

    while a ≥ 1:
        move Q1 by ±a while that lowers the objective, then Q2, then R1
        a ← round(a·p), or a − 1 if that is less

A rule orders Q1 from the primary supplier at a stock of R1, and Q2 from the secondary one in a
shortage. By default the last pass is one at a = 1. The paper's listing does not update its total
cost, and leaves the start, a, p and the bounds unstated. Nor does it know of fill rate targets:
here a start that misses a target first moves until it meets it, and no later move may miss it.

A rule's `Score` is its objective, and by how much it `missed` the target. A rule has *no one cost*
if its cost depends on the starting state, and then `missed` is infinite. EOQ is √(2Kλ/h), for a
fixed cost K per order, a demand rate λ and a holding cost h.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from qrgap.ctmc.inputs.checks import positive, shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.record import QRTerms
from qrgap.ctmc.systems.kinds import AnySystem, qr_terms_of, record_of, system_from_keys
from qrgap.mdp.unproved import Score, unproved_score_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.eoq import approximate_cost, squared_eoq, units_demanded
from qrgap.policies.paper.methods import TIE, MethodResult, Move, stock_limit, wanted_of_a_rule
from qrgap.policies.paper.printed import printed_cost

# It takes the user's own model, of whatever kind, and a rule.
Objective = Callable[[Any, QRPolicy], float]

MAX_EVALUATIONS = 200_000
_LEAST_GAIN = 1e-6  # The share of a missing fill rate that a move toward the target must gain.
_FORMULAS: dict[str, Objective] = {"printed": printed_cost, "approximate": approximate_cost}
_LEAD_TIME_KEYS = ("primary_lead_time", "secondary_lead_time", "lead_time_stages")


class _Point(NamedTuple):
    """A place in the search. It may lie outside the rules that are allowed."""

    q1: int
    q2: int
    r1: int

    def neighbours(self, parameter: str, step: int) -> list[_Point]:
        """Return the points with `parameter` one `step` higher, and one lower."""
        value = getattr(self, parameter)
        return [self._replace(**{parameter: value + change}) for change in (step, -step)]

    def __str__(self) -> str:
        return str(tuple(self))


class _Algorithm1:
    """The moves of Algorithm 1 so far, which have led to the point `at`."""

    def __init__(
        self, system: AnySystem, start: QRPolicy, score_of: Callable[[QRPolicy], Score]
    ) -> None:
        self.at = _Point(start.q1, start.q2, start.r1)
        self.trace: list[Move] = []
        self.scores: dict[_Point, Score] = {}
        self.parameters = _Point._fields if qr_terms_of(system).has_secondary else ("q1", "r1")
        self._system = system
        self._top_up = start.top_up
        self._score_of = score_of
        self._highest_stock = stock_limit(system)
        self._trials = 0
        self._move_to(self.at, step=0)

    def reach_target(self, step: int) -> None:
        """Take the move that gains the most fill rate, until the target is met."""
        while missed := self._score(self.at).missed:
            near = [each for name in self.parameters for each in self.at.neighbours(name, step)]
            least, best = min((self._score(point).missed, point) for point in near)
            if least < missed * (1 - _LEAST_GAIN):
                self._move_to(best, step)
            elif step > 1:
                step //= 2
            else:
                raise InputError(
                    f"The heuristic finds no rule that {wanted_of_a_rule(self._system)}, and stops "
                    f'at {self.at}. Give another start, or use "best-qr".'
                )

    def improve(self, parameter: str, step: int) -> None:
        """Move `parameter` by ±`step` for as long as that lowers the objective."""
        while True:
            near = self.at.neighbours(parameter, step)
            cost, best = min((self._cost(point), point) for point in near)
            if not cost + TIE * abs(cost) < self.trace[-1].objective:
                return
            self.at = best
            self.trace.append(Move(step, *best, cost))

    def _move_to(self, point: _Point, step: int) -> None:
        """Go to `point`, and add it to the trace unless its rule has no one cost."""
        self.at = point
        score = self._score(point)
        if score.missed < math.inf:
            self.trace.append(Move(step, *point, score.cost))

    def _cost(self, point: _Point) -> float:
        """Return the objective, or infinity for a rule that may not be chosen."""
        score = self._score(point)
        return math.inf if score.missed else score.cost

    def _score(self, point: _Point) -> Score:
        """Count a trial, and return the score of `point`. It is infinite where there is no rule."""
        self._trials += 1
        if self._trials > MAX_EVALUATIONS:
            raise ConvergenceError(
                f"The heuristic has not ended after {MAX_EVALUATIONS:,} trials. Give a smaller p, "
                "or a step nearer the size of the orders.",
                0.0,
                math.inf,
            )
        q1, q2, r1 = point
        if q1 < 1 or q2 < 1 or r1 < 0 or max(q1 + r1, q2) > self._highest_stock:
            return Score(math.inf, math.inf)
        if point not in self.scores:
            self.scores[point] = self._score_of(QRPolicy(q1, q2, r1, self._top_up))
            if math.isnan(self.scores[point].cost):
                raise InputError(f"objective is NaN at {point}. Return inf to forbid a rule.")
        return self.scores[point]


def _scorer(
    system: AnySystem, objective: str | Objective, first: QRPolicy
) -> Callable[[QRPolicy], Score]:
    """Return the function that gives a rule's objective, and by how much it misses the target."""
    if not callable(objective) and objective == "exact":
        return unproved_score_of(system)
    cost_of = _formula(system, objective, first)
    if qr_terms_of(system).moves_as_in_the_paper:  # Then every rule has a cost, and no target.
        return lambda rule: Score(float(cost_of(rule)))
    exact = unproved_score_of(system)
    return lambda rule: Score(float(cost_of(rule)), exact(rule).missed)


def _formula(
    system: AnySystem, objective: str | Objective, first: QRPolicy
) -> Callable[[QRPolicy], float]:
    """Return the objective as a function of the rule, or refuse one that fails on the `first`."""
    if callable(objective):
        return functools.partial(objective, system)
    if objective not in (names := ("exact", *_FORMULAS)):
        raise InputError(f"objective is {shown(objective)}. {suggestion(objective, names)}")
    formula = _FORMULAS[objective]
    try:
        formula(system, first)
    except InputError as error:
        # The formula's last sentence is a remedy for those who call it directly.
        cause = str(error).rpartition(". ")[0]
        raise InputError(f"{cause}. Use the exact objective.") from None
    return functools.partial(formula, system)


def _peak_demand(terms: QRTerms) -> Fraction:
    """Return the units demanded per unit of time, in the phase with the most demand."""
    return units_demanded(terms, terms.peak_request_rate)


def _eoq(system: AnySystem, fixed_cost: float) -> int:
    """Return ⌊EOQ⌋ at the highest demand rate, or the most that a rule may order if less."""
    terms = qr_terms_of(system)
    keeping = terms.holding_cost or terms.expected_waste_cost
    if keeping == 0:
        return stock_limit(system)
    eoq = math.isqrt(int(squared_eoq(fixed_cost, _peak_demand(terms), keeping)))
    return min(eoq, stock_limit(system))


def _default_start(system: AnySystem, top_up: bool) -> tuple[QRPolicy, int | None]:
    """Return the first rule, and a first step if that rule calls for its own."""
    terms = qr_terms_of(system)
    if not terms.has_secondary:
        # The EOQ, reordered at the demand in a lead time.
        q1 = max(1, _eoq(system, terms.primary_fixed_cost))
        r1 = min(round(_peak_demand(terms) * terms.primary_lead_time), stock_limit(system) - q1)
        return QRPolicy(q1, 1, r1, top_up), None
    if terms.longer_lead_time:
        # States grow with the square of a rule's levels here, and the EOQ is far above most.
        keys = record_of(system).keys or {}
        prompt = system_from_keys({key: keys[key] for key in keys if key not in _LEAD_TIME_KEYS})
        step = min(round(_peak_demand(terms) * terms.longer_lead_time), stock_limit(system))
        return heuristic(prompt, top_up=top_up).policy, max(2, step)
    # From R1 = 0 the search, which moves Q1 first, builds its safety stock out of Q1 and seldom
    # undoes that.
    eoq = _eoq(system, terms.secondary_fixed_cost)
    return QRPolicy(1, max(1, eoq), min(eoq, stock_limit(system) - 1), top_up), None


def _checked_start(start: QRPolicy | Sequence[int], top_up: bool) -> QRPolicy:
    """Return the rule with the Q1, Q2 and R1 of `start`."""
    if isinstance(start, QRPolicy):
        start = start.q1, start.q2, start.r1
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise InputError(f"start is {shown(start)}. Give Q1,Q2,R1, such as 1,30,0.")
    return QRPolicy(start[0], start[1], start[2], top_up)


def _steps(step: int, p: float, unit_step: bool) -> Iterator[tuple[int, bool]]:
    """Yield each step, and whether rounding alone would stall after it."""
    while step > 1:
        rounded = math.floor(step * p + 0.5)
        yield step, rounded >= step
        step = min(rounded, step - 1)
    if unit_step:
        yield 1, False


def heuristic(
    model: AnySystem,
    *,
    start: QRPolicy | Sequence[int] | None = None,
    step: int | None = None,
    p: float = 0.5,
    objective: str | Objective = "exact",
    unit_step: bool = True,
    top_up: bool = True,
) -> MethodResult:
    """Run a reconstruction of the paper's Algorithm 1. It is a local search, and proves nothing.

    A move is skipped if it would take Q1 or Q2 below 1, R1 below 0, or stock above the capacity.
    So is one to a rule that has no one cost, or that misses the fill rate target. R2 stays 0.

    Parameters
    ----------
    model : Model or PeriodicModel
    start : QRPolicy or (Q1, Q2, R1), optional
        By default (1, ⌊EOQ⌋, ⌊EOQ⌋), within the capacity. With a random lead time, the rule that
        the heuristic's defaults give for the same model with no lead times.
    step : int, optional
        The first step a. By default ⌊EOQ/10⌋, for the larger of K and K1, and at least 2. From
        the default start with a random lead time, the mean demand in the longer lead time.
    p : float
        The factor that shrinks the step, between 0 and 1.
    objective : {"exact", "printed", "approximate"} or callable
        The true cost, the paper's closed forms as printed, its equation 5, or a function of
        (model, rule).
    unit_step : bool
        False leaves out the last pass, whose step is 1. `step` must then be at least 2.
    top_up : bool
        False searches the rules that do not top up on recovery.

    Returns
    -------
    MethodResult
        Its `trace` has every move.

    Raises
    ------
    ConvergenceError
        If the search has not ended after 200,000 trials.

    Notes
    -----
    With phases, the EOQ uses the highest demand rate. For p ≥ 0.75, rounding can leave the step as
    it was: 1 is then taken off, and counted in `stalls`.

    From a start that misses a fill rate target, it first takes whichever move gains the most fill
    rate, and halves the step when none gains. It refuses if that ends short of the target.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> [move.q2 for move in qrgap.heuristic(model, start=(1, 40, 0), step=8).trace]
    [40, 32, 24, 28, 26]
    """
    terms = qr_terms_of(model)
    if start is None:
        start, suited_step = _default_start(model, top_up)
        step = suited_step if step is None else step
    first = _checked_start(start, top_up)
    first.check_fit(model)
    if step is None:
        secondary_cost = terms.secondary_fixed_cost if terms.has_secondary else 0.0
        step = max(2, _eoq(model, max(secondary_cost, terms.primary_fixed_cost)) // 10)
    unit_step = truth("unit_step", unit_step)
    step = whole("step", step, 1 if unit_step else 2)
    if (p := positive("p", p)) >= 1:
        raise InputError(f"p is {p:g}, so the step would not shrink. Give a number below 1.")

    search = _Algorithm1(model, first, _scorer(model, objective, first))
    search.reach_target(step)
    stalls = 0
    for size, would_stall in _steps(step, p, unit_step):
        if would_stall:
            stalls += 1
        for parameter in search.parameters:
            search.improve(parameter, size)

    settings = {
        "start": (first.q1, first.q2, first.r1),
        "step": step,
        "p": p,
        "objective": getattr(objective, "__name__", "custom") if callable(objective) else objective,
        "unit_step": unit_step,
        "top_up": first.top_up,
    }
    return MethodResult(
        "heuristic",
        QRPolicy(*search.at, top_up),
        settings,
        evaluations=len(search.scores),
        trace=tuple(search.trace),
        stalls=stalls,
        skipped=sum(score.missed > 0 for score in search.scores.values()),
        meets_target=None if terms.fill_rate_target is None else True,
    )

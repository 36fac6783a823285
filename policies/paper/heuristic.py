"""A reconstruction of the paper's Algorithm 1, a local search along one parameter at a time.

    while a ≥ 1:
        move Q1 by ±a while that lowers the objective, then Q2, then R1
        a ← round(a·p), or a − 1 if that is less

The last pass is always one at a = 1. The listing does not update its TC, and leaves the start, a, p
and the bounds unstated. Nor does it know of fill rate targets: here a start that misses one first
moves until it meets it, and no later move may miss it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

from qrgap.ctmc.inputs.checks import positive, shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.unproved import Score, unproved_score_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.eoq import approximate_cost, squared_eoq, units_demanded
from qrgap.policies.paper.methods import TIE, MethodResult, Move, stock_limit, wanted_of_a_rule
from qrgap.policies.paper.printed import printed_cost

Objective = Callable[[Model, QRPolicy], float]
Point = tuple[int, ...]  # Q1, Q2 and R1.

MAX_EVALUATIONS = 200_000
_LEAST_GAIN = 1e-6  # The share of a missing fill rate that a move toward the target must gain.
_FORMULAS: dict[str, Objective] = {"printed": printed_cost, "approximate": approximate_cost}


def _scoring(
    model: Model, objective: str | Objective, first: QRPolicy
) -> Callable[[QRPolicy], Score]:
    if not callable(objective) and objective == "exact":
        return unproved_score_of(model)
    cost_of = _formula(model, objective, first)
    if model.is_simple:
        return lambda rule: Score(float(cost_of(rule)))
    exact = unproved_score_of(model)
    return lambda rule: Score(float(cost_of(rule)), exact(rule).missed)


def _formula(
    model: Model, objective: str | Objective, first: QRPolicy
) -> Callable[[QRPolicy], float]:
    if callable(objective):
        return functools.partial(objective, model)
    if objective not in (names := ("exact", *_FORMULAS)):
        raise InputError(f"objective is {shown(objective)}. {suggestion(objective, names)}")
    formula = _FORMULAS[objective]
    try:
        formula(model, first)
    except InputError as error:
        # The formula's last sentence is a remedy for those who call it directly.
        cause = str(error).rpartition(". ")[0]
        raise InputError(f"{cause}. Use the exact objective.") from None
    return functools.partial(formula, model)


def _peak_demand(model: Model) -> Fraction:
    return units_demanded(model, max(map(model.demand_in, model.all_phases)))


def _eoq(model: Model, fixed: float) -> int:
    """Return ⌊EOQ⌋ at the highest demand rate, or the most that a rule may order if less."""
    keeping = model.holding_cost or model.expiry_rate * model.waste_cost
    if keeping == 0:
        return stock_limit(model)
    eoq = math.isqrt(int(squared_eoq(fixed, _peak_demand(model), keeping)))
    return min(eoq, stock_limit(model))


def _default_start(model: Model, top_up: bool) -> tuple[QRPolicy, int | None]:
    """Return the first rule, and a first step if that rule calls for its own."""
    if lead_time := max(model.primary_lead_time, model.secondary_lead_time):
        # States grow with the square of a rule's levels here, and the EOQ is far above most.
        prompt = model.replace(primary_lead_time=0, secondary_lead_time=0, lead_time_stages=1)
        step = min(round(_peak_demand(model) * lead_time), stock_limit(model))
        return heuristic(prompt, top_up=top_up).policy, max(2, step)
    # From R1 = 0 the search, which moves Q1 first, builds its safety stock out of Q1 and seldom
    # undoes that.
    eoq = _eoq(model, model.secondary_fixed_cost)
    return QRPolicy(1, max(1, eoq), min(eoq, stock_limit(model) - 1), top_up), None


def _start(start: QRPolicy | Sequence[int], top_up: bool) -> QRPolicy:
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


def _sides(at: Point, axis: int, size: int) -> list[Point]:
    return [(*at[:axis], at[axis] + by, *at[axis + 1 :]) for by in (size, -size)]


def _approach(
    model: Model, at: Point, step: int, score: Callable[[Point], Score]
) -> Iterator[tuple[int, Point]]:
    """Yield the step and the rule of each move to the target. Each gains the most fill rate."""
    while missed := score(at).missed:
        sides = (side for axis in range(3) for side in _sides(at, axis, step))
        least, side = min((score(side).missed, side) for side in sides)
        if least < missed * (1 - _LEAST_GAIN):
            yield step, (at := side)
        elif not (step := step // 2):
            raise InputError(
                f"The heuristic finds no rule that {wanted_of_a_rule(model)}, and stops at {at}. "
                'Give another start, or use "best-qr".'
            )


def heuristic(
    model: Model,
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
    model : Model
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
    top, fixed = stock_limit(checked_model(model)), model.secondary_fixed_cost
    if start is None:
        start, suited = _default_start(model, top_up)
        step = suited if step is None else step
    first = _start(start, top_up)
    first.check_fit(model)
    if step is None:
        step = max(2, _eoq(model, max(fixed, model.primary_fixed_cost)) // 10)
    unit_step = truth("unit_step", unit_step)
    step = whole("step", step, 1 if unit_step else 2)
    if (p := positive("p", p)) >= 1:
        raise InputError(f"p is {p:g}, so the step would not shrink. Give a number below 1.")
    score_of = _scoring(model, objective, first)
    scores: dict[Point, Score] = {}
    tried = stalls = 0

    def score(point: Point) -> Score:
        nonlocal tried
        if (tried := tried + 1) > MAX_EVALUATIONS:
            raise ConvergenceError(
                f"The heuristic has not ended after {MAX_EVALUATIONS:,} trials. Give a smaller p, "
                "or a step nearer the size of the orders.",
                0.0,
                math.inf,
            )
        q1, q2, r1 = point
        if min(q1, q2, r1 + 1) < 1 or max(q1 + r1, q2) > top:
            return Score(math.inf, math.inf)
        if point not in scores:
            scores[point] = score_of(QRPolicy(q1, q2, r1, top_up))
            if math.isnan(scores[point].cost):
                raise InputError(f"objective is NaN at {point}. Return inf to forbid a rule.")
        return scores[point]

    def cost(point: Point) -> float:
        value, missed = score(point)
        return math.inf if missed else value

    begin: Point = first.q1, first.q2, first.r1
    trace = []
    for size, at in ((0, begin), *_approach(model, begin, step, score)):
        if (found := score(at)).missed < math.inf:
            trace.append(Move(size, at[0], at[1], at[2], found.cost))
    for size, stalled in _steps(step, p, unit_step):
        stalls += stalled
        for axis in range(3):
            while True:
                value, side = min((cost(side), side) for side in _sides(at, axis, size))
                if not value + TIE * abs(value) < trace[-1].objective:
                    break
                at = side
                trace.append(Move(size, at[0], at[1], at[2], value))
    settings = {
        "start": (first.q1, first.q2, first.r1),
        "step": step,
        "p": p,
        "objective": getattr(objective, "__name__", "custom") if callable(objective) else objective,
        "unit_step": unit_step,
        "top_up": first.top_up,
    }
    rule = QRPolicy(at[0], at[1], at[2], top_up)
    skipped = sum(each.missed > 0 for each in scores.values())
    meets = None if model.fill_rate_target is None else True
    return MethodResult(
        "heuristic", rule, settings, None, len(scores), tuple(trace), stalls, skipped, meets
    )

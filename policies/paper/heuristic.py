"""A reconstruction of the paper's Algorithm 1, a local search along one parameter at a time.

    while a ≥ 1:
        move Q1 by ±a while that lowers the objective, then Q2, then R1
        a ← round(a·p), or a − 1 if that is less

The last pass is always one at a = 1. The listing does not update its TC, and leaves the start, a, p
and the bounds unstated.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence

from qrgap.ctmc.inputs.checks import positive, shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.unproved import unproved_cost_of
from qrgap.policies.paper.eoq import approximate_cost, squared_eoq
from qrgap.policies.paper.methods import TIE, MethodResult, Move, stock_limit
from qrgap.policies.paper.printed import printed_cost
from qrgap.policies.qr.rule import QRPolicy

Objective = Callable[[Model, QRPolicy], float]

MAX_EVALUATIONS = 200_000
_FORMULAS: dict[str, Objective] = {"printed": printed_cost, "approximate": approximate_cost}


def _objective(
    model: Model, objective: str | Objective, first: QRPolicy
) -> Callable[[QRPolicy], float]:
    if callable(objective):
        return functools.partial(objective, model)
    if objective == "exact":
        return unproved_cost_of(model)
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


def _eoq(model: Model, fixed: float) -> int:
    """Return ⌊EOQ⌋ at the highest demand rate, or the most that a rule may order if less."""
    keeping = model.holding_cost or model.expiry_rate * model.waste_cost
    if keeping == 0:
        return stock_limit(model)
    demand = max(map(model.demand_in, model.all_phases))
    eoq = math.isqrt(int(squared_eoq(fixed, demand, keeping)))
    return min(eoq, stock_limit(model))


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

    Parameters
    ----------
    model : Model
    start : QRPolicy or (Q1, Q2, R1), optional
        By default (1, ⌊EOQ⌋, ⌊EOQ⌋), within the capacity.
    step : int, optional
        The first step a. By default ⌊EOQ/10⌋, for the larger of K and K1, and at least 2.
    p : float
        The factor that shrinks the step, between 0 and 1.
    objective : {"exact", "printed", "approximate"} or callable
        The true cost, the paper's closed forms as printed, its equation 5, or a function of
        (model, rule).
    unit_step : bool
        False leaves out the last pass, whose step is 1. `step` must then be at least 2.
    top_up : bool
        False searches the rules that do not top up on recovery.
    """
    top, fixed = stock_limit(checked_model(model)), model.secondary_fixed_cost
    if start is None:
        # From R1 = 0 the search, which moves Q1 first, builds its safety stock out of Q1 and
        # seldom undoes that.
        eoq = _eoq(model, fixed)
        start = 1, max(1, eoq), min(eoq, top - 1)
    first = _start(start, top_up)
    first.decisions(model)
    if step is None:
        step = max(2, _eoq(model, max(fixed, model.primary_fixed_cost)) // 10)
    unit_step = truth("unit_step", unit_step)
    step = whole("step", step, 1 if unit_step else 2)
    if (p := positive("p", p)) >= 1:
        raise InputError(f"p is {p:g}, so the step would not shrink. Give a number below 1.")
    cost_of = _objective(model, objective, first)
    costs: dict[tuple[int, ...], float] = {}
    tried = stalls = 0

    def cost(point: tuple[int, ...]) -> float:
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
            return math.inf
        if point not in costs:
            costs[point] = float(cost_of(QRPolicy(q1, q2, r1, top_up)))
            if math.isnan(costs[point]):
                raise InputError(f"objective is NaN at {point}. Return inf to forbid a rule.")
        return costs[point]

    at: tuple[int, ...] = first.q1, first.q2, first.r1
    trace = [Move(0, first.q1, first.q2, first.r1, cost(at))]
    for size, stalled in _steps(step, p, unit_step):
        stalls += stalled
        for axis in range(3):
            while True:
                sides = ((*at[:axis], at[axis] + by, *at[axis + 1 :]) for by in (size, -size))
                value, side = min((cost(side), side) for side in sides)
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
    return MethodResult("heuristic", rule, settings, None, len(costs), tuple(trace), stalls)

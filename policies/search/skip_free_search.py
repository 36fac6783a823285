"""Witnesses for the boxes of a simple model, from `relaxation`."""

from __future__ import annotations

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.ctmc.skip_free.pricing import cheapest_root
from qrgap.ctmc.skip_free.regret import differences
from qrgap.ctmc.skip_free.walk import eliminate, occupancy
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.skip_free.problem import extended
from qrgap.mdp.skip_free.uniformization import uniform_rate
from qrgap.mdp.stopping import Status
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.search.skip_free_bounds import Relaxation, Start, can_lift, relax
from qrgap.policies.search.skip_free_proposals import resembling_rule, split
from qrgap.policies.search.skip_free_regions import UP_TO, Box
from qrgap.policies.search.witnesses import Bounded, Witness

_SOLVED = Status.CONVERGED, Status.ROUNDING, Status.STALLED


class SimpleBounder:
    """A `Bounder`. A start is a `Start`, and whether to try the lifted bound."""

    def __init__(self, optimal: Solution, most_values: int) -> None:
        self.model: Model = optimal.model.replace(allow_empty=False)
        if optimal.model.allow_empty:
            optimal = solve(self.model)
        self.dynamics, self.most_values = dynamics_of(self.model), most_values
        optimum: Outcome[Decisions] = optimal._optimum.outcome
        self.first = Start.after(self.dynamics, optimum), False

    def bound(self, box: Box, start: tuple[Start, bool], cutoff: float) -> Bounded:
        dynamics, lifted = self.dynamics, start[1] and can_lift(self.dynamics, box)
        if max(*box.low, box.high[UP_TO] * lifted) * dynamics.counted.sum() > self.most_values:
            raise LimitError("A box needs more values than a certificate may have.")
        relaxed = relax(dynamics, box, lifted, start[0], cutoff, None)
        outcome = relaxed.outcome
        values = outcome.values[1 : max(relaxed.box.high) + 1, dynamics.counted]
        busiest = uniform_rate(dynamics, len(values) + 1)
        details = {"lifted": True} if lifted else {}
        ends = (*box.low, 0), (*box.high, 0)
        witness = Witness(*ends, relaxed.bound, values.T.ravel(), values.size, busiest, details)
        solved, after = outcome.status in _SOLVED, Start.after(dynamics, outcome)
        estimate = min(outcome.gain, outcome.bounds.upper) - dynamics.holding * relaxed.lift
        if relaxed.bound >= cutoff or box.low == box.high:
            return Bounded(witness, estimate, (after, lifted), ())
        if solved and not lifted and outcome.bounds.upper >= cutoff:  # Only rounding is in the way.
            return Bounded(witness, relaxed.bound, (after, lifted), ())
        axis, last, lift = self._split(box, relaxed)
        parts = box.cut(axis, box.low[axis], last), box.cut(axis, last + 1, box.high[axis])
        return Bounded(witness, estimate, (after, lift), parts)

    def _split(self, box: Box, relaxed: Relaxation) -> tuple[int, int, bool]:
        dynamics, outcome = self.dynamics, relaxed.outcome
        own = box.cut(UP_TO, box.low[UP_TO] + relaxed.lift, box.high[UP_TO])
        rule = resembling_rule(dynamics, own, outcome.policy)
        record = eliminate(dynamics, decisions := rule.decisions(self.model))
        shares = occupancy(dynamics, decisions, record, cheapest_root(record))
        values = extended(outcome.values, decisions.top)
        found = differences(dynamics, decisions, shares, outcome.policy, values)
        return split(dynamics, box, rule, relaxed, found)

"""The unrestricted optimum, as users see it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.display import Displayed
from qrgap.ctmc.ladder.dynamics import dynamics_of
from qrgap.ctmc.ladder.pricing import TOLERANCE
from qrgap.ctmc.numerics.bounds import PADDING, Bounds
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.iteration import Outcome, Status
from qrgap.mdp.ladder.ties import least_ordering
from qrgap.mdp.optimum import Reporter, checked_tolerance, optimize
from qrgap.policies.reorder import ReorderPolicy, reorder_form
from qrgap.policies.table import TablePolicy, table_of

METHOD_TITLES = {
    "policy-iteration": "policy iteration with value iteration's bounding sweep",
    "value-iteration": "value iteration",
}


@dataclass(frozen=True, eq=False)
class Solution(Displayed):
    """The least average cost of any policy, with its proof.

    Attributes
    ----------
    cost : float
        The cost of `policy`.
    lower_bound, upper_bound : float
        No policy costs less than the first, and `policy` costs no more than the second.
    method : str
        "policy-iteration" (with value iteration's bounding sweep) or "value-iteration".
    iterations : int
        The Bellman sweeps of the model. Those of the coarse copies that give the start are extra.
    limited_by_rounding : bool
        True if rounding keeps the bounds further apart than `tolerance`. They still hold, but
        `cost` and `policy` are only as good as they are.
    """

    model: Model = field(repr=False)
    cost: float
    lower_bound: float
    upper_bound: float
    method: str
    iterations: int
    tolerance: float = field(repr=False)
    limited_by_rounding: bool
    _outcome: Outcome = field(repr=False)
    _history: Sequence[float] = field(repr=False)

    @cached_property
    def _decisions(self) -> Decisions:
        return least_ordering(dynamics_of(self.model), self._outcome, self.upper_bound)

    @cached_property
    def policy(self) -> TablePolicy:
        """The optimal policy. Its orders in `model.transient_phases` are not proved.

        Where decisions tie, it prefers waiting, and then the smaller order.
        """
        return table_of(self.model, self._decisions)

    @cached_property
    def reorder_policy(self) -> ReorderPolicy | None:
        """`policy` as a reorder point and level per phase and supplier, if it has that form."""
        return reorder_form(self.model, self._decisions)

    @cached_property
    def relative_values(self) -> StateValues:
        """The W that proves the bounds, by (stock, phase), on the whole grid."""
        return StateValues(self.model, self._outcome.values)

    @cached_property
    def history(self) -> tuple[Bounds, ...]:
        """The tightest bounds on the optimal cost after each iteration."""
        earlier = zip(self._history[0:-2:2], self._history[1:-2:2], strict=True)
        last = Bounds(self.lower_bound, self.upper_bound)
        return (*(Bounds(min(a, last.lower), max(b, last.upper)) for a, b in earlier), last)

    def describe(self) -> str:
        """Return the optimal policy in words."""
        return self.policy.describe(self.model.transient_phases)


def solve(
    model: Model,
    *,
    method: str = "policy-iteration",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    progress: Reporter | None = None,
) -> Solution:
    """Find the least long-run average cost that any policy can reach, with proved bounds.

    Parameters
    ----------
    model : Model
    method : {"policy-iteration", "value-iteration"}
        The default evaluates the greedy policy exactly between value iteration's bounding sweeps.
        "value-iteration" is plain sweeps, whose number grows with the demand rate.
    tolerance : float
        Stop when the bounds differ by at most this fraction of the cost.
    max_iterations : int, optional
        By default 1,000, or 2,000,000 for plain sweeps.
    progress : callable, optional
        Called with a `Progress` after each iteration.

    Raises
    ------
    ConvergenceError
        If the iterations run out. It carries the bounds reached.
    InputError
        If the optimum needs more states than the limit.
    """
    tolerance = checked_tolerance(tolerance)
    margin = PADDING * min(tolerance, TOLERANCE)
    d = dynamics_of(checked_model(model))
    outcome, history = optimize(d, method, tolerance - 4 * margin, max_iterations, progress)
    bounds = outcome.bounds.padded(margin)
    return Solution(
        model,
        outcome.bounds.clip(outcome.gain),
        bounds.lower,
        bounds.upper,
        method,
        len(history) // 2,
        tolerance,
        outcome.status is Status.ROUNDING,
        outcome,
        history,
    )

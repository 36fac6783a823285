"""The unrestricted optimum, as users see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE, Bounds
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.families import AnySystem
from qrgap.mdp.engine import Engine, Optimum
from qrgap.mdp.engines import engine_for
from qrgap.mdp.optimum import Reporter, Settings, checked_settings
from qrgap.mdp.stopping import Status
from qrgap.policies.kinds.reorder import ReorderPolicy, reorder_form
from qrgap.policies.kinds.states import as_table
from qrgap.policies.ranges import Ranges, ranges_of

METHOD_TITLES = {
    "policy-iteration": "policy iteration with value iteration's bounding sweep",
    "value-iteration": "value iteration",
}


@dataclass(frozen=True)
class MixedPolicy:
    """One of the policies with which the optimum meets a fill rate target.

    Attributes
    ----------
    policy : StatePolicy
    share : float
        The long-run share of time under it. This is not a chance per decision.
    cost, fill_rate : float
        Its own, if it were used all the time.
    """

    policy: Any
    share: float
    cost: float
    fill_rate: float


@dataclass(frozen=True, eq=False)
class Solution(Displayed):
    """The least average cost of any policy, with its proof.

    Attributes
    ----------
    cost : float
        The cost of `policy`, or with a fill rate target, of `mixture`.
    lower_bound, upper_bound : float
        No policy costs less than the first, and `policy` costs no more than the second.
    method : str
        "policy-iteration" (with value iteration's bounds) or "value-iteration".
    iterations : int
        The Bellman updates of the model. Those of the coarse copies that give the start are extra.
    limited_by_rounding : bool
        True if rounding keeps the bounds further apart than `tolerance`. They still hold, but
        `cost` and `policy` are only as good as they are.

    Notes
    -----
    For a `System` all of this holds within its ranges: see `range_ends`.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> optimal = qrgap.solve(model)
    >>> optimal.upper_bound - optimal.lower_bound <= 1e-9 * optimal.cost
    True
    """

    model: Any = field(repr=False)  # What was given: a union would fail users' type checks.
    cost: float
    lower_bound: float
    upper_bound: float
    method: str
    iterations: int
    tolerance: float = field(repr=False)
    limited_by_rounding: bool
    _optimum: Optimum = field(repr=False)

    @cached_property
    def _choices(self) -> Decisions | ActionTable:
        return self._optimum.choices(self.upper_bound)

    @cached_property
    def policy(self) -> Any:
        """The optimal policy. Its orders in a model's `transient_phases` are not proved.

        It is a `TablePolicy` where the state is (stock, phase), and otherwise a `StatePolicy`.
        Where decisions tie, it prefers waiting, and then the smaller order.
        """
        return as_table(self.model, self._choices)

    @cached_property
    def mixture(self) -> tuple[MixedPolicy, ...]:
        """With a fill rate target: one or two policies, each to be used for a share of the time.

        The first is `policy`, which meets the target alone. Without a target this is empty.
        """
        mixing = self._optimum.mixing()
        shares = () if mixing is None else mixing.shares
        return tuple(MixedPolicy(as_table(self.model, each[0]), *each[1:]) for each in shares)

    @cached_property
    def _evaluations(self) -> tuple[Evaluation, ...]:
        """That of each policy of `mixture`, or else that of `policy`."""
        engine, policies = engine_for(self.model), [each.policy for each in self.mixture]
        return tuple(engine.run(policy).evaluation() for policy in policies or [self.policy])

    @property
    def mixing_saves(self) -> float:
        """How much less `mixture` costs than `policy` alone.

        Another policy may meet the target for less, so this is the most of an excess cost that can
        be due to mixing.
        """
        return max(0.0, self.mixture[0].cost - self.cost) if len(self.mixture) > 1 else 0.0

    @cached_property
    def reorder_policy(self) -> ReorderPolicy | None:
        """`policy` as a reorder point and level per phase and supplier, if it has that form."""
        if not isinstance(self._choices, Decisions):
            return None
        return reorder_form(self.model, self._choices)

    @cached_property
    def relative_values(self) -> StateValues:
        """The W that proves the bounds, by state, on the whole grid."""
        return self._optimum.values()

    @cached_property
    def range_ends(self) -> Mapping[str, tuple[int, ...]]:
        """For a `System`: the ends that `policy` reaches, of the ranges that an action moves.

        Unless such an end is a real limit, a wider range may give a lower cost.
        """
        return self._optimum.range_ends()

    @property
    def _unproved(self) -> tuple[str, ...]:
        return tuple(getattr(self.model, "transient_phases", ()))

    @property
    def _ranges(self) -> Ranges | None:
        return ranges_of(self.model, lambda: self.range_ends)

    @cached_property
    def history(self) -> tuple[Bounds, ...]:
        """The tightest bounds on the optimal cost after each iteration."""
        ends = self._optimum.history
        earlier = zip(ends[0:-2:2], ends[1:-2:2], strict=True)
        last = Bounds(self.lower_bound, self.upper_bound)
        return (*(Bounds(min(a, last.lower), max(b, last.upper)) for a, b in earlier), last)

    def describe(self) -> str:
        """Return the optimal policy in words."""
        return str(self.policy.describe(self._unproved))

    def _card(self) -> Card:
        from qrgap.policies.text.cards import solution_card

        return solution_card(self)


def solve(
    model: AnySystem,
    *,
    method: str = "policy-iteration",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    progress: Reporter | None = None,
) -> Solution:
    """Find the least long-run average cost that any policy can reach, with proved bounds.

    Parameters
    ----------
    model : Model, Network or System
    method : {"policy-iteration", "value-iteration"}
        The default evaluates the greedy policy exactly between value iteration's Bellman updates.
        "value-iteration" is plain updates, whose number grows with the demand rate.
    tolerance : float
        Stop when the bounds differ by at most this fraction of the cost.
    max_iterations : int, optional
        By default 1,000, or 2,000,000 for plain updates.
    progress : callable, optional
        Called with a `Progress` after each iteration.

    Returns
    -------
    Solution

    Raises
    ------
    ConvergenceError
        If the iterations run out. It carries the bounds reached.
    InputError
        If the optimum needs more states than the limit, a system's function fails, or its least
        cost depends on where it starts.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> round(qrgap.solve(model).cost, 6)
    12.342739
    """
    settings = checked_settings(method, tolerance, max_iterations, progress)
    return solve_with(engine_for(model), model, settings)


def solve_with(engine: Engine, model: AnySystem, settings: Settings) -> Solution:
    """Do the work of `solve`, on an engine that may have other work too."""
    method, tolerance, cap, progress = settings
    margin = PADDING * min(tolerance, TOLERANCE)
    optimum = engine.optimize(Settings(method, tolerance - 4 * margin, cap, progress))
    outcome = optimum.outcome
    bounds = outcome.bounds.padded(margin)
    return Solution(
        model,
        outcome.bounds.clip(outcome.gain),
        bounds.lower,
        bounds.upper,
        method,
        len(optimum.history) // 2,
        tolerance,
        outcome.status is Status.ROUNDING,
        optimum,
    )

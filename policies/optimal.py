"""`solve` and its result: the least long-run average cost of any policy, of whatever form.

W stands for the relative values of the states. An *engine* solves one system, and its raw result
is an `Optimum`. A *view* holds all that text, files and figures may show of a result.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE, Bounds
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.kinds import SystemT
from qrgap.mdp.engine import Engine, Optimum
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Reporter, Settings, checked_settings
from qrgap.mdp.stopping import Status
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.kinds.table import TablePolicy
from qrgap.policies.text.summary import result_card
from qrgap.policies.view import MixedPolicy, OptimumView, ResultView


@dataclass(frozen=True, eq=False)
class Solution(Displayed, Generic[SystemT]):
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

    model: SystemT = field(repr=False)
    cost: float
    lower_bound: float
    upper_bound: float
    method: str
    iterations: int
    tolerance: float = field(repr=False)
    limited_by_rounding: bool
    _optimum: Optimum = field(repr=False)

    @cached_property
    def _view(self) -> OptimumView:
        return OptimumView(
            system=self.model,
            cost=self.cost,
            lower_bound=self.lower_bound,
            upper_bound=self.upper_bound,
            method=self.method,
            iterations=self.iterations,
            tolerance=self.tolerance,
            limited_by_rounding=self.limited_by_rounding,
            proof=self._optimum,
        )

    @property
    def policy(self) -> TablePolicy | StatePolicy:
        """The optimal policy. Its orders in a model's `transient_phases` are not proved.

        It is a `TablePolicy` where the state is (stock, phase), and otherwise a `StatePolicy`.
        Where decisions tie, it prefers waiting, and then the smaller order.
        """
        return self._view.policy

    @property
    def mixture(self) -> tuple[MixedPolicy, ...]:
        """With a fill rate target: one or two policies, each to be used for a share of the time.

        The first is `policy`, which meets the target alone. Without a target this is empty.
        """
        return self._view.mixture

    @property
    def mixing_saves(self) -> float:
        """How much less `mixture` costs than `policy` alone.

        Another policy may meet the target for less, so this is the most of an excess cost that can
        be due to mixing.
        """
        return self._view.mixing_saves

    @property
    def reorder_policy(self) -> ReorderPolicy | None:
        """`policy` as a reorder point and level per phase and supplier, if it has that form."""
        return self._view.reorder_policy

    @cached_property
    def relative_values(self) -> StateValues:
        """The W that proves the bounds, by state, on the whole grid."""
        return self._optimum.values()

    @property
    def range_ends(self) -> Mapping[str, tuple[int, ...]]:
        """For a `System`: the ends that `policy` reaches, of the ranges that an action moves.

        Unless such an end is a real limit, a wider range may give a lower cost.
        """
        return {} if self._view.ranges is None else self._view.ranges.ends

    @property
    def history(self) -> tuple[Bounds, ...]:
        """The tightest bounds on the optimal cost after each iteration."""
        return self._view.history

    def describe(self) -> str:
        """Return the optimal policy in words."""
        return "; ".join(self._view.clauses)

    def _card(self) -> Card:
        return result_card(ResultView(optimum=self._view))


def optimum_view(solution: Solution) -> OptimumView:
    """Return all that outputs may show of `solution`."""
    return solution._view


def solve(
    model: SystemT,
    *,
    method: str = "policy-iteration",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    progress: Reporter | None = None,
) -> Solution[SystemT]:
    """Find the least long-run average cost that any policy can reach, with proved bounds.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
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


def solve_with(engine: Engine, model: SystemT, settings: Settings) -> Solution[SystemT]:
    """Do the work of `solve`, on an engine that may have other work too."""
    margin = PADDING * min(settings.tolerance, TOLERANCE)
    # Padding widens the bounds by two margins, and twice that is kept free for it.
    optimum = engine.optimize(settings._replace(tolerance=settings.tolerance - 4 * margin))
    outcome = optimum.outcome
    bounds = outcome.bounds.padded(margin)
    return Solution(
        model=model,
        cost=outcome.bounds.clip(outcome.gain),
        lower_bound=bounds.lower,
        upper_bound=bounds.upper,
        method=settings.method,
        iterations=len(optimum.history) // 2,  # It has two bounds for each.
        tolerance=settings.tolerance,
        limited_by_rounding=outcome.status is Status.ROUNDING,
        _optimum=optimum,
    )

"""The fast path, for a `Model` whose state is (stock, phase).

What a plain `solve` does not need is imported when asked for, to keep start-up short.

W stands for the relative values of the states, and a *phase* is a state of the primary supplier.
The *grid* has the stock levels up to a *top*. `Decisions` are a policy as arrays by level and
phase, and a *band* is a range of stocks with one order. `upper` is a proved bound on the optimal
cost.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qrgap.ctmc import mistakes
from qrgap.ctmc.action_table import ActionFlows, ActionTable
from qrgap.ctmc.chain import Chain
from qrgap.ctmc.decisions import RECOVERY, WAIT, Decisions, compact_table, level_of, supplier_of
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.graph import Graph
from qrgap.ctmc.inputs.checks import whole
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.mistakes import Mistake
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE, Bounds
from qrgap.ctmc.policy import bind
from qrgap.ctmc.skip_free.drift import policy_drift
from qrgap.ctmc.skip_free.dynamics import Dynamics, dynamics_of
from qrgap.ctmc.skip_free.evaluation import (
    EvaluatedDecisions,
    by_state,
    evaluate_decisions,
    evaluation_of,
    flows_of,
)
from qrgap.ctmc.skip_free.graph import chain_of
from qrgap.ctmc.skip_free.sensitivity import Difference, cost_derivatives, differences
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import ExplicitMDP, FiniteMDP, PolicyRun, Regrets
from qrgap.mdp.iteration import Outcome, Settings, iterate
from qrgap.mdp.skip_free.bellman import all_actions, bellman_update, least_ordering
from qrgap.mdp.skip_free.problem import GridProblem, uniform_rate
from qrgap.mdp.skip_free.survey import survey

if TYPE_CHECKING:
    from qrgap.mdp.general.engine import GeneralEngine


def optimize(
    dynamics: Dynamics, settings: Settings, least_top: int = 1
) -> tuple[Outcome[Decisions], Sequence[float]]:
    """Return the optimum and its history, on a grid that reaches at least `least_top`."""
    top, start = survey(dynamics)
    problem = GridProblem(dynamics, all_actions(dynamics), max(top, least_top))
    return iterate(problem, lambda: start, (problem.top + 1, len(dynamics.demand)), settings)


class SkipFreeEngine:
    """The `Engine` for such a model.

    A policy that is a function is first tabulated by the general engine, and then evaluated here if
    it can be written as `Decisions`.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def _general(self) -> GeneralEngine:
        from qrgap.mdp.general.engine import GeneralEngine

        return GeneralEngine(self.model)

    def check_size(self) -> None:
        """Raise LimitError if a rough solution shows the model to be past the limit on states."""
        survey(dynamics_of(self.model))

    def optimize(self, settings: Settings) -> SkipFreeOptimum:
        return SkipFreeOptimum(self.model, *optimize(dynamics_of(self.model), settings))

    def optimal_derivatives(self) -> dict[str, float]:
        """Return the slope of the optimal cost in each key of the model."""
        # Raising a rate from 0 can make a transient phase count, so it is optimized too.
        dynamics = dynamics_of(self.model)
        dynamics = dynamics._replace(counted=np.ones_like(dynamics.counted))
        outcome, _ = optimize(dynamics, Settings())
        decisions = least_ordering(
            dynamics, outcome, outcome.bounds.padded(PADDING * TOLERANCE).upper
        )
        return SkipFreeRun(self.model, decisions).derivatives()

    def run(self, policy: object) -> PolicyRun:
        """Return the policy in this model, or raise InputError if it does not fit."""
        bound = bind(self.model, policy)
        if bound.decisions_in is not None:
            return SkipFreeRun(self.model, bound.decisions_in(self.model))
        from qrgap.ctmc.general.listing import decisions_of_policy

        general = self._general.run_bound(bound)
        decisions = decisions_of_policy(general.tabulated)
        return general if decisions is None else SkipFreeRun(self.model, decisions, general)


@dataclass(frozen=True, eq=False)
class SkipFreeOptimum:
    """The least cost of any policy. `history` has each round's lower and upper bound in turn."""

    model: Model
    outcome: Outcome[Decisions]
    history: Sequence[float]
    _decisions_by_upper: dict[float, Decisions] = field(default_factory=dict, repr=False)

    def values(self) -> StateValues:
        """Return the W that proves the bounds."""
        return by_state(self.model, self.outcome.values)

    def _decisions(self, upper: float) -> Decisions:
        """Return the optimal policy. Of tied ones, prefer that which orders least."""
        """Return the policy that orders least, of those proved to cost at most `upper`."""
        if upper not in self._decisions_by_upper:
            decisions = least_ordering(dynamics_of(self.model), self.outcome, upper)
            self._decisions_by_upper[upper] = decisions
        return self._decisions_by_upper[upper]

    def table(self, upper: float) -> ActionTable:
        return compact_table(self.model, self._decisions(upper))

    def flows(self, upper: float) -> ActionFlows:
        """Return the optimal policy's recurring decisions, and how often each is taken."""
        return SkipFreeRun(self.model, self._decisions(upper)).flows()

    def evaluations(self, upper: float) -> tuple[Evaluation, ...]:
        return (SkipFreeRun(self.model, self._decisions(upper)).evaluation(),)

    def table_values(self, upper: float) -> StateValues | None:
        """Return the policy's own W if the optimum's fails to prove `upper` and is looser."""
        decisions = self._decisions(upper)
        proved = math.inf
        if decisions.top < len(self.outcome.values):
            values = self.outcome.values[: decisions.top + 1]
            excess = np.zeros(values.shape)
            proved = policy_drift(dynamics_of(self.model), *decisions, values, 0.0, excess)[1]
        if proved > upper > 0:
            with contextlib.suppress(ConvergenceError):
                own = evaluate_decisions(self.model, decisions, 0.0)
                if own.bounds.upper < proved:
                    return by_state(self.model, own.values)
        return None

    def mixing(self) -> None:
        return None  # Policies are mixed only to meet a fill rate target.

    def ranges(self) -> None:
        return None  # The bounds hold with no ceiling on the stock.

    def finite(self, upper: float, max_stock: int | None) -> SkipFreeMDP:
        """Return the MDP up to `max_stock`, or by default a quarter above what the optimum needs.

        The optimal policy fits under either, and the lower bound holds with no ceiling. So the
        optimum of the finite MDP lies between the same bounds.
        """
        model = self.model
        bands = compact_table(model, self._decisions(upper)).bands
        needed = max(band.up_to for band in bands if band.phase not in model.transient_phases)
        ceiling = needed + max(5, needed // 4)
        if max_stock is not None:
            ceiling = whole("max_stock", max_stock, 1)
        if ceiling < needed:
            raise InputError(
                f"max_stock is {ceiling}, but the optimal policy orders up to {needed}. Give at "
                "least that, or give the model a capacity."
            )
        ceiling = min(ceiling, model.capacity or ceiling)
        return SkipFreeMDP(system=model, ceiling=ceiling, needed=needed)


@dataclass(frozen=True, eq=False, kw_only=True)
class SkipFreeMDP(FiniteMDP):
    """The MDP with stock up to `ceiling`. Its explicit forms load scipy, so are imported late."""

    system: Model
    ceiling: int = field()

    def graph(self) -> Graph:
        """Return the graph with an edge for every allowed action."""
        from qrgap.mdp.skip_free.explicit import ActionGraph

        dynamics = dynamics_of(self.system)
        top = level_of(dynamics, self.ceiling)

        def solve() -> Outcome[Decisions]:
            check_states(top, len(dynamics.demand), "The MDP")
            # The ceiling binds only in phases that do not recur, but their orders must fit too.
            return optimize(dynamics._replace(ceiling=top), Settings(), top)[0]

        return ActionGraph(self.system, top, uniform_rate(dynamics, top), solve)

    def unit_states(self) -> int:
        """Return the number of states of `explicit(unit_steps=True)`."""
        from qrgap.mdp.skip_free.explicit import explicit_size

        return explicit_size(self.system, self.ceiling, True)[0]

    def explicit(self, unit_steps: bool) -> ExplicitMDP:
        """Return the MDP as matrices. With `unit_steps`, orders are built one unit at a time."""
        from qrgap.mdp.skip_free.explicit import explicit_mdp

        return explicit_mdp(self.system, self.ceiling, unit_steps)


@dataclass(frozen=True, eq=False)
class SkipFreeRun:
    """One policy in one model. Nothing is computed until it is asked for."""

    model: Model
    decisions: Decisions
    general: PolicyRun | None = None  # The same policy, if it was asked state by state.

    @cached_property
    def evaluated(self) -> EvaluatedDecisions:
        return evaluate_decisions(self.model, self.decisions)

    def cost(self) -> tuple[float, Bounds]:
        return self.evaluated.cost, self.evaluated.bounds

    def evaluation(self) -> Evaluation:
        """Return the cost with its parts, the averages and the stationary distribution."""
        return evaluation_of(self.model, self.evaluated)

    def chain(self) -> Chain:
        return chain_of(self.model, self.decisions)

    def graph(self) -> Graph:
        from qrgap.ctmc.skip_free.graph import ChainGraph

        top = self.decisions.top
        rate = uniform_rate(dynamics_of(self.model), top)
        return ChainGraph(self.model, top, rate, self.decisions)

    def table(self) -> ActionTable:
        """Return the policy's actions by state, and as bands."""
        compact = compact_table(self.model, self.decisions)
        if self.general is None:
            return compact
        # The bands also fill in states that the policy never reaches, and the rows do not.
        table = self.general.table()
        table.bands = compact.bands
        return table

    def flows(self) -> ActionFlows:
        """Return the policy's recurring decisions, and how often each is taken."""
        return flows_of(self.model, self.evaluated)

    def lost_values(self) -> StateValues | None:
        """Return None, since only a fill rate target needs a W for the lost units."""
        return None

    def derivatives(self) -> dict[str, float]:
        """Return the slope of the policy's cost in each key of the model."""
        return cost_derivatives(self.model, self.evaluated)

    def regrets(self) -> Regrets:
        """Return where the policy differs from the optimum, and what each difference costs."""
        # With a flat extension of W the parts would not add up, so the grid covers the policy.
        evaluated, dynamics = self.evaluated, self.evaluated.dynamics
        optimum, history = optimize(dynamics, Settings(tolerance=TOLERANCE / 4), self.decisions.top)
        greedy = replace(
            optimum, policy=bellman_update(dynamics, all_actions(dynamics), optimum.values).greedy
        )
        best = least_ordering(dynamics, greedy, optimum.bounds.padded(PADDING * TOLERANCE).upper)
        found = differences(
            dynamics, self.decisions, evaluated.distribution(), best, optimum.values
        )
        return Regrets(
            list(_grouped(self.model, found)), SkipFreeOptimum(self.model, optimum, history)
        )


def _grouped(model: Model, found: Iterator[Difference]) -> Iterator[Mistake]:
    """Yield the differences summed by phase, kind of mistake, and whether a recovery came first."""
    groups: dict[tuple[str, str, bool], list[Difference]] = defaultdict(list)
    for each in found:
        groups[model.phase_names[each.phase], _kind(each), each.layer == RECOVERY].append(each)
    for key, group in groups.items():
        yield Mistake(*key, sum(each.rate for each in group), sum(each.regret for each in group))


def _kind(each: Difference) -> str:
    """Return how the policy's `choice` errs, beside the optimal `reference`."""
    if WAIT in (each.choice, each.reference):
        return mistakes.TOO_LATE if each.choice == WAIT else mistakes.TOO_EARLY
    if supplier_of(each.choice) != supplier_of(each.reference):
        return mistakes.WRONG_SUPPLIER
    return mistakes.TOO_LITTLE if each.choice < each.reference else mistakes.TOO_MUCH

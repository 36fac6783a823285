"""The engine for one exponential lead time. What it cannot do, the general engine does.

W is the relative value of a state at rest. The *idle column* is the states with nothing in transit,
and V is the value just before a decision. A rule's *relaxed problem* bounds its cost from both
sides.

It finds the optimum, and the cost, averages and decisions of that policy and of any rule, with no
table of all states. Whatever has an entry for each state, and any other policy, is handed over when
it is first asked for. So is a cost whose bounds here miss the tolerance.
"""

from __future__ import annotations

import contextlib
import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from qrgap.ctmc.action_table import ActionFlows, ActionTable
from qrgap.ctmc.chain import Chain
from qrgap.ctmc.description import Ranges
from qrgap.ctmc.evaluation import Evaluation, evaluation_from
from qrgap.ctmc.graph import Graph
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE, Bounds
from qrgap.ctmc.policy import BindablePolicy, BoundPolicy, RuleLevels, bind, bound_table
from qrgap.ctmc.states import DeferredValues, StateValues
from qrgap.ctmc.systems.kinds import AnySystem, family_of
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.transit.dynamics import TransitDynamics
from qrgap.ctmc.transit.listing import TransitTable, flows_of
from qrgap.ctmc.transit.policy import (
    ColumnPolicy,
    LongRun,
    long_run,
    policy_of_rule,
)
from qrgap.mdp.engine import FiniteMDP, Mixing, Optimum, PolicyRun, Regrets
from qrgap.mdp.iteration import Outcome, Progress, Settings
from qrgap.mdp.stopping import Status
from qrgap.mdp.transit.optimum import MOST_PASSES, find_optimum
from qrgap.mdp.transit.relaxation import Guess, Relaxation, RuleBox, Workspace

if TYPE_CHECKING:
    from qrgap.mdp.general.engine import GeneralEngine, GeneralOptimum, GeneralRun

# Bounds within this share are kept, as limited by rounding, if the general engine has no room.
_STILL_USEFUL = 1e-6
_SHARES_TOLERANCE = 1e-8  # The averages must add up to the proved cost within this share.
_MOST_WORK = 2e9  # The states in one pass over a rule's columns.


def _general_engine(model: Model) -> GeneralEngine:
    # Late, to keep the fast path's start-up short.
    from qrgap.mdp.general.engine import GeneralEngine

    return GeneralEngine(model)


def _is_inside(inner: Bounds, outer: Bounds) -> bool:
    return outer.lower <= inner.lower and inner.upper <= outer.upper


class TransitEngine:
    """It keeps the last rule's W, so that one engine evaluates many like rules quickly."""

    def __init__(self, model: Model, dynamics: TransitDynamics) -> None:
        self.model = model
        self.dynamics = dynamics
        self.guess = Guess(np.zeros((2, 1)), 0.0)

    @cached_property
    def general(self) -> GeneralEngine:
        return _general_engine(self.model)

    @cached_property
    def workspace(self) -> Workspace:
        """The tables that the relaxed problems of this model share."""
        return Workspace(self.dynamics)

    def check_size(self) -> None:
        """Do nothing: the size shows only while the optimum is sought."""

    def optimize(self, settings: Settings) -> Optimum:
        """Return the optimum, from the general engine if this one cannot meet the `settings`."""
        if settings.method != "policy-iteration" or settings.max_iterations < MOST_PASSES:
            return self.general.optimize(settings)
        history = array("d")

        def observe(bounds: Bounds) -> None:
            lower, upper = history[-2:] or (0.0, math.inf)
            history.extend((max(lower, bounds.lower), min(upper, bounds.upper)))
            if settings.progress is not None and bounds.within(settings.tolerance):
                settings.progress(Progress("optimum", len(history) // 2, *history[-2:]))

        with np.errstate(all="ignore"):  # A proposal that breaks down only proves nothing.
            found = find_optimum(self.dynamics, settings.tolerance, observe)
        status = Status.CONVERGED
        if found is None or not found.bounds.within(settings.tolerance):
            try:
                return self.general.optimize(settings)
            except LimitError:
                if found is None or not found.bounds.within(_STILL_USEFUL):
                    raise
            status = Status.ROUNDING
        values, gain = found.guess
        policy, bounds = found.policy, found.bounds
        outcome: Outcome[Any] = Outcome(status, policy, bounds.clip(gain), values, bounds)
        return TransitOptimum(
            self.model, self.dynamics, policy, outcome, history, settings.tolerance
        )

    def optimal_derivatives(self) -> dict[str, float]:
        return self.general.optimal_derivatives()

    def run(self, policy: object) -> PolicyRun:
        """Bind `policy`. Only a rule and this model's own optimal table are evaluated here."""
        bound = bind(self.model, policy)
        table = bound.choose
        if bound.rule is not None:
            return TransitRun(self, policy, bound.rule)
        own = self.dynamics, self.model.phase_names
        if isinstance(table, TransitTable) and (table.dynamics, table.phase_names) == own:
            return TransitRun(self, policy, table)
        return self.general.run_bound(bound)

    def relaxation_of(self, rule: RuleLevels) -> Relaxation:
        """Return the relaxed problem that holds just `rule`, or raise LimitError."""
        box = RuleBox.between(rule[:4], rule[:4], rule.top_up)
        relaxation = Relaxation(self.workspace, box, self.guess)
        if relaxation.work > _MOST_WORK:
            raise LimitError("The rule has too many states. Count stock in larger units.")
        return relaxation


@dataclass(frozen=True, eq=False)
class TransitOptimum:
    """The `outcome` holds the idle column's V. The W of all states is the general engine's."""

    model: Model
    dynamics: TransitDynamics
    policy: ColumnPolicy
    outcome: Outcome[Any]
    history: Sequence[float]
    tolerance: float

    @cached_property
    def general(self) -> GeneralOptimum:
        """The general engine's optimum, with a W that proves the bounds as they are published."""
        engine = _general_engine(self.model)
        found = engine.optimize(Settings(tolerance=self.tolerance))
        margin = PADDING * min(self.tolerance, TOLERANCE)
        if not _is_inside(found.outcome.bounds, self.outcome.bounds.padded(margin)):
            with contextlib.suppress(ConvergenceError):
                return engine.optimize_from(Settings(tolerance=margin), found)
        return found

    @cached_property
    def _table(self) -> TransitTable:
        """The optimal policy in the system's own names, with its cost."""
        policy, cost, bounds = self.policy, self.outcome.gain, self.outcome.bounds
        return TransitTable(self.dynamics, self.model.phase_names, policy, cost, bounds)

    def values(self) -> StateValues:
        return self.general.values()

    def table(self, upper: float) -> ActionTable:
        return self._table

    def _run(self) -> TransitRun:
        """Return the optimal policy's run."""
        engine = TransitEngine(self.model, self.dynamics)
        return TransitRun(engine, _TablePolicy(self._table), self._table)

    def flows(self, upper: float) -> ActionFlows:
        return self._run().flows()

    def evaluations(self, upper: float) -> tuple[Evaluation, ...]:
        return (self._run().evaluation(),)

    def table_values(self, upper: float) -> StateValues | None:
        """Return a W of all states which proves that this policy costs at most `upper`."""
        general = self.general
        own, other = self._table.acting_columns(), general.table(upper).acting_columns()
        if _are_same_rows(own, other):
            return general.table_values(upper)
        return _proving_values(self.model, _TablePolicy(self._table), Bounds(0.0, upper))

    def ranges(self) -> Ranges | None:
        return None

    def mixing(self) -> Mixing | None:
        return None

    def finite(self, upper: float, max_stock: int | None) -> FiniteMDP:
        return self.general.finite(upper, max_stock)


def _are_same_rows(one: object, other: object) -> bool:
    """Return whether two columns, or two mappings of them, are equal."""
    if isinstance(one, dict) and isinstance(other, dict):
        same_keys = one.keys() == other.keys()
        return same_keys and all(_are_same_rows(one[key], other[key]) for key in one)
    return np.array_equal(one, other)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _TablePolicy(BindablePolicy):
    """The policy that looks up each state in a table."""

    table: ActionTable

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        return bound_table(self.table)


def _distribution(model: Model, policy: object) -> StateValues:
    """Return the stationary probability of each state, from the general engine."""
    return _general_engine(model).run(policy).evaluation().distribution


def _proving_values(model: Model, policy: object, bounds: Bounds) -> StateValues:
    """Return a W of all the states that a policy reaches, which proves its cost within `bounds`."""
    from qrgap.ctmc.general.evaluation import evaluate_policy

    run = _general_engine(model).run(policy)
    if _is_inside(run.cost()[1], bounds):
        return run.evaluation().relative_values
    return evaluate_policy(run.tabulated, 0.0, ties=True).by_state()


class TransitRun:
    """A rule, or this model's own optimal table, which `given` is in a user's form."""

    def __init__(
        self, engine: TransitEngine, given: object, form: RuleLevels | TransitTable
    ) -> None:
        self._engine = engine
        self._given = given
        self._form = form

    @cached_property
    def _general(self) -> GeneralRun:
        """The same policy on the general engine."""
        return self._engine.general.run(self._given)

    @cached_property
    def _own_cost(self) -> tuple[float, Bounds] | None:
        """The cost with its bounds, or None if the general engine must find them."""
        if isinstance(self._form, TransitTable):
            return self._form.cost, self._form.bounds
        try:
            relaxation = self._engine.relaxation_of(self._form)
        except LimitError:
            return None
        with np.errstate(all="ignore"):
            gain = relaxation.improve()
            low, high = relaxation.prove()
        bounds = Bounds(max(float(low), 0.0), float(high))
        if not bounds.within(_STILL_USEFUL):
            return None
        self._engine.guess = relaxation.guess
        if not bounds.within(TOLERANCE):
            with contextlib.suppress(LimitError):
                self._general.cost()
                return None
        return bounds.clip(gain), bounds

    @cached_property
    def _long_run(self) -> LongRun | None:
        """The stationary law, or None if the general engine must find them."""
        if self._own_cost is None:
            return None
        dynamics, form = self._engine.dynamics, self._form
        policy = form.policy if isinstance(form, TransitTable) else policy_of_rule(dynamics, form)
        with np.errstate(all="ignore"):
            law = long_run(dynamics, policy)
        cost, bounds = self._own_cost
        is_right = abs(law.cost - cost) <= _SHARES_TOLERANCE * cost + bounds.width
        return law if is_right else None

    def cost(self) -> tuple[float, Bounds]:
        return self._own_cost or self._general.cost()

    def evaluation(self) -> Evaluation:
        """Return the cost and averages. What has an entry for each state is found when read."""
        if self._long_run is None:
            return self._general.evaluation()
        model, (cost, bounds) = self._engine.model, self.cost()
        published = bounds.padded(PADDING * TOLERANCE)
        return evaluation_from(
            family_of(model),
            cost,
            bounds,
            self._long_run.averages,
            DeferredValues(partial(_distribution, model, self._given)),
            DeferredValues(partial(_proving_values, model, self._given, published)),
        )

    def flows(self) -> ActionFlows:
        if self._long_run is None:
            return self._general.flows()
        return flows_of(self._long_run, self._engine.model.phase_names)

    def table(self) -> ActionTable:
        return self._form if isinstance(self._form, TransitTable) else self._general.table()

    def chain(self) -> Chain:
        return self._general.chain()

    def graph(self) -> Graph:
        return self._general.graph()

    def lost_values(self) -> StateValues | None:
        return None

    def regrets(self) -> Regrets:
        return self._general.regrets()

    def derivatives(self) -> dict[str, float]:
        return self._general.derivatives()

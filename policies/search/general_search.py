"""The `Strategy` for a model with lead times, stock-outs, batches or packs, on the general engine.

A rule is evaluated as any policy is, and a local search comes first. A region is bounded by its
relaxed problem, which also suggests a rule and a split. That bound holds on tables of any size, and
a region gets larger tables only when their edge keeps it open. The bounds are in `general_tables`
and `general_bounds`, and the guesses in `general_proposals`.

W stands for the relative values of the states.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.general.evaluation import evaluate_policy
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import EPSILON, to_floats
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.record import LOST
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.tables.build import tabulate
from qrgap.mdp.engine import Optimum
from qrgap.mdp.general.engine import GeneralEngine, GeneralOptimum
from qrgap.policies.optimal import Solution
from qrgap.policies.search.branch_and_bound import Bounded, Bounder, FinalRule, Goal, Strategy
from qrgap.policies.search.general_bounds import (
    Relaxed,
    Relaxer,
    fits_a_certificate,
    unreachable_cost,
    witness_of,
)
from qrgap.policies.search.general_proposals import (
    ActionFrequencies,
    TableEstimator,
    split_below_the_cap,
)
from qrgap.policies.search.general_tables import RuleTables, TableCache
from qrgap.policies.search.incumbent import (
    DEFAULT_SECONDS,
    ENGINE_CLOSING_GAP,
    NO_MERIT,
    EngineEvaluator,
    Evaluator,
    Incumbent,
    RuleCost,
)
from qrgap.policies.search.local_strategy import LocalStrategy
from qrgap.policies.search.regions import Coordinates, Region, S, T

_MANY_ROWS = 300_000  # Tables with more rows are large.
# A new capacity is the first multiple of what a rule needs, which leaves room for its neighbours.
# The capacity is lowered again once it is more than the second.
_SPARE_CAPACITY, _MOST_SPARE_CAPACITY = 1.05, 1.2
_BLURRED = 100 * TOLERANCE  # An optimum with bounds wider than this share is lost in rounding.
_STEPS_PER_TABLE = 16  # The local search's first step is the tables' size over this.
_HAVE_GROWN = 1.5  # From this many times the first size, a split is tried before more growth.
_LARGEST_STORED = 1e30  # Well within the range of float32.
_DEMAND_TOLERANCE = 1e-12  # Of the bounds on the units demanded.
_TARGET_MARGIN = 2e-10  # A little more than the share by which `Model.meets_target` forgives.
_SIMPLEST_RULE = 1, 0, 1, 0  # Q1 = Q2 = 1, and R1 = R2 = 0.


class TableStart(NamedTuple):
    """The tables on which to bound a region, with a W by their rows and a price to start from."""

    tables: RuleTables
    values: NDArray[np.float32 | np.float64]
    price: float

    def after(self, relaxed: Relaxed) -> TableStart:
        """Return the start that `relaxed` leaves. Many are kept, so W is rounded to float32."""
        values = np.zeros(self.tables.tables.size, np.float32)
        limit = _LARGEST_STORED
        values[relaxed.part.kept] = np.clip(to_floats(relaxed.values), -limit, limit)
        return TableStart(self.tables, values, relaxed.price)

    def moved_to(self, larger: RuleTables) -> TableStart:
        """Return this start on larger tables."""
        rows = self.tables.tables.rows_like(larger.tables.row_states)
        return TableStart(larger, self.values[rows], self.price)


def _relax(
    region: Region,
    start: TableStart,
    cutoff: float,
    allowed_loss: float | None,
    deadline: float = math.inf,
) -> Relaxed:
    """Solve the relaxed problem of `region`, as far as is needed to compare it with `cutoff`."""
    part = start.tables.part_for(region)
    if cutoff == math.inf and allowed_loss is not None:
        # No rule that meets the target is known, so the bound may show that there is none.
        cutoff = unreachable_cost(part)
    relaxer = Relaxer(part, region, cutoff, allowed_loss, deadline)
    return relaxer.run(start.values[part.kept].astype(np.float64), start.price)


class TableBounder(Bounder[TableStart]):
    """Bounds a region by its relaxed problem, on tables that grow while their edge matters."""

    def __init__(
        self,
        first_start: TableStart,
        allowed_loss: float | None,
        estimator_on: Callable[[RuleTables], TableEstimator],
        goal: Goal,
    ) -> None:
        self._first_start = first_start
        self._cache = TableCache(first_start.tables)
        self._allowed_loss = allowed_loss
        self._estimator_on = estimator_on
        self._goal = goal

    @property
    def first_start(self) -> TableStart:
        return self._first_start

    def bound(self, region: Region, known: float, start: TableStart) -> Bounded[TableStart]:
        goal = self._goal
        found = Bounded(known, start)
        while True:
            tables = found.start.tables
            relaxed = self._tighten(region, found)
            if found.bound >= goal.cutoff:
                return found
            axes = tables.free_axes(region)
            if not axes and goal.most_values is None:
                found.bound = max(found.bound, self._cost_of_any_rule(region, tables.model))
                return found
            found.start = found.start.after(relaxed)
            found.start_size = tables.tables.size

            if relaxed.needs_room:
                if axes and tables.size >= _HAVE_GROWN * self._cache.first.size:
                    found.parts = split_below_the_cap(tables, region)
                    if found.parts:
                        return found
            elif relaxed.policy.fits or not tables.is_outgrown_by(region):
                frequencies = ActionFrequencies(region, relaxed)
                rule = frequencies.resembling_rule()
                estimator = self._estimator_on(tables)
                cutoff_before = goal.cutoff
                if self._cache.first.tables.size > _MANY_ROWS:
                    goal.offer(rule)  # An estimate would take a copy of much of the tables.
                else:
                    goal.explore(rule, estimator)
                if found.bound >= goal.cutoff:
                    return found
                if goal.cutoff < cutoff_before and relaxed.estimate >= goal.cutoff:
                    continue  # A few more rounds may now close the region.
                # A rule that seems cheaper than the cutoff, and is not, needs larger tables.
                if relaxed.policy.fits or not estimator.is_cheap_at_the_edge(rule, cutoff_before):
                    if axes:
                        found.parts = frequencies.split(rule, axes, goal.cutoff - relaxed.estimate)
                    return found

            larger = self._larger_tables(tables)
            if larger is None:
                return found
            found.start = found.start.moved_to(larger)

    def _tighten(self, region: Region, found: Bounded[TableStart]) -> Relaxed:
        """Relax `region` from the start of `found`, and give `found` the bound that results."""
        goal, tables = self._goal, found.start.tables
        part = tables.part_for(region)
        if goal.most_values is not None and not fits_a_certificate(tables, part, goal.most_values):
            raise LimitError("A region needs more values than a certificate may have.")
        relaxed = _relax(region, found.start, goal.cutoff, self._allowed_loss)
        found.estimate = relaxed.estimate
        if goal.most_values is not None:
            found.witness = witness_of(tables, region, relaxed, self._allowed_loss)
            found.bound = found.witness.bound
        else:
            found.bound = max(found.bound, relaxed.bound)
            if goal.cutoff == math.inf and found.bound >= unreachable_cost(part):
                found.bound = math.inf  # Every rule costs less, so none meets the target.
        return relaxed

    def _cost_of_any_rule(self, region: Region, model: Model) -> float:
        """Return a bound on a region whose rules all act alike in the recurring phases."""
        evaluated = self._goal.offer(region.nearest(_SIMPLEST_RULE))
        has_cost = evaluated.merit.cost < math.inf
        # What a rule does in a transient phase may decide how many classes it reaches.
        if has_cost or region.is_one_rule or not model.transient_phases:
            return evaluated.lower_bound
        return 0.0

    def _larger_tables(self, tables: RuleTables) -> RuleTables | None:
        """Return the next larger tables, or None if a search has to do without them."""
        if not tables.tables.description.has_boundary:
            return None
        try:
            return self._cache.larger_than(tables)
        except LimitError:
            if self._goal.most_values is not None:
                raise  # A cover ends here, and names its size limit as the reason.
            return None


class CapacityEvaluator:
    """An `Evaluator` for lost sales that adds a capacity which the rule never reaches.

    That leaves the rule's chain as it is. But the tables then hold only the states whose position
    fits the capacity, which with two lead times are a sixth of the box.
    """

    def __init__(self, model: Model, root: Region) -> None:
        self._model = model
        self._root = root
        self._highest_position = 0  # The most that a rule may reach in `_within_capacity`.
        self._within_capacity: EngineEvaluator | None = None

    def evaluate(self, rule: Coordinates, cost_to_beat: float) -> RuleCost:
        model = self._model
        # An order is rounded up to whole packs.
        position = max(rule[S], rule[T], 1) + model.pack_size - 1
        if cost_to_beat < math.inf:
            try:
                family_of(model).at(position)
            except LimitError as error:  # Finding that out would take the largest box allowed.
                return RuleCost(NO_MERIT, failure=error)
        is_suitable = position <= self._highest_position <= _MOST_SPARE_CAPACITY * position
        if self._within_capacity is None or not is_suitable:
            self._highest_position = int(_SPARE_CAPACITY * position)
            capacity = min(self._highest_position, model.capacity or UNBOUNDED)
            engine = GeneralEngine(model.replace(capacity=capacity))
            engine.boxes.grow(engine.boxes.size, capacity)  # So that the tables are built once.
            self._within_capacity = EngineEvaluator(engine, model.fill_rate_target, self._root)
        return self._within_capacity.evaluate(rule, cost_to_beat)


class GeneralStrategy(Strategy):
    """Starts from the optimum's tables, its W, and its price on lost units.

    On large tables, one relaxed problem takes as long as the optimum did. There a good rule is
    found as `LocalStrategy` finds it, which keeps each gain even if time then runs out.
    """

    def __init__(self, root: Region, optimal: Solution, optimum: Optimum) -> None:
        assert isinstance(optimum, GeneralOptimum)
        self.default_seconds = DEFAULT_SECONDS
        self.optimum_bound = optimal.lower_bound
        self._root = root
        self._optimal = optimal
        # A rule never rests at 0, so it costs the same without that freedom.
        self._model: Model = optimal.model.replace(allow_empty=False)

        mixing = optimum.mixing()
        tables = optimum.policy.tables
        self._is_large = tables.size > _MANY_ROWS
        self._local = LocalStrategy(root, optimal)
        if self._model != optimal.model or mixing is not None:
            tables = tabulate(family_of(self._model).at(optimum.size))
        values = to_floats(optimum.outcome.values)
        if tables is not optimum.policy.tables:
            values = values[optimum.policy.tables.rows_like(tables.row_states)]
        self._first_start = TableStart(
            RuleTables(self._model, optimum.size, tables),
            values,
            0.0 if mixing is None else mixing.price,
        )

        demanded = 1.0  # Units per unit of time. Only a target needs their number.
        self._allowed_loss = None
        target = self._model.fill_rate_target
        if target is not None:
            demanded = evaluate_policy(
                optimum.policy, _DEMAND_TOLERANCE, True, "demanded"
            ).bounds.upper
            self._allowed_loss = ((1 - target) * (1 + _TARGET_MARGIN) + 4 * EPSILON) * demanded
        self._estimator_on = functools.cache(lambda each: TableEstimator(each, root, demanded))

    def new_incumbent(self) -> Incumbent:
        optimal = self._optimal
        # A cost that is itself near rounding cannot be told apart from others to the tolerance.
        width = optimal.upper_bound - optimal.lower_bound
        is_blurred = optimal.limited_by_rounding and width > _BLURRED * optimal.lower_bound
        return Incumbent(
            self._evaluator(), self._root, ENGINE_CLOSING_GAP, 2 * width if is_blurred else 0.0
        )

    def _evaluator(self) -> Evaluator:
        model = self._model
        if self._is_large and model.stock_outs == LOST and model.lead_times:
            return CapacityEvaluator(model, self._root)
        return EngineEvaluator(GeneralEngine(model), model.fill_rate_target, self._root)

    def first_rule(self, deadline: float) -> Coordinates:
        if self._is_large:
            return self._local.first_rule(deadline)
        relaxed = _relax(self._root, self._first_start, math.inf, self._allowed_loss, deadline)
        return ActionFrequencies(self._root, relaxed).resembling_rule()

    def search_locally(self, incumbent: Incumbent, start: Coordinates, deadline: float) -> None:
        if self._is_large:
            self._local.search_locally(incumbent, start, deadline)
            return
        tables = self._first_start.tables
        step = max(1, tables.size // _STEPS_PER_TABLE)
        incumbent.search_locally(start, self._estimator_on(tables), step, deadline)

    def bounder(self, incumbent: Incumbent) -> TableBounder:
        return TableBounder(self._first_start, self._allowed_loss, self._estimator_on, incumbent)

    def final_rule(self, incumbent: Incumbent) -> FinalRule:
        if self._is_large:
            rule = self._local.final_rule(incumbent).rule
        else:
            rule = incumbent.smallest_tied(self._estimator_on(self._first_start.tables))
        evaluation = incumbent.evaluations[rule]
        # The evaluation is that of the model without `allow_empty`, whose states differ.
        is_of_same_model = self._model == self._optimal.model
        return FinalRule(rule, evaluation.cost, (lambda: evaluation) if is_of_same_model else None)

    def witness_bounder(self, goal: Goal) -> TableBounder:
        return TableBounder(self._first_start, self._allowed_loss, self._estimator_on, goal)

"""The general engine, which solves any system from tables of its states, events and actions.

W stands for the relative values of the states. A *box* is the finite set of states that is
tabulated, and a system's *family* gives its box of any *size*. A *row* is a state in which time
passes. The *boundary* of a box stands for the states beyond it, and a *boundary jump* is an
artificial action that only the lower bound may use. `upper` is a proved bound on the optimal cost.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import ActionFlows, ActionTable
from qrgap.ctmc.chain import Chain, generator_of
from qrgap.ctmc.description import Family, Ranges
from qrgap.ctmc.evaluation import Evaluation, evaluation_from
from qrgap.ctmc.general.evaluation import EvaluatedPolicy, evaluate_policy
from qrgap.ctmc.general.fitting import GrowingBox
from qrgap.ctmc.general.graph import GeneralGraph
from qrgap.ctmc.general.listing import flows_of_policy, mistakes_of, range_ends, table_of_policy
from qrgap.ctmc.general.markov import components, drift, spread_forward
from qrgap.ctmc.general.ranged_box import box_for
from qrgap.ctmc.general.tabulated import TabulatedPolicy, tabulate_policy
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, UnfitPolicy
from qrgap.ctmc.numerics.arithmetic import Indices, Numbers, to_floats
from qrgap.ctmc.numerics.bounds import TOLERANCE, Bounds
from qrgap.ctmc.policy import BoundPolicy, bind
from qrgap.ctmc.states import BoxStates, StateValues
from qrgap.ctmc.systems.kinds import AnySystem, family_of
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.tables.arrays import Tables
from qrgap.mdp.engine import ExplicitMDP, FiniteMDP, Mixing, Regrets
from qrgap.mdp.general import derivatives
from qrgap.mdp.general.bellman import bellman_update
from qrgap.mdp.general.problem import GeneralProblem
from qrgap.mdp.general.start import optimize_on
from qrgap.mdp.iteration import Outcome, Settings
from qrgap.mdp.uniformization import clock_rate


def _by_state(tables: Tables, numbers: Numbers, rows: Indices | slice = slice(None)) -> StateValues:
    """Return `numbers`, one for each of `rows`, keyed by the states that users see."""
    return StateValues(BoxStates(tables.grid, tables.row_cells[rows]), numbers)


def _evaluation_of(family: Family, evaluated: EvaluatedPolicy) -> Evaluation:
    """Return a policy's cost with its parts, its averages and its stationary distribution."""
    tables = evaluated.policy.tables
    shares = np.zeros(tables.size)
    shares[evaluated.rows] = evaluated.distribution
    by_state = _by_state(tables, shares), _by_state(tables, evaluated.values, evaluated.rows)
    averages = evaluated.averages()
    return evaluation_from(family, evaluated.cost, evaluated.bounds, averages, *by_state)


def _settled(boxes: GrowingBox, values: Numbers) -> Numbers:
    """Return the optimal W of a system whose optimum is 0.

    Iteration ends as soon as some policy costs nothing, when W may still be far from optimal.
    """
    problem, seen = GeneralProblem(boxes, TOLERANCE, values), set()
    while (greedy := problem.greedy()).key() not in seen:
        seen.add(greedy.key())
        problem.refine(problem.evaluate(greedy), 0.0)
    return problem.values


def _jumps_after(evaluated: EvaluatedPolicy, best: TabulatedPolicy) -> bool:
    """Return whether `best` takes a boundary jump if started where `evaluated` recurs."""
    if best.jumps is None:
        return False
    reached = np.zeros(best.tables.size, np.bool_)
    reached[evaluated.rows[evaluated.recurrent]] = True
    spread_forward(best.chain.first, best.chain.to, reached)
    return bool(best.flaws[reached].any())


class GeneralEngine:
    """The `Engine` for any system. Its tables are kept from one policy to the next."""

    def __init__(self, model: AnySystem) -> None:
        self.model = model
        self._family = family_of(model)
        self.boxes = box_for(self._family)

    def check_size(self) -> None:
        """Raise LimitError if the present box is past the limits."""
        self.boxes.family.at(self.boxes.size)

    def optimize(self, settings: Settings) -> GeneralOptimum:
        # The box of a policy that was run before may be far larger than the optimum needs.
        if self.boxes.family is not self._family or self.boxes.size != self._family.first_size():
            self.boxes = box_for(self._family)
        return self.optimize_from(settings, None)

    def optimize_from(self, settings: Settings, after: GeneralOptimum | None) -> GeneralOptimum:
        """Find the optimum on the present box or a larger one.

        Iteration starts from the W of `after`, the optimum of a system with other costs.
        """
        values = None
        if after is not None:
            self.boxes.grow(after.size, after.size)
            values = to_floats(after.outcome.values)
        outcome, history = optimize_on(self.boxes, settings, values)
        return GeneralOptimum(self.model, outcome, history, self.boxes.size)

    def optimal_derivatives(self) -> dict[str, float]:
        """Return the slope of the optimal cost in each key of a `Model`."""
        return derivatives.of_optimum(checked_model(self.model))

    def run(self, policy: object) -> GeneralRun:
        """Return the policy on a box that holds it, or raise InputError if it does not fit."""
        return self.run_bound(bind(self.model, policy))

    def run_bound(self, policy: BoundPolicy) -> GeneralRun:
        """Do as `run` does, for a policy that is already bound to the system."""
        return GeneralRun(self, policy, self.boxes.fitted(policy))


@dataclass(frozen=True, eq=False)
class GeneralOptimum:
    """The least cost of any policy. `history` has each round's lower and upper bound in turn."""

    system: AnySystem
    outcome: Outcome[TabulatedPolicy]
    history: Sequence[float]
    size: int  # Of its box.

    @property
    def policy(self) -> TabulatedPolicy:
        return self.outcome.policy

    def values(self) -> StateValues:
        """Return the W that proves the bounds."""
        return _by_state(self.policy.tables, self.outcome.values)

    def table(self, upper: float) -> ActionTable:
        """Return the optimal policy's actions: in every state, unless the box has a boundary."""
        return table_of_policy(
            self.policy, everywhere=not self.policy.tables.description.has_boundary
        )

    def flows(self, upper: float) -> ActionFlows:
        """Return the optimal policy's recurring decisions, and how often each is taken."""
        policy = self.outcome.policy
        return flows_of_policy(policy, *evaluate_policy(policy, ties=True).flows())

    @property
    def policies_in_use(self) -> tuple[TabulatedPolicy, ...]:
        """The policies that together have the optimal cost."""
        return (self.outcome.policy,)

    def evaluations(self, upper: float) -> tuple[Evaluation, ...]:
        family = family_of(self.system)
        return tuple(
            _evaluation_of(family, evaluate_policy(policy, ties=True))
            for policy in self.policies_in_use
        )

    def table_values(self, upper: float) -> StateValues | None:
        """Return the policy's own W if the optimum's fails to prove `upper` and is looser."""
        rows = np.flatnonzero(self.policy.reached).astype(np.int32)
        chain = self.policy.chain.restricted(rows)
        parts = components(chain.first, chain.to)
        recurrent = parts.closed[parts.of]
        rounding = self.policy.tables.description.rounding
        values, group = self.outcome.values[rows], np.zeros(len(rows), np.int32)
        excess = np.zeros(len(rows))
        proved = drift(chain, recurrent, rounding, values, np.zeros(1), group, excess)[1]
        if proved > upper > 0:
            with contextlib.suppress(ConvergenceError, UnfitPolicy):
                own = evaluate_policy(self.policy, 0.0, ties=True)
                if own.bounds.upper < proved:
                    return own.by_state()
        return None

    def ranges(self) -> Ranges | None:
        """Return the ranges within which the bounds hold, or None if they hold with no ceiling."""
        tables = self.policy.tables
        if tables.description.own_ranges:
            return Ranges(tables.grid.ranges, range_ends(self.policy))
        stated = tables.description.stated_ranges
        return None if stated is None else Ranges(stated, {})

    def mixing(self) -> Mixing | None:
        """Return None, since policies are mixed only to meet a fill rate target."""
        return None

    def run_on_its_box(self, policy: object) -> GeneralRun | None:
        """Run a policy on the box of this optimum, or return None if the policy leaves that box."""
        bound = bind(self.system, policy)
        tabulated = tabulate_policy(self.policy.tables, bound.choose)
        return GeneralRun(GeneralEngine(self.system), bound, tabulated) if tabulated.fits else None

    def finite(self, upper: float, max_stock: int | None) -> GeneralMDP:
        """Return the finite MDP on the box of this optimum. `max_stock` must be None."""
        if max_stock is not None:
            raise InputError(
                "max_stock is a ceiling for a model whose state is (stock, phase) alone. This MDP "
                "keeps the ranges on which it was solved, so leave max_stock out."
            )
        system, values = self.system, self.outcome.values
        notes = (_edge_note(system, self.policy.tables),) if isinstance(system, Model) else ()
        if (stated := self.policy.tables.description.stated_ranges) is not None:
            notes = (Ranges(stated, {}).sentences()[0],)
        return GeneralMDP(system=system, notes=notes, policy=self.policy, values=values)


def _edge_note(model: Model, tables: Tables) -> str:
    """Return where the finite MDP of `model` rests, and what happens at the edge of its box."""
    columns = tables.grid.columns(tables.row_cells)
    name, levels = next(iter(columns.items()))
    low, high = int(levels.min()), int(levels.max())
    spans = [f"{name} from {low:,} to {high:,}"]
    for variable, column in columns.items():
        if variable.endswith("_in_transit"):
            spans.append(f"{variable} up to {column.max():,}")
    ends = []
    if high != model.capacity:
        ends.append(f"units that would take the {name} above {high:,} are discarded")
    if name == "position":
        packs = ", in whole packs" if model.pack_size > 1 else ""
        ends.append(f"demand that would take the position below {low:,} is dropped{packs}")
    if not ends:
        return f"It rests at {' and '.join(spans)}, which is all that the capacity allows."
    return (
        f"It rests at {' and '.join(spans)}. At the edge, {', and '.join(ends)}. The box is large "
        "enough that this leaves the optimal cost within the proved bounds."
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralMDP(FiniteMDP):
    """The box that proved the optimum. The explicit forms load scipy, and so are imported late."""

    policy: TabulatedPolicy
    values: Numbers

    def graph(self) -> GeneralGraph:
        """Return the graph with an edge for every allowed action."""
        rate = clock_rate(self.policy.tables.busiest)
        return GeneralGraph(
            self.policy, lambda: evaluate_policy(self.policy, ties=True), rate, self.values
        )

    def unit_states(self) -> int:
        """Return a bound on the number of states of `explicit(unit_steps=True)`."""
        from qrgap.mdp.general.explicit import unit_size

        return unit_size(self.policy.tables)[0]

    def explicit(self, unit_steps: bool) -> ExplicitMDP:
        """Return the MDP as matrices. With `unit_steps`, actions are built from single steps."""
        from qrgap.mdp.general.explicit import in_unit_steps, in_whole_actions

        return (in_unit_steps if unit_steps else in_whole_actions)(self.policy.tables)


@dataclass(frozen=True, eq=False)
class GeneralRun:
    """The general engine's `PolicyRun`: a policy, and its steps on a box that holds it."""

    engine: GeneralEngine
    policy: BoundPolicy
    tabulated: TabulatedPolicy

    @cached_property
    def evaluated(self) -> EvaluatedPolicy:
        return evaluate_policy(self.tabulated, ties=self.policy.is_table)

    def cost(self) -> tuple[float, Bounds]:
        return self.evaluated.cost, self.evaluated.bounds

    def evaluation(self) -> Evaluation:
        """Return the cost with its parts, the averages and the stationary distribution."""
        return _evaluation_of(self.engine.boxes.family, self.evaluated)

    def chain(self) -> Chain:
        tables, rows = (
            self.tabulated.tables,
            np.flatnonzero(self.tabulated.reached).astype(np.int32),
        )
        chain = self.tabulated.chain.restricted(rows)
        source = np.repeat(np.arange(chain.size), np.diff(chain.first))
        generator = generator_of(chain.size, source, chain.to, chain.rate)
        return Chain(
            BoxStates(tables.grid, tables.row_cells[rows]), generator, to_floats(chain.running)
        )

    def graph(self) -> GeneralGraph:
        return GeneralGraph(
            self.tabulated, lambda: self.evaluated, clock_rate(self.tabulated.tables.busiest)
        )

    def table(self) -> ActionTable:
        """Return the policy's action in each state that it reaches."""
        return table_of_policy(self.tabulated, everywhere=False)

    def flows(self) -> ActionFlows:
        """Return the policy's recurring decisions, and how often each is taken."""
        return flows_of_policy(self.tabulated, *self.evaluated.flows())

    def lost_values(self) -> StateValues | None:
        """Return None, since only a fill rate target needs a W for the lost units."""
        return None

    def derivatives(self) -> dict[str, float]:
        """Return the slope of the policy's cost in each key of a `Model`."""
        model = checked_model(self.engine.model)
        return derivatives.of_policy(model, self.policy, self.evaluated, self.engine.boxes.size)

    def regrets(self) -> Regrets:
        """Return where the policy differs from the optimum, and what each difference costs."""
        evaluated, boxes = self.evaluated, self.engine.boxes
        boxes.fitted(self.policy)  # The box only grows from here, so it holds both policies.
        while True:
            optimum = self.engine.optimize_from(Settings(tolerance=TOLERANCE / 4), None)
            outcome = optimum.outcome
            if (tables := outcome.policy.tables) is not evaluated.policy.tables:
                evaluated = evaluate_policy(tabulate_policy(tables, self.policy.choose), ties=True)
            values = outcome.values if outcome.gain else _settled(boxes, outcome.values)
            best = bellman_update(tables, values)[0].greedy
            if not _jumps_after(evaluated, best):
                break
            boxes.grow(boxes.size + 1, boxes.size * 5 // 4)
        return Regrets(list(mistakes_of(evaluated, best, values)), optimum)

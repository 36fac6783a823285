"""The general engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.chain import Chain, generator_of
from qrgap.ctmc.evaluation import Evaluation, evaluation_from
from qrgap.ctmc.general.fitting import Boxes, chooser_of
from qrgap.ctmc.general.graph import GeneralGraph
from qrgap.ctmc.general.listing import choices_of, range_ends
from qrgap.ctmc.general.markov import spread_forward
from qrgap.ctmc.general.plan import Chooser, Plan, plan_of
from qrgap.ctmc.general.pricing import Priced, price
from qrgap.ctmc.general.regret import mistakes_of
from qrgap.ctmc.numerics.arithmetic import Indices, Numbers, to_floats
from qrgap.ctmc.numerics.bounds import TOLERANCE, Bounds
from qrgap.ctmc.states import BoxStates, StateValues
from qrgap.ctmc.systems.families import family_of
from qrgap.ctmc.tables.arrays import Tables
from qrgap.mdp.engine import Mixing, Regrets
from qrgap.mdp.explicit import ExplicitMDP
from qrgap.mdp.general.problem import GeneralProblem
from qrgap.mdp.general.start import first_values
from qrgap.mdp.general.update import bellman_update, off_the_rim
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.optimum import Settings, iterate
from qrgap.mdp.uniformization import clock_rate


def _by_state(tables: Tables, numbers: Numbers, rows: Indices | slice = slice(None)) -> StateValues:
    return StateValues(BoxStates(tables.grid, tables.row_cells[rows]), numbers)


def _off_the_rim(outcome: Outcome[Plan]) -> Outcome[Plan]:
    """Return the outcome with the policy that its upper bound is for."""
    if outcome.policy.fits:
        return outcome
    tables, values = outcome.policy.tables, outcome.values
    # Mending may have led the greedy policy onto the rim.
    greedy = bellman_update(tables, values)[0].greedy
    priced = price(greedy, ties=True) if greedy.fits else off_the_rim(tables, values)
    assert priced is not None
    return replace(outcome, policy=priced.plan, gain=priced.cost)


def _settled(boxes: Boxes, values: Numbers) -> Numbers:
    """Return the optimal W of a system whose optimum is 0.

    Iteration ends as soon as some policy costs nothing, when W may still be far from optimal.
    """
    problem, seen = GeneralProblem(boxes, TOLERANCE, values), set()
    while (greedy := problem.greedy()).key() not in seen:
        seen.add(greedy.key())
        problem.refine(problem.evaluate(greedy), 0.0)
    return problem.values


def _leaps_after(priced: Priced, best: Plan) -> bool:
    """Return whether `best` comes to a leap from where a policy recurs. No real decision is one."""
    if best.leaps is None:
        return False
    reached = np.zeros(best.tables.size, np.bool_)
    reached[priced.rows[priced.recurrent]] = True
    spread_forward(best.chain.first, best.chain.to, reached)
    return bool(best.flaws[reached].any())


class GeneralEngine:
    """It keeps its tables, so that one engine prices many policies quickly."""

    def __init__(self, model: object) -> None:
        self.model, self.boxes = model, Boxes(family_of(model))

    def check_size(self) -> None:
        self.boxes.family.at(self.boxes.size)

    def optimize(self, settings: Settings, after: GeneralOptimum | None = None) -> GeneralOptimum:
        """Find the optimum, starting `after` that of a system that differs only in its costs."""
        if after is not None:
            self.boxes.grow(after.size, after.size)
        problem = GeneralProblem(
            self.boxes,
            settings.tolerance,
            first_values(self.boxes) if after is None else to_floats(after.outcome.values),
        )
        # The bounds cover every state that counts, so nothing is left to settle once they meet.
        outcome, history = iterate(
            problem, problem.greedy, problem.values.shape, settings, settling=0
        )
        return GeneralOptimum(_off_the_rim(outcome), history, self.boxes.size)

    def optimal_derivatives(self) -> dict[str, float]:
        from qrgap.mdp.general.derivatives import of_optimum

        return of_optimum(self)

    def run(self, policy: object) -> GeneralRun:
        chooser = chooser_of(self.model, policy)
        return GeneralRun(self, chooser, self.boxes.fitted(chooser))


@dataclass(frozen=True, eq=False)
class GeneralOptimum:
    outcome: Outcome[Plan]
    history: Sequence[float]
    size: int  # Of its box.

    @property
    def plan(self) -> Plan:
        return self.outcome.policy

    def values(self) -> StateValues:
        return _by_state(self.plan.tables, self.outcome.values)

    def choices(self, upper: float) -> ActionTable:
        return choices_of(self.plan, everywhere=not self.plan.tables.description.has_rim)

    def range_ends(self) -> dict[str, tuple[int, ...]]:
        return range_ends(self.plan) if self.plan.tables.description.own_ranges else {}

    def mixing(self) -> Mixing | None:
        return None

    def finite(self, ceiling: int | None) -> GeneralMDP:
        return GeneralMDP(self.plan, self.outcome.values)


@dataclass(frozen=True, eq=False)
class GeneralMDP:
    """The box that proved the optimum. The explicit forms load scipy, and so are imported late."""

    plan: Plan
    values: Numbers

    def graph(self) -> GeneralGraph:
        rate = clock_rate(self.plan.tables.busiest)
        return GeneralGraph(self.plan, lambda: price(self.plan, ties=True), rate, self.values)

    def unit_states(self) -> int:
        from qrgap.mdp.general.unit_steps import unit_size

        return unit_size(self.plan.tables)[0]

    def explicit(self, unit_steps: bool) -> ExplicitMDP:
        from qrgap.mdp.general.unit_steps import in_unit_steps
        from qrgap.mdp.general.whole_actions import in_whole_actions

        return (in_unit_steps if unit_steps else in_whole_actions)(self.plan.tables)


@dataclass(frozen=True, eq=False)
class GeneralRun:
    engine: GeneralEngine
    chooser: Chooser
    plan: Plan
    decisions = None

    @cached_property
    def priced(self) -> Priced:
        # An optimal table may have several closed classes of one cost, and must still be priced.
        return price(self.plan, ties=isinstance(self.chooser, ActionTable))

    def cost(self) -> tuple[float, Bounds]:
        return self.priced.cost, self.priced.bounds

    def evaluation(self) -> Evaluation:
        priced, tables = self.priced, self.plan.tables
        shares = np.zeros(tables.size)
        shares[priced.rows] = priced.distribution
        by_state = _by_state(tables, shares), _by_state(tables, priced.values, priced.rows)
        return evaluation_from(self.engine.boxes.family, *self.cost(), priced.averages(), *by_state)

    def chain(self) -> Chain:
        tables, rows = self.plan.tables, np.flatnonzero(self.plan.reached).astype(np.int32)
        chain = self.plan.chain.restricted(rows)
        source = np.repeat(np.arange(chain.size), np.diff(chain.first))
        generator = generator_of(chain.size, source, chain.to, chain.rate)
        return Chain(
            BoxStates(tables.grid, tables.row_cells[rows]), generator, to_floats(chain.running)
        )

    def graph(self) -> GeneralGraph:
        return GeneralGraph(self.plan, lambda: self.priced, clock_rate(self.plan.tables.busiest))

    def choices(self) -> ActionTable:
        return choices_of(self.plan, everywhere=False)

    def rows(self) -> ActionTable:
        return self.choices()

    def lost_values(self) -> StateValues | None:
        return None

    def derivatives(self) -> dict[str, float]:
        from qrgap.mdp.general.derivatives import of_policy

        return of_policy(self)

    def regrets(self) -> Regrets:
        priced, boxes = self.priced, self.engine.boxes
        boxes.fitted(self.chooser)  # The box only grows from here, so it holds both policies.
        while True:
            optimum = self.engine.optimize(Settings(tolerance=TOLERANCE / 4))
            outcome = optimum.outcome
            if (tables := outcome.policy.tables) is not priced.plan.tables:
                priced = price(plan_of(tables, self.chooser), ties=True)
            values = outcome.values if outcome.gain else _settled(boxes, outcome.values)
            best = bellman_update(tables, values)[0].greedy
            if not _leaps_after(priced, best):
                break
            boxes.grow(boxes.size + 1, boxes.size * 5 // 4)
        return Regrets(list(mistakes_of(priced, best, values)), optimum)

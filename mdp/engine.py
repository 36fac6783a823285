"""What an engine offers. Everything that it returns is in the system's own names.

An *engine* finds a system's optimum and evaluates its policies. W stands for the relative values of
the states. A *box* is a finite range for each variable, and a *cell* is a flat index into it. In
*unit steps*, an MDP builds each action from single steps, which keeps its size linear.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from qrgap.ctmc.action_table import ActionFlows, ActionTable
from qrgap.ctmc.chain import Chain
from qrgap.ctmc.description import Ranges
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.graph import Box, Graph
from qrgap.ctmc.mistakes import Mistake
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.iteration import Outcome, Settings

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MAX_ENTRIES = 20_000_000  # Of an explicit MDP.


@dataclass(frozen=True, eq=False)
class ExplicitMDP:
    """States, and the choices that are allowed in them, sorted by state and then by action."""

    box: Box
    stages: list[str]  # Where a decision stands. An empty text needs no mention.
    # By state.
    cell: Integers
    stage: Integers  # An index into `stages`.
    # By choice.
    state: Integers
    action: Integers
    cost: Floats
    row: Integers  # Of `moves`, since many choices lead to the same place.
    moves: csr_matrix  # Probabilities, with a column for each state.
    actions: list[str]
    step_rate: float  # Steps per unit of time. Times the mean cost per step, it gives the cost.

    @property
    def starts(self) -> Integers:
        """The first choice of each state, and then the number of choices."""
        return np.searchsorted(self.state, np.arange(len(self.cell) + 1))

    def rectangular(self) -> tuple[csr_matrix, Floats, Flags]:
        """Return probabilities, costs by [state, action] and what is allowed, with no gaps.

        The probabilities have the row action · states + state. An action that is not allowed
        repeats the state's first one at a higher cost, so it is never optimal.
        """
        first, where = self.starts[:-1], (self.action, self.state)
        row = np.tile(self.row[first], (len(self.actions), 1))
        cost = np.tile(self.cost[first] + (self.cost.max() or 1.0), (len(self.actions), 1))
        allowed = np.zeros(row.shape, np.bool_)
        row[where], cost[where], allowed[where] = self.row, self.cost, True
        return self.moves[row.ravel()], cost.T, allowed.T


@dataclass(frozen=True, eq=False, kw_only=True)
class FiniteMDP(ABC):
    """A system on a box that holds its optimal policy, for tools that need a finite MDP.

    With a fill rate target, `system` is a model that puts a price on lost units in its place. That
    model's optimal cost, less `rebate`, is the least cost that meets the target.
    """

    system: AnySystem
    has_price: bool = False
    rebate: float = 0.0
    # Where the caller may choose the highest stock: that stock, and the most the optimum needs.
    ceiling: int | None = None
    needed: int | None = None
    notes: tuple[str, ...] = ()  # What a reader must know to use the MDP.

    @abstractmethod
    def graph(self) -> Graph:
        """Return the graph with an edge for every allowed action."""

    @abstractmethod
    def unit_states(self) -> int:
        """Return a bound on the number of states that the explicit MDP has in unit steps."""

    @abstractmethod
    def explicit(self, unit_steps: bool) -> ExplicitMDP:
        """Return the explicit MDP, or raise LimitError before its memory is taken."""


class Share(NamedTuple):
    """A policy of a mixture, with the long-run share of time under it."""

    table: ActionTable
    share: float
    cost: float
    fill_rate: float
    cost_values: StateValues  # The relative values that prove its cost.
    lost_values: StateValues  # Those that prove how many units it loses.


class Mixing(NamedTuple):
    """How the optimum meets a fill rate target. The first policy meets it alone."""

    shares: tuple[Share, ...]
    price: float  # What a lost unit must cost, beyond the model's own cost, for both to be optimal.
    model: Model  # With that price, and no target. The optimum's W and MDP are this model's.


class Optimum(Protocol):
    """The least cost of any policy, with its proof."""

    @property
    def outcome(self) -> Outcome[Any]:
        """The last round of iteration: its bounds, and its policy in the engine's own form."""
        ...

    @property
    def history(self) -> Sequence[float]:
        """Each iteration's lower and upper bound in turn."""
        ...

    def values(self) -> StateValues:
        """Return the relative values W that prove the bounds."""
        ...

    def table(self, upper: float) -> ActionTable:
        """Return an optimal policy that is proved to cost at most `upper`."""
        ...

    def flows(self, upper: float) -> ActionFlows:
        """Return the recurring decisions of `table(upper)`, and how often each is taken."""
        ...

    def evaluations(self, upper: float) -> tuple[Evaluation, ...]:
        """Return the evaluation of `table(upper)`, or of each policy of the `mixing`."""
        ...

    def table_values(self, upper: float) -> StateValues | None:
        """Return a W that proves `table(upper)` to cost at most `upper`, if `values` does not.

        A policy that was changed to have one closed class is no longer greedy for the optimum's W.
        """
        ...

    def ranges(self) -> Ranges | None:
        """Return the ranges within which the bounds hold, or None if they hold with no ceiling."""
        ...

    def mixing(self) -> Mixing | None:
        """Return how a fill rate target is met, if there is one."""
        ...

    def finite(self, upper: float, max_stock: int | None) -> FiniteMDP:
        """Return an MDP that holds `table(upper)`, and so has the same optimal cost."""
        ...


class Regrets(NamedTuple):
    """A policy's mistakes, and the optimum against which they were measured."""

    mistakes: list[Mistake]
    optimum: Optimum


class PolicyRun(Protocol):
    """A policy that fits a system. Nothing is computed until it is asked for."""

    def cost(self) -> tuple[float, Bounds]:
        """Return the policy's average cost, and an interval proved to contain it."""
        ...

    def evaluation(self) -> Evaluation:
        """Return the cost with its parts, the averages and the stationary distribution."""
        ...

    def chain(self) -> Chain:
        """Return the policy's Markov chain."""
        ...

    def graph(self) -> Graph:
        """Return the graph on the states of `chain`."""
        ...

    def table(self) -> ActionTable:
        """Return the policy's action in each state that it reaches."""
        ...

    def flows(self) -> ActionFlows:
        """Return the policy's recurring decisions, and how often each is taken."""
        ...

    def lost_values(self) -> StateValues | None:
        """Return the W that proves the policy to meet the fill rate target, or None."""
        ...

    def regrets(self) -> Regrets:
        """Return where the policy differs from the optimum, and what each difference costs."""
        ...

    def derivatives(self) -> dict[str, float]:
        """Return the slope of the policy's cost in each key of a `Model`."""
        ...


class Engine(Protocol):
    """A way to solve one system."""

    def check_size(self) -> None:
        """Refuse a system that is past the limits, if that shows with little work."""
        ...

    def optimize(self, settings: Settings) -> Optimum:
        """Return the least cost of any policy, or raise ConvergenceError."""
        ...

    def optimal_derivatives(self) -> dict[str, float]:
        """Return the slope of the optimal cost in each key of a `Model`."""
        ...

    def run(self, policy: object) -> PolicyRun:
        """Return the policy in this system, or raise InputError if it does not fit."""
        ...

"""What an engine offers. Everything that it returns is in the system's own names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.chain import Chain
from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.graph import Graph
from qrgap.ctmc.mistakes import Mistake
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.explicit import ExplicitMDP
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.optimum import Settings


class FiniteMDP(Protocol):
    """A system on a box that holds its optimal policy. Nothing is built until it is asked for."""

    def graph(self) -> Graph: ...

    def unit_states(self) -> int:
        """Return the most states that the explicit MDP has in unit steps."""
        ...

    def explicit(self, unit_steps: bool) -> ExplicitMDP:
        """Return the explicit MDP, or raise LimitError before its memory is taken."""
        ...


class Share(NamedTuple):
    """A policy, and the long-run share of time under it."""

    choices: ActionTable
    share: float
    cost: float
    fill_rate: float


class Mixing(NamedTuple):
    """How the optimum meets a fill rate target. The first policy meets it alone."""

    shares: tuple[Share, ...]
    price: float  # What a lost unit must cost, beyond the model's own cost, for both to be optimal.
    model: Model  # With that price, and no target. The optimum's W and MDP are this model's.
    values: tuple[tuple[StateValues, StateValues], ...]  # By share: W for its cost and its losses.


class Optimum(Protocol):
    """The least cost of any policy, with its proof."""

    @property
    def outcome(self) -> Outcome[Any]: ...

    @property
    def history(self) -> Sequence[float]:
        """Each iteration's lower and upper bound in turn."""
        ...

    def values(self) -> StateValues:
        """Return the W that proves the bounds."""
        ...

    def choices(self, upper: float) -> Decisions | ActionTable:
        """Return an optimal policy that is proved to cost at most `upper`."""
        ...

    def range_ends(self) -> dict[str, tuple[int, ...]]:
        """Return the ends of ranges that may hold the optimal policy back, by variable."""
        ...

    def mixing(self) -> Mixing | None:
        """Return how a fill rate target is met, if there is one."""
        ...

    def finite(self, ceiling: int | None) -> FiniteMDP:
        """Return the MDP. It takes a stock ceiling if, and only if, `choices` are decisions."""
        ...


class Regrets(NamedTuple):
    """A policy's mistakes, and the optimum against which they were measured."""

    mistakes: list[Mistake]
    optimum: Optimum


class Run(Protocol):
    """A policy that fits a system. Nothing is computed until it is asked for."""

    @property
    def decisions(self) -> Decisions | None:
        """Its choices by stock, phase and recovery, if it has that form."""
        ...

    def cost(self) -> tuple[float, Bounds]:
        """Return its cost, and an interval proved to contain that."""
        ...

    def evaluation(self) -> Evaluation: ...

    def chain(self) -> Chain: ...

    def graph(self) -> Graph:
        """Return the graph on the states of `chain`."""
        ...

    def choices(self) -> Decisions | ActionTable:
        """Return what it does wherever it gets to, as decisions if stock and phase settle that."""
        ...

    def rows(self) -> ActionTable | None:
        """Return what it does wherever it gets to, if it was asked state by state."""
        ...

    def lost_values(self) -> StateValues | None:
        """Return the W for its lost units, if there is a fill rate target and W proves it met."""
        ...

    def regrets(self) -> Regrets: ...

    def derivatives(self) -> dict[str, float]:
        """Return the slope of its cost in each key of a `Model`."""
        ...


class Engine(Protocol):
    """A way to solve one system."""

    def check_size(self) -> None:
        """Refuse a system that is past the limits, if that shows with little work."""
        ...

    def optimize(self, settings: Settings) -> Optimum: ...

    def optimal_derivatives(self) -> dict[str, float]:
        """Return the slope of the optimal cost in each key of a `Model`."""
        ...

    def run(self, policy: object) -> Run:
        """Return the policy in this system, or raise InputError if it does not fit."""
        ...

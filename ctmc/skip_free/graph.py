"""The graph of a policy whose state is (stock, phase), as a `qrgap.ctmc.graph.Graph`.

A node is a state in which time passes, and an edge is an event with the order that follows it. A
*level* counts stock from 1, the lowest stock that may rest. A state's *cell* is its number, (level
− 1) · phases + phase, and lists of cells are in rising order. A *window* has a range of positions
for "stock" and another for "phase".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrgap.ctmc import graph
from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.chain import Chain, generator_of
from qrgap.ctmc.decisions import WAIT, Decisions, supplier_of, target_of
from qrgap.ctmc.graph import Box, Edges, Nodes, Window, among
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers, Numbers, to_floats
from qrgap.ctmc.skip_free.dynamics import (
    EVENT_NAMES,
    Dynamics,
    Events,
    choice_costs,
    dynamics_of,
    events,
)
from qrgap.ctmc.skip_free.evaluation import (
    EvaluatedDecisions,
    evaluate_decisions,
    evaluation_of,
    stock_states,
)
from qrgap.ctmc.systems.model import Model


class DecidedEvents(NamedTuple):
    """Events, each with what the controller then does. Parallel transitions stay distinct."""

    events: Events
    target: Integers  # The level at which stock comes to rest.
    quantity: Integers  # 0 for waiting.
    supplier: Integers  # PRIMARY, SECONDARY or WAIT.
    cost: Floats  # Of the order.


def after_choices(dynamics: Dynamics, listed: Events, choice: Integers) -> DecidedEvents:
    """Return the transitions when each event is followed by the corresponding `choice`."""
    orders = choice != WAIT
    target = np.where(orders, target_of(choice), listed.to_level)
    quantity = target - listed.to_level
    supplier = np.where(orders, supplier_of(choice), WAIT)
    cost = choice_costs(dynamics, listed.to_level, choice)
    return DecidedEvents(listed, target, quantity, supplier, cost)


def transitions(dynamics: Dynamics, decisions: Decisions, listed: Events) -> DecidedEvents:
    """Return the transitions when a policy answers the `listed` events."""
    run = np.searchsorted(decisions.starts, listed.to_level, side="right") - 1
    layer = np.minimum(listed.layer, decisions.choices.shape[1] - 1)
    return after_choices(dynamics, listed, decisions.choices[run, layer, listed.to_phase])


def chain_of(model: Model, decisions: Decisions) -> Chain:
    """Return the chain on every level up to the highest target."""
    dynamics, top, phases = dynamics_of(model), decisions.top, len(model.all_phases)
    moves = transitions(dynamics, decisions, events(dynamics, top))
    listed, size, states = moves.events, top * phases, stock_states(model, top)
    source = (listed.level - 1) * phases + listed.phase
    target = (moves.target - 1) * phases + listed.to_phase
    keeping = dynamics.keeping * np.repeat(np.array(states.stocks), phases)
    ordering = np.bincount(source, listed.rate * moves.cost, size)
    return Chain(states, generator_of(size, source, target, listed.rate), keeping + ordering)


def events_by_phase(dynamics: Dynamics) -> Integers:
    """Return the most events that lead to a decision in each phase, from one level."""
    counts: Integers = (
        np.count_nonzero(dynamics.switch, axis=0) + (dynamics.demand > 0) + (dynamics.expiry > 0)
    )
    return counts


@dataclass(frozen=True, eq=False)
class SkipFreeGraph(ABC):
    """What a chain's graph and the MDP's share: every state up to the level `top`."""

    model: Model
    top: int
    uniform_rate: float  # Λ, the rate of the clock that uniformizes the graph.

    events = EVENT_NAMES
    actions = SUPPLIERS
    raised = ("stock",) * len(SUPPLIERS)  # The variable that each action raises.
    one_order = True  # At most one order follows an event.

    @property
    @abstractmethod
    def decisions(self) -> Decisions:
        """The policy whose numbers the nodes have."""

    @property
    def values(self) -> Numbers:
        """Relative values by [level, phase]."""
        return self.evaluated.values

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.model)

    @cached_property
    def evaluated(self) -> EvaluatedDecisions:
        return evaluate_decisions(self.model, self.decisions)

    @cached_property
    def _long_run(self) -> tuple[Flags, Floats]:
        """By cell, whether the policy keeps returning to the state, and its probability."""
        # Unlike the probability, the walk's share is positive wherever the true value is.
        recurrent = self.evaluated.distribution()[1:].ravel() > 0
        return recurrent, evaluation_of(self.model, self.evaluated).distribution.array.ravel()

    @cached_property
    def box(self) -> Box:
        """The stocks and the phases, by which cells are numbered."""
        states = stock_states(self.model, self.top)
        return Box({"stock": states.stocks, "phase": states.phases})

    @property
    def cost(self) -> float:
        return self.evaluated.cost

    def states(self, window: Window) -> int:
        """Return the number of states in a window."""
        return len(window["stock"]) * len(window["phase"])

    def cells(self, window: Window) -> Integers:
        """Return the cells of the states in a window."""
        rows, phases = (np.arange(window[n].start, window[n].stop) for n in ("stock", "phase"))
        return np.add.outer(rows * len(self.dynamics.demand), phases).ravel()

    def count_levels(self, kept: Window | Integers) -> int:
        """Return the number of distinct levels in a window, or among some cells."""
        return len(kept["stock"] if isinstance(kept, Mapping) else self.levels(kept))

    def levels(self, cells: Integers) -> Integers:
        """Return the distinct levels of some cells."""
        levels = cells // len(self.dynamics.demand) + 1
        return levels[np.diff(levels, prepend=0) > 0]

    def nodes(self, cells: Integers) -> Nodes:
        """Return whether each cell recurs, its probability, its relative value and cost rate."""
        recurrent, probability = self._long_run
        reached, at = cells < len(recurrent), np.minimum(cells, len(recurrent) - 1)
        row, phase = np.divmod(cells, len(self.dynamics.demand))
        return Nodes(
            reached & recurrent[at],
            reached * probability[at],
            to_floats(self.values[row + 1, phase]),
            self.dynamics.keeping * self.box.numbers(cells)["stock"].astype(np.float64),
        )

    def available(self, cells: Integers) -> Flags:
        """Return for each cell whether the primary supplier is available."""
        return self.dynamics.available[cells % len(self.dynamics.demand)]

    def leaving(self, cells: Integers) -> Floats:
        """Return each cell's total rate of events."""
        total = np.zeros(len(cells))
        for listed in self.listed(cells):
            np.add.at(total, cells.searchsorted(self.cell(listed.level, listed.phase)), listed.rate)
        return total

    def cell(self, level: Integers, phase: Integers) -> Integers:
        return (level - 1) * len(self.dynamics.demand) + phase

    def listed(self, cells: Integers) -> Iterator[Events]:
        """Yield the events that happen in some cells, a block at a time to save memory."""
        levels = self.levels(cells)
        step = max(1, graph.BLOCK // int(events_by_phase(self.dynamics).sum()))
        for run in np.split(levels, 1 + np.flatnonzero(np.diff(levels) > 1)):
            for start in range(0, len(run), step):
                found = events(self.dynamics, run[start : start + step][-1], run[start])
                kept = among(self.cell(found.level, found.phase), cells)
                yield Events._make(field[kept] for field in found)

    def as_edges(self, moves: DecidedEvents, chosen: Flags) -> Edges:
        """Return events and their orders as edges. `chosen` marks those that the policy takes."""
        listed, phases = moves.events, len(self.dynamics.demand)
        return Edges(
            self.cell(listed.level, listed.phase),
            self.cell(moves.target, listed.to_phase),
            listed.kind,
            listed.kind * phases + listed.to_phase,
            listed.rate,
            moves.quantity[:, None] * (moves.supplier[:, None] == np.arange(len(SUPPLIERS))),
            moves.cost,
            chosen,
        )

    def taken(self, cells: Integers) -> Iterator[Edges]:
        """Yield the policy's edges from `cells`, a block at a time."""
        for listed in self.listed(cells):
            moves = transitions(self.dynamics, self.decisions, listed)
            yield self.as_edges(moves, np.ones(len(moves.target), np.bool_))


@dataclass(frozen=True, eq=False)
class ChainGraph(SkipFreeGraph):
    """One policy's graph."""

    policy: Decisions
    mdp = False  # Only the policy's choices have edges.

    @property
    def decisions(self) -> Decisions:
        return self.policy

    def most_edges(self, kept: Window | Integers) -> int:
        """Return an upper bound on the number of edges from a window, or from some cells."""
        return self.count_levels(kept) * int(events_by_phase(self.dynamics).sum())

    def edges(self, cells: Integers, ends: Integers) -> Iterator[Edges]:
        """Yield the edges from `cells`. They include all those that lead to the cells `ends`."""
        return self.taken(cells)

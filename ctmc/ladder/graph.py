"""A policy's chain as a graph, listed a block at a time so that it never has to fit in memory.

A node is a state in which stock rests. An edge is an event together with what the controller then
does, so two events between the same states are two edges, and an event that is undone by an order
is a loop.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrgap.ctmc.decisions import SUPPLIERS, WAIT, Decisions
from qrgap.ctmc.ladder.chain import Transitions, after_choices, transitions
from qrgap.ctmc.ladder.dynamics import Dynamics
from qrgap.ctmc.ladder.evaluation import evaluation_of
from qrgap.ctmc.ladder.events import EVENT_NAMES, Events, events
from qrgap.ctmc.ladder.pricing import Priced
from qrgap.ctmc.numerics.arithmetic import Flags, Integers, Numbers, to_floats
from qrgap.ctmc.systems.model import Model

IDLE = len(EVENT_NAMES)
BLOCK = 20_000  # About this many edges are held at once.
NODE_FIELDS: dict[str, type] = {
    "stock": int,
    "phase": str,
    "available": bool,
    "recurrent": bool,
    "probability": float,
    "relative_value": float,
    "cost_rate": float,
}
EDGE_FIELDS: dict[str, type] = {
    "rate": float,
    "event": str,
    "order": int,
    "supplier": str,
    "cost": float,
}

# Parallel arrays by field. A field of type str holds indices into `StateGraph.words`. An edge's
# ends are in "from_stock", "from_phase", "to_stock" and "to_phase".
Columns = dict[str, Any]


def blocks(levels: range, edges_per_level: int) -> Iterator[range]:
    """Split `levels` into ranges with about `BLOCK` edges each."""
    step = max(1, BLOCK // edges_per_level)
    return (levels[start : start + step] for start in range(0, len(levels), step))


def events_by_phase(d: Dynamics) -> Integers:
    """Return the most events that lead to a decision in each phase, from one level."""
    counts: Integers = np.count_nonzero(d.switch, axis=0) + (d.demand > 0) + (d.expiry > 0)
    return counts


def chain_edges(d: Dynamics, levels: range) -> int:
    """Return the most edges that leave `levels` under one policy."""
    return len(levels) * int(events_by_phase(d).sum())


@dataclass(frozen=True, eq=False)
class StateGraph:
    """The states at `levels` and the edges among them.

    `values` are relative values by [level, phase]. With a `uniform_rate`, edges also carry their
    probability at a tick of that clock, and each state has an idle loop.
    """

    model: Model
    priced: Priced
    values: Numbers
    levels: range
    top: int  # The highest level of the whole graph.
    uniform_rate: float | None = None

    @property
    def words(self) -> dict[str, tuple[str, ...]]:
        """The texts for which each field of type str has indices."""
        return {
            "phase": self.model.phase_names,
            "event": (*EVENT_NAMES, "idle"),
            "supplier": (*SUPPLIERS, "none"),
        }

    @property
    def edge_fields(self) -> dict[str, type]:
        return EDGE_FIELDS | ({"probability": float} if self.uniform_rate else {})

    @property
    def stocks(self) -> range:
        empty = self.priced.dynamics.empty
        return range(self.levels.start - empty, self.levels.stop - empty)

    def facts(self) -> dict[str, Any]:
        """Return what holds for the graph as a whole."""
        facts = {"kind": "chain", "cost": self.priced.cost, "whole": len(self.levels) == self.top}
        return facts | ({"uniform_rate": self.uniform_rate} if self.uniform_rate else {})

    def nodes(self) -> Iterator[Columns]:
        """Yield the nodes, by stock and then by phase."""
        d, phases = self.priced.dynamics, len(self.model.all_phases)
        probability = evaluation_of(self.model, self.priced).distribution.array
        # Unlike `probability`, this is positive wherever the true value is, however small.
        recurrent = self.priced.distribution()[1:] > 0
        for block in blocks(self.levels, phases):
            level, phase = np.divmod(np.arange(block.start * phases, block.stop * phases), phases)
            reached, row = level <= len(probability), np.minimum(level, len(probability)) - 1
            yield {
                "stock": level - d.empty,
                "phase": phase,
                "available": d.available[phase],
                "recurrent": reached & recurrent[row, phase],
                "probability": reached * probability[row, phase],
                "relative_value": to_floats(self.values[block.start : block.stop]).ravel(),
                "cost_rate": d.keeping * (level - d.empty),
            }

    def moves(self, listed: Events) -> Iterator[tuple[Transitions, Flags]]:
        """Yield what may follow the `listed` events, and whether the policy does it."""
        taken = transitions(self.priced.dynamics, self.priced.decisions, listed)
        yield taken, np.ones(len(taken.target), np.bool_)

    def edges(self) -> Iterator[Columns]:
        """Yield the edges whose two ends lie within `levels`."""
        d = self.priced.dynamics
        for block in blocks(self.levels, chain_edges(d, range(1))):
            listed = events(d, block[-1], block[0])
            for moves, chosen in self.moves(listed):
                yield self._columns(moves, chosen)
            if self.uniform_rate:
                idle = _idle_loops(d, listed, block, self.uniform_rate)
                yield self._columns(idle, np.ones(len(idle.target), np.bool_))

    def _columns(self, moves: Transitions, chosen: Flags) -> Columns:
        listed, empty = moves.events, self.priced.dynamics.empty
        columns = {
            "from_stock": listed.level - empty,
            "from_phase": listed.phase,
            "to_stock": moves.target - empty,
            "to_phase": listed.to_phase,
            "rate": listed.rate,
            "event": listed.kind,
            "order": moves.quantity,
            "supplier": np.where(moves.supplier == WAIT, len(SUPPLIERS), moves.supplier),
            "cost": moves.cost,
            "probability": listed.rate / (self.uniform_rate or 1.0),
            "optimal": chosen,
        }
        inside = (moves.target >= self.levels.start) & (moves.target < self.levels.stop)
        return {name: column[inside] for name, column in columns.items()}


def _idle_loops(d: Dynamics, listed: Events, block: range, rate: float) -> Transitions:
    phases = len(d.demand)
    level, phase = np.divmod(np.arange(block.start * phases, block.stop * phases), phases)
    source = (listed.level - block.start) * phases + listed.phase
    idle = rate - np.bincount(source, listed.rate, len(level)).astype(np.float64)
    ticks = Events(level, phase, np.full(len(level), IDLE), idle, level, phase, 0 * level)
    return after_choices(d, ticks, np.full(len(level), WAIT))


def alike_runs(decisions: Decisions, recurrent: Flags, levels: range) -> list[range]:
    """Split `levels` into runs within which every level's edges have the same pattern.

    `recurrent` is by [level, phase]. An order's target, and a level whose choices differ from
    those one lower, stand alone.
    """
    choices = decisions.choices
    changes = decisions.starts[1:][(choices[1:] != choices[:-1]).any(axis=(1, 2))]
    alone = np.concatenate([[1], changes, choices[choices != WAIT] >> 1])
    turns = 1 + np.flatnonzero((recurrent[1:] != recurrent[:-1]).any(axis=1))
    ends = levels.start, levels.stop
    cuts = np.unique(np.clip(np.concatenate([alone, alone + 1, turns, ends]), *ends)).tolist()
    return list(map(range, cuts, cuts[1:]))

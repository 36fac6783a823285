"""The MDP as a graph: each event has an edge for every action that may follow it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from qrgap.ctmc.decisions import PRIMARY, SECONDARY, WAIT
from qrgap.ctmc.ladder.chain import Transitions, after_choices, transitions
from qrgap.ctmc.ladder.dynamics import Dynamics
from qrgap.ctmc.ladder.events import Events
from qrgap.ctmc.ladder.graph import BLOCK, StateGraph, events_by_phase
from qrgap.ctmc.numerics.arithmetic import Flags


def action_edges(d: Dynamics, levels: range) -> int:
    """Return the most edges that the MDP has among `levels`."""
    size, suppliers = len(levels), 1 + d.available
    changes = np.count_nonzero(d.switch, axis=0)
    falls = events_by_phase(d) - changes
    # After a fall there is one more level to order up to, and at the lowest no waiting.
    orders = int(falls @ suppliers) * (size + 1) + int(changes @ suppliers) * (size - 1)
    return size * orders // 2 + int(falls.sum()) * (size - 1) + int(changes.sum()) * size


class ActionGraph(StateGraph):
    """The graph of every action. `priced` is the optimal policy, whose edges are marked."""

    @property
    def edge_fields(self) -> dict[str, type]:
        return super().edge_fields | {"optimal": bool}

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"kind": "mdp"}

    def moves(self, listed: Events) -> Iterator[tuple[Transitions, Flags]]:
        d = self.priced.dynamics
        targets = np.arange(self.levels.start, self.levels.stop).repeat(2)
        suppliers = np.tile([PRIMARY, SECONDARY], len(self.levels))
        menu = np.concatenate([[WAIT], 2 * targets + suppliers])
        step = max(1, BLOCK // len(menu))
        for start in range(0, len(listed.level), step):
            part = Events._make(field[start : start + step] for field in listed)
            delivers = d.available[part.to_phase, None] | (suppliers == SECONDARY)
            orders = delivers & (targets > part.to_level[:, None])
            event, action = np.nonzero(np.column_stack([part.to_level > 0, orders]))
            moves = after_choices(d, Events._make(field[event] for field in part), menu[action])
            best = transitions(d, self.priced.decisions, moves.events)
            yield moves, (moves.target == best.target) & (moves.supplier == best.supplier)

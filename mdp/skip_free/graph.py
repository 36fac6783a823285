"""The MDP as a graph: each event has an edge for every action that may follow it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qrgap.ctmc import graph
from qrgap.ctmc.decisions import PRIMARY, SECONDARY, WAIT, Decisions, order_to
from qrgap.ctmc.graph import Edges, Window
from qrgap.ctmc.numerics.arithmetic import Integers, Numbers
from qrgap.ctmc.skip_free.chain import after_choices, transitions
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.events import Events
from qrgap.ctmc.skip_free.graph import SkipFreeGraph, events_by_phase
from qrgap.mdp.iteration import Outcome


def action_edges(dynamics: Dynamics, levels: range) -> int:
    """Return the most edges that the MDP has among `levels`."""
    size, suppliers = len(levels), 1 + dynamics.available
    changes = np.count_nonzero(dynamics.switch, axis=0)
    falls = events_by_phase(dynamics) - changes
    # After a fall there is one more level to order up to, and at the lowest no waiting.
    orders = int(falls @ suppliers) * (size + 1) + int(changes @ suppliers) * (size - 1)
    return size * orders // 2 + int(falls.sum()) * (size - 1) + int(changes.sum()) * size


@dataclass(frozen=True, eq=False)
class ActionGraph(SkipFreeGraph):
    """The graph of every action. It is solved only once its size has passed."""

    solve: Callable[[], Outcome[Decisions]]
    mdp = True

    @cached_property
    def _optimum(self) -> Outcome[Decisions]:
        return self.solve()

    @property
    def decisions(self) -> Decisions:
        return self._optimum.policy

    @property
    def values(self) -> Numbers:
        return self._optimum.values

    def most_edges(self, kept: Window | Integers) -> int:
        return action_edges(self.dynamics, range(self.count_levels(kept)))

    def edges(self, cells: Integers, ends: Integers) -> Iterator[Edges]:
        dynamics, levels = self.dynamics, self.levels(ends)
        targets, suppliers = levels.repeat(2), np.tile([PRIMARY, SECONDARY], len(levels))
        menu = np.concatenate([[WAIT], order_to(targets, suppliers)])
        step = max(1, graph.BLOCK // len(menu))
        for listed in self.listed(cells):
            for start in range(0, len(listed.level), step):
                part = Events._make(field[start : start + step] for field in listed)
                delivers = dynamics.available[part.to_phase, None] | (suppliers == SECONDARY)
                orders = delivers & (targets > part.to_level[:, None])
                event, action = np.nonzero(np.column_stack([part.to_level > 0, orders]))
                moves = after_choices(
                    dynamics, Events._make(each[event] for each in part), menu[action]
                )
                best = transitions(dynamics, self.decisions, moves.events)
                chosen = (moves.target == best.target) & (moves.supplier == best.supplier)
                yield self.as_edges(moves, chosen)

    def alike(self, positions: range) -> list[range]:
        return [range(each, each + 1) for each in positions]

"""The explicit MDP where the state is (stock, phase).

Stock has a ceiling here. A state is the stock and the phase just after an event, and the cost per
unit of time is `step_rate` times the mean cost per step. There are two forms with one optimum.

Whole orders. A step is a choice and then a tick of the clock (see `uniformization`). The choice is
to wait, or to order up to any level from the supplier that is cheaper for that order. The size is
quadratic in the ceiling.

Unit steps. A step is a tick, or the addition of one unit in no time. A state also records which
supplier's order is open, so that a fixed cost is paid once. In the long run units are added as fast
as stock falls, at the rate f(s). So with a clock of rate C − f(s) in state s, every policy takes C
steps per unit of time. The size is linear in the ceiling, but only the average cost keeps its
meaning.

Both forms allow an order after an idle tick, and unit steps allow two orders at once. Neither can
lower the optimum, since one order to the same level never costs more than two.

A *phase* is a state of the primary supplier. A *level* counts the stock so that level 1 is the
lowest at which time may pass, and `top` is the level of the ceiling. A *cell* is a state's flat
index.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qrgap.ctmc import graph
from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.decisions import PRIMARY, SECONDARY, WAIT, Decisions, level_of, order_to, stock_of
from qrgap.ctmc.graph import Box, Edges, Window
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers, Numbers
from qrgap.ctmc.skip_free.dynamics import (
    PHASE_CHANGE,
    Dynamics,
    Events,
    dynamics_of,
    events,
    purchase_cost,
)
from qrgap.ctmc.skip_free.graph import SkipFreeGraph, after_choices, events_by_phase, transitions
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import MAX_ENTRIES, ExplicitMDP
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.skip_free.problem import uniform_rate


def _order_states(dynamics: Dynamics) -> list[tuple[int, int]]:
    """Return each (supplier, phase) in which it matters whether an order is already open."""
    phases = range(len(dynamics.demand))
    primary = [(PRIMARY, f) for f in phases if dynamics.available[f] and dynamics.primary_fixed > 0]
    return primary + [(SECONDARY, f) for f in phases if dynamics.secondary_fixed > 0]


def explicit_size(model: Model, ceiling: int, unit_steps: bool) -> tuple[int, int, int]:
    """Return the states, the actions, and the most probabilities that the MDP can hold."""
    dynamics = dynamics_of(model)
    top, widths = level_of(dynamics, ceiling), 2 + np.count_nonzero(dynamics.switch, axis=1)
    states, per_action = (top + 1) * len(widths), (top + 1) * int(widths.sum())
    if not unit_steps:
        return states, top + 1, (top + 1) * per_action
    extra = [int(widths[phase]) for _, phase in _order_states(dynamics)]
    return states + top * len(extra), 3, 3 * (per_action + top * sum(extra))


def explicit_mdp(model: Model, ceiling: int, unit_steps: bool = False) -> ExplicitMDP:
    """Return the MDP with stock up to `ceiling`, or refuse it before any memory is taken."""
    states, actions, entries = explicit_size(model, ceiling, unit_steps)
    if entries > MAX_ENTRIES:
        smaller = not unit_steps and explicit_size(model, ceiling, True)[2] <= MAX_ENTRIES
        raise LimitError(
            f"With stock up to {ceiling:,}, the explicit MDP has {states:,} states, {actions:,} "
            f"actions and up to {entries:,} probabilities, and the limit is {MAX_ENTRIES:,}. "
            + ("Use unit steps, or count" if smaller else "Count")
            + " stock in larger units, such as packs."
        )
    dynamics = dynamics_of(model)
    box = Box({"stock": range(stock_of(dynamics, 0), ceiling + 1), "phase": model.phase_names})
    return (_unit_steps if unit_steps else _whole_orders)(
        dynamics, box, level_of(dynamics, ceiling)
    )


def _ticks(
    dynamics: Dynamics, top: int, states: int, unit_steps: bool
) -> tuple[Any, Floats, float]:
    """Return a tick's probabilities and cost at each resting state, and the step rate.

    Rows are numbered (level − 1)·phases + phase, and columns level·phases + phase.
    """
    listed, phases, rate = events(dynamics, top), len(dynamics.demand), uniform_rate(dynamics, top)
    source, resting = (listed.level - 1) * phases + listed.phase, np.arange(top * phases)
    clock = np.full(len(resting), rate)
    if unit_steps:
        fall = np.bincount(source, listed.rate * (listed.kind != PHASE_CHANGE), len(resting))
        rate += float(fall.max())
        clock = rate - fall
    chance = listed.rate / clock[source]
    idle = 1 - np.bincount(source, chance, len(resting))
    rows = np.concatenate([source, resting])
    columns = np.concatenate([listed.to_level * phases + listed.to_phase, resting + phases])
    ticks = sparse.csr_matrix(
        (np.concatenate([chance, idle]), (rows, columns)), shape=(len(resting), states)
    )
    keeping = dynamics.keeping * stock_of(dynamics, resting // phases + 1)
    return ticks, keeping / clock, rate


def _whole_orders(dynamics: Dynamics, box: Box, top: int) -> ExplicitMDP:
    phases = len(dynamics.demand)
    levels, own_phase = np.divmod(np.arange((top + 1) * phases), phases)
    ticks, keeping, rate = _ticks(dynamics, top, len(levels), False)
    # Action 0 waits, and action y orders up to level y.
    allowed = np.arange(top + 1) > levels[:, None]
    allowed[:, 0] = levels > 0
    state, action = np.nonzero(allowed)
    level, phase = levels[state], own_phase[state]
    row = (np.maximum(action, level) - 1) * phases + phase
    units: Any = action - level
    order: Any = purchase_cost(dynamics, SECONDARY, 1.0, units)
    order = np.where(dynamics.available[phase], np.minimum(order, dynamics.primary_fixed), order)
    cost = keeping[row] + np.where(action > 0, order, 0.0)
    names = ["wait", *(f"up to {stock_of(dynamics, y)}" for y in range(1, top + 1))]
    cells = np.arange(len(levels))
    return ExplicitMDP(box, [""], cells, 0 * cells, state, action, cost, row, ticks, names, rate)


def _unit_steps(dynamics: Dynamics, box: Box, top: int) -> ExplicitMDP:
    phases, kinds = len(dynamics.demand), np.array(_order_states(dynamics), np.int64).reshape(-1, 2)
    level, phase = np.divmod(np.arange((top + 1) * phases), phases)
    # Where an added unit leads, by [supplier, level, phase]. Open orders follow the plain states.
    after = np.tile(np.arange(len(level)).reshape(-1, phases), (2, 1, 1))
    numbers = len(level) + np.arange(len(kinds) * top).reshape(-1, top)
    after[kinds[:, 0], 1:, kinds[:, 1]] = numbers
    open_order = np.concatenate([np.full(len(level), WAIT), kinds[:, 0].repeat(top)])
    level = np.concatenate([level, np.tile(np.arange(1, top + 1), len(kinds))])
    phase = np.concatenate([phase, kinds[:, 1].repeat(top)])
    ticks, keeping, rate = _ticks(dynamics, top, len(level), True)

    resting, higher = (np.maximum(level, 1) - 1) * phases + phase, np.minimum(level + 1, top)
    row = np.column_stack([resting, *(len(keeping) + after[:, higher, phase])])
    cost = np.column_stack(
        [
            keeping[resting],
            dynamics.primary_fixed * (open_order != PRIMARY),
            dynamics.secondary_fixed * (open_order != SECONDARY) + dynamics.premium,
        ]
    )
    allowed = np.column_stack([level > 0, (level < top) & dynamics.available[phase], level < top])
    state, action = np.nonzero(allowed)
    moves = sparse.vstack([ticks, sparse.identity(len(level), format="csr")], format="csr")
    names = ["wait", *(f"add 1 {supplier}" for supplier in SUPPLIERS)]
    choices = state, action, cost[allowed], row[allowed]
    stages = ["", *(f"{supplier} order open" for supplier in SUPPLIERS)]
    stage = np.where(open_order == WAIT, 0, 1 + open_order)
    return ExplicitMDP(box, stages, level * phases + phase, stage, *choices, moves, names, rate)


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
    """The graph of every action. `solve` is called late, so a graph too large is refused first."""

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
        """Return a bound on the edges within `kept`: a range for each variable, or some cells."""
        return action_edges(self.dynamics, range(self.count_levels(kept)))

    def edges(self, cells: Integers, ends: Integers) -> Iterator[Edges]:
        """Yield the edges from `cells` that wait or order up to a level of the cells `ends`."""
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

"""The general engine's problem, restricted to the actions that some reorder rules take.

Each step of an action raises some *level* by `step`. A rule with the reorder point r and the target
t acts at a level of r or less, and stops at the first level of t or more, or else at the end of its
line. `RuleRanges` allow whatever some rule with r and t in two ranges does. The states where the
action may stop are then the same from every state of a line, so one running minimum gives

    V(s) = min( V'(s) if it may wait,  fixed(s) + min over allowed n of n · unit + V'(s + n) ).

The roundings are those of `bellman.minimize`. Such rules never leave some part of the states, so
the tables can be cut down to that part.

W stands for the relative values. V is the least cost from this action on, plus W, and V' is the
same after the action. A *line* is a run of states one step apart, a *row* is a state in which time
passes, and the *boundary* rows have no W of their own. A *root* is a frequent state of a closed
class, and `Blocks` give the order in which a solver goes through the states.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.general.markov import SparseChain, components, roots
from qrgap.ctmc.general.passes import Blocks
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Integers, Numbers, plus, roundoff, times
from qrgap.ctmc.numerics.compiled import kernel
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Rows, Tables, spans

# The kinds of state, for one action.
CLOSED = 0  # No rule takes the action here.
PLAIN = 1  # The state stands only for itself.
OR_HIGHER = 2  # It also stands for states beyond the tables, whose level is higher.
OR_LOWER = 3  # It also stands for states beyond the tables, whose level is lower.


class RuleAction(NamedTuple):
    """An action as rules see it."""

    action: int
    step: int
    level: Integers  # [state]
    kind: NDArray[np.int8]  # [state]: CLOSED, PLAIN, OR_HIGHER or OR_LOWER
    lines: Indices  # The action's lines, or of each the part up to some level.


class RuleRanges(NamedTuple):
    """The ranges of the rules' reorder points and targets."""

    must_act: int  # The least reorder point: every rule acts at this level or below.
    may_act: int  # The largest reorder point.
    least_target: int
    largest_target: int


@kernel
def choose(
    moves: ActionLines, rule_action: RuleAction, ranges: RuleRanges, after: Numbers
) -> tuple[Numbers, Indices]:
    """Return V before the action and the steps that attain it, given V' `after` it."""
    action = rule_action.action
    best = after.copy()
    steps = np.zeros(len(after), np.int32)
    unit = plus(np.zeros(1, after.dtype)[0], moves.unit[action])  # In the precision of V'.
    # The cheapest stop further along the line: of all that are not too high, and of those allowed.
    # A stop's key is its V' with the cost of the steps to it, up to a constant.
    any_stop = allowed_stop = previous_cell = NONE
    any_key = allowed_key = unit
    for state in rule_action.lines:
        room = moves.room[action, state]
        if room == 0 or moves.cell[state] + moves.offset[action] != previous_cell:
            any_stop = allowed_stop = NONE  # A new line begins, at its far end.
        previous_cell = moves.cell[state]
        own = after[state]
        level = rule_action.level[state]
        kind = rule_action.kind[state]
        if kind != CLOSED:
            if level <= ranges.must_act and kind != OR_HIGHER:
                best[state] = np.inf
            stop = any_stop if kind == OR_HIGHER else allowed_stop
            if stop != NONE and (level <= ranges.may_act or kind == OR_LOWER):
                n = room - moves.room[action, stop]
                value = plus(plus(times(unit, n), moves.fixed[action, state]), after[stop])
                slack = roundoff(value) * abs(value.real)
                if best[state].real == np.inf or plus(value, -own).real < -slack:
                    best[state] = value
                    steps[state] = n
        if own.real < np.inf and level - rule_action.step < ranges.largest_target:
            key = plus(own, times(unit, -room))
            if any_stop == NONE or plus(key, -any_key).real <= 0.0:
                any_stop, any_key = state, key
            is_allowed = level >= ranges.least_target or room == 0
            if is_allowed and (allowed_stop == NONE or plus(key, -allowed_key).real <= 0.0):
                allowed_stop, allowed_key = state, key
    return best, steps


def part_of(tables: Tables, kept: Indices) -> Tables:
    """Return the tables of the `kept` rows. Any state that has the W of one of them still rests."""
    rows = tables.rows
    if len(kept) == len(rows.state):
        return tables
    size = int(np.searchsorted(kept, tables.size))  # The kept rows that are not on the boundary.
    entries, first = spans(rows.first, kept)
    new_row = np.full(tables.size + 1, NONE, np.int32)  # The last stands for a row of NONE.
    new_row[kept[:size]] = np.arange(size)
    kept_rows = Rows(
        row=new_row[rows.row],
        state=rows.state[kept],
        counted=rows.counted[kept],
        cost_rate=rows.cost_rate[kept],
        first=first,
        point=rows.point[entries],
        rate=rows.rate[entries],
        cost=rows.cost[entries] if len(rows.cost) else rows.cost,
    )
    return replace(
        tables,
        rows=kept_rows,
        size=size,
        event=tables.event[entries],
        starts=tables.starts[kept[:size]],
        cost_parts={},
    )


def cheapest_class(chain: SparseChain, blocks: Blocks) -> tuple[int, Floats]:
    """Return a root of the cheapest closed class, and each state's share of time. Not proved."""
    parts = components(chain.first, chain.to)
    least_cost, cheapest = np.inf, None
    for root in roots(chain, parts):
        members = np.flatnonzero(parts.of == parts.of[root]).astype(np.int32)
        own_chain = chain.restricted(members)
        own_root = np.searchsorted(members, [root]).astype(np.int32)
        one_group = np.zeros(len(members), np.int32)
        solver = Solver(own_chain, blocks.restricted(members), own_root, one_group)
        shares = np.nan_to_num(solver.distribution())
        cost = shares @ own_chain.running.real
        if cheapest is None or cost < least_cost:
            least_cost = cost
            cheapest = int(root), members, shares
    assert cheapest is not None
    cheapest_root, members, shares = cheapest
    all_shares = np.zeros(chain.size)
    all_shares[members] = shares
    return cheapest_root, all_shares


def likely_root(chain: SparseChain, blocks: Blocks) -> tuple[int, bool]:
    """Return a root of the cheapest closed class, and whether there are other classes."""
    found = roots(chain, components(chain.first, chain.to))
    if len(found) == 1:
        return int(found[0]), False
    return cheapest_class(chain, blocks)[0], True

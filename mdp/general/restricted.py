"""The Bellman operator where an action may only be taken by a reorder point and a level.

Each step of the action raises some *level* by `step`. A rule with the point r and the target t acts
at a level of r or less, and stops at the first level of t or more, or else at the end of its line.
A `Window` allows whatever some rule with r and t in two ranges does. The states where it may stop
are then the same from every state of a line, so one running minimum gives

    V(s) = min( V'(s) if it may wait,  fixed(s) + min over allowed n of n · unit + V'(s + n) ).

The roundings are those of `bellman.minimize`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.general.markov import Markov, components, roots
from qrgap.ctmc.general.passes import Blocks
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Integers, Numbers, plus, roundoff, times
from qrgap.ctmc.numerics.compiled import kernel
from qrgap.ctmc.tables.arrays import NONE, Moves, Rows, Tables, spans

# A state at which no rule acts; one that stands for itself; for any higher level too; or any lower.
CLOSED, PLAIN, OR_HIGHER, OR_LOWER = 0, 1, 2, 3


class Lever(NamedTuple):
    """An action as rules see it."""

    action: int
    step: int
    level: Integers  # [state]
    kind: NDArray[np.int8]  # [state]
    lines: Indices  # The action's lines, or of each the part up to some level.


class Window(NamedTuple):
    """The reorder point runs from `must` to `may`, and the target from `least` to `most`."""

    must: int
    may: int
    least: int
    most: int


@kernel
def choose(moves: Moves, lever: Lever, window: Window, after: Numbers) -> tuple[Numbers, Indices]:
    """Return V before the action and the steps that attain it, given V' `after` it."""
    best, steps, action = after.copy(), np.zeros(len(after), np.int32), lever.action
    unit = plus(np.zeros(1, after.dtype)[0], moves.unit[action])
    # The cheapest stop further along the line: of all that are not too high, and of those allowed.
    anywhere = within = following = NONE
    anywhere_key = within_key = unit
    for state in lever.lines:
        room, own, level = moves.room[action, state], after[state], lever.level[state]
        if room == 0 or moves.cell[state] + moves.offset[action] != following:
            anywhere = within = NONE
        following, kind = moves.cell[state], lever.kind[state]
        if kind != CLOSED:
            if level <= window.must and kind != OR_HIGHER:
                best[state] = np.inf
            stop = anywhere if kind == OR_HIGHER else within
            if stop != NONE and (level <= window.may or kind == OR_LOWER):
                n = room - moves.room[action, stop]
                value = plus(plus(times(unit, n), moves.fixed[action, state]), after[stop])
                slack = roundoff(value) * abs(value.real)
                if best[state].real == np.inf or plus(value, -own).real < -slack:
                    best[state], steps[state] = value, n
        if own.real < np.inf and level - lever.step < window.most:
            key = plus(own, times(unit, -room))
            if anywhere == NONE or plus(key, -anywhere_key).real <= 0.0:
                anywhere, anywhere_key = state, key
            allowed = level >= window.least or room == 0
            if allowed and (within == NONE or plus(key, -within_key).real <= 0.0):
                within, within_key = state, key
    return best, steps


def part_of(tables: Tables, kept: Indices) -> Tables:
    """Return the tables of the `kept` rows. Any state that has the W of one of them still rests."""
    rows, size = tables.rows, int(np.searchsorted(kept, tables.size))
    entries, first = spans(rows.first, kept)
    number = np.full(tables.size + 1, NONE, np.int32)  # The last stands for a row of NONE.
    number[kept[:size]] = np.arange(size)
    cost = rows.cost[entries] if len(rows.cost) else rows.cost
    by_row = rows.state[kept], rows.counted[kept], rows.cost_rate[kept]
    return replace(
        tables,
        rows=Rows(number[rows.row], *by_row, first, rows.point[entries], rows.rate[entries], cost),
        size=size,
        event=tables.event[entries],
        starts=tables.starts[kept[:size]],
        cost_parts={},
    )


def cheapest_class(chain: Markov, blocks: Blocks) -> tuple[int, Floats]:
    """Return a root of the cheapest closed class, and each state's share of time. Not proved."""
    parts = components(chain.first, chain.to)
    least, cheapest = np.inf, None
    for root in roots(chain, parts):
        members = np.flatnonzero(parts.of == parts.of[root]).astype(np.int32)
        own, place = chain.restricted(members), np.searchsorted(members, [root]).astype(np.int32)
        solver = Solver(own, blocks.restricted(members), place, np.zeros(len(members), np.int32))
        shares = np.nan_to_num(solver.distribution())
        if (cost := shares @ own.running.real) < least or cheapest is None:
            least, cheapest = cost, (int(root), members, shares)
    assert cheapest is not None
    spread = np.zeros(chain.size)
    spread[cheapest[1]] = cheapest[2]
    return cheapest[0], spread


def likely_root(chain: Markov, blocks: Blocks) -> tuple[int, bool]:
    """Return a root of the cheapest closed class, and whether there are other classes."""
    found = roots(chain, components(chain.first, chain.to))
    return (int(found[0]), False) if len(found) == 1 else (cheapest_class(chain, blocks)[0], True)

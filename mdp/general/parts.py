"""The tables of a part of a system that some policies never leave, and quick figures for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qrgap.ctmc.general.markov import Markov, components, roots
from qrgap.ctmc.general.passes import Blocks
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.numerics.arithmetic import Floats, Indices
from qrgap.ctmc.tables.arrays import NONE, Rows, Tables, spans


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

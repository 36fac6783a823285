"""Mending a policy that has several closed classes.

Keep the cheapest class, and any that cost the same, and lead into them every state that can get
there. No policy ever leaves the states that remain, so they are mended in the same way, as a system
of their own. If even their least cost stays above the cheapest class's, the system's least cost
depends on where it starts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.general.markov import Components, components, roots, sole_root, spread_backward
from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.general.plan import Plan
from qrgap.ctmc.general.pricing import class_groups, costs_nothing
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.general.valuation import Valuation
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices
from qrgap.ctmc.tables.arrays import NONE
from qrgap.mdp.general.bellman import minimize

_FEW_ROWS = 5000  # Up to here, finding every component takes no longer than a random walk.


class Apart(NamedTuple):
    """Rows that no policy leaves, and from which the cheapest class cannot be reached."""

    rows: Flags
    root: int
    cheapest_root: int
    cheapest_gain: float


class Mended(NamedTuple):
    """A plan whose closed classes all cost the same, unless some rows are `apart`."""

    plan: Plan
    free: bool  # Whether no closed class ever pays anything.
    roots: Indices
    group: Indices  # [row]: the root whose gain it has
    apart: Apart | None


def mend(plan: Plan, values: Floats, tolerance: float) -> Mended:
    """Mend a plan that depends on the state alone. Where it changes, `values` guide it."""
    group = np.zeros(plan.tables.size, np.int32)
    if len(group) > _FEW_ROWS:
        root = sole_root(plan.chain, blocks_for(plan.tables).order)
        if root != NONE and plan.chain.running[root].real > 0:
            return Mended(plan, False, np.array([root], np.int32), group, None)
    parts = components(plan.chain.first, plan.chain.to)
    found = roots(plan.chain, parts)
    if len(found) == 1:
        return Mended(plan, costs_nothing(plan.chain, parts), found, group, None)
    gains = _gains(plan, parts, found)
    won, kept, apart = np.zeros(len(group), bool), np.empty(0, np.int32), None
    while not won.all():
        remaining = np.flatnonzero(~won[found])
        least = remaining[gains[remaining].argmin()]
        tied = found[remaining[gains[remaining] <= gains[least] * (1 + tolerance / 2)]]
        if len(kept):
            apart = Apart(~won, int(found[least]), int(found[gains.argmin()]), float(gains.min()))
        group[~won], won[tied], kept = len(kept), True, np.append(kept, tied)
        plan, parts = _attract(plan, parts, won, values)
    recurrent = parts.closed[parts.of]
    group[recurrent] = class_groups(parts, kept)[recurrent]
    return Mended(plan, costs_nothing(plan.chain, parts), kept, group, apart)


def _gains(plan: Plan, parts: Components, found: Indices) -> Floats:
    """Return the gain of each closed class."""
    rows = np.flatnonzero(parts.closed[parts.of]).astype(np.int32)
    chain, group = plan.chain.restricted(rows), class_groups(parts, found)[rows]
    blocks = blocks_for(plan.tables).restricted(rows)
    solver = Solver(chain, blocks, np.searchsorted(rows, found).astype(np.int32), group)
    zeros = np.zeros(len(rows))
    valuation = Valuation(solver, zeros, zeros[: len(found)], zeros == 0, Rounding())
    for _ in range(2):
        valuation.correct(1e-10)
    pays = np.bincount(group, chain.running.real, len(found)) > 0
    return np.where(pays, np.maximum(valuation.gains, np.finfo(float).tiny), 0.0)


def _attract(plan: Plan, parts: Components, won: Flags, values: Floats) -> tuple[Plan, Components]:
    """Mark in `won` each row that can reach it, and return a plan under which they all may."""
    moves, row = plan.tables.moves, plan.tables.rows.row
    while True:
        spread_backward(plan.chain.first, plan.chain.to, parts, won)
        if won.all():
            return plan, parts
        best, steps = minimize(moves, row, np.where(won, values, np.inf))
        end = row[moves.state_at[moves.cell + plan.steps @ moves.offset]]
        if (leaps := plan.leaps) is not None:
            end[leaps.number != NONE] = leaps.landing[leaps.number[leaps.number != NONE]]
        redirected = (best < np.inf) & (end != NONE) & ~won[end]
        if not redirected[plan.choice].any():
            return plan, parts
        steps = np.where(redirected[:, None], steps, plan.steps)
        leaps = leaps and leaps._replace(number=np.where(redirected, NONE, leaps.number))
        plan = Plan(plan.tables, steps, plan.choice, leaps)
        parts = components(plan.chain.first, plan.chain.to)

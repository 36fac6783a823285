"""Leading a policy that has several closed classes into the cheapest one.

Policy iteration needs one *gain*, or average cost, for all states. Where no policy can reach the
cheapest class, the least cost may depend on the start, and the system is refused once the bounds
show that. No bound rests on this file.

A *row* is a state in which time passes. A class's *root* is one row that stands for the class.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.general.evaluation import Valuation, class_groups, costs_nothing
from qrgap.ctmc.general.markov import Components, components, roots, sole_root, spread_backward
from qrgap.ctmc.general.passes import blocks_for
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices
from qrgap.ctmc.tables.arrays import NONE, Tables
from qrgap.mdp.general.bellman import minimize

_FEW_ROWS = 5000  # Up to here, finding every component takes no longer than a random walk.
_GAIN_ACCURACY = 1e-10  # Of each of the two solves that give the classes' gains.


class DearerRegion(NamedTuple):
    """Rows that no policy leaves, and from which the cheapest class cannot be reached."""

    rows: Flags
    root: int  # Of the cheapest class among these rows.
    cheapest_root: int
    cheapest_gain: float


class Joined(NamedTuple):
    """A policy after `join_classes`. Its closed classes all cost the same, unless `dearer`."""

    policy: TabulatedPolicy
    free: bool  # Whether no closed class ever pays anything.
    roots: Indices  # A row of each closed class.
    group: Indices  # [row]: the index in `roots` of the class whose gain it has
    dearer: DearerRegion | None


def join_classes(policy: TabulatedPolicy, values: Floats, tolerance: float) -> Joined:
    """Return the policy, changed so that each row leads to the cheapest class that it can reach.

    The policy must depend on the state alone. Its new decisions are greedy for `values`. Classes
    whose gains agree to within half the relative `tolerance` are all kept.
    """
    group = np.zeros(policy.tables.size, np.int32)
    if len(group) > _FEW_ROWS:
        root = sole_root(policy.chain, blocks_for(policy.tables).order)
        if root != NONE and policy.chain.running[root].real > 0:
            return Joined(policy, False, np.array([root], np.int32), group, None)
    parts = components(policy.chain.first, policy.chain.to)
    class_roots = roots(policy.chain, parts)
    if len(class_roots) == 1:
        return Joined(policy, costs_nothing(policy.chain, parts), class_roots, group, None)
    gains = _class_gains(policy, parts, class_roots)
    kept_roots, dearer = np.empty(0, np.int32), None
    settled = np.zeros(len(group), np.bool_)  # The rows that can reach a kept root.
    while not settled.all():
        remaining = np.flatnonzero(~settled[class_roots])
        cheapest = remaining[gains[remaining].argmin()]
        tied = class_roots[remaining[gains[remaining] <= gains[cheapest] * (1 + tolerance / 2)]]
        if len(kept_roots):
            dearer = DearerRegion(
                rows=~settled,
                root=int(class_roots[cheapest]),
                cheapest_root=int(class_roots[gains.argmin()]),
                cheapest_gain=float(gains.min()),
            )
        group[~settled] = len(kept_roots)
        settled[tied] = True
        kept_roots = np.append(kept_roots, tied)
        policy, parts = _lead_into(policy, parts, settled, values)
    recurrent = parts.closed[parts.of]
    group[recurrent] = class_groups(parts, kept_roots)[recurrent]
    return Joined(policy, costs_nothing(policy.chain, parts), kept_roots, group, dearer)


def _class_gains(policy: TabulatedPolicy, parts: Components, class_roots: Indices) -> Floats:
    """Return the gain of each closed class. It is 0 only for a class that never pays anything."""
    rows = np.flatnonzero(parts.closed[parts.of]).astype(np.int32)
    chain, group = policy.chain.restricted(rows), class_groups(parts, class_roots)[rows]
    blocks = blocks_for(policy.tables).restricted(rows)
    solver = Solver(chain, blocks, np.searchsorted(rows, class_roots).astype(np.int32), group)
    values, gains = np.zeros(len(rows)), np.zeros(len(class_roots))
    valuation = Valuation(solver, values, gains, np.ones(len(rows), np.bool_), Rounding())
    for _ in range(2):
        valuation.correct(_GAIN_ACCURACY)
    pays = np.bincount(group, chain.running.real, len(class_roots)) > 0
    return np.where(pays, np.maximum(valuation.gains, np.finfo(float).tiny), 0.0)


def _lead_into(
    policy: TabulatedPolicy, parts: Components, marked: Flags, values: Floats
) -> tuple[TabulatedPolicy, Components]:
    """Redirect the policy's actions toward the `marked` rows, wherever some policy can reach one.

    Each row that then leads to a marked row is marked too, in place. Among actions that end at a
    marked row, the cheapest by the relative `values` is taken. Return the new policy, and the
    strongly connected components of its chain.
    """
    moves, row = policy.tables.actions, policy.tables.rows.row
    while True:
        spread_backward(policy.chain.first, policy.chain.to, parts, marked)
        if marked.all():
            return policy, parts
        best, steps = minimize(moves, row, np.where(marked, values, np.inf))
        end = row[moves.state_at[moves.cell + policy.steps @ moves.offset]]
        jumps = policy.jumps
        if jumps is not None:
            end[jumps.number != NONE] = jumps.landing[jumps.number[jumps.number != NONE]]
        redirected = (best < np.inf) & (end != NONE) & ~marked[end]
        if not redirected[policy.choice].any():
            return policy, parts
        steps = np.where(redirected[:, None], steps, policy.steps)
        if jumps is not None:
            jumps = jumps._replace(number=np.where(redirected, NONE, jumps.number))
        policy = TabulatedPolicy(policy.tables, steps, policy.choice, jumps)
        parts = components(policy.chain.first, policy.chain.to)


def depends_on_the_start(tables: Tables, dearer: DearerRegion, least: float) -> InputError:
    """Return the refusal of a system whose `dearer` region costs at least `least`."""
    digits = 12 if least < dearer.cheapest_gain * 1.001 else 6
    remedy = "Add an event or an action that leads out of it, or exclude it by `rests`"
    if tables.rows.first[dearer.root] == tables.rows.first[dearer.root + 1]:
        remedy = (
            "No event happens there, so no action is ever offered: add an event, or force an "
            "action by excluding the state from `rests`"
        )
    if tables.system.start is None:
        remedy += ", or give a `start` from which one of the two cannot be reached"
    return InputError(
        f"The least cost depends on where the system starts. From "
        f"{tables.row_text(dearer.cheapest_root)} a policy costs "
        f"{dearer.cheapest_gain:.{digits}g}, and from {tables.row_text(dearer.root)} every policy "
        f"costs more. {remedy}."
    )

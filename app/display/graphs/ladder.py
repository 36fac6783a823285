"""What a ladder drawing shows: rows of stock levels, the states in them, and the arcs between."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.ladder.events import PHASE_CHANGE, events
from qrgap.ctmc.ladder.graph import StateGraph, alike_runs
from qrgap.mdp.ladder.graph import ActionGraph

_UNFOLDED = 14  # A ladder with no more levels than this is not folded.
_SHORTEST_FOLD = 3
MOST_ROWS, MOST_ARCS = 60, 1_000

Place = tuple[int, int]  # The row and the phase.


class Arc(NamedTuple):
    """Events between two places that are followed by the same action."""

    source: Place
    target: Place
    falls: bool  # A demand or an expiry, and not a change of phase.
    supplier: int  # PRIMARY, SECONDARY or WAIT.
    chosen: bool


@dataclass(frozen=True)
class Ladder:
    """`shares` has the probability of each place that is drawn, or None outside the window."""

    rows: list[range]  # Of stock, from the lowest.
    shares: dict[Place, float | None]
    arcs: list[Arc]


def _check(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise LimitError(
            f"Even folded, the drawing needs at least {count:,} {what}, and the limit is "
            f"{limit:,}. Give a narrower stock window, or write a data file such as .graphml."
        )


def ladder(graph: StateGraph) -> Ladder:
    """Fold `graph`. A policy's ladder has only its recurrent states, and an MDP's has all."""
    d, levels, everything = graph.priced.dynamics, graph.levels, isinstance(graph, ActionGraph)
    distribution = graph.priced.distribution()
    drawn = np.ones((graph.top + 1, len(d.demand)), np.bool_) if everything else distribution > 0
    runs = [levels] if everything else alike_runs(graph.priced.decisions, drawn, levels)
    runs = [run for run in runs if drawn[run.start].any()]
    folds = not everything and sum(map(len, runs)) > _UNFOLDED
    rows = [
        row
        for run in runs
        for row in ([run] if folds and len(run) >= _SHORTEST_FOLD else map(_single, run))
    ]
    _check("rows", len(rows), MOST_ROWS)

    # A folded row's lowest level stands for it: only from there does stock fall out of the row.
    found: set[tuple[int, ...]] = set()
    for row in rows:
        leaving = events(d, row.start, row.start)
        # The MDP's own moves stay in the window, but the optimal one is drawn wherever it leads.
        for moves, chosen in (*graph.moves(leaving), *StateGraph.moves(graph, leaving)):
            listed = moves.events
            ends = listed.level, listed.phase, moves.target, listed.to_phase
            table = np.column_stack([*ends, listed.kind != PHASE_CHANGE, moves.supplier, chosen])
            found.update(map(tuple, table[drawn[row.start, listed.phase]].tolist()))
        _check("arcs", len(found), MOST_ARCS)
    outside = {target for _, _, target, *_ in found if target not in levels}
    rows = sorted([*rows, *map(_single, outside)], key=lambda row: row.start)
    _check("rows", len(rows), MOST_ROWS)
    starts = [row.start for row in rows]

    def place(level: int, phase: int) -> Place:
        return bisect_right(starts, level) - 1, phase

    arcs = [
        Arc(place(level, phase), place(target, to), bool(falls), supplier, bool(chosen))
        for level, phase, target, to, falls, supplier, chosen in sorted(found)
    ]
    shares: dict[Place, float | None] = {arc.target: None for arc in arcs}
    for number, row in enumerate(rows):
        if row.start in levels:
            sums = distribution[row.start : row.stop].sum(axis=0).tolist()
            shares |= {(number, p): sums[p] for p in np.flatnonzero(drawn[row.start]).tolist()}
    return Ladder([range(r.start - d.empty, r.stop - d.empty) for r in rows], shares, arcs)


def _single(level: int) -> range:
    return range(level, level + 1)

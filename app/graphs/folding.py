"""What a ladder drawing shows: rows of stock levels, the states in them, and the arcs between."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import WAIT
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.graphs.view import View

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


def is_ladder(view: View) -> bool:
    """Return whether the view is a run of stocks, in every phase, with one order at a time."""
    if view.scattered or not view.graph.one_order:
        return False
    return len(view.cells) == len(_stocks(view)) * len(view.graph.box.variables["phase"])


def ladder(view: View) -> Ladder:
    """Fold `view`. A policy's ladder has only its recurrent states, and an MDP's has all."""
    graph, window, phases = view.graph, _stocks(view), len(view.graph.box.variables["phase"])

    def cells(row: range) -> Integers:
        return np.arange(row.start * phases, row.stop * phases)

    def drawn(row: range) -> Integers:
        """Return the cells that are drawn at a row's lowest stock."""
        lowest = cells(row[:1])
        return lowest if graph.mdp else lowest[graph.nodes(lowest).recurrent]

    runs = [run for run in graph.alike(window) if len(drawn(run))]
    folds = sum(map(len, runs)) > _UNFOLDED
    rows = [
        row
        for run in runs
        for row in ([run] if folds and len(run) >= _SHORTEST_FOLD else map(_single, run))
    ]
    _check("rows", len(rows), MOST_ROWS)

    # A folded row's lowest stock stands for it: only from there does stock fall out of the row.
    found: set[tuple[int, ...]] = set()
    for starts in map(drawn, rows):
        # The MDP's own orders stay in the window, but the optimal one is drawn wherever it leads.
        for edges in (*graph.edges(starts, view.cells), *graph.taken(starts)):
            source, target = np.divmod(edges.source, phases), np.divmod(edges.target, phases)
            supplier = np.where(edges.steps.any(axis=1), edges.steps.argmax(axis=1), WAIT)
            falls = source[1] == target[1]
            table = np.column_stack([*source, *target, falls, supplier, edges.chosen])
            found.update(map(tuple, table.tolist()))
        _check("arcs", len(found), MOST_ARCS)
    outside = {target for _, _, target, *_ in found if target not in window}
    rows = sorted([*rows, *map(_single, outside)], key=lambda row: row.start)
    _check("rows", len(rows), MOST_ROWS)
    firsts = [row.start for row in rows]

    def place(position: int, phase: int) -> Place:
        return bisect_right(firsts, position) - 1, phase

    arcs = [
        Arc(place(position, phase), place(target, to), bool(falls), supplier, bool(chosen))
        for position, phase, target, to, falls, supplier, chosen in sorted(found)
    ]
    shares: dict[Place, float | None] = {arc.target: None for arc in arcs}
    for number, row in enumerate(rows):
        if row.start in window:
            nodes = graph.nodes(cells(row))
            # A state that recurs never shows a plain 0.
            least = nodes.recurrent * np.finfo(float).tiny
            sums = np.maximum(nodes.probability, least).reshape(-1, phases).sum(axis=0).tolist()
            shares |= {(number, phase): sums[phase] for phase in (drawn(row) % phases).tolist()}
    lowest = int(graph.box.variables["stock"][0])
    return Ladder([range(row.start + lowest, row.stop + lowest) for row in rows], shares, arcs)


def _stocks(view: View) -> range:
    """Return the positions of stock that the view spans."""
    first, last = view.graph.box.positions(view.cells[[0, -1]])["stock"].tolist()
    return range(first, last + 1)


def _single(position: int) -> range:
    return range(position, position + 1)

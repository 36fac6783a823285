"""What a stock diagram shows: rows of stock levels, a node for each phase, and the arcs between.

A run of stocks whose edges have the same pattern is merged into one row.
"""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.graph import Graph
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.graphs.subgraph import Subgraph

_MOST_UNMERGED = 14  # A diagram with no more stocks than this gives each its own row.
_SHORTEST_RUN = 3
MOST_ROWS, MOST_ARCS = 60, 1_000


class Node(NamedTuple):
    """A row and a phase, by their numbers."""

    row: int
    phase: int


class Arc(NamedTuple):
    """Events between two nodes that are followed by the same action."""

    source: Node
    target: Node
    supplier: str | None  # None if no order follows.
    chosen: bool


@dataclass(frozen=True)
class StockRows:
    """`shares` has the probability of each node that is drawn, or None outside the window."""

    rows: list[range]  # Of stock, from the lowest.
    shares: dict[Node, float | None]
    arcs: list[Arc]


def has_stock_rows(part: Subgraph) -> bool:
    """Return whether the part is a run of stocks, in every phase, with one order at a time."""
    if part.scattered or not part.graph.one_order:
        return False
    return len(part.cells) == len(_stock_positions(part)) * _phase_count(part.graph)


def stock_rows(part: Subgraph) -> StockRows:
    """Return the rows of a policy's recurrent states, or of all of an MDP's.

    Until the last step, a row holds positions in the graph's range of stock, and not stocks.
    """
    graph, window = part.graph, _stock_positions(part)
    runs = [run for run in graph.alike(window) if len(_drawn_cells(graph, run))]
    merges = sum(map(len, runs)) > _MOST_UNMERGED
    rows: list[range] = []
    for run in runs:
        rows += [run] if merges and len(run) >= _SHORTEST_RUN else map(_single_row, run)
    _check_count("rows", len(rows), MOST_ROWS)

    edges = _distinct_edges(part, rows)
    phases = _phase_count(graph)
    outside = {target // phases for _, target, _, _ in edges if target // phases not in window}
    rows = sorted([*rows, *map(_single_row, outside)], key=lambda row: row.start)
    _check_count("rows", len(rows), MOST_ROWS)
    starts = [row.start for row in rows]

    def node_of(cell: int) -> Node:
        return Node(bisect_right(starts, cell // phases) - 1, cell % phases)

    suppliers = *graph.actions, None
    arcs = [
        Arc(node_of(source), node_of(target), suppliers[action], bool(chosen))
        for source, target, action, chosen in edges
    ]
    shares: dict[Node, float | None] = {arc.target: None for arc in arcs}
    for row in rows:
        if row.start in window:
            states = graph.nodes(np.arange(row.start * phases, row.stop * phases))
            least = np.where(states.recurrent, np.finfo(float).tiny, 0)  # Never a plain 0.
            by_phase = np.maximum(states.probability, least).reshape(-1, phases).sum(axis=0)
            for node in map(node_of, _drawn_cells(graph, row).tolist()):
                shares[node] = float(by_phase[node.phase])
    lowest = int(graph.box.variables["stock"][0])
    return StockRows([range(row.start + lowest, row.stop + lowest) for row in rows], shares, arcs)


def _distinct_edges(part: Subgraph, rows: list[range]) -> list[tuple[int, ...]]:
    """Return (source cell, target cell, action or −1, chosen) for the edges that are drawn.

    A row's lowest stock stands for the row, since only from there does stock fall out of it.
    """
    graph = part.graph
    found: set[tuple[int, ...]] = set()
    for row in rows:
        sources = _drawn_cells(graph, row)
        # The MDP's own orders stay in the window, but the optimal one is drawn wherever it leads.
        for edges in (*graph.edges(sources, part.cells), *graph.taken(sources)):
            action = np.where(edges.steps.any(axis=1), edges.steps.argmax(axis=1), -1)
            table = np.column_stack([edges.source, edges.target, action, edges.chosen])
            found.update(map(tuple, table.tolist()))
        _check_count("arcs", len(found), MOST_ARCS)
    return sorted(found)


def _drawn_cells(graph: Graph, row: range) -> Integers:
    """Return the cells that are drawn at a row's lowest stock."""
    cells = row.start * _phase_count(graph) + np.arange(_phase_count(graph))
    return cells if graph.mdp else cells[graph.nodes(cells).recurrent]


def _check_count(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise LimitError(
            f"Even with like states merged, the drawing needs at least {count:,} {what}, and the "
            f"limit is {limit:,}. Give a narrower stock window, or write a data file such as "
            ".graphml."
        )


def _phase_count(graph: Graph) -> int:
    return len(graph.box.variables["phase"])


def _stock_positions(part: Subgraph) -> range:
    """Return the positions of stock that the part spans."""
    first, last = part.graph.box.positions(part.cells[[0, -1]])["stock"].tolist()
    return range(first, last + 1)


def _single_row(position: int) -> range:
    return range(position, position + 1)

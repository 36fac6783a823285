"""The part of a graph that is shown, as named columns. Every format is written from this."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.graph import BLOCK, Edges, Graph, among
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.io.formats.models import model_text
from qrgap.io.writing.rows import set_apart

FORMAT = "qrgap.graph"
# Our attributes, and those to which a format or networkx gives a meaning.
_RESERVED = "id", "label", "self", "probability"
_ON_NODES = *_RESERVED, "recurrent", "relative_value", "cost_rate", "pid", "node_for_adding"
_ON_EDGES = (
    *_RESERVED,
    *("rate", "event", "event_number", "cost", "optimal"),
    *("source", "target", "key", "weight", "networkx_key", "u_for_edge", "v_for_edge"),
)


class Field(NamedTuple):
    """An attribute. The column of a text holds indices into its `words`."""

    name: str
    kind: type
    words: tuple[str, ...] = ()


Columns = list[Any]  # An array for each field.


@dataclass(frozen=True, eq=False)
class View:
    """The nodes `cells` of a graph, and the edges among them."""

    model: AnySystem
    graph: Graph
    cells: Integers
    uniformized: bool = False
    scattered: bool = False  # Whether states were picked one by one, and not by a window.
    # Which optimal policy it is, or what must be known of the MDP, and what the model assumes.
    notes: str = ""

    @cached_property
    def whole(self) -> bool:
        return len(self.cells) == self.graph.states(self.graph.box.whole)

    def facts(self) -> dict[str, Any]:
        """Return the graph's own attributes. The model is JSON text, which every format holds."""
        graph = self.graph
        facts = {"format": FORMAT, "version": record_of(self.model).file_version}
        facts |= {"kind": "mdp" if graph.mdp else "chain"}
        facts |= {"cost": graph.cost, "whole": self.whole}
        facts |= {"uniform_rate": graph.uniform_rate} if self.uniformized else {}
        facts |= {"notes": self.notes} if self.notes else {}
        return facts | {"model": model_text(self.model)}

    @cached_property
    def node_fields(self) -> list[Field]:
        """The variables come first."""
        box = self.graph.box
        names = set_apart(box.variables, _ON_NODES, " (variable)")
        return [
            *(
                Field(name, str, values) if isinstance(values, tuple) else Field(name, int)
                for name, values in zip(names, box.variables.values(), strict=True)
            ),
            *[Field("available", bool)] * (self.graph.available(self.cells[:1]) is not None),
            Field("recurrent", bool),
            *(Field(name, float) for name in ("probability", "relative_value", "cost_rate")),
        ]

    def nodes(self) -> Iterator[tuple[Integers, Columns]]:
        """Yield blocks of cells, with their attributes."""
        for cells in self._blocks():
            available = self.graph.available(cells)
            known = [] if available is None else [available]
            yield cells, [*self.graph.box.numbers(cells).values(), *known, *self.graph.nodes(cells)]

    def _blocks(self) -> Iterator[Integers]:
        return (self.cells[start : start + BLOCK] for start in range(0, len(self.cells), BLOCK))

    @cached_property
    def edge_fields(self) -> list[Field]:
        graph, idle = self.graph, ["idle"] * self.uniformized
        events = *set_apart(graph.events, idle, " (event)"), *idle
        if graph.one_order:
            choice = [Field("order", int), Field("supplier", str, (*graph.actions, "none"))]
        else:
            choice = [Field(n, int) for n in set_apart(graph.actions, _ON_EDGES, " (action)")]
            choice = [Field("event_number", int)] * graph.mdp + choice
        return [
            Field("rate", float),
            Field("event", str, events),
            *choice,
            Field("cost", float),
            *[Field("probability", float)] * self.uniformized,
            *[Field("optimal", bool)] * graph.mdp,
        ]

    def edges(self) -> Iterator[tuple[Edges, Columns]]:
        """Yield blocks of edges, with their attributes."""
        for edges in self.graph.edges(self.cells, self.cells):
            yield self._with_columns(edges.part(among(edges.target, self.cells)))
        for cells in self._blocks() if self.uniformized else ():
            yield self._with_columns(self._idle_loops(cells))

    def _with_columns(self, edges: Edges) -> tuple[Edges, Columns]:
        graph = self.graph
        if graph.one_order:
            units = edges.steps.sum(axis=1)
            choice = [units, np.where(units > 0, edges.steps.argmax(axis=1), len(graph.actions))]
        else:
            choice = [edges.event_number] * graph.mdp + list(edges.steps.T)
        columns = [edges.rate, edges.event, *choice, edges.cost]
        columns += [edges.rate / graph.uniform_rate] * self.uniformized
        return edges, columns + [edges.chosen] * graph.mdp

    def _idle_loops(self, cells: Integers) -> Edges:
        graph, size = self.graph, len(cells)
        event, rate = np.full(size, len(graph.events)), graph.uniform_rate - graph.leaving(cells)
        steps, chosen = np.zeros((size, len(graph.actions)), np.int64), np.ones(size, np.bool_)
        return Edges(cells, cells, event, np.full(size, -1), rate, steps, np.zeros(size), chosen)

    def kinds(self, edges: Edges, columns: Columns) -> list[str]:
        """Return a text for each edge that no other between the same two nodes has."""
        events = map(self.edge_fields[1].words.__getitem__, edges.event.tolist())
        if self.graph.one_order:
            suppliers = map(self.edge_fields[3].words.__getitem__, columns[3].tolist())
            return list(map("{}, {}".format, events, suppliers))
        seen: Counter[tuple[int, int, str]] = Counter()
        kinds = []
        for key in zip(edges.source.tolist(), edges.target.tolist(), events, strict=True):
            seen[key] += 1
            kinds.append(f"{key[2]}, {seen[key]}")
        return kinds

    def labels(self, edges: Edges) -> Iterator[str]:
        """Yield each edge's rate and actions, in short."""
        names = ["order"] * 2 if self.graph.one_order else self.graph.actions
        for rate, steps in zip(edges.rate.tolist(), edges.steps.tolist(), strict=True):
            done = ", ".join(f"{name[:40]} {n}" for name, n in zip(names, steps, strict=True) if n)
            yield f"{rate:g}: {done}" if done else f"{rate:g}"

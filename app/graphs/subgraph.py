"""The part of a graph that is shown, as named columns. The formats write these.

A graph's `box` lists each state variable's values, and a *cell* is a state's number in that box. An
edge is an event with the actions that follow, and its `steps` are their quantities. A graph is
`one_order` if its state is (stock, phase), and at most one action follows an event.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.graph import BLOCK, Box, Edges, Graph, among
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.io.formats.models import model_text
from qrgap.io.writing.rows import set_apart

FORMAT = "qrgap.graph"
# Names that a user's variable or action cannot have in a file: our own attributes, and those to
# which a format or networkx gives a meaning.
_RESERVED = "id", "label", "self", "probability"
ON_NODES = *_RESERVED, "recurrent", "relative_value", "cost_rate", "pid", "node_for_adding"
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


FieldColumns = list[NDArray[np.generic]]  # An array for each field.


class EdgeBlock(NamedTuple):
    """Some edges as a file holds them. `kinds` and `labels` are made only if they are read."""

    source: Integers  # A cell.
    target: Integers
    rate: Floats
    columns: FieldColumns
    kinds: Iterable[str]  # A text for each edge that no other between the same two nodes has.
    labels: Iterable[str]  # Each edge's rate and actions, in short.


@dataclass(frozen=True, eq=False)
class Subgraph:
    """The nodes `cells` of a graph, and the edges among them."""

    system: AnySystem
    graph: Graph
    cells: Integers
    uniformized: bool = False
    scattered: bool = False  # Whether states were picked one by one, and not by a window.
    # Which optimal policy it is, or what must be known of the MDP, and what the model assumes.
    notes: str = ""

    @property
    def box(self) -> Box:
        return self.graph.box

    @cached_property
    def whole(self) -> bool:
        """Whether no state of the graph is left out."""
        return len(self.cells) == self.graph.states(self.graph.box.whole)

    def facts(self) -> dict[str, object]:
        """Return the graph's own attributes. The model is JSON text, which every format holds."""
        graph = self.graph
        facts: dict[str, object] = {
            "format": FORMAT,
            "version": record_of(self.system).file_version,
            "kind": "mdp" if graph.mdp else "chain",
            "cost": graph.cost,
            "whole": self.whole,
        }
        if self.uniformized:
            facts["uniform_rate"] = graph.uniform_rate
        if self.notes:
            facts["notes"] = self.notes
        return facts | {"model": model_text(self.system)}

    @cached_property
    def node_fields(self) -> list[Field]:
        """The attributes of a node. The variables come first."""
        variables = self.graph.box.variables
        names = set_apart(variables, ON_NODES, " (variable)")
        fields = [
            Field(name, str, values) if isinstance(values, tuple) else Field(name, int)
            for name, values in zip(names, variables.values(), strict=True)
        ]
        if self.graph.available(self.cells[:1]) is not None:
            fields.append(Field("available", bool))
        figures = [Field(name, float) for name in ("probability", "relative_value", "cost_rate")]
        return [*fields, Field("recurrent", bool), *figures]

    def nodes(self) -> Iterator[tuple[Integers, FieldColumns]]:
        """Yield blocks of cells, with their attributes."""
        for cells in self._blocks():
            available = self.graph.available(cells)
            known = [] if available is None else [available]
            yield cells, [*self.graph.box.numbers(cells).values(), *known, *self.graph.nodes(cells)]

    def _blocks(self) -> Iterator[Integers]:
        return (self.cells[start : start + BLOCK] for start in range(0, len(self.cells), BLOCK))

    @cached_property
    def edge_fields(self) -> list[Field]:
        """The attributes of an edge, in the order of the columns that `edges` yields."""
        graph = self.graph
        idle = ["idle"] if self.uniformized else []
        events = *set_apart(graph.events, idle, " (event)"), *idle
        fields = [Field("rate", float), Field("event", str, events)]
        if graph.one_order:
            fields += [Field("order", int), Field("supplier", str, (*graph.actions, "none"))]
        else:
            if graph.mdp:
                fields.append(Field("event_number", int))
            fields += [
                Field(name, int) for name in set_apart(graph.actions, _ON_EDGES, " (action)")
            ]
        fields.append(Field("cost", float))
        if self.uniformized:
            fields.append(Field("probability", float))
        if graph.mdp:
            fields.append(Field("optimal", bool))
        return fields

    def edges(self) -> Iterator[EdgeBlock]:
        """Yield blocks of edges, with their attributes."""
        for edges in self.graph.edges(self.cells, self.cells):
            yield self._with_columns(edges.part(among(edges.target, self.cells)))
        if self.uniformized:
            for cells in self._blocks():
                yield self._with_columns(self._idle_loops(cells))

    def _with_columns(self, edges: Edges) -> EdgeBlock:
        graph = self.graph
        columns: FieldColumns = [edges.rate, edges.event]
        if graph.one_order:
            units = edges.steps.sum(axis=1)
            columns += [units, np.where(units > 0, edges.steps.argmax(axis=1), len(graph.actions))]
        else:
            if graph.mdp:
                columns.append(edges.event_number)
            columns += list(edges.steps.T)
        columns.append(edges.cost)
        if self.uniformized:
            columns.append(edges.rate / graph.uniform_rate)
        if graph.mdp:
            columns.append(edges.chosen)
        kinds, labels = self._kinds(edges, columns), self._labels(edges)
        return EdgeBlock(edges.source, edges.target, edges.rate, columns, kinds, labels)

    def _idle_loops(self, cells: Integers) -> Edges:
        """Return the loop of each state that fills its rates up to the uniform rate."""
        graph, size = self.graph, len(cells)
        event, rate = np.full(size, len(graph.events)), graph.uniform_rate - graph.leaving(cells)
        steps, chosen = np.zeros((size, len(graph.actions)), np.int64), np.ones(size, np.bool_)
        return Edges(cells, cells, event, np.full(size, -1), rate, steps, np.zeros(size), chosen)

    def _kinds(self, edges: Edges, columns: FieldColumns) -> Iterator[str]:
        """Yield `EdgeBlock.kinds`: each edge's event, with its supplier or else a running count."""
        events = map(self.edge_fields[1].words.__getitem__, edges.event.tolist())
        if self.graph.one_order:
            suppliers = map(self.edge_fields[3].words.__getitem__, columns[3].tolist())
            yield from map("{}, {}".format, events, suppliers)
            return
        seen: Counter[tuple[int, int, str]] = Counter()
        for key in zip(edges.source.tolist(), edges.target.tolist(), events, strict=True):
            seen[key] += 1
            yield f"{key[2]}, {seen[key]}"

    def _labels(self, edges: Edges) -> Iterator[str]:
        names = ["order"] * 2 if self.graph.one_order else self.graph.actions
        for rate, steps in zip(edges.rate.tolist(), edges.steps.tolist(), strict=True):
            done = ", ".join(f"{name[:40]} {n}" for name, n in zip(names, steps, strict=True) if n)
            yield f"{rate:g}: {done}" if done else f"{rate:g}"

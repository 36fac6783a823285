"""A graph as a networkx object."""

from __future__ import annotations

import contextlib
import gc
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from qrgap.ctmc.ladder.graph import NODE_FIELDS, Columns, StateGraph
from qrgap.display.graphs.formats import graph_facts


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the garbage collector, which would walk the growing graph again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _records(graph: StateGraph, block: Columns, fields: Mapping[str, type]) -> Iterator[Any]:
    words = graph.words
    columns = (
        map(words[name].__getitem__, block[name].tolist()) if kind is str else block[name].tolist()
        for name, kind in fields.items()
    )
    return (dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True))


def as_networkx(graph: StateGraph) -> Any:
    """Return a MultiDiGraph whose nodes are (stock, phase name)."""
    import networkx as nx

    result, names = nx.MultiDiGraph(**graph_facts(graph)), graph.model.phase_names
    states = list(itertools.product(graph.stocks, names))

    def ends(block: Columns, end: str = "") -> Iterator[tuple[int, str]]:
        index = (block[f"{end}stock"] - graph.stocks[0]) * len(names) + block[f"{end}phase"]
        return map(states.__getitem__, index.tolist())

    with _no_collections():
        for block in graph.nodes():
            nodes = _records(graph, block, NODE_FIELDS)
            result.add_nodes_from(zip(ends(block), nodes, strict=True))
        for block in graph.edges():
            edges = _records(graph, block, graph.edge_fields)
            for a, b, data in zip(ends(block, "from_"), ends(block, "to_"), edges, strict=True):
                result.add_edge(a, b, **data)
    return result

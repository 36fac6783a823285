"""A graph as a networkx object."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from qrgap.graphs.view import Columns, Field, View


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


def _records(fields: list[Field], columns: Columns) -> Iterator[dict[str, Any]]:
    names = [field.name for field in fields]
    values = (
        map(field.words.__getitem__, column.tolist()) if field.kind is str else column.tolist()
        for field, column in zip(fields, columns, strict=True)
    )
    return (dict(zip(names, row, strict=True)) for row in zip(*values, strict=True))


def as_networkx(view: View) -> Any:
    """Return a MultiDiGraph whose nodes are states, such as (stock, phase name)."""
    import networkx as nx

    result, states = nx.MultiDiGraph(**view.facts()), list(view.graph.box.states(view.cells))

    def named(cells: Any) -> Iterator[tuple[Any, ...]]:
        return map(states.__getitem__, view.cells.searchsorted(cells).tolist())

    with _no_collections():
        for cells, columns in view.nodes():
            nodes = _records(view.node_fields, columns)
            result.add_nodes_from(zip(named(cells), nodes, strict=True))
        for edges, columns in view.edges():
            records = _records(view.edge_fields, columns)
            for a, b, data in zip(named(edges.source), named(edges.target), records, strict=True):
                result.add_edge(a, b, **data)
    return result

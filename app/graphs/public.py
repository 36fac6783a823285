"""`transition_graph`, `save_graph` and `plot_graph`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.errors import InputError
from qrgap.ctmc.graph import NODE_FIELDS, Columns, StateGraph
from qrgap.ctmc.model import Model
from qrgap.files.atomic import FilePath, atomic_path, check_writable
from qrgap.files.documents import check_extension
from qrgap.graphs.formats import WRITERS, graph_facts
from qrgap.graphs.request import Limit, Request, Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IN_MEMORY = Limit(1_000_000, "networkx")
IN_A_FILE = Limit(5_000_000, "a file")
IN_A_DRAWING = Limit(1_000, "a drawing", folds=True)
EXTENSIONS = (*WRITERS, ".svg", ".png", ".pdf")


def _records(graph: StateGraph, block: Columns, fields: Mapping[str, type]) -> Iterator[Any]:
    words = graph.words
    columns = (
        map(words[name].__getitem__, block[name].tolist()) if kind is str else block[name].tolist()
        for name, kind in fields.items()
    )
    return (dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True))


def transition_graph(
    model: Model,
    policy: Policy | str | None = None,
    *,
    mdp: bool = False,
    stock: Window | None = None,
    max_stock: int | None = None,
    uniformized: bool = False,
) -> Any:
    """Return a policy's chain, or the MDP, as a ``networkx.MultiDiGraph``.

    A node is a (stock, phase) with its `stock`, `phase`, `available`, `recurrent`, `probability`,
    `relative_value` and `cost_rate`. An edge is an event and the order that follows it, with its
    `rate`, `event`, `order` (in units), `supplier` and `cost`.

    Parameters
    ----------
    model : Model
    policy : policy or name, optional
        By default the optimal one.
    mdp : bool
        Give each event an edge for every allowed action. `optimal` marks one of them.
    stock : (int or None, int or None), optional
        Keep only the states with stock in this window, ends included, and the edges among them.
    max_stock : int, optional
        The MDP's stock ceiling. By default a quarter above what the optimal policy needs.
    uniformized : bool
        Add each edge's `probability` at a tick of the graph's `uniform_rate`, and idle loops.

    Raises
    ------
    InputError
        If the graph would have more than a million edges. `save_graph` writes larger ones.
    """
    import networkx as nx

    graph, _ = Request(model, policy, mdp, stock, max_stock, uniformized).graph(IN_MEMORY)
    result, names = nx.MultiDiGraph(**graph_facts(graph)), model.phase_names

    def states(block: Columns, end: str = "") -> Iterator[tuple[int, str]]:
        phases = map(names.__getitem__, block[f"{end}phase"].tolist())
        return zip(block[f"{end}stock"].tolist(), phases, strict=True)

    for block in graph.nodes():
        result.add_nodes_from(zip(states(block), _records(graph, block, NODE_FIELDS), strict=True))
    for block in graph.edges():
        records = _records(graph, block, graph.edge_fields)
        for *ends, data in zip(states(block, "from_"), states(block, "to_"), records, strict=True):
            result.add_edge(*ends, **data)
    return result


def plot_graph(
    model: Model,
    policy: Policy | str | None = None,
    *,
    mdp: bool = False,
    stock: Window | None = None,
    max_stock: int | None = None,
) -> Figure:
    """Draw a transition graph as a ladder: a column per phase, with stock upward.

    Long runs of like states are folded, and a policy's transient states are left out. The
    arguments are those of `transition_graph`.
    """
    from qrgap.graphs.drawing import draw

    return draw(*Request(model, policy, mdp, stock, max_stock).graph(IN_A_DRAWING))


def save_graph(
    model: Model,
    path: FilePath,
    policy: Policy | str | None = None,
    *,
    mdp: bool = False,
    stock: Window | None = None,
    max_stock: int | None = None,
    uniformized: bool = False,
) -> str:
    """Write a transition graph, and return a description of what was written.

    ``.graphml``, ``.gexf``, ``.dot`` and ``.json`` (node-link) are data, of up to 5 million edges.
    ``.svg``, ``.png`` and ``.pdf`` are the drawing of `plot_graph`. The other arguments are those
    of `transition_graph`.
    """
    request = Request(model, policy, mdp, stock, max_stock, uniformized)
    extension = check_extension(path, EXTENSIONS)
    check_writable(path)
    note = ""
    if extension in WRITERS:
        graph, subject = request.graph(IN_A_FILE)
        with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            file.writelines(WRITERS[extension](graph))
    elif uniformized:
        raise InputError(
            "A drawing shows rates. For uniformized probabilities, write .graphml, .gexf, .dot "
            "or .json."
        )
    else:
        from qrgap.graphs.drawing import draw
        from qrgap.plots.canvas import save_figure

        graph, subject = request.graph(IN_A_DRAWING)
        note = save_figure(draw(graph, subject), path)
    stocks, part = graph.stocks, "graph" if graph.facts()["whole"] else "window on the graph"
    return (
        f"The {part} of {subject} has {len(stocks) * len(model.all_phases):,} states, with stock "
        f"from {stocks[0]:,} to {stocks[-1]:,}. {note}"
    ).rstrip()

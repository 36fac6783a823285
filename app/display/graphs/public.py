"""`transition_graph`, `save_graph` and `plot_graph`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.display.graphs.formats import WRITERS
from qrgap.display.graphs.in_memory import as_networkx
from qrgap.display.graphs.ladder import MOST_ARCS
from qrgap.display.graphs.request import Limit, Request, Window
from qrgap.files.documents import check_extension
from qrgap.policies.named import Wanted
from qrgap.writing.atomic import FilePath, atomic_path, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IN_MEMORY = Limit(1_000_000, "networkx")
IN_A_FILE = Limit(5_000_000, "a file")
IN_A_DRAWING = Limit(MOST_ARCS, "a drawing", folds=True)
EXTENSIONS = (*WRITERS, ".svg", ".png", ".pdf")


def transition_graph(
    model: Model,
    policy: Wanted | None = None,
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
    graph, _ = Request(model, policy, mdp, stock, max_stock, uniformized).graph(IN_MEMORY)
    return as_networkx(graph)


def plot_graph(
    model: Model,
    policy: Wanted | None = None,
    *,
    mdp: bool = False,
    stock: Window | None = None,
    max_stock: int | None = None,
) -> Figure:
    """Draw a transition graph as a ladder: a column per phase, with stock upward.

    Long runs of like states are folded, and a policy's transient states are left out. The
    arguments are those of `transition_graph`.
    """
    from qrgap.display.graphs.drawing import draw

    return draw(*Request(model, policy, mdp, stock, max_stock).graph(IN_A_DRAWING))


def save_graph(
    model: Model,
    path: FilePath,
    policy: Wanted | None = None,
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
        from qrgap.display.graphs.drawing import draw
        from qrgap.display.plots.canvas import save_figure

        graph, subject = request.graph(IN_A_DRAWING)
        note = save_figure(draw(graph, subject), path)
    stocks, part = graph.stocks, "graph" if graph.facts()["whole"] else "window on the graph"
    return (
        f"The {part} of {subject} has {len(stocks) * len(model.all_phases):,} states, with stock "
        f"from {stocks[0]:,} to {stocks[-1]:,}. {note}"
    ).rstrip()

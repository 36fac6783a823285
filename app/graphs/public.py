"""`transition_graph`, `save_graph` and `plot_graph`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.graphs.formats import WRITERS, as_networkx
from qrgap.graphs.request import Ends, Limit, Request, WindowArgument
from qrgap.graphs.stock_rows import MOST_ARCS
from qrgap.graphs.subgraph import Subgraph
from qrgap.io.formats.documents import FIGURE_EXTENSIONS, check_extension
from qrgap.io.writing.atomic import FilePath, atomic_path, check_writable
from qrgap.policies.named import Wanted

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IN_MEMORY = Limit(1_000_000, "networkx")
IN_A_FILE = Limit(5_000_000, "a file")
IN_A_DRAWING = Limit(MOST_ARCS, "a drawing", only_for_mdp=True)
EXTENSIONS = (*WRITERS, *FIGURE_EXTENSIONS)


def transition_graph(
    model: AnySystem,
    policy: Wanted | None = None,
    *,
    mdp: bool = False,
    stock: Ends | None = None,
    max_stock: int | None = None,
    uniformized: bool = False,
    window: WindowArgument | None = None,
    likeliest: int | None = None,
) -> nx.MultiDiGraph:
    """Return a policy's chain, or the MDP, as a ``networkx.MultiDiGraph``.

    A node is a state that rests, such as (stock, phase). It has its variables, `recurrent`,
    `probability`, `relative_value` and `cost_rate`, and in a `Model` also `available`. An edge is
    an event and what follows it, with its `rate`, `event` and `cost`. Where the state is (stock,
    phase) it has `order` (in units) and `supplier`, and otherwise each action's steps by name.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
    policy : policy or name, optional
        By default the optimal one.
    mdp : bool
        Give each event an edge for every allowed action. `optimal` marks one of them.
    stock : (int or None, int or None), optional
        Short for ``window={"stock": ...}``.
    max_stock : int, optional
        The MDP's stock ceiling. By default a quarter above what the optimal policy needs.
    uniformized : bool
        Add each edge's `probability` at a tick of the graph's `uniform_rate`, and idle loops.
    window : mapping, optional
        Keep only the states in this window, and the edges among them. Each variable that is named
        has one value, or (lowest, highest) with None for an open end, as in
        ``{"stock": (1, 20), "phase": "available"}``.
    likeliest : int, optional
        Keep only this many states of the window: those with the highest probability.

    Returns
    -------
    networkx.MultiDiGraph

    Raises
    ------
    InputError
        If the graph would have more than a million edges. `save_graph` writes larger ones.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> graph = qrgap.transition_graph(model, qrgap.QRPolicy(q1=5, q2=20, r1=3))
    >>> graph[1, "unavailable"][20, "unavailable"][0]
    {'rate': 144.0, 'event': 'demand', 'order': 20, 'supplier': 'secondary', 'cost': 10.0}
    """
    request = Request(model, policy, mdp, stock, max_stock, uniformized, window, likeliest)
    return as_networkx(request.graph(IN_MEMORY)[0])


def plot_graph(
    model: AnySystem,
    policy: Wanted | None = None,
    *,
    mdp: bool = False,
    stock: Ends | None = None,
    max_stock: int | None = None,
    window: WindowArgument | None = None,
    likeliest: int | None = None,
    ax: Axes | None = None,
    width: float | str | None = None,
    captions: bool = True,
) -> Figure:
    """Draw a transition graph. A policy's transient states are left out.

    A run of stocks in every phase has a column per phase, and long runs of like states are
    merged. Any other graph has one variable across, and a row for each value of the others.

    Parameters
    ----------
    model, policy, mdp, stock, max_stock, window, likeliest
        As for `transition_graph`.
    ax, width, captions
        As for `plot_policy`. A drawing that needs more room shrinks as a whole, with its letters.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is too much to draw. `window` and `likeliest` keep a part.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> figure = qrgap.plot_graph(model, qrgap.QRPolicy(q1=5, q2=20, r1=3))
    """
    from qrgap.graphs.drawing import draw
    from qrgap.plots.sheets import place_of

    place = place_of(ax, width, captions)
    request = Request(model, policy, mdp, stock, max_stock, False, window, likeliest)
    return draw(*request.graph(IN_A_DRAWING), place, may_widen=ax is None and width is None)


def save_graph(
    model: AnySystem,
    path: FilePath,
    policy: Wanted | None = None,
    *,
    mdp: bool = False,
    stock: Ends | None = None,
    max_stock: int | None = None,
    uniformized: bool = False,
    window: WindowArgument | None = None,
    likeliest: int | None = None,
) -> str:
    """Write a transition graph.

    Parameters
    ----------
    path : path
        ``.graphml``, ``.gexf``, ``.dot`` and ``.json`` (node-link) are data, of up to 5 million
        edges. ``.svg``, ``.png`` and ``.pdf`` are the drawing of `plot_graph`.
    model, policy, mdp, stock, max_stock, uniformized, window, likeliest
        As for `transition_graph`.

    Returns
    -------
    str
        A description of what was written.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> written = qrgap.save_graph(model, "optimal.graphml")
    """
    request = Request(model, policy, mdp, stock, max_stock, uniformized, window, likeliest)
    extension = check_extension(path, EXTENSIONS)
    check_writable(path)
    note = ""
    if extension in WRITERS:
        part, subject = request.graph(IN_A_FILE)
        with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            file.writelines(WRITERS[extension](part))
    elif uniformized:
        raise InputError(
            "A drawing shows rates. For uniformized probabilities, write .graphml, .gexf, .dot "
            "or .json."
        )
    else:
        from qrgap.graphs.drawing import draw
        from qrgap.plots.canvas import save_figure

        part, subject = request.graph(IN_A_DRAWING)
        note = save_figure(draw(part, subject), path)
    return " ".join(filter(None, (_size_sentence(part, subject), part.notes, note)))


def _size_sentence(part: Subgraph, subject: str) -> str:
    """Return the number of states, with the span of the first variable if that is a number."""
    if part.whole:
        what = "graph"
    elif part.scattered:
        what = "likeliest part of the graph"
    else:
        what = "window on the graph"
    sentence = f"The {what} of {subject} has {len(part.cells):,} states"
    name, values = next(iter(part.graph.box.variables.items()))
    if not isinstance(values, range):
        return f"{sentence}."
    low, high = part.graph.box.numbers(part.cells[[0, -1]])[name].tolist()
    return f"{sentence}, with {printable(name)} from {low:,} to {high:,}."

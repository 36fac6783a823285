"""`transition_graph`, `save_graph` and `plot_graph`.

A `part` is the states of a graph that were asked for, and its `subject` is words for whose graph it
is, such as "the MDP".
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.graphs.formats import WRITERS, as_networkx
from qrgap.graphs.groups import GroupedGraph, Members
from qrgap.graphs.request import Ends, GroupBy, Limit, Request, WindowArgument
from qrgap.graphs.subgraph import Subgraph
from qrgap.io.formats.documents import FIGURE_EXTENSIONS, check_extension
from qrgap.io.writing.atomic import FilePath, atomic_path, check_writable, write_text
from qrgap.policies.named import Wanted

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IN_MEMORY = Limit(1_000_000, "networkx")
IN_A_FILE = Limit(5_000_000, "a file")
IN_A_DRAWING = Limit(1_000, "a drawing", only_for_mdp=True)
PAGE = ".html"
EXTENSIONS = (*WRITERS, *FIGURE_EXTENSIONS, PAGE)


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
    group_by: GroupBy | None = None,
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
    group_by : mapping or "auto", optional
        Make each node a group of recurring states. Each variable that is named has None, to keep
        its values apart, or the values at which its bands start, as in
        ``{"phase": None, "stock": [0, 1, 20]}``. Other variables are summed over. "auto" chooses at
        most 60 groups that show the policy. A group has its `probability` and its count of
        `states`. An edge has its `flow`, its `rate`, and each action's least, mean and largest
        quantity, such as `primary_min`, `primary_mean` and `primary_max`.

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
    request = Request(
        model, policy, mdp, stock, max_stock, uniformized, window, likeliest, group_by
    )
    return as_networkx(request.data(IN_MEMORY)[0])


def plot_graph(
    model: AnySystem,
    policy: Wanted | None = None,
    *,
    mdp: bool = False,
    stock: Ends | None = None,
    max_stock: int | None = None,
    window: WindowArgument | None = None,
    likeliest: int | None = None,
    group_by: GroupBy | None = None,
    ax: Axes | None = None,
    width: float | str | None = None,
    captions: bool = True,
) -> Figure:
    """Draw a transition graph. A policy's transient states are left out.

    A box is a state or a group, with the orders that are placed there. If there would be too many
    boxes to read, the states are grouped as by ``group_by="auto"``, and the drawing says how.

    Parameters
    ----------
    model, policy, mdp, stock, max_stock, window, likeliest, group_by
        As for `transition_graph`.
    ax, width, captions
        As for `plot_policy`. A drawing that needs more room shrinks as a whole, with its letters.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If an MDP has too much to draw. `window` and `likeliest` keep a part.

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
    request = Request(model, policy, mdp, stock, max_stock, False, window, likeliest, group_by)
    part, subject = request.graph(IN_A_DRAWING)
    members, may_widen = Members(part), ax is None and width is None
    return draw(members, subject, request.bands(members), place, may_widen).figure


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
    group_by: GroupBy | None = None,
    width: float | str | None = None,
    captions: bool = True,
) -> str:
    """Write a transition graph.

    Parameters
    ----------
    path : path
        ``.graphml``, ``.gexf``, ``.dot`` and ``.json`` (node-link) are data, of up to 5 million
        edges. ``.svg``, ``.png`` and ``.pdf`` are the drawing of `plot_graph`. ``.html`` is a
        page on which that drawing's groups open down to single states.
    model, policy, mdp, stock, max_stock, uniformized, window, likeliest, group_by
        As for `transition_graph`.
    width, captions
        As for `plot_graph`. They are only for a drawing.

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
    request = Request(
        model, policy, mdp, stock, max_stock, uniformized, window, likeliest, group_by
    )
    extension = check_extension(path, EXTENSIONS)
    check_writable(path)
    if extension not in FIGURE_EXTENSIONS and (width is not None or captions is not True):
        raise InputError(
            "A width and leaving out captions are for a drawing. Write .svg, .png or .pdf."
        )
    if extension in WRITERS:
        sentences = _write_data(request, path, extension)
    elif uniformized:
        raise InputError(
            "A drawing shows rates. For uniformized probabilities, write .graphml, .gexf, .dot "
            "or .json."
        )
    elif mdp and extension == PAGE:
        raise InputError("A page shows one policy. Leave out mdp, or write another format.")
    else:
        sentences = _write_drawing(request, path, extension, width, captions)
    return " ".join(filter(None, sentences))


def _write_data(request: Request, path: FilePath, extension: str) -> list[str]:
    """Write a data file, and return sentences on what it holds."""
    data, subject = request.data(IN_A_FILE)
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.writelines(WRITERS[extension](data))
    if isinstance(data, GroupedGraph):
        return [_size_sentence(data.part, subject), printable(data.sentence), data.part.notes]
    return [_size_sentence(data, subject), data.notes]


def _write_drawing(
    request: Request, path: FilePath, extension: str, width: float | str | None, captions: bool
) -> list[str]:
    """Write a drawing or a page, and return sentences on what it shows."""
    from qrgap.graphs.drawing import draw
    from qrgap.graphs.page import page_html
    from qrgap.plots.canvas import save_figure
    from qrgap.plots.sheets import place_of

    place = place_of(None, width, captions)
    part, subject = request.graph(IN_A_DRAWING)
    members = Members(part)
    drawing = draw(members, subject, request.bands(members), place, may_widen=width is None)
    sentences = [_size_sentence(part, subject), printable(drawing.grouping), part.notes]
    if extension != PAGE:
        return [*sentences, save_figure(drawing.figure, path)]
    write_text(path, page_html(drawing, subject, request.given_policy))
    return sentences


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

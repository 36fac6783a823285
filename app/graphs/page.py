"""One page on which a drawing's groups open down to single states. It needs no network.

The regret of a decision is its cost plus the optimum's relative value W where it leads, less the
same for the optimum's decision. Regrets times their frequencies add up to the policy's excess cost.

A *group* is a set of states that is drawn as one box, and those states are its *members*. A *cell*
is a state's number in a graph.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import jinja2
import numpy as np

from qrgap import __version__
from qrgap.ctmc.graph import Edges, Graph, among
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.states import State
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.graphs.contents import percent
from qrgap.graphs.drawing import Drawing
from qrgap.graphs.groups import OUTSIDE, GroupedGraph, actions_text, span_text
from qrgap.mdp.engines import engine_for
from qrgap.plots.canvas import image_source
from qrgap.policies.optimal import optimum_view, solve

# These keep a page to a few megabytes.
MOST_STATES, MOST_TRANSITIONS = 10_000, 50_000


class _Transition(NamedTuple):
    """A row of a state's table. The script reads the fields in this order."""

    event: str
    rate: float
    action: str
    target: State
    optimal_action: str | None = None  # Given if the policy is not the optimal one.
    regret: float | None = None


def _beside_the_optimum(system: AnySystem, policy: Policy) -> tuple[Graph, Graph]:
    """Return a policy's graph and the MDP's, whose cells and events are numbered alike."""
    # Regrets are then those of the model that has a price on lost units in place of the target.
    if record_of(system).fill_rate_target is not None:
        mixing = optimum_view(solve(system)).proof.mixing()
        system = system if mixing is None else mixing.model
    engine = engine_for(system)
    optimum = engine.run(policy).regrets().optimum
    graph = engine.run(policy).graph()  # The engine's ranges now hold both policies.
    upper = optimum.outcome.bounds.upper
    mdp = optimum.finite(upper, None)
    if mdp.ceiling is not None:
        mdp = optimum.finite(upper, max(mdp.ceiling, int(graph.box.variables["stock"][-1])))
    return graph, mdp.graph()


def _chosen_members(groups: GroupedGraph) -> Integers:
    """Return the members to list: each group's likeliest in turn, within the page's limits."""
    members = groups.members
    order = np.lexsort((-members.weight, groups.group))
    firsts = groups.state_counts.cumsum() - groups.state_counts
    ranks = np.arange(len(order)) - firsts[groups.group[order]]
    chosen = order[np.argsort(ranks, kind="stable")[:MOST_STATES]]

    def edge_count(count: int) -> int:
        return members.part.graph.most_edges(np.sort(members.cells[chosen[:count]]))

    fitting = bisect_right(range(1, len(chosen) + 1), MOST_TRANSITIONS, key=edge_count)
    return np.sort(chosen[: max(fitting, 1)])


def _all_taken(graph: Graph, cells: Integers) -> Edges:
    """Return the policy's edges from `cells`, by source and then by event."""
    edges = Edges._make(map(np.concatenate, zip(*graph.taken(cells), strict=True)))
    return edges.part(np.lexsort((edges.event_number, edges.source)))


def _action_texts(graph: Graph, edges: Edges) -> Iterator[str]:
    """Yield the actions of each edge."""
    return (actions_text(graph.actions, steps, steps) or "wait" for steps in edges.steps.tolist())


def _transitions(
    graph: Graph, mdp: Graph | None, states: list[State]
) -> dict[State, list[_Transition]]:
    """Return the transitions of each state, beside the optimum's if there is an `mdp`."""
    cells = graph.box.cells_of(states)
    edges = _all_taken(graph, cells[among(cells, graph.cells(graph.box.whole))])
    events = [graph.events[event] for event in edges.event.tolist()]
    columns = [
        events,
        edges.rate.tolist(),
        _action_texts(graph, edges),
        graph.box.states(edges.target),
    ]
    if mdp is not None:
        best = _all_taken(mdp, np.unique(edges.source))
        ours, theirs = (each.cost + _values(mdp, each.target) for each in (edges, best))
        columns += [_action_texts(mdp, best), np.maximum(ours - theirs, 0).tolist()]
    found = defaultdict(list)
    for source, *row in zip(graph.box.states(edges.source), *columns, strict=True):
        found[source].append(_Transition(*row))
    return found


def _values(mdp: Graph, cells: Integers) -> Floats:
    """Return the optimum's W at cells in any order."""
    distinct, index = np.unique(cells, return_inverse=True)
    return mdp.nodes(distinct).relative_value[index]


def _group_data(drawing: Drawing, groups: GroupedGraph) -> list[dict[str, object]]:
    """Return each group's figures, its edges, and its place in the drawing as shares of that."""
    graph, sums, moves = groups.part.graph, groups.sums, groups.members.moves
    edges = defaultdict(list)
    for source, target, move, least, largest, flow in zip(
        *(each.tolist() for each in (sums.source, sums.target, sums.move)),
        *(each.tolist() for each in (sums.least, sums.largest, sums.flow)),
        strict=True,
    ):
        action = actions_text(graph.actions, least, largest) or "wait"
        rate, end = flow / groups.weight[source], None if target == OUTSIDE else target
        edges[source].append([graph.events[moves[move].event], rate, action, end])
    figure = drawing.figure
    patches = {patch.get_gid(): patch for patch in figure.axes[0].patches}
    data: list[dict[str, object]] = []
    for group, bands in enumerate(groups.box.states(groups.cells)):
        place = patches[f"group-{group}"].get_window_extent()
        values = dict(zip(groups.box.variables, bands, strict=True))
        for name in values.keys() & groups.spans.keys():
            values[name] = span_text(*(int(end[group]) for end in groups.spans[name]))
        data.append(
            {
                "name": ", ".join(f"{name} {value}" for name, value in values.items()),
                "probability": float(groups.probability[group]),
                "count": int(groups.state_counts[group]),
                "place": place.transformed(figure.transFigure.inverted()).bounds,
                "edges": sorted(edges[group], key=lambda edge: str(edge[0])),
            }
        )
    return data


def page_html(drawing: Drawing, subject: str, policy: Policy | None) -> str:
    """Return the page of a drawing of `policy`, or of the optimal policy if that is None."""
    if (groups := drawing.groups) is None:
        raise InputError("No state in the window recurs, so the page is empty. Give a wider one.")
    members, part, record = groups.members, groups.part, record_of(groups.system)
    chosen = _chosen_members(groups)
    states = list(part.box.states(members.cells[chosen]))
    graph, mdp = (part.graph, None) if policy is None else _beside_the_optimum(part.system, policy)
    transitions = _transitions(graph, mdp, states)
    numbers = groups.group[chosen].tolist(), members.probability[chosen].tolist()
    listed = [
        {"values": state, "group": group, "probability": share, "transitions": transitions[state]}
        for state, group, share in zip(states, *numbers, strict=True)
    ]
    source = image_source(drawing.figure)  # This lays out the figure, and so places the boxes.
    data = {
        "variables": list(part.box.variables),
        "hasRegrets": mdp is not None,
        "groups": _group_data(drawing, groups),
        "states": listed,
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qrgap.graphs", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template("page.html").render(
        title=printable(
            f"{record.name}: {subject}" if record.name else f"Transitions of {subject}"
        ),
        source=source,
        inches=drawing.figure.get_figwidth(),
        notes=printable(part.notes),
        listed=len(chosen),
        recurring=len(members.cells),
        listed_share=percent(members.probability[chosen].sum()),
        has_price=record.fill_rate_target is not None,
        data=data,
        version=__version__,
    )

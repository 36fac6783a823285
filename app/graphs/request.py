"""From a user's arguments to a part of a graph, or to a refusal before any memory is taken.

A `Box` lists each state variable's values. A *cell* is a state's number in the box, and a
*position* is an index among one variable's values. A *window* keeps a range of each variable. A
*band* is a range of values that go into one group. A state *rests* if time may pass in it.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np

from qrgap.ctmc.graph import Box, Graph
from qrgap.ctmc.inputs.checks import shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem, family_of, record_of
from qrgap.graphs.auto_groups import auto_bands
from qrgap.graphs.groups import Bands, GroupedGraph, Members
from qrgap.graphs.subgraph import Subgraph
from qrgap.mdp.engines import engine_for
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.optimal import optimum_view, solve
from qrgap.policies.text.caveats import optimal_name, which_policy

Ends = tuple[int | None, int | None]  # The lowest and the highest value. None is an open end.
WindowArgument = Mapping[str, Ends | int | str | range | tuple[str | None, str | None]]
GroupBy = Mapping[str, Iterable[int | str] | None] | Literal["auto"]


class Limit(NamedTuple):
    """The most edges that a `medium`, such as "a file", takes."""

    edges: int
    medium: str
    only_for_mdp: bool = False  # A drawing groups a policy's states, however many they are.


@dataclass(frozen=True)
class Request:
    """Which graph a user asked for, and which part of it: the arguments of `transition_graph`.

    The graph is the chain of `policy`, by default the optimal one. With `mdp` it has every action,
    at stocks up to `max_stock`. `uniformized` adds idle loops and probabilities per tick. `stock`
    is the window on that variable, `likeliest` is how many of the window's most probable states to
    keep, and `group_by` has the values at which each variable's bands start.
    """

    model: AnySystem
    policy: Wanted | None = None
    mdp: bool = False
    stock: Ends | None = None
    max_stock: int | None = None
    uniformized: bool = False
    window: WindowArgument | None = None
    likeliest: int | None = None
    group_by: GroupBy | None = None

    def __post_init__(self) -> None:
        family_of(self.model)
        truth("uniformized", self.uniformized)
        if truth("mdp", self.mdp) and self.policy is not None:
            raise InputError("The MDP's graph holds every action, and no policy. Leave one out.")
        if self.max_stock is not None and not self.mdp:
            raise InputError(
                "A stock ceiling shapes the MDP, but this is one policy's graph. "
                "To see a part of it, give a stock window."
            )
        if self.likeliest is not None:
            vars(self)["likeliest"] = whole("likeliest", self.likeliest, 1)
        _whole_window(self.window, self.stock)
        if self.group_by is None:
            return
        if self.mdp:
            raise InputError(
                "Groups are weighted by one policy's probabilities, and the MDP's graph holds "
                "every action. Leave out mdp or group_by."
            )
        is_auto = isinstance(self.group_by, str) and self.group_by == "auto"
        if not is_auto and not (isinstance(self.group_by, Mapping) and self.group_by):
            raise InputError(
                f'group_by is {shown(self.group_by)}. Give "auto", or for each variable None or '
                'where its bands start, such as {"phase": None, "stock": [0, 1, 20]}.'
            )

    @cached_property
    def given_policy(self) -> Policy | None:
        """The policy that was asked for, or None for the optimal one."""
        if self.policy is None or self.policy == "optimal":
            return None
        return resolve(self.model, self.policy)

    def bands(self, members: Members) -> Bands | None:
        """Return the bands that `group_by` asks for, or None if it is None."""
        if self.group_by is None:
            return None
        if isinstance(self.group_by, str):
            return auto_bands(members) if len(members.cells) else None
        box = members.part.box
        return {name: _band_starts(box, name, each) for name, each in self.group_by.items()}

    def data(self, limit: Limit) -> tuple[Subgraph | GroupedGraph, str]:
        """Do as `graph` does, but return the groups if any were asked for."""
        if self.group_by is None:
            return self.graph(limit)
        part, subject = self.graph(limit._replace(only_for_mdp=True))
        members = Members(part)
        if not len(members.cells):
            raise InputError("No state in the window recurs, so it has no group. Give a wider one.")
        groups = GroupedGraph(members, self.bands(members) or {})
        if (edges := len(groups.sums.flow)) > limit.edges:
            raise LimitError(
                f"The {len(groups.cells):,} groups have {edges:,} edges, and the limit for "
                f"{limit.medium} is {limit.edges:,}. Give wider bands, or fewer variables."
            )
        return groups, subject

    def graph(self, limit: Limit) -> tuple[Subgraph, str]:
        """Return the part of the graph that was asked for, and a name such as "the MDP"."""
        graph, subject, model, notes = self._whole()
        notes = " ".join(filter(None, (notes, *record_of(model).assumptions)))
        window = _kept_positions(graph.box, _whole_window(self.window, self.stock))
        if not (states := graph.states(window)):
            raise InputError(
                f"The window holds no state that {'rests' if self.mdp else 'the policy reaches'}. "
                "Give a wider one."
            )
        uniformized = bool(self.uniformized)
        if self.likeliest is None or states <= self.likeliest:
            self._check(states, graph.most_edges(window), limit)
            return Subgraph(model, graph, graph.cells(window), uniformized, notes=notes), subject
        graph.cost  # noqa: B018  A graph too large to solve is refused before its cells are listed.
        cells = _likeliest(graph, graph.cells(window), self.likeliest)
        self._check(len(cells), graph.most_edges(cells), limit)
        return Subgraph(model, graph, cells, uniformized, scattered=True, notes=notes), subject

    def _whole(self) -> tuple[Graph, str, AnySystem, str]:
        """Return the graph before any window, its name, the model whose graph it is, and notes.

        For the MDP of a model with a fill rate target, the model returned is the *priced* one,
        which has a cost per lost unit in place of the target.
        """
        model, notes = self.model, ""
        if self.mdp:
            finite = optimum_view(solve(model)).finite_mdp(self.max_stock)
            subject = "the priced model's MDP" if finite.has_price else "the MDP"
            subject += f" with stock up to {finite.ceiling:,}" if finite.ceiling else ""
            return finite.graph(), subject, finite.system, " ".join(finite.notes)
        policy: Policy | None = self.given_policy
        if policy is None:
            optimal = optimum_view(solve(model))
            policy, subject, notes = optimal.policy, optimal_name(optimal), which_policy(optimal)
            if optimal.ranges is not None:
                notes = " ".join(optimal.ranges.sentences())
        else:
            subject = f"the rule {policy}" if isinstance(policy, QRPolicy) else "the given policy"
        return engine_for(model).run(policy).graph(), subject, model, notes

    def _check(self, states: int, edges: int, limit: Limit) -> None:
        """Refuse a part of this size if it is past the limit."""
        if self.uniformized:
            edges += states
        if max(edges, states) > limit.edges and (self.mdp or not limit.only_for_mdp):
            raise LimitError(
                f"The {'MDP' if self.mdp else 'policy'}'s graph has {states:,} states and up to "
                f"{edges:,} edges, and the limit for {limit.medium} is {limit.edges:,} "
                f"{'edges' if edges > limit.edges else 'of each'}. Give a narrower window, keep "
                "fewer of the likeliest states, or count in larger units, such as packs."
            )


def _band_starts(box: Box, name: str, starts: object) -> list[int] | None:
    """Return the positions among a variable's values at which its bands start."""
    if name not in box.variables:
        raise InputError(
            f"group_by names {shown(name)}, which is no variable. "
            + suggestion(name, box.variables)
        )
    if starts is None:
        return None
    where, values = f"The bands of {shown(name)}", box.variables[name]
    is_list = isinstance(starts, Iterable) and not isinstance(starts, str | bytes | Mapping)
    if not (given := list(cast("Iterable[object]", starts)) if is_list else []):
        raise InputError(
            f"{where} are {shown(starts)}. Give the values at which they start, such as "
            "[0, 1, 20], or None to keep each value apart."
        )
    if isinstance(values, range):
        order = [whole(f"The start of a band of {shown(name)}", start) for start in given]
        positions = [bisect_left(values, start) for start in order]
    else:
        for start in given:
            if start not in values:
                raise InputError(
                    f"{where} start at {shown(start)}, which the model lacks. "
                    + suggestion(start, values)
                )
        order = positions = [values.index(start) for start in given]
    if order != sorted(set(order)):
        raise InputError(f"{where} start at {shown(given)}. Give each once, in rising order.")
    return sorted({position for position in positions if position < len(values)})


def _likeliest(graph: Graph, cells: Integers, count: int) -> Integers:
    """Return the likeliest cells. Of equals, those that recur come first, and then the lowest."""
    nodes = graph.nodes(cells)
    return cells[np.sort(np.lexsort((~nodes.recurrent, -nodes.probability))[:count])]


def _whole_window(window: object, stock: object) -> dict[str, object]:
    """Return `window` with the `stock` window in it, having checked the form of both."""
    if window is not None and not isinstance(window, Mapping):
        raise InputError(
            f'window is {shown(window)}. Give values by variable, such as {{"stock": (1, 20)}}.'
        )
    wanted = dict(window or {})
    if stock is None:
        return wanted
    if not isinstance(stock, tuple | list) or len(stock) != 2:
        raise InputError(f"stock is {shown(stock)}. Give (lowest, highest), such as (1, 20).")
    if "stock" in wanted:
        raise InputError("The window on stock is given twice. Leave one out.")
    _checked_ends("stock", *stock)
    return wanted | {"stock": stock}


def _kept_positions(box: Box, wanted: Mapping[str, object]) -> dict[str, range]:
    """Return the positions among its values that are kept of each variable."""
    kept = box.whole
    for name, asked in wanted.items():
        if name not in box.variables:
            raise InputError(
                f"The window names {shown(name)}, which is no variable. "
                + suggestion(name, box.variables)
            )
        values, ends = box.variables[name], _ends_of(name, asked)
        kept[name] = (
            _positions_in_range(name, values, *ends)
            if isinstance(values, range)
            else _positions_in_labels(name, values, *ends)
        )
    return kept


def _ends_of(name: str, asked: object) -> tuple[object, object]:
    """Return the lowest and highest value of the window on one variable, as they were given."""
    if isinstance(asked, range) and asked.step == 1:
        return asked.start, asked.stop - 1
    if isinstance(asked, tuple | list) and len(asked) == 2:
        return asked[0], asked[1]
    if isinstance(asked, tuple | list | range | set):
        raise InputError(
            f"The window on {shown(name)} is {shown(asked)}. Give one value, or (lowest, highest)."
        )
    return asked, asked


def _checked_ends(name: str, low: object, high: object) -> Ends:
    """Return a window's ends as whole numbers in order, or refuse them."""
    name = shown(name)[1:-1]
    low = None if low is None else whole(f"The window's lowest {name}", low)
    least = -float("inf") if low is None else low
    return low, None if high is None else whole(f"The window's highest {name}", high, least)


def _positions_in_range(name: str, values: range, *ends: object) -> range:
    """Return the positions of the `values` from the lower to the upper of `ends`, inclusive."""
    low, high = _checked_ends(name, *ends)
    first = 0 if low is None else max(0, -((values.start - low) // values.step))
    stop = (
        len(values) if high is None else min(len(values), (high - values.start) // values.step + 1)
    )
    if stop <= first:
        name = shown(name)[1:-1]
        steps = f" in steps of {values.step}" if values.step > 1 else ""
        raise InputError(
            f"The {name} window holds no state: {name} runs from {values[0]} to {values[-1]}{steps}"
            ". Give a window that overlaps this."
        )
    return range(first, stop)


def _positions_in_labels(name: str, labels: tuple[str, ...], low: object, high: object) -> range:
    """Return the positions of the `labels` from `low` to `high`, inclusive."""
    for end in (low, high):
        if end is not None and end not in labels:
            raise InputError(
                f"The window has a {name} of {shown(end)}, which the model lacks. "
                + suggestion(end, labels)
            )
    first = 0 if low is None else labels.index(low)
    last = len(labels) - 1 if high is None else labels.index(high)
    if last < first:
        raise InputError(
            f"The window on {name} runs from {shown(low)} to {shown(high)}, which the model lists "
            "the other way round. Swap them."
        )
    return range(first, last + 1)

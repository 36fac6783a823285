"""A policy's chain with its recurring states in groups.

With π the stationary distribution, a group has the probability Σ π(s) of its states. An edge sums
the transitions from one group to another that have one event and one set of actions. Its flow is
Σ π(s)·rate, and its rate is that flow over its source's probability. The flows into and out of a
group balance, so the groups' probabilities are the stationary distribution of the grouped chain.

A `Box` lists each variable's values. A *cell* is a state's number in a box, a *position* is an
index among one variable's values, and a *band* is a run of positions. A *group* is the states that
share a band of every grouped variable. A *move* is an event with the actions that follow it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.graph import Box, Edges, among
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.graphs.subgraph import ON_NODES, EdgeBlock, Field, FieldColumns, Subgraph
from qrgap.io.writing.rows import set_apart

# By variable: the positions among its values at which bands start, or None to keep each apart.
Bands = Mapping[str, Sequence[int] | None]

OUTSIDE = -1  # In place of the group of a state that is left out.
# A recurring state's probability may underflow to 0, and a mean over its group must still exist.
_LEAST_WEIGHT = 1e-250
_LARGEST_CODE = 2**62  # `sorted_runs` packs each row into one int64, which must not overflow.


class GraphMove(NamedTuple):
    """An event and the actions that follow, by their indices in the graph's lists."""

    event: int
    actions: tuple[int, ...]


def sorted_runs(columns: Sequence[Integers]) -> tuple[Integers, Integers]:
    """Return the order that sorts the rows of `columns`, and where runs of equal rows start."""
    code = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values = column - column.min(initial=0)
        span = int(values.max(initial=0)) + 1
        if (int(code.max(initial=0)) + 1) * span > _LARGEST_CODE:
            code = np.unique(code, return_inverse=True)[1]
        code = code * span + values
    order = np.argsort(code, kind="stable")
    return order, np.flatnonzero(np.diff(code[order], prepend=-1))


def _run_numbers(order: Integers, starts: Integers) -> Integers:
    """Return the number of each row's run, given what `sorted_runs` returned."""
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.arange(len(starts)).repeat(np.diff(starts, append=len(order)))
    return numbers


class Members:
    """The states that go into groups: a policy's recurring ones, or all of an MDP's.

    Each array is by member. `weight` is the probability, raised to at least `_LEAST_WEIGHT`.
    """

    def __init__(self, part: Subgraph) -> None:
        self.part = part
        nodes = part.graph.nodes(part.cells)
        kept = slice(None) if part.graph.mdp else nodes.recurrent
        self.cells = part.cells[kept]
        self.probability, self.cost_rate = nodes.probability[kept], nodes.cost_rate[kept]
        self.weight = np.maximum(self.probability, _LEAST_WEIGHT)
        self.positions = part.box.positions(self.cells)
        self._move_numbers: dict[GraphMove, int] = {}

    @property
    def moves(self) -> list[GraphMove]:
        """The moves that `transitions` has met, by their numbers."""
        return list(self._move_numbers)

    def transitions(self) -> Iterator[tuple[Edges, Integers, Integers]]:
        """Yield blocks of the policy's edges, with each one's source as an index, and its move."""
        for edges in self.part.graph.taken(self.cells):
            acts = (edges.steps != 0).astype(np.int64)
            order, starts = sorted_runs([edges.event, *acts.T])
            numbers = []
            for first in order[starts]:
                move = GraphMove(
                    int(edges.event[first]), tuple(np.flatnonzero(acts[first]).tolist())
                )
                numbers.append(self._move_numbers.setdefault(move, len(self._move_numbers)))
            moves = np.array(numbers, np.int64)[_run_numbers(order, starts)]
            yield edges, self.cells.searchsorted(edges.source), moves


class FlowSums(NamedTuple):
    """Parallel arrays, by edge between groups. All after `highest` are sums weighted by flow.

    An action's *level* is the value, after all the actions, of the variable that it raises.
    """

    source: Integers  # A group's number.
    target: Integers  # Likewise, or OUTSIDE.
    move: Integers  # An index into `Members.moves`.
    least: Integers  # [edge, action]: of its quantity.
    largest: Integers
    lowest: Integers  # [edge, action]: of its level.
    highest: Integers
    flow: Floats
    cost: Floats
    quantity: Floats  # [edge, action]
    level: Floats
    squared_level: Floats

    def merged(self) -> FlowSums:
        """Return one edge for each source, target and move."""
        order, starts = sorted_runs([self.source, self.target, self.move])
        combiners: dict[str, np.ufunc] = {"largest": np.maximum, "highest": np.maximum}
        combiners |= dict.fromkeys(("source", "target", "move", "least", "lowest"), np.minimum)
        return FlowSums._make(
            combiners.get(name, np.add).reduceat(column[order], starts)
            for name, column in zip(self._fields, self, strict=True)
        )


def _band_names(values: range | tuple[str, ...], starts: Sequence[int]) -> tuple[str, ...]:
    """Return each band as LOW..HIGH, or as its one value. A range's own ends are left open."""
    names, is_open = [], isinstance(values, range)
    for start, stop in itertools.pairwise([*starts, len(values)]):
        low = "" if is_open and start == 0 else values[start]
        high = "" if is_open and stop == len(values) else values[stop - 1]
        names.append(str(values[start]) if stop - start == 1 else f"{low}..{high}")
    return tuple(names)


class GroupedGraph:
    """The groups of `members`, which must not be empty. It is written as a `Subgraph` is.

    Attributes
    ----------
    box, cells
        The grouped variables with their bands, and the cell of each group in that box.
    group
        The number of each member's group.
    """

    def __init__(self, members: Members, bands: Bands) -> None:
        self.members, self.part, self.system = members, members.part, members.part.system
        self.bands = bands
        variables = {}
        cells = np.zeros(len(members.cells), np.int64)
        for name, values in self.part.box.variables.items():
            if name not in bands:
                continue
            variables[name], places = values, members.positions[name]
            if (given := bands[name]) is not None:
                starts = sorted({0, *given})
                variables[name] = _band_names(values, starts)
                places = np.searchsorted(starts, places, side="right") - 1
            cells = cells * len(variables[name]) + places
        self.box = Box(variables)
        self._order, self._starts = sorted_runs([cells])
        self.cells = cells[self._order[self._starts]]
        self.group = _run_numbers(self._order, self._starts)
        self.state_counts = np.bincount(self.group)
        self.probability = np.bincount(self.group, members.probability)
        self.weight = np.bincount(self.group, members.weight)

    def group_at(self, cells: Integers) -> Integers:
        """Return the group of each state, or OUTSIDE."""
        members = self.members.cells
        index = np.minimum(members.searchsorted(cells), len(members) - 1)
        return np.where(among(cells, members), self.group[index], OUTSIDE)

    @cached_property
    def spans(self) -> dict[str, tuple[Integers, Integers]]:
        """The lowest and the highest value in each group, of each variable that is a number."""
        box, order, starts = self.part.box, self._order, self._starts
        return {
            name: (np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts))
            for name, values in box.numbers(self.members.cells[order]).items()
            if name not in box.labels
        }

    @cached_property
    def sums(self) -> FlowSums:
        """The edges from every group, those that lead outside included."""
        blocks = [self._block_sums(*block).merged() for block in self.members.transitions()]
        return FlowSums._make(map(np.concatenate, zip(*blocks, strict=True))).merged()

    def _block_sums(self, edges: Edges, sources: Integers, moves: Integers) -> FlowSums:
        """Return `edges` as edges between groups, not yet merged. `sources` index the members."""
        flow = self.members.weight[sources] * edges.rate
        ends = self.part.box.numbers(edges.target)
        levels = edges.steps.copy()
        for action, variable in enumerate(self.part.graph.raised):
            if variable is not None:
                levels[:, action] = ends[variable]
        return FlowSums(
            source=self.group[sources],
            target=self.group_at(edges.target),
            move=moves,
            least=edges.steps,
            largest=edges.steps,
            lowest=levels,
            highest=levels,
            flow=flow,
            cost=flow * edges.cost,
            quantity=flow[:, None] * edges.steps,
            level=flow[:, None] * levels,
            squared_level=flow[:, None] * levels * levels,
        )

    @property
    def group_by(self) -> str:
        """The grouping as ``--group-by`` takes it, with a semicolon between variables."""
        texts = []
        for name in self.box.variables:
            values, starts = self.part.box.variables[name], self.bands[name]
            if starts is None:
                texts.append(name)
            else:
                listed = ",".join(str(values[start]) for start in sorted(starts) or [0])
                texts.append(f"{name}={listed}")
        return "; ".join(texts)

    @property
    def sentence(self) -> str:
        """How the states are grouped."""
        count = f"{len(self.cells):,} {'group' if len(self.cells) == 1 else 'groups'}"
        return f"Its {len(self.members.cells):,} recurring states form {count}, by {self.group_by}."

    def facts(self) -> dict[str, object]:
        """Return the graph's own attributes."""
        return self.part.facts() | {"kind": "groups", "group_by": self.group_by}

    @cached_property
    def node_fields(self) -> list[Field]:
        """The attributes of a group. The grouped variables come first."""
        spans = [f"{name}_{end}" for name in self.spans for end in ("min", "max")]
        names = set_apart([*self.box.variables, *spans], (*ON_NODES, "states"), " (variable)")
        fields = [
            Field(name, str, values) if isinstance(values, tuple) else Field(name, int)
            for name, values in zip(names, self.box.variables.values(), strict=False)
        ]
        fields += [Field(name, int) for name in names[len(fields) :]]
        figures = [Field("states", int), Field("probability", float), Field("cost_rate", float)]
        return [*fields, *figures]

    def nodes(self) -> Iterator[tuple[Integers, FieldColumns]]:
        """Yield the groups' cells, with their attributes."""
        members = self.members
        cost_rate = np.bincount(self.group, members.weight * members.cost_rate) / self.weight
        columns: FieldColumns = [*self.box.numbers(self.cells).values()]
        columns += itertools.chain(*self.spans.values())
        yield self.cells, [*columns, self.state_counts, self.probability, cost_rate]

    @cached_property
    def edge_fields(self) -> list[Field]:
        """The attributes of an edge, in the order of the columns that `edges` yields."""
        graph = self.part.graph
        idle = ["idle"] if self.part.uniformized else []
        events = *set_apart(graph.events, idle, " (event)"), *idle
        fields = [Field("rate", float), Field("flow", float), Field("event", str, events)]
        for action in graph.actions:
            fields += [Field(f"{action}_min", int), Field(f"{action}_mean", float)]
            fields.append(Field(f"{action}_max", int))
        fields.append(Field("cost", float))
        if self.part.uniformized:
            fields.append(Field("probability", float))
        return fields

    def edges(self) -> Iterator[EdgeBlock]:
        """Yield the edges among the groups, with their attributes."""
        sums = FlowSums._make(column[self.sums.target != OUTSIDE] for column in self.sums)
        events = np.array([move.event for move in self.members.moves], np.int64)
        yield self._edge_block(sums, events[sums.move])
        if self.part.uniformized:
            yield self._idle_loops()

    def _idle_loops(self) -> EdgeBlock:
        """Return the loop of each group that fills its rates up to the uniform rate."""
        graph, groups = self.part.graph, np.arange(len(self.cells))
        leaving = np.bincount(self.sums.source, self.sums.flow, len(groups))
        zeros = (np.zeros((len(groups), *each.shape[1:]), each.dtype) for each in self.sums)
        loops = FlowSums._make(zeros)._replace(
            source=groups, target=groups, flow=graph.uniform_rate * self.weight - leaving
        )
        return self._edge_block(loops, np.full(len(groups), len(graph.events)))

    def _edge_block(self, sums: FlowSums, events: Integers) -> EdgeBlock:
        """Return edges between groups as a file holds them, given each one's event."""
        graph, rate = self.part.graph, sums.flow / self.weight[sums.source]
        divisor = np.where(sums.flow > 0, sums.flow, 1.0)
        means = np.clip(sums.quantity / divisor[:, None], sums.least, sums.largest)
        columns: FieldColumns = [rate, rate * self.probability[sums.source], events]
        columns += itertools.chain(*zip(sums.least.T, means.T, sums.largest.T, strict=True))
        columns.append(sums.cost / divisor)
        if self.part.uniformized:
            columns.append(rate / graph.uniform_rate)
        words = self.edge_fields[2].words
        done = [
            actions_text(graph.actions, *each)
            for each in zip(sums.least.tolist(), sums.largest.tolist(), strict=True)
        ]
        kinds = (f"{words[event]}, {text}" for event, text in zip(events, done, strict=True))
        labels = (
            f"{r:g}: {text}" if text else f"{r:g}" for r, text in zip(rate, done, strict=True)
        )
        ends = self.cells[sums.source], self.cells[sums.target]
        return EdgeBlock(*ends, rate, columns, kinds, labels)


def actions_text(actions: Sequence[str], least: Sequence[int], largest: Sequence[int]) -> str:
    """Return the actions that are taken, each with its least and largest quantity."""
    return ", ".join(
        f"{name} {span_text(low, high)}"
        for name, low, high in zip(actions, least, largest, strict=True)
        if high
    )


def span_text(low: int, high: int) -> str:
    """Return one number, or a range such as "2–19" or "−3 to 5"."""
    between = " to " if low < 0 else "–"
    text = f"{low:,}" if low == high else f"{low:,}{between}{high:,}"
    return text.replace("-", "−")

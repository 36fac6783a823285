"""What a diagram shows: a box for each group in rows and columns, its words, and the arrows.

A *group* is a set of states, drawn as one box. A *band* is the range of a variable's values that a
group covers. A *flow* is how often a transition happens per unit of time. An action's *level* is
the value to which it raises a variable. A *phase* is a state of the primary supplier.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.record import PhaseRates
from qrgap.ctmc.systems.kinds import record_of
from qrgap.graphs.groups import OUTSIDE, GroupedGraph, span_text

_MOST_RATES = 4  # Above one column.
_MOST_ORDERED_COLUMNS = 6  # With at most this many columns, every order is tried.
_ARROWS_PER_BOX = 3  # With more than this on average, only the main arrows are drawn.
_LEAST_SHARE = 0.003  # Of the flow out of its source, for one of the main arrows.
_RARELY = 0.1  # If a mean is this near an end of its range, nine in ten quantities are that end.
_NO_BREAK = "\N{NO-BREAK SPACE}"
_NARROW_SPREAD = 0.05  # A level with no larger coefficient of variation is "about" its mean.


class BoxLine(NamedTuple):
    """Words in a box: an event, or else an `action` that follows the event above."""

    text: str
    action: str | None = None


class Arrow(NamedTuple):
    """Edges between two groups, named by their rarest action, or else by their event."""

    source: int
    target: int
    is_action: bool
    name: str


def percent(share: float, digits: int = 3) -> str:
    """Return a probability in short. One that is above 0 never reads as 0, nor one below 1 as 1."""
    if share < 1e-5:
        return "<0.001%" if share else "0"
    text = f"{float(f'{100 * share:.{digits}g}'):g}%"
    return f">{100 - 10 ** (2 - digits):g}%" if text == "100%" and share < 1 - 1e-9 else text


def _rate_lines(phase: PhaseRates) -> list[str]:
    """Return the text above a phase's column."""
    lines = [f"demand: {number(phase.demand, 6)}"]
    if phase.expiry:
        lines.append(f"expiry: {number(phase.expiry, 6)} × stock")
    changes = [f"to {to}: {number(rate, 6)}" for to, rate in phase.changes.items()]
    lines += changes[:_MOST_RATES]
    if len(changes) > _MOST_RATES:
        lines.append(f"and {len(changes) - _MOST_RATES} more")
    if not phase.available:
        lines.append("primary supplier down")
    return lines


class Contents:
    """One variable's bands are the rows, from the lowest. A column fixes all the other variables.

    Attributes
    ----------
    main
        The variable whose bands are the rows.
    row, column
        The place of each group's box.
    flows
        The flow along each arrow that is drawn.
    left_out
        The number of arrows that are not drawn.
    """

    def __init__(self, groups: GroupedGraph) -> None:
        self.groups, self._graph = groups, groups.part.graph
        self._bands = groups.box.positions(groups.cells)
        self.main = max(
            self._bands, key=lambda name: (name in groups.spans, len(np.unique(self._bands[name])))
        )
        self.row = np.unique(self._bands[self.main], return_inverse=True)[1]
        every = self._all_arrows()
        self.flows = every
        if len(every) > _ARROWS_PER_BOX * len(groups.cells):
            self.flows = _main_arrows(every)
        self.left_out = len(every) - len(self.flows)
        others = [bands for name, bands in self._bands.items() if name != self.main]
        keys = np.column_stack([np.zeros_like(self.row), *others])
        self.column = self._ordered(np.unique(keys, axis=0, return_inverse=True)[1].ravel())

    def _all_arrows(self) -> dict[Arrow, float]:
        """Return the flow along every arrow between two different groups."""
        sums = self.groups.sums
        moves, flows = self.groups.members.moves, defaultdict[Arrow, float](float)
        frequencies = (sums.flow @ (sums.largest > 0)).tolist()  # Of each action.
        edges = (each.tolist() for each in (sums.source, sums.target, sums.move, sums.flow))
        for source, target, move, flow in zip(*edges, strict=True):
            event, actions = moves[move]
            name = self._graph.events[event]
            if actions:
                name = self._graph.actions[min(actions, key=frequencies.__getitem__)]
            if target not in (source, OUTSIDE):
                flows[Arrow(source, target, bool(actions), name)] += flow
        return flows

    def _ordered(self, columns: Integers) -> Integers:
        """Return the columns in the order that keeps arrows shortest. Ties keep the given order."""
        count = int(columns.max()) + 1
        # Columns of numbers alone read best in rising order.
        if count > _MOST_ORDERED_COLUMNS or not self.groups.part.box.labels:
            return columns
        ends = columns[np.array([arrow[:2] for arrow in self.flows], np.int64).reshape(-1, 2)]
        orders = map(np.array, itertools.permutations(range(count)))
        best: Integers = min(orders, key=lambda places: (np.diff(places[ends]) ** 2).sum())
        return best[columns]

    def not_taken(self) -> list[tuple[int, int]]:
        """Return the pairs of an MDP's states between which lies a choice that is not taken."""
        pairs: set[tuple[int, int]] = set()
        cells = self.groups.members.cells
        for edges in self._graph.edges(cells, cells) if self._graph.mdp else ():
            ends = (
                self.groups.group_at(end[~edges.chosen]) for end in (edges.source, edges.target)
            )
            pairs.update(zip(*(end.tolist() for end in ends), strict=True))
        return sorted((one, other) for one, other in pairs if other not in (one, OUTSIDE))

    def _value_text(self, name: str, groups: list[int]) -> str:
        """Return the values that a variable takes in some groups, which share its band."""
        if name in self.groups.spans:
            lowest, highest = self.groups.spans[name]
            return span_text(int(lowest[groups].min()), int(highest[groups].max()))
        return str(self.groups.box.variables[name][self._bands[name][groups[0]]])

    def title(self, group: int) -> str:
        """Return the main variable with its values in a group."""
        return f"{self.main} {self._value_text(self.main, [group]).replace(' ', _NO_BREAK)}"

    def other_values(self, group: int) -> str:
        """Return the values in a group of a second number that is summed over, if they are few.

        With a lead time, they say whether an order is in transit.
        """
        others = [name for name in self.groups.spans if name != self.main]
        if len(others) != 1 or others[0] in self._bands:
            return ""
        own = self._value_text(others[0], [group])
        every = self._value_text(others[0], list(range(len(self.row))))
        return "" if own == every else f"{others[0]}: {own}"

    def heading(self, column: int) -> list[str]:
        """Return the lines above a column: names, such as a phase's, and then numbers."""
        groups = np.flatnonzero(self.column == column).tolist()
        others = [name for name in self._bands if name != self.main]
        names = [self._value_text(name, groups) for name in others if name not in self.groups.spans]
        for name in others:
            if name in self.groups.spans:
                names.append(f"{name}: {self._value_text(name, groups)}")
        return names

    def rates(self, column: int) -> list[str]:
        """Return the rates of a column's phase, if the state is only a stock and a phase."""
        phases = record_of(self.groups.system).phase_rates
        heading = self.heading(column)
        if not self._graph.one_order or not heading or heading[0] not in phases:
            return []
        return _rate_lines(phases[heading[0]])

    def lines(self, group: int) -> list[BoxLine]:
        """Return each event after which the policy acts in a group, and then those actions."""
        sums, moves = self.groups.sums, self.groups.members.moves
        own = np.flatnonzero(sums.source == group)
        events = np.array([moves[move].event for move in sums.move[own]])
        lines = []
        for event in np.unique(events).tolist():
            edges = own[events == event]
            actions = np.flatnonzero(sums.largest[edges].any(axis=0)).tolist()
            if actions:
                lines.append(BoxLine(f"after {self._graph.events[event]}:"))
            for action in actions:
                lines.append(BoxLine(self._action_text(edges, action), self._graph.actions[action]))
        return lines

    def _action_text(self, edges: Integers, action: int) -> str:
        """Return an action's line, such as "primary 2–19, up to 20 (40%)".

        It has the sizes on `edges`, the level, and the share of their flow on which it is taken.
        """
        sums = self.groups.sums
        acting = edges[sums.largest[edges, action] > 0]
        least, largest = sums.least[acting, action].min(), sums.largest[acting, action].max()
        text = f"{self._graph.actions[action]} {span_text(least, largest)}"
        if not (flow := sums.flow[acting].sum()):
            return text
        mean = sums.quantity[acting, action].sum() / flow
        level = sums.level[acting, action].sum() / flow
        variance = max(0.0, sums.squared_level[acting, action].sum() / flow - level**2)
        is_fixed = sums.lowest[acting, action].min() == sums.highest[acting, action].max()
        # A level says nothing new if it equals the quantity, as for an order in transit.
        is_news = abs(level - mean) >= 0.5
        rounded = span_text(round(level), round(level))
        if is_fixed and (is_news or least < largest):
            text += f", up{_NO_BREAK}to{_NO_BREAK}{rounded}"
        elif is_news and math.sqrt(variance) <= _NARROW_SPREAD * abs(level):
            text += f", up{_NO_BREAK}to about{_NO_BREAK}{rounded}"
        elif least < largest and min(mean - least, largest - mean) <= _RARELY:
            text += f", mostly{_NO_BREAK}{round(mean):,}"
        if len(acting) < len(edges):
            text += f" ({percent(min(flow / sums.flow[edges].sum(), 1 - 1e-8), 2)})"
        return text


def _main_arrows(flows: dict[Arrow, float]) -> dict[Arrow, float]:
    """Return the largest arrow of each name, overall and out of each group, and into each."""
    leaving = defaultdict[int, float](float)
    for arrow, flow in flows.items():
        leaving[arrow.source] += flow
    largest: dict[tuple[object, ...], Arrow] = {}
    for arrow in sorted(flows, key=flows.__getitem__):
        largest["anywhere", arrow.is_action, arrow.name] = arrow
        largest["into", arrow.target] = arrow
        if flows[arrow] >= _LEAST_SHARE * leaving[arrow.source]:
            largest["out of", arrow.source, arrow.is_action, arrow.name] = arrow
    return {arrow: flows[arrow] for arrow in largest.values()}

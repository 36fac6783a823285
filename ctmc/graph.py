"""A policy's chain, or the MDP, as a graph in the system's own names.

A node is a state in which time passes. An edge is an event together with what the controller then
does, so two events between the same states are two edges, and an event that an action undoes is a
loop. Edges come a block at a time, so that they never have to fit in memory.

The *box* holds every combination of the variables' values, and a *cell* is the number of one. A
*position* is a value's index in its variable's range.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers

BLOCK = 20_000  # About this many edges are held at once.

Window = Mapping[str, range]  # For every variable, the positions that are kept.


@dataclass(frozen=True)
class Box:
    """Each variable's range, or its labels. Cells are numbered with the last running fastest."""

    variables: Mapping[str, range | tuple[str, ...]]

    @property
    def whole(self) -> dict[str, range]:
        """The window that keeps every position."""
        return {name: range(len(values)) for name, values in self.variables.items()}

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The values of each variable whose values are names."""
        return {name: each for name, each in self.variables.items() if isinstance(each, tuple)}

    def positions(self, cells: Integers) -> dict[str, Integers]:
        """Return where each variable stands among its values."""
        lengths, cells = list(map(len, self.variables.values())), cells.astype(np.int64, copy=False)
        return {
            name: cells // math.prod(lengths[index + 1 :]) % lengths[index]
            for index, name in enumerate(self.variables)
        }

    def numbers(self, cells: Integers) -> dict[str, Integers]:
        """Return each variable's value, or the index of its label."""
        found = self.positions(cells)
        for name, values in self.variables.items():
            if isinstance(values, range):
                found[name] = values.start + values.step * found[name]
        return found

    def cells_of(self, states: Iterable[tuple[int | str, ...]]) -> Integers:
        """Return the cells of states as users see them."""
        cells = []
        for state in states:
            cell = 0
            for values, value in zip(self.variables.values(), state, strict=True):
                cell = cell * len(values) + values.index(value)  # type: ignore[arg-type]
            cells.append(cell)
        return np.array(cells, np.int64)

    def states(self, cells: Integers) -> Iterator[tuple[int | str, ...]]:
        """Yield the states as users see them."""
        found = self.positions(cells)
        columns = (map(each.__getitem__, found[n].tolist()) for n, each in self.variables.items())
        return zip(*columns, strict=True)


class Nodes(NamedTuple):
    """Parallel arrays, by state."""

    recurrent: Flags
    probability: Floats
    relative_value: Floats
    cost_rate: Floats


class Edges(NamedTuple):
    """Parallel arrays, by edge."""

    source: Integers  # A cell.
    target: Integers
    event: Integers  # An index into `Graph.events`.
    event_number: Integers  # Tells apart the events of one state, whose names may repeat.
    rate: Floats
    steps: Integers  # [edge, action]: in units, where a step is a pack
    cost: Floats
    chosen: Flags  # Whether the policy takes it.

    def part(self, kept: Flags | Integers | slice) -> Edges:
        """Return the edges that `kept` picks out."""
        return Edges._make(field[kept] for field in self)


class Graph(Protocol):
    """A whole graph. Every list of cells that it takes or returns is in rising order."""

    @property
    def box(self) -> Box: ...

    @property
    def events(self) -> tuple[str, ...]: ...

    @property
    def actions(self) -> tuple[str, ...]: ...

    @property
    def raised(self) -> tuple[str | None, ...]:
        """The first variable that each action raises, or None if it raises none."""
        ...

    @property
    def mdp(self) -> bool:
        """Whether every allowed choice has an edge. The policy is then an optimal one."""
        ...

    @property
    def one_order(self) -> bool:
        """Whether the state is (stock, phase), and at most one action follows an event."""
        ...

    @property
    def cost(self) -> float:
        """The policy's average cost."""
        ...

    @property
    def uniform_rate(self) -> float:
        """Λ, the rate of the clock that uniformizes the graph."""
        ...

    def states(self, window: Window) -> int:
        """Return the number of nodes in a window."""
        ...

    def cells(self, window: Window) -> Integers:
        """Return the cells of the nodes in a window."""
        ...

    def most_edges(self, kept: Window | Integers) -> int:
        """Return a bound on the edges among a window's nodes or some cells, without listing any."""
        ...

    def nodes(self, cells: Integers) -> Nodes:
        """Return the figures of the nodes at `cells`."""
        ...

    def available(self, cells: Integers) -> Flags | None:
        """Return whether the primary supplier delivers, if the system has such a thing."""
        ...

    def leaving(self, cells: Integers) -> Floats:
        """Return the total rate of events."""
        ...

    def taken(self, cells: Integers) -> Iterator[Edges]:
        """Yield the policy's edges from `cells`, wherever they lead."""
        ...

    def edges(self, cells: Integers, ends: Integers) -> Iterator[Edges]:
        """Yield the edges from `cells` to `ends`, and perhaps to elsewhere.

        Unless the graph is `one_order`, all those of one state come in one block.
        """
        ...


def among(cells: Integers, kept: Integers) -> Flags:
    """Return which of `cells` are in `kept`, which is in rising order and not empty."""
    found: Flags = kept[np.minimum(np.searchsorted(kept, cells), len(kept) - 1)] == cells
    return found


def blocks(weights: Integers | Floats) -> Iterator[slice]:
    """Split a list into slices that weigh about `BLOCK` each."""
    totals = np.cumsum(weights) // BLOCK
    cuts = [0, *(1 + np.flatnonzero(totals[1:] != totals[:-1])).tolist(), len(weights)]
    return map(slice, cuts, cuts[1:])

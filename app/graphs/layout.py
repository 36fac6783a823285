"""What a drawing over the variables shows: a place for each state, and the arrows between."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.graph import among
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.graphs.view import View
from qrgap.plots.canvas import plain

MOST_STATES, MOST_ROWS, MOST_ARROWS = 1_000, 200, 5_000
NOT_TAKEN, OUTSIDE = (-1,), -1

# What an arrow stands for: (0, event) if no action follows, (1, *actions), or NOT_TAKEN.
Kind = tuple[int, ...]


class Arrow(NamedTuple):
    """Its ends are indices of drawn states. The target may be OUTSIDE."""

    kind: Kind
    source: int
    target: int


class Layout(NamedTuple):
    """Only the values that occur get a place, so neither direction is to scale."""

    across: str
    column: Integers  # [state]
    row: Integers
    columns: list[str]
    rows: list[str]


def check_count(what: str, count: int, limit: int) -> None:
    """Refuse a drawing that needs more of something than its limit."""
    if count > limit:
        raise LimitError(
            f"The drawing needs at least {count:,} {what}, and the limit is {limit:,}. Give a "
            "narrower window, keep fewer of the likeliest states, or write a data file such as "
            ".graphml."
        )


def arrows_of(view: View, cells: Integers) -> list[Arrow]:
    """Return the distinct arrows from `cells`. Only those that are taken may lead outside."""
    graph, found = view.graph, set()
    for edges in itertools.chain(
        graph.taken(cells), graph.edges(cells, cells) if graph.mdp else ()
    ):
        target = np.where(among(edges.target, cells), cells.searchsorted(edges.target), OUTSIDE)
        columns = cells.searchsorted(edges.source), target, edges.event, edges.chosen, edges.steps
        for start, end, event, chosen, steps in zip(*(c.tolist() for c in columns), strict=True):
            acts = [index for index, n in enumerate(steps) if n]
            if chosen:
                found.add(Arrow((1, *acts) if acts else (0, event), start, end))
            elif end != OUTSIDE:
                found.add(Arrow(NOT_TAKEN, start, end))
        check_count("arrows", len(found), MOST_ARROWS)
    return sorted(found)


def layout_of(view: View, cells: Integers) -> Layout:
    """Lay the variable with the most values across."""
    box = view.graph.box
    places = box.positions(cells)
    across = max(places, key=lambda name: len(np.unique(places[name])))

    def text(name: str, place: int) -> str:
        value = box.variables[name][place]
        return plain(value, 16) if isinstance(value, str) else f"{value:,}"

    values, column = np.unique(places.pop(across), return_inverse=True)
    keys = list(zip(*(each.tolist() for each in places.values()), strict=True)) or [()] * len(cells)
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    check_count("rows", len(numbers), MOST_ROWS)
    rows = [
        ", ".join(f"{plain(n, 22)} = {text(n, p)}" for n, p in zip(places, key, strict=True))
        for key in numbers
    ]
    row = np.array([numbers[key] for key in keys])
    return Layout(across, column, row, [text(across, each) for each in values.tolist()], rows)

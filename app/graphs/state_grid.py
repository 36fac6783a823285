"""Any graph, drawn over its variables: one runs across, and each row fixes all the others.

Only the values that occur get a place, so neither direction is to scale. Lengths are in inches.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from qrgap.ctmc.graph import Box, Graph, among
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.graphs.subgraph import Subgraph
from qrgap.plots.canvas import FONT, Style, plain
from qrgap.plots.palette import action_colours, event_colours

_MOST_STATES, _MOST_ROWS, _MOST_ARROWS, _MOST_KEYS = 1_000, 200, 5_000, 12
_WIDEST = 14.0  # Past this, the columns move closer together.
_LEAST_LABELLED = 0.17  # A circle with a smaller radius has no room for its probability.
_CROWD = 20  # More arrows of one kind are drawn faintly, so that a rare kind shows through.
_OUTSIDE = -1  # In place of an arrow's target, if that is not drawn.
_DASHES = "-", (0, (4, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.2, 1.2, 1.2))
_SHADES = LinearSegmentedColormap.from_list("shares", ["#FFFFFF", "#F2B134"])


class _Kind(NamedTuple):
    """What an arrow stands for: an event that no action follows, or the actions after any event."""

    is_taken: bool
    actions: tuple[str, ...] = ()
    event: str = ""


def _check_count(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise LimitError(
            f"The drawing needs at least {count:,} {what}, and the limit is {limit:,}. Give a "
            "narrower window, keep fewer of the likeliest states, or write a data file such as "
            ".graphml."
        )


def _arrows_by_kind(graph: Graph, cells: Integers) -> dict[_Kind, list[tuple[int, int]]]:
    """Return the ends of the distinct arrows from `cells`, as indices into those.

    Only an arrow that is taken may lead outside.
    """
    arrows: dict[_Kind, set[tuple[int, int]]] = defaultdict(set)
    alternatives = graph.edges(cells, cells) if graph.mdp else ()
    for edges in itertools.chain(graph.taken(cells), alternatives):
        targets = np.where(among(edges.target, cells), cells.searchsorted(edges.target), _OUTSIDE)
        columns = cells.searchsorted(edges.source), targets, edges.event, edges.chosen, edges.steps
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for source, target, event, is_taken, steps in rows:
            if is_taken:
                actions = tuple(itertools.compress(graph.actions, steps))
                kind = _Kind(True, actions, "" if actions else graph.events[event])
                arrows[kind].add((source, target))
            elif target != _OUTSIDE:
                arrows[_Kind(False)].add((source, target))
        _check_count("arrows", sum(map(len, arrows.values())), _MOST_ARROWS)
    return {kind: sorted(arrows[kind]) for kind in sorted(arrows)}


def _line_of(name: str, colours: Mapping[str, str]) -> Style:
    """Return the colour of an event or action, with dashes if an earlier one has that colour."""
    alike = [other for other, colour in colours.items() if colour == colours[name]]
    return {"color": colours[name], "linestyle": _DASHES[alike.index(name) % len(_DASHES)]}


def _look_of(graph: Graph, kind: _Kind) -> tuple[str, Style]:
    """Return the label and the line of a kind of arrow. They are the same for every policy."""
    if not kind.is_taken:
        return "choice that is not taken", {"color": "#CCCCCC", "linewidth": 0.5, "zorder": 1}
    if not kind.actions:
        line = _line_of(kind.event, event_colours(graph.events))
        return plain(kind.event, 36), line | {"linewidth": 0.8, "zorder": 2}
    *earlier, last = kind.actions
    line = _line_of(last, action_colours(graph.actions))
    if earlier:
        pattern = sum(map(graph.actions.index, earlier)) % (len(_DASHES) - 1)
        line["linestyle"] = _DASHES[1 + pattern]
    label = f"event, then {plain(' and '.join(kind.actions), 36)}"
    return label, line | {"linewidth": 1.6, "zorder": 3}


def _route(start: Floats, end: Floats, bend: float, radius: float, room: float) -> Floats:
    """Return points along a bow to the left of the way from one circle to another, or a loop."""
    t, way = np.linspace(0, 1, 120)[:, None], end - start
    if length := float(np.hypot(*way)):
        height = bend * room * length / (length + 1.2 * room)
        points = start + t * way + np.array([-way[1], way[0]]) / length * height * 4 * t * (1 - t)
    else:
        size, angle = (0.6 * radius + 0.04) * (0.7 + bend / 2), 2 * np.pi * t
        points = start + [0, radius / 2] + size * np.hstack([np.sin(angle), 1 - np.cos(angle)])
    is_clear = np.minimum(np.hypot(*(points - start).T), np.hypot(*(points - end).T)) > radius
    kept: Floats = points[is_clear] if is_clear.sum() > 2 else points[40:80]
    return kept


def _arrowhead(route: Floats, size: float) -> Floats:
    """Return the corners of the triangle at the end of a route."""
    way = (route[-1] - route[-3]) / np.hypot(*(route[-1] - route[-3]))
    base, side = route[-1] - size * way, 0.35 * size * np.array([-way[1], way[0]])
    return np.array([route[-1], base + side, base - side])


def _value_text(box: Box, variable: str, position: int) -> str:
    value = box.variables[variable][position]
    return plain(value, 16) if isinstance(value, str) else f"{value:,}"


def _rows(box: Box, cells: Integers, across: str) -> tuple[Integers, list[str]]:
    """Return the row of each state, and each row's label: the variables other than `across`."""
    others = {name: each for name, each in box.positions(cells).items() if name != across}
    if not others:
        return np.zeros(len(cells), np.int64), [""]
    distinct, rows = np.unique(np.column_stack(list(others.values())), axis=0, return_inverse=True)
    _check_count("rows", len(distinct), _MOST_ROWS)
    labels = [
        ", ".join(
            f"{plain(name, 22)} = {_value_text(box, name, position)}"
            for name, position in zip(others, positions, strict=True)
        )
        for positions in distinct.tolist()
    ]
    return rows.ravel(), labels


def drawn_cells(part: Subgraph) -> Integers:
    """Return all of an MDP's states in the part, or a policy's recurrent ones."""
    return part.cells if part.graph.mdp else part.cells[part.graph.nodes(part.cells).recurrent]


class StateGrid:
    """Where each state and arrow goes, and how to draw them. It fills `width` if it can."""

    def __init__(self, part: Subgraph, width: float) -> None:
        self._graph, box, cells = part.graph, part.graph.box, drawn_cells(part)
        _check_count("states", len(cells), _MOST_STATES)
        self._shares = part.graph.nodes(cells).probability
        positions = box.positions(cells)
        self._across = max(positions, key=lambda name: len(np.unique(positions[name])))
        values, columns = np.unique(positions[self._across], return_inverse=True)
        self._column_labels = [_value_text(box, self._across, each) for each in values.tolist()]
        rows, self._row_labels = _rows(box, cells, self._across)
        self._arrows = _arrows_by_kind(part.graph, cells)

        self.notes = []
        if not part.whole:
            share = self._shares.sum()
            self.notes.append(f"{len(cells):,} of its states, which take {share:.1%} of the time.")
        if any(target == _OUTSIDE for ends in self._arrows.values() for _, target in ends):
            self.notes.append("A short arrow leads to a state that is not drawn.")

        column_count, row_count = len(self._column_labels), len(self._row_labels)
        beside = 0.2 + 0.062 * max(map(len, self._row_labels))
        step = float(np.clip((width - beside - 0.5) / column_count, 0.62, 1.3))
        if step * column_count >= _WIDEST:
            step = max(min(0.12, _WIDEST / column_count), 9 / column_count)
        self._column_step, self._row_step = step, float(np.clip(9 / row_count, 0.3, 1.3))
        self._radius = min(0.19, 0.3 * step, 0.28 * self._row_step)
        self._centres = np.column_stack([columns * step, rows * self._row_step])
        if self._radius < _LEAST_LABELLED:
            beside += 0.75  # For the colour bar.
        self.label_room = beside, 0.5
        self.x_limits = -step / 2 - 0.15, (column_count - 0.5) * step + 0.15
        self.y_limits = -0.6 * self._row_step, (row_count - 0.4) * self._row_step

    def draw(self, axes: Axes) -> list[Artist]:
        """Draw the graph, and return the entries of its legend."""
        entries: list[Artist] = []
        for number, kind in enumerate(self._arrows):
            label, line = _look_of(self._graph, kind)
            self._draw_arrows(axes, kind, number, line)
            entries.append(Line2D([], [], label=label, **line))
        if (more := len(entries) - _MOST_KEYS) > 0:
            entries[_MOST_KEYS:] = [Line2D([], [], linestyle="", label=f"and {more} more")]
        self._draw_states(axes)
        labels = self._column_labels
        every = math.ceil((0.075 * max(map(len, labels)) + 0.15) / self._column_step)
        columns, rows = np.arange(0, len(labels), every), np.arange(len(self._row_labels))
        axes.set_xticks(self._column_step * columns, labels[::every], size=FONT - 1)
        axes.set_yticks(self._row_step * rows, self._row_labels, size=FONT - 1)
        axes.set_xlabel(plain(self._across), size=FONT)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
        return entries

    def _draw_arrows(self, axes: Axes, kind: _Kind, number: int, line: Style) -> None:
        """Draw one kind of arrow. Its `number` sets its bend, so that parallel ones stay apart."""
        radius, centres = self._radius, self._centres
        bend = 0.6
        if kind.is_taken:
            bend = (0.75 if kind.actions else 0.2) + 0.13 * (number % 4)
        angle = -0.9 - 0.45 * (number % 4)
        stub = np.outer(np.linspace(radius, 1.6 * radius + 0.08, 4), [np.cos(angle), np.sin(angle)])
        routes = [
            centres[source] + stub
            if target == _OUTSIDE
            else _route(centres[source], centres[target], bend, radius, 0.55 * self._row_step)
            for source, target in self._arrows[kind]
        ]
        fineness = min(1.0, 0.4 + 6 * radius) ** 2  # Small circles get light arrows.
        opacity = 1.0
        if kind.actions or not kind.is_taken:
            opacity = max(fineness, min(1.0, _CROWD / len(routes)))
        look = line | {"linewidth": min(1.0, opacity + 0.15) * line["linewidth"], "alpha": opacity}
        bodies = [route[np.linspace(0, len(route) - 1, 24).astype(int)] for route in routes]
        axes.add_collection(LineCollection(bodies, **look))
        heads = [_arrowhead(each, fineness * (0.05 + 0.03 * line["linewidth"])) for each in routes]
        axes.add_collection(PolyCollection(heads, color=line["color"], lw=0, zorder=line["zorder"]))

    def _draw_states(self, axes: Axes) -> None:
        """Draw a shaded circle for each state, with its probability or else a colour bar."""
        percents = 100 * self._shares
        most = float(percents.max()) or 1.0
        # Where circles are mere dots, the likeliest grow, since no shade would show.
        radii = np.maximum(self._radius, np.where(percents > 5, 0.06 * np.sqrt(percents / most), 0))
        look: Style = {"offsets": self._centres, "offset_transform": axes.transData, "zorder": 4}
        look |= {"array": percents, "cmap": _SHADES, "norm": Normalize(0, most)}
        look |= {"edgecolors": "#333333", "linewidths": min(0.7, 8 * self._radius)}
        circles = EllipseCollection(2 * radii, 2 * radii, 0, units="xy", **look)
        axes.add_collection(circles, autolim=False)
        if self._radius < _LEAST_LABELLED:
            bottom, top = self.y_limits
            bounds = self.x_limits[1] + 0.1, bottom, 0.1, min(top - bottom, 2)
            bar = axes.inset_axes(bounds, transform=axes.transData)
            axes.figure.colorbar(circles, cax=bar).set_label("Probability, %", size=FONT - 1)
            bar.tick_params(labelsize=FONT - 2)
            return
        for (x, y), percent in zip(self._centres.tolist(), percents.tolist(), strict=True):
            text = f"{percent:.1f}%"
            if percent < 0.1:
                text = "<.1%" if percent else "0"
            axes.text(x, y, text, size=6.5, ha="center", va="center", zorder=5)

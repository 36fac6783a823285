"""The stock diagram: a column for each phase, with stock running upward.

Lengths are in inches, and row 0 of the first column is at the origin.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.record import PhaseRates
from qrgap.graphs.stock_rows import Arc, Node, StockRows
from qrgap.plots.canvas import FONT, Style, plain
from qrgap.plots.palette import action_colours, event_colours, key

_NODE_HEIGHT, _TEXT_LINE = 0.36, 0.15
_MOST_RATES = 4  # Above one column.
_MOST_SPOTS = 100  # So many places are tried for a label.
_COLOURS = event_colours(["demand", "phase change"]) | action_colours(SUPPLIERS)

# The kinds of arc and of node, by their names in the legend.
_DEMAND, _PHASE_CHANGE, _NOT_TAKEN = "demand", "change of phase", "action that is not taken"
_ORDER = {supplier: f"event, then a {supplier} order" for supplier in SUPPLIERS}
_ARC_STYLES: dict[str, Style] = {
    _DEMAND: {"color": _COLOURS["demand"], "ls": "-", "lw": 1.0},
    _PHASE_CHANGE: {"color": _COLOURS["phase change"], "ls": (0, (1.2, 1.4)), "lw": 1.1},
    _ORDER["primary"]: {"color": _COLOURS["primary"], "ls": "-", "lw": 1.7},
    _ORDER["secondary"]: {"color": _COLOURS["secondary"], "ls": (0, (4, 1.5)), "lw": 1.7},
    _NOT_TAKEN: {"color": "#C4C4C4", "ls": "-", "lw": 0.5},
}
_STATE, _RUN, _OUTSIDE = "state, with its probability", "run of like states", "outside the window"
_NODE_STYLES: dict[str, Style] = {
    _STATE: {"facecolor": "white", "edgecolor": "#333333"},
    _RUN: {"facecolor": "#E3E3E3", "edgecolor": "#333333"},
    _OUTSIDE: {"facecolor": "white", "edgecolor": "#888888", "linestyle": "--"},
}
_CENTRED: Style = {"ha": "center", "va": "center"}


def _kind_of(arc: Arc) -> str:
    if not arc.chosen:
        return _NOT_TAKEN
    if arc.supplier is not None:
        return _ORDER[arc.supplier]
    return _DEMAND if arc.source.phase == arc.target.phase else _PHASE_CHANGE


def _stock_text(row: range) -> str:
    return f"{row[0]:,}" if len(row) == 1 else f"{row[0]:,} – {row[-1]:,}"


def _node_width(row: range) -> float:
    return max(0.66, 0.076 * len(_stock_text(row)) + 0.12)


def _share_text(share: float) -> str:
    if share < 1e-5:
        return "< 0.001%" if share else "0"
    return f"{100 * share:.3g}%"


def _rate_lines(phase: PhaseRates) -> list[str]:
    """Return the text above a phase's column."""
    lines = [f"demand: {number(phase.demand, 6)}"]
    if phase.expiry:
        lines.append(f"expiry: {number(phase.expiry, 6)} × stock")
    changes = [f"to {plain(to, 16)}: {number(rate, 6)}" for to, rate in phase.changes.items()]
    lines += changes[:_MOST_RATES]
    if len(changes) > _MOST_RATES:
        lines.append(f"and {len(changes) - _MOST_RATES} more")
    if not phase.available:
        lines.append("primary supplier down")
    return lines


def _bezier(start: Floats, first: Floats, second: Floats, end: Floats) -> Floats:
    """Return points along a cubic Bézier curve."""
    t = np.linspace(0, 1, 240)[:, None]
    pull = 3 * t * (1 - t) * ((1 - t) * first + t * second)
    points: Floats = (1 - t) ** 3 * start + t**3 * end + pull
    return points


def _arcs_hidden(routes: Sequence[Floats], spots: Floats, half_size: Floats) -> Integers:
    """Return how many of the routes a label would hide at each spot."""
    points = np.concatenate(routes)
    owners = np.arange(len(routes)).repeat(list(map(len, routes)))
    low, high = spots.min(axis=0) - half_size, spots.max(axis=0) + half_size
    near = ((points > low) & (points < high)).all(axis=1)
    points, owners = points[near], owners[near]
    return np.array([len(set(owners[(abs(points - spot) < half_size).all(1)])) for spot in spots])


class StockDiagram:
    """Where each node and arc goes, and how to draw them."""

    notes: Sequence[str] = ()
    label_room = 0.0, 0.0  # All of its words are inside the axes.

    def __init__(self, rows: StockRows, phases: Mapping[str, PhaseRates], is_narrow: bool) -> None:
        self._rows, self._shares, self._arcs = rows.rows, rows.shares, rows.arcs
        self._phases = phases
        widest = max(map(_node_width, self._rows), default=0.0)
        aisle = 1.45
        if len(phases) == 2:  # No arc passes a column, so the aisle may be as wide as looks best.
            aisle = 1.0 if is_narrow else 2.0
        self._column_step = widest + aisle
        # Arcs that pass a column run between the rows, three abreast.
        passes_a_column = any(abs(arc.source.phase - arc.target.phase) > 1 for arc in self._arcs)
        self._row_step = 0.86 if passes_a_column else 0.66
        self._highest_row = (max(len(self._rows), 1) - 1) * self._row_step
        rate_lines = max(len(_rate_lines(phase)) for phase in phases.values())
        self._top_of_rates = self._highest_row + 0.5 + _TEXT_LINE * rate_lines
        margin = widest / 2 + (1.15 if is_narrow else 1.45)
        self.x_limits = -margin, (len(phases) - 1) * self._column_step + margin
        self.y_limits = -0.45, self._top_of_rates + 0.25

    def centre(self, node: Node) -> Floats:
        return np.array([node.phase * self._column_step, node.row * self._row_step])

    def half_size(self, node: Node) -> Floats:
        return np.array([_node_width(self._rows[node.row]) / 2, _NODE_HEIGHT / 2])

    def draw(self, axes: Axes) -> list[Artist]:
        """Draw the diagram, and return the entries of its legend."""
        axes.set_axis_off()
        for column, (name, phase) in enumerate(self._phases.items()):
            x, y = column * self._column_step, self._top_of_rates
            axes.text(x, y + 0.12, plain(name, 20), size=FONT + 0.5, weight="bold", **_CENTRED)
            rates = "\n".join(_rate_lines(phase))
            axes.text(x, y, rates, size=7.5, color="#444444", ha="center", va="top")
        left = self.x_limits[0] + 0.1
        axes.text(left, self._highest_row + 0.6, "Stock →", size=FONT, rotation=90, **_CENTRED)
        node_kinds = {self._draw_node(axes, node) for node in self._shares}
        routes = [self.route(arc) for arc in self._arcs]
        for arc, route in zip(self._arcs, routes, strict=True):
            _draw_arc(axes, arc, route)
        self._label_orders(axes, routes)
        return self._legend(node_kinds)

    def _legend(self, node_kinds: set[str]) -> list[Artist]:
        arc_kinds = set(map(_kind_of, self._arcs))
        has_expiry = any(phase.expiry for phase in self._phases.values())
        entries: list[Artist] = []
        for kind, style in _ARC_STYLES.items():
            if kind in arc_kinds:
                entries.append(key("demand or expiry" if kind == _DEMAND and has_expiry else kind))
                entries[-1].set(**style)
        for kind, style in _NODE_STYLES.items():
            if kind in node_kinds:
                entries.append(Patch(label=kind, lw=0.8, **style))
        return entries

    def _draw_node(self, axes: Axes, node: Node) -> str:
        """Draw a node, and return its kind."""
        row, share = self._rows[node.row], self._shares[node]
        (x, y), (half_width, half_height) = self.centre(node), self.half_size(node)
        if share is None:
            kind = _OUTSIDE
            axes.text(x, y, _stock_text(row), size=FONT, **_CENTRED)
        else:
            kind = _RUN if len(row) > 1 else _STATE
            axes.text(x, y + 0.055, _stock_text(row), size=FONT, **_CENTRED)
            axes.text(x, y - 0.1, _share_text(share), size=6.5, color="#444444", **_CENTRED)
        shape = f"round,pad=0,rounding_size={0.03 if kind == _RUN else 0.14}"
        corner, look = (x - half_width, y - half_height), _NODE_STYLES[kind]
        patch = FancyBboxPatch(corner, 2 * half_width, 2 * half_height, shape, lw=0.8, **look)
        patch.set_zorder(2.9)  # Above the arcs, and below text.
        axes.add_artist(patch)
        return kind

    def route(self, arc: Arc) -> Floats:
        """Return points along an arc, from the edge of one node to that of the other."""
        start, end = self.centre(arc.source), self.centre(arc.target)
        rise, run = arc.target.row - arc.source.row, arc.target.phase - arc.source.phase
        if run == 0 and arc.supplier is not None:
            # Only the first column's orders swing out to the left, so no two share an aisle.
            side = -1 if arc.source.phase == 0 else 1
            passed = self._rows[arc.source.row : arc.target.row + 1]
            reach = max(map(_node_width, passed)) / 2 + 0.3 + 0.5 * (1 - 0.8**rise)
            if arc.supplier == "secondary":
                reach += 0.1
            pull, lift = side * reach * 4 / 3, 0.3 if rise == 0 else 0.0
            points = _bezier(
                start, start + np.array([pull, -lift]), end + np.array([pull, lift]), end
            )
        elif run == 0:
            points = _bezier(start, start, end, end)
        elif rise == 0:
            # Opposite ways bow apart, and far enough to pass the nodes between.
            bow = np.array([0, math.copysign(0.11 if abs(run) == 1 else 0.42, run)])
            lead = np.array([math.copysign(min(abs(run) / 4, 0.3) * self._column_step, run), 0])
            points = _bezier(start, start + lead + bow, end - lead + bow, end)
        elif abs(run) == 1:
            # It leaves by a corner, since changes of phase arrive at the middle of a side.
            # The higher it climbs, the sooner it must reach the middle of the aisle.
            lead = np.array([run * self._column_step * min(0.38 + 0.05 * rise, 1), 0.45])
            points = _bezier(start, start + lead, end - lead, end)
        else:
            # Between two rows past the other columns, and then up the aisle next to the target.
            lead = np.array([math.copysign(self._column_step, run), 0])
            gutter = start[1] + self._row_step / 2
            leaving = np.array([start[0], gutter]) + 0.25 * lead
            turn = np.array([end[0], gutter]) - 0.75 * lead
            arriving = end - 0.55 * lead - [0, min(rise + 1, 3) / 5]
            along = _bezier(start, leaving, leaving, turn)
            points = np.concatenate([along, _bezier(turn, turn + 0.3 * lead, arriving, end)])
        for node in (arc.source, arc.target):
            points = points[(abs(points - self.centre(node)) > self.half_size(node) + 0.01).any(1)]
        return points

    def _label_orders(self, axes: Axes, routes: Sequence[Floats]) -> None:
        """Label the orders, one label for those from one column to one node."""
        groups = defaultdict(list)
        for arc, route in zip(self._arcs, routes, strict=True):
            if arc.chosen and arc.supplier is not None:
                is_loop = arc.source == arc.target
                groups[arc.supplier, arc.target, is_loop, arc.source.phase].append(route)
        chosen = [route[::4] for arc, route in zip(self._arcs, routes, strict=True) if arc.chosen]
        occupied = [(self.centre(node), self.half_size(node)) for node in self._shares]
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        # Groups with the fewest routes have the least choice, and so go first.
        for (supplier, target, is_loop, _), own in sorted(groups.items(), key=lambda g: len(g[1])):
            lines = "order up", f"to {self._rows[target.row][0]:,}"
            half_size = np.array([0.031 * max(map(len, lines)) + 0.03, 0.13])
            spots = _freest_spots(own, is_loop, half_size, occupied)
            x, y = spot = spots[_arcs_hidden(chosen, spots, half_size + 0.02).argmin()]
            occupied.append((spot, half_size))
            look: Style = {"color": _COLOURS[supplier], "size": 7.5, "bbox": backing, "zorder": 2.5}
            axes.text(x, y, "\n".join(lines), **look, **_CENTRED)


def _draw_arc(axes: Axes, arc: Arc, route: Floats) -> None:
    style = _ARC_STYLES[_kind_of(arc)]
    layer, head_length, head_size = 1.0, 0.0, 6
    if arc.chosen:
        layer, head_length, head_size = 1.5 if arc.supplier is None else 2.0, 0.06, 11
    body = route[np.hypot(*(route - route[-1]).T) > head_length]
    axes.plot(*body.T, zorder=layer, **style)
    # The head is drawn apart, since a dashed outline would fray it.
    tip = Path(np.array([body[-1], route[-1]]))
    head = FancyArrowPatch(path=tip, arrowstyle="-|>", mutation_scale=head_size)
    head.set(color=style["color"], linewidth=0, zorder=layer)
    axes.add_artist(head)


def _freest_spots(
    routes: Sequence[Floats],
    is_loop: bool,
    half_size: Floats,
    occupied: Sequence[tuple[Floats, Floats]],
) -> Floats:
    """Return the spots on `routes` at which a label covers least, the nearest the middle first.

    `occupied` has the centre and the half size of each node and each earlier label.
    """
    shares = sorted(np.linspace(0.1, 0.9, 33), key=lambda share: abs(share - 0.5))
    spots = np.array([route[int(share * len(route))] for share in shares for route in routes])
    if is_loop:  # A label would hide a loop, so it goes beside it.
        side = np.sign(spots[0, 0] - routes[0][0, 0])
        spots = spots[0] + [(side * (half_size[0] + 0.07), y) for y in (0, -0.1, 0.1, -0.2, 0.2)]
    centres, half_sizes = (np.array(each) for each in zip(*occupied, strict=True))
    overlap = np.maximum(half_sizes + half_size + 0.04 - abs(spots[:, None] - centres), 0)
    covered = overlap.prod(axis=2).sum(axis=1)
    freest: Floats = spots[covered == covered.min()][:_MOST_SPOTS]
    return freest

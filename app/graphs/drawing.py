"""A ladder, drawn. Lengths are in inches, so that a drawing grows instead of crowding."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import qrgap.plots  # noqa: F401  It imports matplotlib, whatever MPLBACKEND holds.

# isort: split

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path

from qrgap.ctmc.decisions import PRIMARY, SECONDARY, WAIT
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import Phase
from qrgap.graphs.folding import Arc, Ladder, Place, is_ladder, ladder
from qrgap.graphs.view import View
from qrgap.graphs.web import draw_web
from qrgap.plots.canvas import FONT, WIDTH, Plot, own_settings, plain
from qrgap.plots.palette import BLUE, GREEN, VERMILION, key

_BOX_HEIGHT, _LINE = 0.36, 0.15
_MOST_RATES, _MOST_SPOTS = 4, 100
_STYLES: dict[str, dict[str, Any]] = {
    "demand": {"color": "#333333", "linestyle": "-", "linewidth": 1.0},
    "change of phase": {"color": GREEN, "linestyle": (0, (1.2, 1.4)), "linewidth": 1.1},
    "event, then a primary order": {"color": BLUE, "linestyle": "-", "linewidth": 1.7},
    "event, then a secondary order": {"color": VERMILION, "linestyle": (0, (4, 1.5)), "lw": 1.7},
    "action that is not taken": {"color": "#C4C4C4", "linestyle": "-", "linewidth": 0.5},
}
_FALL, _CHANGE, _PRIMARY, _SECONDARY, _OTHER = _STYLES
_BOXES: dict[str, dict[str, Any]] = {
    "state, with its probability": {"facecolor": "white", "edgecolor": "#333333"},
    "run of like states": {"facecolor": "#E3E3E3", "edgecolor": "#333333"},
    "outside the window": {"facecolor": "white", "edgecolor": "#888888", "linestyle": "--"},
}
_STATE, _RUN, _OUTSIDE = _BOXES
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


def _kind(arc: Arc) -> str:
    if not arc.chosen:
        return _OTHER
    orders = {PRIMARY: _PRIMARY, SECONDARY: _SECONDARY}
    return orders.get(arc.supplier, _FALL if arc.falls else _CHANGE)


def _stock_text(row: range) -> str:
    return f"{row[0]:,}" if len(row) == 1 else f"{row[0]:,} – {row[-1]:,}"


def _box_width(row: range) -> float:
    return max(0.66, 0.076 * len(_stock_text(row)) + 0.12)


def _share_text(share: float) -> str:
    if share < 1e-5:
        return "< 0.001%" if share else "0"
    return f"{100 * share:.3g}%"


def _heading(model: Model, phase: Phase) -> list[str]:
    """Return the rates of a column's events."""
    rates = [(to, rate) for to, rate in phase.rates.items() if rate]
    lines = [f"demand: {number(model.demand_in(phase), 6)}"]
    lines += [f"expiry: {number(model.expiry_rate, 6)} × stock"] * (model.expiry_rate > 0)
    lines += [f"to {plain(to, 16)}: {number(rate, 6)}" for to, rate in rates[:_MOST_RATES]]
    lines += [f"and {len(rates) - _MOST_RATES} more"] * (len(rates) > _MOST_RATES)
    return lines if phase.available else [*lines, "primary supplier down"]


def _curve(start: Floats, first: Floats, second: Floats, end: Floats) -> Floats:
    """Return points along a cubic Bézier curve."""
    t = np.linspace(0, 1, 240)[:, None]
    pull = 3 * t * (1 - t) * ((1 - t) * first + t * second)
    points: Floats = (1 - t) ** 3 * start + t**3 * end + pull
    return points


class _Sheet:
    """Draws on axes whose unit is the inch. Row 0 of the first column is at the origin."""

    def __init__(self, axes: Axes, shown: Ladder, spacing: float, pitch: float) -> None:
        self.axes, self.shown, self.spacing, self.pitch = axes, shown, spacing, pitch
        # What a label must avoid: boxes and other labels, and then the arcs that are taken.
        self.taken = [(self.centre(place), self.half(place)) for place in shown.shares]
        self.lines: list[Floats] = []

    def centre(self, place: Place) -> Floats:
        return np.array([place[1] * self.spacing, place[0] * self.pitch])

    def half(self, place: Place) -> Floats:
        return np.array([_box_width(self.shown.rows[place[0]]) / 2, _BOX_HEIGHT / 2])

    def box(self, place: Place, share: float | None) -> str:
        row, (x, y), half = self.shown.rows[place[0]], self.centre(place), self.half(place)
        kind = _OUTSIDE if share is None else _RUN if len(row) > 1 else _STATE
        shape = f"round,pad=0,rounding_size={0.03 if kind == _RUN else 0.14}"
        corner = x - half[0], y - half[1]
        patch = FancyBboxPatch(corner, 2 * half[0], 2 * half[1], shape, lw=0.8, zorder=3)
        patch.set(**_BOXES[kind])
        self.axes.add_artist(patch)
        self.axes.text(x, y + 0.055 * (share is not None), _stock_text(row), size=FONT, **_CENTRED)
        if share is not None:
            self.axes.text(x, y - 0.1, _share_text(share), size=6.5, color="#444444", **_CENTRED)
        return kind

    def _route(self, arc: Arc) -> Floats:
        """Return points along the arc, from the edge of one box to that of the other."""
        start, end = self.centre(arc.source), self.centre(arc.target)
        rise, run = arc.target[0] - arc.source[0], arc.target[1] - arc.source[1]
        earlier = []
        if run == 0 and arc.supplier != WAIT:
            # Only the first column's orders swing out to the left, so no two share an aisle.
            side = 1 if arc.source[1] else -1
            passed = self.shown.rows[arc.source[0] : arc.target[0] + 1]
            reach = max(map(_box_width, passed)) / 2 + 0.3 + 0.5 * (1 - 0.8**rise)
            reach = side * (reach + 0.1 * (arc.supplier == SECONDARY)) * 4 / 3
            lift = 0.3 if rise == 0 else 0.0
            controls = start + np.array([reach, -lift]), end + np.array([reach, lift])
        elif run == 0:
            controls = start, end
        elif rise == 0:
            # Opposite ways bow apart, and far enough to pass the boxes between.
            bow = np.array([0, math.copysign(0.11 if abs(run) == 1 else 0.42, run)])
            lead = np.array([math.copysign(min(abs(run) / 4, 0.3) * self.spacing, run), 0])
            controls = start + lead + bow, end - lead + bow
        elif abs(run) == 1:
            # It leaves by a corner, since changes of phase arrive at the middle of a side.
            # The higher it climbs, the sooner it must reach the middle of the aisle.
            lead = np.array([run * self.spacing * min(0.38 + 0.05 * rise, 1), 0])
            controls = start + lead + [0, 0.45], end - lead - [0, 0.45]
        else:
            # Between two rows past the other columns, and then up the aisle next to the target.
            lead = np.array([math.copysign(self.spacing, run), 0])
            gutter = start[1] + self.pitch / 2
            turn = np.array([end[0], gutter]) - 0.75 * lead
            leaving = np.array([start[0], gutter]) + 0.25 * lead
            earlier = [_curve(start, leaving, leaving, turn)]
            start, controls = (
                turn,
                (turn + 0.3 * lead, end - 0.4 * lead - [0, min(rise + 1, 3) / 5]),
            )
        points = np.concatenate([*earlier, _curve(start, *controls, end)])
        for place in (arc.source, arc.target):
            points = points[(abs(points - self.centre(place)) > self.half(place) + 0.01).any(1)]
        return points

    def arrow(self, arc: Arc) -> Floats:
        points, style = self._route(arc), _STYLES[_kind(arc)]
        layer = 1 + arc.chosen * (1 + (arc.supplier != WAIT)) / 2
        body = points[np.hypot(*(points - points[-1]).T) > 0.06 * arc.chosen]
        self.axes.plot(*body.T, zorder=layer, **style)
        # The head is drawn apart, since a dashed outline would fray it.
        tip = Path(np.array([body[-1], points[-1]]))
        head = FancyArrowPatch(path=tip, arrowstyle="-|>", mutation_scale=11 if arc.chosen else 6)
        head.set(color=style["color"], linewidth=0, zorder=layer)
        self.axes.add_artist(head)
        self.lines += [points[::4]] * arc.chosen
        return points

    def _arcs_under(self, spots: Floats, half: Floats) -> Integers:
        """Return how many arcs a label would hide at each spot."""
        points = np.concatenate(self.lines)
        arcs = np.arange(len(self.lines)).repeat(list(map(len, self.lines)))
        near = ((points > spots.min(axis=0) - half) & (points < spots.max(axis=0) + half)).all(1)
        points, arcs = points[near], arcs[near]
        return np.array([len(set(arcs[(abs(points - spot) < half).all(1)])) for spot in spots])

    def label(self, text: str, colour: str, routes: list[Floats], loop: bool) -> None:
        """Put `text` on one of the routes: as near its middle as is free, or else the freest."""
        half = np.array([0.031 * max(map(len, text.split("\n"))) + 0.03, 0.13])
        shares = sorted(np.linspace(0.1, 0.9, 33), key=lambda share: abs(share - 0.5))
        spots = np.array([route[int(share * len(route))] for share in shares for route in routes])
        if loop:  # A label would hide a loop, so it goes beside it.
            side = np.sign(spots[0, 0] - routes[0][0, 0])
            spots = spots[0] + [(side * (half[0] + 0.07), y) for y in (0, -0.1, 0.1, -0.2, 0.2)]
        centres, halves = (np.array(each) for each in zip(*self.taken, strict=True))
        overlap = np.maximum(halves + half + 0.04 - abs(spots[:, None] - centres), 0)
        covered = overlap.prod(axis=2).sum(axis=1)
        spots = spots[covered == covered.min()][:_MOST_SPOTS]
        x, y = spot = spots[self._arcs_under(spots, half + 0.02).argmin()]
        self.taken.append((spot, half))
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        self.axes.text(x, y, text, color=colour, size=7.5, bbox=backing, zorder=2.5, **_CENTRED)


@own_settings()
def draw(view: View, subject: str) -> Figure:
    """Return a drawing of `view`, which is that of `subject`: a ladder if it has that form."""
    if isinstance(view.model, Model) and is_ladder(view):
        return _draw_ladder(view.model, ladder(view), subject)
    return draw_web(view, subject)


def _draw_ladder(model: Model, shown: Ladder, subject: str) -> Figure:
    phases = model.all_phases
    headings = [_heading(model, phase) for phase in phases]
    widest = max(map(_box_width, shown.rows), default=0.0)
    spacing, margin = widest + (2.0 if len(phases) == 2 else 1.45), widest / 2 + 1.5
    width = max(WIDTH - 0.5, (len(phases) - 1) * spacing + 2 * margin)
    # Arcs that pass a column run between the rows, three abreast.
    pitch = 0.86 if any(abs(arc.source[1] - arc.target[1]) > 1 for arc in shown.arcs) else 0.66
    foot = (max(len(shown.rows), 1) - 1) * pitch + 0.5
    head = foot + _LINE * max(map(len, headings))
    top, bottom = head + 0.8 + 0.2 * (model.name is not None), -1.15
    figure = Plot(figsize=(width, top - bottom))
    axes, middle = figure.add_axes((0, 0, 1, 1)), (len(phases) - 1) * spacing / 2
    axes.set(xlim=(middle - width / 2, middle + width / 2), ylim=(bottom, top))
    axes.set_axis_off()
    title = f"Transitions of {subject}"
    title = title if model.name is None else f"{plain(model.name, 62)}\n{title}"
    axes.text(middle, top - 0.1, title, size=FONT + 1.5, ha="center", va="top")
    for column, (phase, lines) in enumerate(zip(phases, headings, strict=True)):
        x, name = column * spacing, plain(phase.name, 20)
        axes.text(x, head + 0.12, name, size=FONT + 0.5, weight="bold", **_CENTRED)
        axes.text(x, head, "\n".join(lines), size=7.5, color="#444444", ha="center", va="top")
    axes.text(0.15 - margin, (foot - 0.5) / 2, "Stock →", size=FONT, rotation=90, **_CENTRED)
    if not shown.rows:
        axes.text(middle, 0, "No state in this window recurs.", size=FONT, **_CENTRED)

    sheet = _Sheet(axes, shown, spacing, pitch)
    boxes = {sheet.box(place, share) for place, share in shown.shares.items()}
    # Like orders from one column share a label.
    orders = defaultdict(list)
    for arc in shown.arcs:
        route = sheet.arrow(arc)
        if arc.chosen and arc.supplier != WAIT:
            orders[_kind(arc), arc.target, arc.source == arc.target, arc.source[1]].append(route)
    for (kind, target, loop, _), routes in sorted(orders.items(), key=lambda item: len(item[1])):
        text = f"order up\nto {shown.rows[target[0]][0]:,}"
        sheet.label(text, _STYLES[kind]["color"], routes, loop)

    kinds = set(map(_kind, shown.arcs))
    entries: list[Any] = []
    for kind, style in _STYLES.items():
        if kind in kinds:
            entries.append(key(kind + " or expiry" * (kind == _FALL and model.expiry_rate > 0)))
            entries[-1].set(**style)
    entries += [Patch(label=kind, lw=0.8, **_BOXES[kind]) for kind in _BOXES if kind in boxes]
    if entries:
        figure.legend(handles=entries, loc="lower center", ncols=3, frameon=False, fontsize=8)
    return figure

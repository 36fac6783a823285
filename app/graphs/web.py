"""Any graph, drawn over its variables: one runs across, and each row fixes all the others."""

from __future__ import annotations

import itertools
import textwrap
from typing import Any

import qrgap.plots  # noqa: F401  It imports matplotlib, whatever MPLBACKEND holds.

# isort: split

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.systems.kinds import record_of
from qrgap.graphs.layout import (
    MOST_STATES,
    NOT_TAKEN,
    OUTSIDE,
    Arrow,
    Kind,
    arrows_of,
    check_count,
    layout_of,
)
from qrgap.graphs.view import View
from qrgap.plots.canvas import FONT, WIDTH, Plot, legend, plain
from qrgap.plots.palette import GREY

_WIDEST, _MOST_KEYS = 14.0, 12  # Lengths are in inches.
_NOTE_LETTERS = 110  # So many fit on a line of the narrowest drawing.
_EVENTS = "#333333", "#009E73", "#8C6D31", "#7B4EA3", "#56B4E9", "#999933"
_ACTIONS = "#0072B2", "#D55E00", "#CC79A7", "#E69F00", "#117733", "#882255"
_DASHES = "-", (0, (4, 1.5)), (0, (1.2, 1.2))
_SHADES = LinearSegmentedColormap.from_list("shares", ["#FFFFFF", "#F2B134"])


def _route(start: Floats, end: Floats, bend: float, radius: float, room: float) -> Floats:
    """Return points along a bow to the left of the way, from one circle to another."""
    t, way = np.linspace(0, 1, 120)[:, None], end - start
    if length := float(np.hypot(*way)):
        height = bend * room * length / (length + 1.2 * room)
        points = start + t * way + np.array([-way[1], way[0]]) / length * height * 4 * t * (1 - t)
    else:
        size, angle = (0.6 * radius + 0.04) * (0.7 + bend / 2), 2 * np.pi * t
        points = start + [0, radius / 2] + size * np.hstack([np.sin(angle), 1 - np.cos(angle)])
    clear = np.minimum(np.hypot(*(points - start).T), np.hypot(*(points - end).T)) > radius
    kept: Floats = points[clear] if clear.sum() > 2 else points[40:80]
    return kept


def _head(route: Floats, size: float) -> Floats:
    way = (route[-1] - route[-3]) / np.hypot(*(route[-1] - route[-3]))
    base, side = route[-1] - size * way, 0.35 * size * np.array([-way[1], way[0]])
    return np.array([route[-1], base + side, base - side])


def _style(view: View, kind: Kind, number: int) -> tuple[str, dict[str, Any]]:
    """Return the label and the line of the `number`-th kind of its sort."""
    if kind == NOT_TAKEN:
        return "choice that is not taken", {"color": "#CCCCCC", "linewidth": 0.5, "zorder": 1}
    colours = _ACTIONS if kind[0] else _EVENTS
    line = {
        "color": colours[number % len(colours)],
        "linestyle": _DASHES[number // len(colours) % 3],
    }
    if not kind[0]:
        return plain(view.graph.events[kind[1]], 36), line | {"linewidth": 0.8, "zorder": 2}
    done = plain(" and ".join(view.graph.actions[each] for each in kind[1:]), 36)
    return f"event, then {done}", line | {"linewidth": 1.6, "zorder": 3}


def _draw_arrows(
    axes: Axes, view: View, arrows: list[Arrow], centres: Floats, radius: float, pitch: float
) -> list[Line2D]:
    """Draw the arrows, and return their entries in the legend."""
    entries, thin = [], min(1.0, 0.4 + 6 * radius)
    kinds = sorted({arrow.kind for arrow in arrows})
    for kind, group in itertools.groupby(arrows, lambda arrow: arrow.kind):
        number = [each for each in kinds if each[0] == kind[0]].index(kind)
        label, line = _style(view, kind, number)
        entries.append(Line2D([], [], label=label, **line))
        # Kinds bend differently, so that parallel arrows stay apart.
        bend = 0.6 if kind == NOT_TAKEN else 0.2 + 0.55 * kind[0] + 0.13 * (number % 4)
        stub = np.array([np.cos(angle := -0.9 - 0.45 * (len(entries) % 4)), np.sin(angle)])
        routes = [
            centres[source] + np.linspace(radius, 1.6 * radius + 0.08, 4)[:, None] * stub
            if target == OUTSIDE
            else _route(centres[source], centres[target], bend, radius, 0.55 * pitch)
            for _, source, target in group
        ]
        bodies = [route[np.linspace(0, len(route) - 1, 24).astype(int)] for route in routes]
        # A crowd of one kind is drawn faintly, so that a rare arrow shows through it.
        faint = max(thin**2, min(1.0, 20 / len(routes)), 0.3 + 0.7 * (not kind[0]))
        look = line | {"linewidth": min(1.0, faint + 0.15) * line["linewidth"], "alpha": faint}
        axes.add_collection(LineCollection(bodies, **look))
        heads = [_head(route, thin**2 * (0.05 + 0.03 * line["linewidth"])) for route in routes]
        axes.add_collection(PolyCollection(heads, color=line["color"], lw=0, zorder=line["zorder"]))
    if (more := len(entries) - _MOST_KEYS) > 0:
        entries[_MOST_KEYS:] = [Line2D([], [], linestyle="", label=f"and {more} more")]
    return entries


def _draw_states(axes: Axes, centres: Floats, shares: Floats, radius: float) -> None:
    scale = Normalize(0, most := 100 * float(shares.max()) or 1.0)
    look: dict[str, Any] = {"cmap": _SHADES, "norm": scale, "edgecolors": "#333333", "zorder": 4}
    x, y = centres.T
    # Where circles are mere dots, the likeliest grow, since no shade would show.
    radii = np.maximum(radius, 0.06 * np.sqrt(100 * shares / most) * (shares > 0.05))
    dots = axes.scatter(x, y, (144 * radii) ** 2, 100 * shares, lw=min(0.7, 8 * radius), **look)
    if radius < 0.17:
        left, bottom, height = axes.get_xlim()[1] + 0.1, *axes.get_ylim()
        bar = axes.inset_axes(
            (left, bottom, 0.1, min(height - bottom, 2)), transform=axes.transData
        )
        axes.figure.colorbar(dots, cax=bar).set_label("Probability, %", size=FONT - 1)
        bar.tick_params(labelsize=FONT - 2)
        return
    for (x, y), share in zip(centres.tolist(), shares.tolist(), strict=True):
        text = "0" if not share else "<.1%" if share < 1e-3 else f"{100 * share:.1f}%"
        axes.text(x, y, text, size=6.5, ha="center", va="center", zorder=5)


def draw_web(view: View, subject: str) -> Figure:
    """Return a drawing of the view's states: all of an MDP's, and a policy's recurrent ones."""
    graph, nodes = view.graph, view.graph.nodes(view.cells)
    drawn = nodes.recurrent | graph.mdp
    cells, shares = view.cells[drawn], nodes.probability[drawn]
    check_count("states", len(cells), MOST_STATES)
    name = "" if view.model.name is None else f"{plain(view.model.name, 62)}\n"
    title = f"{name}Transitions of {subject}"
    if not len(cells):
        figure = Plot(figsize=(WIDTH, 1.2))
        figure.text(
            0.5, 0.5, f"{title}\n\nNo state in this window recurs.", ha="center", va="center"
        )
        return figure
    shown, arrows = layout_of(view, cells), arrows_of(view, cells)
    if not view.whole:
        title += f"\n{len(cells):,} of its states, which take {shares.sum():.1%} of the time"
    if any(arrow.target == OUTSIDE for arrow in arrows):
        title += "\nA short arrow leads to a state that is not drawn"
    note = textwrap.wrap(" ".join(record_of(view.model).assumptions), _NOTE_LETTERS)
    title += "\n" * len(note)  # Room for the note, which is centred on the figure, not the axes.

    columns, rows = len(shown.columns), len(shown.rows)
    left, right = 0.35 + 0.062 * max(map(len, shown.rows)), 0.85
    step = min(max((WIDTH - left - right) / columns, 0.62), 1.3)
    step = step if step * columns < _WIDEST else max(min(0.12, _WIDEST / columns), 9 / columns)
    pitch = float(np.clip(9 / rows, 0.3, 1.3))
    radius = min(0.19, 0.3 * step, 0.28 * pitch)
    wide, high, top = columns * step + 0.3, (rows + 0.2) * pitch, 0.45 + 0.18 * title.count("\n")
    width = max(WIDTH, left + wide + right)
    figure = Plot(figsize=(width, high + top + 0.7))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set(
        xlim=(-step / 2 - 0.15, wide - step / 2 - 0.15), ylim=(-0.6 * pitch, high - 0.6 * pitch)
    )
    centres = np.column_stack([shown.column * step, shown.row * pitch])
    if entries := _draw_arrows(axes, view, arrows, centres, radius, pitch):
        legend(figure, entries)
    _draw_states(axes, centres, shares, radius)
    every = int(np.ceil((0.075 * max(map(len, shown.columns)) + 0.15) / step))
    axes.set_xticks(step * np.arange(0, columns, every), shown.columns[::every], size=FONT - 1)
    axes.set_yticks(pitch * np.arange(rows), shown.rows, size=FONT - 1)
    axes.set_xlabel(plain(shown.across), size=FONT)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    heading = axes.set_title(title, size=FONT + 0.5)
    if note:
        place = "figure fraction", heading
        style: dict[str, Any] = {"ha": "center", "va": "bottom", "size": FONT - 1.5, "color": GREY}
        axes.annotate("\n".join(note), (0.5, 0), xycoords=place, **style)
    # The axes' unit is the inch, whatever room the legend took.
    height, left = figure.get_figheight(), left + (width - left - wide - right) / 2
    axes.set_position((left / width, 1 - (top + high) / height, wide / width, high / height))
    return figure

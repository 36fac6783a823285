"""Where a diagram's boxes, words and arrows go, and how they look. Lengths are in inches.

Orders are written inside the box from which they are placed, and arrows pass between the boxes, so
nothing can hide anything else.

A *box* stands for a group of states, and `Contents` gives its row, its column and its words. A
*cell* is a square of the grid on which boxes stand and arrows run.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.graphs.auto_groups import MOST_GROUPS
from qrgap.graphs.contents import Arrow, Contents, percent
from qrgap.graphs.routes import Rectangle, Router
from qrgap.plots.canvas import Style, plain
from qrgap.plots.palette import GREY, action_colours, event_colours, key

_LETTER, _BOLD_LETTER, _LINE = 0.58 / 72, 0.68 / 72, 1.25 / 72  # For each point of a font's size.
_LONGEST_TEXT, _MOST_KEYS = 80, 12  # Letters of a text, and entries of the legend.
_DECADES = 5  # Shades and widths tell apart this many powers of ten.
_THINNEST, _THICKEST = 0.45, 2.0  # In points.
_SHADES = LinearSegmentedColormap.from_list("probability", ["#FFFFFF", "#FCE3A8"])
_DASHES = "-", (0, (4, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.2, 1.2, 1.2))
_NOT_TAKEN: Style = {"color": "#CCCCCC", "linewidth": 0.5}
_CENTRED: Style = {"ha": "center", "va": "center"}


class _Sizes(NamedTuple):
    """The sizes that suit a figure's width. Those that are whole numbers count cells."""

    cell: float  # Of the grid on which arrows run.
    font: float  # In points.
    narrowest_box: int
    widest_box: int
    aisle: int  # The least between columns.
    gap: int  # Between rows.
    margin: int


_FULL = _Sizes(0.06, 7.5, narrowest_box=15, widest_box=30, aisle=7, gap=6, margin=3)
_NARROW = _Sizes(0.04, 6.0, narrowest_box=15, widest_box=26, aisle=4, gap=7, margin=3)


class _Words(NamedTuple):
    """One line as it is drawn."""

    text: str
    size: float
    colour: str = "black"
    weight: str = "normal"


def _wrapped(text: str, width: float, size: float, colour: str, weight: str) -> list[_Words]:
    """Return a user's text in lines of `width`, broken after spaces, underscores and dashes."""
    letters = int(width / (size * (_LETTER if weight == "normal" else _BOLD_LETTER)))
    # A word is kept whole if it fits on a line.
    pieces = []
    for word in re.findall(r"[^ ]+ *", text[:_LONGEST_TEXT]):
        fits = len(word.strip()) <= letters
        pieces += [word] if fits else re.findall(rf"[^_–]{{1,{letters - 1}}}[_– ]?|.", word)
    lines = [""]
    for piece in pieces:
        if lines[-1] and len(lines[-1] + piece.rstrip()) > letters:
            lines.append("")
        lines[-1] += piece
    texts = (line.replace("\N{NO-BREAK SPACE}", " ").strip() for line in lines)
    return [_Words(plain(each, 2 * letters), size, colour, weight) for each in texts]


def _height(lines: list[_Words]) -> float:
    return _LINE * sum(line.size for line in lines)


def _write(axes: Axes, lines: list[_Words], x: float, top: float) -> None:
    """Draw `lines` downward from `top`, centred on `x`."""
    for text, size, colour, weight in lines:
        axes.text(x, top - _LINE * size / 2, text, size=size, c=colour, weight=weight, **_CENTRED)
        top -= _LINE * size


def _on_log_scale(value: float, largest: float) -> float:
    """Return 1 for the largest value, falling to 0 at `_DECADES` powers of ten less."""
    return max(0.0, 1 + math.log10(value / largest) / _DECADES) if value > 0 else 0.0


def _line_of(name: str, colours: Mapping[str, str]) -> Style:
    """Return the colour of an event or action, with dashes if an earlier one has that colour."""
    alike = [other for other, colour in colours.items() if colour == colours[name]]
    return {"color": colours[name], "linestyle": _DASHES[alike.index(name) % len(_DASHES)]}


def _darker(colour: str) -> str:
    """Return a line's colour, dark enough for small letters on a shaded box."""
    red, green, blue = (0.75 * part for part in to_rgb(colour))
    return to_hex((red, green, blue))


def _towards(start: Floats, end: Floats, most: float) -> Floats:
    """Return the point that is `most` from `start` on the way to `end`, or else halfway."""
    return start + (end - start) * min(0.5, most / float(np.hypot(*(end - start))))


def _rounded(corners: Floats, radius: float) -> Path:
    """Return a line through `corners` whose bends are rounded."""
    points, codes = [corners[0]], [Path.MOVETO]
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        points += [_towards(corner, before, radius), corner, _towards(corner, after, radius)]
        codes += [Path.LINETO, Path.CURVE3, Path.CURVE3]
    return Path(np.array([*points, corners[-1]]), [*codes, Path.LINETO])


class Diagram:
    """A layout that fits `width` if its words allow. Its own `width` and `height` say what it took.

    The patch that is drawn for group n has the gid "group-n".

    Attributes
    ----------
    boxes
        By group, in cells of `cell` inches.
    """

    def __init__(self, contents: Contents, width: float, is_narrow: bool) -> None:
        self._contents, self._sizes = contents, _NARROW if is_narrow else _FULL
        sizes, graph = self._sizes, contents.groups.part.graph
        self.cell = sizes.cell
        self._action_colours = action_colours(graph.actions)
        self._event_colours = event_colours(graph.events)
        columns = int(contents.column.max()) + 1
        room = int(width / sizes.cell) - 2 * sizes.margin + sizes.aisle
        across = min(sizes.widest_box, max(sizes.narrowest_box, room // columns - sizes.aisle))
        step = across + min(3 * sizes.aisle, max(sizes.aisle, room // columns - across))
        spare = room - sizes.aisle - step * (columns - 1) - across
        side = sizes.margin + min(sizes.aisle, max(0, spare // 2))  # Room for the outer arrows.
        self._text_width = (across - 1) * sizes.cell
        self._words = [self._box_words(group) for group in range(len(contents.row))]
        self._headings = [self._heading_words(column, step) for column in range(columns)]
        self._middles = [(side + step * n + across / 2) * sizes.cell for n in range(columns)]

        heights = np.zeros(int(contents.row.max()) + 1, np.int64)  # A row's boxes are equally tall.
        needed = [math.ceil(_height(words) / sizes.cell + 1) for words in self._words]
        np.maximum.at(heights, contents.row, needed)
        bottoms = sizes.margin + (heights + sizes.gap).cumsum() - heights - sizes.gap
        self.boxes = [
            Rectangle(side + step * column, int(bottoms[row]), across, int(heights[row]))
            for row, column in zip(contents.row.tolist(), contents.column.tolist(), strict=True)
        ]
        self._grid = (
            step * (columns - 1) + across + 2 * side,
            int(bottoms[-1] + heights[-1]) + sizes.margin,
        )
        self._headings_height = max(map(_height, self._headings)) + 0.03
        self.width = self._grid[0] * sizes.cell
        self.height = self._grid[1] * sizes.cell + self._headings_height

    def _box_words(self, group: int) -> list[_Words]:
        """Return the lines in a group's box: its values, its share of time, and its actions."""
        contents, font, width = self._contents, self._sizes.font, self._text_width
        words = _wrapped(contents.title(group), width, font + 0.5, "black", "bold")
        if text := contents.other_values(group):
            words += _wrapped(text, width, font, GREY, "normal")
        groups = contents.groups
        # A recurring group never reads as 0, even if its probability underflows.
        shares = groups.probability if groups.part.graph.mdp else groups.weight
        words.append(_Words(percent(shares[group]), font, GREY))
        for text, action in contents.lines(group):
            colour = "black" if action is None else _darker(self._action_colours[action])
            words += _wrapped(text, width, font, colour, "normal")
        return words

    def _heading_words(self, column: int, step: int) -> list[_Words]:
        """Return the lines above a column. Columns are `step` cells apart."""
        font, width = self._sizes.font, (step - 2) * self.cell
        words: list[_Words] = []
        for text in self._contents.heading(column):
            words += _wrapped(text, width, font + 0.5, "black", "normal" if words else "bold")
        for text in self._contents.rates(column):
            words += _wrapped(text, width, font, GREY, "normal")
        return words

    def routes(self) -> dict[Arrow, Floats]:
        """Return the corners of each arrow. Orders go first, and so get the plainest routes."""
        contents = self._contents

        def rank(arrow: Arrow) -> tuple[int, bool, float]:
            ends = [arrow.source, arrow.target]
            distance = np.ptp(contents.row[ends]) + np.ptp(contents.column[ends])
            return int(distance), not arrow.is_action, -contents.flows[arrow]

        arrows = sorted(contents.flows, key=rank)
        if len(self.boxes) > MOST_GROUPS:  # Only an MDP has so many, and routing would be slow.
            return {arrow: self._straight(arrow.source, arrow.target) for arrow in arrows}
        router, routes = Router(self._grid, self.boxes), {}
        bundles: dict[tuple[int, bool, str], int] = {}
        for arrow in arrows:
            bundle = bundles.setdefault((arrow.target, arrow.is_action, arrow.name), len(bundles))
            routes[arrow] = self.cell * router.route(arrow.source, arrow.target, bundle)
        return routes

    def _straight(self, source: int, target: int) -> Floats:
        """Return the ends of a straight line between the edges of two boxes."""
        boxes = self.boxes[source], self.boxes[target]
        halves = np.array([[box.width / 2, box.height / 2] for box in boxes])
        centres = np.array([box[:2] for box in boxes]) + halves
        way = centres[1] - centres[0]
        inside = 1 / (abs(way) / halves).max(axis=1)
        ends: Floats = np.array([centres[0] + inside[0] * way, centres[1] - inside[1] * way])
        return self.cell * ends

    def draw(self, axes: Axes) -> list[Artist]:
        """Draw the diagram, and return the entries of its legend."""
        axes.set_axis_off()
        axes.set(xlim=(0, self.width), ylim=(0, self.height), aspect="equal")
        for middle, words in zip(self._middles, self._headings, strict=True):
            _write(axes, words, middle, self.height)
        for group in range(len(self.boxes)):
            self._draw_box(axes, group)
        looks = {}
        flows = self._contents.flows
        largest = max(flows.values(), default=0.0)
        for arrow, corners in self.routes().items():
            colours = self._action_colours if arrow.is_action else self._event_colours
            look = looks[arrow.is_action, arrow.name] = _line_of(arrow.name, colours)
            self._draw_arrow(axes, corners, _on_log_scale(flows[arrow], largest), look)
        entries: list[Artist] = []
        for (is_action, name), look in sorted(looks.items()):
            label = f"event, then {plain(name, 30)}" if is_action else plain(name, 36)
            entries.append(Line2D([], [], label=label, **look))
        if (more := len(entries) - _MOST_KEYS) > 0:
            entries[_MOST_KEYS:] = [key(f"and {more} more", line="")]
        if pairs := self._contents.not_taken():
            lines = [self._bow(*pair) for pair in pairs]
            axes.add_collection(LineCollection(lines, zorder=0.5, **_NOT_TAKEN), autolim=False)
            entries.append(Line2D([], [], label="choice that is not taken", **_NOT_TAKEN))
        return entries

    def _bow(self, source: int, target: int) -> Floats:
        """Return points on a bow between two boxes, which clears the boxes between in a column."""
        start, end = (self.cell * np.array(self.boxes[each].centre) for each in (source, target))
        along, way = np.linspace(0, 1, 24)[:, None], end - start
        length = float(np.hypot(*way))
        reach = (
            self.cell
            * (self.boxes[source].width / 2 + self._sizes.margin)
            * length
            / (length + 0.3)
        )
        side = np.array([-way[1], way[0]]) / length
        points: Floats = start + along * way + side * reach * 4 * along * (1 - along)
        return points

    def _draw_box(self, axes: Axes, group: int) -> None:
        left, bottom, width, height = (self.cell * each for each in self.boxes[group])
        shade = _SHADES(_on_log_scale(self._contents.groups.probability[group], 1.0))
        look: Style = {"facecolor": shade, "edgecolor": "#333333", "linewidth": 0.7, "zorder": 2}
        shape = f"round,pad=0,rounding_size={self.cell}"
        box = FancyBboxPatch((left, bottom), width, height, shape, gid=f"group-{group}", **look)
        axes.add_artist(box)
        words = self._words[group]
        _write(axes, words, left + width / 2, bottom + (height + _height(words)) / 2)

    def _draw_arrow(self, axes: Axes, corners: Floats, strength: float, look: Style) -> None:
        """Draw an arrow through `corners`. Its width grows with `strength`, from 0 to 1."""
        tip, way = corners[-1], corners[-1] - corners[-2]
        length = float(np.hypot(*way))
        way = way / length * min(self.cell * (0.9 + 0.5 * strength), 0.95 * length)
        base, side = tip - way, 0.45 * np.array([-way[1], way[0]])
        body = _rounded(np.vstack([corners[:-1], base]), 1.5 * self.cell)
        thickest = _THICKEST * self.cell / _FULL.cell
        width = _THINNEST + (thickest - _THINNEST) * strength**2
        axes.add_artist(PathPatch(body, fill=False, linewidth=width, **look))
        axes.add_artist(Polygon([tip, base + side, base - side], color=look["color"], linewidth=0))

"""Policies of any system over two variables: a panel for each action, with how much of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.plots.canvas import FONT, plain, plain_ticks, say, tidy
from qrgap.plots.palette import GREY
from qrgap.plots.sheets import Placement, PlotSheet
from qrgap.plots.slices import Slice
from qrgap.plots.subjects import Subject, mark_keys, mark_styles, thinned

_MOST_ACROSS, _MOST_PANELS = 3, 60
_FEW = 4  # Up to this many values of y, each has its own row of panels.
MOST_CELLS = 120  # Along one side of a map. A thinner cell could not be seen.
WAITING = "#DDDDDD"


class _Scale:
    """Where a variable's values stand on an axis: names at 0, 1, ..., and numbers as they are."""

    def __init__(self, cut: Slice, name: str) -> None:
        self.name = name
        self.values: NDArray[Any] = np.unique(np.concatenate([t.states[name] for t in cut.tables]))
        self.names = list(cut.labels[name]) if self.values.dtype.kind == "U" else []
        if self.names:
            self.values = np.array([each for each in self.names if each in self.values])
        places = np.arange(len(self.names)) if self.names else self.values
        step = int(np.gcd.reduce(np.diff(places))) or 1
        count = int(places[-1] - places[0]) // step + 1
        self.pooled = -(-count // MOST_CELLS)
        self.first, self.width = int(places[0]), step * self.pooled
        self.edges = self.first - step / 2 + self.width * np.arange(-(-count // self.pooled) + 1)

    def places(self, table: ActionTable) -> Integers:
        column = table.states[self.name]
        if not self.names:
            return column
        order = np.argsort(self.names)
        return order[np.searchsorted(np.array(self.names)[order], column)]

    def cells(self, table: ActionTable) -> Integers:
        return (self.places(table) - self.first) // self.width

    def mark(self, axis: Axis) -> None:
        if self.names:
            every = -(-len(self.names) // 12)
            shown = [plain(name, 14) for name in self.names[::every]]
            axis.set_ticks(range(0, len(self.names), every), shown)
        else:
            plain_ticks(axis, whole=True, most=4)


def steps_of(table: ActionTable, action: str) -> Integers:
    """Return an action's steps in each row, even if the table does not name it."""
    return table.steps.get(action, np.zeros(len(table), np.int64))


def _setting(name: str, value: Any) -> str:
    return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:,}"


def _fixed_words(cut: Slice) -> list[str]:
    words = [
        _setting(name, value) + " (likeliest)" * (name in cut.likeliest)
        for name, value in cut.fixed.items()
    ]
    return [plain(f"At {', '.join(words)}", 80, 4)] if words else []


def _across(place: Placement, actions: int) -> int:
    return place.across(min(actions, _MOST_ACROSS))


def _panels(sheet: PlotSheet, groups: int, actions: int) -> list[list[Axes]]:
    """Return a panel for each group and action. Each group starts a new row."""
    across = _across(sheet.place, actions)
    panels = sheet.panels(groups * -(-actions // across), across).reshape(groups, -1)
    for axes in panels[:, actions:].flat:
        axes.remove()
    return [list(group[:actions]) for group in panels]


def _points(axes: Axes, places: Integers, n: Integers, style: dict[str, Any]) -> None:
    order = np.argsort(places)
    places, n = places[order][n[order] > 0], n[order][n[order] > 0]
    kept = thinned(n.astype(float))
    axes.plot(places[kept], n[kept], **style)


def _curves(sheet: PlotSheet, cut: Slice, listed: Sequence[Subject], actions: list[str]) -> Figure:
    x, values = _Scale(cut, cut.x), [None] if cut.y is None else _Scale(cut, cut.y).values.tolist()
    letters = int(13 * sheet.place.width) // _across(sheet.place, len(actions))
    styles = mark_styles(listed)
    for value, row in zip(values, _panels(sheet, len(values), len(actions)), strict=True):
        for action, axes in zip(actions, row, strict=True):
            place = "" if cut.y is None else f", at {_setting(cut.y, value)}"
            tidy(axes, plain(cut.x, 26), cut.amount)
            axes.set_title(plain(action + place, letters, 2), fontsize=FONT)
            taken = False
            for table, style in zip(cut.tables, styles, strict=True):
                rows = slice(None) if cut.y is None else table.states[cut.y] == value
                _points(axes, x.places(table)[rows], n := steps_of(table, action)[rows], style)
                taken |= bool(n.any())
            if not taken:
                say(axes, "Not taken")
            top = max(1, *(steps_of(table, action).max(initial=0) for table in cut.tables))
            margin = (x.edges[-1] - x.edges[0]) / 30
            axes.set(xlim=(x.edges[0] - margin, x.edges[-1] + margin), ylim=(0, 1.1 * top))
            x.mark(axes.xaxis)
            plain_ticks(axes.yaxis, whole=True, most=4)
    return sheet.finish(mark_keys(listed))


def _maps(sheet: PlotSheet, cut: Slice, listed: Sequence[Subject], actions: list[str]) -> Figure:
    assert cut.y is not None
    x, y = _Scale(cut, cut.x), _Scale(cut, cut.y)
    colours = colormaps["viridis"].with_extremes(under=WAITING, bad="white")
    panels, meshes = _panels(sheet, len(listed), len(actions)), []
    for subject, table, row in zip(listed, cut.tables, panels, strict=True):
        for action, axes in zip(actions, row, strict=True):
            most = np.full((len(y.edges) - 1, len(x.edges) - 1), -1)
            np.maximum.at(most, (y.cells(table), x.cells(table)), steps_of(table, action))
            top = max(1, *(steps_of(each, action).max(initial=0) for each in cut.tables))
            look: dict[str, Any] = {"cmap": colours, "norm": Normalize(0.5, top + 0.5)}
            shown = np.ma.masked_less(most, 0)
            mesh = axes.pcolormesh(x.edges, y.edges, shown, rasterized=True, **look)
            tidy(axes, plain(cut.x, 22), plain(cut.y, 22), grid=None)
            # The label is escaped already, and its end, the gap, must not be cut.
            label = (
                subject.label.replace(": gap", "\ngap")
                if actions[1:] or sheet.place.is_narrow
                else subject.label
            )
            axes.set_title(f"{label}\n" * (axes is row[0]) + plain(action, 24), fontsize=FONT - 0.5)
            x.mark(axes.xaxis)
            y.mark(axes.yaxis)
            meshes.append((axes, mesh))
    entries = [
        Patch(facecolor=WAITING, edgecolor=GREY, label="not taken"),
        Patch(facecolor="white", edgecolor=GREY, label="no such state, or never met"),
    ]
    if x.pooled * y.pooled > 1:
        text = f"a cell shows the most of {x.pooled:,} × {y.pooled:,} states"
        entries.append(Patch(facecolor=colours(0.5), label=text))
    figure = sheet.finish(entries)
    for axes, mesh in meshes:
        bar = sheet.figure.colorbar(mesh, ax=axes)
        bar.set_label(cut.amount, size=FONT - 1)
        bar.ax.tick_params(labelsize=FONT - 1)
        plain_ticks(bar.ax.yaxis, whole=True)
    return figure


def check_panels(count: int) -> None:
    """Refuse a picture of more panels than could be read."""
    if count > _MOST_PANELS:
        raise LimitError(
            f"The picture would have {count} panels, and holds at most {_MOST_PANELS}. Give fewer "
            "policies, or fix a variable with at."
        )


def draw_actions(
    cut: Slice, listed: Sequence[Subject], name: str | None, note: str, place: Placement
) -> Figure:
    """Return the picture of a slice: marks where y has few values, and otherwise maps."""
    actions = [a for a in cut.actions if any(steps_of(table, a).any() for table in cut.tables)]
    title = "\n".join(["Which action is taken, and how much", *_fixed_words(cut)])
    if not actions:
        sheet = PlotSheet(place, title, name, 1.6, note)
        say(axes := sheet.panels()[0, 0], "No action is taken in these states.")
        axes.set_axis_off()
        return sheet.finish()
    values = 1 if cut.y is None else len(_Scale(cut, cut.y).values)
    draw, groups, height = (_curves, values, 1.75) if values <= _FEW else (_maps, len(listed), 2.5)
    check_panels(groups * len(actions))
    lines = groups * -(-len(actions) // _across(place, len(actions)))
    return draw(PlotSheet(place, title, name, 0.6 + height * lines, note), cut, listed, actions)

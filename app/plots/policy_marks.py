"""Policies as marks: one for each action in a state that recurs, larger where it is frequent.

A *subject* is a policy with its label and style. Its `ActionFlows` are a table of its decisions,
where `steps` has each action's amount and a row's *flow* is how often it is met. A `Slice`, called
`cut`, keeps the rows in which only x and y vary. The *position* is the stock, plus what is in
transit, less backorders. A *phase* is a state of the primary supplier, a *recovery* is the end of
its shortage, and a *top-up* is an order placed then.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.action_table import ActionFlows
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.plots.canvas import FONT, plain, say, tidy
from qrgap.plots.palette import key
from qrgap.plots.sheets import Heading, Placement, PlotSheet
from qrgap.plots.slices import (
    Slice,
    check_panel_count,
    distinct_rows,
    prominence,
    put_ticks,
    setting_text,
)
from qrgap.plots.subjects import Subject

_NEGLIGIBLE = 1e-9  # Beside a panel's most frequent mark. An endless tail would flatten the rest.
_RESOLUTION = 500  # Marks that are closer than one such part of a panel are merged.
_PANEL_POINTS_PER_INCH = 56  # Of the figure's width: what is left beside the axes' labels.
_MOST_SHRINKING = 0.55  # Marks shrink to the room between neighbours, but not below this share.
_MOST_SHAPES = 1_000  # More marks than this are saved as one image.
_FIRST_SIZE, _LAST_SIZE, _RAREST = 9.0, 5.0, 0.35  # In points, by policy, and as a share of that.
_NOTE = "A mark is a decision in a state that recurs. Larger marks are more frequent."
_RECOVERY_NOTE = "A policy with no marks on recovery treats a recovery like any other event."


class _Marks(NamedTuple):
    """One policy's marks in one panel."""

    x: Integers
    y: Integers
    flows: Floats


class _Panel(NamedTuple):
    title: str
    marks: list[_Marks]  # By policy.

    @property
    def is_empty(self) -> bool:
        return not any(len(marks.x) for marks in self.marks)


class _Labels(NamedTuple):
    """The texts on the axes of every panel."""

    x: str
    y: str
    x_names: Sequence[str] = ()  # The values of x, if they are no numbers.


def draw_by_position(
    place: Placement,
    heading: Heading,
    subjects: Sequence[Subject],
    decisions: Sequence[ActionFlows],
    phases: Sequence[str],
) -> Figure:
    """Return a panel for each phase and supplier, with the position before and after each order.

    If a policy tells a recovery from other events, orders on recovery get panels of their own,
    since a top-up would hide the reorder point.
    """
    tells_recoveries = any(each.table.events is not None for each in decisions)
    panels = []
    for phase in phases:
        for supplier in decisions[0].table.steps:
            title = f"{supplier} orders"
            if len(phases) > 1:
                title = f"{plain(phase, 18)}: {title}"
            marks = [_orders(each, phase, supplier, on_recovery=False) for each in decisions]
            panels.append(_Panel(title, marks))
            if tells_recoveries:
                top_ups = [_orders(each, phase, supplier, on_recovery=True) for each in decisions]
                panels.append(_Panel(f"{title} on recovery", top_ups))
    if tells_recoveries and any(each.table.events is None for each in decisions):
        heading = heading.with_notes(_RECOVERY_NOTE)
    name = "Stock" if decisions[0].table.states.keys() == {"stock", "phase"} else "Position"
    labels = _Labels(f"{name} at the order (units)", f"{name} after it")
    return _draw_panels(place, heading, subjects, panels, labels, np.zeros(1, np.int64))


def _orders(decisions: ActionFlows, phase: str, supplier: str, on_recovery: bool) -> _Marks:
    """Return the position before each order from `supplier`, and that after all orders."""
    table, flows, position = decisions
    assert position is not None
    rows = (table.states["phase"] == phase) & (table.steps[supplier] > 0)
    if table.events is not None:
        rows &= (table.events == "recovery") == on_recovery
    elif on_recovery:  # The policy has no top-up.
        rows[:] = False
    return _marks_of(position, position + sum(table.steps.values()), flows, rows)


def draw_slice_as_marks(
    place: Placement, heading: Heading, subjects: Sequence[Subject], cut: Slice
) -> Figure:
    """Return a panel for each action and each value of y, with the action's amount over x."""
    panels = []
    for action in cut.actions:
        for y in [None] if cut.y is None else cut.all_places(cut.y).tolist():
            marks = []
            for table, flows, _ in cut.decisions:
                rows = table.steps[action] > 0
                if cut.y is not None:
                    rows &= cut.places(table, cut.y) == y
                marks.append(_marks_of(cut.places(table, cut.x), table.steps[action], flows, rows))
            title = action
            if cut.y is not None and y is not None:
                value = cut.names[cut.y][y] if cut.y in cut.names else y
                title += f", at {setting_text(cut.y, value)}"
            panels.append(_Panel(plain(title, 36, 2), marks))
    labels = _Labels(plain(cut.x, 26), cut.amount, cut.names.get(cut.x, ()))
    return _draw_panels(place, heading, subjects, panels, labels, cut.all_places(cut.x))


def _marks_of(x: Integers, y: Integers, flows: Floats, rows: Flags) -> _Marks:
    """Return a mark for each of `rows`. Those that fall on one spot become one mark."""
    rows = rows & (flows >= _NEGLIGIBLE * flows[rows].max(initial=0.0))
    x, y, flows = x[rows], y[rows], flows[rows]
    if not len(x):
        return _Marks(x, y, flows)
    first, spot = distinct_rows([each // (1 + np.ptp(each) // _RESOLUTION) for each in (x, y)])
    return _Marks(x[first], y[first], np.bincount(spot, flows).astype(np.float64))


def _draw_panels(
    place: Placement,
    heading: Heading,
    subjects: Sequence[Subject],
    panels: Sequence[_Panel],
    labels: _Labels,
    x_to_include: Integers,
) -> Figure:
    """Draw the panels that have marks, each over its own marks and `x_to_include`."""
    panels = [panel for panel in panels if not panel.is_empty]
    if not panels:
        sheet = PlotSheet(place, heading, 1.6)
        axes = sheet.panels()[0, 0]
        say(axes, "No action is taken in these states.")
        axes.set_axis_off()
        return sheet.finish()
    check_panel_count(len(panels))
    across = place.across(min(len(panels), 2))
    row_height = 1.6 if place.is_narrow else 2.0
    height = 0.5 + row_height * math.ceil(len(panels) / across)
    sheet = PlotSheet(place, heading.with_notes(_NOTE), height)
    # Marks are hollow and differ in size, so that policies which agree do not hide each other.
    sizes = np.linspace(_FIRST_SIZE, _LAST_SIZE, len(subjects)).tolist()
    for axes, panel in zip(sheet.wrapped_panels(len(panels), across), panels, strict=True):
        tidy(axes, labels.x, labels.y).set_title(panel.title, fontsize=FONT)
        xs = np.concatenate([x_to_include, *(marks.x for marks in panel.marks)])
        points_per_unit = _PANEL_POINTS_PER_INCH * place.width / across / float(np.ptp(xs) + 1)
        scale = _scale_to_fit(panel, points_per_unit)
        for subject, marks, size in zip(subjects, panel.marks, sizes, strict=True):
            _scatter(axes, subject, marks, scale * size)
        axes.set_xlim(_padded(xs))
        axes.set_ylim(_padded(np.concatenate([[0], *(marks.y for marks in panel.marks)])))
        put_ticks(axes.xaxis, labels.x_names)
        put_ticks(axes.yaxis)
    entries = [
        key(each.label(), each.style["color"], each.style["marker"], "", ms=size, mfc="none")
        for each, size in zip(subjects, sizes, strict=True)
    ]
    return sheet.finish(entries)


def _scale_to_fit(panel: _Panel, points_per_unit: float) -> float:
    """Return the share of their full size at which marks with neighbouring x do not overlap."""
    steps = np.diff(np.unique(np.concatenate([marks.x for marks in panel.marks])))
    if not len(steps):
        return 1.0
    return float(np.clip(steps.min() * points_per_unit / _FIRST_SIZE, _MOST_SHRINKING, 1.0))


def _scatter(axes: Axes, subject: Subject, marks: _Marks, largest: float) -> None:
    """Draw one policy's marks, of which the most frequent is `largest` points wide."""
    widths = largest * (_RAREST + (1 - _RAREST) * prominence(marks.flows))
    shape, colour = subject.style["marker"], subject.style["color"]
    dots = axes.scatter(marks.x, marks.y, widths**2, colour, marker=shape, linewidths=1.1)
    if shape != "x":  # A cross has no inside.
        dots.set(facecolor="none", edgecolor=colour)
    dots.set_rasterized(len(marks.x) > _MOST_SHAPES)


def _padded(values: Integers) -> tuple[float, float]:
    """Return the ends of an axis that has room for marks at all of `values`."""
    margin = 0.5 + 0.05 * float(np.ptp(values))
    return float(values.min()) - margin, float(values.max()) + margin

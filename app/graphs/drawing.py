"""A graph's drawing on a figure. The form of the graph chooses the drawing.

A drawing has a size of its own in inches, so that it grows instead of crowding. In a smaller place
it shrinks as a whole.
"""

from __future__ import annotations

import qrgap.plots  # noqa: F401  It imports matplotlib, whatever MPLBACKEND holds.

# isort: split

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from qrgap.ctmc.systems.kinds import record_of
from qrgap.graphs.state_grid import StateGrid, drawn_cells
from qrgap.graphs.stock_diagram import StockDiagram
from qrgap.graphs.stock_rows import has_stock_rows, stock_rows
from qrgap.graphs.subgraph import Subgraph
from qrgap.plots.canvas import own_settings, say
from qrgap.plots.sheets import Heading, Placement, PlotSheet

_BORDER = 0.1  # What the figure's layout leaves free, on two opposite sides together.
_TITLE_ROOM = 0.35
_FULL_WIDTH = Placement()


@own_settings()
def draw(
    part: Subgraph, subject: str, place: Placement = _FULL_WIDTH, may_widen: bool = True
) -> Figure:
    """Return a drawing of `part`, which belongs to the graph of `subject`.

    With `may_widen`, the figure is made wider than `place` if the drawing needs that.
    """
    record = record_of(part.system)
    heading = Heading(record.name, f"Transitions of {subject}", record.assumptions)
    drawing: StockDiagram | StateGrid
    if has_stock_rows(part):
        rows = stock_rows(part)
        if not rows.rows:
            return _nothing_to_draw(place, heading)
        drawing = StockDiagram(rows, record.phase_rates, place.is_narrow)
    elif len(drawn_cells(part)):
        drawing = StateGrid(part, place.width)
    else:
        return _nothing_to_draw(place, heading)

    (left, right), (bottom, top) = drawing.x_limits, drawing.y_limits
    beside, below = drawing.label_room
    width, height = right - left + beside, top - bottom + below
    if may_widen:
        place = place._replace(width=max(place.width, width + _BORDER))
    scale = min(1.0, (place.width - _BORDER) / width)
    sheet = PlotSheet(place, heading.with_notes(*drawing.notes), scale * height + _TITLE_ROOM)
    axes = sheet.panels()[0, 0]
    entries = drawing.draw(axes)
    axes.set(xlim=drawing.x_limits, ylim=drawing.y_limits, aspect="equal")
    figure = sheet.finish(entries)
    if place.ax is not None:  # Only now is it known how much of the caller's room is left.
        axes.apply_aspect()
        scale = min(1.0, axes.bbox.width / figure.dpi / (right - left))
    if scale < 1:
        _shrink(axes, scale)
    return figure


def _nothing_to_draw(place: Placement, heading: Heading) -> Figure:
    sheet = PlotSheet(place, heading, 1.2)
    axes = sheet.panels()[0, 0]
    say(axes, "No state in this window recurs.")
    axes.set_axis_off()
    return sheet.finish()


def _shrink(axes: Axes, scale: float) -> None:
    """Scale what is measured in points, and so does not follow the size of the axes."""
    for text in set(axes.findobj(Text)):
        text.set_fontsize(scale * float(text.get_fontsize()))
    for line in axes.lines:
        line.set_linewidth(scale * line.get_linewidth())
    for patch in axes.patches:
        patch.set_linewidth(scale * patch.get_linewidth())
        if isinstance(patch, FancyArrowPatch):
            patch.set_mutation_scale(scale * patch.get_mutation_scale())
    for collection in axes.findobj(Collection):
        collection.set_linewidth(scale * np.asarray(collection.get_linewidth()))

"""A graph's drawing on a figure, with its states in groups if they are too many to read.

A drawing has a size of its own in inches, so that it grows instead of crowding. In a smaller place
it shrinks as a whole.

The *members* are the states to draw. `Bands` gives, by variable, the ranges of values that are
merged, and a *group* is the members that share a band of every variable. A `Placement` is the room
that the figure has.
"""

from __future__ import annotations

import qrgap.plots  # noqa: F401  It imports matplotlib, whatever MPLBACKEND holds.

# isort: split

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text

from qrgap.ctmc.systems.kinds import record_of
from qrgap.graphs.auto_groups import COLUMNS, MOST_GROUPS, auto_bands
from qrgap.graphs.contents import Contents, percent
from qrgap.graphs.diagram import Diagram
from qrgap.graphs.groups import OUTSIDE, Bands, GroupedGraph, Members
from qrgap.plots.canvas import own_settings, plain, say
from qrgap.plots.sheets import Heading, Placement, PlotSheet

_BORDER = 0.1  # What the figure's layout leaves free, on two opposite sides together.
_TITLE_ROOM = 0.35
_LONGEST_NOTE = 400
_FULL_WIDTH = Placement()
_MOST_SINGLE_ROWS = 8  # States that need more rows, or more than COLUMNS, are grouped.


class Drawing(NamedTuple):
    """A figure with its groups, or with None if no state recurs."""

    figure: Figure
    groups: GroupedGraph | None = None
    grouping: str = ""  # Sentences on how the states are grouped, if they are.


def _readable_groups(
    members: Members, bands: Bands | None, columns: int
) -> tuple[GroupedGraph, str]:
    """Return the groups to draw, and a remark if `bands` make too many.

    Without `bands`, the states are drawn one by one if they are few, or an MDP's. Otherwise bands
    are chosen that aim for at most `columns` columns.
    """
    remark = ""
    if bands is not None:
        if len((groups := GroupedGraph(members, bands)).cells) <= MOST_GROUPS:
            return groups, remark
        remark = f"The {len(groups.cells):,} groups that were asked for are too many to draw."
    elif members.part.graph.mdp or len(members.cells) <= _MOST_SINGLE_ROWS * COLUMNS:
        groups = GroupedGraph(members, dict.fromkeys(members.positions))
        contents = Contents(groups)
        fits = contents.row.max() < _MOST_SINGLE_ROWS and contents.column.max() < COLUMNS
        if fits or members.part.graph.mdp:
            return groups, remark
    return GroupedGraph(members, auto_bands(members, columns)), remark


def _notes(contents: Contents, grouping: str) -> str:
    """Return the sentences that say how to read a drawing, and what is left out of it."""
    groups = contents.groups
    states = len(groups.members.cells)
    notes = []
    if not groups.part.whole:
        notes.append(
            f"{states:,} of its states, which take {groups.probability.sum():.1%} of the time."
        )
    if grouping:
        notes.append(plain(grouping, _LONGEST_NOTE))
    notes.append(
        "A box holds states just before an event. It shows their share of time, and the size of "
        "each action after that event (and how often, if not always). Shades and widths are on a "
        "log scale."
    )
    if contents.left_out:
        flows = groups.sums
        between = flows.flow[(flows.target != flows.source) & (flows.target != OUTSIDE)].sum()
        share = percent(max(1 - sum(contents.flows.values()) / between, 1e-9))
        notes.append(f"{contents.left_out} lesser arrows, with {share} of the flow, are left out.")
    if (groups.sums.target == OUTSIDE).any():
        notes.append("No arrow leads to the states that are not drawn.")
    return " ".join(notes)


@own_settings()
def draw(
    members: Members,
    subject: str,
    bands: Bands | None = None,
    place: Placement = _FULL_WIDTH,
    may_widen: bool = True,
) -> Drawing:
    """Return a drawing of `members`, with a title that names `subject`, such as "the MDP".

    With `may_widen`, the figure is made wider than `place` if the drawing needs that.
    """
    record = record_of(members.part.system)
    heading = Heading(record.name, f"Transitions of {subject}", record.assumptions)
    if not len(members.cells):
        return Drawing(_nothing_to_draw(place, heading))
    columns = COLUMNS - 1 if place.is_narrow else COLUMNS
    groups, remark = _readable_groups(members, bands, columns)
    grouping = (
        f"{remark} {groups.sentence}".strip() if len(groups.cells) < len(members.cells) else ""
    )
    contents = Contents(groups)
    diagram = Diagram(contents, place.width - _BORDER, place.is_narrow)
    if may_widen:
        place = place._replace(width=max(place.width, diagram.width + _BORDER))
    scale = min(1.0, (place.width - _BORDER) / diagram.width)
    heading = heading.with_notes(_notes(contents, grouping))
    sheet = PlotSheet(place, heading, scale * diagram.height + _TITLE_ROOM)
    axes = sheet.panels()[0, 0]
    figure = sheet.finish(diagram.draw(axes))
    if place.ax is not None:  # Only now is it known how much of the caller's room is left.
        axes.apply_aspect()
        scale = min(1.0, axes.bbox.width / figure.dpi / diagram.width)
    if scale < 1:
        _shrink(axes, scale)
    return Drawing(figure, groups, grouping)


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
    for patch in axes.findobj(Patch):
        patch.set_linewidth(scale * patch.get_linewidth())
    for collection in axes.collections:
        collection.set_linewidth(scale * np.asarray(collection.get_linewidth()))

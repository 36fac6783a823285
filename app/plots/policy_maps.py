"""Policies as maps over two variables: a cell for each state that recurs, coloured by the decision.

A cell shrinks where its decision is rare, or fades if the cells are too fine for that. A map has a
limited number of cells, so one may hold several states. It then shows the largest of their numbers.

A *subject* is a policy with its label and style. Its `ActionFlows` are a table of its decisions,
where `steps` has each action's amount and a row's *flow* is how often it is met. A `Slice`, called
`cut`, keeps the rows in which only x and y vary. A *phase* is a state of the primary supplier.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.record import SystemRecord
from qrgap.ctmc.systems.network import order_of, stock_of, transfer_of
from qrgap.plots.canvas import FONT, plain, plain_ticks, tidy
from qrgap.plots.palette import GREY, key
from qrgap.plots.sheets import Heading, Placement, PlotSheet
from qrgap.plots.slices import (
    Slice,
    check_panel_count,
    distinct_rows,
    prominence,
    put_ticks,
    rows_of,
)
from qrgap.plots.subjects import Subject

_MOST_CELLS = 120  # Along one side of a map. A thinner cell could not be seen.
_MOST_COARSE = 40  # Along one side. Shrinking more cells than this would only make a pattern.
_MOST_ACROSS = 3
_RAREST = 0.5  # The side or the opacity of the rarest cell, as a share of a full one's.
_WAITING = "#DDDDDD"

# Two sites' decisions are numbered in this order.
_WAITS, _FIRST_ORDERS, _SECOND_ORDERS, _BOTH_ORDER = range(4)
_FIRST_SENDS, _SECOND_SENDS, _ORDER_AND_FIRST_SENDS, _ORDER_AND_SECOND_SENDS = range(4, 8)
_COLOURS = _WAITING, "#56B4E9", "#F0C442", "#8FD1B0", "#0055A0", "#D55E00", "#7B3FA0", "#CC79A7"
_SHARE_OF_STOCK_0 = 0.045  # The least part of an axis, since most transfers are made there.
_MOST_DOTS, _FEW_DOTS = 400, 40


class _Cells(NamedTuple):
    """The cells along one side of a map."""

    edges: Floats
    states_in_each: int

    @classmethod
    def over(cls, values: Integers) -> _Cells:
        """Return cells for `values`, which are distinct and in rising order."""
        step = int(np.gcd.reduce(np.diff(values))) or 1
        count = int(values[-1] - values[0]) // step + 1
        pooled = math.ceil(count / _MOST_CELLS)
        edges = values[0] - step / 2 + step * pooled * np.arange(math.ceil(count / pooled) + 1)
        return cls(edges, pooled)

    @classmethod
    def over_stock(cls, highest: int) -> _Cells:
        """Return cells for stocks up to `highest`, with a wide one for stock 0 alone."""
        edges, pooled = cls.over(np.arange(1, highest + 1))
        return cls(np.append(0.5 - max(1.0, _SHARE_OF_STOCK_0 * highest), edges), pooled)


def _is_fine(sides: Sequence[_Cells]) -> bool:
    """Return whether rare cells fade, where otherwise they shrink."""
    return any(len(side.edges) - 1 > _MOST_COARSE for side in sides)


def _draw_cells(
    axes: Axes,
    sides: Sequence[_Cells],
    states: Integers,
    numbers: Integers,
    flows: Floats,
) -> PolyCollection:
    """Draw the cells that hold `states` [row, side], and return them for the caller to colour.

    Each row has one of `numbers`, which is 0 for waiting and sets the colour, and one of `flows`.
    """
    places = [side.edges.searchsorted(at) - 1 for side, at in zip(sides, states.T, strict=True)]
    first, cell = distinct_rows(places)
    largest = np.zeros(len(first), np.int64)
    np.maximum.at(largest, cell, numbers)
    cell_flows = np.bincount(cell, flows).astype(np.float64)
    # Actions are weighed apart from waiting, which is nearly always far more frequent.
    weights = np.ones(len(first))
    for group in (largest == 0, largest > 0):
        weights[group] = _RAREST + (1 - _RAREST) * prominence(cell_flows[group])
    spans = []
    for side, place in zip(sides, places, strict=True):
        low, high = side.edges[place[first]], side.edges[place[first] + 1]
        inset = 0.0 if _is_fine(sides) else (high - low) * (1 - weights) / 2
        spans.append((low + inset, high - inset))
    (left, right), (bottom, top) = spans
    corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
    cells = PolyCollection(list(corners.transpose(2, 0, 1)), array=largest, linewidths=0)
    if _is_fine(sides):
        cells.set(alpha=weights, antialiased=False, rasterized=True)
    axes.add_collection(cells)
    axes.set(xlim=sides[0].edges[[0, -1]], ylim=sides[1].edges[[0, -1]])
    return cells


def _notes(sides: Sequence[_Cells]) -> list[str]:
    """Return the lines under the title that say what a cell is."""
    wide, tall = (side.states_in_each for side in sides)
    cell = "A cell is a state that recurs."
    if wide * tall > 1:
        cell = f"A cell holds {wide:,} × {tall:,} states, and acts if any that recurs does."
    return [f"{cell} {'Paler' if _is_fine(sides) else 'Smaller'} cells are rarer."]


def draw_slice_as_maps(
    place: Placement, heading: Heading, subjects: Sequence[Subject], cut: Slice
) -> Figure:
    """Return a map for each policy and each action that it takes, coloured by the amount."""
    assert cut.y is not None
    variables = cut.x, cut.y
    sides = [_Cells.over(cut.all_places(variable)) for variable in variables]
    maps = []
    notes = _notes(sides)
    for subject, decisions in zip(subjects, cut.decisions, strict=True):
        taken = [action for action in cut.actions if decisions.table.steps[action].any()]
        maps += [(subject, decisions, action) for action in taken]
        if not taken:
            notes.append(f"No action is taken in these states by: {subject.label()}.")
    check_panel_count(len(maps))
    actions = {action for _, _, action in maps}
    across = place.across(min(len(maps), max(len(actions), 2), _MOST_ACROSS))
    height = 0.6 + 2.5 * math.ceil(len(maps) / across)
    sheet = PlotSheet(place, heading.with_notes(*notes), height)
    colours = colormaps["viridis"].with_extremes(under=_WAITING)
    drawn = []
    for axes, (subject, (table, flows, _), action) in zip(
        sheet.wrapped_panels(len(maps), across), maps, strict=True
    ):
        tidy(axes, plain(cut.x, 22), plain(cut.y, 22), grid=None)
        label = subject.label("\n" if across > 1 or place.is_narrow else ": ")
        axes.set_title(f"{label}\n{plain(action, 24)}", fontsize=FONT - 0.5)
        states = np.column_stack([cut.places(table, variable) for variable in variables])
        cells = _draw_cells(axes, sides, states, table.steps[action], flows)
        most = max(each.table.steps[action].max(initial=0) for each in cut.decisions)
        cells.set(cmap=colours, norm=Normalize(0.5, most + 0.5))
        put_ticks(axes.xaxis, cut.names.get(cut.x, ()))
        put_ticks(axes.yaxis, cut.names.get(cut.y, ()))
        drawn.append((axes, cells))
    figure = sheet.finish([Patch(facecolor=_WAITING, label="not taken")])
    for axes, cells in drawn:  # Only now, since `finish` may move the panels.
        bar = sheet.figure.colorbar(ScalarMappable(cells.norm, colours), ax=axes)
        bar.set_label(cut.amount, size=FONT - 1)
        bar.ax.tick_params(labelsize=FONT - 1)
        plain_ticks(bar.ax.yaxis, whole=True)
    return figure


class _SiteDecisions(NamedTuple):
    """What two sites do, by row. The stocks have a column for each site."""

    stocks_before: Integers
    kinds: Integers  # `_WAITS`, `_FIRST_ORDERS` and so on.
    stocks_after: Integers
    flows: Floats


def _site_decisions(decisions: ActionFlows, sites: Sequence[str], phase: str) -> _SiteDecisions:
    """Return a decision for each state of `phase`: the one after a demand, if events matter."""
    rows = np.flatnonzero(decisions.table.states["phase"] == phase)
    if (events := decisions.table.events) is not None:
        rows = rows[np.argsort(~np.char.endswith(events[rows], " demand"), kind="stable")]
    stocks = [decisions.table.states[stock_of(site)][rows] for site in sites]
    table, flows, _ = rows_of(decisions, rows[distinct_rows(stocks)[0]])

    def steps(action: str) -> Integers:
        return table.steps.get(action, np.zeros(len(table), np.int64))

    before = np.column_stack([table.states[stock_of(site)] for site in sites])
    orders = np.column_stack([sum(steps(order_of(site, by)) for by in SUPPLIERS) for site in sites])
    first, second = sites
    sent = steps(transfer_of(first, second)) - steps(transfer_of(second, first))
    has_order = orders.any(axis=1)
    conditions = {  # The first that holds decides.
        _ORDER_AND_FIRST_SENDS: has_order & (sent > 0),
        _ORDER_AND_SECOND_SENDS: has_order & (sent < 0),
        _FIRST_SENDS: sent > 0,
        _SECOND_SENDS: sent < 0,
        _BOTH_ORDER: orders.all(axis=1),
        _FIRST_ORDERS: orders[:, 0] > 0,
        _SECOND_ORDERS: orders[:, 1] > 0,
    }
    kinds = np.select(list(conditions.values()), list(conditions), _WAITS)
    return _SiteDecisions(before, kinds, before + orders + np.outer(sent, [-1, 1]), flows)


def _draw_outcomes(axes: Axes, decisions: _SiteDecisions) -> None:
    """Put a dot at the stocks to which each kind of decision leads."""
    kinds = np.unique(decisions.kinds[decisions.kinds != _WAITS]).tolist()
    for number, kind in enumerate(kinds):
        dots = np.unique(decisions.stocks_after[decisions.kinds == kind], axis=0)
        dots = dots[:: math.ceil(len(dots) / _MOST_DOTS)]
        size, outline = (4.5, 0.5) if len(dots) < _FEW_DOTS else (3, 0.15)
        # Kinds often lead to the same stocks, so each is set off in a direction of its own.
        angle = 2 * math.pi * number / len(kinds)
        inches = 0.0 if len(kinds) == 1 else 0.5 * size / 72 / math.sin(math.pi / len(kinds))
        offset = inches * math.cos(angle), inches * math.sin(angle)
        shifted = axes.transData + ScaledTranslation(*offset, axes.figure.dpi_scale_trans)
        (line,) = axes.plot(*dots.T, "o", color=_COLOURS[kind], ms=size, mec="black", mew=outline)
        line.set(transform=shifted, clip_on=False)


def _site_legend(sites: Sequence[str], kinds: set[int]) -> list[Artist]:
    first, second = (plain(site, 16) for site in sites)
    sends = f"{first} sends to {second}", f"{second} sends to {first}"
    names = ["waits", f"{first} orders", f"{second} orders", "both order", *sends]
    names += [f"an order, then {each}" for each in sends]
    patches = [Patch(facecolor=_COLOURS[kind], label=names[kind]) for kind in sorted(kinds)]
    return [*patches, key("the stocks that it leads to", GREY, "o", "", mec="black", ms=4.5)]


def draw_two_sites(
    place: Placement,
    heading: Heading,
    subjects: Sequence[Subject],
    decisions: Sequence[ActionFlows],
    record: SystemRecord,
) -> Figure:
    """Return a map of the two stocks for each policy and each phase that recurs."""
    phases = [phase for phase in record.phase_names if phase not in record.transient_phases]
    check_panel_count(len(subjects) * len(phases))
    maps = [
        (subject, phase, _site_decisions(own, record.sites, phase))
        for subject, own in zip(subjects, decisions, strict=True)
        for phase in phases
    ]
    stocks = [each for _, _, own in maps for each in (own.stocks_before, own.stocks_after)]
    sides = [_Cells.over_stock(highest) for highest in np.vstack(stocks).max(axis=0).tolist()]
    notes = _notes(sides)
    if any(each.table.events is not None for each in decisions):
        notes.append("Where the event matters, the decision after a demand is shown first.")
    across = place.across(len(phases) if len(phases) <= _MOST_ACROSS else 2, 1.5)
    height = 0.9 + min(2.6, place.width / across + 0.4) * math.ceil(len(maps) / across)
    sheet = PlotSheet(place, heading.with_notes(*notes), height)
    x, y = (f"Stock at {plain(site, 18)}" for site in record.sites)
    kinds: set[int] = set()
    for axes, (subject, phase, own) in zip(
        sheet.wrapped_panels(len(maps), across), maps, strict=True
    ):
        label = subject.label("\n" if place.is_narrow else ": ")
        tidy(axes, x, y, grid=None)
        axes.set_title(f"{label}\nwhile {plain(phase, 24)}", fontsize=FONT - 0.5)
        cells = _draw_cells(axes, sides, own.stocks_before, own.kinds, own.flows)
        cells.set(cmap=ListedColormap(_COLOURS), norm=Normalize(-0.5, len(_COLOURS) - 0.5))
        _draw_outcomes(axes, own)
        put_ticks(axes.xaxis)
        put_ticks(axes.yaxis)
        kinds.update(np.unique(own.kinds).tolist())
    return sheet.finish(_site_legend(record.sites, kinds))

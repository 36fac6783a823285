"""Policies of two sites over their two stocks: where each orders and transfers, and to where."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qrgap.ctmc.action_table import SUPPLIERS, ActionTable
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.systems.network import Network, order_of, stock_of, transfer_of
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.plots.actions import MOST_CELLS, WAITING, check_panels, steps_of
from qrgap.plots.canvas import FONT, plain, plain_ticks, tidy
from qrgap.plots.palette import GREY, key
from qrgap.plots.sheets import Placement, PlotSheet
from qrgap.plots.subjects import Subject
from qrgap.policies.kinds.states import action_table

# A decision's kind is 0 for waiting, and for orders alone the sum of their sites' numbers. Then
# come a transfer each way, and each of those after an order.
_FIRST, _SECOND, _TRANSFER = 1, 2, 4
_COLOURS = WAITING, "#56B4E9", "#F0C442", "#8FD1B0", "#0055A0", "#D55E00", "#7B3FA0", "#CC79A7"
_EDGE = 0.045  # The least share of an axis for stock 0, where most transfers are made.
_MOST_ENDS = 400


def _decisions(network: Network, table: ActionTable) -> tuple[Integers, Integers, Integers]:
    """Return each row's stocks, its kind of decision, and the stocks that this leads to."""
    before = np.column_stack([table.states[stock_of(site)] for site in network.models])
    orders = np.column_stack(
        [sum(steps_of(table, order_of(site, by)) for by in SUPPLIERS) for site in network.models]
    )
    out, back = (steps_of(table, transfer_of(*route)) for route in network.routes)
    ordered = (orders > 0) @ np.array([_FIRST, _SECOND])
    kind = np.where(out + back > 0, _TRANSFER + (back > out) + 2 * (ordered > 0), ordered)
    return before, kind, before + orders + np.outer(back - out, [1, -1])


def _shown(table: ActionTable, before: Integers, phase: str) -> Integers:
    """Return a row for each state of the phase: that after a demand, if the event matters."""
    rows = np.flatnonzero(table.states["phase"] == phase)
    if table.events is None:
        return rows
    rows = rows[np.argsort(~np.char.endswith(table.events[rows], " demand"), kind="stable")]
    return rows[np.unique(before[rows], axis=0, return_index=True)[1]]


def _edges(top: int) -> tuple[int, Floats]:
    """Return how many stocks above 0 share a cell, and the cells' edges."""
    width = -(-top // MOST_CELLS)
    first = 0.5 - max(1.0, _EDGE * top)
    return width, np.array([first, *(0.5 + width * np.arange(-(-top // width) + 1))])


def _map(axes: Axes, tops: Integers, before: Integers, kind: Integers, after: Integers) -> None:
    widths, (across, up) = zip(*(_edges(int(top)) for top in tops), strict=True)
    cells, kinds = -(-before // widths), np.full((len(up) - 1, len(across) - 1), -1)
    np.maximum.at(kinds, (cells[:, 1], cells[:, 0]), kind)
    look = {"cmap": ListedColormap(_COLOURS), "vmin": -0.5, "vmax": len(_COLOURS) - 0.5}
    axes.pcolormesh(across, up, np.ma.masked_less(kinds, 0), rasterized=True, **look)  # type: ignore[arg-type]
    for each in np.unique(kind[kind > 0]).tolist():
        ends = np.unique(after[kind == each], axis=0)
        ends = ends[:: -(-len(ends) // _MOST_ENDS)]
        size, rim = (4.5, 0.5) if len(ends) < 40 else (3, 0.15)
        axes.plot(*ends.T, "o", color=_COLOURS[each], ms=size, mec="black", mew=rim)
    for axis, edges, top in zip((axes.xaxis, axes.yaxis), (across, up), tops, strict=True):
        axis.set_view_interval(edges[0], 1.03 * top + 0.5, ignore=True)
        plain_ticks(axis, whole=True, most=5)
    axes.set_autoscale_on(False)


def _legend(network: Network, kinds: set[int]) -> list[Artist]:
    first, second = (plain(site, 16) for site in network.models)
    sends = f"{first} sends to {second}", f"{second} sends to {first}"
    names = ["waits", f"{first} orders", f"{second} orders", "both order", *sends]
    names += [f"an order, then {each}" for each in sends]
    entries: list[Artist] = [Patch(facecolor=_COLOURS[k], label=names[k]) for k in sorted(kinds)]
    entries.append(Patch(facecolor="white", edgecolor=GREY, label="never met"))
    return [*entries, key("the stocks that it leads to", GREY, "o", "", mec="black", ms=4.5)]


def draw_sites(network: Network, listed: Sequence[Subject], note: str, place: Placement) -> Figure:
    """Return a map for each policy and each phase that recurs."""
    phases = [phase.name for phase in recurring_phases(network).values()]
    check_panels(len(listed) * len(phases))
    tables = [action_table(network, subject.policy) for subject in listed]
    decisions = [_decisions(network, table) for table in tables]
    tops = np.max([np.maximum(before, after).max(axis=0) for before, _, after in decisions], axis=0)
    title = "Where each policy orders and transfers, by the stocks just after an event"
    if any(table.events is not None for table in tables):
        title += "\nWhere the event matters, a demand is shown first"
    wide, tall = (_edges(int(top))[0] for top in tops)
    if wide * tall > 1:
        title += f"\nA cell holds {wide:,} × {tall:,} states, and acts if any of them does"
    across = place.across(min(len(phases), 3), 1.5)
    lines = -(-len(phases) // across)
    height = min(2.6, place.width / across + 0.4) * lines * len(listed)
    sheet = PlotSheet(place, title, network.name, 0.9 + height, note)
    panels = sheet.panels(lines * len(listed), across).reshape(len(listed), -1)
    for axes in panels[:, len(phases) :].flat:
        axes.remove()
    kinds: set[int] = set()
    x, y = (f"Stock at {plain(site, 18)}" for site in network.models)
    for subject, table, decided, row in zip(listed, tables, decisions, panels, strict=True):
        for phase, axes in zip(phases, row, strict=False):
            rows = _shown(table, decided[0], phase)
            tidy(axes, x, y, grid=None)
            _map(axes, tops, *(column[rows] for column in decided))
            label = subject.label.replace(": gap", "\ngap") if place.is_narrow else subject.label
            axes.set_title(f"{label}\nwhile {plain(phase, 24)}", fontsize=FONT - 0.5)
            kinds.update(np.unique(decided[1][rows]).tolist())
    return sheet.finish(_legend(network, kinds))

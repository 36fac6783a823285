"""A store's costs against its room."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import plural
from qrgap.plots.canvas import own_settings, plain_ticks, tick_text, tidy
from qrgap.plots.palette import BLUE, GREY, VERMILION
from qrgap.plots.sheets import PlotSheet, Width, place_of
from qrgap.plots.subjects import COST
from qrgap.stores.result import StorePlan
from qrgap.stores.rooms import costs_by_room


@own_settings()
def plot_store(
    plan: StorePlan,
    rooms: Iterable[float] | None = None,
    *,
    ax: Axes | None = None,
    width: Width = None,
) -> Figure:
    """Plot the cost of the best split and of a pooled policy, and the bound, against the room.

    Each further room is solved afresh, its split to within 0.1%.

    Parameters
    ----------
    plan : StorePlan
    rooms : sequence of float, optional
        Drawn beside the plan's own. By default a quarter, a half, twice and four times that.
    ax : matplotlib.axes.Axes, optional
        Draw here.
    width : float or str, optional
        For a journal: inches, or a length such as "8.4cm". The title is left to your caption.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import qrgap
    >>> drug = {"lambda": 20, "mu": 1, "alpha": 4, "h": 1, "K": 10, "volume": 1}
    >>> figure = qrgap.plot_store(qrgap.store([drug, drug], room=6), rooms=[12])
    """
    if not isinstance(plan, StorePlan):
        raise InputError(f"plan is {shown(plan)}. Give what qrgap.store returns.")
    place = place_of(ax, width)
    costs, left_out = costs_by_room(plan, rooms)
    room, split, pooled, bound = zip(*costs, strict=True)
    note = "At the marked rooms, the optimum lies in the shaded band."
    if any(each is not None and each.doubts for each in pooled):
        note += "\nSome simulations were too short to trust."
    if left_out:
        note += f"\nTime or memory ran out, so this leaves out {plural(left_out, 'room')}."
    sheet = PlotSheet(place, "Cost against the store's room", None, 3.4, note)
    axes = tidy(sheet.panels()[0, 0], "Room", COST)
    simulated = [np.nan if each is None else each.cost for each in pooled]
    errors = [np.nan if each is None else 2 * each.standard_error for each in pooled]
    axes.fill_between(room, bound, np.fmin(split, simulated), color=BLUE, alpha=0.1, lw=0)
    axes.errorbar(room, simulated, errors, fmt="none", ecolor=BLUE)
    entries = [
        *axes.plot(room, split, "s-", color=VERMILION, ms=4, label="best split (proved)"),
        *axes.plot(room, simulated, "o--", color=BLUE, ms=4, label="pooled (simulated, ± 2 s.e.)"),
        *axes.plot(room, bound, "^-.", color="black", ms=4, label="lower bound (proved)"),
    ]
    if plan.optimal is not None:
        entries += axes.plot(plan.room, plan.optimal.cost, "k*", ms=8, label="optimum (proved)")
    axes.axvline(plan.room, color=GREY, linestyle=":", linewidth=1)
    axes.set_xscale("log")
    if len(room) <= 8:
        axes.set_xticks(room)
        axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(tick_text))
    axes.set_ylim(bottom=0)
    plain_ticks(axes.yaxis)
    return sheet.finish(entries, has_room=True)

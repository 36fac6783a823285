"""A store's costs against its room. Each other room is solved roughly, for the picture.

The *room* is the space that the drugs share. A *split* gives each drug a shelf of its own, and a
*pooled* policy lets them share. The *bound* is below any policy's cost, and comes from charging a
*price* for room. A `StorePlan` has all of these for one room.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from qrgap.ctmc.inputs.checks import positive, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.clock import OutOfTime
from qrgap.ctmc.numerics.formatting import plural
from qrgap.ctmc.systems.store import Store
from qrgap.plots.canvas import own_settings, plain_ticks, tick_text, tidy
from qrgap.plots.palette import BLUE, GREY, VERMILION
from qrgap.plots.sheets import Heading, PlotSheet, Width, place_of
from qrgap.plots.subjects import COST
from qrgap.policies.store.phase_prices import phase_price_bound
from qrgap.policies.store.single_price import best_price
from qrgap.policies.store.split import best_split
from qrgap.stores.pooling import TRIAL_REVIEWS, Pooled, pooled_policy
from qrgap.stores.result import StorePlan, store_and_seed
from qrgap.stores.table import exact

_ROUGH = 1e-3  # The tolerance of the split and of the price.
_ROUNDS = 4  # Of tuning the prices by phase.


class RoomCosts(NamedTuple):
    """The best split, the pooled policy and the lower bound, in a room of one size."""

    room: float
    split: float
    pooled: Pooled | None
    bound: float


def _costs_by_room(plan: StorePlan, rooms: Iterable[float] | None) -> tuple[list[RoomCosts], int]:
    """Return the figures in the plan's own room and in the others, from the smallest.

    Also return how many rooms are left out, since the time or the memory did not suffice.
    """
    store, seed = store_and_seed(plan)
    if rooms is None:
        sizes = {max(store.room * Fraction(2) ** k, store.least_room) for k in range(-2, 3)}
    elif isinstance(rooms, Iterable) and not isinstance(rooms, str):
        sizes = {store.room, *(exact(room) for room in rooms if positive("A room", room))}
    else:
        raise InputError(f"rooms is {shown(rooms)}. Give a list of numbers.")
    stores = [replace(store, room=size) for size in sorted(sizes)]
    found = []
    for each in stores:
        if each.room == store.room:
            found.append(RoomCosts(plan.room, plan.split.cost, plan.pooled, plan.lower_bound))
            continue
        with contextlib.suppress(OutOfTime, MemoryError):
            found.append(_rough_costs(each, seed))
    return found, len(stores) - len(found)


def _rough_costs(store: Store, seed: int) -> RoomCosts:
    """Solve a store just well enough for a picture."""
    split, single_price = best_split(store, _ROUGH), best_price(store, _ROUGH)
    pooled = pooled_policy(store, single_price, split, seed, reviews=TRIAL_REVIEWS // 5)
    return RoomCosts(
        float(store.room), split.cost, pooled, phase_price_bound(store, single_price, _ROUNDS)
    )


@own_settings()
def plot_store(
    plan: StorePlan,
    rooms: Iterable[float] | None = None,
    *,
    ax: Axes | None = None,
    width: Width = None,
    captions: bool = True,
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
    captions : bool
        False leaves out the title and the caveats, and keeps their text in ``figure.caption``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import qrgap
    >>> drug = {"lambda": 20, "mu": 1, "alpha": 4, "h": 1, "K": 10, "volume": 1}
    >>> figure = qrgap.plot_store(qrgap.store([drug, drug], room=6), rooms=[12])
    """
    place = place_of(ax, width, captions)
    costs, left_out = _costs_by_room(plan, rooms)
    room, split, pooled, bound = zip(*costs, strict=True)
    note = "At the marked rooms, the optimum lies in the shaded band."
    if any(each is not None and each.doubts for each in pooled):
        note += "\nSome simulations were too short to trust."
    if left_out:
        note += f"\nTime or memory ran out, so this leaves out {plural(left_out, 'room')}."
    sheet = PlotSheet(place, Heading(None, "Cost against the store's room", [note]), 3.4)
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

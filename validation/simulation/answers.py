"""What a `FunctionPolicy` or `StatePolicy` orders in the states that a run of `supply_loop` meets.

Those states are too many to list beforehand. So the policy is asked when the run first meets one,
about a *page* of neighbouring stocks at once, and its answers are kept in a hash table.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.compiled import inline
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.tables.grid import Columns
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.states import StatePolicy
from qrgap.validation.simulation.asking import call, numbers
from qrgap.validation.simulation.order_table import (
    EVENTS,
    NO_ORDER,
    RECOVERY,
    SUPPLIERS,
    SUPPLY_EVENTS,
    Units,
)

PAGE = 64
UNASKED, NOT_UNITS = -2, -1
# A page's key. "page" is the stock divided by PAGE, rounded down.
KEY = ("event", "phase", "page", *(f"{s}_{v}" for v in ("in_transit", "stage") for s in SUPPLIERS))
_MOST_PAGES = 2**18


class Pages(NamedTuple):
    """A hash table with linear probing. Page 0 marks an empty slot, and is all UNASKED."""

    slots: Units
    keys: Integers  # By page.
    units: Units  # By page, stock within it, and supplier.


def no_pages(
    count: int, key: int = len(KEY), shape: tuple[int, int] = (PAGE, len(SUPPLIERS))
) -> Pages:
    """Return an empty table for `count` pages, a power of 2, with keys of that length."""
    units = np.empty((count, *shape), np.int32)
    units[0] = UNASKED
    return Pages(np.zeros(2 * count, np.int32), np.empty((count, key), np.int64), units)


def claim_page(pages: Pages, count: int, key: Integers, slot: int) -> int:
    """Give `key` a page in `slot` if it has none, and return the new `count` of pages.

    A full table is emptied instead, and the run then meets the state anew.
    """
    if pages.slots[slot]:
        return count
    if count == len(pages.keys) - 1:
        pages.slots[:] = 0
        return 0
    pages.slots[slot], pages.keys[count + 1], pages.units[count + 1] = count + 1, key, UNASKED
    return count + 1


@inline
def slot_of(slots: Units, keys: Integers, key: Integers) -> int:
    """Return the slot that holds `key`, or the empty one where it belongs."""
    mixed = 0
    for value in key:
        mixed = (mixed + value) * 0x2545F4914F6CDD1D
    slot = (mixed >> 40) & (len(slots) - 1)
    while slots[slot]:
        same = True
        for i in range(len(key)):
            same &= keys[slots[slot], i] == key[i]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


class Answers:
    """A policy's answers so far. `largest` has the most units that it gave for each supplier."""

    def __init__(self, model: Model, policy: FunctionPolicy | StatePolicy) -> None:
        self.model, self.pages, self.count = model, no_pages(_MOST_PAGES), 0
        self.largest = [NO_ORDER] * len(SUPPLIERS)
        self.ask: Callable[[Columns], Floats]
        if isinstance(policy, FunctionPolicy):
            self.ask = lambda states: call(policy, _for_function(model, states))
        else:
            self.ask = _row_finder(model, policy)
            self.largest = [int(np.max(policy.actions.get(s, 0), initial=0)) for s in SUPPLIERS]

    def learn(self, key: Integers, slot: int, stock: int) -> None:
        """Ask about `stock`, whose page has `key` and belongs in `slot`."""
        slots, _, pages = self.pages
        self.count = claim_page(self.pages, self.count, key, slot)
        if not slots[slot]:
            return
        stocks, model = np.arange(PAGE) + stock // PAGE * PAGE, self.model
        least = {"lost": 0, "served": -max(model.demand_sizes)}.get(model.stock_outs, -np.inf)
        most = (model.capacity or np.inf) - int(key[3]) - int(key[4])
        stocks = stocks[(stocks >= least) & (stocks <= most)]
        try:
            units = self.ask(self._states(key, stocks))
        except InputError:  # A function need only work where it leads.
            stocks = np.array([stock])
            units = self.ask(self._states(key, stocks))
        fit = (units >= 0) & (units < 2**31) & (units == np.floor(units))
        pages[slots[slot], stocks % PAGE] = units = np.where(fit, units, NOT_UNITS)
        self.largest = [max(a, int(b)) for a, b in zip(self.largest, units.max(0), strict=True)]

    def _states(self, key: Integers, stocks: Integers) -> Columns:
        states = dict(zip(KEY, key.repeat(len(stocks)).reshape(len(KEY), -1), strict=True))
        del states["page"]
        times = self.model.primary_lead_time, self.model.secondary_lead_time
        for supplier, time in zip(SUPPLIERS, times, strict=True):
            if not time or self.model.lead_time_stages == 1:
                del states[f"{supplier}_stage"]
        position = stocks + states["primary_in_transit"] + states["secondary_in_transit"]
        return states | {"stock": stocks.copy(), "position": position}


def _for_function(model: Model, states: Columns) -> Columns:
    phase, event, count = (
        model.all_phases[states["phase"][0]],
        states["event"],
        len(states["stock"]),
    )
    return states | {
        "phase": np.full(count, phase.name),
        "available": np.full(count, phase.available),
        "event": np.full(count, (EVENTS + SUPPLY_EVENTS)[event[0]]),
        "recovered": event == RECOVERY,
    }


def _row_finder(model: Model, policy: StatePolicy) -> Callable[[Columns], Floats]:
    """Return the function that gives the units of each state's row, or 0 where it has none."""
    columns = policy.states | {"phase": numbers(policy.states["phase"], model.phase_names)}
    if policy.events is not None:
        columns["event"] = numbers(policy.events, EVENTS + SUPPLY_EVENTS)
    level = "position" if "position" in columns else "stock"
    levels, rest = columns.pop(level), np.column_stack(list(columns.values()))
    units = np.column_stack([policy.actions.get(s, 0 * levels) for s in SUPPLIERS])
    acting = np.flatnonzero(units.any(axis=1))
    acting = acting[np.lexsort((levels[acting], *rest[acting].T))]
    cuts = np.flatnonzero(np.diff(rest[acting], axis=0).any(axis=1)) + 1
    groups = {tuple(rest[g[0]]): (levels[g], units[g]) for g in np.split(acting, cuts) if len(g)}

    def find(states: Columns) -> Floats:
        found, wanted = np.zeros((len(states[level]), len(SUPPLIERS))), states[level]
        if group := groups.get(tuple(states[name][0] for name in columns)):
            rows = np.minimum(np.searchsorted(group[0], wanted), len(group[0]) - 1)
            found += group[1][rows] * (group[0][rows] == wanted)[:, None]
        return found

    return find


def illegal(model: Model, key: Integers, stock: int) -> InputError:
    """Return the error for orders that the model does not allow."""
    return InputError(
        f"The policy's orders are illegal at stock {stock} with {key[3] + key[4]} in transit, in "
        f"phase {shown(model.phase_names[key[1]])} after "
        f"{shown((EVENTS + SUPPLY_EVENTS)[key[0]])}. Make it give the same answer each time that "
        "it is asked."
    )

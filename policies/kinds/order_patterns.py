"""A `Model`'s table of states in words: by phase and supplier, when it orders and how much.

Each clause is true of every row. Where no threshold or level fits them all, it gives their range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.numerics.arithmetic import Flags, Integers

_MOST_CLAUSES = 12

Measures = dict[str, Integers]


def position_of(table: ActionTable) -> Integers:
    """Return each row's stock, plus what is in transit, less backorders."""
    parts = (c for k, c in table.states.items() if k in ("stock", "position") or "transit" in k)
    return sum(parts, np.zeros(len(table), np.int64))


def _measures(table: ActionTable) -> Measures:
    if table.states.keys() == {"stock", "phase"}:
        return {"stock": table.states["stock"]}
    stock = {"stock": table.states["stock"]} if "stock" in table.states else {}
    return {"position": position_of(table), **stock}


def _at_most(name: str, column: Integers, point: int) -> str:
    return f"a {name} of {point:,}" + " or less" * bool(column.min() < point)


def _when(measures: Measures, orders: Flags) -> tuple[str, bool]:
    """Return where it orders, among rows in which it may, and whether the words settle that."""
    # Of two measures that both fit, the one that takes fewer values says more.
    for name, column in sorted(measures.items(), key=lambda each: int(np.ptp(each[1][orders]))):
        if (column[~orders] > (point := column[orders].max())).all():
            return f"at {_at_most(name, column, point)}", True
    name, column = min(measures.items(), key=lambda each: int(each[1][orders].max()))
    sure = column[orders & (column < column[~orders].min())]
    always = f" (in all with {_at_most(name, column, sure.max())})" if len(sure) else ""
    return f"in some states with {_at_most(name, column, column[orders].max())}{always}", False


def _how_much(levels: Measures, units: Integers, pack: int, supplier: str) -> tuple[str, bool]:
    """Return the order in words, and whether they settle it."""
    source, (least, most) = f"from the {supplier} supplier", (units.min(), units.max())
    for name, level in levels.items():
        if np.ptp(level) < pack:
            packs = ", rounded up to whole packs" * bool(np.ptp(level))
            return f"order {source} up to a {name} of {level.min():,}{packs}", True
    if least == most:
        return f"order {least:,} {source}", True
    name, level = next(iter(levels.items()))
    span = f"a {name} between {level.min():,} and {level.max():,}"
    return f"order {least:,} to {most:,} {source}, up to {span}", False


class _Clause(NamedTuple):
    words: str  # They follow the phase.
    settled: bool  # Whether they fix every order.


class _Reader:
    def __init__(self, table: ActionTable) -> None:
        self.table, self.measures = table, _measures(table)
        self.busy = {
            supplier: column > 0
            for supplier in table.steps
            if (column := table.states.get(f"{supplier}_in_transit")) is not None
        }
        # Where the orders leave each measure. One with a lead time leaves the stock as it is.
        self.levels = {
            name: column
            + sum(n for k, n in table.steps.items() if name == "position" or k not in self.busy)
            for name, column in self.measures.items()
        }

    def _clause(self, rows: Flags, supplier: str, transit: str) -> list[_Clause]:
        units = self.table.steps[supplier]
        if not (orders := rows & (units > 0)).any():
            return []
        when, exact = _when({k: c[rows] for k, c in self.measures.items()}, orders[rows])
        moved = [k for k in self.levels if k == "position" or supplier not in self.busy]
        levels = {name: self.levels[name][orders] for name in moved}
        how_much, settled = _how_much(levels, units[orders], self.table.pack or 1, supplier)
        return [_Clause(f"{transit}, {when}, {how_much}", exact and settled)]

    def clauses(self, rows: Flags, supplier: str) -> list[_Clause]:
        """Return one supplier's orders: as one, or else by whether the other has one in transit."""
        idle = f" with no {supplier} order in transit" * (supplier in self.busy)
        rows = rows & ~self.busy[supplier] if idle else rows
        whole = self._clause(rows, supplier, idle)
        other = next((name for name in self.busy if name != supplier), None)
        if other is None or all(each.settled for each in whole):
            return whole
        only = f" with {'only ' * bool(idle)}a {other} order in transit"
        return [
            *self._clause(rows & ~self.busy[other], supplier, " with nothing in transit"),
            *self._clause(rows & self.busy[other], supplier, only),
        ]


def order_clauses(table: ActionTable) -> list[str]:
    """Return the orders in words. Phases that are alike in them share a clause."""
    reader, column = _Reader(table), table.states["phase"]
    in_phase = {name: column == name for name in np.unique(column).tolist()}
    phases: dict[_Clause, list[str]] = {}
    for supplier in table.steps:
        for name, rows in in_phase.items():
            for clause in reader.clauses(rows, supplier):
                phases.setdefault(clause, []).append(name)
    if not phases:
        return ["order nothing"]
    clauses = [f"while {' or '.join(names)}{each.words}" for each, names in phases.items()]
    more = len(clauses) - _MOST_CLAUSES
    clauses[_MOST_CLAUSES:] = [f"and {more:,} more such" if more > 0 else "order nothing else"]
    if np.all([units > 0 for units in table.steps.values()], axis=0).any():
        clauses.append("where both suppliers get an order at once, a level is that after both")
    if more > 0 or not all(each.settled for each in phases):
        clauses.append("no simple rule gives every order (see --plot, or plot_policy)")
    return [*clauses, "this covers the states that the policy reaches"]

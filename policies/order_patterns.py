"""A `Model`'s table of states in words: by phase and supplier, when it orders and how much.

Each clause is true of every row. Where no threshold or level fits them all, it gives their range.
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.choices import Choices
from qrgap.ctmc.numerics.arithmetic import Flags, Integers

_MOST_CLAUSES = 12

Measures = dict[str, Integers]


def position_of(table: Choices) -> Integers:
    """Return each row's stock, plus what is in transit, less backorders."""
    parts = (c for k, c in table.states.items() if k in ("stock", "position") or "transit" in k)
    return sum(parts, np.zeros(len(table), np.int64))


def _measures(table: Choices) -> Measures:
    if table.states.keys() == {"stock", "phase"}:
        return {"stock": table.states["stock"]}
    stock = {"stock": table.states["stock"]} if "stock" in table.states else {}
    return {"position": position_of(table), **stock}


def _when(measures: Measures, orders: Flags) -> str:
    """Return where it orders, among rows in which it may."""
    # Of two measures that both fit, the one that takes fewer values says more.
    for name, column in sorted(measures.items(), key=lambda each: int(np.ptp(each[1][orders]))):
        if (column[~orders] > (point := column[orders].max())).all():
            return f"at a {name} of {point:,}" + " or less" * bool(column.min() < point)
    name, column = min(measures.items(), key=lambda each: int(each[1][orders].max()))
    sure = column[orders & (column < column[~orders].min())]
    always = f" (in all at {sure.max():,} or less)" if len(sure) else ""
    return f"in some states with a {name} of {column[orders].max():,} or less{always}"


def _how_much(measures: Measures, units: Integers, pack: int, supplier: str) -> tuple[str, bool]:
    """Return the order in words, and whether they settle it."""
    source, (least, most) = f"from the {supplier} supplier", (units.min(), units.max())
    levels = {name: column + units for name, column in measures.items()}
    for name, level in levels.items():
        if np.ptp(level) < pack:
            packs = ", rounded up to whole packs" * bool(np.ptp(level))
            return f"order {source} up to a {name} of {level.min():,}{packs}", True
    if least == most:
        return f"order {least:,} {source}", True
    name, level = next(iter(levels.items()))
    span = f"a {name} between {level.min():,} and {level.max():,}"
    return f"order {least:,} to {most:,} {source}, up to {span}", False


def _clause(table: Choices, every: Measures, rows: Flags, supplier: str) -> tuple[str, bool]:
    """Return one supplier's orders in `rows`, and whether the words settle them."""
    transit = table.states.get(f"{supplier}_in_transit")
    rows = rows if transit is None else rows & (transit == 0)
    units = table.steps[supplier][rows]
    if not (orders := units > 0).any():
        return "", True
    measures = {name: column[rows] for name, column in every.items()}
    when = _when(measures, orders)
    moved = {k: c[orders] for k, c in measures.items() if k == "position" or transit is None}
    how_much, settled = _how_much(moved, units[orders], table.pack or 1, supplier)
    idle = f" with no {supplier} order in transit" * (transit is not None)
    return f"{when}{idle}, {how_much}", settled and when.startswith("at")


def order_clauses(table: Choices) -> list[str]:
    """Return the orders in words. Phases that are alike in them share a clause."""
    measures, column = _measures(table), table.states["phase"]
    names, firsts = np.unique(column, return_index=True)
    by_words: dict[str, list[str]] = {}
    simple = True
    for name in names[np.argsort(firsts)].tolist():
        rows = column == name
        for supplier in table.steps:
            words, settled = _clause(table, measures, rows, supplier)
            simple &= settled
            if words:
                by_words.setdefault(words, []).append(name)
    if not by_words:
        return ["order nothing"]
    clauses = [f"while {' or '.join(phases)}, {words}" for words, phases in by_words.items()]
    if (more := len(clauses) - _MOST_CLAUSES) > 0:
        clauses[_MOST_CLAUSES:] = [f"and {more:,} more kinds of order"]
    elif simple:
        clauses.append("order nothing else")
    if np.all([units > 0 for units in table.steps.values()], axis=0).any():
        clauses.append("where both suppliers get an order at once, each level leaves out the other")
    if not simple or more > 0:
        clauses.append("no simple rule gives every order (see --plot, or plot_policy)")
    return [*clauses, "this covers the states that the policy reaches"]

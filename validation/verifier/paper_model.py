"""The paper's model, whose state is (stock x, phase e), with W as a column of stocks by phase.

This is the proof of `core` in a faster form, which takes a whole column at a time. With h the cost
rate of a unit in stock, theta the expiry rate, and q the rates between phases,

    b(x, e) = h x + (demand(e) + theta x) (V(x - 1, e) - W(x, e))
                  + sum over phases f of q(e, f) (V(x, f) - W(x, e)).

An order arrives at once. The primary supplier takes one only in a phase in which it is available.

W stands for the relative values of the states, and is held in whole numbers, times `unit`. V is the
cost of any order after an event, plus the W where it ends. A policy's cost lies between its least
and its largest *drift* b, and no policy beats the least b under the least V. Time passes, or stock
*rests*, only above `model.floor`. At that stock an order is forced.
"""

from __future__ import annotations

import math
import sys
from array import array
from base64 import b64decode
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate, filterfalse, pairwise, product
from operator import add
from typing import NamedTuple

from qrgap.validation.verifier.core import (
    Interval,
    NotProved,
    common_denominator,
    reachable,
    scaled,
    shown,
)
from qrgap.validation.verifier.model_keys import SUPPLIERS, ExactModel, StatedRule
from qrgap.validation.verifier.reading import (
    Json,
    Malformed,
    expect,
    read_number,
    read_table,
    read_text,
    read_typed,
    read_whole,
)

BLOCK = 4096  # The drifts that are held at once.
SAFE_BITS = 1000  # A product below 2 to this power does not overflow a double.

ColumnValues = dict[str, dict[str, Sequence[float]]]  # By part and phase. W is the parts' sum.
Columns = dict[str, list[int]]  # By phase. Entry i is for the stock model.floor + i.
# From a phase, and whether a recovery led to it: each stock at which an order is placed, the stock
# after the order, and its cost.
PlacedOrders = Callable[[str, bool], Iterator[tuple[int, int, int]]]


class StatedOrder(NamedTuple):
    """In a phase, at any stock from `from_stock` to `to_stock`, order up to `up_to`."""

    phase: str
    from_stock: int
    to_stock: int
    up_to: int
    supplier: str
    only_on_recovery: bool = False


class OrderWindow(NamedTuple):
    """The orders allowed: forced up to the stock `must`, and optional up to the stock `may`.

    An order ends at a stock from `least` to `most`. Each field is a whole number, or infinite where
    there is no end.
    """

    must: float
    may: float
    least: float
    most: float


# Reading.


def read_column(place: str, value: Json) -> Sequence[float]:
    """Return a list of numbers, or the little-endian doubles that a text holds in base 64."""
    numbers: Sequence[float]
    if type(value) is str:
        try:
            numbers = doubles = array("d", b64decode(value, validate=True))
        except ValueError:
            raise Malformed(f"{place} is text, but not that of doubles in base 64") from None
        if sys.byteorder == "big":
            doubles.byteswap()
    else:
        numbers = read_typed(place, value, list)
        if set(map(type, numbers)) != {float}:
            return [float(read_number("a value", each)) for each in numbers]
    for each in filterfalse(math.isfinite, numbers):
        read_number("a value", each)  # This refuses it.
    return numbers


def read_column_values(entry: Json) -> ColumnValues:
    """Return W as its part "high" and any part "low", each with a column for each phase."""
    parts: ColumnValues = {}
    for key, part in read_table("values", entry, "high", "low").items():
        columns = read_typed("a part of values", part, dict).items()
        parts[key] = {e: read_column("a column of values", column) for e, column in columns}
    lengths = {len(column) for part in parts.values() for column in part.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise Malformed("the columns of values must have one length, of 1 or more")
    return parts


def read_orders(entry: dict[str, Json]) -> list[StatedOrder]:
    """Return the orders of a policy of the kind "table". Where it has none, it waits."""
    expect(entry.get("kind") == "table", "kind", entry.get("kind"), '"qr" or "table"')
    orders = []
    for item in read_typed("orders", read_table("a table", entry, "kind orders")["orders"], list):
        row = read_table("an order", item, "phase from_stock to_stock up_to supplier")
        first = read_whole("from_stock", row["from_stock"], -1)
        last = read_whole("to_stock", row["to_stock"], first)
        up_to, supplier = read_whole("up_to", row["up_to"], last + 1), row["supplier"]
        expect(supplier in SUPPLIERS, "supplier", supplier, "primary or secondary")
        orders.append(StatedOrder(read_text("phase", row["phase"]), first, last, up_to, supplier))
    for a, b in pairwise(sorted(orders)):
        apart = a.phase != b.phase or a.to_stock < b.from_stock
        expect(apart, "from_stock", b.from_stock, "outside the other orders of its phase")
    return orders


# The proof.


def orders_of_rule(model: ExactModel, rule: StatedRule) -> list[StatedOrder]:
    """Return the orders of a (Q1,Q2,R1) rule, from its definition."""
    orders, up_to = [], rule.q1 + rule.r1
    for e, available in model.available.items():
        if not available:
            orders.append(StatedOrder(e, -1, 0, rule.q2, "secondary"))
            continue
        orders.append(StatedOrder(e, -1, rule.r1, up_to, "primary"))
        if rule.top_up and rule.q1 > 1:
            orders.append(StatedOrder(e, rule.r1 + 1, up_to - 1, up_to, "primary", True))
    return orders


def integer_columns(model: ExactModel, values: ColumnValues) -> tuple[Columns, int]:
    """Return W * unit and the unit. Entry 0 of a column, where stock cannot rest, is never read."""
    for e in model.recurring:
        if any(e not in part for part in values.values()):
            raise NotProved(f"there are no values for the phase {shown(e)}")
    # A double is a multiple of its last bit, and no larger double has a smaller last bit.
    columns = (part[e] for part in values.values() for e in model.recurring)
    least = min(min(filter(None, map(abs, column)), default=1.0) for column in columns)
    unit = common_denominator([math.ulp(least), model.premium, *model.fixed.values()])

    def times_unit(column: Sequence[float]) -> Iterator[int]:
        _, exponent = math.frexp(max(map(abs, column)))
        if unit.bit_length() + max(0, exponent) > SAFE_BITS:
            return (scaled(value, unit) for value in column)
        return map(int, map(float(unit).__mul__, column))  # By a power of 2, so nothing is rounded.

    w = {}
    for e in model.recurring:
        high, *low = (times_unit(part[e]) for part in values.values())
        w[e] = [0, *(map(add, high, *low) if low else high)]
    return w, unit


def drift_range(
    model: ExactModel, w: Columns, unit: int, top: int, v_of: Callable[[str, bool], list[int]]
) -> Interval:
    """Return the least and the largest b up to the stock `top`.

    `v_of(f, recovery)` is the column of V in phase f, after a recovery or after any other event.
    """
    arrivals = {(f, model.recovers(e, f)) for e in w for f in (e, *model.rates[e])}
    v = {arrival: v_of(*arrival) for arrival in arrivals}
    rates = [model.keeping, model.expiry, *model.demand.values()]
    scale = common_denominator(rates + [rate for e in w for rate in model.rates[e].values()])
    keeping, expiry = int(model.keeping * scale * unit), int(model.expiry * scale)
    extremes = []
    for e, i in product(w, range(1, top - model.floor + 1, BLOCK)):
        stocks = range(model.floor + i, top + 1)[:BLOCK]
        here, demand = w[e][i : i + BLOCK], int(model.demand[e] * scale)
        # After a demand or an expiry, V is one unit down.
        falls = zip(stocks, v[e, False][i - 1 : i + BLOCK], here, strict=False)
        b = [keeping * x + (demand + expiry * x) * (then - now) for x, then, now in falls]
        for f, rate in model.rates[e].items():
            changes, q = v[f, model.recovers(e, f)][i : i + BLOCK], int(rate * scale)
            b = [part + q * (then - now) for part, then, now in zip(b, changes, here, strict=False)]
        extremes += [min(b), max(b)]
    return Fraction(min(extremes), scale * unit), Fraction(max(extremes), scale * unit)


def least_v_column(w: list[int], window: OrderWindow, fixed: int, unit_cost: int) -> list[int]:
    """Return the least V over one supplier's orders. The window counts in the column's indices.

    An order past the column's end would gain nothing.
    """
    must, least, most = int(window.must), int(window.least), int(min(window.most, len(w) - 1))
    may, ends = int(min(window.may, most - 1)), w[least : most + 1]
    if unit_cost:
        ends = [value + unit_cost * y for y, value in enumerate(ends, least)]
    best_above = list(accumulate(reversed(ends), min))[::-1]  # The least from each end upward.
    best_above = best_above[:1] * (least - 1) + best_above  # Entry j is now the least above j.
    ordering = [fixed - unit_cost * j + value for j, value in enumerate(best_above[: may + 1])]
    choosing = map(min, ordering[must + 1 :], w[must + 1 :])
    return [*ordering[: must + 1], *choosing, *w[may + 1 :]]


def column_lower_bound(model: ExactModel, values: ColumnValues) -> Fraction:
    """Return a cost that no policy beats, however much stock it holds.

    W is flat above its last stock N. Larger orders then gain nothing, and b grows from N + 1 on.
    """
    w, unit = integer_columns(model, values)
    for column in w.values():
        column.append(column[-1])
    top = model.floor + len(w[model.recurring[0]]) - 1
    top = min(top, model.capacity or top)
    last = top - model.floor
    anywhere = OrderWindow(must=0, may=last - 1, least=1, most=last)
    premium = int(model.premium * unit)
    primary, secondary = (int(model.fixed[supplier] * unit) for supplier in SUPPLIERS)
    v: Columns = {}
    for f, column in w.items():
        del column[last + 1 :]
        v[f] = least_v_column(column, anywhere, secondary, premium)
        if model.available[f]:
            v[f] = list(map(min, v[f], least_v_column(column, anywhere, primary, 0)))
    return max(Fraction(0), drift_range(model, w, unit, top, lambda f, _: v[f])[0])


def check_orders(model: ExactModel, orders: list[StatedOrder]) -> None:
    """Check that each order is legal, and that there is one wherever the stock cannot rest."""
    for order in orders:
        if order.phase not in model.available:
            raise NotProved(f"the model has no phase {shown(order.phase)}")
        if order.supplier == "primary" and not model.available[order.phase]:
            raise NotProved(f"the primary supplier is unavailable in phase {shown(order.phase)}")
        if model.capacity and order.up_to > model.capacity:
            raise NotProved(f"an order up to {order.up_to} exceeds the capacity")
    restocked = {o.phase for o in orders if o.from_stock <= model.floor <= o.to_stock}
    for e in model.rates:
        if e not in restocked:
            raise NotProved(f"there is no order at stock {model.floor} in phase {shown(e)}")


def column_cost_bounds(
    model: ExactModel, orders: list[StatedOrder], values: ColumnValues
) -> Interval:
    """Return bounds on the cost of the policy with these orders, from any start.

    It never orders past `top`, so demand brings stock down to `top`, and it stays there or below.
    """
    check_orders(model, orders)
    orders = [order for order in orders if order.phase in model.recurring]
    floor, top = model.floor, max(order.up_to for order in orders)
    w, unit = integer_columns(model, values)
    if top - floor >= len(w[model.recurring[0]]):
        raise NotProved(f"the values end below the stock {top}")
    fixed = {supplier: int(cost * unit) for supplier, cost in model.fixed.items()}
    unit_cost = {"primary": 0, "secondary": int(model.premium * unit)}

    def placed(f: str, recovery: bool) -> Iterator[tuple[int, int, int]]:
        for phase, first, last, up_to, supplier, only_on_recovery in orders:
            if phase == f and (recovery or not only_on_recovery):
                for x in range(max(first, floor), last + 1):
                    yield x, up_to, fixed[supplier] + unit_cost[supplier] * (up_to - x)

    def v_of(f: str, recovery: bool) -> list[int]:
        v = w[f].copy()
        for x, up_to, cost in placed(f, recovery):
            v[x - floor] = cost + w[f][up_to - floor]
        return v

    low, high = drift_range(model, w, unit, top, v_of)
    if low <= 0 < high and stops_paying(model, top, placed):
        high = Fraction(0)
    return max(Fraction(0), low), high


def stops_paying(model: ExactModel, top: int, placed: PlacedOrders) -> bool:
    """Return whether every state leads to states from which no cost is ever paid again.

    Then the cost is exactly 0, which a rounded W could not show.
    """
    outcomes = {
        (f, recovery): {x: (up_to, cost) for x, up_to, cost in placed(f, recovery)}
        for f in model.recurring
        for recovery in (False, True)
    }
    states = {(x, e) for x in range(model.floor + 1, top + 1) for e in model.recurring}
    paying, predecessors = set(), defaultdict(list)
    for x, e in states:
        events = [(x, f, model.recovers(e, f)) for f in model.rates[e]]
        if model.demand[e] or (model.expiry and x):
            events.append((x - 1, e, False))
        for after, f, recovery in events:
            end, cost = outcomes[f, recovery].get(after, (after, 0))
            predecessors[end, f].append((x, e))
            if cost or (model.keeping and x):
                paying.add((x, e))
    never_paying = states - reachable(paying, predecessors)
    return reachable(never_paying, predecessors) == states

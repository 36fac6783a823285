"""Re-prove a qrgap certificate in exact arithmetic:  python -I verifier.py FILE

This file stands alone and needs only the standard library of Python 3.11 or later.
Exit status: 0 every claim is proved, 1 a claim is not proved, 2 the file is malformed.

The argument. Take any numbers W(x, e), for stock x in phase e. After an event that leaves stock j
in phase f, a policy waits, with the value V = W(j, f), or orders up to y, with the value
V = the order's cost + W(y, f). The drift is

    b(x, e) = (h + theta * waste_cost) * x + sum over events of rate * (V - W(x, e)).

The changes of a bounded W average to 0 over time, so a policy's cost is the time average of its b.
That cost lies between its least and its largest b, and no policy costs less than the least b under
the least V. The file supplies W, and need not be trusted: a poor W proves less, never too much.
"""

from __future__ import annotations

import json
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from decimal import Context
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

FORMAT, VERSION = "qrgap.certificate", 1
MAX_BYTES, MAX_PHASES = 2**30, 64
CAVEAT = (
    "Not proved: that a rule is the best rule, beyond what its gap shows. Names are only labels.\n"
    "Each number stands for the nearest double-precision value. Check that the model is yours."
)
STAGES = (
    "The optimum sees every phase. "
    "If you cannot, a gap is only an upper bound on what can be saved."
)

Interval = tuple[Fraction, Fraction]
Values = dict[str, dict[str, list[float]]]  # By part and phase. W is the sum of the parts.
Columns = dict[str, list[int]]  # By phase. Entry i is for the stock model.floor + i.


class Malformed(Exception):
    """The file is not a certificate."""


class NotProved(Exception):
    """A claim does not follow from the model and the values."""


class Order(NamedTuple):
    phase: str
    from_stock: int
    to_stock: int
    up_to: int
    supplier: str
    only_on_recovery: bool = False


# Reading. Whatever the format does not define is refused, so that no claim goes unchecked.


def shown(value: object) -> str:
    text = json.dumps(value) if not isinstance(value, list | dict) else "a list or a table"
    return text if len(text) <= 80 else text[:77] + "..."


def expect(holds: object, place: str, value: object, wanted: str) -> Any:
    if not holds:
        raise Malformed(f"{place} is {shown(value)}, and must be {wanted}")
    return value


def typed(place: str, value: Any, kind: type) -> Any:
    names = {dict: "a table", list: "a list", str: "text", bool: "true or false"}
    return expect(type(value) is kind, place, value, names[kind])


def table(place: str, value: Any, required: str, optional: str = "") -> dict[str, Any]:
    for key in typed(place, value, dict).keys() - {*required.split(), *optional.split()}:
        raise Malformed(f"{place} has the unknown key {shown(key)}")
    for key in set(required.split()) - value.keys():
        raise Malformed(f"{place} lacks the key {shown(key)}")
    return {key: item for key, item in value.items() if item is not None or key in required.split()}


def number(place: str, value: Any) -> Any:
    finite = type(value) in (int, float) and abs(value) <= sys.float_info.max
    return expect(finite, place, value, "a finite number")


def amount(place: str, value: Any) -> Fraction:
    return Fraction(expect(number(place, value) >= 0, place, value, "0 or more"))


def whole(place: str, value: Any, least: int) -> int:
    fits = number(place, value) >= least and value == int(value)
    return int(expect(fits, place, value, f"a whole number, {least} or more"))


def pair(place: str, value: Any) -> list[float]:
    expect(len(typed(place, value, list)) == 2, place, value, "two numbers")
    return [number(place, end) for end in value]


def read_json(path: str | Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            found[expect(key not in found, "a key", key, "given only once")] = value
        return found

    def double(text: str) -> float:
        value = float(text)
        if value == 0 and text.lower().partition("e")[0].strip("-0."):
            raise Malformed(f"the number {text[:40]} is too close to 0")
        return int(value) if text.lstrip("-").isdigit() and abs(value) < 2**53 else value

    try:
        with Path(path).open("rb") as file:
            data = bytearray()
            while Path(path).stat().st_size <= MAX_BYTES >= len(data):
                if not (block := file.read(2**20)):
                    return json.loads(
                        data, object_pairs_hook=unique, parse_float=double, parse_int=double
                    )
                data += block
    except OSError as error:
        raise Malformed(f"it cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON: {error}") from None
    raise Malformed("it is larger than the limit of 1 GB")


class Model:
    """A model's keys as fractions. `floor` is the stock at which an order is forced."""

    def __init__(self, entry: Any) -> None:
        listed = typed("model", entry, dict).get("phases") is not None
        switching = "phases" if listed else "disruption_rate recovery_rate"
        extras = "primary_fixed_cost secondary_unit_cost expiry_rate waste_cost"
        keys = table(
            "model",
            {key: value for key, value in entry.items() if value is not None},
            f"demand_rate holding_cost secondary_fixed_cost {switching}",
            f"{extras} capacity allow_empty name",
        )
        given = {k: amount(k, v) for k, v in keys.items() if k.endswith(("_rate", "_cost"))}
        given = dict.fromkeys(extras.split(), Fraction(0)) | given
        typed("name", keys.get("name", ""), str)
        self.expiry, self.premium = given["expiry_rate"], given["secondary_unit_cost"]
        self.keeping = given["holding_cost"] + self.expiry * given["waste_cost"]
        self.fixed = {source: given[f"{source}_fixed_cost"] for source in ("primary", "secondary")}
        self.floor = -1 if typed("allow_empty", keys.get("allow_empty", False), bool) else 0
        self.capacity = whole("capacity", keys["capacity"], 1) if "capacity" in keys else None

        up, down = "available", "unavailable"
        phases = keys.get("phases") or [
            {"name": up, "available": True, "rates": {down: keys.get("disruption_rate")}},
            {"name": down, "available": False, "rates": {up: keys.get("recovery_rate")}},
        ]
        if listed:
            count = len(typed("phases", keys["phases"], list))
            expect(1 <= count <= MAX_PHASES, "the number of phases", count, f"1 to {MAX_PHASES}")
        self.available: dict[str, bool] = {}
        self.demand: dict[str, Fraction] = {}
        self.rates: dict[str, dict[str, Fraction]] = {}
        for item in phases:
            phase = table("a phase", item, "name available", "rates demand_rate")
            e = typed("a phase's name", phase["name"], str)
            expect(e not in self.rates, "a phase's name", e, "unique")
            self.available[e] = typed("available", phase["available"], bool)
            self.demand[e] = amount("demand_rate", phase.get("demand_rate", keys["demand_rate"]))
            rates = typed("rates", phase.get("rates", {}), dict)
            self.rates[e] = {f: amount(f"the rate to {shown(f)}", rates[f]) for f in rates}
        for e, rates in self.rates.items():
            for f in rates:
                expect(f != e and f in self.rates, "a name under rates", f, "another phase")
            self.rates[e] = {f: rate for f, rate in rates.items() if rate}
        self.reach = {e: closure({e}, self.rates) for e in self.rates}
        # The other phases are left for good, so they have no weight in a time average.
        self.recurring = [e for e in self.rates if all(e in self.reach[f] for f in self.reach[e])]

    def recovers(self, e: str, f: str) -> bool:
        return self.available[f] and not self.available[e]


def read_values(entry: Any) -> Values:
    parts = table("values", entry, "high", "low")
    lengths = set()
    for part in parts.values():
        for column in typed("a part of values", part, dict).values():
            lengths.add(len(typed("a column of values", column, list)))
            for value in column:
                number("a value", value)
    if len(lengths) != 1 or 0 in lengths:
        raise Malformed("the columns of values must have one length, of 1 or more")
    return parts


def read_policy(model: Model, entry: Any) -> tuple[str, list[Order]]:
    """Return a policy's description and its orders. Where it has no order, it waits."""
    orders = []
    if typed("policy", entry, dict).get("kind") == "qr":
        rule = table("a rule", entry, "kind q1 q2 r1 top_up")
        q1, q2, r1 = (whole(key, rule[key], int(key != "r1")) for key in ("q1", "q2", "r1"))
        top_up = typed("top_up", rule["top_up"], bool)
        for e, available in model.available.items():
            if not available:
                orders.append(Order(e, -1, 0, q2, "secondary"))
                continue
            orders.append(Order(e, -1, r1, q1 + r1, "primary"))
            if top_up and q1 > 1:
                orders.append(Order(e, r1 + 1, q1 + r1 - 1, q1 + r1, "primary", True))
        return f"the rule ({q1}, {q2}, {r1}){'' if top_up else ' without top-up'}", orders
    expect(entry.get("kind") == "table", "kind", entry.get("kind"), '"qr" or "table"')
    for item in typed("orders", table("a table", entry, "kind orders")["orders"], list):
        row = table("an order", item, "phase from_stock to_stock up_to supplier")
        first = whole("from_stock", row["from_stock"], -1)
        last = whole("to_stock", row["to_stock"], first)
        up_to, source = whole("up_to", row["up_to"], last + 1), row["supplier"]
        expect(source in ("primary", "secondary"), "supplier", source, "primary or secondary")
        orders.append(Order(typed("phase", row["phase"], str), first, last, up_to, source))
    for a, b in pairwise(sorted(orders)):
        apart = a.phase != b.phase or a.to_stock < b.from_stock
        expect(apart, "from_stock", b.from_stock, "outside the other orders of its phase")
    return "the table", orders


# Proving. Numbers are integer multiples of 1/unit, so every operation is exact.


def closure(start: set[Any], neighbours: Any) -> set[Any]:
    """Return all that can be reached from `start`."""
    seen, waiting = set(start), list(start)
    while waiting:
        for new in neighbours[waiting.pop()]:
            if new not in seen:
                seen.add(new)
                waiting.append(new)
    return seen


def integers(model: Model, values: Values) -> tuple[Columns, int]:
    """Return W * unit and the unit. Entry 0 of a column, where stock cannot rest, is never read."""
    for e in model.recurring:
        if any(e not in part for part in values.values()):
            raise NotProved(f"there are no values for the phase {shown(e)}")
    # Every denominator is a power of 2, so the largest is a multiple of them all.
    unit = max(cost.denominator for cost in (model.premium, *model.fixed.values()))
    for column in (part[e] for part in values.values() for e in model.recurring):
        unit = max(unit, max(value.as_integer_ratio()[1] for value in column))
    bits, w = unit.bit_length(), {}
    for e in model.recurring:
        w[e] = [0] * (len(values["high"][e]) + 1)
        for part in values.values():
            for i, value in enumerate(part[e], 1):
                numerator, denominator = value.as_integer_ratio()
                w[e][i] += numerator << (bits - denominator.bit_length())
    return w, unit


def drift_range(
    model: Model, w: Columns, unit: int, top: int, after: Callable[[str, bool], list[int]]
) -> Interval:
    """Return the least and the largest b up to the stock `top`. `after(f, recovery)` is V."""
    v = {(f, recovery): after(f, recovery) for f in w for recovery in (False, True)}
    rates = [model.keeping, model.expiry, *model.demand.values()]
    scale = max(r.denominator for r in rates + [r for e in w for r in model.rates[e].values()])
    keeping, expiry = int(model.keeping * scale * unit), int(model.expiry * scale)
    stocks, ends = range(model.floor + 1, top + 1), []
    for e in w:
        here, demand = w[e][1:], int(model.demand[e] * scale)
        falls = zip(stocks, v[e, False], here, strict=False)  # V is one unit down.
        b = [keeping * x + (demand + expiry * x) * (then - now) for x, then, now in falls]
        for f, rate in model.rates[e].items():
            changes, q = v[f, model.recovers(e, f)][1:], int(rate * scale)
            b = [part + q * (then - now) for part, then, now in zip(b, changes, here, strict=False)]
        ends += [min(b), max(b)]
    return Fraction(min(ends), scale * unit), Fraction(max(ends), scale * unit)


def least_cost(model: Model, values: Values) -> Fraction:
    """Return a cost that no policy beats, however much stock it holds.

    W is flat above its last stock N. Larger orders then gain nothing, and b grows from N + 1 on.
    """
    w, unit = integers(model, values)
    for column in w.values():
        column.append(column[-1])
    top = model.floor + len(w[model.recurring[0]]) - 1
    top = min(top, model.capacity or top)
    premium = int(model.premium * unit)
    primary, secondary = (int(model.fixed[source] * unit) for source in ("primary", "secondary"))
    best: Columns = {}
    for f, column in w.items():
        v = best[f] = column[: top - model.floor + 1]
        plain = priced = v[-1]  # The least W(y), and W(y) + premium * (y - j), over y > j.
        for i in range(len(v) - 2, -1, -1):
            plain, priced = min(plain, column[i + 1]), min(priced, column[i + 1]) + premium
            order = secondary + priced
            if model.available[f]:
                order = min(order, primary + plain)
            v[i] = min(order, column[i]) if i else order
    return max(Fraction(0), drift_range(model, w, unit, top, lambda f, _: best[f])[0])


def policy_cost(model: Model, orders: list[Order], values: Values) -> Interval:
    """Return bounds on a policy's cost from any start.

    It never orders past `top`, so demand brings stock down to `top`, and it stays there or below.
    """
    for order in orders:
        if order.phase not in model.available:
            raise NotProved(f"the model has no phase {shown(order.phase)}")
        if order.supplier == "primary" and not model.available[order.phase]:
            raise NotProved(f"the primary supplier is unavailable in phase {shown(order.phase)}")
        if order.up_to > (model.capacity or order.up_to):
            raise NotProved(f"an order up to {order.up_to} exceeds the capacity")
    floor = model.floor
    for e in model.rates.keys() - {o.phase for o in orders if o.from_stock <= floor <= o.to_stock}:
        raise NotProved(f"there is no order at stock {floor} in phase {shown(e)}")
    orders = [order for order in orders if order.phase in model.recurring]
    top = max(order.up_to for order in orders)
    w, unit = integers(model, values)
    if top - floor >= len(w[model.recurring[0]]):
        raise NotProved(f"the values end below the stock {top}")
    fixed = {source: int(cost * unit) for source, cost in model.fixed.items()}
    per_unit = {"primary": 0, "secondary": int(model.premium * unit)}

    def placed(f: str, recovery: bool) -> Iterator[tuple[int, int, int]]:
        """Yield each stock at which an order is placed, the stock after it, and its cost."""
        for phase, first, last, up_to, source, only_on_recovery in orders:
            if phase == f and (recovery or not only_on_recovery):
                for j in range(max(first, floor), last + 1):
                    yield j, up_to, fixed[source] + per_unit[source] * (up_to - j)

    def after(f: str, recovery: bool) -> list[int]:
        v = w[f].copy()
        for j, up_to, cost in placed(f, recovery):
            v[j - floor] = cost + w[f][up_to - floor]
        return v

    low, high = drift_range(model, w, unit, top, after)
    if low <= 0 < high and stops_paying(model, top, placed):
        high = Fraction(0)
    return max(Fraction(0), low), high


def stops_paying(
    model: Model, top: int, placed: Callable[[str, bool], Iterator[tuple[int, int, int]]]
) -> bool:
    """Return whether every state leads to states from which no cost is ever paid again.

    Then the cost is exactly 0, which a rounded W could not show.
    """
    points = [(f, recovery) for f in model.recurring for recovery in (False, True)]
    choices = {point: {j: (y, cost) for j, y, cost in placed(*point)} for point in points}
    states = {(x, e) for x in range(model.floor + 1, top + 1) for e in model.recurring}
    paying, sources = set(), defaultdict(list)
    for x, e in states:
        events = [(x, f, model.recovers(e, f)) for f in model.rates[e]]
        if model.demand[e] or (model.expiry and x):
            events.append((x - 1, e, False))
        for j, f, recovery in events:
            y, cost = choices[f, recovery].get(j, (j, 0))
            sources[y, f].append((x, e))
            if cost or (model.keeping and x):
                paying.add((x, e))
    return closure(states - closure(paying, sources), sources) == states


def require(claim: str, claimed: float, proved: Fraction, is_lower: bool) -> None:
    if not (Fraction(claimed) <= proved if is_lower else Fraction(claimed) >= proved):
        # Every field is given, so that none comes from a calling program's defaults.
        digits = Context(
            17, "ROUND_FLOOR" if is_lower else "ROUND_CEILING", -9999, 9999, 1, 0, [], []
        )
        reached = digits.to_sci_string(digits.divide(proved.numerator, proved.denominator))
        raise NotProved(f"{claim} is {claimed}, but the values prove only {reached}")


def verify(certificate: Any) -> list[str]:
    """Return the claims of a parsed certificate in words, once every one of them is proved."""
    found = typed("the file", certificate, dict).get("format")
    expect(found == FORMAT, "format", found, shown(FORMAT))
    found = number("version", certificate.get("version"))
    expect(found == VERSION, "version", found, f"{VERSION} for this verifier")
    claims = "lower_bound upper_bound optimal policies"
    table("the file", certificate, f"format version model {claims} values")
    model, values = Model(certificate["model"]), read_values(certificate["values"])
    lower, upper = (number(key, certificate[key]) for key in ("lower_bound", "upper_bound"))
    entries = [table("optimal", certificate["optimal"], "policy", "values")]
    for item in typed("policies", certificate["policies"], list):
        entries.append(table("a policy", item, "name policy cost_bounds values", "gap_bounds"))
        typed("a policy's name", item["name"], str)
    for entry in entries:
        kind, entry["orders"] = read_policy(model, entry["policy"])
        entry["label"] = f"{kind} named {shown(entry['name'])}" if "name" in entry else "optimal"
        entry["values"] = read_values(entry["values"]) if "values" in entry else values
        entry |= {key: pair(key, entry[key]) for key in entry if key.endswith("_bounds")}

    if not all(any(model.demand[f] for f in model.reach[e]) for e in model.recurring):
        raise NotProved("there is no demand in the long run, so a cost can depend on the start")
    least = least_cost(model, values)
    require("lower_bound", lower, least, True)
    for entry in entries:
        try:
            entry["cost"] = policy_cost(model, entry["orders"], entry["values"])
        except NotProved as error:
            raise NotProved(f"{entry['label']}: {error}") from None
    require("upper_bound", upper, entries[0]["cost"][1], False)
    most = min(entry["cost"][1] for entry in entries)
    lines = [
        f"Model: {json.dumps(certificate['model'])}",
        f"Proved: no policy costs less than {lower}.",
        f'Proved: the policy under "optimal" costs at most {upper}.',
    ]
    for entry in entries[1:]:
        label, (low, high) = entry["label"], entry["cost"]
        low = max(low, least)
        ranges = {"cost": (low, high)}
        if "gap_bounds" in entry and high == 0:
            ranges["gap"] = (Fraction(0), Fraction(0))
        elif "gap_bounds" in entry and least == 0:
            raise NotProved(f"{label}: its gap is undefined, since the optimum may be 0")
        elif "gap_bounds" in entry:
            ranges["gap"] = (max(Fraction(0), low / most - 1), high / least - 1)
        for name, (low, high) in ranges.items():
            a, b = entry[f"{name}_bounds"]
            require(f"{label}: the lower end of {name}_bounds", a, low, True)
            require(f"{label}: the upper end of {name}_bounds", b, high, False)
            meaning = "cost / optimal cost - 1" if name == "gap" else "cost"
            lines.append(f"Proved: for {label}, {a} <= {meaning} <= {b}.")
    if len({model.available[e] for e in model.recurring}) < len(model.recurring) and entries[1:]:
        lines.append(STAGES)
    return [*lines, CAVEAT]


def main(arguments: list[str]) -> int:
    if len(arguments) != 1 or arguments[0] in ("-h", "--help"):
        print("Usage: python -I verifier.py CERTIFICATE.json", file=sys.stderr)
        return 2
    try:
        print(*verify(read_json(arguments[0])), sep="\n")
    except NotProved as error:
        print(f"Error: {arguments[0]} is not proved: {error}.", file=sys.stderr)
        return 1
    except (Malformed, MemoryError) as error:
        reason = str(error) or "it does not fit in memory"
        print(f"Error: {arguments[0]} is not a usable certificate: {reason}.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

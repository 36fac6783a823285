"""Re-prove a qrgap certificate in exact arithmetic:  python -I verifier.py FILE

This file stands alone and needs only the standard library of Python 3.11 or later.
Exit status: 0 every claim is proved, 1 a claim is not proved, 2 the file is malformed.

The argument. Take any number W(s) for each state s in which time passes. After an event a policy
takes its actions, with the value V = their cost + W(where they end). The drift is

    b(s) = cost rate(s) + sum over events of rate * (the event's cost + V - W(s)).

The changes of a bounded W average to 0 over time, so a policy's cost is the time average of its b.
That cost lies between its least and its largest b, and no policy costs less than the least b under
the least V. The file supplies W, and need not be trusted: a poor W proves less, never too much.

The parts: reading; the proof for any system; the systems, each restated as one class; a faster form
of the same proof for states that are (stock, phase); the bound on all (Q1,Q2,R1) rules; and
`verify`, which checks the claims.
"""

from __future__ import annotations

import json
import math
import sys
from array import array
from base64 import b64decode
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from fractions import Fraction
from functools import cache, lru_cache, partial, reduce
from itertools import accumulate, filterfalse, islice, pairwise, permutations, product
from operator import add, le
from pathlib import Path
from typing import Any, NamedTuple

FORMAT, VERSION = "qrgap.certificate", 2
MAX_BYTES, MAX_PHASES, MAX_SITES, MAX_BOX, MAX_GRID = 2**30, 64, 5, 2**26, 2**21
BLOCK = 4096  # The drifts that are held at once.
SUPPLIERS = ("primary", "secondary")
LATER_KEYS = (
    "primary_lead_time secondary_lead_time lead_time_stages lost_sale_cost fill_rate_target "
    "backorder_cost fixed_lead_time demand_sizes pack_size"
)
NO_RULES = (
    "Not proved: that a rule is the best rule, beyond what its gap shows. Names are only labels."
)
CAVEAT = "Each number stands for the nearest double-precision value. Check that the model is yours."
TABLES = (
    "All this is proved only for the tables in the file, within these ranges. Wider ones may cost "
    "less.\nNot proved: that the tables are your system, or that a policy is the best of its class."
    "\nEach number stands for the nearest double-precision value. Names are only labels."
)
SITES = (
    "Not proved: what the sites cost alone, or that no sharing rule costs less than one here. "
    "Names are only labels."
)
STARTS = "A policy by state is proved from stock 1 in any phase, and not from other starts."
ONE_ORDER = "A supplier with a random lead time has at most one order in transit. That time is {}."
STAGES = (
    "The optimum sees every phase. "
    "If you cannot, a gap is only an upper bound on what can be saved."
)

Interval = tuple[Fraction, Fraction]
Values = dict[str, dict[str, Sequence[float]]]  # By part and phase. W is the sum of the parts.
Columns = dict[str, list[int]]  # By phase. Entry i is for the stock model.floor + i.
State = tuple[int, ...]
Event = tuple[str, int, int, State]  # Its name, rate and cost, and the state just after it.
Policy = Callable[[State, str], tuple[int, State]]  # After an event: what it pays, and its end.
Ends = list[tuple[int, int]]  # The least and the largest of each variable in the states of W.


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


class Action(NamedTuple):
    name: str
    step: State
    fixed_cost: Callable[[State], int | None]  # None where the action may not start.
    unit_cost: int = 0
    most: int | None = None


class Window(NamedTuple):
    """Order at a level of `must` or less, perhaps up to `may`, and up to `least` to `most`."""

    must: Any
    may: Any
    least: Any
    most: Any


class SiteRule(NamedTuple):
    q1: int
    q2: int
    r1: int
    top_up: bool
    lender_min: int | None
    percent: int
    borrows_first: bool
    primary_buyer: int  # The site's own number, if it has none.
    secondary_buyer: int


class StateValues(NamedTuple):
    w: dict[State, int]  # W * unit
    unit: int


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


def integer(place: str, value: Any) -> int:
    return value if type(value) is int else whole(place, value, -(2**53))


def entries_of(
    place: str, value: Any, read: Callable[[str, Any], Any], size: int = -1
) -> list[Any]:
    if size not in (-1, len(typed(place, value, list))):
        raise Malformed(f"{place} has {len(value)} entries, and must have {size}")
    place = f"an entry of {place}"
    return [read(place, item) for item in value]


def words(place: str, value: Any) -> Any:
    return typed(place, value, str)


def by_name(place: str, value: Any, names: Collection[str]) -> list[Any]:
    fits = typed(place, value, dict).keys() == set(names)
    expect(fits, place, value, f"a table with the keys {json.dumps(list(names))}")
    return [value[name] for name in names]


def keyed(place: str, keys: list[Any], values: Iterable[Any]) -> dict[Any, Any]:
    if len(found := dict(zip(keys, values, strict=True))) < len(keys):
        raise Malformed(f"{place} lists a state twice")
    return found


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
    """A model's keys as fractions. Stock may rest above `floor`."""

    def __init__(self, entry: Any, version: int = VERSION) -> None:
        listed = typed("model", entry, dict).get("phases") is not None
        switching = "phases" if listed else "disruption_rate recovery_rate"
        extras = "primary_fixed_cost secondary_unit_cost expiry_rate waste_cost"
        keys = table(
            "model",
            {key: value for key, value in entry.items() if value is not None},
            f"demand_rate holding_cost secondary_fixed_cost {switching}",
            f"{extras} capacity allow_empty name {LATER_KEYS * (version > 1)}",
        )
        given = {k: amount(k, v) for k, v in keys.items() if k.endswith(("_rate", "_cost"))}
        given = dict.fromkeys(extras.split(), Fraction(0)) | given
        typed("name", keys.get("name", ""), str)
        self.expiry, self.premium = given["expiry_rate"], given["secondary_unit_cost"]
        self.keeping = given["holding_cost"] + self.expiry * given["waste_cost"]
        self.fixed = {source: given[f"{source}_fixed_cost"] for source in SUPPLIERS}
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
        self.read_later_keys(keys)

    def read_later_keys(self, keys: dict[str, Any]) -> None:
        def given(key: str) -> Fraction:
            return amount(key, keys.get(key, 0))

        self.leads = {s: time for s in SUPPLIERS if (time := given(f"{s}_lead_time"))}
        self.stages, self.pack = (
            whole(key, keys.get(key, 1), 1) for key in ("lead_time_stages", "pack_size")
        )
        self.sizes: dict[int, Fraction] = {}
        for size, p in typed("demand_sizes", keys.get("demand_sizes", {"1": 1}), dict).items():
            fits = size.isascii() and size.isdigit() and size[0] != "0" and len(size) < 10
            expect(fits and number("a probability", p) > 0, "a size", size, "1 or more, and occur")
            self.sizes[int(size)] = Fraction(p)
        if not 1 - 2e-9 <= sum(self.sizes.values(), Fraction(0)) <= 1 + 2e-9:
            raise Malformed("the probabilities in demand_sizes do not add up to 1")
        self.lost_cost, self.target = given("lost_sale_cost"), given("fill_rate_target")
        fits = 0 < self.target < 1 or "fill_rate_target" not in keys
        expect(fits, "fill_rate_target", keys.get("fill_rate_target"), "between 0 and 1")
        self.backorder, self.fixed_lead = given("backorder_cost"), given("fixed_lead_time")
        self.lost, self.waits = (
            "lost_sale_cost" in keys or self.target > 0,
            "backorder_cost" in keys,
        )
        self.served, varies = not (self.lost or self.waits), len(set(self.demand.values())) > 1
        for key, clashes in {
            "allow_empty": self.floor and not self.served,
            "secondary_lead_time": "secondary" in self.leads and not self.lost,
            "fixed_lead_time": self.fixed_lead and not self.waits,
            "backorder_cost": self.waits and (self.lost or self.leads or self.expiry or varies),
        }.items():
            if clashes:
                raise Malformed(f"{key} does not go with the model's other keys")
        self.floor -= self.lost
        self.simple = self.served and not self.leads and self.pack == 1 == self.sizes.get(1)
        self.simple &= len(self.sizes) == 1

    def allowed_loss(self) -> Fraction:
        """Return the units per unit of time that the fill rate target allows to be lost.

        The phases are removed one by one. Each passes its ways out, and the time and the demand of
        a stay in it, to those that lead to it. The last has the ratio of demand to time.
        """
        if self.reach[self.recurring[0]] != set(self.recurring):
            raise NotProved("the phases have several closed classes")
        rates = {e: defaultdict(Fraction, self.rates[e]) for e in self.recurring}
        time, demand = dict.fromkeys(rates, Fraction(1)), self.demand.copy()
        while len(rates) > 1:
            f, ways = rates.popitem()
            ways.pop(f, None)
            for e, own in rates.items():
                if visits := own.pop(f, Fraction(0)) / sum(ways.values()):
                    time[e], demand[e] = time[e] + visits * time[f], demand[e] + visits * demand[f]
                    for to, rate in ways.items():
                        own[to] += visits * rate
        e, mean_size = self.recurring[0], sum(size * p for size, p in self.sizes.items())
        return (1 - self.target) * mean_size * demand[e] / time[e]

    def recovers(self, e: str, f: str) -> bool:
        return self.available[f] and not self.available[e]


def read_column(place: str, value: Any) -> Sequence[float]:
    """Return a list of numbers, or the little-endian doubles that a text holds in base 64."""
    if type(value) is not str:
        numbers = typed(place, value, list)
        if set(map(type, numbers)) != {float}:
            return [float(number("a value", each)) for each in numbers]
    else:
        try:
            numbers = array("d", b64decode(value, validate=True))
        except ValueError:
            raise Malformed(f"{place} is text, but not that of doubles in base 64") from None
        if sys.byteorder == "big":
            numbers.byteswap()
    for each in filterfalse(math.isfinite, numbers):
        number("a value", each)
    return numbers  # type: ignore[no-any-return]


def read_values(entry: Any) -> Values:
    parts: Values = {}
    for key, part in table("values", entry, "high", "low").items():
        columns = typed("a part of values", part, dict).items()
        parts[key] = {e: read_column("a column of values", column) for e, column in columns}
    lengths = {len(column) for part in parts.values() for column in part.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise Malformed("the columns of values must have one length, of 1 or more")
    return parts


def read_rule(model: Model, entry: Any) -> tuple[str, int, int, int, int, bool]:
    """Return a rule's description, Q1, Q2, R1, R2, and whether it tops up."""
    rule = table("a rule", entry, "kind q1 q2 r1 top_up", "" if model.served else "r2")
    q1, q2 = (whole(key, rule[key], 1) for key in ("q1", "q2"))
    r1, r2 = (
        integer(key, rule.get(key, 0)) if model.waits else whole(key, rule.get(key, 0), least)
        for key, least in (("r1", 0), ("r2", -1))
    )
    top_up = typed("top_up", rule["top_up"], bool)
    name = f"the rule {(q1, q2, r1, r2)[: 4 if r2 else 3]}{'' if top_up else ' without top-up'}"
    return name, q1, q2, r1, r2, top_up


def read_policy(model: Model, entry: Any) -> tuple[str, list[Order]]:
    """Return a policy's description and its orders. Where it has no order, it waits."""
    orders = []
    if typed("policy", entry, dict).get("kind") == "qr":
        name, q1, q2, r1, _, top_up = read_rule(model, entry)
        for e, available in model.available.items():
            if not available:
                orders.append(Order(e, -1, 0, q2, "secondary"))
                continue
            orders.append(Order(e, -1, r1, q1 + r1, "primary"))
            if top_up and q1 > 1:
                orders.append(Order(e, r1 + 1, q1 + r1 - 1, q1 + r1, "primary", True))
        return name, orders
    expect(entry.get("kind") == "table", "kind", entry.get("kind"), '"qr" or "table"')
    for item in typed("orders", table("a table", entry, "kind orders")["orders"], list):
        row = table("an order", item, "phase from_stock to_stock up_to supplier")
        first = whole("from_stock", row["from_stock"], -1)
        last = whole("to_stock", row["to_stock"], first)
        up_to, source = whole("up_to", row["up_to"], last + 1), row["supplier"]
        expect(source in SUPPLIERS, "supplier", source, "primary or secondary")
        orders.append(Order(typed("phase", row["phase"], str), first, last, up_to, source))
    for a, b in pairwise(sorted(orders)):
        apart = a.phase != b.phase or a.to_stock < b.from_stock
        expect(apart, "from_stock", b.from_stock, "outside the other orders of its phase")
    return "the table", orders


def read_state(place: str, entry: Any, variables: Collection[str]) -> State:
    return tuple(integer(place, x) for x in by_name(place, entry, variables))


def read_states(system: System, place: str, entry: Any, size: int = -1) -> list[State]:
    """Return the states in a table that has a column for each variable."""
    columns = []
    for name, given in zip(system.variables, by_name(place, entry, system.variables), strict=True):
        labels = system.labels.get(name)
        found = entries_of(f"{shown(name)} in {place}", given, words if labels else integer, size)
        if labels:
            for unknown in set(found) - set(labels):
                raise NotProved(f"the model has no {name} {shown(unknown)}")
            found = list(map(labels.index, found))
        columns.append(found)
        size = len(found)
    return list(zip(*columns, strict=True))


def read_state_values(system: System, entry: Any) -> StateValues:
    given = table("values", entry, "states high", "low")
    states = read_states(system, "the states of values", given.pop("states"))
    parts = [entries_of(f"values: {key}", part, number, len(states)) for key, part in given.items()]
    unit = denominator(value for part in parts for value in part)
    sums = (sum(scaled(value, unit) for value in row) for row in zip(*parts, strict=True))
    return StateValues(keyed("values", states, sums), unit)


def read_choices(system: System, entry: Any) -> dict[tuple[State, str | None], list[int]]:
    """Return what a table takes of each action, by state and event. None is any event."""
    given = table("a policy", entry, "kind states actions", "events")
    expect(given["kind"] == "states", "kind", given["kind"], '"states" for values by state')
    states = read_states(system, "a policy's states", given["states"])
    size, names = len(states), [action.name for action in system.actions]
    events = (
        entries_of("events", given["events"], words, size) if "events" in given else [None] * size
    )
    columns = [
        entries_of("a policy's actions", each, lambda place, n: whole(place, n, 0), size)
        for each in by_name("a policy's actions", given["actions"], names)
    ]
    steps = ([each[i] for each in columns] for i in range(size))
    return keyed("a policy", list(zip(states, events, strict=True)), steps)


# The proof for any system. Numbers are integer multiples of a unit, so every operation is exact.


class System:
    """What the proof needs to know. Rates and costs are never negative, in units of 1/scale.

    After each event the actions are offered in order, each at most once, and must end in a state
    that rests. An action adds its step n times through valid states, for a fixed and a unit cost.
    """

    variables: list[str]
    labels: dict[str, list[str]]  # The values, by index, of the variables that the file names.
    actions: list[Action]
    event_names: Collection[str]
    starts: list[State]  # Where a policy starts.
    scale: int
    pack = 1  # A policy counts each step of an action as this many units.

    def rests(self, state: State) -> bool:
        raise NotImplementedError

    def cost_rate(self, state: State) -> int | Fraction:
        raise NotImplementedError

    def slack(self, state: State) -> int | Fraction:
        """Return how far above `cost_rate` the true rate may be, where that is irrational."""
        return 0

    def events(self, state: State) -> Iterable[Event]:
        """Return the events that have a rate above 0 in a resting state."""
        raise NotImplementedError

    def fits(self, action: Action, state: State, n: int) -> bool:
        """Return whether `state` is valid, and so are the n steps from it."""
        raise NotImplementedError

    def box(self, ends: Ends) -> Iterable[State]:
        """Return the states that stand for all.

        No state beyond may have a smaller b than their least, and no action that leaves them a
        smaller V. A system with no ceiling has to argue that.
        """
        raise NotImplementedError

    def flat(self, state: State, ends: Ends) -> State:
        """Return the state whose W a resting state of the box has."""
        return state

    def edge(self, state: State, ends: Ends) -> State:
        """Return a state of the box whose least V is no larger than that of one beyond it."""
        return state

    def stops(
        self, ends: Ends, box: Collection[State], w: dict[State, int], unit: int
    ) -> dict[State, int]:
        """Return the value of each state of the box in which the lower bound lets actions end."""
        return w.copy()

    def box_events(self, state: State, ends: Ends) -> Iterable[Event]:
        """Return the events that the lower bound counts. No other may lower a drift."""
        return self.events(state)

    def counted(
        self, ends: Ends, w: dict[State, int], v: dict[State, int], unit: int
    ) -> Iterable[State]:
        """Return the resting states whose b is needed, after checking what the argument assumes."""
        return w

    def named(self, state: State) -> str:
        pairs = zip(self.variables, state, strict=True)
        return json.dumps({k: self.labels[k][x] if k in self.labels else x for k, x in pairs})


def denominator(numbers: Iterable[float | Fraction]) -> int:
    return math.lcm(*{value.as_integer_ratio()[1] for value in numbers})


def scaled(value: float | Fraction, unit: int) -> int:
    """Return value * unit, where the unit is a multiple of the value's denominator."""
    above, below = value.as_integer_ratio()
    return above * (unit // below)


def closure(start: Iterable[Any], neighbours: Any, seen: set[Any] | None = None) -> set[Any]:
    """Add to `seen` all that can be reached from `start`, and return it."""
    seen, waiting = set() if seen is None else seen, list(start)
    seen.update(waiting)
    while waiting:
        for new in neighbours[waiting.pop()]:
            if new not in seen:
                seen.add(new)
                waiting.append(new)
    return seen


def lines(states: Collection[State], step: State) -> Iterator[list[State]]:
    """Yield each longest run of states that follow one another by `step`, from its end backward."""
    back = tuple(-change for change in step)
    for end in states:
        if tuple(map(add, end, step)) not in states:
            line = [end]
            while (state := tuple(map(add, line[-1], back))) in states:
                line.append(state)
            yield line


def least_values(
    actions: list[Action], box: Collection[State], v: dict[State, int], unit: int
) -> None:
    """Turn W into the least V, going through the actions backward. Costs count `unit` times.

    V(s) = min(V(s), fixed cost + min over 1 <= n <= most of n * unit cost + V(s + n * step)).
    """
    for _, step, fixed_cost, unit_cost, most in reversed(actions):
        price = unit_cost * unit
        for line in lines(box, step):
            window: deque[tuple[int, int]] = deque()  # (V - price * i, i), least and oldest first.
            for i, state in enumerate(line):
                if window and most and i - window[0][1] > most:
                    window.popleft()
                waiting = v.get(state)
                if window and (fixed := fixed_cost(state)) is not None:
                    acting = fixed * unit + window[0][0] + price * i
                    v[state] = acting if waiting is None else min(waiting, acting)
                if waiting is not None:
                    while window and window[-1][0] >= waiting - price * i:
                        window.pop()
                    window.append((waiting - price * i, i))


def value_at(system: System, values: StateValues, state: State) -> int:
    """Return W in units of 1/(scale * unit)."""
    if state not in values.w:
        raise NotProved(f"there is no value for the state {system.named(state)}")
    return values.w[state] * system.scale


def lower_bound(system: System, values: StateValues) -> Fraction:
    """Return a cost that no policy beats: the least b under the least V."""
    if not values.w:
        raise NotProved("there are no values")
    ends = [(min(column), max(column)) for column in zip(*values.w, strict=True)]
    unit, box, w = values.unit, set(), {}
    for state in system.box(ends):
        box.add(state)
        if system.rests(state):
            w[state] = value_at(system, values, system.flat(state, ends))
    least_values(system.actions, box, v := system.stops(ends, box, w, unit), unit)

    def drift(state: State) -> int | Fraction:
        change = 0
        for _, rate, cost, after in system.box_events(state, ends):
            if (best := v.get(after if after in box else system.edge(after, ends))) is None:
                raise NotProved(f"no action leads from {system.named(after)} to a state that rests")
            change += rate * (cost * unit + best - w[state])
        return system.cost_rate(state) * (system.scale * unit) + change

    least = min(map(drift, system.counted(ends, w, v, unit)), default=0)
    return Fraction(max(0, least), system.scale**2 * unit)


def outcome(system: System, state: State, amounts: Iterable[int]) -> tuple[int, State]:
    """Return what a choice costs and where it ends, if it is legal."""
    paid, end = 0, state
    for action, units in zip(system.actions, amounts, strict=True):
        if units:
            n, loose = divmod(units, system.pack)
            fits = not loose and n <= (action.most or n) and system.fits(action, end, n)
            if not fits or (fixed := action.fixed_cost(end)) is None:
                name = shown(action.name)
                raise NotProved(f"{units} of {name} is illegal at {system.named(end)}")
            paid += fixed + n * action.unit_cost
            end = tuple(x + n * change for x, change in zip(end, action.step, strict=True))
    if not system.rests(end):
        raise NotProved(f"it stops at {system.named(end)}, where the system cannot rest")
    return paid, end


def follow_table(system: System, rows: dict[tuple[State, str | None], list[int]]) -> Policy:
    """Return a table as a policy, if every row is legal. Where it has none, it takes no action."""
    for name in {name for _, name in rows} - {None, *system.event_names}:
        raise NotProved(f"there is no event {shown(name)}")
    ends = {key: outcome(system, key[0], amounts) for key, amounts in rows.items()}
    nothing = [0] * len(system.actions)
    return lambda s, event: (
        ends.get((s, event)) or ends.get((s, None)) or outcome(system, s, nothing)
    )


def lasting(following: dict[State, list[State]]) -> set[State]:
    """Return a set of states that is never left, and to which every state leads.

    Each pass keeps enough roots that every state leads to one, which is all that the proof needs.
    The second pass, backward, keeps only roots in closed classes, so the set is the least such.
    """
    sources, roots = defaultdict(list), list(following)
    for state, ends in following.items():
        for end in ends:
            sources[end].append(state)
    for _ in range(2):
        seen: set[State] = set()
        roots = [root for root in roots if root not in seen and closure([root], sources, seen)]
        roots.reverse()
    return closure(roots, following)


def cost_bounds(system: System, follow: Callable[[Any], Policy], values: StateValues) -> Interval:
    """Return bounds on the cost of the policy `follow(system)`, from each start."""
    policy, unit = follow(system), values.unit

    def moves(state: State) -> Iterator[tuple[int, int, State]]:
        for name, rate, cost, after in system.events(state):
            paid, end = policy(after, name)
            yield rate, cost + paid, end

    following, waiting = {}, system.starts.copy()
    while waiting:
        if (state := waiting.pop()) not in following:
            following[state] = [end for _, _, end in moves(state)]
            waiting += following[state]
        if len(following) > len(values.w) + len(system.starts):
            raise NotProved("it reaches more states than have a value")
    drifts: list[int | Fraction] = []
    pays = False
    for state in lasting(following):
        running, change = system.cost_rate(state) * system.scale, 0
        own = value_at(system, values, state)
        for rate, paid, end in moves(state):
            running += rate * paid
            change += rate * (value_at(system, values, end) - own)
        slack = system.slack(state) * system.scale
        drifts += running * unit + change, (running + slack) * unit + change
        pays = pays or running + slack > 0
    # A cost of exactly 0 could not be shown with a rounded W.
    low, high = (max(0, min(drifts)), max(drifts)) if pays else (0, 0)
    return Fraction(low, system.scale**2 * unit), Fraction(high, system.scale**2 * unit)


# The systems.


class Tables(System):
    """A user's system, as the file lists it. A resting state with no cost rate is left out."""

    def __init__(self, entry: Any) -> None:
        required = "variables states rests cost_rate events actions"
        keys = table("system", entry, required, "start name")
        spans = typed("variables", keys["variables"], dict)
        expect(spans, "variables", spans, "a table with at least one variable")
        self.variables, self.labels = list(spans), {}
        states = read_states(self, "states", keys["states"])
        for name, found in keys["states"].items():
            first, last = entries_of("a range", spans[name], integer, 2)
            for x in (min(found, default=first), max(found, default=last)):
                expect(first <= x <= last, f"{shown(name)} in states", x, "within its range")
        flags = entries_of("rests", keys["rests"], partial(typed, kind=bool), len(states))
        self.valid = keyed("states", states, flags)
        self.starts = [state for state in states if self.valid[state]]
        if "start" in keys:
            self.starts = [read_state("start", keys["start"], spans)]
        numbers: set[float] = set()

        def price(place: str, value: Any) -> Any:
            numbers.add(expect(number(place, value) >= 0, place, value, "0 or more"))
            return value

        def by_state(place: str, given: Any) -> dict[State, Any]:
            pairs = zip(states, entries_of(place, given, lambda _, x: x, len(states)), strict=True)
            return {state: price(place, x) for state, x in pairs if x is not None}

        running = by_state("cost_rate", keys["cost_rate"])
        events = table("events", keys["events"], "name from to rate cost")
        names = entries_of("the events' names", events["name"], words)
        rates, costs = (entries_of(k, events[k], price, len(names)) for k in ("rate", "cost"))
        expect(0 not in rates, "an entry of rate", 0, "above 0")
        sources, ends = (read_states(self, k, events[k], len(names)) for k in ("from", "to"))
        actions: dict[str, Any] = {}
        for item in typed("actions", keys["actions"], list):
            own = table("an action", item, "name step fixed_cost unit_cost", "most")
            name = words("an action's name", own["name"])
            step = read_state("step", own["step"], spans)
            expect(name not in actions, "an action's name", name, "unique")
            expect(any(step), "step", own["step"], "a change in some variable")
            most = whole("most", own["most"], 1) if "most" in own else None
            fixed = by_state("fixed_cost", own["fixed_cost"])
            actions[name] = step, fixed, price("unit_cost", own["unit_cost"]), most
        words("name", keys.get("name", ""))
        self.event_names = list(dict.fromkeys(names))
        sizes = {"states": len(states), "events": self.event_names, "actions": list(actions)}
        self.summary = {k: keys[k] for k in ("name", "variables", "start") if k in keys} | sizes

        self.scale = denominator(numbers)
        exact = {value: scaled(value, self.scale) for value in numbers}
        self.running = {state: exact[value] for state, value in running.items()}
        self.actions = [
            Action(name, step, {s: exact[x] for s, x in fixed.items()}.get, exact[unit_cost], most)
            for name, (step, fixed, unit_cost, most) in actions.items()
        ]
        self.listed: dict[State, list[Event]] = defaultdict(list)
        for state, name, rate, cost, end in zip(sources, names, rates, costs, ends, strict=True):
            self.listed[state].append((name, exact[rate], exact[cost], end))
        self.room = {
            step: {state: i for line in lines(self.valid, step) for i, state in enumerate(line)}
            for step in {action.step for action in self.actions}
        }

    def check_closed(self) -> None:
        """Check that no start, event or action leads to a state that the tables leave out."""
        if not self.starts:
            raise NotProved("no state rests")
        for state in (*self.starts, *self.listed, *self.running):
            if not (self.valid.get(state) and state in self.running):
                raise NotProved(f"the tables lack {self.named(state)} as a resting state")
        # With free actions, and -1 on what is left out, V is -1 wherever that can be reached.
        v = {s: -(s not in self.running) for s, rests in self.valid.items() if rests}
        if left_out := len(v) > len(self.running):
            least_values(self.actions, self.valid, v, 0)
        for *_, after in (event for events in self.listed.values() for event in events):
            if after not in self.valid or (left_out and v.get(after)):
                raise NotProved(f"the tables are not closed: they end at {self.named(after)}")

    def rests(self, state: State) -> bool:
        return state in self.running

    def cost_rate(self, state: State) -> int:
        return self.running[state]

    def events(self, state: State) -> Iterable[Event]:
        return self.listed.get(state, ())

    def fits(self, action: Action, state: State, n: int) -> bool:
        return n <= self.room[action.step].get(state, 0)

    def box(self, ends: Ends) -> Iterable[State]:
        return self.valid


def nearest(formula: str, value: Fraction) -> Fraction:
    """Return the double for which a constant stands that follows from two keys by `formula`."""
    try:
        return Fraction(float(value))
    except OverflowError:
        raise Malformed(f"{formula} is too large for a double-precision number") from None


def phase_changes(model: Model, scale: int) -> list[list[tuple[str, int, int]]]:
    """Return for each phase the name, the rate and the end of each change."""
    phases, names = list(model.rates), ("phase change", "recovery")
    return [
        [(names[model.recovers(e, f)], scaled(q, scale), phases.index(f)) for f, q in to.items()]
        for e, to in model.rates.items()
    ]


class Hospital(System):
    """A model whose demand is served or lost, restated from its keys.

    A state is the stock and the phase, and then, for each supplier with a lead time, the units in
    transit and, if there are several stages, how many of them are over.
    """

    def __init__(self, model: Model) -> None:
        names, self.model, self.pack = list(model.rates), model, model.pack
        self.variables, self.labels = ["stock", "phase"], {"phase": names}
        self.event_names = ["demand", "expiry", "phase change", "recovery"]
        # By supplier: the place in a state of what is in transit.
        self.transit: dict[str, int] = {}
        for source in model.leads:
            self.transit[source] = len(self.variables)
            self.variables += [f"{source}_in_transit", f"{source}_stage"][: model.stages]
            self.event_names += [f"{source} delivery", f"{source} stage"]
        self.starts = [(1, e, *[0] * len(self.variables[2:])) for e in range(len(names))]
        self.available = list(model.available.values())
        self.recurring = [names.index(e) for e in model.recurring]

        costs = model.keeping, model.expiry, model.lost_cost, model.premium, *model.fixed.values()
        requests = [
            {
                k: nearest("demand_rate * a size's probability", model.demand[e] * p)
                for k, p in model.sizes.items()
            }
            for e in names
        ]
        paces = {
            source: nearest(f"lead_time_stages / {source}_lead_time", model.stages / time)
            for source, time in model.leads.items()
        }
        rates = [q for each in requests for q in each.values()]
        rates += [q for each in (paces, *model.rates.values()) for q in each.values()]
        self.scale = denominator([*costs, *rates])
        exact = partial(scaled, unit=self.scale)
        self.keeping, self.expiry, _, _, primary, secondary = map(exact, costs)
        premium = exact(nearest("secondary_unit_cost * pack_size", model.premium * model.pack))
        self.lost_cost = cache(
            lambda units: exact(nearest("a lost unit's cost * a size", model.lost_cost * units))
        )
        self.requests = [[(k, exact(q)) for k, q in each.items() if q] for each in requests]
        self.paces = {source: exact(rate) for source, rate in paces.items()}
        self.changes = phase_changes(model, self.scale)
        self.actions = [
            self.order("primary", primary, 0),
            self.order("secondary", secondary, premium),
        ]

    def order(self, source: str, fixed: int, premium: int) -> Action:
        place = self.transit.get(source, 0)  # With no lead time, a pack goes to the stock.
        step = tuple(self.pack * (i == place) for i in range(len(self.variables)))
        return Action(source, step, lambda s: fixed if self.takes(source, s) else None, premium)

    def takes(self, source: str, state: State) -> bool:
        """Return whether a supplier takes an order."""
        busy = source in self.transit and state[self.transit[source]] != 0
        return not busy and (source == "secondary" or self.available[state[1]])

    def holds(self, state: State, more: int = 0) -> bool:
        return not self.model.capacity or self.position(state) + more <= self.model.capacity

    def position(self, state: State) -> int:
        return state[0] + sum([state[i] for i in self.transit.values()])

    def rests(self, state: State) -> bool:
        return state[0] > self.model.floor

    def cost_rate(self, state: State) -> int | Fraction:
        return self.keeping * state[0]  # Holding, and the expected cost of waste.

    def events(self, state: State) -> Iterator[Event]:
        x, e, rest = state[0], state[1], state[1:]
        for size, rate in self.requests[e]:
            lost = max(size - x, 0) if self.model.lost else 0
            yield "demand", rate, self.lost_cost(lost), (x - size + lost, *rest)
        if self.expiry and x:
            yield "expiry", self.expiry * x, 0, (x - 1, *rest)
        for name, rate, f in self.changes[e]:
            yield name, rate, 0, (x, f, *state[2:])
        for source, i in self.transit.items():
            after, staged = list(state), self.model.stages > 1
            if state[i] and staged and state[i + 1] < self.model.stages - 1:
                after[i + 1] += 1
                yield f"{source} stage", self.paces[source], 0, tuple(after)
            elif state[i]:
                after[0], after[i], after[i + staged] = x + state[i], 0, 0
                yield f"{source} delivery", self.paces[source], 0, tuple(after)

    def fits(self, action: Action, state: State, n: int) -> bool:
        return self.holds(state, n * self.pack)

    def follow_rule(self, q1: int, q2: int, r1: int, r2: int, top_up: bool) -> Policy:
        """Return the (Q1,Q2,R1,R2) rule, from its definition."""
        model, pack = self.model, self.pack
        if model.capacity and max(q1 + r1, q2 + r2) > model.capacity:
            raise NotProved(f"an order up to {max(q1 + r1, q2 + r2)} exceeds the capacity")

        def packed(units: int, position: int) -> int:
            fit = (model.capacity - position) // pack if model.capacity else units
            return pack * max(0, min(-(-units // pack), fit))

        def policy(state: State, event: str) -> tuple[int, State]:
            y, available, primary, secondary = self.position(state), self.available[state[1]], 0, 0
            if model.served and state[0] <= 0 and (model.leads or not available):
                secondary = packed(q2 - state[0], y)
                y += secondary
            if self.takes("primary", state) and (y <= r1 or (top_up and event == "recovery")):
                primary = packed(q1 + r1 - y, y)
            if not (model.served or available) and self.takes("secondary", state) and y <= r2:
                secondary = packed(r2 + q2 - y, y)
            return outcome(self, state, (primary, secondary))

        return policy

    # No ceiling. W is flat above its last stock N, and above its last amount in transit. Say that a
    # state covers another if it differs only by more stock where the other has N or more, or more
    # in transit where the other has reached both N and that last amount. The two have the same W.
    # The other has every choice of the first, since it has more room, so its least V is no larger.
    # Each state covers one of the box, and still does after any event, since the box's stock goes
    # on to N plus the largest request. So its b is no smaller, but for the part in proportion to
    # the stock, whose slope `counted` checks. The box also has the first pack that reaches N, and
    # a larger order costs no less and covers that one.

    def rim(self, ends: Ends) -> int:
        """Return the last stock of the box."""
        last = max(ends[0][1], self.model.floor + 1) + max(*self.model.sizes, self.pack - 1)
        return min(last, self.model.capacity or last)

    def box(self, ends: Ends) -> Iterable[State]:
        model, pack, staged = self.model, self.pack, self.model.stages > 1
        first = 0 if model.lost else model.floor + 1 - max(model.sizes)
        spans = [range(first, self.rim(ends) + 1)]
        for i in self.transit.values():
            most = max(ends[0][1], ends[i][1], 1)
            spans += [range(0, most + pack, pack), range(model.stages)][: model.stages]
        for state in self.grid(spans):
            ahead = staged and any(state[i + 1] and not state[i] for i in self.transit.values())
            if not ahead and self.holds(state):
                yield state

    def grid(self, spans: list[range]) -> Iterable[State]:
        if math.prod((each.stop - each.start) // each.step for each in spans) > MAX_BOX:
            raise NotProved(f"the proof would need more than {MAX_BOX:,} states")
        return product(spans[0], self.recurring, *spans[1:])

    def flat(self, state: State, ends: Ends) -> State:
        capped = list(state)
        for i in (0, *self.transit.values()):
            capped[i] = min(state[i], ends[i][1])
        return tuple(capped)

    def edge(self, state: State, ends: Ends) -> State:
        return min(state[0], self.rim(ends)), *state[1:]

    def counted(
        self, ends: Ends, w: dict[State, int], v: dict[State, int], unit: int
    ) -> Iterable[State]:
        rim, keeping = self.rim(ends), self.keeping * self.scale * unit
        for state in w:
            if state[0] == rim != self.model.capacity:
                slope = keeping + self.expiry * (v[rim - 1, *state[1:]] - w[state])
                if slope < 0:
                    raise NotProved(f"the drift may fall without end above {self.named(state)}")
        return w


class Backorders(Hospital):
    """A model whose demand waits. A state is (position y, phase).

    With D the demand in a lead time, the cost rate is G(y) = h E(y - D)+ + b E(D - y)+, which is
    (h + b) E(y - D)+ + b (E D - y). So it needs only the probabilities of D below y.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.variables[0] = "position"
        requests = max(model.demand.values()) * model.fixed_lead
        means = {size: requests * p for size, p in model.sizes.items()}
        self.mean = sum(size * mean for size, mean in means.items())
        self.on_hand = [expected_stock(means, way) for way in ("ROUND_FLOOR", "ROUND_CEILING")]
        self.enclosed = cache(self.enclose)

    def enclose(self, y: int) -> Interval:
        """Return G(y) * scale, rounded down and up."""
        h, b = self.model.keeping * self.scale, self.model.backorder * self.scale
        low, high = ((h + b) * stock(y) + b * (self.mean - y) for stock in self.on_hand)
        return max(low, Fraction(0)), high

    def rests(self, state: State) -> bool:
        return True

    def cost_rate(self, state: State) -> Fraction:
        return self.enclosed(state[0])[0]

    def slack(self, state: State) -> Fraction:
        low, high = self.enclosed(state[0])
        return high - low

    # The ceiling is argued as above, where G must not fall past the box. No floor: below its first
    # position F, W repeats with a period of one pack. From z < F, every choice ends at the same W
    # as one from z + pack that costs no more. So b(z) is at least b(z + pack), if G does not rise
    # up to F + pack - 1. The box goes on below F to hold the events. G is convex, so one step at
    # each end settles its slope.

    def box(self, ends: Ends) -> Iterable[State]:
        return self.grid([range(ends[0][0] - max(self.model.sizes), self.rim(ends) + 1)])

    def flat(self, state: State, ends: Ends) -> State:
        y, (first, last) = state[0], ends[0]
        return first + (y - first) % self.pack if y < first else min(y, last), state[1]

    def counted(
        self, ends: Ends, w: dict[State, int], v: dict[State, int], unit: int
    ) -> Iterable[State]:
        low, rim = ends[0][0] + self.pack - 1, self.rim(ends)
        if low > min(rim, ends[0][1]):
            raise NotProved("the values must span a pack, within the capacity")
        for y, further in [(low, low - 1)] + [(rim, rim + 1)] * (rim != self.model.capacity):
            if self.enclosed(further)[0] < self.enclosed(y)[1]:
                raise NotProved(f"the cost rate may fall beyond the position {y}")
        return (state for state in w if state[0] >= ends[0][0])


def expected_stock(means: dict[int, Fraction], way: str) -> Callable[[int], Fraction]:
    """Return y -> E(y - D)+, rounded one way. `means` has the mean number of requests by size.

    P(D = 0) = exp(-sum of means), and n P(D = n) = sum over sizes k of k means[k] P(D = n - k). No
    term is negative, so rounding every operation one way gives a bound. The 400 digits outlast the
    subtraction in G, down to the smallest double.
    """
    digits = Context(400, way, MIN_EMIN, MAX_EMAX, 1, 0, [], [])
    if (total := sum(means.values(), Fraction(0))) > MAX_BOX:
        raise NotProved(f"a lead time has more than {MAX_BOX:,} requests")
    nothing = digits.exp(digits.divide(-total.numerator, total.denominator))
    if total:  # Unlike the other operations, exp rounds to the nearest.
        nothing = (digits.next_minus if way == "ROUND_FLOOR" else digits.next_plus)(nothing)
    weights = {k: digits.divide(k * m.numerator, m.denominator) for k, m in means.items()}
    chances, below, stock = [nothing], [nothing], [Decimal(0)]  # P(D = n), P(D <= n), E(n - D)+

    def at(y: int) -> Fraction:
        if y * len(means) > MAX_BOX:
            raise NotProved(f"the position {y} takes more than {MAX_BOX:,} terms")
        while (n := len(stock)) <= y:
            stock.append(digits.add(stock[-1], below[-1]))
            terms = (digits.multiply(w, chances[n - k]) for k, w in weights.items() if k <= n)
            chances.append(digits.divide(reduce(digits.add, terms, Decimal(0)), n))
            below.append(digits.add(below[-1], chances[-1]))
        # Adding 1 drops the digits below 1e-399, which would make the fraction very long.
        return Fraction(digits.add(stock[max(y, 0)], 1)) - 1

    return at


class Sites(System):
    """Sites that can send each other stock. A state is each site's stock, and then the phase."""

    def __init__(self, entry: Any) -> None:
        own = "demand_rate holding_cost secondary_fixed_cost primary_fixed_cost secondary_unit_cost"
        own += " expiry_rate waste_cost capacity"
        moving = "transfer_fixed_cost", "transfer_unit_cost"
        common = f"name disruption_rate recovery_rate phases {' '.join(moving)}"
        keys = table("model", entry, "sites", f"{own} {common}")
        sites = entries_of(
            "sites", keys.pop("sites"), partial(table, required="name", optional=own)
        )
        expect(2 <= len(sites) <= MAX_SITES, "the number of sites", len(sites), f"2 to {MAX_SITES}")
        fees = [amount(key, keys.pop(key, 0)) for key in moving]
        lifted = (s | {"capacity": None} if s.get("capacity") == "unlimited" else s for s in sites)
        self.sites, self.names = [Model(keys | s) for s in lifted], [s["name"] for s in sites]
        self.supply, phases = self.sites[0], list(self.sites[0].rates)
        self.variables = [*(f"{name}_stock" for name in self.names), "phase"]
        self.labels = {"phase": phases}
        self.starts = [(*[1] * len(sites), e) for e in range(len(phases))]
        self.available = list(self.supply.available.values())
        self.room = [site.capacity or math.inf for site in self.sites]
        self.losses = [(f"{name} demand", f"{name} expiry") for name in self.names]
        self.event_names = ["phase change", "recovery", *(n for two in self.losses for n in two)]

        numbers = [*fees, *(q for rates in self.supply.rates.values() for q in rates.values())]
        for m in self.sites:
            numbers += m.keeping, m.expiry, m.premium, *m.fixed.values(), *m.demand.values()
        self.scale = denominator(numbers)
        exact = partial(scaled, unit=self.scale)
        self.fee, self.toll = map(exact, fees)
        self.keeping = [exact(m.keeping) for m in self.sites]
        self.rates = [[(exact(m.demand[e]), exact(m.expiry)) for m in self.sites] for e in phases]
        self.changes = phase_changes(self.supply, self.scale)
        self.actions = []
        for i, (name, m) in enumerate(zip(self.names, self.sites, strict=True)):
            primary, secondary = map(exact, m.fixed.values())
            self.actions += [
                self.move(f"{name}_primary", None, i, primary, 0, True),
                self.move(f"{name}_secondary", None, i, secondary, exact(m.premium)),
            ]
        # Any series of transfers is matched, for no more, by one in which no site gives and takes.
        # Such transfers can be made in any order.
        for (i, giver), (j, taker) in permutations(enumerate(self.names), 2):
            self.actions.append(self.move(f"{giver}_to_{taker}", i, j, self.fee, self.toll))
        if len({action.name for action in self.actions}) < len(self.actions):
            raise Malformed("the sites' names give two actions the same name")

    def move(
        self, name: str, out: int | None, to: int | None, fixed: int, each: int, up: bool = False
    ) -> Action:
        """Return the action that moves units `out` of a site and `to` one, perhaps only if `up`."""
        step = tuple((i == to) - (i == out) for i in range(len(self.variables)))
        return Action(name, step, lambda s: None if up > self.available[s[-1]] else fixed, each)

    def rests(self, state: State) -> bool:
        return min(state[:-1]) >= 1

    def cost_rate(self, state: State) -> int:
        return sum(cost * x for cost, x in zip(self.keeping, state, strict=False))

    def events(self, state: State, rims: Collection[int] = ()) -> Iterator[Event]:
        for i, (demand, expiry) in enumerate(self.rates[state[-1]]):
            for name, rate in zip(self.losses[i], (demand, expiry * state[i]), strict=True):
                if rate and i not in rims:
                    yield name, rate, 0, (*state[:i], state[i] - 1, *state[i + 1 :])
        for name, rate, f in self.changes[state[-1]]:
            yield name, rate, 0, (*state[:-1], f)

    def fits(self, action: Action, state: State, n: int) -> bool:
        parts = zip(state, action.step, self.room, strict=False)
        return all(0 <= min(x, x + n * d) <= max(x, x + n * d) <= most for x, d, most in parts)

    def read_sharing(self, entry: Any) -> Policy:
        """Return the sharing rule, from its definition."""
        options = "top_up lender_min percent borrows_first primary_buyer secondary_buyer"
        read = partial(table, required="site q1 q2 r1", optional=options)
        given = entries_of("sites", table("a rule", entry, "kind sites")["sites"], read)
        parts = keyed("a rule", [words("site", part["site"]) for part in given], given)
        rules = []
        for part in by_name("a rule's sites", parts, self.names):
            buyers = [part.get(f"{source}_buyer", part["site"]) for source in SUPPLIERS]
            buyers = [expect(name in self.names, "a buyer", name, "a site") for name in buyers]
            rules.append(
                SiteRule(
                    whole("q1", part["q1"], 1),
                    whole("q2", part["q2"], 1),
                    whole("r1", part["r1"], 0),
                    typed("top_up", part.get("top_up", True), bool),
                    whole("lender_min", part["lender_min"], 2) if "lender_min" in part else None,
                    whole("percent", part.get("percent", 50), 0),
                    typed("borrows_first", part.get("borrows_first", False), bool),
                    *map(self.names.index, buyers),
                )
            )
        return lambda state, event: outcome(self, state, self.share(rules, state, event))

    def share(self, rules: list[SiteRule], state: State, event: str) -> list[int]:
        """Return the units of each action under a sharing rule."""
        x, up, count = list(state[:-1]), self.available[state[-1]], len(rules)
        orders, sent = [0] * 2 * count, dict.fromkeys(permutations(range(count), 2), 0)
        if 0 in x:
            own, lender = rules[i := x.index(0)], x.index(max(x))
            borrows = (own.borrows_first or not up) and x[lender] >= (own.lender_min or math.inf)
            if not (borrows or up):
                lender = own.secondary_buyer
                orders[2 * lender + 1] = lot = int(min(own.q2, self.room[lender] - x[lender]))
                x[lender] += lot
            if (borrows or not up) and lender != i:
                loan = max((own.percent * x[lender] + 50) // 100, 1)
                sent[lender, i] = int(min(loan, x[lender] - 1, self.room[i]))
            up &= not borrows
        for i, own in sorted(enumerate(rules), key=lambda pair: pair[1].primary_buyer != pair[0]):
            if up and (x[i] <= own.r1 or (own.top_up and event == "recovery")):
                j, units = own.primary_buyer, max(own.q1 + own.r1 - x[i], 0)
                if j != i and x[j] + orders[2 * j] + units <= self.room[j]:
                    sent[j, i] = units
                orders[2 * (j if sent.get((j, i)) else i)] += units
        return orders + list(sent.values())

    # No ceiling. A site is *open* if it has room above its last stock N in W. There the box goes on
    # to the *rim* N + 1, where W is flat, and a state's *image* has each stock cut down to the box.
    # A state is *high* if its stocks add up to more than the least such N. The lower bound is for a
    # system with one more choice: after its actions it may *leap* from a high state to any other,
    # for a transfer's fixed cost, and its unit cost on each rise. Give a real state the value W if
    # no stock is above its N, and else the least V of its image, which is at most that image's W.
    # - Two decisions in a row gain nothing: orders merge, an order can go before a leap, and
    #   between high states one leap does the work of any transfers and leaps, for no more.
    # - A real decision that touches the rim or what is beyond it is high after its orders. Orders
    #   that are no larger, and a leap if it transfers, take the image of its start to that of its
    #   end. So no real decision, plus the value of its end, beats the least V of its start's image.
    # - A demand or an expiry at a site above N leads to a high state, whose every choice the image
    #   before it can match. So it adds 0 or more to b, and the rim leaves it out. Any other event
    #   leads to the same image as on the rim, and the cost rate is no lower than there.

    def box(self, ends: Ends) -> Iterable[State]:
        tops = (max(top, 1) for _, top in ends[:-1])
        self.open = {i: top for i, top in enumerate(tops) if top < self.room[i]}  # N, by site.
        sizes = [int(self.open.get(i, most - 1)) + 2 for i, most in enumerate(self.room)]
        if math.prod(sizes) > MAX_BOX:
            raise NotProved(f"the proof would need more than {MAX_BOX:,} states")
        return product(*map(range, sizes), map(self.labels["phase"].index, self.supply.recurring))

    def flat(self, state: State, ends: Ends) -> State:
        return tuple(min(x, self.open.get(i, x)) for i, x in enumerate(state))

    def stops(
        self, ends: Ends, box: Collection[State], w: dict[State, int], unit: int
    ) -> dict[State, int]:
        least = min(self.open.values(), default=math.inf)
        high, sites = {state for state in box if sum(state[:-1]) > least}, range(len(self.sites))
        # With the rises first, the way between two high states passes only high ones.
        steps = [self.move("rise", None, i, 0, self.toll) for i in sites]
        steps += [self.move("fall", i, None, 0, 0) for i in sites]
        least_values(steps, high, after := {s: w[s] for s in high if s in w}, unit)
        leaps = ((state, self.fee * unit + value) for state, value in after.items())
        return w | {state: min(value, w.get(state, value)) for state, value in leaps}

    def box_events(self, state: State, ends: Ends) -> Iterable[Event]:
        return self.events(state, [i for i, top in self.open.items() if state[i] > top])


# The same proof on a simple `Hospital`, a column of stocks at a time, for values by phase.


def integers(model: Model, values: Values) -> tuple[Columns, int]:
    """Return W * unit and the unit. Entry 0 of a column, where stock cannot rest, is never read."""
    for e in model.recurring:
        if any(e not in part for part in values.values()):
            raise NotProved(f"there are no values for the phase {shown(e)}")
    # A double is a multiple of its last bit, and no larger double has a smaller last bit.
    columns = (part[e] for part in values.values() for e in model.recurring)
    least = min(min(filter(None, map(abs, column)), default=1.0) for column in columns)
    unit = denominator([math.ulp(least), model.premium, *model.fixed.values()])

    def exact(column: Sequence[float]) -> Iterator[int]:
        if unit.bit_length() + max(0, math.frexp(max(map(abs, column)))[1]) > 1000:
            return (scaled(value, unit) for value in column)
        return map(int, map(float(unit).__mul__, column))  # By a power of 2, so nothing is rounded.

    w = {}
    for e in model.recurring:
        high, *low = (exact(part[e]) for part in values.values())
        w[e] = [0, *(map(add, high, *low) if low else high)]
    return w, unit


def drift_range(
    model: Model, w: Columns, unit: int, top: int, after: Callable[[str, bool], list[int]]
) -> Interval:
    """Return the least and the largest b up to the stock `top`. `after(f, recovery)` is V."""
    points = {(f, model.recovers(e, f)) for e in w for f in (e, *model.rates[e])}
    v = {point: after(*point) for point in points}
    rates = [model.keeping, model.expiry, *model.demand.values()]
    scale = max(r.denominator for r in rates + [r for e in w for r in model.rates[e].values()])
    keeping, expiry = int(model.keeping * scale * unit), int(model.expiry * scale)
    ends = []
    for e, i in product(w, range(1, top - model.floor + 1, BLOCK)):
        stocks = range(model.floor + i, top + 1)[:BLOCK]
        here, demand = w[e][i : i + BLOCK], int(model.demand[e] * scale)
        # After a demand or an expiry, V is one unit down.
        falls = zip(stocks, v[e, False][i - 1 : i + BLOCK], here, strict=False)
        b = [keeping * x + (demand + expiry * x) * (then - now) for x, then, now in falls]
        for f, rate in model.rates[e].items():
            changes, q = v[f, model.recovers(e, f)][i : i + BLOCK], int(rate * scale)
            b = [part + q * (then - now) for part, then, now in zip(b, changes, here, strict=False)]
        ends += [min(b), max(b)]
    return Fraction(min(ends), scale * unit), Fraction(max(ends), scale * unit)


def ordering(w: list[int], window: Window, fixed: int, price: int) -> list[int]:
    """Return the least V on a column, by its index. An order past its end would gain nothing."""
    must, least, most = window.must, window.least, min(window.most, len(w) - 1)
    may, stops = min(window.may, most - 1), w[least : most + 1]
    if price:
        stops = [value + price * y for y, value in enumerate(stops, least)]
    above = list(accumulate(reversed(stops), min))[::-1]  # The least from each stop upward.
    above = above[:1] * (least - 1) + above
    orders = [fixed - price * j + value for j, value in enumerate(above[: may + 1])]
    return [*orders[: must + 1], *map(min, orders[must + 1 :], w[must + 1 :]), *w[may + 1 :]]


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
    primary, secondary = (int(model.fixed[source] * unit) for source in SUPPLIERS)
    best: Columns = {}
    for f, column in w.items():
        del column[(last := top - model.floor) + 1 :]
        anywhere = Window(0, last - 1, 1, last)
        best[f] = ordering(column, anywhere, secondary, premium)
        if model.available[f]:
            best[f] = list(map(min, best[f], ordering(column, anywhere, primary, 0)))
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


# All rules of a kind. A rule is a point (S, R1, T, R2), with S = Q1 + R1 and T = Q2 + R2, and the
# file lists boxes that hold every such point. Each box has a W. Take the least V over whatever some
# rule of the box does after an event: no rule of the box then costs less than the least b.

S, R1, T, R2 = range(4)
REASONS = ("an unfinished search", "the size limit", "the time limit", "a box that cannot be split")
CASES = {None: [], 1: [(T, 1, R1)], 2: [(R1, 0, T), (T, 0, S)], 3: [(S, 1, T)]}


class Box(NamedTuple):
    low: list[Any]  # Whole numbers, or infinite where there is no end.
    high: list[Any]

    def window(self, target: int, top_up: bool = False) -> Window:
        """Return the choices of the supplier that orders up to S, or up to T."""
        ends = [each[target] - 1 if top_up else each[target + 1] for each in self]
        return Window(ends[0], ends[1], self.low[target], self.high[target])


def read_ends(place: str, value: Any, endless: list[float]) -> list[Any]:
    def end(place: str, x: Any) -> int | None:
        fits = x is None or abs(integer(place, x)) < 2**53
        return None if expect(fits, place, x, "between -2^53 and 2^53") is None else int(x)

    ends = entries_of(place, value, end, len(endless))
    return [far if x is None else x for x, far in zip(ends, endless, strict=True)]


def read_steps(entry: dict[str, Any]) -> tuple[list[int], int]:
    """Return W * unit and the unit, from whole numbers that are summed `sums` times."""
    sums, bits = whole("sums", entry.get("sums"), 0), whole("bits", entry.get("bits"), 0)
    expect(sums <= 8, "sums", sums, "at most 8")
    expect(bits <= 2200, "bits", bits, "at most 2200")
    try:
        numbers = list(map(int, words("steps", entry["steps"]).split()))
    except ValueError:
        raise Malformed("steps must be whole numbers with spaces between them") from None
    for _ in range(sums):
        numbers = list(accumulate(numbers))
    return numbers, 2**bits


class Rules:
    """A claim that no rule of some kind costs less than `bound`. Reading it proves nothing yet."""

    def __init__(self, keys: dict[str, Any], model: Model) -> None:
        self.bound = number("rules_lower_bound", keys["rules_lower_bound"])
        kind = table("rules", keys["rules"], "case top_up boxes", "limits cut_short_by")
        case, self.top_up = kind["case"], typed("top_up", kind["top_up"], bool)
        expect(case is None or whole("case", case, 1) <= 3, "case", case, "1, 2, 3 or null")
        self.reason = kind.get("cut_short_by")
        expect(self.reason in (None, *REASONS), "cut_short_by", self.reason, " or ".join(REASONS))
        limits = table("limits", kind.get("limits", {}), "", "q1 q2 r1 r2")
        self.label = f"rule{f' of Case {case}' * bool(case)} with{'out' * (not self.top_up)} top-up"
        self.label += f" within {json.dumps(limits)}" * bool(limits)

        # The model's rules never rest at 0, and so cost the same without `allow_empty`.
        self.model, inf = copy(model), math.inf
        self.model.floor = -model.lost
        self.system = (Backorders if model.waits else Hospital)(self.model)
        self.grids, self.events = lru_cache(4)(self.grid), cache(self.happenings)
        spans = {"q1": [1, inf], "q2": [1, inf], "r1": [-inf if model.waits else 0, inf]}
        spans["r2"] = [0, 0] if model.served else [-inf if model.waits else -1, inf]
        for key, given in limits.items():
            first, last = read_ends(key, given, [-inf, inf])
            spans[key] = [max(first, spans[key][0]), min(last, spans[key][1])]
        (q1, q2, r1, r2), targets = spans.values(), [-inf, model.capacity or inf]
        self.root = Box(*map(list, zip(targets, r1, targets, r2, strict=True)))
        # Each (a, gap, b) says that coordinate a + gap <= coordinate b.
        links = (R1, q1[0], S), (S, -q1[1], R1), (R2, q2[0], T), (T, -q2[1], R2), *CASES[case]
        self.links = [link for link in links if link[1] > -inf]
        self.boxes = []
        for item in typed("boxes", kind["boxes"], list):
            own = "lifted" if model.simple else "stocks" + " lost_unit_price" * bool(model.target)
            valued = "steps" in typed("a box", item, dict)
            entry = table("a box", item, "low high" + " steps sums bits" * valued, own * valued)
            ends = (read_ends(k, entry[k], [far] * 4) for k, far in (("low", -inf), ("high", inf)))
            self.boxes.append((Box(*ends), entry))

    def tight(self, box: Box) -> Box | None:
        """Return a box with all the rules of `box`, or None if it has none."""
        low, high = box.low.copy(), box.high.copy()
        for a, gap, b in 4 * self.links:
            low[b], high[a] = max(low[b], low[a] + gap), min(high[a], high[b] - gap)
        # A chain of links has at most three, so if one still fails, they contradict each other.
        settled = all(low[a] + gap <= low[b] for a, gap, b in self.links)
        return Box(low, high) if settled and all(map(le, low, high)) else None

    def check_cover(self) -> None:
        """Cut the rules in two along a side of some box, until each part lies within one box."""
        waiting = [(self.root, [box for box, _ in self.boxes])]
        while waiting:
            rough, boxes = waiting.pop()
            if (part := self.tight(rough)) is None:
                continue
            low, high = part
            boxes = [b for b in boxes if all(map(le, b.low + low, high + b.high))]
            if not boxes:
                raise NotProved(f"no box holds the rules with (S, R1, T, R2) from {low} to {high}")
            if not any(all(map(le, b.low + high, low + b.high)) for b in boxes):
                sides = ((i, x) for b in boxes for i in range(4) for x in (b.low[i] - 1, b.high[i]))
                inner = Counter((i, x) for i, x in sides if low[i] <= x < high[i] and x > -math.inf)
                i, x = max(inner, key=inner.__getitem__)
                waiting.append((Box(low, [*high[:i], x, *high[i + 1 :]]), boxes))
                waiting.append((Box([*low[:i], x + 1, *low[i + 1 :]], high), boxes))

    def prove(self, least: Fraction, allowed: Fraction) -> None:
        """Check the claim. No policy costs less than `least`, which serves a box without a W."""
        self.check_cover()
        for box, entry in self.boxes:
            try:
                bound = least
                if "steps" in entry and self.model.simple:
                    bound = self.by_phase(box, entry)
                elif "steps" in entry:
                    bound = self.by_state(box, entry, allowed)
                require("rules_lower_bound", self.bound, bound, True)
            except NotProved as error:
                place = f"from {json.dumps(entry['low'])} to {json.dumps(entry['high'])}"
                raise NotProved(f"in the box {place}, {error}") from None

    def by_phase(self, given: Box, entry: dict[str, Any]) -> Fraction:
        """Bound a box of a simple model. W is flat above its last stock, as in `least_cost`.

        A box may be *lifted*: each rule gets d = (the box's highest S) - S more units of stock,
        which it never uses. That adds d to all four coordinates, and h * d to its cost.
        """
        model, (numbers, unit), box, lift = self.model, read_steps(entry), self.tight(given), 0
        if box and typed("lifted", entry.get("lifted", False), bool):
            if (lift := box.high[S] - box.low[S]) == math.inf or model.expiry:
                raise NotProved("only a box with an end can be lifted, and only without expiry")
            high = [box.high[S], *(x + lift for x in box.high[1:])]
            box = self.tight(Box([box.high[S], *box.low[1:]], high))
        size, loose = divmod(len(numbers), len(model.recurring))
        if not box or min(box.low) < 0 or loose or size < max(box.low):
            raise NotProved("it must hold a rule, and the values must reach its lowest S and T")
        finer = max(1, denominator([model.premium, *model.fixed.values()]) // unit)
        numbers, unit = [x * finer for x in numbers] if finer > 1 else numbers, unit * finer
        columns = (numbers[i : i + size] for i in range(0, len(numbers), size))
        w = {e: [0, *each, each[-1]] for e, each in zip(model.recurring, columns, strict=True)}
        premium, primary, secondary = (
            int(x * unit) for x in (model.premium, *model.fixed.values())
        )

        def after(f: str, recovery: bool) -> list[int]:
            if model.available[f]:
                return ordering(w[f], box.window(S, recovery and self.top_up), primary, 0)
            return ordering(w[f], box.window(T), secondary, premium)

        # No rule of the box stays above its highest S and T.
        top = min(size + 1, max(box.high))
        return drift_range(model, w, unit, top, after)[0] - model.keeping * lift

    # Any other model has the W, the states and the slopes of `Hospital` or `Backorders`. There each
    # state has an image in a finite box, and its b is no less if the image has a choice for each of
    # its own, which ends at the same W for no more. So here:
    # - An order may stop where the states end, since W is flat there, or the capacity is reached.
    # - A state with the last stock or amount in transit also stands for higher positions, where a
    #   rule orders less or nothing. It may wait, and may stop below the least target.
    # - A state within a pack of the first position also stands for lower ones, so it may order even
    #   above the highest reorder point. If the rule waits there, or stops at or below this state,
    #   then this state is above the rule's reorder point, and so may wait.

    def grid(self, first: int, last: int) -> tuple[Ends, list[State]]:
        """Return the ends of W, and the states that stand for all, the stock running fastest."""
        ends = [(first, last)] + [(0, last + -last % self.model.pack)] * 5
        states = [] if last - first > MAX_GRID else list(islice(self.system.box(ends), MAX_GRID))
        if not 0 < len(states) < MAX_GRID:
            raise NotProved(f"its stocks must span fewer than {MAX_GRID:,} states")
        return ends, sorted(states, key=lambda state: (state[1:], state[0]))

    def happenings(self, state: State) -> list[Event]:
        return list(self.system.events(state))

    def kept(self, box: Box, states: list[State], floor: float) -> list[State]:
        """Return those of the states that a rule of the box can be in, in the long run."""
        model, system = self.model, self.system
        ups = {model.available[e] for e in model.recurring}
        both = model.served and bool(model.leads)  # Only then can one event bring two orders.
        secondary = (False in ups or both) and not (model.lost and box.high[R2] < 0)
        targets = [box.high[S]] * (True in ups) + [box.high[T]] * secondary
        tops = [max(target + model.pack - 1, 1) for target in targets]
        highest = max([1, floor, *tops])
        if not both:
            return [s for s in states if system.position(s) <= highest]
        # The secondary supplier fills the shelf whatever is in transit, which is s[2].
        most, transit = sum(tops), tops[0] if True in ups else 0
        return [s for s in states if s[0] + s[2] <= most and s[2] <= transit * (s[0] <= highest)]

    def by_state(self, box: Box, entry: dict[str, Any], allowed: Fraction) -> Fraction:
        """Bound a box of any model. With a target, lost units have a price, as in `verify`."""
        model, system, (numbers, unit) = self.model, self.system, read_steps(entry)
        first, last = entries_of("stocks", entry.get("stocks"), integer, 2)
        if not first <= 1 <= last or not (model.waits or first == model.floor + 1):
            raise NotProved("the values must begin where stock can rest, and include 1")
        price = amount("lost_unit_price", entry.get("lost_unit_price", 0))
        drifts = self.drifts(box, first, last, numbers, unit)
        for s in drifts if price else ():
            lost = sum(rate * max(size - s[0], 0) for size, rate in system.requests[s[1]])
            drifts[s] += price * (lost * system.scale * unit) if lost else 0
        return Fraction(min(drifts.values()), system.scale**2 * unit) - price * allowed

    def drifts(
        self, box: Box, first: int, last: int, numbers: list[int], unit: int
    ) -> dict[State, int | Fraction]:
        """Return b under the least V, in units of 1/(scale^2 * unit)."""
        model, system, (ends, everything) = self.model, self.system, self.grids(first, last)
        floor = first + model.pack - 1 if model.waits else -math.inf
        states = self.kept(box, everything, floor)
        images = {s: system.flat(s, ends) for s in states if system.rests(s)}
        if len(own := [s for s, image in images.items() if s == image]) != len(numbers):
            raise NotProved(f"there are {len(numbers)} values for {len(own)} states")
        values = StateValues(dict(zip(own, numbers, strict=True)), unit)
        w = {s: value_at(system, values, image) for s, image in images.items()}
        caps = [] if last == model.capacity else [0, *system.transit.values()]
        higher, inside = {s for i in caps for s in states if s[i] >= ends[i][1]}, set(states)
        runs = {step: list(lines(inside, step)) for step in {a.step for a in system.actions}}

        def before(target: int, window: Window, after: dict[State, Any]) -> dict[State, Any]:
            """Return the least V before a supplier's turn, given that after it."""
            v, (_, step, fixed_cost, unit_cost, _) = after.copy(), system.actions[target == T]
            by_stock, price = target == T and model.served, unit_cost * unit
            for line in runs[step]:
                anywhere = within = math.inf  # The least V - price * i where an order can stop.
                for i, s in enumerate(line):
                    level = s[0] if by_stock else system.position(s)
                    asked = target == S or not system.available[s[1]] or (by_stock and model.leads)
                    if i and asked and (fixed := fixed_cost(s)) is not None:
                        if level <= window.must and s not in higher:
                            v.pop(s, None)
                        stop = anywhere if s in higher else within
                        if stop < math.inf and (level <= window.may or level <= floor):
                            v[s] = min(v.get(s, math.inf), fixed * unit + stop + price * i)
                    if s in after and level - model.pack < window.most:
                        anywhere = min(anywhere, after[s] - price * i)
                        if level >= window.least or not i:
                            within = min(within, after[s] - price * i)
            return v

        # A rule turns to the secondary supplier first, and never on a recovery.
        v = before(T, box.window(T), before(S, box.window(S), w))
        recovered, drifts = before(S, box.window(S, self.top_up), w), {}
        for s in system.counted(ends, w, v, unit):
            change = system.cost_rate(s) * (system.scale * unit)
            for name, rate, cost, after in self.events(s):
                point = after if after in inside else system.edge(after, ends)
                if (best := (recovered if name == "recovery" else v).get(point)) is None:
                    raise NotProved(f"no order leads from {system.named(after)} to a resting state")
                change += rate * (cost * unit + best - w[s])
            drifts[s] = change
        return drifts

    def report(self, entries: list[Entry], least: Fraction, most: Fraction) -> Iterator[str]:
        """Yield the claim, and the best rule's gap. The optimum is from `least` to `most`."""
        meets = " that meets the fill rate target" * bool(self.model.target)
        yield f"Proved: no {self.label}{meets} costs less than {self.bound}."
        costs = []
        for entry in entries:
            if entry.rule and entry.rule[5] == self.top_up:
                _, q1, q2, r1, r2, _ = entry.rule
                at = [q1 + r1, r1, q2 + r2, r2]
                if all(map(le, self.root.low + at, at + self.root.high)) and self.tight(
                    Box(at, at)
                ):
                    costs.append(entry.cost[1])
        if costs and least > 0:
            low = rounded(max(Fraction(0), Fraction(self.bound) / most - 1), True)
            high = rounded(min(costs) / least - 1, False)
            yield f"Proved: for the best such rule, {low} <= cost / optimal cost - 1 <= {high}."
        if self.reason:
            yield f"This bound was cut short by {self.reason}, so the best rule may cost more."


# The claims.


def rounded(value: Fraction, down: bool) -> str:
    # Every field is given, so that none comes from a calling program's defaults.
    digits = Context(17, "ROUND_FLOOR" if down else "ROUND_CEILING", -9999, 9999, 0, 0, [], [])
    return digits.to_sci_string(digits.divide(value.numerator, value.denominator))


def require(claim: str, claimed: float, proved: Fraction, is_lower: bool) -> None:
    if not (Fraction(claimed) <= proved if is_lower else Fraction(claimed) >= proved):
        reached = rounded(proved, is_lower)
        raise NotProved(f"{claim} is {claimed}, but the values prove only {reached}")


class Entry:
    """A policy of the file. Reading it proves nothing yet."""

    def __init__(self, keys: dict[str, Any], system: System, values: Values | StateValues) -> None:
        policy = typed("policy", keys["policy"], dict)
        self.claims = {k: pair(k, keys[k]) for k in keys if k.endswith("_bounds")}
        self.follow: Callable[[Any], Policy]
        self.rule = None
        if isinstance(system, Hospital) and policy.get("kind") == "qr":
            self.rule = read_rule(system.model, policy)
        if isinstance(values, StateValues):
            if self.rule:
                kind, q1, q2, r1, r2, top_up = self.rule
                self.follow = lambda hospital: hospital.follow_rule(q1, q2, r1, r2, top_up)
            elif isinstance(system, Sites) and policy.get("kind") == "sharing":
                sharing = system.read_sharing(policy)
                kind, self.follow = (
                    f"the sharing rule {json.dumps(policy['sites'])}",
                    lambda _: sharing,
                )
            else:
                kind = "the table of states"
                self.follow = partial(follow_table, rows=read_choices(system, policy))
            self.proof = partial(cost_bounds, system, self.follow, values)
        elif isinstance(system, Hospital):
            kind, orders = read_policy(system.model, policy)
            self.proof = partial(policy_cost, system.model, orders, values)
        self.by_state, self.lost_values = isinstance(values, StateValues), None
        if "lost_values" in keys:
            self.lost_values = read_state_values(system, keys["lost_values"])
        self.label = f"{kind} named {shown(keys['name'])}" if "name" in keys else "optimal"

    def prove(self, losses: System | None) -> None:
        """Bound its cost, and the units that it loses, which are its cost in `losses`."""
        try:
            self.cost, self.lost = self.proof(), None
            if losses and self.lost_values:
                self.lost = cost_bounds(losses, self.follow, self.lost_values)[1]
        except NotProved as error:
            raise NotProved(f"{self.label}: {error}") from None


def policy_claims(
    entry: Entry, least: Fraction, most: Fraction, allowed: Fraction
) -> Iterator[str]:
    """Check and yield a policy's claims. The optimal cost lies between `least` and `most`."""
    label, (low, high) = entry.label, entry.cost
    if entry.lost is not None and entry.lost <= allowed:
        yield f"Proved: {label} meets the fill rate target."
    elif allowed and (entry.lost is not None or "gap_bounds" in entry.claims):
        raise NotProved(f"{label}: the values do not show that it meets the fill rate target")
    elif allowed:
        yield f"Not proved: that {label} meets the fill rate target."
    if entry.lost is not None or not allowed:
        low = max(low, least)
    ranges = {"cost": (low, high)}
    if "gap_bounds" in entry.claims and high == 0:
        ranges["gap"] = (Fraction(0), Fraction(0))
    elif "gap_bounds" in entry.claims and least == 0:
        raise NotProved(f"{label}: its gap is undefined, since the optimum may be 0")
    elif "gap_bounds" in entry.claims:
        ranges["gap"] = (max(Fraction(0), low / most - 1), high / least - 1)
    for name, (low, high) in ranges.items():
        a, b = entry.claims[f"{name}_bounds"]
        require(f"{label}: the lower end of {name}_bounds", a, low, True)
        require(f"{label}: the upper end of {name}_bounds", b, high, False)
        meaning = "cost / optimal cost - 1" if name == "gap" else "cost"
        yield f"Proved: for {label}, {a} <= {meaning} <= {b}."


def verify(certificate: Any) -> list[str]:
    """Return the claims of a parsed certificate in words, once every one of them is proved."""
    found = typed("the file", certificate, dict).get("format")
    expect(found == FORMAT, "format", found, shown(FORMAT))
    found = number("version", certificate.get("version"))
    version = expect(found in (1, VERSION), "version", found, f"1 or {VERSION} for this verifier")
    subject = "system" if "system" in certificate and version > 1 else "model"
    claims = f"format version {subject} lower_bound upper_bound optimal policies values"
    shared = subject == "model" and "sites" in typed("model", certificate.get("model", {}), dict)
    single = subject == "model" and not (shared and version > 1)
    ruled = single and version > 1 and any("rules" in key for key in certificate)
    claims += " rules rules_lower_bound" * bool(ruled)
    keys = table("the file", certificate, claims, "lost_unit_price more_rules")[subject]
    model = Model(keys, version) if single else None
    other: Callable[[Any], System] = Sites if shared else Tables
    system = (Backorders if model.waits else Hospital)(model) if model else other(keys)
    target = bool(model and model.target)
    table("the file", certificate, claims + " lost_unit_price" * target, "more_rules" * bool(ruled))

    def read(entry: Any) -> Values | StateValues:
        simple = model and model.simple
        by_phase = simple and (version == 1 or "states" not in typed("values", entry, dict))
        return read_values(entry) if by_phase else read_state_values(system, entry)

    values = read(certificate["values"])
    lower, upper = (number(key, certificate[key]) for key in ("lower_bound", "upper_bound"))
    required, optional = ("policy lost_values", "mixed_with") if target else ("policy", "")
    listed, share = [table("optimal", certificate["optimal"], required, f"values {optional}")], 0
    if "mixed_with" in listed[0]:
        listed.append(table("mixed_with", listed[0]["mixed_with"], f"{required} values share"))
        share = number("share", listed[1]["share"])
        expect(0 <= share <= 1, "share", share, "from 0 to 1")
    shares, optional = [1 - Fraction(share), Fraction(share)][: len(listed)], "lost_values" * target
    for item in typed("policies", certificate["policies"], list):
        required = "name policy cost_bounds values"
        listed.append(table("a policy", item, required, f"gap_bounds {optional}"))
        typed("a policy's name", item["name"], str)
    entries = [Entry(e, system, read(e["values"]) if "values" in e else values) for e in listed]
    mixture, others = list(zip(shares, entries, strict=False)), entries[len(shares) :]
    price = amount("lost_unit_price", certificate.get("lost_unit_price", 0))
    kinds = []
    if model and ruled:
        claim = partial(table, required="rules rules_lower_bound")
        more = entries_of("more_rules", certificate.get("more_rules", []), claim)
        kinds = [Rules(each, model) for each in (certificate, *more)]

    if isinstance(system, Tables):
        system.check_closed()
        heading, notes = f"System: {json.dumps(system.summary)}", [TABLES]
    elif site := system.supply if isinstance(system, Sites) else model:
        if not all(any(site.demand[f] for f in site.reach[e]) for e in site.recurring):
            raise NotProved("there is no demand in the long run, so a cost can depend on the start")
        staged = len({site.available[e] for e in site.recurring}) < len(site.recurring)
        heading, notes = f"Model: {json.dumps(keys)}", [STAGES] * (staged and bool(others))
        if site.leads and site.stages == 1:
            notes.append(ONE_ORDER.format("exponential"))
        elif site.leads:
            notes.append(ONE_ORDER.format(f"Erlang with {site.stages:,} stages, which are seen"))
        notes += [STARTS] * any(entry.by_state for entry in entries)
        notes += [CAVEAT if kinds else f"{SITES if shared else NO_RULES}\n{CAVEAT}"]

    # A policy that meets a target loses at most `allowed`, so a higher price on lost units adds at
    # most the rise times `allowed` to its cost.
    priced, losses, allowed, rebate = system, None, Fraction(0), Fraction(0)
    if model and target:
        if price < model.lost_cost:
            raise NotProved("lost_unit_price is below lost_sale_cost")
        priced = Hospital(Model(keys | {"lost_sale_cost": certificate["lost_unit_price"]}))
        free = {key: 0 for key in keys if key.endswith("_cost") and keys[key] is not None}
        losses, allowed = Hospital(Model(keys | free | {"lost_sale_cost": 1})), model.allowed_loss()
        rebate = (price - model.lost_cost) * allowed
    if isinstance(values, StateValues):
        least = max(Fraction(0), lower_bound(priced, values) - rebate)
    elif model:
        least = least_cost(model, values)
    require("lower_bound", lower, least, True)
    for entry in entries:
        entry.prove(losses)
    if sum(part * (entry.lost or 0) for part, entry in mixture) > allowed:
        raise NotProved("optimal: the values do not show that it meets the fill rate target")
    most = sum((part * entry.cost[1] for part, entry in mixture), Fraction(0))
    require("upper_bound", upper, most, False)
    feasible = [e for e in others if not target or (e.lost is not None and e.lost <= allowed)]
    most = min([most, *(entry.cost[1] for entry in feasible)])
    mixed = f", with a share {share} of the time under its other policy," * (len(mixture) > 1)
    meets = "meets the fill rate target"
    report = [
        heading,
        f"Proved: no policy {f'that {meets} ' * target}costs less than {lower}.",
        f'Proved: the policy under "optimal"{mixed} {f"{meets} and " * target}'
        f"costs at most {upper}.",
    ]
    for entry in others:
        report += policy_claims(entry, least, most, allowed)
    for kind in kinds:
        kind.prove(least, allowed)
        report += kind.report(feasible, least, most)
    return report + notes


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

"""Decoding the keys of a hospital's model, as fractions, and of its (Q1,Q2,R1) rule.

A *key* is an input of the model, such as holding_cost. A *phase*, e or f, is a state of the primary
supplier. `version` is that of the certificate's format.
"""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

from qrgap.validation.verifier.core import NotProved, reachable, scaled, shown
from qrgap.validation.verifier.reading import (
    VERSION,
    Json,
    Malformed,
    expect,
    read_amount,
    read_flag,
    read_integer,
    read_number,
    read_table,
    read_text,
    read_typed,
    read_whole,
)

MAX_PHASES = 64
SUPPLIERS = ("primary", "secondary")
OPTIONAL_KEYS = (
    "primary_fixed_cost secondary_unit_cost expiry_rate waste_cost capacity allow_empty name"
)
VERSION_2_KEYS = (
    "primary_lead_time secondary_lead_time lead_time_stages lost_sale_cost fill_rate_target "
    "backorder_cost fixed_lead_time demand_sizes pack_size"
)
SIZES_TOLERANCE = 2e-9  # How far from 1 the probabilities of the demand sizes may add up.


class ExactModel:
    """A model's keys. Demand that finds no stock is `served` at once, is `lost`, or `waits`."""

    def __init__(self, entry: Json, version: int = VERSION) -> None:
        given = read_typed("model", entry, dict)
        given = {key: value for key, value in given.items() if value is not None}
        supply = "phases" if "phases" in given else "disruption_rate recovery_rate"
        optional = OPTIONAL_KEYS if version == 1 else f"{OPTIONAL_KEYS} {VERSION_2_KEYS}"
        if version >= 3 and "phases" not in given and given.get("disruption_rate") == 0:
            supply, optional = "disruption_rate", f"{optional} recovery_rate"
        required = f"demand_rate holding_cost secondary_fixed_cost {supply}"
        self.keys = keys = read_table("model", given, required, optional)
        self.has_secondary = version < 3 or keys["secondary_fixed_cost"] != "inf"
        suppliers = SUPPLIERS if self.has_secondary else SUPPLIERS[:1]
        for key in keys:
            if key.endswith(("_rate", "_cost", "_time")) and key != "secondary_fixed_cost":
                self.amount(key)
        read_text("name", keys.get("name", ""))
        self.expiry = self.amount("expiry_rate")
        # The cost rate of a unit in stock: holding it, and the expected cost of its waste.
        self.keeping = self.amount("holding_cost") + self.expiry * self.amount("waste_cost")
        # The cost per order of each supplier that exists.
        self.fixed = {supplier: self.amount(f"{supplier}_fixed_cost") for supplier in suppliers}
        self.premium = self.amount("secondary_unit_cost")
        allow_empty = read_flag("allow_empty", keys.get("allow_empty", False))
        self.capacity = read_whole("capacity", keys["capacity"], 1) if "capacity" in keys else None
        self.read_phases()
        self.lead_times = {s: time for s in suppliers if (time := self.amount(f"{s}_lead_time"))}
        self.stages = read_whole("lead_time_stages", keys.get("lead_time_stages", 1), 1)
        self.pack = read_whole("pack_size", keys.get("pack_size", 1), 1)
        self.sizes = read_demand_sizes(keys.get("demand_sizes", {"1": 1}))
        self.read_stock_outs(allow_empty)
        self.floor = -1 if allow_empty or self.lost else 0  # Time passes only above this stock.
        # Whether the state is just (stock, phase), and stock moves by single units.
        is_prompt = self.has_secondary and not self.lead_times
        self.is_paper_model = self.served and is_prompt and self.pack == 1 and self.sizes == {1: 1}

    def amount(self, key: str) -> Fraction:
        """Return a key's value, which must be 0 or more, and is 0 if it is left out."""
        return Fraction(read_amount(key, self.keys.get(key, 0)))

    def read_phases(self) -> None:
        """Set, by phase, whether the primary supplier delivers, the demand, and the ways out."""
        keys = self.keys
        # With no secondary supplier, only lost sales could get through an outage at the start.
        is_lost = "lost_sale_cost" in keys or "fill_rate_target" in keys
        starts_available = not self.has_secondary and not is_lost
        if "phases" in keys:
            phases = read_typed("phases", keys["phases"], list)
            count = len(phases)
            expect(1 <= count <= MAX_PHASES, "the number of phases", count, f"1 to {MAX_PHASES}")
        elif "recovery_rate" not in keys or (starts_available and keys["disruption_rate"] == 0):
            phases = [{"name": "available", "available": True}]
        else:
            up, down = "available", "unavailable"
            phases = [
                {"name": up, "available": True, "rates": {down: keys["disruption_rate"]}},
                {"name": down, "available": False, "rates": {up: keys["recovery_rate"]}},
            ]
        self.available: dict[str, bool] = {}
        self.demand: dict[str, Fraction] = {}
        self.rates: dict[str, dict[str, Fraction]] = {}
        for item in phases:
            phase = read_table("a phase", item, "name available", "rates demand_rate")
            e = read_text("a phase's name", phase["name"])
            expect(e not in self.rates, "a phase's name", e, "unique")
            self.available[e] = read_flag("available", phase["available"])
            demand = phase.get("demand_rate", keys["demand_rate"])
            self.demand[e] = Fraction(read_amount("demand_rate", demand))
            self.rates[e] = {
                f: Fraction(read_amount(f"the rate to {shown(f)}", rate))
                for f, rate in read_typed("rates", phase.get("rates", {}), dict).items()
            }
        for e, rates in self.rates.items():
            for f in rates:
                expect(f != e and f in self.rates, "a name under rates", f, "another phase")
            self.rates[e] = {f: rate for f, rate in rates.items() if rate}
        self.reach = {e: reachable({e}, self.rates) for e in self.rates}
        # The other phases are left for good, so they have no weight in a time average.
        self.recurring = [e for e in self.rates if all(e in self.reach[f] for f in self.reach[e])]

    def read_stock_outs(self, allow_empty: bool) -> None:
        """Set what becomes of demand that finds no stock, and refuse keys that do not fit that."""
        self.lost_cost, self.target = self.amount("lost_sale_cost"), self.amount("fill_rate_target")
        if "fill_rate_target" in self.keys:
            given = self.keys["fill_rate_target"]
            expect(0 < self.target < 1, "fill_rate_target", given, "between 0 and 1")
        self.backorder_cost = self.amount("backorder_cost")
        self.fixed_lead_time = self.amount("fixed_lead_time")
        self.lost = "lost_sale_cost" in self.keys or self.target > 0
        self.waits = "backorder_cost" in self.keys
        self.served = not (self.lost or self.waits)
        demand_varies = len(set(self.demand.values())) > 1
        cannot_wait = self.lost or self.lead_times or self.expiry or demand_varies
        can_fail = not all(self.available.values())
        needs_secondary = not self.lost and bool(can_fail or self.lead_times)
        for key, clashes in {
            'a secondary_fixed_cost of "inf"': needs_secondary and not self.has_secondary,
            "allow_empty": allow_empty and not self.served,
            "secondary_lead_time": "secondary" in self.lead_times and not self.lost,
            "fixed_lead_time": self.fixed_lead_time and not self.waits,
            "backorder_cost": self.waits and cannot_wait,
        }.items():
            if clashes:
                raise Malformed(f"{key} does not go with the model's other keys")

    def check_demand(self) -> None:
        """Check that demand goes on for ever, so that any stock at the start is used up."""
        if not all(any(self.demand[f] for f in self.reach[e]) for e in self.recurring):
            raise NotProved("there is no demand in the long run, so a cost can depend on the start")

    def recovers(self, e: str, f: str) -> bool:
        """Return whether the change from phase e to phase f brings the primary supplier back."""
        return self.available[f] and not self.available[e]

    def phase_changes(self, scale: int) -> list[list[tuple[str, int, int]]]:
        """Return for each phase the name, the rate * scale and the end's index of each change."""
        index = {e: i for i, e in enumerate(self.rates)}
        return [
            [
                ("recovery" if self.recovers(e, f) else "phase change", scaled(q, scale), index[f])
                for f, q in rates.items()
            ]
            for e, rates in self.rates.items()
        ]


def read_demand_sizes(entry: Json) -> dict[int, Fraction]:
    """Return the probability of each number of units in one request."""
    sizes = {}
    for size, chance in read_typed("demand_sizes", entry, dict).items():
        is_count = size.isascii() and size.isdigit() and size[0] != "0" and len(size) < 10
        fits = is_count and read_number("a probability", chance) > 0
        expect(fits, "a size", size, "1 or more, and occur")
        sizes[int(size)] = Fraction(chance)
    if not 1 - SIZES_TOLERANCE <= sum(sizes.values(), Fraction(0)) <= 1 + SIZES_TOLERANCE:
        raise Malformed("the probabilities in demand_sizes do not add up to 1")
    return sizes


class StatedRule(NamedTuple):
    """A (Q1,Q2,R1,R2) rule. With `top_up` it also orders up to Q1 + R1 on each recovery."""

    q1: int
    q2: int
    r1: int
    r2: int
    top_up: bool
    has_secondary: bool = True  # If not, Q2 and R2 have no effect, and are held as 1 and 0.

    def __str__(self) -> str:
        numbers = (self.q1, self.q2, self.r1, self.r2) if self.r2 else (self.q1, self.q2, self.r1)
        name = f"{numbers}" if self.has_secondary else f"(Q1, R1) = {self.q1, self.r1}"
        return f"the rule {name}" if self.top_up else f"the rule {name} without top-up"


def read_rule(model: ExactModel, entry: Json) -> StatedRule:
    """Return the rule in a policy's entry, or refuse numbers that the model does not allow."""
    optional = "" if model.served and model.has_secondary else "r2"
    keys = read_table("a rule", entry, "kind q1 q2 r1 top_up", optional)
    q1, q2 = read_whole("q1", keys["q1"], 1), read_whole("q2", keys["q2"], 1)
    r1 = read_integer("r1", keys["r1"]) if model.waits else read_whole("r1", keys["r1"], 0)
    r2 = read_integer("r2", keys.get("r2", 0))
    if model.has_secondary and not model.waits:
        read_whole("r2", r2, -1)
    if not model.has_secondary:
        q2, r2 = 1, 0
    return StatedRule(q1, q2, r1, r2, read_flag("top_up", keys["top_up"]), model.has_secondary)

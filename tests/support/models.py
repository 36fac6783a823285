"""Models and policies to test with: reference values, edge cases and seeded random ones."""

import json
import os
import random
from pathlib import Path

import pytest

import qrgap
from support.definition import Definition

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text(encoding="utf-8"))
FULL = os.environ.get("QRGAP_FULL") == "1"
NUMBER_KEYS = [
    "demand_rate",
    "disruption_rate",
    "recovery_rate",
    "holding_cost",
    "secondary_fixed_cost",
    "primary_fixed_cost",
    "secondary_unit_cost",
    "capacity",
    "expiry_rate",
    "waste_cost",
]


def seeds(quick, full=240):
    """Return the seeds of a random test: a few, or all with QRGAP_FULL=1."""
    return range(max(quick, full) if FULL else quick)


def close(expected, rel=1e-9, abs=0.0):
    """Like `pytest.approx`, but with no absolute slack unless it is asked for."""
    return pytest.approx(float(expected), rel=rel, abs=abs)


def paper_model(**changes):
    """Return λ = 2, μ = α = h = 1 and K = 10, with changes. `phases` replaces μ and α."""
    keys = {"demand_rate": 2, "holding_cost": 1, "secondary_fixed_cost": 10}
    if "phases" not in changes:
        keys |= {"disruption_rate": 1, "recovery_rate": 1}
    return qrgap.Model(**keys | changes)


def _phase(name, available, demand_rate=None, **rates):
    return {"name": name, "available": available, "rates": rates, "demand_rate": demand_rate}


_ALL_UP = [_phase("a", True, b=1), _phase("b", True, 6, a=2)]
# Each is a set of changes for `paper_model`.
EDGE_CASES = {
    "never disrupted": {"disruption_rate": 0},
    "never disrupted, order cost": {"disruption_rate": 0, "primary_fixed_cost": 3},
    "never recovers": {"recovery_rate": 0},
    "equal rates": {"disruption_rate": 3, "recovery_rate": 3},
    "free secondary": {"secondary_fixed_cost": 0},
    "free secondary, costly primary": {"secondary_fixed_cost": 0, "primary_fixed_cost": 5},
    "equal order costs": {"primary_fixed_cost": 10},
    "optimum 0": {"disruption_rate": 0, "allow_empty": True},
    "optimum 0, free secondary": {"secondary_fixed_cost": 0, "allow_empty": True},
    "everything free": {"holding_cost": 0, "secondary_fixed_cost": 0, "capacity": 6},
    "free holding": {"holding_cost": 0, "capacity": 8},
    "free holding, never disrupted": {"holding_cost": 0, "capacity": 8, "disruption_rate": 0},
    "waste is the only holding cost": {"holding_cost": 0, "expiry_rate": 0.5, "waste_cost": 2},
    "capacity 1": {"capacity": 1},
    "capacity 1, empty": {"capacity": 1, "allow_empty": True},
    "multichain on the way": {
        "demand_rate": 0.1,
        "disruption_rate": 2,
        "recovery_rate": 40,
        "holding_cost": 0.5,
        "secondary_fixed_cost": 2,
    },
    "one available phase": {"phases": [_phase("a", True)], "primary_fixed_cost": 4},
    "one unavailable phase": {"phases": [_phase("a", False)]},
    "all available": {"phases": _ALL_UP},
    "all available, order cost": {"phases": _ALL_UP, "primary_fixed_cost": 4},
    "none available": {"phases": [_phase("a", False, b=1), _phase("b", False, 6, a=2)]},
    "transient phase": {
        "phases": [_phase("t", False, 50, a=0.25), _phase("a", True, b=1), _phase("b", False, a=1)]
    },
    "no demand while up": {"phases": [_phase("a", True, 0, b=1), _phase("b", False, a=1)]},
    "no demand while down": {"phases": [_phase("a", True, b=1), _phase("b", False, 0, a=1)]},
    "demand only by phase": {
        "demand_rate": 0,
        "phases": [_phase("a", True, b=1), _phase("b", False, 3, a=1)],
        "allow_empty": True,
    },
}


def _random_phases(rng, count):
    """Return a ring of phases with some short cuts. One may lie outside the ring, and be left."""
    names = [f"p{i}" for i in range(count)]
    ring = names[: count - (count > 1 and rng.random() < 0.2)]
    phases = []
    for i, name in enumerate(names):
        successors = {ring[(i + 1) % len(ring)], *(to for to in ring if rng.random() < 0.3)}
        rates = {to: rng.choice([0.25, 0.5, 1, 2, 5]) for to in sorted(successors - {name})}
        demand = rng.choice([None, None, None, 0.5, 4, 0 if i else 1])
        phases.append(_phase(name, rng.random() < 0.55, demand, **rates))
    rng.shuffle(phases)
    return phases


def random_model(seed, max_phases=4, **changes):
    """Return a small model that mixes all features. Its optimal stock is mostly below 12.

    Every number is a short binary fraction, so that exact arithmetic stays quick and ties are real.
    """
    rng = random.Random(seed)

    def sometimes(chance, *values):
        return rng.choice(values) if rng.random() < chance else 0

    keys = {
        "demand_rate": rng.choice([0.5, 1, 2, 3, 5]),
        "holding_cost": rng.choice([0.5, 1, 1, 2]),
        "secondary_fixed_cost": sometimes(0.93, 0.5, 2, 5, 10, 16),
        "primary_fixed_cost": sometimes(0.55, 0.25, 1, 2, 5),
        "secondary_unit_cost": sometimes(0.4, 0.25, 1, 2),
        "capacity": sometimes(0.4, 1, 2, 3, 4, 6, 9) or None,
        "expiry_rate": sometimes(0.35, 0.125, 0.5, 1),
        "waste_cost": sometimes(0.5, 0.5, 3),
        "allow_empty": rng.random() < 0.3,
    }
    if (keys | changes)["capacity"] and rng.random() < 0.15:
        keys["holding_cost"] = 0
    if rng.random() < 0.3:
        rates = [rng.choice([0.25, 1, 3]), sometimes(0.85, 0.5, 1, 4)]
        rng.shuffle(rates)
        keys["disruption_rate"], keys["recovery_rate"] = rates
    else:
        keys["phases"] = _random_phases(rng, min(max_phases, rng.choice([1, 2, 2, 3, 3, 3, 4, 4])))
    return qrgap.Model(**keys | changes)


def random_rule(model, seed, top=9):
    """Return a (Q1,Q2,R1) rule that fits `model`, with or without the top-up."""
    rng, top = random.Random(f"rule {seed}"), min(top, model.capacity or top)
    r1 = rng.randrange(top)
    return qrgap.QRPolicy(rng.randint(1, top - r1), rng.randint(1, top), r1, rng.random() < 0.6)


def random_table(model, seed, top=9, orders=0.3, reach=None):
    """Return a table that orders at a share of the points, at most `reach` units at a time.

    It may have several recurrent classes.
    """
    rng, top = random.Random(f"table {seed}"), min(top, model.capacity or top)
    spec, rows = Definition(model), []
    for phase in spec.phases:
        for stock in range(spec.lowest - 1, top):
            if stock < spec.lowest or rng.random() < orders:
                allowed = spec.choices(stock, phase, min(top, stock + (reach or top + 1)))
                up_to, supplier = rng.choice([choice for choice in allowed if choice])
                span = {"from_stock": stock, "to_stock": stock, "up_to": up_to}
                rows.append(qrgap.Order(phase=phase, supplier=supplier, **span))
    return qrgap.TablePolicy(rows)

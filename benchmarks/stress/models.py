"""Hard models: rates from 1e-6 to 1e6 and costs from 0 to 1e9, with every feature."""

from __future__ import annotations

import math
import random
from typing import Any

import qrgap


def _spread(rng: random.Random, low: float, high: float) -> float:
    """Return a number with a uniform logarithm. Some are round, so that ties are exact."""
    exponent = rng.uniform(math.log10(low), math.log10(high))
    return min(high, max(low, 10.0 ** (round(exponent) if rng.random() < 0.25 else exponent)))


def model_keys(seed: int) -> dict[str, Any]:
    """Return the keys of a valid model."""
    rng = random.Random(f"stress {seed}")
    # The rates of one model lie within 1, 3 or 12 powers of ten of a centre.
    centre, width = _spread(rng, 1e-6, 1e6), rng.choice([1e1, 1e3, 1e12])

    def rate() -> float:
        return _spread(rng, max(1e-6, centre / width), min(1e6, centre * width))

    def cost(chance: float) -> float:
        return _spread(rng, 1e-6, 1e9) if rng.random() < chance else 0.0

    keys: dict[str, Any] = {
        "demand_rate": rate(),
        "holding_cost": cost(1),
        "secondary_fixed_cost": cost(0.93),
        "primary_fixed_cost": cost(0.4),
        "secondary_unit_cost": cost(0.3),
        "expiry_rate": rate() if rng.random() < 0.3 else 0.0,
        "waste_cost": cost(0.5),
        "allow_empty": rng.random() < 0.25,
    }
    if rng.random() < 0.12:
        keys["primary_fixed_cost"] = keys["secondary_fixed_cost"]
    if rng.random() < 0.4:
        rates = [rate(), rate() if rng.random() < 0.85 else 0.0]
        rng.shuffle(rates)
        keys["disruption_rate"], keys["recovery_rate"] = rates
    else:
        keys["phases"] = _phases(rng, rate)
    if rng.random() < 0.8:
        _aim_at_a_lot_size(keys, _spread(rng, 0.3, 500))
    if rng.random() < 0.35:
        keys["capacity"] = rng.choice([1, 2, 3, round(_spread(rng, 4, 2000))])
        if rng.random() < 0.2:
            keys["holding_cost"] = 0.0
    return keys


def _aim_at_a_lot_size(keys: dict[str, Any], lot: float) -> None:
    """Set h by the EOQ formula. Free draws mostly give a stock of 1, or one of millions."""
    own = (phase["demand_rate"] or 0.0 for phase in keys.get("phases", ()))
    demand = max([keys["demand_rate"], *own])
    fixed = max(keys["secondary_fixed_cost"], keys["primary_fixed_cost"])
    if worth := 2 * fixed / lot**2 + keys["secondary_unit_cost"] / lot:
        keys["holding_cost"] = min(1e9, demand * worth)


def _phases(rng: random.Random, rate: Any) -> list[dict[str, Any]]:
    """Return a ring with short cuts. Phases outside it are transient."""
    names = [f"p{i}" for i in range(rng.choice([1, 2, 2, 3, 3, 3, 4, 4, 5, 8]))]
    ring = names[: rng.randint(1, len(names))] if rng.random() < 0.2 else names
    phases = []
    for i, name in enumerate(names):
        successors = {ring[(i + 1) % len(ring)], *(to for to in ring if rng.random() < 0.25)}
        absorbing = rng.random() < 0.1
        rates = {to: 1e-6 if absorbing else rate() for to in sorted(successors - {name})}
        demand = rng.choice([None, None, rate(), 0.0 if i else None])
        phases.append(
            {"name": name, "available": rng.random() < 0.55, "rates": rates, "demand_rate": demand}
        )
    rng.shuffle(phases)
    return phases


def random_rule(model: qrgap.Model, seed: int) -> qrgap.QRPolicy:
    """Return a rule that fits `model`, and may be very far from optimal."""
    rng = random.Random(f"stress rule {seed}")
    top = min(round(_spread(rng, 1, 500)), model.capacity or 500)
    r1 = rng.randrange(top)
    return qrgap.QRPolicy(rng.randint(1, top - r1), rng.randint(1, top), r1, rng.random() < 0.6)

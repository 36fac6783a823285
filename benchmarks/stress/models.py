"""Hard models: rates from 1e-6 to 1e6 and costs from 0 to 1e9, with every feature."""

from __future__ import annotations

import math
import random
from typing import Any

import qrgap

_LOST = ("lost", "target")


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


def supply_keys(seed: int) -> dict[str, Any]:
    """Return the keys of a valid model with lead times, stock-outs, batches, packs or cvs.

    Each lead time multiplies the states by the stock, so costs are aimed at a small stock.
    """
    rng, keys = random.Random(f"stress supply {seed}"), model_keys(seed)
    form = rng.choice(["served", "lost", "target", "backordered"])
    phases = keys.get("phases", ())
    if form == "backordered":
        keys["expiry_rate"] = 0.0
        for phase in phases:
            phase["demand_rate"] = None
    keys["allow_empty"] &= form == "served"
    if not phases and rng.random() < 0.3:
        keys |= {key: rng.choice([1, _spread(rng, 0.55, 10)]) for key in ("cv_up", "cv_down")}
    chances = {"primary": 0.6 * (form != "backordered"), "secondary": 0.25 * (form in _LOST)}
    leads = [supplier for supplier, chance in chances.items() if rng.random() < chance]
    lot = _spread(rng, 0.3, (100, 12, 4)[len(leads)])
    sizes = {1: 1.0}
    if rng.random() < 0.5:
        weights = {rng.randint(1, (12, 5, 3)[len(leads)]): _spread(rng, 1e-3, 1) for _ in range(3)}
        keys["demand_sizes"] = sizes = {k: w / sum(weights.values()) for k, w in weights.items()}
    pack = rng.choice([1, 1, 2, 3, rng.randint(4, 12)])
    keys["pack_size"] = pack = pack if math.gcd(pack, *sizes) == 1 else 1
    requests = max([keys["demand_rate"], *(phase["demand_rate"] or 0.0 for phase in phases)])
    units = requests * sum(size * p for size, p in sizes.items())
    for supplier in leads:
        keys[f"{supplier}_lead_time"] = _spread(rng, 1e-4, 1) * lot / units
    if leads:  # The proof needs the stock whose keeping costs as much as the optimum.
        keys["expiry_rate"] = min(keys["expiry_rate"], _spread(rng, 1e-3, 3) * units / lot)
    if len(leads) == 1 or rng.random() < 0.1:
        keys["lead_time_stages"] = rng.choice([1, 1, 2, 3])
    _aim_at_a_lot_size(keys, lot, units / requests)
    keys["holding_cost"] = holding = keys["holding_cost"] or 1.0
    if form == "backordered":
        keys["backorder_cost"] = holding * _spread(rng, 1e-2, 1e6)
        keys["fixed_lead_time"] = _spread(rng, 1e-4, 1e3) / units * (rng.random() < 0.85)
    if form == "lost" or (form == "target" and rng.random() < 0.3):
        keys["lost_sale_cost"] = holding * lot / units * _spread(rng, 1e-2, 1e3)
        keys["lost_sale_cost"] *= rng.random() < 0.95
    if form == "target":
        keys["fill_rate_target"] = 1 - _spread(rng, 1e-3 if leads else 1e-6, 0.9)
    if keys.pop("capacity", None) and not (form == "served" and leads and pack > 1):
        keys["capacity"] = pack + round(_spread(rng, 0.1, 5) * lot)
        keys["holding_cost"] *= rng.random() < 0.8
    return keys


def _aim_at_a_lot_size(keys: dict[str, Any], lot: float, size: float = 1) -> None:
    """Set h by the EOQ formula. Free draws mostly give a stock of 1, or one of millions."""
    own = (phase["demand_rate"] or 0.0 for phase in keys.get("phases", ()))
    demand = size * max([keys["demand_rate"], *own])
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
    most = (500, 30, 12)[(model.primary_lead_time > 0) + (model.secondary_lead_time > 0)]
    top = min(round(_spread(rng, 1, most)), model.capacity or most)
    r1 = rng.randrange(top)
    q1, q2, top_up = rng.randint(1, top - r1), rng.randint(1, top), rng.random() < 0.6
    if model.stock_outs == "served":
        return qrgap.QRPolicy(q1, q2, r1, top_up)
    if model.stock_outs == "lost":
        return qrgap.QRPolicy(q1, q2, r1, top_up, rng.randint(-1, top - q2))
    return qrgap.QRPolicy(q1, q2, r1 - rng.randint(0, top), top_up, rng.randint(-top, top - q2))

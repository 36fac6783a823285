"""A seeded sample of hospital-sized models, with rates per year and a holding cost of 1.

Every range is drawn with a uniform logarithm, and no model is left out for being hard.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from typing import Any

import qrgap

SIZE = 300
LEAD_TIME_SIZE = 100
LEAD_TIME_SEED = 2  # The engine was tuned on seed 1.

# Each optional key, with the share of models that have it and its range.
OPTIONAL = {
    "primary_fixed_cost": (0.5, 1, 1000),
    "expiry_rate": (0.35, 0.1, 12),
    "secondary_unit_cost": (0.35, 0.5, 50),
}


def _spread(rng: random.Random, low: float, high: float) -> float:
    """Return a number with a uniform logarithm, to three digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _plain(rng: random.Random, demand: float, down: float, up: float) -> dict[str, Any]:
    return {"disruption_rate": down, "recovery_rate": up}


def _warning(rng: random.Random, demand: float, down: float, up: float) -> dict[str, Any]:
    """A warning lasts 1 to 9 weeks, and ends in an outage one to four times in five."""
    ending, comes_true = _spread(rng, 6, 52), rng.uniform(0.2, 0.8)
    warned = {"normal": ending * (1 - comes_true), "down": ending * comes_true}
    phases = [
        qrgap.Phase(name="normal", available=True, rates={"warning": down, "down": down / 10}),
        qrgap.Phase(name="warning", available=True, rates=warned),
        qrgap.Phase(name="down", available=False, rates={"normal": up}),
    ]
    return {"phases": phases}


def _with_cvs(down: float, up: float, cvs: list[float]) -> dict[str, Any]:
    phases = qrgap.phases_from_durations(
        mean_up=1 / down, mean_down=1 / up, cv_up=cvs[0], cv_down=cvs[1]
    )
    return {"phases": phases}


def _erlang(rng: random.Random, demand: float, down: float, up: float) -> dict[str, Any]:
    """Up and down times have 1 to 6 stages each, and not both 1."""
    stages = divmod(rng.randrange(1, 36), 6)
    return _with_cvs(down, up, [(1 + extra) ** -0.5 for extra in stages])


def _hyperexponential(rng: random.Random, demand: float, down: float, up: float) -> dict[str, Any]:
    """The up time, the down time or both have a coefficient of variation from 1.2 to 4."""
    erratic = rng.choice([(True, False), (False, True), (True, True)])
    return _with_cvs(down, up, [_spread(rng, 1.2, 4) if each else 1 for each in erratic])


def _surge(rng: random.Random, demand: float, down: float, up: float) -> dict[str, Any]:
    """Demand is 1.2 to 4 times as high in an outage."""
    surge = demand * _spread(rng, 1.2, 4)
    phases = [
        qrgap.Phase(name="up", available=True, rates={"down": down}),
        qrgap.Phase(name="down", available=False, rates={"up": up}, demand_rate=surge),
    ]
    return {"phases": phases}


KINDS: dict[str, Callable[[random.Random, float, float, float], dict[str, Any]]] = {
    "plain": _plain,
    "warning": _warning,
    "Erlang": _erlang,
    "hyperexponential": _hyperexponential,
    "surge": _surge,
}


def kind_of(seed: int) -> str:
    """Return the kind of phases that a seed's model has. The kinds take turns."""
    return list(KINDS)[seed % len(KINDS)]


def sample_model(seed: int) -> qrgap.Model:
    """Return a model. The sample is those of the seeds below `SIZE`."""
    rng, kind = random.Random(f"sample {seed}"), kind_of(seed)
    demand = _spread(rng, 50, 50_000)
    keys: dict[str, Any] = {"secondary_fixed_cost": _spread(rng, 10, 1e5)}
    for key, (share, low, high) in OPTIONAL.items():
        if rng.random() < share:
            keys[key] = _spread(rng, low, high)
    # Outages come every 5 years to every month, and last a week to half a year.
    keys |= KINDS[kind](rng, demand, _spread(rng, 0.2, 12), _spread(rng, 2, 52))
    return qrgap.Model(name=f"sample {seed} ({kind})", demand_rate=demand, holding_cost=1, **keys)


def lead_time_keys(number: int, seed: int = LEAD_TIME_SEED) -> dict[str, Any]:
    """Return the keys of a model with one lead time. A sample is those below `LEAD_TIME_SIZE`.

    Served demand, lost sales with a primary lead time, and with a secondary one take turns.
    """
    rng, kind = random.Random(f"lead time {seed} {number}"), number % 3
    keys: dict[str, Any] = {
        "demand_rate": _spread(rng, 100, 20_000),
        "holding_cost": 1,
        "secondary_fixed_cost": _spread(rng, 10, 10_000),
        "disruption_rate": _spread(rng, 0.5, 9),
        "recovery_rate": _spread(rng, 4, 36),
        "secondary_lead_time" if kind == 2 else "primary_lead_time": rng.uniform(1, 7) / 365,
    }
    if kind:
        keys["lost_sale_cost"] = _spread(rng, 10, 200)
    if number % 2:
        keys["primary_fixed_cost"] = _spread(rng, 1, 50)
    return keys

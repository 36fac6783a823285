"""A bound on every policy in a store, from one price per unit of room.

A *store* is a room that several drugs share. A unit of a drug takes its volume of the room, and
has the holding cost h.

Charge p ≥ 0 for each unit of room in use, and pay p × room back. A policy that keeps within the
room loses nothing by that. Then drop the limit: the drugs come apart, each with the holding cost
h + p × volume, and the sum of their optima, less p × room, is the bound. It is concave in p, and
its slope is the mean room in use less the room.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

from qrgap.ctmc.systems.store import Store
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.optimal import Solution
from qrgap.policies.store.one_drug import charged, mean_stock, rounded_down, solve_in_time

_MOST_ROUNDS = 60
_LEAST_COST_SHARE = 0.05  # At a typical price, the room costs at least this share of the bound.
_FLAT_SLOPE = 1e-9  # As a share of the room: a slope this low marks the best price.
_LEAST_GROWTH = 4.0  # Of the price in each round, until one price is too high.


class PriceBound(NamedTuple):
    """The bound at one price, and each drug's optimum there."""

    price: float
    bound: float
    slope: float  # The mean room in use, less the room.
    solutions: list[Solution]


def at_price(store: Store, price: float) -> PriceBound:
    """Return the bound that one price proves."""
    volumes = [drug.volume for drug in store.drugs]
    solutions = [
        solve_in_time(charged(*pair, price)) for pair in zip(store.models, volumes, strict=True)
    ]
    total = sum(Fraction(each.lower_bound) for each in solutions) - Fraction(price) * store.room
    used = math.fsum(float(v) * mean_stock(s) for v, s in zip(volumes, solutions, strict=True))
    return PriceBound(price, rounded_down(total), used - float(store.room), solutions)


def typical_price(store: Store, best: PriceBound) -> float:
    """Return a price from which to tune others: the `best` one, unless that is about 0."""
    return max(best.price, _LEAST_COST_SHARE * best.bound / float(store.room))


def best_price(
    store: Store, tolerance: float = 1e-7, progress: Reporter | None = None
) -> PriceBound:
    """Return the price with the highest bound, found where two tangents cross."""
    best = low = at_price(store, 0.0)
    high, room = None, float(store.room)
    if progress is not None:
        progress(Progress("price", 0, best.bound, math.inf))
    for count in range(_MOST_ROUNDS):
        if low.slope <= _FLAT_SLOPE * room:
            break
        if high is None:
            # The room in use falls about as the square root of the holding cost.
            excess = (1 + low.slope / room) ** 2
            first = math.fsum(each.upper_bound for each in low.solutions) / room or 1.0
            price = max(_LEAST_GROWTH, excess) * low.price or first
        else:
            rise = high.bound - low.bound - high.slope * (high.price - low.price)
            step = rise / (low.slope - high.slope)
            if low.bound + low.slope * step - best.bound <= tolerance * best.bound or step <= 0:
                break
            price = low.price + step
        found = at_price(store, price)
        low, high = (found, high) if found.slope > 0 else (low, found)
        best = max(best, found, key=lambda each: each.bound)
        if progress is not None:
            progress(Progress("price", count + 1, best.bound, math.inf))
    return best

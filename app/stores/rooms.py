"""The same drugs in other rooms, solved roughly enough for a picture."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import positive, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.clock import OutOfTime
from qrgap.ctmc.systems.store import Store
from qrgap.policies.store.crowding import crowding_bound
from qrgap.policies.store.price import best_price
from qrgap.policies.store.split import best_split
from qrgap.stores.pooling import TRIAL_REVIEWS, Pooled, pooled_policy
from qrgap.stores.result import StorePlan
from qrgap.stores.table import exact

ROUGH = 1e-3  # The tolerance of the split and of the price.
_ROUNDS = 4


class Costs(NamedTuple):
    room: float
    split: float
    pooled: Pooled | None
    bound: float


def costs_by_room(plan: StorePlan, rooms: Iterable[float] | None) -> tuple[list[Costs], int]:
    """Return the figures in the plan's own room and in the others, from the smallest.

    Also return how many rooms are left out, since the time or the memory did not suffice.
    """
    store = plan._stocklist.store
    if rooms is None:
        sizes = {max(store.room * Fraction(2) ** k, store.least_room) for k in range(-2, 3)}
    elif isinstance(rooms, Iterable) and not isinstance(rooms, str):
        sizes = {store.room, *(exact(room) for room in rooms if positive("A room", room))}
    else:
        raise InputError(f"rooms is {shown(rooms)}. Give a list of numbers.")
    stores = [replace(store, room=size) for size in sorted(sizes)]
    found = []
    for each in stores:
        with contextlib.suppress(OutOfTime, MemoryError):
            found.append(_costs(plan, each))
    return found, len(stores) - len(found)


def _costs(plan: StorePlan, store: Store) -> Costs:
    if store.room == plan._stocklist.store.room:
        return Costs(plan.room, plan.split.cost, plan.pooled, plan.lower_bound)
    split, priced = best_split(store, ROUGH), best_price(store, ROUGH)
    pooled = pooled_policy(store, priced, split, plan._seed, reviews=TRIAL_REVIEWS // 5)
    return Costs(float(store.room), split.cost, pooled, crowding_bound(store, priced, _ROUNDS))

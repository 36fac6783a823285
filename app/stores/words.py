"""A store's result in words: what is proved, what is simulated, and how far apart they are."""

from __future__ import annotations

import math
from collections.abc import Iterator

from qrgap.ctmc.display import Card
from qrgap.ctmc.numerics.formatting import ceiling, estimate, floor, number, plural
from qrgap.ctmc.systems.store import volume_text
from qrgap.stores.result import StoreOptimum, StorePlan
from qrgap.validation.simulation.batches import ROUNDING, T_QUANTILE

_CLOSE = 2e-4  # A split this near to the optimum leaves nothing that sharing could save.
_STEPS = {
    "room_price": "The price of room is not computed",
    "pooled": "The pooled policy is not computed",
    "lower_bound": "The lower bound holds, but the search for a higher one did not end",
}
_NO_EMPTY_SHELF = "A split gives each drug a shelf of one unit or more, even with allow_empty."


def _with_error(value: float, error: float, unit: str = "") -> str:
    """Return a simulated value with the digits that its standard error supports."""
    if error <= ROUNDING * abs(value):
        return f"{number(value, 6)}{unit}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f}{unit} ± {error:.{places}f}{unit}"


def _cost(found: StoreOptimum) -> str:
    return estimate(found.cost, found.lower_bound, found.upper_bound)


def _verdict(plan: StorePlan) -> Iterator[str]:
    split, pooled, optimal = plan.split, plan.pooled, plan.optimal
    least = optimal.lower_bound if optimal else plan.lower_bound
    if pooled is not None and pooled.doubts:
        yield f"The simulation is too short to trust: {'; '.join(pooled.doubts)}. Raise --horizon."
    if split.upper_bound <= least * (1 + _CLOSE):
        most = ceiling(max(0.0, split.upper_bound - least), 2)
        yield f"Proved: split the store into shelves. No policy saves more than {most} on that."
        return
    if pooled is None:
        most = ceiling(split.upper_bound - least, 4)
        yield f"Not finished. Proved so far: no policy saves more than {most} on the best split."
        return
    if pooled.doubts:
        return
    if pooled.cost < least:
        yield (
            "Simulated: the pooled policy came out below what is proved to be the least cost, "
            "which only the simulation's error explains. Raise --horizon to measure its gap."
        )
        return
    if pooled.cost + T_QUANTILE * pooled.standard_error < split.cost:
        share = 100 / split.cost
        saved = _with_error(100 - share * pooled.cost, share * pooled.standard_error, "%")
        yield f"Simulated: pooling the room saves {saved} of the cost of the best split."
    else:
        yield "Simulated: the pooled policy that was found is not clearly cheaper than the split."
    if least > 0:
        excess = _with_error(
            100 * (pooled.cost / least - 1), 100 * pooled.standard_error / least, "%"
        )
        if optimal:
            yield f"The pooled policy's cost is {excess} above the proved optimum."
        else:
            yield (
                f"The pooled policy's cost is {excess} above the proved bound. "
                "The optimum lies between them."
            )


def _rows(plan: StorePlan) -> Iterator[tuple[str, str, str]]:
    split, pooled = plan.split, plan.pooled
    yield "", "Cost", "How it is known"
    least = math.fsum(each.lower_bound for each in split.solutions)
    cost = estimate(split.cost, least, split.upper_bound)
    yield "Best split", cost, f"proved: no split costs less than {floor(split.lower_bound, 7)}"
    if pooled is not None:
        run = f"simulated over {number(pooled.horizon)} units of time, seed {pooled.seed}"
        if pooled.doubts:
            run += ", too short"
        yield "Pooled policy", _with_error(pooled.cost, pooled.standard_error), run
    if plan.optimal is not None:
        yield "Optimum", _cost(plan.optimal), "proved"
    yield "Lower bound", floor(plan.lower_bound, 7), "proved: no policy costs less"


def _notes(plan: StorePlan) -> Iterator[str]:
    if plan.pooled is not None:
        yield "± is one standard error. The pooled policy comes from a local search."
    if plan.room_price is not None and plan.price_bound is not None:
        yield (
            f"The price of room is {number(plan.room_price, 4)} per unit of room and of time, "
            f"which alone proves {floor(plan.price_bound, 7)}. It is not what more room would save."
        )
    if any(not drug.lowest for drug in plan._stocklist.store.drugs):
        yield _NO_EMPTY_SHELF
    for step, words in _STEPS.items():
        if step in plan.unfinished:
            yield f"{words}: {plan.unfinished[step]}."
    if plan.optimal is None:
        yield f"The optimum is not computed: {plan.no_optimal_reason}."


def store_card(plan: StorePlan) -> Card:
    count, room = len(plan.names), volume_text(plan._stocklist.store.room)
    return Card(
        name=f"{plural(count, 'drug')} in a room of {room}",
        headline=list(_verdict(plan)),
        rows=list(_rows(plan)),
        text_columns=3,
        notes=list(_notes(plan)),
    )

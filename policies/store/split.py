"""The best division of a store into a shelf for each drug, proved.

A shelf's cost is the drug's optimum with that capacity. It need not be convex in the size, but it
never rises with it. So between two solved sizes a and b, every shelf takes at least the room of
a + 1 units and costs at least as much as b. Those options make a knapsack whose optimum bounds
every division. Sizes are solved only where that bound is too low, until it meets a real division.

A *store* is a room that several drugs share, and a drug's `volume` is the room that one unit takes.
Every shelf holds at least one unit, and `spare` is the room that those first units leave.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import ConvergenceError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.numerics.bounds import Bounds
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.store import Store
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.optimal import Solution
from qrgap.policies.store.knapsack import OptionGroup, greedy_fill, lagrangian_bound, search_choices
from qrgap.policies.store.one_drug import solve_in_time, top_stock

SPLIT_TOLERANCE = 1e-4
_EXACT = 1e-9
_FEW_SIZES = 3000  # Up to this many in all, the search goes on to `_EXACT`.


@dataclass(frozen=True, eq=False)
class Split:
    """A division of the store into shelves.

    Attributes
    ----------
    cost : float
        The sum of each drug's optimum on its shelf.
    lower_bound, upper_bound : float
        No division costs less than the first, and this one costs no more than the second.
    capacities : tuple of int
        The units on each drug's shelf, in the table's order. One with no volume has as many as its
        own optimum needs.
    room_used : fractions.Fraction
    solutions : tuple of Solution
        Each drug's optimum on its shelf, with its `policy`.
    """

    cost: float
    lower_bound: float
    upper_bound: float
    capacities: tuple[int, ...]
    room_used: Fraction
    solutions: tuple[Solution, ...] = field(repr=False)


class _Shelves:
    """The sizes of one drug's shelf that have been solved. None above `top` is any cheaper."""

    def __init__(self, model: Model, volume: int, spare: int) -> None:
        self.model, self.volume = model, volume
        most = min(1 + spare // volume, model.capacity or 0) if volume else model.capacity
        best = solve_in_time(model.replace(capacity=most))
        self.top = top_stock(best)
        # The lower and the upper bound on the cost, by size, from the smallest.
        self.known = {self.top: (best.lower_bound, best.upper_bound)}
        if volume and self.top > 1:
            self.solve_size(1)

    def solution(self, size: int) -> Solution:
        """Return the drug's optimum on a shelf of this size."""
        return solve_in_time(self.model.replace(capacity=size))

    def solve_size(self, size: int) -> None:
        """Add the bounds on the cost of one more size to `known`."""
        found = self.solution(size)
        self.known = dict(
            sorted({**self.known, size: (found.lower_bound, found.upper_bound)}.items())
        )

    def options(self, dtype: type) -> tuple[OptionGroup, OptionGroup]:
        """Return the solved sizes as options, and then options that are at least as good as any.

        Each of the latter stands for the sizes above one solved size, up to the next: it has the
        least room among them, and a lower bound on their costs.
        """
        sizes: Integers = np.array(list(self.known), dtype)
        lower, upper = np.array(list(self.known.values())).T
        before = np.concatenate([np.zeros(1, dtype), sizes[:-1]])
        return OptionGroup((sizes - 1) * self.volume, upper), OptionGroup(
            before * self.volume, lower
        )

    def halve(self, options: Iterable[int]) -> int:
        """Solve the middle size of each of these options that has several, and return how many."""
        sizes = list(self.known)
        middles = [
            (sizes[k - 1] + sizes[k]) // 2 for k in options if k and sizes[k] - sizes[k - 1] > 1
        ]
        for size in middles:
            self.solve_size(size)
        return len(middles)


def best_split(
    store: Store, tolerance: float = SPLIT_TOLERANCE, progress: Reporter | None = None
) -> Split:
    """Return a division that is proved to be within `tolerance` of the best."""
    volumes, room = store.in_whole_numbers
    spare = room - sum(volumes)
    drugs = []
    for drug, model, volume in zip(store.drugs, store.models, volumes, strict=True):
        with located(f"The drug {shown(drug.name)}"):
            drugs.append(_Shelves(model, volume, spare))
    wanted = sum((drug.top - 1) * drug.volume for drug in drugs)
    aim = min(tolerance, _EXACT) if sum(drug.top for drug in drugs) <= _FEW_SIZES else tolerance
    dtype = np.int64 if wanted + max(volumes) < 2**60 else object
    lower, sizes = _search(drugs, min(spare, wanted), dtype, aim, progress)
    solutions = tuple(drug.solution(size) for drug, size in zip(drugs, sizes, strict=True))
    upper = math.fsum(each.upper_bound for each in solutions)
    upper = upper and math.nextafter(upper, math.inf)
    if upper - lower > tolerance * upper > 0 and not any(s.limited_by_rounding for s in solutions):
        low, high = Bounds(lower, upper).outward()
        raise ConvergenceError(
            f"The best split is only known to cost between {low} and {high}, because rounding "
            "keeps the bounds apart. Raise the tolerance.",
            lower,
            upper,
        )
    used = sum((n * drug.volume for n, drug in zip(sizes, store.drugs, strict=True)), Fraction())
    cost = math.fsum(each.cost for each in solutions)
    return Split(cost, min(lower, cost), upper, tuple(sizes), used, solutions)


def _search(
    drugs: Sequence[_Shelves], room: int, dtype: type, aim: float, progress: Reporter | None
) -> tuple[float, list[int]]:
    """Return a bound on every division of the `room` beyond one unit each, and the best sizes.

    The search ends once the two are within the share `aim`, or no size is left that could help.
    `dtype` is a type that holds any sum of weights.
    """
    lower, upper, best = 0.0, math.inf, list[int]()

    def offer(choice: Sequence[int] | None) -> None:
        """Keep a choice among the solved sizes, if it is the cheapest so far."""
        nonlocal upper, best
        if choice is not None:
            cost = math.fsum(group.costs[k] for group, k in zip(real, choice, strict=True))
            if cost < upper:
                upper, best = cost, [list(d.known)[k] for d, k in zip(drugs, choice, strict=True)]

    def is_done() -> bool:
        return upper - lower <= 0.99 * aim * lower

    while True:
        real, optimistic = zip(*(drug.options(dtype) for drug in drugs), strict=True)
        known = lagrangian_bound(real, room)
        offer(greedy_fill(real, room, known.choice))
        price, bound, excesses, _ = lagrangian_bound(optimistic, room)
        lower = max(lower, bound)
        if progress is not None:
            progress(Progress("split", sum(len(drug.known) for drug in drugs), lower, upper))
        if is_done():
            return lower, best
        # `share` is how far a drug's optimistic options may lie below its real ones, unrefined.
        # While the prices are still rough, a smaller share would waste work.
        duality, newly_solved = max(0.0, upper - known.bound), 0
        share = max(0.95 * aim * upper - duality, aim * upper / 4, (upper - bound) / 4) / len(drugs)
        for drug, own, bounding in zip(drugs, real, optimistic, strict=True):
            is_low = np.zeros(len(own.costs), bool)
            for p in (price, known.price):
                least = (own.costs + p * own.weights.astype(float)).min()
                is_low |= bounding.costs + p * bounding.weights.astype(float) < least - share
            newly_solved += drug.halve(np.flatnonzero(is_low))
        if newly_solved:
            continue
        # What is left is due to whole units, or to costs that are not convex.
        offer(search_choices(real, room, upper, aim * upper / 4)[1])
        bound_found, choice = search_choices(optimistic, room, upper, aim * upper / 4)
        lower = max(lower, bound_found)
        if is_done() or choice is None:
            return lower, best
        for drug, own, excess, k in zip(drugs, real, excesses, choice, strict=True):
            hides = np.r_[0, -np.diff(own.costs)] > max(aim * upper, upper - lower) / len(drugs)
            newly_solved += drug.halve({k, *np.flatnonzero(hides & (excess <= upper - bound))})
        if not newly_solved:
            return lower, best

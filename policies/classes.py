"""The cheapest policy of a class: one function, with a range for each of its parameters.

A local search comes first. The result is proved only if it meets the optimum of all policies, or if
every member of the class is then priced in time.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qrgap.ctmc.inputs.checks import amount, callback, shown
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError, UnfitPolicy
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.mdp.engine import Engine
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.gap import PolicyGap, gap_of
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.search.local_search import Place, descend
from qrgap.policies.view import ClassSearch, GapView

_MOST_VALUES = 10**7  # Of one parameter, unless they are a range.
_FIRST_GUESS = 1000  # A larger index would make the first policy's chain needlessly large.
_RESTARTS = 6
_TRIES_PER_START = 200
# Pricing everything is not begun if it would take this many times the time that is left.
_HOPELESS = 3


@dataclass(frozen=True, eq=False)
class BestInClass(PolicyGap):
    """The result of `best_in_class`. It has the fields of a `PolicyGap`, and these.

    Attributes
    ----------
    parameters : mapping
        Those of the best policy if `proved`, and otherwise of the cheapest that was found.
    lower_bound : float
        No policy of the class costs less. It is the optimum's, unless all of them were priced.
    proved : bool
        Whether every policy of the class was priced, or this one meets the optimum.
    evaluations : int
        The policies that were tried.
    skipped : int
        Those among them that take an illegal action, have several closed classes, or pass the limit
        on states.
    optimal : Solution

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> def two_levels(s, q2):
    ...     empty = s.stock == 0
    ...     return {"primary": empty * s.available, "secondary": q2 * (empty & ~s.available)}
    >>> best = qrgap.best_in_class(model, two_levels, {"q2": range(20, 30)})
    >>> best.proved, round(best.lower_bound, 4)
    (True, 12.3427)
    """

    parameters: Mapping[str, Any]
    lower_bound: float
    proved: bool
    evaluations: int
    skipped: int
    optimal: Solution = field(repr=False)
    _first_skipped: str = field(default="", repr=False, kw_only=True)  # Its name, and why.

    def _view(self) -> GapView:
        search = ClassSearch(
            self.lower_bound, self.proved, self.evaluations, self.skipped, self._first_skipped
        )
        return replace(super()._view(), class_search=search)


class _Stop(Exception):
    """Time is up, or the optimum is met."""


class _Search:
    def __init__(
        self,
        engine: Engine,
        function: Callable[..., Any],
        ranges: dict[str, Sequence[Any]],
        optimal: Solution,
        seconds: float,
        progress: Reporter | None,
    ) -> None:
        self.engine, self.function, self.ranges = engine, function, ranges
        self.optimal, self.progress, self.seconds = optimal, progress, seconds
        self.lengths = [len(values) for values in ranges.values()]
        self.known: dict[Place, float] = {}
        self.best: Place | None = None
        self.cost = self.least_bound = self.deadline = self.quickest = math.inf
        self.count, self.skipped, self.reason = 0, 0, ""

    def policy(self, place: Place) -> FunctionPolicy:
        chosen = zip(self.ranges.items(), place, strict=True)
        return FunctionPolicy(self.function, {name: values[i] for (name, values), i in chosen})

    @property
    def meets_optimum(self) -> bool:
        return self.cost <= self.optimal.lower_bound * (1 + 2 * TOLERANCE)

    def price(self, place: Place) -> float:
        """Return a member's cost, or infinity if it has none. Keep it if it is the cheapest."""
        if (began := clock.now()) >= self.deadline:
            raise _Stop
        cost, policy = math.inf, self.policy(place)
        try:
            with clock.within(self.deadline):
                cost, bounds = self.engine.run(policy).cost()
            self.least_bound = min(self.least_bound, bounds.lower)
            self.quickest = min(self.quickest, clock.now() - began)
        except (UnfitPolicy, LimitError) as error:
            self.skipped, self.reason = self.skipped + 1, self.reason or f"{policy}: {error}"
        except ConvergenceError as error:  # It is a member, so what is known of its cost counts.
            self.least_bound = min(self.least_bound, error.lower_bound)
        except InputError as error:
            raise InputError(f"{policy}: {error}") from error
        self.count += 1
        if cost < self.cost * (1 - 1e-12):
            self.best, self.cost = place, cost
        if self.count == 1:  # One policy is priced whatever the limit.
            self.deadline = clock.now() + self.seconds
        if self.progress is not None:
            self.progress(
                Progress("best in class", self.count, self.optimal.lower_bound, self.cost)
            )
        if self.meets_optimum:
            raise _Stop
        return cost

    def _cached(self, place: Place) -> float:
        if place not in self.known:
            self.known[place] = self.price(place)
        return self.known[place]

    def search_locally(self) -> None:
        """Descend from the middle of the ranges, and then from a few seeded places."""
        rng = random.Random(0)
        middle = tuple(min(length // 2, _FIRST_GUESS) for length in self.lengths)
        for start in range(1 + _RESTARTS):
            around = self.best or middle
            tops = [min(n, 4 * i + 8) for n, i in zip(self.lengths, around, strict=True)]
            drawn = (
                tuple(int(top * rng.random() ** (1 + k % 3)) for top in tops)
                for k in range(_TRIES_PER_START)
            )
            places = itertools.chain([middle] if start == 0 else [], drawn)
            if (first := next((p for p in places if self._cached(p) < math.inf), None)) is not None:
                self._descend(first)

    def _descend(self, place: Place) -> None:
        steps = [max(1, min(n // 4, i + 1)) for n, i in zip(self.lengths, place, strict=True)]
        descend(self._cached, place, steps, [range(n) for n in self.lengths])

    def cover(self) -> bool:
        """Price every member that is left, unless that is hopeless. Return whether it was done."""
        needed = (min(math.prod(self.lengths), 10**30) - len(self.known)) * self.quickest
        if self.best is not None and needed > _HOPELESS * (self.deadline - clock.now()):
            return False
        for number in range(math.prod(self.lengths)):
            place = []
            for length in reversed(self.lengths):
                number, index = divmod(number, length)
                place.append(index)
            if (member := tuple(reversed(place))) not in self.known:
                self.price(member)
        return True


def _has_gap(low: Any, high: Any) -> bool:
    """Return whether a pair could be the ends of a range, as it is for `best_qr`."""
    return all(isinstance(end, int | np.integer) for end in (low, high)) and bool(high > low + 1)


def _checked_ranges(ranges: Any) -> dict[str, Sequence[Any]]:
    if not isinstance(ranges, Mapping):
        raise InputError(
            f'ranges is {shown(ranges)}. Give values by parameter, as in {{"level": range(1, 50)}}.'
        )
    checked: dict[str, Sequence[Any]] = {}
    for name, values in ranges.items():
        if isinstance(values, np.ndarray) and not values.ndim:
            values = values.item()
        if isinstance(values, tuple) and len(values) == 2 and _has_gap(*values):
            low, high = values
            raise InputError(
                f"The parameter {shown(name)} is ({low}, {high}), which may mean two values or all "
                f"between them. Give [{low}, {high}] or range({low}, {high + 1})."
            )
        if isinstance(values, str) or not isinstance(values, Iterable):
            values = [values]
        elif not isinstance(values, range):
            listed = itertools.islice(values, _MOST_VALUES + 1)
            values = [value.item() if isinstance(value, np.generic) else value for value in listed]
        if not values:
            raise InputError(f"The parameter {shown(name)} has no values. Give at least one.")
        if values[2**53 if isinstance(values, range) else _MOST_VALUES :]:
            raise LimitError(f"The parameter {shown(name)} has too many values. Give fewer.")
        checked[name] = values
    return checked


def best_in_class(
    model: AnySystem,
    function: Callable[..., Mapping[str, Any]],
    ranges: Mapping[str, Any],
    *,
    time_limit: float | None = 60,
    progress: Reporter | None = None,
) -> BestInClass:
    """Search for the parameters with which a policy function costs least, and bound its gap.

    Parameters
    ----------
    model : Model, Network or System
    function : callable
        As for `FunctionPolicy`.
    ranges : mapping
        Each parameter's values: a range, a list with neighbours side by side, or one fixed value.
    time_limit : float or None
        Seconds of search. It ends sooner if the local search is done and the rest of the class is
        far too large to price in that time. None prices the whole class, however long that takes.
    progress : callable, optional
        Called with a `Progress` after each policy.

    Returns
    -------
    BestInClass
        Its `parameters`, `policy`, `cost` and `gap`. Call it the best only if it is `proved`.

    Raises
    ------
    InputError
        If the function fails, or no policy that was tried has a cost.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> def two_levels(s, q2):
    ...     empty = s.stock == 0
    ...     return {"primary": empty * s.available, "secondary": q2 * (empty & ~s.available)}
    >>> best = qrgap.best_in_class(model, two_levels, {"q2": range(20, 30)})
    >>> best.parameters, best.gap
    ({'q2': 26}, 0.0)
    """
    ranges = _checked_ranges(ranges)
    FunctionPolicy(function, {name: values[0] for name, values in ranges.items()})
    seconds = math.inf if time_limit is None else amount("time_limit", time_limit)
    callback("progress", progress)
    engine, optimal = engine_for(model), solve(model, progress=progress)
    search = _Search(engine, function, ranges, optimal, seconds, progress)
    try:
        search.search_locally()
        covered = search.cover()
    except (_Stop, clock.OutOfTime):
        covered = False
    except MemoryError:
        if search.best is None:
            raise
        covered = False
    if search.best is None:
        first = f" The first: {search.reason}" if search.reason else ""
        scope = "of the class" if covered else "that were tried in the time limit"
        raise InputError(f"None of the {search.count:,} policies {scope} has a cost.{first}")
    policy = search.policy(search.best)
    gap = gap_of(str(policy), policy, engine.run(policy).evaluation(), optimal)
    lower = optimal.lower_bound
    if covered:
        lower = max(lower, search.least_bound * (1 - PADDING * TOLERANCE))
    # A member that could not be priced leaves a bound, which may be below the cheapest cost.
    settled = covered and lower >= min(gap.evaluation.lower_bound, gap.cost * (1 - 2 * TOLERANCE))
    return gap.extended(
        BestInClass,
        parameters=policy.parameters,
        lower_bound=lower,
        proved=settled or search.meets_optimum,
        evaluations=search.count,
        skipped=search.skipped,
        optimal=optimal,
        _first_skipped=search.reason,
    )

"""The cheapest policy of a class: one function, with a range for each of its parameters.

A local search comes first. The result is proved only if it meets the optimum of all policies, or if
every member of the class is then evaluated in time.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from qrgap.policies.kinds.functions import FunctionPolicy, PolicyFunction
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.search.local_search import Place, descend
from qrgap.policies.view import ClassSearch, GapView

_MOST_LISTED, _MOST_IN_A_RANGE = 10**7, 2**53  # Values of one parameter.
_COUNTLESS = 10**30  # A larger class counts as this large, so that its size fits a float.
_TIE = 1e-12  # A cost counts as lower only by more than this share.
_FIRST_GUESS = 1000  # A larger index would make the first policy's chain needlessly large.
_RESTARTS = 6
_TRIES_PER_START = 200
_REACH = 4  # A restart draws indices up to about this many times the best member's.
# Evaluating everything is not begun if it would take this many times the time that is left.
_HOPELESS = 3


@dataclass(frozen=True, eq=False)
class BestInClass(PolicyGap):
    """The result of `best_in_class`. It has the fields of a `PolicyGap`, and these.

    Attributes
    ----------
    parameters : mapping
        Those of the best policy if `proved`, and otherwise of the cheapest that was found.
    lower_bound : float
        No policy of the class costs less. It is the optimum's, unless all were evaluated.
    proved : bool
        Whether every policy of the class was evaluated, or this one meets the optimum.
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
        """Return what outputs may show of this gap, with how far the search got."""
        search = ClassSearch(
            self.lower_bound, self.proved, self.evaluations, self.skipped, self._first_skipped
        )
        return replace(super()._view(), class_search=search)


class _Stop(Exception):
    """Time is up, or the optimum is met."""


class _ClassSearcher:
    """The search of one class. A *place* is a member: an index into each parameter's values."""

    def __init__(
        self,
        engine: Engine,
        function: PolicyFunction,
        ranges: Mapping[str, Sequence[object]],
        optimal: Solution,
        seconds: float,
        progress: Reporter | None,
    ) -> None:
        self.best: Place | None = None
        self.best_cost = math.inf
        self.least_bound = math.inf  # No member that was tried costs less.
        self.evaluations = 0
        self.skipped = 0
        self.first_skipped = ""  # Its name, and why it was skipped.
        self._engine = engine
        self._function = function
        self._ranges = ranges
        self._lengths = [len(values) for values in ranges.values()]
        self._optimum_bound = optimal.lower_bound
        self._seconds = seconds
        self._progress = progress
        self._deadline = math.inf  # Set after the first member, which is evaluated in any case.
        self._quickest = math.inf  # The fewest seconds that an evaluation has taken.
        self._local_costs: dict[Place, float] = {}  # Of the members that the local search met.

    def policy(self, place: Place) -> FunctionPolicy:
        """Return the member at `place`."""
        chosen = zip(self._ranges.items(), place, strict=True)
        return FunctionPolicy(self._function, {name: values[i] for (name, values), i in chosen})

    @property
    def meets_optimum(self) -> bool:
        """Whether the best member costs what the optimum does, to within the tolerance."""
        return self.best_cost <= self._optimum_bound * (1 + 2 * TOLERANCE)

    def search_locally(self) -> None:
        """Descend from the middle of the ranges, and then from a few seeded places."""
        rng = random.Random(0)
        middle = tuple(min(length // 2, _FIRST_GUESS) for length in self._lengths)
        self._descend_from_first(itertools.chain([middle], self._random_places(middle, rng)))
        for _ in range(_RESTARTS):
            self._descend_from_first(self._random_places(self.best or middle, rng))

    def evaluate_the_rest(self) -> bool:
        """Evaluate every member that is left, unless that is hopeless. Return whether it did."""
        size = math.prod(self._lengths)
        seconds_needed = (min(size, _COUNTLESS) - len(self._local_costs)) * self._quickest
        if self.best is not None and seconds_needed > _HOPELESS * (self._deadline - clock.now()):
            return False
        for number in range(size):  # `itertools.product` would first list every range.
            place = _numbered_place(number, self._lengths)
            if place not in self._local_costs:
                self._try(place)
        return True

    def _random_places(self, around: Place, rng: random.Random) -> Iterator[Place]:
        """Yield places up to a few times as high as `around`, with low indices the likeliest."""
        tops = [
            min(length, _REACH * (index + 2))
            for length, index in zip(self._lengths, around, strict=True)
        ]
        for power in itertools.islice(itertools.cycle((1, 2, 3)), _TRIES_PER_START):
            yield tuple(int(top * rng.random() ** power) for top in tops)

    def _descend_from_first(self, places: Iterable[Place]) -> None:
        """Search locally from the first of `places` that has a cost, if any has."""
        start = next((place for place in places if self._local_cost(place) < math.inf), None)
        if start is None:
            return
        steps = [
            max(1, min(length // 4, index + 1))
            for length, index in zip(self._lengths, start, strict=True)
        ]
        descend(self._local_cost, start, steps, [range(length) for length in self._lengths])

    def _local_cost(self, place: Place) -> float:
        """Return `_try(place)`, without trying a place twice."""
        if place not in self._local_costs:
            self._local_costs[place] = self._try(place)
        return self._local_costs[place]

    def _try(self, place: Place) -> float:
        """Return a member's cost, and keep the member if it is the cheapest. May raise _Stop."""
        if clock.now() >= self._deadline:
            raise _Stop
        cost = self._evaluate(self.policy(place))
        self.evaluations += 1
        if cost < self.best_cost * (1 - _TIE):
            self.best, self.best_cost = place, cost
        if self.evaluations == 1:
            self._deadline = clock.now() + self._seconds
        if self._progress is not None:
            self._progress(
                Progress("best in class", self.evaluations, self._optimum_bound, self.best_cost)
            )
        if self.meets_optimum:
            raise _Stop
        return cost

    def _evaluate(self, policy: FunctionPolicy) -> float:
        """Return the cost of `policy`, or infinity if none is found, and note its lower bound."""
        began = clock.now()
        try:
            with clock.within(self._deadline):
                cost, bounds = self._engine.run(policy).cost()
        except (UnfitPolicy, LimitError) as error:
            self.skipped += 1
            self.first_skipped = self.first_skipped or f"{policy}: {error}"
            return math.inf
        except ConvergenceError as error:  # It is a member, so what is known of its cost counts.
            self.least_bound = min(self.least_bound, error.lower_bound)
            return math.inf
        except InputError as error:
            raise InputError(f"{policy}: {error}") from error
        self.least_bound = min(self.least_bound, bounds.lower)
        self._quickest = min(self._quickest, clock.now() - began)
        return cost


def _numbered_place(number: int, lengths: Sequence[int]) -> Place:
    """Return the place with this number, where the last parameter runs fastest."""
    indices = []
    for length in reversed(lengths):
        number, index = divmod(number, length)
        indices.append(index)
    return tuple(reversed(indices))


def _checked_ranges(ranges: object) -> dict[str, Sequence[object]]:
    """Return each parameter's values, by its name."""
    if not isinstance(ranges, Mapping):
        raise InputError(
            f'ranges is {shown(ranges)}. Give values by parameter, as in {{"level": range(1, 50)}}.'
        )
    return {name: _checked_values(name, given) for name, given in ranges.items()}


def _checked_values(name: str, given: object) -> Sequence[object]:
    """Return the values of the parameter `name`, `given` as one value or as any iterable."""
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given.item()
    if isinstance(given, tuple) and len(given) == 2:
        low, high = given
        # For `best_qr`, such a pair is the ends of a range.
        if all(isinstance(end, int | np.integer) for end in given) and high > low + 1:
            raise InputError(
                f"The parameter {shown(name)} is ({low}, {high}), which may mean two values or all "
                f"between them. Give [{low}, {high}] or range({low}, {high + 1})."
            )
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    values: Sequence[object]
    if isinstance(given, range):
        values, most = given, _MOST_IN_A_RANGE
    else:
        listed = itertools.islice(given, _MOST_LISTED + 1)
        values = [value.item() if isinstance(value, np.generic) else value for value in listed]
        most = _MOST_LISTED
    if not values:
        raise InputError(f"The parameter {shown(name)} has no values. Give at least one.")
    if values[most:]:  # `len` overflows on a very long range.
        raise LimitError(f"The parameter {shown(name)} has too many values. Give fewer.")
    return values


def best_in_class(
    model: AnySystem,
    function: PolicyFunction,
    ranges: Mapping[str, object],
    *,
    time_limit: float | None = 60,
    progress: Reporter | None = None,
) -> BestInClass:
    """Search for the parameters with which a policy function costs least, and bound its gap.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
    function : callable
        As for `FunctionPolicy`.
    ranges : mapping
        Each parameter's values: a range, a list with neighbours side by side, or one fixed value.
    time_limit : float or None
        Seconds of search. It ends sooner if the local search is done and the rest of the class is
        far too large to evaluate in that time. None evaluates the whole class, however long
        that takes.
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
    checked = _checked_ranges(ranges)
    # A function that cannot take these parameters is refused before the optimum is sought.
    FunctionPolicy(function, {name: values[0] for name, values in checked.items()})
    seconds = math.inf if time_limit is None else amount("time_limit", time_limit)
    callback("progress", progress)
    engine, optimal = engine_for(model), solve(model, progress=progress)
    search = _ClassSearcher(engine, function, checked, optimal, seconds, progress)
    try:
        search.search_locally()
        covered = search.evaluate_the_rest()
    except (_Stop, clock.OutOfTime):
        covered = False
    except MemoryError:
        if search.best is None:
            raise
        covered = False
    if search.best is None:
        first = f" The first: {search.first_skipped}" if search.first_skipped else ""
        scope = "of the class" if covered else "that were tried in the time limit"
        raise InputError(f"None of the {search.evaluations:,} policies {scope} has a cost.{first}")
    policy = search.policy(search.best)
    gap = gap_of(str(policy), policy, engine.run(policy).evaluation(), optimal)
    lower = optimal.lower_bound
    if covered:
        lower = max(lower, search.least_bound * (1 - PADDING * TOLERANCE))
    # A member that could not be evaluated leaves a bound, which may be below the cheapest cost.
    settled = covered and lower >= min(gap.evaluation.lower_bound, gap.cost * (1 - 2 * TOLERANCE))
    return gap.extended(
        BestInClass,
        parameters=policy.parameters,
        lower_bound=lower,
        proved=settled or search.meets_optimum,
        evaluations=search.evaluations,
        skipped=search.skipped,
        optimal=optimal,
        _first_skipped=search.first_skipped,
    )

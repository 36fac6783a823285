"""Best-first branch and bound over regions of rules, for the search and for a certificate's cover.

A `Bounder` proves a lower bound on all the rules of a region, and proposes how to split it. A
region is *closed* once its bound reaches the cutoff of the `Goal`. It is *stuck* if its bound is
lower and it has no parts, and otherwise *open*. The `Tree` splits the lowest open region until
none is left. Every rule is always in some region, so their least bound holds for all rules
whenever the work stops.

Only bounds are trusted, and that a region's parts hold all its rules. A poor guess at a rule, or a
poor split, only means that more regions are bounded.

A `Strategy` gathers what a kind of model supplies: a way to evaluate a rule, a good rule first,
and a `Bounder`. `best_rule.strategy_for` picks it.

A rule is given by its `Coordinates`, and a *region* is the set of rules with each coordinate in a
range. The *incumbent* is the cheapest rule so far. A `Witness` holds the relative values W that
prove a region's bound, and a *cover* is a list of witnesses whose regions hold every rule.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics import clock
from qrgap.policies.search.incumbent import Estimator, Incumbent, RuleCost
from qrgap.policies.search.regions import Coordinates, Region
from qrgap.policies.search.witnesses import Witness

# What a bounder keeps from a region, such as its W, to start from on the region's parts.
Start = TypeVar("Start")

_MOST_STORED = 100_000_000  # Numbers in the starts of all open regions together: 400 MB.


class Goal(Protocol):
    """What the bounds have to reach: the `Incumbent` in a search, or a cover's fixed target."""

    @property
    def cutoff(self) -> float:
        """A bound this high closes a region. The methods below may lower it."""
        ...

    @property
    def most_values(self) -> int | None:
        """The most values in a `Witness`, or None if bounds need none. More raise LimitError."""
        ...

    def offer(self, rule: Coordinates) -> RuleCost:
        """Take note of a rule that may be cheap. A cover does not evaluate it."""
        ...

    def explore(self, rule: Coordinates, estimator: Estimator) -> None:
        """Take note of a rule, and of its neighbours, if they are cheap by their estimates."""
        ...

    def allow_for_rounding(self, amount: float) -> None:
        """Take note that rounding may keep a bound this far below a cost."""
        ...


@dataclass(slots=True)
class Bounded(Generic[Start]):
    """What a `Bounder` found for a region."""

    bound: float  # Proved: no rule of the region costs less. Any `witness` is the proof.
    start: Start
    parts: tuple[Region, ...] = ()  # Empty if the cutoff is reached, or if no split would help.
    estimate: float = 0.0  # About what the bound would come to, if it were worked out in full.
    witness: Witness | None = None
    start_size: int = 0  # The numbers that `start` holds, if those are many.
    # Whether the region's cheapest rule was evaluated. That closes it whatever rounding does.
    is_solved: bool = False


class Bounder(Protocol[Start]):
    """Bounds the regions of one model, for one `Goal`."""

    @property
    def first_start(self) -> Start:
        """A start that serves any region."""
        ...

    def bound(self, region: Region, known: float, start: Start) -> Bounded[Start]:
        """Bound `region`, only as closely as is needed to compare it with the goal's cutoff.

        The bound `known` holds already. Long work calls `clock.check_time` as it goes.
        """
        ...

    def fresh_parts(self) -> tuple[Region, ...]:
        """Return regions that hold every rule, if the search should start again with those."""
        return ()


class RegionNode(NamedTuple):
    """A region in the tree. Nodes are ordered by `rank`, and then by age."""

    rank: float
    serial: int
    region: Region
    bound: float  # The region's own bound, or that of a region around it if that is higher.
    found: Bounded[Any]


class Tree:
    """The regions into which `root` has been split, for which the bound `known` holds.

    Regions are ranked by their bounds. With `by_estimate`, they are ranked by what their bounds
    would come to, which gives a better bound for the same number of regions.
    """

    def __init__(
        self,
        bounder: Bounder[Any],
        goal: Goal,
        root: Region,
        known: float,
        *,
        by_estimate: bool = False,
    ) -> None:
        self.nodes = 0  # The regions that have been bounded.
        self._bounder = bounder
        self._goal = goal
        self._root = root
        self._by_estimate = by_estimate
        self._start_with((root,), known)

    def _start_with(self, parts: tuple[Region, ...], known: float) -> None:
        """Forget all regions, and leave only the root, which is to be split into `parts`."""
        found = Bounded(known, self._bounder.first_start, parts)
        self.root_node = RegionNode(known, self.nodes, self._root, known, found)
        self._open = [self.root_node]
        self._least_closed = math.inf
        self._least_stuck = math.inf

    @property
    def _least_open(self) -> float:
        """The least bound of an open region, or infinity if none is open."""
        lowest = self._open if self._by_estimate else self._open[:1]
        return min((node.bound for node in lowest), default=math.inf)

    @property
    def lower_bound(self) -> float:
        """No rule of the root costs less."""
        return min(self._least_closed, self._least_stuck, self._least_open)

    @property
    def is_closed(self) -> bool:
        """Whether every region is closed."""
        return min(self._least_stuck, self._least_open) >= self._goal.cutoff

    def splits(self) -> Iterator[tuple[RegionNode, list[RegionNode]]]:
        """Split the lowest open region until none is left, and yield each with its parts.

        A region stays in the tree until all its parts are bounded. So if time or memory runs out
        on the way, the tree's bounds still hold.
        """
        while self._open:
            node = self._open[0]
            if node.bound >= self._goal.cutoff:  # The cutoff has fallen since it was bounded.
                self._file(heapq.heappop(self._open))
                continue
            clock.check_time()
            fresh_parts = self._bounder.fresh_parts()
            if fresh_parts:
                self._start_with(fresh_parts, self.lower_bound)
                continue
            parts = [self.bounded(region, node) for region in node.found.parts]
            heapq.heappop(self._open)
            for part in parts:
                self._file(part)
            yield node, parts

    def bounded(self, region: Region, parent: RegionNode) -> RegionNode:
        """Return the node of a `region` that lies within that of `parent`."""
        self.nodes += 1
        if parent.bound >= self._goal.cutoff:
            found = Bounded(parent.bound, parent.found.start)
        else:
            found = self._bounder.bound(region, parent.bound, parent.found.start)
        if len(self._open) * found.start_size > _MOST_STORED:
            found.start = self._bounder.first_start
        bound = max(parent.bound, found.bound)
        rank = max(bound, found.estimate) if self._by_estimate else bound
        return RegionNode(rank, self.nodes, region, bound, found)

    def _file(self, node: RegionNode) -> None:
        """Count `node` among the closed, the open or the stuck regions."""
        if node.bound >= self._goal.cutoff or node.found.is_solved:
            self._least_closed = min(self._least_closed, node.bound)
        elif node.found.parts:
            heapq.heappush(self._open, node)
        else:
            self._least_stuck = min(self._least_stuck, node.bound)


class FinalRule(NamedTuple):
    """The rule that a search reports, with its proved cost."""

    rule: Coordinates
    cost: float
    # Gives the rule's evaluation from what the search holds, if it holds enough.
    get_evaluation: Callable[[], Evaluation] | None


class Strategy(Protocol):
    """How the rules of one model are searched. A search calls the methods in this order."""

    default_seconds: float  # The time limit, unless the user gives one.
    optimum_bound: float  # No policy at all costs less.

    def new_incumbent(self) -> Incumbent:
        """Return an incumbent with no rule yet, which evaluates rules in this model."""
        ...

    def first_rule(self, deadline: float) -> Coordinates:
        """Return a rule that resembles the optimal policy. At `deadline`, any guess will do."""
        ...

    def search_locally(self, incumbent: Incumbent, start: Coordinates, deadline: float) -> None:
        """Find a good rule before any region is bounded."""
        return

    def bounder(self, incumbent: Incumbent) -> Bounder[Any]:
        """Return the search's bounder. If that never splits, the rule is reported as not proved."""
        ...

    def polish(self, incumbent: Incumbent) -> None:
        """After branch and bound, look for a cheaper rule that its bounds did not rule out."""
        return

    def final_rule(self, incumbent: Incumbent) -> FinalRule:
        """Return the smallest rule that is found in time to tie with the incumbent."""
        ...

    def witness_bounder(self, goal: Goal) -> Bounder[Any]:
        """Return the bounder of a cover. It gives witnesses, and never has `fresh_parts`."""
        ...

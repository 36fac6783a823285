"""Pricing rules, the cheapest so far, and a local search for a cheaper one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, UnfitPolicy
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.systems.model import Model, shortfall
from qrgap.mdp.general.engine import GeneralEngine
from qrgap.mdp.general.restricted import cheapest_class
from qrgap.policies.search.general_actions import Menus
from qrgap.policies.search.regions import R1, R2, Point, RuleBox, S, T

_TIE = 1e-11  # Costs that differ by less than this share count as equal.
_MOVES = (
    (1, 1, 0, 0),
    (0, 0, 1, 0),
    (1, 0, 0, 0),
    (0, 1, 0, 0),
    (0, 0, 1, 1),
    (0, 0, 0, 1),
    (1, 1, 1, 1),
)


class Merit(NamedTuple):
    """Less is better: by how much a rule's fill rate misses the target, and then its cost."""

    shortfall: float
    cost: float

    def beats(self, other: Merit) -> bool:
        if self.shortfall or other.shortfall:
            return self.shortfall < other.shortfall * (1 - 1e-6)
        return self.cost < other.cost * (1 - _TIE)


_UNPRICED = Merit(math.inf, math.inf)


class Candidates:
    """The rules that have been priced. `best` is the cheapest that meets the target, if any."""

    def __init__(self, model: Model, root: RuleBox, demanded: float) -> None:
        self.model, self.root, self.demanded = model, root, demanded
        self.best: Point | None = None
        self.cost = math.inf
        self.failure: Exception | None = None  # Why the last rule without a cost has none.
        self.evaluations: dict[Point, Evaluation] = {}  # Of `best`, and of rules that tie with it.
        self.ambiguous: set[Point] = set()  # The rules that have several closed classes.
        self._engine = GeneralEngine(model)
        self._exact: dict[Point, tuple[Merit, float]] = {}
        self._estimates: dict[tuple[int, Point], Merit] = {}
        self._at_the_edge: set[tuple[int, Point]] = set()

    def exact(self, point: Point) -> tuple[Merit, float]:
        """Price a rule as `evaluate` does, with a lower bound on its cost as a candidate.

        That is infinite if it misses the target, or has several closed classes and so no one cost.
        """
        if point not in self._exact:
            self._exact[point] = merit, _ = self._price(point)
            if not merit.shortfall and merit.cost < self.cost:
                self.best, self.cost = point, merit.cost
                self.evaluations = {point: self.evaluations[point]}
        return self._exact[point]

    def _price(self, point: Point) -> tuple[Merit, float]:
        run = None
        try:
            run = self._engine.run(self.root.rule(point))
            cost, bounds = run.cost()
            merit, is_cheap = Merit(0.0, cost), cost <= self.cost * (1 + _TIE)
            if is_cheap or self.model.fill_rate_target is not None:
                evaluation = run.evaluation()
                merit = Merit(shortfall(self.model, evaluation.fill_rate or 0.0), cost)
                if is_cheap and not merit.shortfall:
                    self.evaluations[point] = evaluation
        except (ConvergenceError, InputError) as error:
            self.failure = error
            if run is not None and isinstance(error, UnfitPolicy):
                self.ambiguous.add(point)
                return _UNPRICED, math.inf
            return _UNPRICED, 0.0
        return merit, math.inf if merit.shortfall else bounds.lower

    def estimate(self, menus: Menus, point: Point) -> Merit:
        """Price a rule quickly, as if nothing could pass the edge of the tables."""
        if (key := (menus.size, point)) not in self._estimates:
            part = menus.part_for(self.root.only(point))
            zeros = np.zeros(part.tables.size)
            plan = part.plan(part.choice(point, point, self.root.top_up, zeros, True))
            chain = plan.chain
            shares = cheapest_class(chain, part.blocks)[1]
            if plan.flaws[shares > 0].any():
                self._at_the_edge.add(key)
            lost = float(shares @ part.unserved[: len(shares)])
            cost = float(shares @ chain.running.real)
            self._estimates[key] = Merit(shortfall(self.model, 1 - lost / self.demanded), cost)
        return self._estimates[key]

    def meets_the_edge(self, menus: Menus, point: Point) -> bool:
        """Return whether the estimate of a rule rests on states at the edge of the tables."""
        return (menus.size, point) in self._at_the_edge

    def descend(self, menus: Menus, point: Point, step: int, deadline: float) -> None:
        """Move from `point` while a rule `step` away is better, then halve the step, down to 1."""

        def merit(point: Point) -> Merit:
            # An estimate is for the cheapest closed class, so it cannot tell that there are others.
            if self.ambiguous or menus.outgrown_by(self.root.only(point)):
                return self.exact(point)[0]
            return self.estimate(menus, point)

        own = merit(point)
        while step and clock.now() < deadline:
            start = point
            for move in _MOVES:
                for stride in (step, -step):
                    while clock.now() < deadline:
                        other = self.root.nearest(_moved(point, move, stride))
                        if not (found := merit(other)).beats(own):
                            break
                        point, own, stride = other, found, 2 * stride
            step //= 1 + (point == start)
        if not own.shortfall and own.cost < self.cost:
            self.exact(point)

    def smallest_tied(self, menus: Menus, in_time: Callable[[], bool]) -> Point:
        """Return a rule that ties with the best, with Q1, then R1, Q2 and R2 nearer to 0."""
        assert self.best is not None
        point, most = self.best, self.cost * (1 + _TIE)

        def ties(other: Point) -> bool:
            if not in_time() or self.root.nearest(other) != other:
                return False
            if self.estimate(menus, other).cost > most * (1 + 1e-6):
                return False
            merit = self.exact(other)[0]
            return other in self.evaluations and merit.cost <= most

        start = None
        while point != start:
            start = point
            for move, distance in _TOWARD_SMALL:
                stride = distance(point)
                while stride:
                    if ties(other := _moved(point, move, -stride)):
                        point, stride = other, min(stride, distance(other), key=abs)
                    else:
                        stride = int(stride / 2)
        return point


# Each move, and how far it can go backward before its parameter is least.
_TOWARD_SMALL: tuple[tuple[Point, Callable[[Point], int]], ...] = (
    ((1, 0, 0, 0), lambda p: p[S] - p[R1] - 1),
    ((0, -1, 0, 0), lambda p: p[S] - p[R1] - 1),
    ((1, 1, 0, 0), lambda p: p[R1]),
    ((0, 0, 1, 0), lambda p: p[T] - p[R2] - 1),
    ((0, 0, 1, 1), lambda p: p[R2]),
)


def _moved(point: Point, move: Point, stride: int) -> Point:
    return tuple(value + stride * moves for value, moves in zip(point, move, strict=True))

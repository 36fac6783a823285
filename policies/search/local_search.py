"""A local search over whole numbers: move while a step helps, and then halve the steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Place = tuple[int, ...]


def _neighbours(place: Place, steps: Sequence[int], ranges: Sequence[range]) -> Iterator[Place]:
    """Yield a step in one parameter, and then in two, since many valleys run diagonally."""
    for count in (1, 2):
        for axes in itertools.combinations(range(len(place)), count):
            for signs in itertools.product((-1, 1), repeat=count):
                moved = list(place)
                for axis, sign in zip(axes, signs, strict=True):
                    wanted = place[axis] + sign * steps[axis]
                    moved[axis] = min(max(wanted, ranges[axis][0]), ranges[axis][-1])
                yield tuple(moved)


def descend(
    cost_at: Callable[[Place], Any], place: Place, steps: Sequence[int], ranges: Sequence[range]
) -> Place:
    """Return a place with no cheaper neighbour. `cost_at` is asked about a place more than once."""
    while True:
        cost = cost_at(place)
        cheaper = (p for p in _neighbours(place, steps, ranges) if cost_at(p) < cost)
        if (found := next(cheaper, None)) is not None:
            place = found
        elif max(steps, default=1) > 1:
            steps = [max(1, step // 2) for step in steps]
        else:
            return place

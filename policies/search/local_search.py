"""The one local search over whole numbers. It proves nothing about places that it does not try."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

from qrgap.ctmc.numerics import clock

Place: TypeAlias = tuple[int, ...]
_Anywhere = TypeVar("_Anywhere")
_Cost = TypeVar("_Cost", float, tuple[float, float])


def pattern_search(
    start: _Anywhere,
    moves: Sequence[Callable[[_Anywhere, int], _Anywhere]],
    is_better: Callable[[_Anywhere, _Anywhere], bool],
    steps: Sequence[int] = (1,),
    growth: int = 2,
) -> _Anywhere:
    """Return a place that no move by the last step improves, or the best so far if time runs out.

    `move(place, stride)` is the place `stride` units away, and `is_better(other, place)` says
    whether to go there. Each move is tried forward and backward by a step, and repeated with
    `growth` times the stride for as long as it helps. When no move helps, the next of the `steps`
    is taken. The time limit is that of an enclosing `clock.within`.
    """
    place = start
    with contextlib.suppress(clock.OutOfTime):
        for step in steps:
            before = None
            while place != before:
                before = place
                for move, stride in itertools.product(moves, (step, -step)):
                    while True:
                        clock.check_time()
                        other = move(place, stride)
                        if other == place or not is_better(other, place):
                            break
                        place = other
                        stride *= growth
    return place


def halving(step: int) -> list[int]:
    """Return `step`, half of it, and so on down to 1."""
    return [step >> halvings for halvings in range(step.bit_length())]


def shifted(place: Place, direction: Place, stride: int) -> Place:
    """Return `place` + `stride` · `direction`."""
    return tuple([value + stride * unit for value, unit in zip(place, direction, strict=True)])


def moves_along(
    directions: Sequence[Place], nearest_allowed: Callable[[Place], Place]
) -> list[Callable[[Place, int], Place]]:
    """Return a move for each direction, which ends at the nearest place that is allowed."""

    def move_along(direction: Place) -> Callable[[Place, int], Place]:
        return lambda place, stride: nearest_allowed(shifted(place, direction, stride))

    return [move_along(direction) for direction in directions]


def descend(
    cost_at: Callable[[Place], _Cost], start: Place, steps: Sequence[int], ranges: Sequence[range]
) -> Place:
    """Return a place within `ranges` that has no cheaper neighbour.

    `steps` has each parameter's first step. `cost_at` is asked about a place more than once.
    """
    longest = max(steps, default=1)

    def move_in(signs: dict[int, int]) -> Callable[[Place, int], Place]:
        """Return the move along each axis in `signs`, in proportion to that axis's step."""

        def move(place: Place, stride: int) -> Place:
            moved = list(place)
            for axis, sign in signs.items():
                length = max(1, abs(stride) * steps[axis] // longest)
                wanted = place[axis] + sign * (length if stride > 0 else -length)
                moved[axis] = min(max(wanted, ranges[axis][0]), ranges[axis][-1])
            return tuple(moved)

        return move

    axes = range(len(start))
    moves = [move_in({axis: -1}) for axis in axes]
    # Many valleys run diagonally, so two parameters also move at once.
    for first, second in itertools.combinations(axes, 2):
        moves += [move_in({first: -1, second: -1}), move_in({first: -1, second: 1})]
    return pattern_search(
        start, moves, lambda other, place: cost_at(other) < cost_at(place), halving(longest)
    )

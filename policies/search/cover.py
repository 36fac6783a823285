"""Boxes that hold every rule of a kind, each with a W that proves a bound on its rules.

The search has already said which bound holds, so nothing is searched for here. The box with the
least bound is split until all reach that target, or the cover is as large as it may be.
"""

from __future__ import annotations

import contextlib
import heapq
import math
from typing import Any, NamedTuple

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.policies.optimal import Solution
from qrgap.policies.search.general_bounder import GeneralBounder
from qrgap.policies.search.regions import RuleBox
from qrgap.policies.search.skip_free_regions import Box
from qrgap.policies.search.skip_free_search import SimpleBounder
from qrgap.policies.search.witnesses import Bounder, Witness

MOST_VALUES = 7_000_000
MOST_SECONDS = 60.0
SIZE, TIME, STUCK = "the size limit", "the time limit", "a box that cannot be split"

_PER_BOX = 300  # Besides its own values, a box takes as long to verify as this many.
_SPARE = 1e-6  # The share by which a cover that falls short claims less, to save digits.


class Cover(NamedTuple):
    """No rule costs less than `bound`. It is short of the target if there is a `reason`."""

    bound: float
    witnesses: list[Witness]
    reason: str | None


class _Leaf(NamedTuple):
    """A box that is not split. Its witness is its own, or that of a box that holds it."""

    estimate: float
    path: tuple[int, ...]  # Which part was taken at each split.
    box: Any
    start: Any
    parts: tuple[Any, ...]
    witness: Witness
    owner: tuple[int, ...]  # The path of the witness's box.


class _Tree:
    """The leaves, by the least estimate, and how many values their witnesses have in all."""

    def __init__(self, bounder: Bounder, root: Any, whole: Witness, deadline: float) -> None:
        self.bounder, self.deadline, self.size = bounder, deadline, _PER_BOX
        self.leaves = [_Leaf(whole.bound, (), root, bounder.first, (root,), whole, ())]
        self.reason: str | None = None

    def split(self, target: float, most_values: int) -> None:
        """Split the lowest box for as long as that can bring the cover nearer to `target`."""
        cutoff, closed = math.nextafter(target, math.inf), []
        while self.leaves:
            if (leaf := self.leaves[0]).witness.bound >= cutoff:
                closed.append(heapq.heappop(self.leaves))
                continue
            if clock.now() >= self.deadline:
                self.reason = TIME
                break
            if not leaf.parts:  # The other boxes need go no higher than this one.
                cutoff, self.reason = leaf.witness.bound, STUCK
                continue
            try:
                parts = [
                    self._leaf(leaf, (*leaf.path, index), box, cutoff)
                    for index, box in enumerate(leaf.parts)
                ]
                size = self.size + sum(map(self._size, parts)) - self._size(leaf)
            except LimitError:
                size = most_values + 1
            if size > most_values:
                self.reason = SIZE
                break
            self.size = size
            heapq.heappop(self.leaves)
            for part in parts:
                heapq.heappush(self.leaves, part)
        self.leaves += closed

    def sharpen(self, target: float, most_values: int) -> None:
        """Solve the lowest boxes in full. A box was solved only roughly if it was to be split."""
        goal = target
        for index, leaf in sorted(enumerate(self.leaves), key=lambda pair: pair[1].estimate):
            goal = min(goal, max(leaf.witness.bound, leaf.estimate * (1 - _SPARE)))
            if leaf.witness.bound < goal and clock.now() < self.deadline:
                with contextlib.suppress(LimitError):
                    better = self._leaf(leaf, leaf.path, leaf.box, goal)
                    if (size := self.size + self._size(better) - self._size(leaf)) <= most_values:
                        self.size, self.leaves[index], leaf = size, better, better
            goal = min(goal, leaf.witness.bound)

    def witnesses(self) -> list[Witness]:
        """Return the witnesses, without any whose box lies within another's."""
        owned = {leaf.owner: leaf.witness for leaf in sorted(self.leaves, key=_bound)}
        return [
            owned[path]
            for path in sorted(owned)
            if not any(path[:n] in owned for n in range(len(path)))
        ]

    def _leaf(self, parent: _Leaf, path: tuple[int, ...], box: Any, cutoff: float) -> _Leaf:
        witness, estimate, start, parts = self.bounder.bound(box, parent.start, cutoff)
        owner = path
        if not witness.bound > parent.witness.bound:
            witness, owner = parent.witness, parent.owner
        return _Leaf(max(witness.bound, estimate), path, box, start, parts, witness, owner)

    def _size(self, leaf: _Leaf) -> int:
        return _PER_BOX + leaf.witness.size


def _bound(leaf: _Leaf) -> float:
    return leaf.witness.bound


def cover_of(optimal: Solution, root: Box | RuleBox, target: float, share: float = 1.0) -> Cover:
    """Cover the rules of `root` with bounds of up to `target`, within a `share` of the limits."""
    r2 = (0,) * isinstance(root, Box)
    whole = Witness(root.low + r2, root.high + r2, optimal.lower_bound)
    if optimal.lower_bound >= target * (1 - TOLERANCE):
        return Cover(min(target, optimal.lower_bound), [whole], None)
    most, deadline = int(share * MOST_VALUES), clock.now() + share * MOST_SECONDS
    bounder: Bounder = (
        SimpleBounder(optimal, most)
        if isinstance(root, Box)
        else GeneralBounder(optimal, root, most, deadline)
    )
    tree = _Tree(bounder, root, whole, deadline)
    tree.split(target, int(0.97 * most))  # A box may grow when it is sharpened.
    if tree.reason == SIZE:
        tree.sharpen(target, most)
    witnesses = tree.witnesses()
    # A claim just below the least bound leaves room to round the values.
    least = min(witness.bound for witness in witnesses)
    if least >= target * (1 - TOLERANCE):
        return Cover(target if least > target else least * (1 - 1e-12), witnesses, None)
    claim = least - max(_SPARE * (least - optimal.lower_bound), 1e-12 * least)
    if claim <= optimal.lower_bound:
        return Cover(optimal.lower_bound, [whole], tree.reason)
    return Cover(claim, witnesses, tree.reason)

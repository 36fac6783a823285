"""A certificate's *cover*: regions that hold every rule, each with a W that proves a bound.

The search has already said which bound holds, so no rule is searched for here. Branch and bound
runs with that bound as a fixed cutoff, until every region reaches it or the cover is as large as
it may be.

A *region*, or box, is the set of rules with each coordinate in a range, and the *root* is the
region of all the rules. A `Witness` is a region with its bound and the relative values W that prove
it. A region is *stuck* if its bound is below the cutoff and it cannot be split.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.policies.search.branch_and_bound import RegionNode, Strategy, Tree
from qrgap.policies.search.incumbent import NO_MERIT, Estimator, RuleCost
from qrgap.policies.search.regions import Coordinates, Region
from qrgap.policies.search.witnesses import Witness

MOST_VALUES = 7_000_000
MOST_SECONDS = 60.0
# Why a cover falls short, in the words of a certificate's file.
SIZE, TIME, STUCK = "the size limit", "the time limit", "a box that cannot be split"

_VALUES_PER_REGION = 300  # Besides its own values, a region takes as long to verify as this many.
_SHARE_FOR_SPLITS = 0.97  # Of the size limit. A witness may grow later, when it is sharpened.
# A claim lies below the least bound, to leave room for rounding the values. The first share is the
# least room. A cover that falls short gives up the second share of its gain, to save digits.
_LEAST_ROOM, _SPARE = 1e-12, 1e-6


class Cover(NamedTuple):
    """No rule costs less than `bound`. That is short of the target if there is a `reason`."""

    bound: float
    witnesses: list[Witness]
    reason: str | None


@dataclass
class _FixedGoal:
    """The `Goal` of a cover: a fixed cutoff. Rules and rounding that are reported are ignored."""

    cutoff: float
    most_values: int

    def offer(self, rule: Coordinates) -> RuleCost:
        return RuleCost(NO_MERIT)

    def explore(self, rule: Coordinates, estimator: Estimator) -> None:
        return

    def allow_for_rounding(self, amount: float) -> None:
        return


class _Leaf(NamedTuple):
    """A node that is not split, with its own witness or that of a region around it."""

    node: RegionNode
    path: tuple[int, ...]  # Which part was taken at each split, from the root on.
    witness: Witness
    witness_path: tuple[int, ...]  # The path of the witness's own region.

    @property
    def size(self) -> int:
        """What the leaf counts against the size limit, in values."""
        return _VALUES_PER_REGION + self.witness.size

    def followed_by(self, node: RegionNode, path: tuple[int, ...]) -> _Leaf:
        """Return the leaf of a `node` within this leaf's region, with the better witness."""
        own = node.found.witness
        if own is not None and own.bound > self.witness.bound:
            return _Leaf(node, path, own, path)
        return _Leaf(node, path, self.witness, self.witness_path)


class _CoverBuilder:
    """Keeps the leaves of a tree, whose witnesses have at most `most_values` values in all.

    `whole` is the witness of all of `root`. `reason` says why the cover falls short, if it does.
    """

    def __init__(
        self, strategy: Strategy, root: Region, whole: Witness, target: float, most_values: int
    ) -> None:
        self.reason: str | None = None
        self._target = target
        self._goal = _FixedGoal(math.nextafter(target, math.inf), most_values)
        bounder = strategy.witness_bounder(self._goal)
        self._tree = Tree(bounder, self._goal, root, whole.bound, by_estimate=True)
        first = _Leaf(self._tree.root_node, (), whole, ())
        self._leaves = {first.node.serial: first}
        self._size = first.size

    def split(self) -> None:
        """Split the lowest region for as long as that can bring the cover nearer to its target."""
        room = int(_SHARE_FOR_SPLITS * self._goal.most_values)
        try:
            for node, parts in self._tree.splits():
                leaf = self._leaves[node.serial]
                new = [leaf.followed_by(part, (*leaf.path, n)) for n, part in enumerate(parts)]
                self._replace(leaf, new, room)
                for part in parts:
                    if part.bound < self._goal.cutoff and not part.found.parts:
                        # The other regions need go no higher than one that is stuck.
                        self._goal.cutoff = part.bound
                        self.reason = STUCK
        except (LimitError, MemoryError):
            self.reason = SIZE
        except clock.OutOfTime:
            self.reason = TIME

    def sharpen(self) -> None:
        """Bound the lowest regions in full. One that was to be split was bounded only roughly."""
        reachable = self._target
        for leaf in sorted(self._leaves.values(), key=lambda leaf: leaf.node.rank):
            bound = leaf.witness.bound
            reachable = min(reachable, max(bound, leaf.node.rank * (1 - _SPARE)))
            if bound < reachable:
                self._goal.cutoff = reachable
                with contextlib.suppress(LimitError, MemoryError):
                    clock.check_time()
                    node = self._tree.bounded(leaf.node.region, leaf.node)
                    sharper = leaf.followed_by(node, leaf.path)
                    self._replace(leaf, [sharper], self._goal.most_values)
                    bound = sharper.witness.bound
            reachable = min(reachable, bound)

    def witnesses(self) -> list[Witness]:
        """Return the leaves' witnesses, without any whose region lies within another's."""
        # Of two witnesses for one region, the higher is taken last, and so is kept.
        leaves = sorted(self._leaves.values(), key=lambda leaf: leaf.witness.bound)
        by_path = {leaf.witness_path: leaf.witness for leaf in leaves}
        return [
            by_path[path]
            for path in sorted(by_path)
            if not any(path[:depth] in by_path for depth in range(len(path)))
        ]

    def _replace(self, leaf: _Leaf, new: list[_Leaf], room: int) -> None:
        """Put the `new` leaves in the place of `leaf`, if the cover's size stays within `room`."""
        size = self._size - leaf.size + sum(each.size for each in new)
        if size > room:
            raise LimitError("The cover needs more values than a certificate may have.")
        self._size = size
        self._leaves.update({each.node.serial: each for each in new})
        del self._leaves[leaf.node.serial]


def build_cover(
    new_strategy: Callable[[], Strategy], root: Region, known: float, target: float, share: float
) -> Cover:
    """Cover `root` with bounds of up to `target`, within a `share` of the limits on size and time.

    The certificate proves the optimum's bound `known` already, so that bound needs no values.
    """
    whole = Witness(root.low, root.high, known)
    if known >= target * (1 - TOLERANCE):
        return Cover(min(target, known), [whole], None)
    deadline = clock.now() + share * MOST_SECONDS
    builder = _CoverBuilder(new_strategy(), root, whole, target, int(share * MOST_VALUES))
    with contextlib.suppress(clock.OutOfTime), clock.within(deadline):
        builder.split()
        if builder.reason == SIZE:
            builder.sharpen()

    witnesses = builder.witnesses()
    least = min(witness.bound for witness in witnesses)
    if least > target:
        return Cover(target, witnesses, None)
    if least >= target * (1 - TOLERANCE):
        return Cover(least * (1 - _LEAST_ROOM), witnesses, None)
    claim = least - max(_SPARE * (least - known), _LEAST_ROOM * least)
    if claim <= known:
        return Cover(known, [whole], builder.reason)
    return Cover(claim, witnesses, builder.reason)

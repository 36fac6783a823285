"""One Gauss–Seidel pass over a chain, in an order that makes it exact up to the next action.

Events alone seldom lead in a circle, apart from small ones such as a supplier's phases. So the
states are sorted into *blocks*, each after those that its events lead to, and a block is solved
exactly. Only a transition to a later block needs a value that is not yet known, and its target is a
*cut*. A pass thus maps values at the cuts to values everywhere, and the chain that is seen at the
cuts is usually far smaller than the whole.

The values are the relative values W. A *root* is the one state of each closed class at which W is
0, and is always a cut. A pass works in one array, `held`, which has a place for each state, then a
place for each cut, and at its end a constant 0.
"""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.general.markov import SparseChain, components
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Integers
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.tables.arrays import NONE, Tables

_LARGEST_BLOCK = 32
_MOST_ENTRIES = 40_000_000  # In the inverses of all blocks.


class Blocks(NamedTuple):
    """An order of the states, split into blocks."""

    order: Indices
    ends: Indices  # [block]: where its states end in `order`. A 0 comes first.
    of: Indices  # [state]: its block
    corner: Integers  # [block]: its start in `Splitting.inverse`. One more entry ends the last.

    @classmethod
    def of_sizes(cls, order: Indices, sizes: Indices) -> Blocks:
        """Return the blocks that split `order` into runs of these sizes."""
        of = np.empty(len(order), np.int32)
        of[order] = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        ends, corner = np.zeros(len(sizes) + 1, np.int32), np.zeros(len(sizes) + 1, np.int64)
        ends[1:], corner[1:] = np.cumsum(sizes), np.cumsum(sizes * sizes)
        return cls(order, ends, of, corner)

    def restricted(self, states: Indices) -> Blocks:
        """Return the blocks of the chain on `states` alone."""
        if len(states) == len(self.order):
            return self
        number = np.full(len(self.order), NONE, np.int32)
        number[states] = np.arange(len(states), dtype=np.int32)
        order, sizes = number[self.order], np.bincount(self.of[states]).astype(np.int32)
        return Blocks.of_sizes(order[order != NONE], sizes[sizes > 0])


class Splitting(NamedTuple):
    """A chain's cuts and the inverses of its blocks, which are all that a pass needs."""

    source: Indices  # [transition]: its target's place in `held`, or the 0's within a block
    inverse: Floats  # Each block's matrix, flat: [i, j] is the time in state j per entry at i.
    cuts: Indices  # [cut]: its state. The roots come first.
    needed: Indices  # The blocks on which the values at the cuts depend.


_BLOCKS_BY_TABLES: weakref.WeakKeyDictionary[Tables, Blocks] = weakref.WeakKeyDictionary()


def blocks_for(tables: Tables) -> Blocks:
    """Return the blocks of a system's events, which serve every policy.

    Each strongly connected component of the events is a block, but one that is too large to invert
    becomes a block for each of its states.
    """
    if tables not in _BLOCKS_BY_TABLES:
        rows = tables.rows
        order, ends, _, _ = components(rows.first[: tables.size + 1], rows.row[tables.points])
        sizes = np.diff(ends)
        large = sizes > min(_LARGEST_BLOCK, _MOST_ENTRIES // len(order))
        if large.any():
            sizes = np.repeat(np.where(large, 1, sizes), np.where(large, sizes, 1))
        _BLOCKS_BY_TABLES[tables] = Blocks.of_sizes(order, sizes)
    return _BLOCKS_BY_TABLES[tables]


@kernel
def split(
    chain: SparseChain, blocks: Blocks, roots: Indices, damping: float
) -> tuple[Indices, Floats, Indices, Indices]:
    """Find a chain's cuts and invert its blocks. Return the fields of a `Splitting`.

    Each state is also left, for nowhere, at the rate `damping`.
    """
    (first, targets, rate_of, _), (order, ends, of, corner) = chain, blocks
    size, count = len(order), len(ends) - 1
    source, inverse = np.empty(len(targets), np.int32), np.empty(corner[count])
    cuts, cut_at = np.empty(size, np.int32), np.full(size, NONE, np.int32)
    # A root counts as later than every block, so that each transition to it is cut.
    rank, wanted = of.copy(), np.zeros(2 * size + 1, np.bool_)
    for cut in range(len(roots)):
        cuts[cut], cut_at[roots[cut]], rank[roots[cut]] = roots[cut], cut, count
        wanted[roots[cut]] = True
    found, zero = len(roots), 2 * size
    rates = np.zeros((_LARGEST_BLOCK, _LARGEST_BLOCK + 1))
    # Forward: sort each transition by whether it leads to an earlier block, this one or a cut.
    for block in range(count):
        start = ends[at(block)]
        width = ends[at(block + 1)] - start
        if width == 2:
            rates[0, 1] = rates[1, 0] = rates[0, 0] = rates[1, 1] = 0.0
        else:
            for i in range(width):
                for j in range(width):
                    rates[at(i), at(j)] = 0.0
        i = 0
        while i < width:
            state, leaving = at(order[at(start + i)]), damping
            entry, end = at(first[state]), at(first[state + at(1)])
            while entry < end:
                to, rate = targets[entry], rate_of[entry]
                if rank[at(to)] < block:
                    source[entry], leaving = to, leaving + rate
                elif rank[at(to)] == block:
                    source[entry], column = zero, 0
                    while order[at(start + column)] != to:
                        column += 1
                    rates[at(i), at(column)] += rate
                else:
                    if cut_at[to] == NONE:
                        cuts[found], cut_at[to], wanted[to] = to, found, True
                        found += 1
                    source[entry], leaving = size + cut_at[to], leaving + rate
                entry += at(1)
            rates[at(i), at(width)], i = leaving, i + 1
        _invert(rates, width, inverse, corner[at(block)])
    # Backward: a block is needed if it holds a cut, or a state that a needed block leads to.
    needed, last = np.empty(count, np.int32), count
    for block in range(count - 1, -1, -1):
        start, stop = ends[at(block)], ends[at(block + 1)]
        place = start
        while place < stop and not wanted[at(order[at(place)])]:
            place += 1
        if place < stop:
            last -= 1
            needed[at(last)] = block
            while start < stop:
                state, start = at(order[at(start)]), start + 1
                entry, end = at(first[state]), at(first[state + at(1)])
                while entry < end:
                    wanted[at(source[entry])] = True
                    entry += at(1)
    return source, inverse, cuts[:found].copy(), needed[last:]


@kernel
def inverse_of(rates: Floats) -> Floats:
    """Return the expected time in state j of a block, per entry at state i, as a matrix [i, j].

    `rates` has the rates between the states, and a last column with the rate of leaving the block.
    It is written over.
    """
    width = len(rates)
    inverse = np.empty(width * width)
    _invert(rates, width, inverse, 0)
    return inverse.reshape(width, width)


@inline
def _invert(rates: Floats, width: int, inverse: Floats, corner: int) -> None:
    """Write the matrix of `inverse_of`, for `width` states, into `inverse` from `corner` on.

    This is the elimination of Grassmann, Taksar and Heyman, which has no subtraction.
    """
    if width == 2:  # The paper's two phases. This is the loop below, written out.
        there, back, out, other_out = rates[0, 1], rates[1, 0], rates[0, 2], rates[1, 2]
        determinant = out * other_out + out * back + there * other_out
        if determinant > 1e-200:
            scale = 1.0 / determinant
            inverse[at(corner)], inverse[at(corner + 1)] = (back + other_out) * scale, there * scale
            inverse[at(corner + 2)], inverse[at(corner + 3)] = back * scale, (there + out) * scale
            return
    for i in range(width):
        for j in range(width):
            inverse[corner + i * width + j] = i == j
    for k in range(width):
        pivot = 0.0
        for j in range(k + 1, width + 1):
            pivot += rates[k, j]
        # Only a root that has no event cannot be left. Any time there gives it the same gain.
        scale = 1.0 / pivot if pivot > 0.0 else 1.0
        for j in range(k + 1, width + 1):
            rates[k, j] *= scale
        for j in range(k + 1):
            inverse[corner + k * width + j] *= scale
        for i in range(width):
            if i != k and rates[i, k] > 0.0:
                for j in range(k + 1, width + 1):
                    rates[i, j] += rates[i, k] * rates[k, j]
                for j in range(k + 1):
                    inverse[corner + i * width + j] += rates[i, k] * inverse[corner + k * width + j]


@kernel
def value_pass(
    chain: SparseChain,
    blocks: Blocks,
    splitting: Splitting,
    chosen: Indices,
    costs: Floats,
    gains: Floats,
    group: Indices,
    held: Floats,
) -> None:
    """Solve 0 = cost − gain + Σ rate · (W(to) − W) in the `chosen` blocks, and put W in `held`.

    `held` must already have W at the cuts. `costs` are cost rates by state, and are all 0 if the
    array is empty. A state's gain is `gains[group[state]]`, or the only gain.
    """
    (first, _, rate, _), (order, ends, _, corners) = chain, blocks
    sums, source, inverse = np.empty(_LARGEST_BLOCK), splitting.source, splitting.inverse
    several = len(gains) > 1

    def total_at(state: int) -> float:
        # cost − gain + Σ rate · W(to), over the transitions that leave the state's block.
        total = (costs[state] if len(costs) else 0.0) - gains[at(group[state] if several else 0)]
        entry, end = at(first[state]), at(first[state + at(1)])
        while entry < end:  # A range would be unrolled, which is slower for so few terms.
            total += rate[entry] * held[at(source[entry])]
            entry += at(1)
        return total  # type: ignore[no-any-return]

    for index in range(len(chosen)):
        block = at(chosen[index])
        start, corner = ends[block], corners[block]
        width = ends[block + at(1)] - start
        if width == 2:
            state, partner = at(order[at(start)]), at(order[at(start + 1)])
            one, other = total_at(state), total_at(partner)
            held[state] = inverse[at(corner)] * one + inverse[at(corner + 1)] * other
            held[partner] = inverse[at(corner + 2)] * one + inverse[at(corner + 3)] * other
            continue
        for i in range(width):
            sums[at(i)] = total_at(at(order[at(start + i)]))
        for i in range(width):
            total = 0.0
            for j in range(width):
                total += inverse[at(corner + i * width + j)] * sums[at(j)]
            held[at(order[at(start + i)])] = total


@kernel
def time_pass(chain: SparseChain, blocks: Blocks, splitting: Splitting, held: Floats) -> None:
    """Do the transpose of `value_pass`: turn entries into each state into the time spent there.

    Both are in the states' places of `held`. The transitions that then reach a cut are counted in
    the cut's own place.
    """
    entries = np.empty(_LARGEST_BLOCK)
    for block in splitting.needed[::-1]:
        start, width = blocks.ends[block], blocks.ends[block + 1] - blocks.ends[block]
        for i in range(width):
            entries[i] = held[blocks.order[start + i]]
        for j in range(width):
            time, state = 0.0, blocks.order[start + j]
            for i in range(width):
                time += entries[i] * splitting.inverse[blocks.corner[block] + i * width + j]
            held[state] = time
            for entry in range(chain.first[state], chain.first[state + 1]):
                held[splitting.source[entry]] += time * chain.rate[entry]

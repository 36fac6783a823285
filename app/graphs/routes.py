"""Routes for a diagram's arrows: level and upright lines that pass between the boxes.

The page is a fine grid in two layers, one for moving across and one for moving up, so a bend is a
change of layer. Each arrow takes the cheapest path that is left, by Dijkstra's method.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from qrgap.ctmc.numerics.arithmetic import Floats

# The costs of a bend, and of a cell in each situation. An ordinary cell costs 1.
_BEND, _CROSSING, _BESIDE_A_LINE, _NEAR_A_BOX, _ALONG_A_BOX = 5.0, 7.0, 0.7, 1.6, 12.0
_SHARED, _ON_ANOTHER_LINE, _THROUGH_A_BOX = 0.6, 200.0, 1e4
_ACROSS, _UP = 0, 1
_FREE = -1


class Rectangle(NamedTuple):
    """The cells of the grid that a box covers."""

    left: int
    bottom: int
    width: int
    height: int

    def cells(self, wider: int = 0, taller: int = 0) -> tuple[slice, slice]:
        """Return the index of its cells by [x, y], with a margin on each side."""
        return (
            slice(self.left - wider, self.left + self.width + wider),
            slice(self.bottom - taller, self.bottom + self.height + taller),
        )

    @property
    def centre(self) -> tuple[int, int]:
        return self.left + self.width // 2, self.bottom + self.height // 2


class Router:
    """Routes arrows one at a time, on a grid of `size` cells with a margin around the `boxes`."""

    def __init__(self, size: tuple[int, int], boxes: Sequence[Rectangle]) -> None:
        self._boxes, self._shape = boxes, (2, *size)
        self._bundle = np.full(self._shape, _FREE)  # Of the line that runs through each cell.
        self._fixed_costs = np.ones(self._shape)
        self._is_in_a_box = np.zeros(size, np.bool_)
        for box in boxes:
            self._fixed_costs[_ACROSS][box.cells(0, 2)] = _NEAR_A_BOX
            self._fixed_costs[_UP][box.cells(2, 0)] = _NEAR_A_BOX
        for box in boxes:
            # An arrow meets a box squarely, away from its corners, and with room for a head.
            self._fixed_costs[_ACROSS][box.cells(0, 1)] = _ALONG_A_BOX
            self._fixed_costs[_UP][box.cells(1, 0)] = _ALONG_A_BOX
            for edge in (box.bottom, box.bottom + box.height - 1):
                self._fixed_costs[_ACROSS, box.cells(1)[0], edge] = _ALONG_A_BOX
            for edge in (
                box.left,
                box.left + 1,
                box.left + box.width - 2,
                box.left + box.width - 1,
            ):
                self._fixed_costs[_UP, edge, box.cells(0, 1)[1]] = _ALONG_A_BOX
            self._is_in_a_box[box.cells()] = True
        nodes = np.arange(np.prod(self._shape)).reshape(self._shape)
        firsts = nodes[_ACROSS, :-1], nodes[_UP, :, :-1], nodes[_ACROSS]
        seconds = nodes[_ACROSS, 1:], nodes[_UP, :, 1:], nodes[_UP]
        one, other = (np.concatenate(each, axis=None) for each in (firsts, seconds))
        ends = np.concatenate([one, other]), np.concatenate([other, one])
        self._steps = csr_matrix((np.ones(len(ends[0])), ends))
        sources = np.repeat(nodes.ravel(), np.diff(self._steps.indptr))
        is_bend = abs(sources - self._steps.indices) == nodes[_ACROSS].size
        is_outside = ~np.tile(self._is_in_a_box.ravel(), 2)[sources]
        self._bend_costs = _BEND * (is_bend & is_outside)

    def _cell_costs(self, source: Rectangle, target: Rectangle, bundle: int) -> Floats:
        """Return what each cell costs a new line of `bundle`, by [layer, x, y]."""
        is_others = (self._bundle != _FREE) & (self._bundle != bundle)
        costs: Floats = self._fixed_costs + _ON_ANOTHER_LINE * is_others
        costs += _CROSSING * is_others[::-1]
        for shift in (-1, 1):
            costs[_ACROSS] += _BESIDE_A_LINE * np.roll(is_others[_ACROSS], shift, axis=1)
            costs[_UP] += _BESIDE_A_LINE * np.roll(is_others[_UP], shift, axis=0)
        costs[self._bundle == bundle] = _SHARED
        costs[:, self._is_in_a_box] = _THROUGH_A_BOX
        for box in (source, target):
            costs[(slice(None), *box.cells())] = _SHARED
        return costs

    def route(self, source: int, target: int, bundle: int) -> Floats:
        """Return the corners of a line from the edge of one box to that of another, in cells.

        Lines with the same `bundle` may join, so they must have the same target and look.
        """
        start, end = self._boxes[source], self._boxes[target]
        costs = self._cell_costs(start, end, bundle).ravel()
        self._steps.data = costs[self._steps.indices] + self._bend_costs
        first, last = (
            int(np.ravel_multi_index((_UP, *box.centre), self._shape)) for box in (start, end)
        )
        previous = dijkstra(self._steps, indices=first, return_predecessors=True)[1]
        path = [last]
        while path[-1] != first:
            path.append(previous[path[-1]])
        layer, x, y = np.unravel_index(path[::-1], self._shape)
        outside = np.flatnonzero(~self._is_in_a_box[x, y])
        self._bundle[layer[outside], x[outside], y[outside]] = bundle
        centres = np.column_stack([x, y]) + 0.5
        bends = outside[layer[outside] != layer[outside - 1]]
        leaving = (centres[outside[0] - 1] + centres[outside[0]]) / 2
        arriving = (centres[outside[-1]] + centres[outside[-1] + 1]) / 2
        return np.vstack([leaving, centres[bends], arriving])

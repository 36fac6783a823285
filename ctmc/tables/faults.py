"""Faults in a system's tables. They are kept until it is known which states count."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import LARGEST_NUMBER
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.grid import RealStates, States


class Faults:
    """The faults found so far, each with the cells at which it lies."""

    def __init__(self) -> None:
        self._found: list[tuple[Indices, Callable[[int], str]]] = []

    def add(self, states: States, faulty: Flags, message: Callable[[Any], str]) -> None:
        """Note a fault. `message` takes the index in `states` of one that has it."""
        if faulty.any():
            where = np.flatnonzero(faulty)
            self._found.append((states._cells[where], lambda which: message(where[which])))

    def amounts(self, place: str, function: Any, states: States) -> Floats:
        """Return a rate or a cost for each state, with 0 in place of a faulty one."""
        found = calls.numbers(place, function, states).astype(np.float64)
        if callable(function) and states._grid.description.own_ranges:
            self._check_wrapping(place, function, states, found)
        if not len(found) or (found.min() >= 0 and found.max() <= LARGEST_NUMBER):
            return found
        faulty = ~((found >= 0) & (found <= LARGEST_NUMBER))
        self.add(
            states,
            faulty,
            lambda at: (
                f"{place} is {found[at]} at {states._text(at)}. "
                f"Make it a number from 0 to {LARGEST_NUMBER:g} there."
            ),
        )
        return np.where(faulty, 0.0, found)

    def _check_wrapping(self, place: str, function: Any, states: States, found: Floats) -> None:
        """Note where numpy's whole numbers overflowed in silence, as in 4 ** s.n."""
        try:
            real = calls.column(
                place, calls.quietly(function, RealStates(states._grid, states._cells)), states
            )
        except Exception:  # It needs whole numbers, as an index does.
            return
        with np.errstate(all="ignore"):
            differs = (found != real) & ~(np.abs(found - real) <= 1e-6 * np.abs(found))
        self.add(
            states,
            differs & ~np.isnan(real) & np.isfinite(found),
            lambda at: (
                f"{place} is {found[at]:.12g} at {states._text(at)}, but {real[at]:.12g} if the "
                "variables are floats. Whole numbers overflow and cut off fractions, so compute "
                "with floats, as in 4.0 ** s.n."
            ),
        )

    def check(self, matters: Callable[[Indices], Flags] | None = None) -> None:
        """Raise the first fault that lies in a cell that matters. By default all do."""
        for cells, message in self._found:
            if (chosen := np.ones(1, bool) if matters is None else matters(cells)).any():
                raise InputError(message(int(chosen.argmax())))

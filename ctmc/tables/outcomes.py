"""The outcomes of an event's draws, set out beside the states in which the event happens.

A *draw* is a random whole number that comes with an event, such as a period's demand. Its *law*
gives its values and their probabilities, and may depend on one variable of the state.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from qrgap.ctmc.draws import Draw
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.system import Event
from qrgap.ctmc.tables.grid import Column, Grid, States


class _RepeatedStates(States):
    """Some states, once for each outcome. Copying a column is quicker than computing it again."""

    _once: States

    def __init__(self, once: States, times: int, drawn: dict[str, Integers]) -> None:
        super().__init__(once._grid, np.tile(once._cells, times), drawn=drawn)
        vars(self)["_once"] = once

    def _column(self, name: str) -> Column:
        if name in self._drawn:
            return self._drawn[name]
        return np.tile(self._once[name], len(self) // len(self._once))

    @property
    def _distinct(self) -> States:
        return self._once

    def _ignores_draws(self, result: object) -> bool:
        """Return whether a function's `result` is a constant or a variable, which no draw moves."""
        is_a_variable = any(result is vars(self).get(name) for name in self._grid.ranges)
        return is_a_variable or isinstance(result, Real)

    def _part(self, chosen: Integers | slice) -> States:
        return States(self._grid, self._cells, drawn=self._drawn)._part(chosen)


class _LawTable:
    """A draw's values and probabilities, indexed [outcome, position of its variable].

    A law with fewer values than the others repeats its last value, with the probability 0.
    """

    def __init__(self, draw: Draw, grid: Grid) -> None:
        self.variable = draw.variable
        keys = [0] if draw.variable is None else grid.ranges[draw.variable]
        self.values = np.empty((draw.outcomes, len(keys)), np.int64)
        self.probabilities = np.zeros((draw.outcomes, len(keys)))
        for position, key in enumerate(keys):
            law = draw.laws[key]
            self.values[:, position] = law.values[-1]
            self.values[: len(law.values), position] = law.values
            self.probabilities[: len(law.values), position] = law.probabilities

    def in_states(self, states: States) -> tuple[Integers, Floats]:
        """Return the values and probabilities by [outcome, state], or with one column for all."""
        if self.variable is None:
            return self.values, self.probabilities
        positions = states._grid.positions(self.variable, states._cells)
        return self.values.take(positions, axis=1), self.probabilities.take(positions, axis=1)


class Outcomes:
    """Every combination of the values of an event's draws. With no draws there is one."""

    def __init__(self, event: Event, grid: Grid) -> None:
        self._tables = {name: _LawTable(draw, grid) for name, draw in event.draws.items()}
        self._shape = tuple(len(table.values) for table in self._tables.values())
        self.count = math.prod(self._shape)

    def of(self, states: States) -> tuple[States, Floats | float]:
        """Return `states` once for each outcome, and the probabilities by [outcome, state]."""
        if not self._tables:
            return states, 1.0
        drawn = {}
        probabilities: Any = 1.0
        for axis, (name, table) in enumerate(self._tables.items()):
            values, chances = table.in_states(states)
            shape = [*[1] * len(self._shape), -1]
            shape[axis] = len(values)
            drawn[name] = np.broadcast_to(
                values.reshape(shape), (*self._shape, len(states))
            ).ravel()
            probabilities = probabilities * chances.reshape(shape)
        return _RepeatedStates(states, self.count, drawn), probabilities.reshape(self.count, -1)

"""A number for each state, by name."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats, Numbers, to_floats
from qrgap.ctmc.systems.model import Model


def _level(stock: Any) -> int:
    # A range finds an int at once, and anything else by a search.
    if int(stock) != stock:
        raise ValueError(stock)
    return int(stock)


class StateValues(Mapping[tuple[int, str], float]):
    """A read-only mapping from (stock, phase name) to a number, backed by an array.

    Attributes
    ----------
    stocks : range
        From the lowest stock that may rest to the highest one covered.
    phases : tuple of str
        The names of the phases.
    array : ndarray
        The numbers, with a row for each of `stocks` and a column for each of `phases`.
    """

    def __init__(self, model: Model, by_level: Numbers) -> None:
        lowest = 0 if model.allow_empty else 1
        self.array: Floats = to_floats(by_level[1:])
        self.array.flags.writeable = False
        self.stocks = range(lowest, lowest + len(self.array))
        self.phases = model.phase_names

    def __getitem__(self, state: tuple[int, str]) -> float:
        try:
            stock, phase = state
            return float(self.array[self.stocks.index(_level(stock)), self.phases.index(phase)])
        except (TypeError, ValueError, OverflowError):
            raise KeyError(state) from None

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return itertools.product(self.stocks, self.phases)

    def __len__(self) -> int:
        return self.array.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.array, dtype) if copy else np.asarray(self.array, dtype)

    def __repr__(self) -> str:
        return f"<values for stock {self.stocks[0]} to {self.stocks[-1]} in phases {self.phases}>"

"""A tick of the clock in each resting state, as both explicit forms have it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.tables.arrays import Tables


def by_row(tables: Tables, amounts: Floats) -> Floats:
    """Return the sum over each row's transitions, off the rim."""
    found = np.bincount(_sources(tables), amounts[: len(tables.points)], tables.size)
    return found.astype(np.float64)


def _sources(tables: Tables) -> Integers:
    return np.arange(tables.size).repeat(np.diff(tables.rows.first[: tables.size + 1]))


def ticks(tables: Tables, clock: Floats, after: Integers, states: int) -> tuple[Any, Floats]:
    """Return each row's probabilities and cost per tick, given the rate of its clock.

    Transition k leads to the explicit state `after[k]`. An idle tick in row r leads to state r.
    """
    rows, source, resting = tables.rows, _sources(tables), np.arange(tables.size)
    chance = rows.rate[: len(source)] / clock[source]
    where = np.concatenate([source, resting]), np.concatenate([after, resting])
    entries = np.concatenate([chance, 1 - by_row(tables, chance)])
    paid = by_row(tables, rows.rate * rows.cost) if len(rows.cost) else 0.0
    moves = sparse.csr_matrix((entries, where), shape=(tables.size, states))
    return moves, (rows.cost_rate[: tables.size] + paid) / clock

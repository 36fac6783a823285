"""The orders of a policy that is asked state by state, in the states that it reaches.

The events, the states that a function is shown, and the search from stock 1 are all restated here.
So a solver that showed a function the wrong state would disagree with the simulator.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.tables.grid import Columns
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.states import StatePolicy
from qrgap.validation.simulation import order_table as table
from qrgap.validation.simulation.order_table import EVENTS, SUPPLIERS, OrderTable

_FIRST_STOCK = 1


class _Points(NamedTuple):
    """Each event that can happen at rest, and the state just after it."""

    source: Integers  # The number of the resting state.
    event: Integers
    phase: Integers
    stock: Integers


class _Shown(SimpleNamespace):
    """States as a function sees them."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __len__(self) -> int:
        return len(self.phase)


def _points(model: Model, recurrent: list[int], top: int) -> _Points:
    phases, stock = model.all_phases, np.arange(0 if model.allow_empty else 1, top + 1)
    parts = []
    for index in recurrent:
        phase = phases[index]
        ways = [(table.DEMAND, index, stock, 1)] * (model.demand_in(phase) > 0)
        ways += [(table.EXPIRY, index, stock[stock > 0], 1)] * (model.expiry_rate > 0)
        for to in (model.phase_names.index(name) for name, rate in phase.rates.items() if rate):
            recovers = phases[to].available and not phase.available
            ways.append((table.RECOVERY if recovers else table.CHANGE, to, stock, 0))
        for event, to, before, fall in ways:
            parts.append(np.broadcast_arrays(index * (top + 1) + before, event, to, before - fall))
    return _Points(*np.concatenate(parts, axis=1))


def _from_function(model: Model, policy: FunctionPolicy, points: _Points) -> Floats:
    states = {
        "stock": points.stock.copy(),
        "phase": np.array(model.phase_names)[points.phase],
        "available": _available(model)[points.phase],
        "event": np.array(EVENTS)[points.event],
        "recovered": points.event == table.RECOVERY,
        "primary_in_transit": np.zeros_like(points.stock),
        "secondary_in_transit": np.zeros_like(points.stock),
        "position": points.stock.copy(),
    }
    return call(policy, states)


def call(policy: FunctionPolicy, columns: Columns, actions: tuple[str, ...] = SUPPLIERS) -> Floats:
    """Return what the function gives, by state and action."""
    states = _Shown(**columns)
    top = max(column.max() for name, column in columns.items() if name.endswith("stock"))
    try:
        with np.errstate(all="ignore"):
            given = policy.function(states, **policy.parameters)
        units = [np.broadcast_to(given.get(name, 0), len(states)) for name in actions]
        return np.column_stack(units).astype(np.float64)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The policy fails with {shown(repr(error))} on stocks up to {top:,}. "
            "Make it work for every state that it is given."
        ) from error


def numbers(column: NDArray[Any], names: tuple[str, ...]) -> Integers:
    """Return a column of names as their places in `names`."""
    if column.dtype.kind != "U":
        return column
    found, places = np.unique(column, return_inverse=True)
    return np.array([names.index(name) for name in found.tolist()], np.int64)[places]


def _from_rows(model: Model, policy: StatePolicy, points: _Points, top: int) -> Floats:
    phase, stock = numbers(policy.states["phase"], model.phase_names), policy.states["stock"]
    phases = len(model.all_phases)
    inside = (stock >= -1) & (stock <= top) & (phase >= 0) & (phase < phases)
    event: Any = slice(None) if policy.events is None else numbers(policy.events, EVENTS)[inside]
    units = np.zeros((len(EVENTS), phases, top + 2, len(SUPPLIERS)))
    for name, column in policy.actions.items():
        units[event, phase[inside], stock[inside] + 1, SUPPLIERS.index(name)] = column[inside]
    return units[points.event, points.phase, points.stock + 1]


def _available(model: Model) -> Flags:
    return np.array([phase.available for phase in model.all_phases])


def _is_legal(model: Model, points: _Points, units: Floats) -> Flags:
    after = points.stock + units.sum(axis=1)
    legal = (np.isfinite(units) & (units >= 0) & (units == np.floor(units))).all(axis=1)
    legal &= _available(model)[points.phase] | (units[:, table.PRIMARY] == 0)
    legal &= (after >= (0 if model.allow_empty else 1)) & (after <= (model.capacity or np.inf))
    return np.asarray(legal)


def _reached(sources: Integers, targets: Integers, starts: Integers, size: int) -> Flags:
    """Return which of `size` states can be reached from `starts` along the given moves."""
    from scipy.sparse import csgraph, csr_matrix

    ends = np.append(sources, np.full(len(starts), size)), np.append(targets, starts)
    graph = csr_matrix((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, np.bool_)
    reached[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]


def asked_orders(
    model: Model, policy: FunctionPolicy | StatePolicy, recurrent: list[int]
) -> OrderTable:
    """Return the orders of a policy that fits `model`, on a box that it never leaves."""
    phases, top = len(model.all_phases), _FIRST_STOCK
    while True:
        points = _points(model, recurrent, top)
        if isinstance(policy, FunctionPolicy):
            units = _from_function(model, policy, points)
        else:
            units = _from_rows(model, policy, points, top)
        with np.errstate(all="ignore"):
            legal, after = _is_legal(model, points, units), points.stock + units.sum(axis=1)
        inside = legal & (after <= top)
        targets = points.phase[inside] * (top + 1) + after[inside].astype(np.int64)
        starts = np.array(recurrent) * (top + 1) + _FIRST_STOCK
        met = _reached(points.source[inside], targets, starts, phases * (top + 1))[points.source]
        if (faults := np.flatnonzero(met & ~legal)).size:
            _, event, phase, stock = (int(column[faults[0]]) for column in points)
            raise InputError(
                f"The policy's orders are illegal at stock {stock} in phase "
                f"{shown(model.phase_names[phase])} after {shown(EVENTS[event])}. Make it give "
                "the same answer each time that it is asked."
            )
        if inside[met].all():
            break
        needed = int(after[met].max())
        check_states(needed, phases, "The policy")
        # A policy may climb by a unit at a time, and each round asks it everywhere.
        top = max(needed, min(top + top // 4, model.capacity or 2 * top))
    box = table.box_of(phases, top)
    orders = table.no_orders(box, len(EVENTS))
    orders[points.event[met], points.phase[met], points.stock[met] + 1] = units[met]
    return table.packed(box, orders, list(range(len(EVENTS))), _FIRST_STOCK, recurrent)

"""The simulator's event loop. It restates the model's events, and uses nothing of `ctmc`'s.

Three clocks race: the next demand, the next expiry, and the end of the supplier's stay. The first
two each hold a unit exponential, which runs down at the current rate, so a change of rate needs no
new draw. Each clock has its own stream of random numbers. So every policy run from one seed meets
the same outages and the same demands.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import kernel
from qrgap.ctmc.systems.model import Model
from qrgap.validation.simulation.order_table import (
    CHANGE,
    DEMAND,
    EVENTS,
    EXPIRY,
    PHASE,
    PRIMARY,
    RECOVERY,
    SECONDARY,
    START,
    STOCK,
    OrderTable,
)
from qrgap.validation.simulation.supplier import Supplier

_END_OF_SLICE = len(EVENTS)
# The columns of a run's totals.
STOCK_TIME, EXPIRED, PRIMARY_ORDERS, SECONDARY_ORDERS, SECONDARY_UNITS = range(5)
# The loop returns to Python when a stream runs dry, so this also bounds the wait for Ctrl-C.
_BLOCK = 2**15


class Run(NamedTuple):
    """What happened in equal slices of time."""

    totals: Floats  # By slice and column.
    entries: Integers  # Into each phase.
    events: int
    path: Floats  # Rows of time, event, phase, stock, and the units from each supplier.


class _World(NamedTuple):
    demand: Floats
    available: Flags
    expiry: float
    lowest: int
    slice_length: float


@kernel
def _advance(
    world: _World,
    orders: OrderTable,
    draws: tuple[Floats, Floats, Floats],
    phases: Integers,
    used: Integers,
    clocks: Floats,
    state: Integers,
    run: Run,
) -> None:
    """Handle events until a stream of `draws` is used up or the last slice ends."""
    demands, expiries, stays = draws
    totals, entries, path = run.totals, run.entries, run.path
    units, layers, strides, rates = orders.units, orders.layers, orders.strides, world.demand
    d, e, s = used[0], used[1], used[2]
    to_demand, to_expiry, to_change, elapsed = clocks[0], clocks[1], clocks[2], clocks[3]
    stock, phase, now, count = state[0], state[1], state[2], state[3]
    while d < len(demands) and e < len(expiries) and s < len(stays) and now < len(totals):
        event, wait = _END_OF_SLICE, world.slice_length - elapsed
        demand_rate, expiry_rate = rates[phase], world.expiry * stock
        if count == 0:
            event, wait = START, 0.0
        if to_change < wait:
            event, wait = CHANGE, to_change
        if to_demand < demand_rate * wait and demand_rate > 0:
            event, wait = DEMAND, to_demand / demand_rate
        if to_expiry < expiry_rate * wait and expiry_rate > 0:
            event, wait = EXPIRY, to_expiry / expiry_rate
        totals[now, STOCK_TIME] += stock * wait
        to_demand -= demand_rate * wait
        to_expiry -= expiry_rate * wait
        to_change -= wait
        elapsed += wait

        if event == DEMAND:
            stock -= 1
            to_demand, d = demands[d], d + 1
        elif event == EXPIRY:
            stock -= 1
            totals[now, EXPIRED] += 1
            to_expiry, e = expiries[e], e + 1
        elif event == CHANGE:
            if world.available[phases[s]] and not world.available[phase]:
                event = RECOVERY
            phase, to_change, s = phases[s], stays[s], s + 1
            entries[phase] += 1
        elif event == _END_OF_SLICE:  # No event of the model, so nothing may be ordered.
            now, elapsed = now + 1, 0.0
            continue

        layer, cell = layers[event], orders.origin + phase * strides[PHASE] + stock * strides[STOCK]
        primary, secondary = units[layer, cell, PRIMARY], units[layer, cell, SECONDARY]
        if primary:
            totals[now, PRIMARY_ORDERS] += 1
            stock += primary
        if secondary:
            totals[now, SECONDARY_ORDERS] += 1
            totals[now, SECONDARY_UNITS] += secondary
            stock += secondary
        # Only the start can need the floor, in a phase where stock cannot fall and has no order.
        stock = max(stock, world.lowest)
        if count < len(path):
            path[count, 0] = now * world.slice_length + elapsed
            path[count, 1], path[count, 2], path[count, 3] = event, phase, stock
            path[count, 4], path[count, 5] = primary, secondary
        count += 1
    used[0], used[1], used[2] = d, e, s
    clocks[0], clocks[1], clocks[2], clocks[3] = to_demand, to_expiry, to_change, elapsed
    state[0], state[1], state[2], state[3] = stock, phase, now, count


def run_policy(
    model: Model,
    supplier: Supplier,
    orders: OrderTable,
    seed: int,
    slices: int,
    slice_length: float,
    path_rows: int,
    report: Callable[[float], None],
) -> Run:
    """Run from the policy's first stock, and `report` the share that is done after each chunk."""
    world = _World(
        np.array([model.demand_in(phase) for phase in model.all_phases]),
        np.array([phase.available for phase in model.all_phases]),
        model.expiry_rate,
        0 if model.allow_empty else 1,
        slice_length,
    )
    *seeds, supplier_seed = np.random.SeedSequence(seed).spawn(3)
    streams, history = [np.random.default_rng(s) for s in seeds], supplier.history(supplier_seed)
    demands, expiries = (stream.standard_exponential(_BLOCK) for stream in streams)
    phases, stays = next(history)
    if len(stays) == 1:  # The one stay never ends, so its successor is never used.
        phases, stays = phases.repeat(2), stays.repeat(2)
    used, state = np.ones(3, np.int64), np.array([orders.first_stock, phases[0], 0, 0], np.int64)
    clocks = np.array([demands[0], expiries[0], stays[0], 0.0])
    entries = np.zeros(len(world.demand), np.int64)
    run = Run(np.zeros((slices, 5)), entries, 0, np.zeros((path_rows, 6)))
    while state[2] < slices:
        _advance(world, orders, (demands, expiries, stays), phases, used, clocks, state, run)
        for index, block in enumerate((demands, expiries)):
            if used[index] == _BLOCK:
                streams[index].standard_exponential(out=block)
                used[index] = 0
        if used[2] == len(stays):
            (phases, stays), used[2] = next(history), 0
        report(float(state[2] + clocks[3] / slice_length) / slices)
    return run._replace(events=int(state[3]) - 1, path=run.path[: state[3]])

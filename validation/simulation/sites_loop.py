"""The event loop for several sites. It restates them from their keys, with nothing of `ctmc`'s.

Demands come in one stream for the whole network, and a second number says whose each is. So every
policy run from one seed meets the same demands at each site. Expiries are drawn likewise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.systems.network import Network
from qrgap.validation.simulation.answers import UNASKED, Pages, slot_of
from qrgap.validation.simulation.event_loop import (
    EXPIRED,
    PRIMARY_ORDERS,
    SECONDARY_ORDERS,
    SECONDARY_UNITS,
    STOCK_TIME,
    Run,
)
from qrgap.validation.simulation.order_table import CHANGE, DEMAND, EXPIRY, RECOVERY, START
from qrgap.validation.simulation.sharing import share
from qrgap.validation.simulation.sites_policies import Plays, SitesPolicy
from qrgap.validation.simulation.supplier import Supplier

# A run's totals have the columns of `event_loop` for each site, and then these two.
PER_SITE, TRANSFERS, TRANSFER_UNITS = SECONDARY_UNITS + 1, -2, -1
_NONE, _END_OF_SLICE = -1, -2
_PAUSED, _ASKS, _ILLEGAL = range(3)  # Why the loop returns.
_DEMANDS, _EXPIRIES, _STAYS = range(3)
_BLOCK = 2**15


class _World(NamedTuple):
    demand: Floats  # This and the next two are by site.
    expiry: Floats
    capacity: Integers
    available: Flags  # By phase.
    slice_length: float


_STATE = np.dtype(
    [(name, np.float64) for name in ("to_demand", "to_expiry", "to_change", "elapsed")]
    + [(name, np.int64) for name in ("phase", "now", "count", "slot")]
    + [(name, np.int64) for name in ("event", "site")]  # The event that awaits its decision.
)


@inline
def _pick(weights: Floats, point: float) -> int:
    """Return the site in whose stretch `point` falls, with the weights laid end to end."""
    chosen = 0
    for site in range(len(weights)):
        if weights[site] > 0 and point >= 0:
            chosen, point = site, point - weights[site]
    return chosen


@kernel
def _act(world: _World, up: bool, units: Integers, stocks: Integers, totals: Floats) -> bool:
    """Place the orders and then make the transfers. Return whether all of it was legal."""
    count, legal = len(stocks), True
    for site in range(count):
        primary, secondary = units[2 * site], units[2 * site + 1]
        stocks[site] += primary + secondary
        legal &= min(primary, secondary) >= 0 and (up or primary == 0)
        legal &= stocks[site] <= world.capacity[site]
        totals[PER_SITE * site + PRIMARY_ORDERS] += primary > 0
        totals[PER_SITE * site + SECONDARY_ORDERS] += secondary > 0
        totals[PER_SITE * site + SECONDARY_UNITS] += secondary
    action = 2 * count
    for giver in range(count):
        for taker in range(count):
            if giver != taker:
                moved, action = units[action], action + 1
                stocks[giver] -= moved
                stocks[taker] += moved
                legal &= min(moved, stocks[giver]) >= 0 and stocks[taker] <= world.capacity[taker]
                totals[TRANSFERS] += moved > 0
                totals[TRANSFER_UNITS] += moved
    return legal


@kernel
def _advance(
    world: _World,
    policy: tuple[Integers, Pages, int],
    draws: tuple[Floats, Floats, Floats, Integers],
    used: Integers,
    states: tuple[np.ndarray, Integers, Integers, Integers, Floats],
    run: Run,
) -> int:
    """Handle events until Python is needed or the last slice ends, and return the reason."""
    (rule, (slots, keys, answers), bits), (demands, expiries, stays, phases) = policy, draws
    state, stocks, key, units, expiring = states
    s, totals, path, count = state[0], run.totals, run.path, len(stocks)
    demand_rate = 0.0
    for site in range(count):
        demand_rate += world.demand[site]
    while s.now < len(totals) and used[_STAYS] < len(stays):
        if max(used[_DEMANDS], used[_EXPIRIES]) == _BLOCK:
            break
        if s.event == _NONE:
            event, wait, expiry_rate = _END_OF_SLICE, world.slice_length - s.elapsed, 0.0
            for site in range(count):
                expiring[site] = world.expiry[site] * stocks[site]
                expiry_rate += expiring[site]
            if s.to_change < wait:
                event, wait = CHANGE, s.to_change
            if s.to_demand < demand_rate * wait:
                event, wait = DEMAND, s.to_demand / demand_rate
            if s.to_expiry < expiry_rate * wait and expiry_rate > 0:
                event, wait = EXPIRY, s.to_expiry / expiry_rate
            for site in range(count):
                totals[s.now, PER_SITE * site + STOCK_TIME] += stocks[site] * wait
            s.to_demand -= demand_rate * wait
            s.to_expiry -= expiry_rate * wait
            s.to_change -= wait
            s.elapsed += wait
            s.site = 0
            if event == _END_OF_SLICE:  # No event of the model, so nothing may be ordered.
                s.now, s.elapsed = s.now + 1, 0.0
                continue
            if event == DEMAND:
                s.to_demand = demands[used[_DEMANDS], 0]
                s.site = _pick(world.demand, demands[used[_DEMANDS], 1] * demand_rate)
                used[_DEMANDS] += 1
                stocks[s.site] -= 1
            elif event == EXPIRY:
                s.to_expiry = expiries[used[_EXPIRIES], 0]
                s.site = _pick(expiring, expiries[used[_EXPIRIES], 1] * expiry_rate)
                used[_EXPIRIES] += 1
                stocks[s.site] -= 1
                totals[s.now, PER_SITE * s.site + EXPIRED] += 1
            else:
                if world.available[phases[used[_STAYS]]] and not world.available[s.phase]:
                    event = RECOVERY
                s.phase, s.to_change = phases[used[_STAYS]], stays[used[_STAYS]]
                used[_STAYS] += 1
                run.entries[s.phase] += 1
            s.event = event

        up, acts = world.available[s.phase], False
        if s.event != START and len(rule):
            share(rule, world.capacity, stocks, up, s.event == RECOVERY, units)
        elif s.event != START:
            key[0], key[1], key[2], place = s.event, s.site, s.phase, 0
            for site in range(count):
                key[3 + site] = stocks[site] >> bits
                place = (place << bits) + (stocks[site] & ((1 << bits) - 1))
            s.slot = slot_of(slots, keys, key)
            for action in range(len(units)):
                units[action] = answers[slots[s.slot], place, action]
            if units[0] == UNASKED:
                return _ASKS
        for action in range(len(units)):
            acts |= units[action] != 0
        if acts and not _act(world, up, units, stocks, totals[s.now]):
            return _ILLEGAL
        for site in range(count):
            if stocks[site] < 1:
                return _ILLEGAL
        row = s.count
        if row < len(path):
            path[row, 0] = s.now * world.slice_length + s.elapsed
            path[row, 1], path[row, 2], path[row, 3] = s.event, s.site, s.phase
            for site in range(count):
                path[row, 4 + site] = stocks[site]
            for action in range(len(units)):
                path[row, 4 + count + action] = units[action]
        s.count, s.event = s.count + 1, _NONE
    return _PAUSED


def run_sites(
    network: Network,
    supplier: Supplier,
    policy: SitesPolicy,
    seed: int,
    slices: int,
    slice_length: float,
    path_rows: int,
    report: Callable[[float], None],
) -> tuple[Run, tuple[int, ...]]:
    """Run from stock 1 at each site. Also return about the most units in each action."""
    sites, plays = list(network.models.values()), Plays(network, policy, supplier.recurrent)
    world = _World(
        np.array([site.demand_rate for site in sites], np.float64),
        np.array([site.expiry_rate for site in sites], np.float64),
        np.array([min(site.capacity or 2**60, 2**60) for site in sites], np.int64),
        np.array([phase.available for phase in network.all_phases]),
        slice_length,
    )
    seeds = np.random.SeedSequence(seed).spawn(3)
    history, rngs = supplier.history(seeds[_STAYS]), [np.random.default_rng(s) for s in seeds[:2]]
    phases, stays = next(history)
    if len(stays) == 1:  # The one stay never ends, so its successor is never used.
        phases, stays = phases.repeat(2), stays.repeat(2)
    state, count = np.zeros(1, _STATE), len(sites)
    s, stocks, key = state[0], np.ones(count, np.int64), np.zeros(3 + count, np.int64)
    s["to_demand"], s["to_expiry"] = (rng.standard_exponential() for rng in rngs)
    s["to_change"], s["phase"], s["event"] = stays[0], phases[0], START
    states = state, stocks, key, np.zeros(len(plays.largest), np.int64), np.zeros(count)
    used, blocks = np.array([_BLOCK, _BLOCK, 1], np.int64), np.empty((2, _BLOCK, 2))
    totals = np.zeros((slices, PER_SITE * count + 2))
    path = np.zeros((path_rows, 4 + count + len(plays.largest)))
    run = Run(totals, np.zeros(len(network.all_phases), np.int64), 0, path)
    while s["now"] < slices:
        for stream, rng in enumerate(rngs):
            if used[stream] == _BLOCK:
                blocks[stream].T[:] = rng.standard_exponential(_BLOCK), rng.random(_BLOCK)
                used[stream] = 0
        if used[_STAYS] == len(stays):
            (phases, stays), used[_STAYS] = next(history), 0
        draws = blocks[_DEMANDS], blocks[_EXPIRIES], stays, phases
        reason = _advance(world, (plays.rule, plays.pages, plays.bits), draws, used, states, run)
        if reason == _ILLEGAL:
            raise plays.illegal(int(s["event"]), int(s["site"]), int(s["phase"]), stocks)
        if reason == _ASKS:
            plays.learn(key, int(s["slot"]), stocks)
        else:
            report(float(s["now"] + s["elapsed"] / slice_length) / slices)
    run = run._replace(events=int(s["count"]) - 1, path=path[: s["count"]])
    return run, tuple(plays.largest.tolist())

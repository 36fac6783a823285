"""Simulating drugs that share a store, under a pooled policy.

A *store* is a room that several drugs share, and a *pooled* policy gives none a shelf of its own. A
*fall* is the loss of one unit to demand or expiry.

The policy gives each drug a reorder point and an order-up-to level in each phase of its supplier:
one pair while the store is calm, and one while it is crowded, which is when bulky orders are near.
A drug's order counts as near once its stock is down to its *alert*. A drug is *held* if its orders
have no fixed cost and its point is just below its level: at or below the level, it replaces each
unit as that goes. A *review* happens when a supplier changes phase, and when a drug that is not
held falls to its alert or its point, or runs out. That drug then orders, as far as `_lot` allows,
and each held drug tops up into the room that is left.

Nothing is decided between reviews, so the loop jumps from one to the next, and is still exact. The
time of a drug's k-th fall comes from gamma variables. Given that time, the earlier falls are
independent, so their number up to any moment is binomial. Holding is charged at its expectation
given the stocks that were drawn, and so are waste and a held drug's replacements.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.chain import stationary
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.ctmc.systems.store import Store

_LARGEST_ROOM = 2**62  # So that sums of volumes fit in 64 bits.
_WORK_PER_CALL = 1_000_000  # Steps times drugs. The time limit is checked between calls.


class Levels(NamedTuple):
    """Reorder points and levels, by drug and phase. A point below the least stock is "when out"."""

    point: Integers
    level: Integers
    fixed: Floats  # The costs of the supplier that is used.
    unit: Floats
    foresight: float  # The share of other drugs' coming orders for which room is left.


class Regimes(NamedTuple):
    """A pooled policy. The store is crowded while the drugs' loads add up to over `threshold`."""

    calm: Levels
    crowded: Levels
    loads: Floats  # By drug and phase. One counts while the stock is at most the drug's alert.
    alerts: Integers
    threshold: float


class Drugs(NamedTuple):
    """A store's numbers, by drug and phase."""

    demand: Floats
    switch: Floats  # The rates to each phase, summed up to it.
    shares: Floats  # Of time in each phase.
    expiry: Floats
    keeping: Floats  # The cost rate of a unit in stock: holding, and expected waste.
    lowest: Integers  # The least stock that a drug may have.
    volume: Integers  # The room that one unit takes.
    room: int


def drugs_of(store: Store) -> Drugs:
    """Return a store's numbers. Volumes too fine for 64 bits round up, and the room down."""
    models = [drug.model for drug in store.drugs]
    shape = len(models), max(len(model.all_phases) for model in models)
    demand, shares, switch = np.zeros(shape), np.zeros(shape), np.zeros((*shape, shape[1]))
    for i, model in enumerate(models):
        names = model.phase_names
        for e, phase in enumerate(model.all_phases):
            demand[i, e] = model.demand_in(phase)
            switch[i, e, : len(names)] = [phase.rates.get(name, 0.0) for name in names]
        recurring = list(recurring_phases(model))
        shares[i, recurring] = stationary(switch[i][np.ix_(recurring, recurring)])
    volumes, room = store.in_whole_numbers
    room = min(room, sum(v * (m.capacity or 0) for v, m in zip(volumes, store.models, strict=True)))
    grain = room // _LARGEST_ROOM + 1
    return Drugs(
        demand,
        switch.cumsum(axis=2),
        shares,
        np.array([model.expiry_rate for model in models]),
        np.array([model.holding_cost + model.expiry_rate * model.waste_cost for model in models]),
        np.array([drug.lowest for drug in store.drugs], np.int64),
        np.array([-(-volume // grain) for volume in volumes], np.int64),
        room // grain,
    )


class StoreRun(NamedTuple):
    """What a run found."""

    costs: Floats  # By slice of time and drug.
    time: float  # Less than asked for if the steps ran out.
    steps: int  # Nearly all are reviews.
    fullest: int  # The most room that was ever in use, in the unit of `Drugs.volume`.


class _DrugStates(NamedTuple):
    """Each drug's state. Its clocks count down, and so keep their precision."""

    phase: Integers
    stock: Integers
    falls_left: Integers  # Until the drug next needs attention, or 0 if none are drawn.
    to_last_fall: Floats
    to_change: Floats  # Of phase.
    coming_times: Floats  # This and the next are for `_lot` to work in.
    coming_volumes: Floats


class _Position(NamedTuple):
    """Where a run stands between two calls of its kernel, beside what `_DrugStates` holds."""

    slice: int
    slice_left: float
    time: float
    steps: int
    fullest: int
    is_crowded: bool


def run(drugs: Drugs, policy: Regimes, span: float, slices: int, most: int, seed: int) -> StoreRun:
    """Simulate `slices` slices of time, each `span` long, or until `most` steps are taken.

    One seed gives one history of outages.
    """
    outages, falls = np.random.default_rng(seed).spawn(2)
    count = len(drugs.lowest)
    phase = np.array([outages.choice(len(row), p=row) for row in drugs.shares], np.int64)
    shelves = _DrugStates(phase, drugs.lowest.copy(), np.zeros_like(phase), *np.zeros((4, count)))
    costs = np.zeros((slices, count))
    position = _Position(0, span, time=0.0, steps=0, fullest=0, is_crowded=False)
    while position.slice < slices and position.steps < most:
        check_time()
        until = min(most, position.steps + _WORK_PER_CALL // count)
        position = _run(drugs, policy, span, position, until, shelves, costs, outages, falls)
    return StoreRun(costs, position.time, position.steps, position.fullest)


@inline
def _is_crowded(policy: Regimes, shelves: _DrugStates) -> bool:
    """Return whether the loads of the drugs at or below their alerts pass the threshold."""
    load = 0.0
    for drug in range(len(shelves.stock)):
        if shelves.stock[drug] <= policy.alerts[drug]:
            load += policy.loads[drug, shelves.phase[drug]]
    return load > policy.threshold


@inline
def _is_held(levels: Levels, drug: int, phase: int) -> bool:
    """Return whether the drug replaces each unit as that goes, at no fixed cost."""
    is_free = levels.fixed[drug, phase] == 0
    return bool(is_free and levels.point[drug, phase] == levels.level[drug, phase] - 1)


@inline
def _stop(drugs: Drugs, levels: Levels, drug: int, phase: int, stock: int) -> int:
    """Return the stock at which a drug next needs attention. A held one may be there already."""
    if _is_held(levels, drug, phase):
        return int(min(stock, levels.level[drug, phase]))
    point = levels.point[drug, phase]
    return int(point if stock > point else drugs.lowest[drug] - 1)


@inline
def _lot(drugs: Drugs, levels: Levels, shelves: _DrugStates, free_room: int, drug: int) -> int:
    """Return the units that a drug which is not held orders at its review.

    The drug looks at the orders that others will want while its own lasts, if stocks fall at their
    mean rates. If these will not all fit, it takes the share of its lot that all could have.
    """
    phase, stock, volume = shelves.phase[drug], shelves.stock[drug], drugs.volume[drug]
    needed = max(0, drugs.lowest[drug] - stock)
    wanted = levels.level[drug, phase] - stock
    if stock > levels.point[drug, phase]:
        return 0
    if volume == 0:
        return int(wanted)
    fall_rate = drugs.demand[drug, phase] + drugs.expiry[drug] * levels.level[drug, phase]
    lasts = wanted / fall_rate
    room_per_time = fall_rate * volume  # That falling stocks set free.
    times, volumes, coming = shelves.coming_times, shelves.coming_volumes, 0
    for other in range(len(shelves.stock)):
        its_phase, its_stock = shelves.phase[other], shelves.stock[other]
        its_rate = drugs.demand[other, its_phase] + drugs.expiry[other] * its_stock
        stop = _stop(drugs, levels, other, its_phase, its_stock)
        if other != drug and stop < its_stock:
            room_per_time += its_rate * drugs.volume[other]
            if its_stock - stop < lasts * its_rate and not _is_held(levels, other, its_phase):
                times[coming] = (its_stock - stop) / its_rate
                volumes[coming] = float(levels.level[other, its_phase] - stop) * drugs.volume[other]
                coming += 1
    share = 1.0
    for order in range(coming):
        room = free_room + float(needed) * volume + room_per_time * times[order]
        volume_by_then = 0.0
        for earlier in range(coming):
            if times[earlier] <= times[order]:
                volume_by_then += volumes[earlier]
        fitting = room / (float(wanted) * volume + levels.foresight * volume_by_then)
        share = min(share, max(fitting, times[order] / lasts))
    units = min(int(share * wanted + 0.5), needed + max(free_room, 0) // volume)
    # A small order that is not yet needed would waste its fixed cost.
    return int(max(units, needed) if needed or 2 * units >= wanted else 0)


@inline
def _draw_falls(
    drugs: Drugs, drug: int, phase: int, stock: int, count: int, falls: np.random.Generator
) -> tuple[int, float]:
    """Return a number of falls, `count` if that many must come, and the time that they take."""
    expiry = drugs.expiry[drug]
    last_rate = drugs.demand[drug, phase] + expiry * (stock - count + 1)
    if count > 0 and last_rate > 0:
        wait = falls.standard_gamma(float(count))
        if expiry > 0:
            return count, math.log1p(wait / falls.standard_gamma(last_rate / expiry)) / expiry
        return count, wait / last_rate
    if count > 1 and expiry > 0:  # There is only expiry, which ends with the stock.
        return 1, falls.standard_exponential() / (expiry * stock)
    return count, np.inf


@inline
def _falls_within(
    step: float, count: int, last_time: float, expiry: float, falls: np.random.Generator
) -> tuple[int, float]:
    """Draw how many of `count` falls before `last_time` come within `step`.

    Also return the mean time of such a fall, as a share of the step.
    """
    decay = expiry * step
    if count > 0 and step < last_time:
        chance = step / last_time
        if decay > 0:
            chance = min(1.0, math.expm1(-decay) / math.expm1(-expiry * last_time))
        count = falls.binomial(count, chance)
    if decay < 1e-3:  # The series of the exact form, whose terms would cancel.
        return count, 0.5 - decay / 12
    return count, 1 / decay - 1 / math.expm1(decay)


@inline
def _calls_for_review(
    drugs: Drugs, policy: Regimes, levels: Levels, drug: int, phase: int, stock: int
) -> bool:
    """Return whether a drug has fallen to its point or its alert, or has run out."""
    if _is_held(levels, drug, phase):
        return False
    is_at_alert = stock == policy.alerts[drug] and policy.loads[drug, phase] != 0
    return bool(is_at_alert or stock == levels.point[drug, phase] or stock < drugs.lowest[drug])


@inline
def _top_up(drugs: Drugs, levels: Levels, shelves: _DrugStates, free_room: int, drug: int) -> int:
    """Return the units with which a drug tops up into the free room, if it is held."""
    missing = levels.level[drug, shelves.phase[drug]] - shelves.stock[drug]
    if missing <= 0 or not _is_held(levels, drug, shelves.phase[drug]):
        return 0
    if drugs.volume[drug] == 0:
        return int(missing)
    return int(min(missing, max(free_room, 0) // drugs.volume[drug]))


@kernel
def _run(
    drugs: Drugs,
    policy: Regimes,
    span: float,
    position: _Position,
    most_steps: int,
    shelves: _DrugStates,
    costs: Floats,
    outages: np.random.Generator,
    falls: np.random.Generator,
) -> _Position:
    """Take steps, each to the next drug that needs attention or to the end of a slice."""
    phase, stock, falls_left, to_last_fall, to_change, _, _ = shelves
    count = len(stock)
    now, slice_left, time, steps, fullest, is_crowded = position
    if steps == 0:
        is_crowded = _is_crowded(policy, shelves)
        for j in range(count):
            to_change[j] = outages.standard_exponential() / drugs.switch[j, phase[j], -1]
    levels = policy.crowded if is_crowded else policy.calm
    while now < len(costs) and steps < most_steps:
        # Find the first drug to need attention. It is −1 if the slice ends sooner.
        step, first = slice_left, -1
        for j in range(count):
            if falls_left[j] == 0:
                ahead = stock[j] - _stop(drugs, levels, j, phase[j], stock[j])
                if policy.loads[j, phase[j]] > 0 and stock[j] > policy.alerts[j]:
                    ahead = min(ahead, stock[j] - policy.alerts[j])
                falls_left[j], to_last_fall[j] = _draw_falls(
                    drugs, j, phase[j], stock[j], ahead, falls
                )
            if min(to_last_fall[j], to_change[j]) < step:
                step, first = min(to_last_fall[j], to_change[j]), j
        changes_phase = first >= 0 and to_change[first] < to_last_fall[first]

        # Let the step pass for every drug.
        free_room = drugs.room
        for j in range(count):
            expiry, stock_time = drugs.expiry[j], step * stock[j]
            if falls_left[j] == 0:  # A held drug replaces what it loses.
                replaced = step * drugs.demand[j, phase[j]] + expiry * stock_time
                costs[now, j] += levels.unit[j, phase[j]] * replaced
            elif to_last_fall[j] < np.inf:
                fallen, when = _falls_within(
                    step, falls_left[j] - 1, to_last_fall[j], expiry, falls
                )
                stock_time -= fallen * step * (1 - when)
                if j == first and not changes_phase:
                    fallen += 1
                stock[j] -= fallen
                falls_left[j] -= fallen
            costs[now, j] += drugs.keeping[j] * stock_time
            free_room -= drugs.volume[j] * max(stock[j], drugs.lowest[j])
            to_last_fall[j] -= step
            to_change[j] -= step
        time += step
        slice_left -= step
        steps += 1

        if first < 0:
            now += 1
            slice_left = span
            continue
        if changes_phase:
            summed_rates = drugs.switch[first, phase[first]]
            drawn = outages.random() * summed_rates[-1]
            phase[first] = falls_left[first] = 0
            while summed_rates[phase[first]] <= drawn:
                phase[first] += 1
            to_change[first] = (
                outages.standard_exponential() / drugs.switch[first, phase[first], -1]
            )
        elif not _calls_for_review(drugs, policy, levels, first, phase[first], stock[first]):
            continue

        # The review: in turn −1 the first drug orders, and then each held drug tops up. The store
        # may become crowded or calm before that order and after it.
        for turn in range(-1, count):
            if turn <= 0 and _is_crowded(policy, shelves) != is_crowded:
                is_crowded = not is_crowded
                levels = policy.crowded if is_crowded else policy.calm
                falls_left.fill(0)
            j = first if turn < 0 else turn
            units = 0
            if turn >= 0:
                units = _top_up(drugs, levels, shelves, free_room, j)
            elif not _is_held(levels, j, phase[j]):
                units = _lot(drugs, levels, shelves, free_room, j)
            if units > 0:
                free_room -= drugs.volume[j] * (units - max(0, drugs.lowest[j] - stock[j]))
                stock[j] += units
                falls_left[j] = 0
                costs[now, j] += levels.fixed[j, phase[j]] + levels.unit[j, phase[j]] * units
        fullest = max(fullest, drugs.room - free_room)
    return _Position(now, slice_left, time, steps, fullest, is_crowded)

"""Simulating drugs that share a store, under a pooled policy.

The policy gives each drug a reorder point and a level in each phase: one pair while the store is
calm, and one while it is crowded, which is when bulky orders are near. A drug is *held* if its
orders have no fixed cost and its point is just below its level: at or below the level, it replaces
each unit as that goes. A *review* happens when a supplier changes phase, and when a drug that is
not held falls to its alert or its point, or runs out. That drug then orders, as far as `_lot`
allows, and each held drug tops up into the room that is left.

Nothing is decided between reviews, so the loop jumps from one to the next, and is still exact. The
time of a drug's k-th fall comes from gamma variables. Given that time, the earlier falls are
independent, so their number up to any moment is binomial. Holding is charged at its expectation
given the stocks that were drawn, and so are waste and a held drug's replacements.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.numerics.stationary import stationary
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.ctmc.systems.store import Store

_LARGEST = 2**62
_WORK_PER_CALL = 1_000_000  # Steps times drugs. The time limit is checked between calls.


class Levels(NamedTuple):
    """By drug and phase. A point of one below the least stock means "when out"."""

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
    keeping: Floats
    lowest: Integers
    volume: Integers
    room: int


def drugs_of(store: Store) -> Drugs:
    """Return the numbers. Volumes too fine for 64 bits are rounded up, and the room down."""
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
    grain = room // _LARGEST + 1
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


class Path(NamedTuple):
    """What a run found."""

    costs: Floats  # By slice of time and drug.
    time: float  # Less than asked for if the steps ran out.
    steps: int  # Nearly all are reviews.
    fullest: int  # The most room that was ever in use, in the unit of `Drugs.volume`.


class _Position(NamedTuple):
    """Where a run stands between two calls of its kernel, beside what its arrays hold."""

    part: int  # The slice of time.
    rest: float  # Of that slice.
    time: float
    steps: int
    fullest: int
    is_crowded: bool


def run(drugs: Drugs, policy: Regimes, span: float, slices: int, most: int, seed: int) -> Path:
    """Simulate `slices` times `span`, or `most` steps. One seed gives one history of outages."""
    streams = list(map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2)))
    phase = np.array([streams[0].choice(len(row), p=row) for row in drugs.shares], np.int64)
    costs, clocks = np.zeros((slices, len(phase))), np.zeros((4, len(phase)))
    counts = np.array([drugs.lowest, 0 * phase])
    at = _Position(0, span, 0.0, 0, 0, False)
    while at.part < slices and at.steps < most:
        check_time()
        until = min(most, at.steps + _WORK_PER_CALL // len(phase))
        at = _run(drugs, policy, span, at, until, phase, counts, clocks, costs, *streams)
    return Path(costs, at.time, at.steps, at.fullest)


@inline
def _is_crowded(policy: Regimes, phase: Integers, stock: Integers) -> bool:
    load = 0.0
    for j in range(len(phase)):
        load += policy.loads[j, phase[j]] * (stock[j] <= policy.alerts[j])
    return load > policy.threshold


@inline
def _is_held(levels: Levels, i: int, e: int) -> bool:
    return bool(levels.fixed[i, e] == 0 and levels.point[i, e] == levels.level[i, e] - 1)


@inline
def _stop(drugs: Drugs, levels: Levels, i: int, e: int, stock: int) -> int:
    """Return the stock at which a drug next needs attention. A held one may be there already."""
    if _is_held(levels, i, e):
        return int(min(stock, levels.level[i, e]))
    return int(levels.point[i, e] if stock > levels.point[i, e] else drugs.lowest[i] - 1)


@inline
def _lot(
    drugs: Drugs, levels: Levels, phase: Integers, stock: Integers, free: int, i: int, work: Floats
) -> int:
    """Return the units that drug `i`, which is not held, orders at its review.

    It looks at the orders that others will want while its own lasts, if stocks fall at their mean
    rates. If these will not all fit, it takes the share of its lot that all of them could have.
    """
    e, needed = phase[i], max(0, drugs.lowest[i] - stock[i])
    wanted = levels.level[i, e] - stock[i]
    if stock[i] > levels.point[i, e] or drugs.volume[i] == 0:
        return int(wanted if stock[i] <= levels.point[i, e] else 0)
    rate = drugs.demand[i, e] + drugs.expiry[i] * levels.level[i, e]
    lasts, flow, count = wanted / rate, rate * drugs.volume[i], 0
    for j in range(len(stock)):
        f = phase[j]
        rate, stop = (
            drugs.demand[j, f] + drugs.expiry[j] * stock[j],
            _stop(drugs, levels, j, f, stock[j]),
        )
        if j != i and stop < stock[j]:
            flow += rate * drugs.volume[j]
            if stock[j] - stop < lasts * rate and not _is_held(levels, j, f):
                work[0, count] = (stock[j] - stop) / rate
                work[1, count] = float(levels.level[j, f] - stop) * drugs.volume[j]
                count += 1
    share, own = 1.0, float(wanted) * drugs.volume[i]
    for j in range(count):
        room = free + float(needed) * drugs.volume[i] + flow * work[0, j]
        others = 0.0
        for k in range(count):
            others += work[1, k] * (work[0, k] <= work[0, j])
        share = min(share, max(room / (own + levels.foresight * others), work[0, j] / lasts))
    units = min(int(share * wanted + 0.5), needed + max(free, 0) // drugs.volume[i])
    # A small order that is not yet needed would waste its fixed cost.
    return int(max(units, needed) if needed or 2 * units >= wanted else 0)


@inline
def _next_stop(
    drugs: Drugs, i: int, e: int, stock: int, count: int, falls: np.random.Generator
) -> tuple[int, float]:
    """Return a number of falls, `count` if that many must come, and the time that they take."""
    expiry = drugs.expiry[i]
    last = drugs.demand[i, e] + expiry * (stock - count + 1)  # The rate of the last.
    if count > 0 and last > 0:
        wait = falls.standard_gamma(float(count))
        if expiry > 0:
            return count, math.log1p(wait / falls.standard_gamma(last / expiry)) / expiry
        return count, wait / last
    if count > 1 and expiry > 0:  # There is only expiry, which ends with the stock.
        return 1, falls.standard_exponential() / (expiry * stock)
    return count, np.inf


@kernel
def _run(
    drugs: Drugs,
    policy: Regimes,
    span: float,
    at: _Position,
    most: int,
    phase: Integers,
    counts: Integers,
    clocks: Floats,
    costs: Floats,
    outages: np.random.Generator,
    falls: np.random.Generator,
) -> _Position:
    # Clocks count down, and so keep their precision. The last of `left` falls comes when `due`.
    stock, left, due, change, work = counts[0], counts[1], clocks[0], clocks[1], clocks[2:]
    count = len(stock)
    part, rest, time, steps, fullest, is_crowded = at
    if steps == 0:
        is_crowded = _is_crowded(policy, phase, stock)
        for j in range(count):
            change[j] = outages.standard_exponential() / drugs.switch[j, phase[j], -1]
    levels = policy.crowded if is_crowded else policy.calm
    while part < len(costs) and steps < most:
        step, i = rest, -1
        for j in range(count):
            if left[j] == 0:
                ahead = stock[j] - _stop(drugs, levels, j, phase[j], stock[j])
                if policy.loads[j, phase[j]] > 0 and stock[j] > policy.alerts[j]:
                    ahead = min(ahead, stock[j] - policy.alerts[j])
                left[j], due[j] = _next_stop(drugs, j, phase[j], stock[j], ahead, falls)
            if min(due[j], change[j]) < step:
                step, i = min(due[j], change[j]), j
        is_change, free = i >= 0 and change[i] < due[i], drugs.room
        for j in range(count):
            e, expiry, area = phase[j], drugs.expiry[j], step * stock[j]
            if left[j] == 0:
                costs[part, j] += levels.unit[j, e] * (step * drugs.demand[j, e] + expiry * area)
            elif due[j] < np.inf:
                fallen, z = left[j] - 1, expiry * step
                if fallen > 0 and step < due[j]:
                    chance = step / due[j]
                    if z > 0:
                        chance = min(1.0, math.expm1(-z) / math.expm1(-expiry * due[j]))
                    fallen = falls.binomial(fallen, chance)
                # The mean time of a fall, as a share of the step.
                mean = 0.5 - z / 12 if z < 1e-3 else 1 / z - 1 / math.expm1(z)
                area -= fallen * step * (1 - mean)
                fallen += j == i and not is_change
                stock[j], left[j] = stock[j] - fallen, left[j] - fallen
            costs[part, j] += drugs.keeping[j] * area
            free -= drugs.volume[j] * max(stock[j], drugs.lowest[j])
            due[j], change[j] = due[j] - step, change[j] - step
        time, rest, steps = time + step, rest - step, steps + 1
        if i < 0:
            part, rest = part + 1, span
            continue
        if is_change:
            rates = drugs.switch[i, phase[i]]
            drawn, phase[i], left[i] = outages.random() * rates[-1], 0, 0
            while rates[phase[i]] <= drawn:
                phase[i] += 1
            change[i] = outages.standard_exponential() / drugs.switch[i, phase[i], -1]
        elif _is_held(levels, i, phase[i]) or (
            stock[i] != levels.point[i, phase[i]]
            and stock[i] >= drugs.lowest[i]
            and (stock[i] != policy.alerts[i] or policy.loads[i, phase[i]] == 0)
        ):
            continue
        for turn in range(-1, count):
            if turn <= 0 and _is_crowded(policy, phase, stock) != is_crowded:
                is_crowded = not is_crowded
                levels = policy.crowded if is_crowded else policy.calm
                left.fill(0)
            j = i if turn < 0 else turn
            e, units = phase[j], 0
            if turn < 0 and not _is_held(levels, j, e):
                units = _lot(drugs, levels, phase, stock, free, j, work)
            elif turn >= 0 and stock[j] < levels.level[j, e] and _is_held(levels, j, e):
                units = levels.level[j, e] - stock[j]
                if drugs.volume[j] > 0:
                    units = min(units, max(free, 0) // drugs.volume[j])
            if units > 0:
                free -= drugs.volume[j] * (units - max(0, drugs.lowest[j] - stock[j]))
                stock[j], left[j] = stock[j] + units, 0
                costs[part, j] += levels.fixed[j, e] + levels.unit[j, e] * units
        fullest = max(fullest, drugs.room - free)
    return _Position(part, rest, time, steps, fullest, is_crowded)

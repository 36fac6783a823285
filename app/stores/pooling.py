"""A policy that shares the room: tuned by simulation, and evaluated on fresh random numbers.

Each drug's levels are those of its own optimum when it pays a price for its room. The price that
gives the best bound is too low for that, so a local search picks prices for available and
unavailable phases, while the store is calm and while it is crowded. It also picks when that is, and
the foresight. The best split's levels compete too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import SMALLEST_NUMBER
from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.numerics.formatting import floor
from qrgap.ctmc.systems.store import Store
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.kinds.reorder import Reorder, ReorderPolicy
from qrgap.policies.optimal import Solution, optimum_view
from qrgap.policies.store.one_drug import charged, solve_in_time, top_stock
from qrgap.policies.store.single_price import PriceBound
from qrgap.policies.store.split import Split
from qrgap.validation.simulation.batches import SLICES, WARM_UP, slow_drift, standard_error
from qrgap.validation.simulation.store_loop import Drugs, Levels, Regimes, drugs_of, run

# A review takes time in proportion to the drugs, and so with these counts does the whole.
TRIAL_REVIEWS, _FINAL_TRIALS = 70_000, 30
_MOST_WORK = 1e12  # Reviews times drugs.
_FORESIGHTS = (0.0, 0.5, 0.7, 0.85, 1.0)
_QUANTILES = (0.1, 0.3, 0.5, 0.65, 0.8, 0.95)
_MOST_TRIALS, _LEAST_ENTRIES = 45, 100
_FOR_EVER = 1e60

Rules = Sequence[Sequence[Reorder]]  # By drug and phase.


class PooledPolicy(NamedTuple):
    """A pooled policy: see `Pooled`."""

    calm: Rules
    crowded: Rules
    loads: Sequence[float]
    alerts: Sequence[int]
    threshold: float
    foresight: float


@dataclass(frozen=True, eq=False)
class Pooled:
    """A policy under which the drugs share the room. It comes from a local search.

    Attributes
    ----------
    cost, standard_error : float
        Simulated over the time `horizon`, from `seed`.
    doubts : tuple of str
        Signs that the run was too short for its standard error to be trusted.
    calm_policies, crowded_policies : tuple of ReorderPolicy
        What each drug would order if there were room.
    threshold : float
    loads, alerts : tuple
        The store is crowded while the loads add up to more than the threshold. A drug's counts
        while its supplier is unavailable and its stock is at most its alert.
    foresight : float
        The share of the others' coming orders for which a drug leaves room.
    costs, standard_errors : tuple of float
        By drug.
    """

    cost: float
    standard_error: float
    horizon: float
    seed: int
    doubts: tuple[str, ...]
    foresight: float
    threshold: float
    loads: tuple[float, ...] = field(repr=False)
    alerts: tuple[int, ...] = field(repr=False)
    calm_policies: tuple[ReorderPolicy, ...] = field(repr=False)
    crowded_policies: tuple[ReorderPolicy, ...] = field(repr=False)
    costs: tuple[float, ...] = field(repr=False)
    standard_errors: tuple[float, ...] = field(repr=False)


def _rules(solution: Solution) -> list[Reorder]:
    """Return the order at the lowest stocks in each phase, which is nearly always the only one."""
    bands = optimum_view(solution).table.bands or ()
    first = {band.phase: band for band in sorted(bands, key=lambda band: -band.from_stock)}
    return [
        Reorder(phase=o.phase, supplier=o.supplier, reorder_point=o.to_stock, up_to=o.up_to)
        for o in map(first.__getitem__, solution.model.phase_names)
    ]


def _levels(store: Store, rules: Rules, foresight: float) -> Levels:
    shape = len(rules), max(map(len, rules))
    (point, level), (fixed, unit) = np.zeros((2, *shape), np.int64), np.zeros((2, *shape))
    for i, model in enumerate(store.models):
        for e, rule in enumerate(rules[i]):
            point[i, e], level[i, e] = rule.reorder_point, rule.up_to
            fixed[i, e], unit[i, e] = model.secondary_fixed_cost, model.secondary_unit_cost
            if rule.supplier == "primary":
                fixed[i, e], unit[i, e] = model.primary_fixed_cost, 0.0
    return Levels(point, level, fixed, unit, foresight)


def _by_phase(store: Store, loads: Sequence[float]) -> Floats:
    """Return each drug's load in its unavailable phases, and 0 in the others."""
    found = np.zeros((len(loads), max(len(model.all_phases) for model in store.models)))
    for row, load, model in zip(found, loads, store.models, strict=True):
        row[[e for e, phase in enumerate(model.all_phases) if not phase.available]] = load
    return found


def regimes_of(store: Store, policy: PooledPolicy) -> Regimes:
    calm, crowded = (_levels(store, rules, policy.foresight) for rules in policy[:2])
    return Regimes(
        calm,
        crowded,
        _by_phase(store, policy.loads),
        np.array(policy.alerts, np.int64),
        policy.threshold,
    )


def _review_rate(drugs: Drugs, regimes: Regimes, reviews: int, seed: int) -> float:
    """Return the reviews per unit of time, or 1 if they come to an end."""
    path = run(drugs, regimes, _FOR_EVER, 1, reviews, seed)
    return path.steps / path.time if path.steps == reviews else 1.0


def rough_review_rate(store: Store) -> float:
    """Estimate the reviews per unit of time from the keys alone, before anything is solved.

    Each change of phase is a review, and so is each order that has a fixed cost. An order is taken
    to be the economic order quantity, scaled down until one of each drug fits the room.
    """
    drugs = drugs_of(store)
    fixed = np.zeros_like(drugs.demand)
    for i, model in enumerate(store.models):
        for e, phase in enumerate(model.all_phases):
            fixed[i, e] = model.secondary_fixed_cost
            if phase.available:
                fixed[i, e] = min(model.primary_fixed_cost, model.secondary_fixed_cost)
    capacities = np.array([[model.capacity or math.inf] for model in store.models], float)
    keeping = np.maximum(drugs.keeping, SMALLEST_NUMBER)[:, None]
    lots = np.minimum(np.sqrt(2 * fixed * drugs.demand / keeping), capacities)
    needed = float(drugs.volume @ (drugs.shares * lots).sum(axis=1))
    if needed > drugs.room:
        lots *= drugs.room / needed
    orders = np.where(fixed > 0, drugs.demand / np.maximum(lots, 1.0) + drugs.expiry[:, None], 0.0)
    return float((drugs.shares * (drugs.switch[:, :, -1] + orders)).sum())


def check_horizon(store: Store, horizon: float) -> None:
    """Refuse a horizon whose simulation would take many hours."""
    work_per_time = rough_review_rate(store) * len(store.drugs)
    if horizon * work_per_time > _MOST_WORK:
        raise LimitError(
            f"horizon is {horizon:g}, which would take many hours. Give at most "
            f"{floor(_MOST_WORK / work_per_time, 1)}."
        )


def _thresholds(drugs: Drugs, loads: Floats) -> list[float]:
    """Return some quantiles of the total load, each moved halfway to the next value."""
    rng = np.random.default_rng(0)
    drawn = sum(rng.choice(row, 2000, p=p) for row, p in zip(loads, drugs.shares, strict=True))
    values = np.unique(np.r_[drawn, 2 * np.max(drawn) + 1])
    at = np.searchsorted(values, np.quantile(drawn, _QUANTILES, method="lower"))
    return sorted(set(((values[at] + values[at + 1]) / 2).tolist()))


def _tuned(
    store: Store,
    single_price: PriceBound,
    split: Split,
    reviews: int,
    seed: int,
    progress: Reporter | None,
) -> PooledPolicy:
    """Return the policy that did best on one history of outages."""
    drugs, volumes = drugs_of(store), [drug.volume for drug in store.drugs]
    scale = max(single_price.price, 0.05 * single_price.bound / float(store.room))
    tops = np.array(list(map(top_stock, single_price.solutions)))
    is_dear = [model.secondary_fixed_cost > 0 for model in store.models]
    sizes = np.array(volumes, float)
    loads = (sizes * tops * is_dear).tolist()
    falls = (drugs.shares * drugs.demand).sum(axis=1) + drugs.expiry * tops / 2
    lasts = float(sizes @ tops / (sizes @ falls or 1.0))  # A typical lot.
    thresholds = _thresholds(drugs, _by_phase(store, loads))

    @functools.cache
    def at(step: int) -> Rules:
        pairs = zip(store.models, volumes, strict=True)
        return [_rules(solve_in_time(charged(*pair, scale * 2 ** (step / 4)))) for pair in pairs]

    def mixed(up: int, down: int) -> Rules:
        return [
            [(ready if p.available else short)[e] for e, p in enumerate(model.all_phases)]
            for model, ready, short in zip(store.models, at(up), at(down), strict=True)
        ]

    def candidate(point: Sequence[int]) -> PooledPolicy:
        """Take the steps of the four prices and of the alerts' lead, and two places in lists."""
        rules = mixed(*point[:2]), mixed(*point[2:4])
        alerts = np.minimum(falls * lasts * 2 ** (point[4] / 4), 2**50).astype(int).tolist()
        return PooledPolicy(*rules, loads, alerts, thresholds[point[5]], _FORESIGHTS[point[6]])

    best: tuple[int, ...] = (4, 4, 4, 4, 16, len(thresholds) // 2, 3)
    span = reviews / 10 / _review_rate(drugs, regimes_of(store, candidate(best)), reviews, seed)

    def cost(policy: PooledPolicy) -> float:
        path = run(drugs, regimes_of(store, policy), span, 11, 4 * reviews, seed)
        warm_up = int(path.time > 2 * span)
        return float(path.costs[warm_up:].sum()) / (path.time - warm_up * span)

    # In the later starts, other drugs give way just before a bulky order.
    starts = [
        best,
        *((calm, calm, 24, calm, lead, 0, 3) for calm in (-4, 4) for lead in (4, -4, -10)),
    ]
    costs = {point: cost(candidate(point)) for point in starts}
    if min(costs.values()) < 0.985 * costs[best]:  # A smaller lead may be chance.
        best = min(costs, key=costs.__getitem__)
    for size in (4, 4, 2, 1):
        unit = np.eye(len(best), dtype=int)
        ways = [size * unit[:4].sum(axis=0), *(size * unit[[0, 4, 2, 3, 1]]), *unit[5:]]
        moves = [sign * way for way in ways for sign in (1, -1)]
        while moves and len(costs) < _MOST_TRIALS:
            point = tuple((best + moves[0]).tolist())
            exists = 0 <= point[5] < len(thresholds) and 0 <= point[6] < len(_FORESIGHTS)
            if exists and point not in costs:
                costs[point] = cost(candidate(point))
                if progress is not None:
                    progress(Progress("pooling", len(costs), single_price.bound, math.inf))
            if costs.get(point, math.inf) < costs[best]:
                best = point
            else:
                moves.pop(0)
    plain = (list(map(_rules, each.solutions)) for each in (split, single_price))
    return min(
        [
            *(PooledPolicy(r, r, [0.0] * len(r), [0] * len(r), 0.0, 0.0) for r in plain),
            candidate(best),
        ],
        key=cost,
    )


def _doubts(store: Store, drugs: Drugs, levels: Levels, horizon: float) -> Iterator[str]:
    """Yield the drug whose phases were seen least, and the slowest, if the run was short for it."""
    changes = drugs.shares * drugs.switch[:, :, -1] * horizon
    entries = np.where(changes > 0, changes, np.inf)
    i, e = np.unravel_index(entries.argmin(), entries.shape)
    if entries[i, e] < _LEAST_ENTRIES:
        name, phase = shown(store.drugs[i].name), shown(store.models[i].phase_names[e])
        yield f"{name} enters the phase {phase} only about {entries[i, e]:.2g} times"
    top = np.where(drugs.shares > 0, levels.level, 0).max(axis=1)
    falls = ((drugs.shares * drugs.demand).sum(axis=1) + drugs.expiry * top) * horizon
    turns = np.where(top > drugs.lowest, falls / np.maximum(top, 1), np.inf)
    if turns.min() < _LEAST_ENTRIES:
        name = shown(store.drugs[turns.argmin()].name)
        yield f"{name} uses up its stock only about {turns.min():.2g} times"


def simulated(
    store: Store, policy: PooledPolicy, reviews: int, seed: int, horizon: float | None
) -> Pooled:
    """Price a pooled policy over `horizon`, or else over about this many `reviews`."""
    drugs, regimes = drugs_of(store), regimes_of(store, policy)
    rate = _review_rate(drugs, regimes, reviews // _FINAL_TRIALS, 2 * seed + 1)
    # Two digits, so that it can be typed in to repeat the run.
    horizon = horizon or float(f"{reviews / rate:.2g}")
    path = run(drugs, regimes, horizon / SLICES, WARM_UP + SLICES, 2**62, 2 * seed)
    rates = path.costs[WARM_UP:] * (SLICES / horizon)
    total = rates.sum(axis=1)
    cost = float(total.mean())
    return Pooled(
        cost,
        standard_error(total),
        horizon,
        seed,
        (*_doubts(store, drugs, regimes.calm, horizon), *slow_drift(total, cost)),
        policy.foresight,
        policy.threshold,
        tuple(policy.loads),
        tuple(policy.alerts),
        tuple(map(ReorderPolicy, policy.calm)),
        tuple(map(ReorderPolicy, policy.crowded)),
        tuple(rates.mean(axis=0).tolist()),
        tuple(map(standard_error, rates.T)),
    )


def pooled_policy(
    store: Store,
    single_price: PriceBound,
    split: Split,
    seed: int = 0,
    horizon: float | None = None,
    reviews: int = TRIAL_REVIEWS,
    progress: Reporter | None = None,
) -> Pooled:
    """Return a tuned policy. Odd seeds choose it and an even one prices it, which avoids bias."""
    policy = _tuned(store, single_price, split, reviews, 2 * seed + 1, progress)
    return simulated(store, policy, _FINAL_TRIALS * reviews, seed, horizon)

"""A policy that shares the room: tuned by simulation, and evaluated on fresh random numbers.

Each drug's levels are those of its own optimum when it pays a price for its room. The price that
gives the best bound is too low for that, so a local search picks prices for available and
unavailable phases, while the store is calm and while it is crowded. It also picks when that is, and
the foresight. The best split's levels compete too.

A *phase* is a state of a drug's supplier. A drug's *levels*, or *rules*, are its reorder point and
order-up-to level in each phase. A *split* gives each drug a shelf of its own. A *review* is a
moment at which the simulator considers orders, and a *trial* is one short simulation. `Pooled`
defines crowded, load, alert and foresight. `single_price` is the price with the best lower bound.
"""

from __future__ import annotations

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
from qrgap.policies.store.single_price import PriceBound, typical_price
from qrgap.policies.store.split import Split
from qrgap.validation.simulation.batches import SLICES, WARM_UP, slow_drift, standard_error
from qrgap.validation.simulation.store_loop import Drugs, Levels, Regimes, drugs_of, run

# A review takes time in proportion to the drugs, and so with these counts does the whole.
TRIAL_REVIEWS, _FINAL_TRIALS = 70_000, 30  # The final simulation is as long as 30 trials.
_MOST_WORK = 1e12  # Reviews times drugs.
_FORESIGHTS = (0.0, 0.5, 0.7, 0.85, 1.0)
_QUANTILES = (0.1, 0.3, 0.5, 0.65, 0.8, 0.95)  # Of the total load, as thresholds.
_LOAD_DRAWS = 2000  # From which those quantiles are estimated.
_MOST_TRIALS = 45  # The policies that the local search simulates.
_TRIAL_SLICES = 10  # Of a trial's time, after one more slice that warms it up.
_STEPS_PER_DOUBLING = 4  # Of a price, and of the alerts' lead.
_STEP_SIZES = (4, 4, 2, 1)  # Of each pass of the local search.
_CLEARLY_CHEAPER = 0.985  # A ratio of two trials' costs that is nearer to 1 may be chance.
_LEAST_ENTRIES = 100  # Into each phase, and turnovers of each stock, for a run to be trusted.
_MOST_ALERT = 2**50
_FOR_EVER, _NO_LIMIT_ON_REVIEWS = 1e60, 2**62

Rules = Sequence[Sequence[Reorder]]  # By drug and phase.


class PooledPolicy(NamedTuple):
    """A pooled policy before it is simulated. `Pooled` documents the fields."""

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
        The store is crowded while the loads add up to more than the threshold. A drug's load counts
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
    """Return reorder points, levels and order costs as the simulator's arrays."""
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
    """Return a pooled policy in the form that the simulator takes."""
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
    drawn = sum(
        rng.choice(row, _LOAD_DRAWS, p=p) for row, p in zip(loads, drugs.shares, strict=True)
    )
    values = np.unique(np.r_[drawn, 2 * np.max(drawn) + 1])
    at = np.searchsorted(values, np.quantile(drawn, _QUANTILES, method="lower"))
    return sorted(set(((values[at] + values[at + 1]) / 2).tolist()))


class _Setting(NamedTuple):
    """A point of the local search. All but the last two count steps on a logarithmic scale."""

    # The prices at which each drug's levels are optimal. 0 is the typical price.
    calm_available: int
    calm_unavailable: int
    crowded_available: int
    crowded_unavailable: int
    alert_lead: int  # How long an alert's stock lasts. 0 is as long as a typical order.
    threshold: int  # A position in the thresholds.
    foresight: int  # A position in `_FORESIGHTS`.

    def moved(self, names: Sequence[str], step: int) -> _Setting:
        """Return the setting with `step` added to each of the named fields."""
        return self._replace(**{name: getattr(self, name) + step for name in names})


def _moves(size: int) -> list[tuple[Sequence[str], int]]:
    """Return the fields that each move changes, and its step, in the order in which to try them."""
    all_prices = _Setting._fields[:4]
    scaled = (
        "calm_available",
        "alert_lead",
        "crowded_available",
        "crowded_unavailable",
        "calm_unavailable",
    )
    ways = [
        (all_prices, size),
        *(((name,), size) for name in scaled),
        (("threshold",), 1),
        (("foresight",), 1),
    ]
    return [(names, sign * step) for names, step in ways for sign in (1, -1)]


class _Candidates:
    """The pooled policies among which the local search moves."""

    def __init__(self, store: Store, single_price: PriceBound) -> None:
        self._store, self._price = store, typical_price(store, single_price)
        drugs = drugs_of(store)
        tops = np.array(list(map(top_stock, single_price.solutions)))
        volumes = np.array([drug.volume for drug in store.drugs], float)
        has_fixed_cost = [model.secondary_fixed_cost > 0 for model in store.models]
        self._loads = np.where(has_fixed_cost, volumes * tops, 0.0).tolist()
        # The mean rate at which each stock falls, and how long a typical order lasts.
        falls = (drugs.shares * drugs.demand).sum(axis=1) + drugs.expiry * tops / 2
        lasts = float(volumes @ tops / (volumes @ falls or 1.0))
        self._typical_alerts = falls * lasts
        self._thresholds = _thresholds(drugs, _by_phase(store, self._loads))
        self._rules_by_step: dict[int, Rules] = {}

    def starts(self) -> list[_Setting]:
        """Return the usual setting, and then some in which drugs give way to a bulky order."""
        usual = _Setting(
            calm_available=4,
            calm_unavailable=4,
            crowded_available=4,
            crowded_unavailable=4,
            alert_lead=16,  # So long that a drug's load counts throughout its shortage.
            threshold=len(self._thresholds) // 2,
            foresight=_FORESIGHTS.index(0.85),
        )
        giving_way = [
            usual._replace(
                calm_available=price,
                calm_unavailable=price,
                crowded_available=24,  # So high that a drug with a supplier holds almost nothing.
                crowded_unavailable=price,
                alert_lead=lead,
                threshold=0,
            )
            for price in (-4, 4)
            for lead in (4, -4, -10)
        ]
        return [usual, *giving_way]

    def has(self, setting: _Setting) -> bool:
        """Return whether a setting's two positions are within their lists."""
        return setting.threshold in range(len(self._thresholds)) and setting.foresight in range(
            len(_FORESIGHTS)
        )

    def policy(self, setting: _Setting) -> PooledPolicy:
        """Return the policy that a setting stands for."""
        alerts = self._typical_alerts * 2 ** (setting.alert_lead / _STEPS_PER_DOUBLING)
        return PooledPolicy(
            calm=self._rules_by_availability(setting.calm_available, setting.calm_unavailable),
            crowded=self._rules_by_availability(
                setting.crowded_available, setting.crowded_unavailable
            ),
            loads=self._loads,
            alerts=np.minimum(alerts, _MOST_ALERT).astype(int).tolist(),
            threshold=self._thresholds[setting.threshold],
            foresight=_FORESIGHTS[setting.foresight],
        )

    def _rules_by_availability(self, available_step: int, unavailable_step: int) -> Rules:
        """Return each drug's orders: at one price in its available phases, and one in the rest."""
        if_up, if_down = self._rules_at(available_step), self._rules_at(unavailable_step)
        return [
            [(up if phase.available else down)[e] for e, phase in enumerate(model.all_phases)]
            for model, up, down in zip(self._store.models, if_up, if_down, strict=True)
        ]

    def _rules_at(self, step: int) -> Rules:
        """Return each drug's optimal orders, at a price `step` steps above the typical one."""
        if step not in self._rules_by_step:
            price = self._price * 2 ** (step / _STEPS_PER_DOUBLING)
            self._rules_by_step[step] = [
                _rules(solve_in_time(charged(model, drug.volume, price)))
                for model, drug in zip(self._store.models, self._store.drugs, strict=True)
            ]
        return self._rules_by_step[step]


def _never_crowded(solutions: Sequence[Solution]) -> PooledPolicy:
    """Return the policy in which each drug keeps to the levels of its own solution."""
    rules, count = list(map(_rules, solutions)), len(solutions)
    return PooledPolicy(rules, rules, [0.0] * count, [0] * count, threshold=0.0, foresight=0.0)


def _tuned(
    store: Store,
    single_price: PriceBound,
    split: Split,
    reviews: int,
    seed: int,
    progress: Reporter | None,
) -> PooledPolicy:
    """Return the policy that did best on one history of outages, about `reviews` reviews long."""
    drugs, candidates = drugs_of(store), _Candidates(store, single_price)
    starts = candidates.starts()
    best = starts[0]
    rate = _review_rate(drugs, regimes_of(store, candidates.policy(best)), reviews, seed)
    span = reviews / _TRIAL_SLICES / rate

    def cost(policy: PooledPolicy) -> float:
        """Return a policy's cost in the trial. One with far more reviews is cut short."""
        path = run(drugs, regimes_of(store, policy), span, 1 + _TRIAL_SLICES, 4 * reviews, seed)
        warm_up = 1 if path.time > 2 * span else 0
        return float(path.costs[warm_up:].sum()) / (path.time - warm_up * span)

    costs = {setting: cost(candidates.policy(setting)) for setting in starts}
    if min(costs.values()) < _CLEARLY_CHEAPER * costs[best]:
        best = min(costs, key=costs.__getitem__)
    for size in _STEP_SIZES:
        moves = _moves(size)
        while moves and len(costs) < _MOST_TRIALS:
            setting = best.moved(*moves[0])
            if candidates.has(setting) and setting not in costs:
                costs[setting] = cost(candidates.policy(setting))
                if progress is not None:
                    progress(Progress("pooling", len(costs), single_price.bound, math.inf))
            if costs.get(setting, math.inf) < costs[best]:
                best = setting  # The same move is then tried again.
            else:
                moves.pop(0)
    plain = _never_crowded(split.solutions), _never_crowded(single_price.solutions)
    return min([*plain, candidates.policy(best)], key=cost)


def _signs_of_a_short_run(
    store: Store, drugs: Drugs, levels: Levels, horizon: float
) -> Iterator[str]:
    """Yield the drug whose phases were seen least, and the slowest, where the run was too short."""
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
    """Simulate a pooled policy over `horizon`, or else over about this many `reviews`."""
    drugs, regimes = drugs_of(store), regimes_of(store, policy)
    rate = _review_rate(drugs, regimes, reviews // _FINAL_TRIALS, 2 * seed + 1)
    # Two digits, so that it can be typed in to repeat the run.
    horizon = horizon or float(f"{reviews / rate:.2g}")
    path = run(drugs, regimes, horizon / SLICES, WARM_UP + SLICES, _NO_LIMIT_ON_REVIEWS, 2 * seed)
    rates = path.costs[WARM_UP:] * (SLICES / horizon)
    total = rates.sum(axis=1)
    cost = float(total.mean())
    return Pooled(
        cost,
        standard_error(total),
        horizon,
        seed,
        (*_signs_of_a_short_run(store, drugs, regimes.calm, horizon), *slow_drift(total, cost)),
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
    """Return a tuned policy. Odd seeds choose it and an even one evaluates it, to avoid bias."""
    policy = _tuned(store, single_price, split, reviews, 2 * seed + 1, progress)
    return simulated(store, policy, _FINAL_TRIALS * reviews, seed, horizon)

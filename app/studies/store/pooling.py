"""A policy that shares the room: tuned by simulation, and then priced on fresh random numbers.

Each drug's levels are those of its own optimum when it pays a price for its room. The price that
gives the best bound is too low for that, so a local search picks one price for available phases,
one for the others, and the foresight. The best split's levels compete too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.systems.store import Store
from qrgap.mdp.optimum import Progress, Reporter
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.reorder import Reorder, ReorderPolicy
from qrgap.policies.store.price import Priced, charged
from qrgap.policies.store.split import Split
from qrgap.validation.simulation.batches import SLICES, WARM_UP, slow_drift, standard_error
from qrgap.validation.simulation.store_loop import Drugs, Levels, drugs_of, run

# A review takes time in proportion to the drugs, and so with these counts does the whole.
TRIAL_REVIEWS, _FINAL_TRIALS = 100_000, 20
_MOST_WORK = 1e12  # Reviews times drugs.
_FORESIGHTS = (0.0, 0.5, 0.7, 0.85, 1.0)
_MOST_TRIALS, _LEAST_ENTRIES = 30, 100
_FOR_EVER = 1e60

Rules = Sequence[Sequence[Reorder]]  # By drug and phase.


@dataclass(frozen=True, eq=False)
class Pooled:
    """A policy under which the drugs share the room. It comes from a local search.

    Attributes
    ----------
    cost, standard_error : float
        Simulated over the time `horizon`, from `seed`.
    doubts : tuple of str
        Signs that the run was too short for its standard error to be trusted.
    policies : tuple of ReorderPolicy
        What each drug would order if there were room.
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
    policies: tuple[ReorderPolicy, ...] = field(repr=False)
    costs: tuple[float, ...] = field(repr=False)
    standard_errors: tuple[float, ...] = field(repr=False)


def _rules(solution: Solution) -> list[Reorder]:
    """Return the order at the lowest stocks in each phase, which is nearly always the only one."""
    first = {o.phase: o for o in sorted(solution.policy.orders, key=lambda o: -o.from_stock)}
    return [
        Reorder(phase=o.phase, supplier=o.supplier, reorder_point=o.to_stock, up_to=o.up_to)
        for o in map(first.__getitem__, solution.model.phase_names)
    ]


def levels_of(store: Store, rules: Rules, foresight: float) -> Levels:
    shape = len(rules), max(map(len, rules))
    (point, level), (fixed, unit) = np.zeros((2, *shape), np.int64), np.zeros((2, *shape))
    for i, model in enumerate(store.models):
        for e, rule in enumerate(rules[i]):
            point[i, e], level[i, e] = rule.reorder_point, rule.up_to
            fixed[i, e], unit[i, e] = model.secondary_fixed_cost, model.secondary_unit_cost
            if rule.supplier == "primary":
                fixed[i, e], unit[i, e] = model.primary_fixed_cost, 0.0
    return Levels(point, level, fixed, unit, foresight)


def _review_rate(drugs: Drugs, levels: Levels, reviews: int, seed: int) -> float:
    """Return the reviews per unit of time, or 1 if they come to an end."""
    path = run(drugs, levels, _FOR_EVER, 1, reviews, seed)
    return path.steps / path.time if path.steps == reviews else 1.0


def _tuned(
    store: Store, priced: Priced, split: Split, reviews: int, seed: int, progress: Reporter | None
) -> tuple[Rules, float]:
    """Return the rules and the foresight that did best on one history of outages."""
    drugs = drugs_of(store)
    scale = max(priced.price, 0.05 * priced.bound / float(store.room))

    @functools.cache
    def at(step: int) -> Rules:
        pairs = zip(store.models, store.drugs, strict=True)
        return [_rules(solve(charged(m, d.volume, scale * 2 ** (step / 4)))) for m, d in pairs]

    def candidate(step: int, extra: int, sight: int) -> tuple[Rules, float]:
        rules = [
            [(up if p.available else down)[e] for e, p in enumerate(model.all_phases)]
            for model, up, down in zip(store.models, at(step + extra), at(step), strict=True)
        ]
        return rules, _FORESIGHTS[sight]

    best = (4, 0, 3)
    span = reviews / 10 / _review_rate(drugs, levels_of(store, *candidate(*best)), reviews, seed)

    def cost(rules: Rules, foresight: float) -> float:
        path = run(drugs, levels_of(store, rules, foresight), span, 11, 4 * reviews, seed)
        warm_up = int(path.time > 2 * span)
        return float(path.costs[warm_up:].sum()) / (path.time - warm_up * span)

    costs = {best: cost(*candidate(*best))}
    for size in (4, 2, 1):
        moves = [(size, 0, 0), (0, 0, 1), (0, size, 0)]
        moves += [(-a, -b, -c) for a, b, c in moves]
        while moves and len(costs) < _MOST_TRIALS:
            point = best[0] + moves[0][0], best[1] + moves[0][1], best[2] + moves[0][2]
            if point not in costs and 0 <= point[2] < len(_FORESIGHTS):
                costs[point] = cost(*candidate(*point))
                if progress is not None:
                    progress(Progress("pooling", len(costs), priced.bound, math.inf))
            if costs.get(point, math.inf) < costs[best]:
                best = point
            else:
                moves.pop(0)
    others = [(list(map(_rules, each.solutions)), 0.0) for each in (split, priced)]
    return min([*others, candidate(*best)], key=lambda each: cost(*each))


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
    store: Store, rules: Rules, foresight: float, reviews: int, seed: int, horizon: float | None
) -> Pooled:
    """Price a pooled policy over `horizon`, or else over about this many `reviews`."""
    drugs, levels = drugs_of(store), levels_of(store, rules, foresight)
    rate = _review_rate(drugs, levels, reviews // _FINAL_TRIALS, 2 * seed + 1)
    # Two digits, so that it can be typed in to repeat the run.
    horizon = horizon or float(f"{reviews / rate:.2g}")
    if horizon * rate * len(rules) > _MOST_WORK:
        raise LimitError(
            f"horizon is {horizon:g}, which would take many hours. Give at most "
            f"{0.9 * _MOST_WORK / rate / len(rules):.1g}."
        )
    path = run(drugs, levels, horizon / SLICES, WARM_UP + SLICES, 2**62, 2 * seed)
    rates = path.costs[WARM_UP:] * (SLICES / horizon)
    total = rates.sum(axis=1)
    cost = float(total.mean())
    return Pooled(
        cost,
        standard_error(total),
        horizon,
        seed,
        (*_doubts(store, drugs, levels, horizon), *slow_drift(total, cost)),
        foresight,
        tuple(map(ReorderPolicy, rules)),
        tuple(rates.mean(axis=0).tolist()),
        tuple(map(standard_error, rates.T)),
    )


def pooled_policy(
    store: Store,
    priced: Priced,
    split: Split,
    seed: int = 0,
    horizon: float | None = None,
    reviews: int = TRIAL_REVIEWS,
    progress: Reporter | None = None,
) -> Pooled:
    """Return a tuned policy. Odd seeds choose it and an even one prices it, which avoids bias."""
    rules, foresight = _tuned(store, priced, split, reviews, 2 * seed + 1, progress)
    return simulated(store, rules, foresight, _FINAL_TRIALS * reviews, seed, horizon)

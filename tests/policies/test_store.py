"""A store's split, bounds, optimum and simulation, each against an oracle."""

import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.systems.store import Drug, Store
from qrgap.policies.store import knapsack, phase_prices, split
from qrgap.policies.store.knapsack import OptionGroup, search_choices
from qrgap.policies.store.one_drug import top_stock
from qrgap.policies.store.phase_prices import JointPhases, ObservingDrug, phase_price_bound
from qrgap.policies.store.single_price import best_price
from qrgap.policies.store.split import best_split
from qrgap.stores import pooling
from qrgap.stores.planning import exact_optimum
from qrgap.validation.simulation.store_loop import drugs_of, run
from support import EDGE_CASES, close, linear_program, paper_model, random_model, seeds
from support.store import PooledChain, enumerated_split, store_program, tiny_store


def store_of(room, *drugs):
    listed = (Drug(str(n), model, Fraction(volume)) for n, (model, volume) in enumerate(drugs))
    return Store(tuple(listed), Fraction(room))


def busy(demand, **changes):
    return paper_model(**{"demand_rate": demand, "secondary_fixed_cost": 100} | changes)


REFERENCE = store_of(
    40, (busy(144, recovery_rate=12), 1), (busy(72, disruption_rate=2, recovery_rate=6), 2)
)


def test_the_reference_store_has_its_known_optimum_and_split():
    assert exact_optimum(REFERENCE).cost == close(136.71793902522677)
    assert best_split(REFERENCE).cost == close(151.96969170758433)


@pytest.mark.parametrize("seed", seeds(8, 100))
def test_a_tiny_store_agrees_with_a_linear_program_and_with_enumeration(seed):
    store = tiny_store(seed)
    optimum, least = store_program(store), enumerated_split(store)
    found, single_price = best_split(store), best_price(store)
    assert exact_optimum(store).cost == close(optimum, abs=1e-11)
    assert found.cost == close(least, abs=1e-11)
    assert found.lower_bound <= least * (1 + 1e-11) and found.room_used <= store.room
    assert single_price.bound <= phase_price_bound(store, single_price, 4) <= optimum * (1 + 1e-11)
    assert optimum <= found.cost * (1 + 1e-11) + 1e-11


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_a_split_that_skips_sizes_still_bounds_every_division(seed, monkeypatch):
    rng = random.Random(seed)
    drugs = [
        (
            busy(rng.uniform(5, 90), primary_fixed_cost=rng.choice([0, 30])),
            f"{rng.uniform(1, 4):.2f}",
        )
        for _ in range(3)
    ]
    store = store_of(rng.randrange(30, 70), *drugs)
    least = enumerated_split(store, lambda model, n: qrgap.solve(model.replace(capacity=n)).cost)
    assert best_split(store).cost == close(least)
    monkeypatch.setattr(split, "_FEW_SIZES", 0)
    for tolerance in (0.2, 1e-2, 1e-4):
        found = best_split(store, tolerance)
        assert (
            found.lower_bound <= least <= found.upper_bound <= found.lower_bound * (1 + tolerance)
        )


@pytest.mark.parametrize("seed", seeds(40))
def test_the_knapsack_is_right_when_costs_are_not_convex(seed, monkeypatch):
    rng, error = np.random.default_rng(seed), [1e-9, 3.0][seed % 2]
    groups = [
        OptionGroup(
            np.r_[0, rng.integers(1, 9, 4).cumsum()], (20 * rng.random(5) ** 4).cumsum()[::-1]
        )
        for _ in range(4)
    ]
    room = int(rng.integers(40))

    def total(choice, part):
        return sum(group[part][k] for group, k in zip(groups, choice, strict=True))

    choices = itertools.product(range(5), repeat=4)
    least = min(total(choice, 1) for choice in choices if total(choice, 0) <= room)
    bound, choice = search_choices(groups, room, least + 10, error)
    assert least - error - 1e-10 <= bound <= least
    assert total(choice, 0) <= room and total(choice, 1) <= least + error
    assert search_choices(groups, room, least - 1, error)[0] <= least
    monkeypatch.setattr(knapsack, "_MOST_PARTIAL", 2)
    assert search_choices(groups, room, least + 10, error)[0] <= least


@pytest.mark.parametrize(
    ("volume", "room", "units"),
    [
        ("0.1", "0.3", 3),  # In floats, 3 × 0.1 is more than 0.3.
        ("0.1", "0.39999999999999999999999", 3),
        ("0.10000000000000000000001", "0.4", 3),
    ],
)
def test_volumes_are_exact(volume, room, units):
    # The second drug's volume keeps the common unit too fine for 64 bits.
    drugs = (busy(50), volume), (busy(50), volume), (busy(2, capacity=1), "1e-30")
    store = store_of(Fraction(room) + Fraction("1e-30"), *drugs)
    whole = store_of(units + 1, *((model, 1) for model, _ in drugs))
    found, single_price = best_split(store), best_price(store)
    assert sum(found.capacities[:2]) == units
    assert exact_optimum(store).cost == close(store_program(whole))
    pooled = pooling.pooled_policy(store, single_price, found, reviews=500)
    assert pooled.cost + 4 * pooled.standard_error >= store_program(whole)


def test_the_price_gives_the_highest_bound_of_its_kind():
    def bound(price):
        models = [d.model.replace(holding_cost=1 + price * d.volume) for d in store.drugs]
        return sum(linear_program(model, 7) for model in models) - 8 * price

    store = store_of(8, (busy(9, primary_fixed_cost=20), 1), (busy(5, primary_fixed_cost=40), 1))
    found = best_price(store)
    assert found.price > 0 and found.bound == close(bound(found.price))
    assert max(bound(found.price * k) for k in (0, 0.7, 1.3, 3)) <= found.bound * (1 + 1e-7)


def test_with_ample_room_the_bound_meets_the_split():
    store = store_of(1000, (busy(1), 1), (busy(2), 2), (busy(0.5), 0))
    alone = sum(linear_program(drug.model, 22) for drug in store.drugs)
    assert (
        phase_price_bound(store, single_price := best_price(store)) == close(alone)
        and not single_price.price
    )
    assert best_split(store).cost == close(alone)


def crowded_store(seed):
    """Return drugs that order many times in each outage, where staggering matters most."""
    rng = random.Random(seed)
    drugs = [
        (
            busy(
                rng.choice([40, 150, 600]),
                recovery_rate=rng.choice([0, 0.5, 2, 20]),
                disruption_rate=rng.choice([0.3, 1, 20]),
                holding_cost=rng.choice([0.01, 1]),
                primary_fixed_cost=rng.choice([0, 0, 50]),
                expiry_rate=rng.choice([0, 0, 2]),
                allow_empty=rng.random() < 0.3,
            ),
            rng.choice([1, 1, 2]),
        )
        for _ in range(2)
    ]
    return store_of(rng.randrange(8, 25), *drugs)


@pytest.mark.parametrize("seed", seeds(5, 100))
def test_any_prices_give_a_true_bound(seed):
    store, rng = crowded_store(seed), np.random.default_rng(seed)
    optimum, single_price = exact_optimum(store), best_price(store)
    assert phase_price_bound(store, single_price) <= optimum.upper_bound
    leaders = JointPhases.of_none().including(seed % 2, store.models[seed % 2])
    lagrangian = phase_prices._Lagrangian(
        store, list(map(top_stock, single_price.solutions)), leaders
    )
    lots = {}
    for uses_drift in (False, True, True, True):
        prices = optimum.cost / float(store.room) * rng.uniform(0.01, 2, len(leaders.rates))
        bound, _, lots = lagrangian.at(prices, uses_drift, lots)
        assert bound <= optimum.upper_bound


def test_the_bound_counts_that_an_order_needs_its_room_beforehand():
    # Two like drugs that are never supplied: a split orders lots of C/2, one price allows lots of
    # C, and the best staggering lots of 2C/3.
    model = busy(100, recovery_rate=0, holding_cost=1e-3, allow_empty=True)
    store = store_of(60, (model, 1), (model, 1))
    single_price, optimum = best_price(store), exact_optimum(store).cost
    assert single_price.bound == close(2 * 100 * 100 / 60, 0.03)
    assert phase_price_bound(store, single_price) == close(3 * 100 * 100 / 60, 0.06)
    assert phase_price_bound(store, single_price) <= optimum


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_a_drug_costs_the_same_by_its_clock_and_as_a_system(seed):
    leaders = JointPhases.of_none().including(0, random_model(1000 + seed))
    observer = ObservingDrug(1, random_model(seed, expiry_rate=0, capacity=9), leaders)
    holding = np.random.default_rng(seed).uniform(0.05, 3, len(leaders.rates))
    plain = observer.as_system(holding, 0 * holding, np.zeros((2, len(holding))))
    assert observer.by_clock(holding).bound == close(plain.bound, 1e-5, 1e-9)


@pytest.mark.parametrize("seed", seeds(10, 100))
def test_the_simulated_cost_is_that_of_the_policy_event_by_event(seed):
    store = tiny_store(seed, 8)
    calm, crowded = (
        [
            pooling._rules(qrgap.solve(m.replace(holding_cost=m.holding_cost + p)))
            for m in store.models
        ]
        for p in (0, 4)
    )
    loads = [float(model.secondary_fixed_cost > 0) for model in store.models]
    alerts, foresight = [1 + seed % 4] * len(loads), [0.0, 0.83, 0.97][seed % 3]
    policy = pooling.PooledPolicy(calm, crowded, loads, alerts, 0.5, foresight)
    found = pooling.simulated(store, policy, 200_000, seed, None)
    costs = PooledChain(store, found).costs()
    assert min(abs(found.cost - cost) for cost in costs) <= 4 * found.standard_error + 1e-9
    assert found.standard_error <= 0.02 * found.cost and sum(found.costs) == close(found.cost)
    drugs = drugs_of(store)
    assert run(drugs, pooling.regimes_of(store, policy), 9.0, 99, 10**4, 0).fullest <= drugs.room


@pytest.mark.parametrize("name", list(EDGE_CASES)[:: 1 if len(seeds(1)) > 1 else 4])
def test_an_edge_case_in_a_store_keeps_the_order_of_its_costs(name):
    model = paper_model(**EDGE_CASES[name])
    store = store_of(4, (model, 1), (model, 1))
    found, single_price, optimum = best_split(store), best_price(store), store_program(store)
    pooled = pooling.pooled_policy(store, single_price, found, reviews=2000)
    slack = 4 * pooled.standard_error + 1e-9
    assert exact_optimum(store).cost == close(optimum, abs=1e-11)
    assert phase_price_bound(store, single_price, 3) <= optimum + 1e-10 <= pooled.cost + slack
    assert pooled.cost <= 1.05 * found.cost + slack and math.isfinite(pooled.cost)


def test_a_run_that_sees_few_outages_says_so():
    store = store_of(10, (busy(50, disruption_rate=1e-7), 1), (busy(50), 1))
    pooled = pooling.pooled_policy(store, best_price(store), best_split(store), reviews=1000)
    assert pooled.doubts[0].startswith('"0" enters the phase')

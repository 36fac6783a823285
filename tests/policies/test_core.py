import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.ctmc.skip_free.transfer_matrices import ORDERS, highest_top, transfer_matrices
from qrgap.mdp.skip_free import bands
from qrgap.policies.search import skip_free_search
from qrgap.policies.search.regions import R1, S, T, root_region
from support import (
    EDGE_CASES,
    ample_rule_costs,
    case_of,
    close,
    exact,
    paper_model,
    random_model,
    rule_costs,
    seeds,
)

TOP = 12


def model_with_a_core(seed, **changes):
    models = (random_model(1000 * seed + k, allow_empty=False, **changes) for k in range(1000))
    return next(m for m in models if highest_top(dynamics_of(m)) and len(m.all_phases) > 2)


def exact_matrix(dynamics, kind, first, last):
    """Return the rows of (Z, time, moment) in fractions, by solving one level after another."""
    kept = sorted(np.flatnonzero(dynamics.counted), key=lambda e: dynamics.available[e])
    size, ups = len(kept), [e for e in kept if dynamics.available[e]]
    nodes = size + len(ups)
    unit = np.array([[Fraction(i == j) for j in range(nodes + 2)] for i in range(nodes + 2)])
    lines = unit[:size]
    for level in range(first + 1, last + 1):
        system = np.hstack([0 * unit[:size, :size], 0 * lines])
        for i, e in enumerate(kept):
            fall = Fraction(dynamics.demand[e]) + Fraction(dynamics.expiry) * level
            system[i, i] += fall
            system[i, size:] += fall * lines[i] + unit[nodes] + (level - first) * unit[nodes + 1]
            for j, f in enumerate(kept):
                rate = Fraction(dynamics.switch[e, f])
                system[i, i] += rate
                if kind == ORDERS and f in ups and e not in ups:
                    system[i, 2 * size + ups.index(f)] += rate
                else:
                    system[i, j] -= rate
        for i in range(size):
            system[i] /= system[i, i]
            for j in set(range(size)) - {i}:
                system[j] -= system[j, i] * system[i]
        lines = system[:, size:]
    return lines - unit[:size]


@pytest.mark.parametrize("seed", seeds(6, 60))
def test_a_transfer_matrix_is_within_its_error_bounds_of_the_exact_one_and_they_are_small(seed):
    dynamics = dynamics_of(model_with_a_core(seed, expiry_rate=0.3 * (seed % 2)))
    found = transfer_matrices(dynamics, 16)
    for kind, (power, offset) in itertools.product((0, 1), [(0, 5), (1, 3), (3, 1)]):
        rows = found.rows[kind, found.firsts[power] + offset * found.varies]
        true = exact_matrix(dynamics, kind, offset << power, (offset + 1) << power)
        for row, line in zip(rows.tolist(), true, strict=True):
            errors = [abs(Fraction(a) - b) for a, b in zip(row[:-3], line, strict=True)]
            for error, bound in zip([sum(errors[:-2]), *errors[-2:]], row[-3:], strict=True):
                assert error <= bound < 1e-8


def random_region(rng, model, top_up, top):
    region = root_region(model, None, top_up).cut(S, 1, top).cut(T, 1, top)
    for axis in rng.sample((S, R1, T), 3):
        low = rng.randint(region.low[axis], region.high[axis])
        region = region.cut(axis, low, min(low + rng.choice([0, 1, 2, 6]), region.high[axis]))
    return region


@pytest.mark.parametrize("seed", seeds(10))
def test_no_prices_prove_more_than_the_cheapest_rule_of_a_region_costs(seed):
    model = model_with_a_core(seed, capacity=TOP, holding_cost=1)
    rng, top_up = random.Random(seed), seed % 3 > 0
    costs = rule_costs(model, TOP, top_up)
    prepared = bands.bands_of(dynamics_of(model), top_up, TOP, False)
    phases, proved = prepared.matrices.rows.shape[2], 0
    for _ in range(30):
        region = random_region(rng, model, top_up, TOP)
        inside = [(q1, q2, r1) for q1, q2, r1 in costs if region.holds((q1 + r1, r1, q2, 0))]
        low, high = region.low[:3], region.high[:3]
        least = float(exact(model, qrgap.QRPolicy(*min(inside, key=costs.get), top_up)).cost)
        assert bands.examine(prepared, low, high, least * (1 + 1e-10), 0.0)[1] <= least
        trial = bands._new_trial(prepared, low, high)
        trial.prices[:] = np.random.default_rng(rng.randrange(2**32)).normal(
            0, least / 20, (4, phases)
        )
        trial.strides[:] = 1
        for _ in range(6):
            bands._improve(prepared, trial, trial.ends, trial.solved)
        assert not bands._proves(prepared, trial, least * (1 + 1e-10))
        proved += bands._proves(prepared, trial, least / 2)
    assert proved


@pytest.mark.parametrize("seed", seeds(10))
def test_a_single_rule_is_proved_to_its_exact_cost(seed):
    model, rng = model_with_a_core(seed, capacity=None), random.Random(seed)
    for top_up in (True, False):
        prepared = bands.bands_of(dynamics_of(model), top_up, 20, False)
        rule = qrgap.QRPolicy(rng.randint(1, 9), rng.randint(1, 20), rng.randint(0, 9), top_up)
        at, cost = (rule.up_to, rule.r1, rule.q2), exact(model, rule).cost
        assert bands.estimate_cost(prepared, at) == close(float(cost))
        above, below = math.nextafter(float(cost), math.inf), float(cost) * (1 - 2e-10)
        assert bands.examine(prepared, at, at, below, math.inf)[1] == below
        assert bands.examine(prepared, at, at, above, math.inf)[1] == 0


@pytest.mark.parametrize("seed", seeds(10))
def test_the_top_level_stands_for_every_higher_q2(seed):
    changes = {"capacity": None, "holding_cost": 2, "secondary_fixed_cost": 16}
    model, top_up = model_with_a_core(seed, **changes), seed % 2 > 0
    dynamics = dynamics_of(model)
    for up_to, point in ((1, 0), (3, 1)):
        rules = [qrgap.QRPolicy(up_to - point, q2, point, top_up) for q2 in range(up_to, 50)]
        costs = {rule.q2: qrgap.evaluate(model, rule).cost for rule in rules}
        top = max(up_to, math.ceil(bands.endless_from(dynamics, min(costs.values()) * 1.01)))
        prepared, at = bands.bands_of(dynamics, top_up, top, True), (up_to, point, top)
        least = min(cost for q2, cost in costs.items() if q2 >= top)
        assert bands.examine(prepared, at, at, least * (1 + 1e-10), 0.0)[1] <= least


@pytest.fixture
def at_once(monkeypatch):
    """Open the core at the first branching, and count how often that is done."""
    monkeypatch.setattr(skip_free_search, "_WORK_BEFORE_THE_CORE", 0)
    opened, core = [], skip_free_search.Core
    monkeypatch.setattr(skip_free_search, "Core", lambda *given: opened.append(1) or core(*given))
    return opened


def assert_equals_enumeration(model, top_up):
    costs = ample_rule_costs(model, top_up)
    for case, limits in [(None, {}), (1, {}), (2, {}), (3, {}), (None, {"q1": 2})]:
        own = [
            cost
            for (q1, q2, r1), cost in costs.items()
            if case in (None, case_of(q1, q2, r1)) and q1 == limits.get("q1", q1)
        ]
        if own:
            found = qrgap.best_qr(model, case, top_up, **limits)
            assert found.proved
            assert found.cost == close(min(own), abs=1e-13)
            assert found.cost * (1 - 1e-9) <= found.lower_bound <= min(own) + 1e-13


def test_the_core_equals_enumeration(at_once):
    for seed in seeds(10):
        assert_equals_enumeration(model_with_a_core(seed, primary_fixed_cost=2), seed % 3 > 0)
    assert len(at_once) >= len(seeds(10))


@pytest.mark.parametrize("name", EDGE_CASES)
def test_the_core_equals_enumeration_in_each_edge_case(name, at_once):
    assert_equals_enumeration(paper_model(**EDGE_CASES[name]), True)


@pytest.mark.parametrize("seed", seeds(3, 40))
def test_the_core_agrees_with_the_search_without_it_on_larger_models(seed, monkeypatch):
    changes = {"demand_rate": 40, "secondary_fixed_cost": 60, "capacity": None, "holding_cost": 1}
    model, found = model_with_a_core(seed, **changes), []
    for work in (0, math.inf):
        monkeypatch.setattr(skip_free_search, "_WORK_BEFORE_THE_CORE", work)
        found.append(qrgap.best_qr(model, top_up=seed % 2 == 0))
    assert found[0].cost == close(found[1].cost)
    assert found[0].lower_bound <= found[1].cost


def test_a_region_far_above_the_cutoff_is_closed_where_primary_orders_are_cheap():
    phases = [
        {"name": "up", "available": True, "rates": {"down": 4.2}, "demand_rate": 101},
        {"name": "down", "available": False, "rates": {"mending": 0.587}},
        {"name": "mending", "available": True, "rates": {"up": 17.1, "down": 0.279}},
    ]
    costs = {"holding_cost": 1, "secondary_fixed_cost": 1050, "primary_fixed_cost": 0.556}
    model = qrgap.Model(demand_rate=45.7, phases=phases, **costs)
    prepared = bands.bands_of(dynamics_of(model), True, 475, False)
    # The rules of this region cost about 217.
    assert bands.examine(prepared, (263, 0, 378), (264, 255, 379), 190.0, math.inf)[1] == 190


def test_a_region_far_above_the_cutoff_is_closed_where_primary_orders_are_free():
    durations = {"mean_up": 0.0634, "mean_down": 0.0344, "cv_up": 12**-0.5, "cv_down": 3}
    phases = qrgap.phases_from_durations(**durations)
    model = qrgap.Model(demand_rate=224, holding_cost=1, secondary_fixed_cost=302, phases=phases)
    prepared = bands.bands_of(dynamics_of(model), True, 347, False)
    # The rules of this region cost about 197.
    assert bands.examine(prepared, (199, 0, 74), (200, 199, 75), 141.0, math.inf)[1] == 141


def test_the_regions_that_a_core_leaves_outside_are_no_reason_to_raise_it(at_once):
    phases = [
        {"name": "up", "available": True, "rates": {"down": 12}, "demand_rate": 7500},
        {"name": "down", "available": False, "rates": {"up": 6.62}},
    ]
    costs = {"secondary_fixed_cost": 4050, "primary_fixed_cost": 5.56, "secondary_unit_cost": 56.5}
    model = qrgap.Model(demand_rate=837, holding_cost=1, expiry_rate=16.5, phases=phases, **costs)
    assert qrgap.best_qr(model, 3, r1=34).proved
    assert len(at_once) == 1


def test_a_search_that_runs_out_of_time_at_any_step_keeps_a_true_bound(at_once, monkeypatch):
    changes = {"demand_rate": 6, "secondary_fixed_cost": 30, "capacity": None, "holding_cost": 1}
    model = model_with_a_core(1, primary_fixed_cost=2, **changes)
    least = min(ample_rule_costs(model, True).values())
    for steps in itertools.count():
        left = iter(range(steps))

        def check(left=left):
            if next(left, None) is None:
                raise clock.OutOfTime

        monkeypatch.setattr(clock, "check_time", check)
        found = qrgap.best_qr(model)
        assert found.lower_bound <= least
        if found.proved:
            break
    assert found.cost == close(least)
    assert at_once


@pytest.mark.filterwarnings("error")
def test_error_bounds_that_overflow_prove_nothing_and_raise_no_warning():
    model = paper_model(demand_rate=1, disruption_rate=1e12, recovery_rate=1e12)
    prepared, at = bands.bands_of(dynamics_of(model), True, 600, False), (1, 0, 600)
    assert np.isinf(prepared.matrices.rows).any()
    assert bands.examine(prepared, at, at, 1.0, 0.0)[1] == 0

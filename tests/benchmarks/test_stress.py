"""A quick part of the stress run, and that the run sees each kind of fault."""

import dataclasses
import os
import time

import pytest

import qrgap
from benchmarks.stress import trial as trials
from benchmarks.stress.models import model_keys, supply_keys
from benchmarks.stress.watchdog import watched
from support import seeds


def test_hard_models_end_in_verified_bounds_or_a_clear_error():
    endings = {seed: trials.trial(seed, most_states=20_000) for seed in seeds(50, 1000)}
    assert {seed: end for seed, end in endings.items() if end[0] in trials.FAULTS} == {}
    assert sum(end[0] == trials.VERIFIED for end in endings.values()) >= 0.9 * len(endings)


def test_the_models_are_valid_and_cover_the_hard_features():
    models = [qrgap.Model(**model_keys(seed)) for seed in range(500)]
    features = [
        lambda m: m.primary_fixed_cost == m.secondary_fixed_cost > 0,
        lambda m: m.secondary_fixed_cost == 0,
        lambda m: m.secondary_fixed_cost > 1e8,
        lambda m: m.holding_cost == 0,
        lambda m: m.capacity == 1,
        lambda m: m.allow_empty and m.expiry_rate and m.secondary_unit_cost,
        lambda m: m.transient_phases,
        lambda m: any(phase.demand_rate == 0 for phase in m.all_phases),
        lambda m: m.demand_rate > 1e5,
        lambda m: any(set(phase.rates.values()) == {1e-6} for phase in m.all_phases),
    ]
    assert all(sum(bool(has(model)) for model in models) >= 5 for has in features)


def test_hard_models_with_lead_times_and_stock_outs_do_too():
    endings = {seed: trials.trial(seed, 20_000, supply=True) for seed in seeds(30, 300)}
    assert {seed: end for seed, end in endings.items() if end[0] in trials.FAULTS} == {}
    assert sum(end[0] == trials.VERIFIED for end in endings.values()) >= 0.7 * len(endings)


def test_those_models_are_valid_and_combine_the_keys():
    models = [qrgap.Model(**supply_keys(seed)) for seed in range(500)]
    features = [
        lambda m: m.primary_lead_time and m.secondary_lead_time,
        lambda m: m.primary_lead_time and m.lead_time_stages > 1 and m.expiry_rate,
        lambda m: m.fill_rate_target and m.lost_sale_cost and m.capacity,
        lambda m: m.fixed_lead_time and m.pack_size > 1 and m.mean_size > 1,
        lambda m: m.backorder_cost and m.holding_cost == 0,
        lambda m: m.allow_empty and m.mean_size > 1,
        lambda m: m.cv_up < 1 or m.cv_down > 1,
    ]
    assert all(sum(bool(has(model)) for model in models) >= 3 for has in features)


def test_rounding_in_a_policy_at_the_floor_does_not_deepen_the_floor():
    # Dear orders and fast phases blur its cost, and no larger box would narrow that.
    result = qrgap.solve(qrgap.Model(**supply_keys(520)), max_iterations=20)
    assert result.limited_by_rounding
    assert len(result.relative_values) < 1000


@pytest.mark.parametrize(
    ("scaled", "factor", "ending"),
    [
        (("cost", "lower_bound", "upper_bound"), 1.01, trials.REJECTED),
        (("cost",), 1.01, trials.INCONSISTENT),
        (("cost",), float("nan"), trials.CRASHED),
    ],
)
def test_a_wrong_number_is_a_fault(monkeypatch, scaled, factor, ending):
    compare = qrgap.compare

    def wrong(*arguments, **settings):
        result = compare(*arguments, **settings)
        changes = {key: getattr(result.optimal, key) * factor for key in scaled}
        return dataclasses.replace(result, optimal=dataclasses.replace(result.optimal, **changes))

    monkeypatch.setattr(qrgap, "compare", wrong)
    assert trials.trial(0)[0] == ending


def test_a_large_model_is_counted_as_skipped():
    assert trials.trial(0, most_states=0)[0] == trials.SKIPPED


def test_the_watchdog_outlives_a_hang_and_a_crash():
    assert [end[:2] for end in watched(time.sleep, [600, 601], 0.1)] == [
        (600, trials.HUNG),
        (601, trials.HUNG),
    ]
    assert list(watched(os._exit, [3], 60)) == [
        (3, trials.CRASHED, "the process ended with status 3")
    ]

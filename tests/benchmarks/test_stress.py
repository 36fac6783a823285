"""A quick part of the stress run, and that the run sees each kind of fault."""

import dataclasses
import os
import time

import pytest

import qrgap
from benchmarks.stress import trial as trials
from benchmarks.stress.models import model_keys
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

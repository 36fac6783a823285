"""Each compiled kernel of the chain, beside a plain version in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from qrgap.ctmc.numerics.arithmetic import add_to
from qrgap.ctmc.skip_free import walk
from qrgap.ctmc.skip_free.drift import policy_drift
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from support import (
    close,
    controller_of,
    paper_model,
    random_model,
    random_rule,
    random_table,
    recurrent_classes,
    seeds,
)
from support.plain import by_state, policy_drifts, random_values, recurring


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("seed", seeds(20))
def test_the_drift_of_any_values_is_enclosed_tightly(seed, pairs):
    model = random_model(seed)
    policy = (random_rule, random_table)[seed % 2](model, seed)
    decisions = policy.decisions(model)
    values = random_values(model, seed, decisions.top, pairs)
    true = policy_drifts(model, controller_of(model, policy)[0], by_state(model, values))
    excess = np.zeros(values.shape)
    lower, upper, _ = policy_drift(dynamics_of(model), *decisions, values, 0.5, excess)
    least, most = min(recurring(model, true)), max(recurring(model, true))
    slack = 1e-10 + np.abs(values).max() * (1e-27 if pairs else 1e-13)
    assert least - slack <= lower <= least <= most <= upper <= most + slack
    assert by_state(model, excess) == {s: close(b - 0.5, 0, slack) for s, b in true.items()}


def test_the_walk_finds_every_class_with_its_gain_and_distribution():
    several = 0
    for seed in seeds(50):
        model = random_model(seed, 3, capacity=None)
        table = random_table(model, seed, orders=0.7, reach=2)
        d, decisions = dynamics_of(model), table.decisions(model)
        classes = recurrent_classes(model, *controller_of(model, table))
        true = {frozenset(each.distribution): each for each in classes}
        several += len(true) > 1
        record = walk.eliminate(d, decisions)
        for root in np.flatnonzero(~np.isnan(record.gains)):
            time = by_state(model, walk.occupancy(d, decisions, record, root))
            own = true.pop(frozenset(state for state, p in time.items() if p))
            assert record.gains[root] == close(own.cost, 1e-13)
            assert all(time[state] == close(p, 1e-13) for state, p in own.distribution.items())
        assert not true
    assert several >= 5


@pytest.mark.parametrize("seed", seeds(25))
def test_the_walk_solves_the_poisson_equation_also_above_the_policy(seed):
    model = random_model(seed)
    rule = random_rule(model, seed)
    d, decisions = dynamics_of(model), rule.decisions(model)
    record = walk.eliminate(d, decisions)
    gain, classes, values = walk.relative_values(d, decisions, record, decisions.top + 3)
    true = policy_drifts(model, controller_of(model, rule)[0], by_state(model, values))
    assert classes == 1
    assert [float(b) for b in true.values()] == len(true) * [close(gain, 1e-10, 1e-11)]


def test_double_doubles_keep_what_floats_would_lose():
    model = paper_model()
    values, change = random_values(model, 1, 20, pairs=True), random_values(model, 2, 20) * 1e-18
    before, added = by_state(model, values), by_state(model, change)
    add_to(values, change)
    for state, value in by_state(model, values).items():
        assert abs(value - before[state] - added[state]) <= abs(value) * Fraction(1, 2**102)

"""The fast path for one exponential lead time, against references and the general engine."""

import itertools
import json
import math
import pickle
import random
from pathlib import Path

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.transit.dynamics import transit_dynamics
from qrgap.mdp.engines import engine_for
from qrgap.mdp.general.engine import GeneralEngine
from qrgap.mdp.transit import engine, optimum
from qrgap.mdp.transit.relaxation import Guess, Relaxation, RuleBox, Workspace
from qrgap.policies.search.regions import AXES, root_region
from qrgap.policies.search.transit_search import holding_bound
from support.models import FULL, close, seeds
from support.supply import rule_classes

REFERENCES = json.loads(
    (Path(__file__).parents[1] / "support/reference-lead-times.json").read_text("utf-8")
)
LARGE = qrgap.Model(**REFERENCES[-3]["model"])


def small_model(seed):
    """Return a model that is served, or lost with a primary or a secondary lead time, in turn."""
    rng, kind = random.Random(seed), seed % 3

    def spread(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    return qrgap.Model(
        demand_rate=spread(2, 14),
        disruption_rate=spread(0.3, 5),
        recovery_rate=spread(1, 12),
        holding_cost=spread(0.7, 2),
        secondary_fixed_cost=spread(1, 20),
        primary_fixed_cost=spread(0.2, 8) if seed % 2 else 0,
        lost_sale_cost=spread(4, 40) if kind else None,
        **{"secondary_lead_time" if kind == 2 else "primary_lead_time": spread(0.02, 0.5)},
    )


@pytest.fixture
def no_tables(monkeypatch):
    """Fail the test if anything is handed over to the general engine."""
    monkeypatch.setattr(engine, "_general_engine", lambda model: pytest.fail("Handed over."))


@pytest.mark.parametrize("entry", REFERENCES)
def test_the_references_hold_with_no_table_of_all_states(entry, no_tables):
    model, numbers = qrgap.Model(**entry["model"]), dict(entry["good_rule"])
    cost = numbers.pop("cost")
    optimal = qrgap.solve(model)
    assert optimal.lower_bound <= entry["optimal_cost"] <= optimal.upper_bound
    assert optimal.upper_bound - optimal.lower_bound <= 1e-9 * optimal.cost
    evaluation = qrgap.evaluate(model, qrgap.QRPolicy(**numbers))
    assert evaluation.lower_bound <= cost <= evaluation.upper_bound
    assert sum(evaluation.parts.values()) == close(cost)
    if FULL or model.demand_rate < 1000:
        best = qrgap.best_qr(model, time_limit=math.inf)
        assert best.proved
        assert best.cost <= cost * (1 + 1e-9)


def test_the_answer_past_the_limit_on_states_is_whole_and_only_tables_are_refused(monkeypatch):
    rule = qrgap.QRPolicy(267, 3664, 2586)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "_general_engine", lambda model: pytest.fail("Handed over."))
        result = qrgap.compare(LARGE, [rule, "optimal"], best_qr=False)
        written = qrgap.result_dict(pickle.loads(pickle.dumps(result)))
        assert "3480.99375" in str(result)
    assert written["optimal"]["policy"]["states"]["stock"][0] == 0
    with pytest.raises(qrgap.InputError, match="past the limit"):
        len(result.policies[0].evaluation.distribution)
    assert result.policies[0].cost == close(REFERENCES[-3]["good_rule"]["cost"])


def check_same_run(own, general):
    """Check that two engines give a policy the same averages and recurring decisions."""
    ours, theirs = own.evaluation(), general.evaluation()
    assert max(ours.lower_bound, theirs.lower_bound) <= min(ours.upper_bound, theirs.upper_bound)
    for field in ("parts", "means", "action_rates", "unit_rates"):
        assert list(getattr(ours, field)) == list(getattr(theirs, field))
        assert getattr(ours, field) == pytest.approx(getattr(theirs, field), rel=1e-7, abs=1e-9)

    def by_row(found):
        table = found.table
        columns = (*table.states.values(), table.events, *table.steps.values(), found.position)
        return dict(zip(zip(*columns, strict=True), found.flows, strict=True))

    assert by_row(own.flows()) == pytest.approx(by_row(general.flows()), rel=1e-6, abs=1e-9)


def random_rule(model, rng, top=9):
    r2 = rng.randrange(-1, top) if model.lost_sale_cost else 0
    q1, q2, r1 = rng.randrange(1, top), rng.randrange(1, top), rng.randrange(top)
    return qrgap.QRPolicy(q1, q2, r1, top_up=rng.random() < 0.5, r2=r2)


@pytest.mark.parametrize("seed", seeds(6, 300))
def test_both_engines_agree(seed, request):
    model, rng = small_model(seed), random.Random(seed)
    top_up = seed % 4 != 1
    optimal, best = qrgap.solve(model), qrgap.best_qr(model, top_up=top_up)
    assert isinstance(optimal._optimum, engine.TransitOptimum)
    for policy in (optimal.policy, best.policy, *(random_rule(model, rng) for _ in range(4))):
        own = engine_for(model).run(policy)
        assert own._long_run is not None
        check_same_run(own, GeneralEngine(model).run(policy))

    request.getfixturevalue("general_engine")
    general, general_best = qrgap.solve(model), qrgap.best_qr(model, top_up=top_up)
    assert not isinstance(general._optimum, engine.TransitOptimum)
    assert general.lower_bound <= optimal.upper_bound
    assert optimal.lower_bound <= general.upper_bound
    assert list(optimal.policy) == list(general.policy)
    assert best.proved
    assert general_best.proved
    assert best.cost == close(general_best.cost)


@pytest.mark.parametrize("seed", seeds(3, 30))
@pytest.mark.parametrize("fault", ["noise in U", "noise in W", "a small grid"])
def test_the_bounds_on_the_optimum_hold_from_any_w(seed, fault):
    model, rng = small_model(seed), np.random.default_rng(seed)
    if fault == "a small grid":  # Its optimum holds far more than the 32 levels here.
        model = model.replace(holding_cost=0.01, primary_fixed_cost=15, secondary_fixed_cost=20)
    true = GeneralEngine(model).optimize(engine.Settings()).outcome.gain
    problem = optimum._Problem(transit_dynamics(model), Guess(np.zeros((2, 1)), true), 32)
    problem.iterate(1e-11)
    noisy = {"noise in U": problem._delivered[:, :32], "noise in W": problem._idle.rest}
    if fault in noisy:
        noisy[fault] += rng.normal(0, 1e-3, noisy[fault].shape)
    lower, upper, *_ = problem._prove(problem._policy())
    assert lower <= true * (1 + 1e-7)
    assert upper >= true * (1 - 1e-7)
    assert upper - lower > 1e-5 * true


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_no_bound_on_a_region_exceeds_the_cost_of_a_rule_in_it(seed):
    model, rng = small_model(seed), random.Random(seed)
    dynamics = transit_dynamics(model)
    region = root = root_region(model, None, top_up=seed % 4 < 2)
    rules = []
    for _ in range(3):
        rule = random_rule(model, rng)
        rules.append((rule.up_to, rule.r1, rule.r2 + rule.q2, rule.r2))
    for axis, values in zip(AXES, zip(*rules, strict=True), strict=True):
        is_endless = axis == 2 or (axis == 0 and not root.top_up)
        last = root.high[axis] if is_endless and rng.random() < 0.5 else max(values)
        region = region.cut(axis, min(values), last)
    ends = [(low, min(high, low + 12)) for low, high in zip(region.low, region.high, strict=True)]
    rules += filter(region.holds, itertools.product(*ends))

    workspace, guess = Workspace(dynamics), Guess(np.zeros((2, 1)), 10.0)

    def least_drift(part, passes, is_rough=False):
        box = RuleBox.between(part.low, part.high, part.top_up)
        relaxation = Relaxation(workspace, box, guess, is_rough)
        relaxation.improve(passes=passes)
        return relaxation.prove()

    general = GeneralEngine(model)
    costs = {rule: general.run(root.policy(rule)).cost()[0] for rule in rules}
    assert costs[rules[0]] == close(rule_classes(model, root.policy(rules[0]))[0].cost)
    for passes, is_rough in itertools.product((1, 2, 60), (False, True)):
        assert least_drift(region, passes, is_rough).low <= min(costs.values())
    assert least_drift(region, 60).low > -math.inf
    for rule, cost in costs.items():
        low, high = least_drift(region.only(rule), 2)
        assert low <= cost * (1 + 1e-10)
        assert cost * (1 - 1e-10) <= high
        # With no upper end, a region that starts at this rule is as tight as it can be.
        for axis in (2,) if root.top_up else (0, 2):
            endless = region.only(rule)._replace(high=(*rule[:axis], 2**60, *rule[axis + 1 :]))
            assert least_drift(endless, 60).low <= cost * (1 + 1e-10)


@pytest.mark.parametrize("seed", seeds(6, 100))
def test_the_holding_bound_is_below_a_rule_s_holding_cost_and_grows_with_it(seed):
    model, rng = small_model(seed), random.Random(seed)
    dynamics = transit_dynamics(model)
    for top in (10, 60, 400):
        rule = random_rule(model, rng, top)
        low = rule.up_to, rule.r1, rule.r2 + rule.q2, rule.r2
        holding = qrgap.evaluate(model, rule).holding_cost
        assert holding_bound(dynamics, low, rule.top_up) <= holding
    assert holding_bound(dynamics, (10**6, 0, 1, 0), top_up=True) > 1e5


def test_a_good_rule_is_reported_before_any_region_is_bounded():
    steps = []
    qrgap.best_qr(qrgap.Model(**REFERENCES[0]["model"]), progress=steps.append)
    first = min(step.upper_bound for step in steps if step.count == 0)
    assert first == close(REFERENCES[0]["good_rule"]["cost"])


def test_a_model_that_should_never_order_is_handed_over():
    model = small_model(1).replace(lost_sale_cost=0.01)
    assert qrgap.solve(model).cost == close(0.01 * model.demand_rate)


@pytest.mark.parametrize(
    "changes",
    [
        {"lost_sale_cost": 1e6},
        {"recovery_rate": 1e5},
        {"demand_rate": 0.02, "secondary_lead_time": 0.01, "lost_sale_cost": 1e3},
        {  # Some unused columns have a second minimum.
            "demand_rate": 1050,
            "disruption_rate": 3.97,
            "recovery_rate": 2.38,
            "holding_cost": 55.5,
            "secondary_fixed_cost": 21.2,
            "primary_fixed_cost": 0,
            "secondary_lead_time": 0.0279,
            "lost_sale_cost": 3690,
        },
    ],
)
def test_the_grid_does_not_grow_without_end_with_a_secondary_lead_time(changes, monkeypatch):
    monkeypatch.setattr(optimum, "_MOST_STOCK", 1000)
    model = qrgap.Model(
        demand_rate=5,
        disruption_rate=1,
        recovery_rate=3,
        holding_cost=1,
        secondary_fixed_cost=8,
        primary_fixed_cost=1,
        secondary_lead_time=0.2,
        lost_sale_cost=9,
    ).replace(**changes)
    found = optimum.find_optimum(transit_dynamics(model), 1e-9, lambda bounds: None)
    true = GeneralEngine(model).optimize(engine.Settings()).outcome.bounds
    assert found.bounds.within(1e-6)
    assert max(found.bounds.lower, true.lower) <= min(found.bounds.upper, true.upper)

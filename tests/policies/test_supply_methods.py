"""The paper's methods on models with lead times, stock-outs, batches and packs."""

import functools
import itertools
import math

import pytest

import qrgap
from qrgap.ctmc.general import fitting
from support import close, paper_model, seeds
from support.supply import rule_classes, supply_model

STRICT = paper_model(primary_lead_time=0.5, fill_rate_target=0.95, capacity=12)


def plain_cost(model, q1, q2, r1):
    """Return the rule's cost, or infinity if it does not fit, has several, or misses the target."""
    if min(q1, q2, r1 + 1) < 1 or max(q1 + r1, q2) > (model.capacity or math.inf):
        return math.inf
    first, *others = rule_classes(model, qrgap.QRPolicy(q1, q2, r1))
    return math.inf if others or first.fill_rate < (model.fill_rate_target or 0) else first.cost


def test_the_rules_of_thumb_count_demand_in_units():
    # 20 requests of 2.1 units on average are 42 units, and √(2·3·42/0.07) is exactly 60.
    keys = {"secondary_fixed_cost": 3, "holding_cost": 0.07}
    batches = paper_model(demand_rate=20, demand_sizes={1: 0.45, 3: 0.55}, **keys)
    singles = paper_model(demand_rate=42, **keys)
    assert qrgap.naive(batches).policy == qrgap.QRPolicy(1, 60, 0)
    assert qrgap.naive(batches).approximate_cost == close(qrgap.naive(singles).approximate_cost)
    assert qrgap.traditional(batches, days=7).policy == qrgap.QRPolicy(18, 30, 6)
    assert qrgap.heuristic(batches, objective="approximate").settings["start"] == (1, 60, 60)


@pytest.mark.parametrize("top_up", [True, False])
@pytest.mark.parametrize("key", ["primary_lead_time", "secondary_lead_time"])
def test_with_a_random_lead_time_the_heuristic_starts_from_its_rule_without_one(key, top_up):
    prompt = paper_model(demand_rate=12, primary_fixed_cost=3, lost_sale_cost=20)
    model, rule = prompt.replace(**{key: 0.25}), qrgap.heuristic(prompt, top_up=top_up).policy
    settings = qrgap.heuristic(model, top_up=top_up).settings
    assert (settings["start"], settings["step"]) == ((rule.q1, rule.q2, rule.r1), 3)
    assert qrgap.heuristic(model, top_up=top_up, step=1).settings["step"] == 1


def test_the_rules_of_thumb_read_the_two_rates_whatever_the_cvs():
    staged, plain = paper_model(recovery_rate=3, cv_down=0.5), paper_model(recovery_rate=3)
    assert qrgap.traditional(staged) == qrgap.traditional(plain)


@pytest.mark.parametrize("seed", seeds(12, 120))
def test_enumeration_returns_the_cheapest_rule_that_counts(seed):
    model = supply_model(seed, most_states=250)
    costs = {p: plain_cost(model, *p) for p in itertools.product((1, 2, 3), (1, 2, 3), (0, 1, 2))}
    if min(costs.values()) == math.inf:
        with pytest.raises(qrgap.InputError, match="No rule in the range meets the fill_rate"):
            qrgap.enumeration(model, q1=(1, 3), q2=(1, 3), r1=(0, 2))
        return
    found = qrgap.enumeration(model, q1=(1, 3), q2=(1, 3), r1=(0, 2))
    rule = found.policy
    assert (costs[rule.q1, rule.q2, rule.r1], rule.r2) == (close(min(costs.values())), 0)
    assert found.evaluations - found.skipped == sum(cost < math.inf for cost in costs.values())


def check_local_optimum(model, found):
    cost_of, end = functools.partial(plain_cost, model), found.trace[-1]
    assert found.policy == qrgap.QRPolicy(end.q1, end.q2, end.r1)
    assert end.objective == close(cost_of(end.q1, end.q2, end.r1))
    # The last pass ends with R1.
    assert min(cost_of(end.q1, end.q2, end.r1 + by) for by in (1, -1)) >= end.objective - 1e-9


@pytest.mark.parametrize("seed", seeds(9, 90))
def test_the_heuristic_descends_on_the_true_cost(seed):
    model = supply_model(seed, ("served", "lost", "backordered")[seed % 3], 250)
    found = qrgap.heuristic(model)
    check_local_optimum(model, found)
    assert [move.objective for move in found.trace] == [
        close(plain_cost(model, *move[1:4])) for move in found.trace
    ]


@pytest.mark.parametrize("start", [(1, 1, 0), (2, 10, 10)])
def test_the_heuristic_ends_on_a_rule_that_meets_the_target(start):
    found = qrgap.heuristic(STRICT, start=start)
    check_local_optimum(STRICT, found)
    assert found.meets_target
    assert found.skipped > 0


def test_an_objective_of_ones_own_does_not_lift_the_target():
    rule = qrgap.heuristic(STRICT, objective=lambda _, rule: rule.up_to + rule.q2).policy
    assert plain_cost(STRICT, rule.q1, rule.q2, rule.r1) < math.inf


def test_the_heuristic_refuses_when_it_cannot_reach_the_target():
    with pytest.raises(qrgap.InputError, match="finds no rule that meets the fill_rate_target"):
        qrgap.heuristic(STRICT.replace(capacity=3))


@pytest.mark.parametrize("method", [qrgap.naive, qrgap.traditional])
def test_a_rule_of_thumb_says_whether_it_meets_the_target(method):
    rate = rule_classes(STRICT, method(STRICT).policy)[0].fill_rate
    answers = [method(STRICT.replace(fill_rate_target=rate + by)) for by in (-1e-6, 1e-6)]
    assert [each.meets_target for each in answers] == [True, False]
    assert method(paper_model()).meets_target is None


def test_a_search_builds_its_tables_once(monkeypatch):
    built, tabulate = [], fitting.tabulate
    monkeypatch.setattr(fitting, "tabulate", lambda each: built.append(each) or tabulate(each))
    model = paper_model(primary_lead_time=0.5, lead_time_stages=2)  # For the general engine.
    found = qrgap.enumeration(model, q1=(1, 3), q2=(1, 4), r1=(0, 2))
    assert (found.evaluations, len(built)) == (36, 1)


def test_the_limit_on_an_enumeration_counts_the_states_in_transit():
    with pytest.raises(qrgap.InputError, match="limit for rules of this size"):
        qrgap.enumeration(paper_model(primary_lead_time=0.5), q1=(1, 10), q2=(1, 500), r1=(0, 9))


@pytest.mark.parametrize(
    "keys",
    [
        {"primary_lead_time": 0.5},
        {"lost_sale_cost": 0},
        {"fill_rate_target": 0.5},
        {"backorder_cost": 1},
        {"demand_sizes": {2: 1}},
        {"pack_size": 2},
        {"cv_up": 2},
    ],
    ids="".join,
)
def test_the_closed_forms_refuse_each_key_that_they_lack(keys):
    model, (key,) = paper_model(recovery_rate=3, **keys), keys
    for formula in (qrgap.closed_form_cost, qrgap.printed_cost):
        with pytest.raises(qrgap.InputError, match=f"have no {key}"):
            formula(model, qrgap.QRPolicy(1, 3, 2))
    with pytest.raises(qrgap.InputError, match=f"have no {key}. Use the exact objective"):
        qrgap.heuristic(model, objective="printed")


@pytest.mark.parametrize("rule", [qrgap.QRPolicy(1, 3, 2, r2=1), qrgap.QRPolicy(5, 3, -1)], ids=str)
def test_the_closed_forms_refuse_reorder_points_that_the_papers_model_lacks(rule):
    with pytest.raises(qrgap.InputError, match=r"r[12] is"):
        qrgap.closed_form_cost(paper_model(), rule)


def test_a_rule_with_two_closed_classes_is_skipped():
    model = paper_model(disruption_rate=0, demand_sizes={3: 1}, pack_size=2)
    assert len(rule_classes(model, qrgap.QRPolicy(4, 1, 0))) == 2
    found = qrgap.enumeration(model, q1=(3, 4), q2=1, r1=0)
    assert (found.policy, found.skipped) == (qrgap.QRPolicy(3, 1, 0), 1)
    with pytest.raises(qrgap.InputError, match="No rule in the range has one cost"):
        qrgap.enumeration(model, q1=4, q2=1, r1=0)
    found = qrgap.heuristic(model, start=(4, 1, 0))
    check_local_optimum(model, found)
    assert all(move.objective < math.inf for move in found.trace)


def test_enumeration_passes_over_cheaper_rules_that_miss_the_target():
    model = STRICT.replace(secondary_fixed_cost=0.5)
    costs = {p: plain_cost(model, *p) for p in itertools.product((1, 4), (4, 8), range(5))}
    found = qrgap.enumeration(model, q1={1, 4}, q2={4, 8}, r1=(0, 4))
    rule, least = found.policy, min(costs.values())
    assert costs[rule.q1, rule.q2, rule.r1] == least < math.inf
    assert rule_classes(model, qrgap.QRPolicy(1, 4, 0))[0].cost < least
    assert (found.skipped, found.meets_target) == (list(costs.values()).count(math.inf), True)

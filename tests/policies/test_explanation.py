import pytest

import qrgap
from support import (
    EDGE_CASES,
    REFERENCE,
    close,
    controller_of,
    exact,
    paper_model,
    random_model,
    random_rule,
    random_table,
    recurrent_classes,
    seeds,
)

# With no disruptions, ordering 4 at stock 0 is the one optimal policy: it costs 2.5 + 8/4.
STEADY = paper_model(phases=[{"name": "up", "available": True}], primary_fixed_cost=4)


def assert_adds_up(explanation, cost, optimum):
    excess = close(cost - optimum, 0, 1e-8 * float(cost))
    assert explanation.excess_cost == excess
    assert sum(explanation.by_kind.values()) == excess
    assert sum(explanation.by_phase.values()) == excess
    costs = [mistake.cost for mistake in explanation.mistakes]
    assert costs == sorted((cost for cost in costs if cost > 0), reverse=True)


def assert_adds_up_exactly(model, policy):
    optimum = exact(model, qrgap.solve(model).policy).cost
    assert_adds_up(qrgap.explain(model, policy), exact(model, policy).cost, optimum)


@pytest.mark.parametrize("seed", seeds(30))
def test_the_parts_add_up_for_any_policy(seed):
    model = random_model(seed)
    assert_adds_up_exactly(model, random_rule(model, seed))
    table = random_table(model, seed)
    if len(recurrent_classes(model, *controller_of(model, table))) == 1:
        assert_adds_up_exactly(model, table)


@pytest.mark.parametrize("name", EDGE_CASES)
def test_the_parts_add_up_in_each_edge_case(name):
    model = paper_model(**EDGE_CASES[name])
    assert_adds_up_exactly(model, random_rule(model, name))


@pytest.mark.parametrize("entry", REFERENCE["paper_model"][:4] + REFERENCE["extensions"])
def test_the_parts_add_up_for_a_rule_far_above_the_optimal_stock(entry):
    model = qrgap.Model(**entry["model"])
    rule = qrgap.QRPolicy(1, 200, 199) if model.capacity else qrgap.QRPolicy(9000, 50_000, 30_000)
    cost = qrgap.evaluate(model, rule).cost
    assert_adds_up(qrgap.explain(model, rule), cost, entry["optimal_cost"])


@pytest.mark.parametrize(
    ("point", "up_to", "supplier", "kind", "rate", "excess"),
    [
        (0, 2, "primary", "too little", 1, 1),
        (0, 8, "primary", "too much", 0.25, 1),
        (2, 4, "primary", "too early", 1, 3),
        (0, 4, "secondary", "wrong supplier", 0.5, 3),
    ],
)
def test_a_single_mistake_is_named_counted_and_priced(point, up_to, supplier, kind, rate, excess):
    rule = qrgap.Reorder(phase="up", supplier=supplier, reorder_point=point, up_to=up_to)
    (mistake,) = qrgap.explain(STEADY, qrgap.ReorderPolicy([rule])).mistakes
    assert (mistake.phase, mistake.kind, mistake.on_recovery) == ("up", kind, False)
    assert (mistake.rate, mistake.cost) == (close(rate), close(excess))


def test_a_low_reorder_point_is_too_late_and_only_while_available():
    model = qrgap.Model(**REFERENCE["paper_model"][1]["model"])
    explanation = qrgap.explain(model, qrgap.QRPolicy(71, 317, 200))
    assert {(m.phase, m.kind) for m in explanation.mistakes} == {("available", "too late")}


def test_the_forced_top_up_is_the_costliest_mistake_under_a_primary_order_cost():
    worst = qrgap.explain(qrgap.Model(**REFERENCE["extensions"][0]["model"])).mistakes[0]
    assert (worst.phase, worst.kind, worst.on_recovery) == ("available", "too early", True)


def test_the_optimum_makes_no_mistake():
    for model in map(random_model, seeds(30)):
        explanation = qrgap.explain(model, "optimal")
        assert (explanation.excess_cost, explanation.mistakes) == (0, ())

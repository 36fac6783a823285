"""What a result claims about mixing, the top-up and stages is no more than is so."""

import re

import pytest

import qrgap
from qrgap.ctmc.general import fitting
from qrgap.ctmc.policy import bind
from qrgap.policies import comparison
from support.supply import rule_classes, supply_optimum

BASE = qrgap.Model(
    demand_rate=12, disruption_rate=2, recovery_rate=6, holding_cost=1, secondary_fixed_cost=5
)
TARGET = BASE.replace(fill_rate_target=0.95)


def test_mixing_is_never_said_to_save_more_of_an_excess_cost_than_there_is():
    rule = qrgap.QRPolicy(1, 1, 3, r2=-1)
    (literal,) = rule_classes(TARGET, rule)
    excess = literal.cost - supply_optimum(TARGET)
    result = qrgap.compare(TARGET, [rule], best_qr=False)
    assert literal.fill_rate > 0.95
    assert result.optimal.mixing_saves > 10 * excess
    # That saving is over the first policy alone, so it may be quoted only as a limit.
    saving = f"{result.optimal.mixing_saves:.5g}"
    (quoting,) = [line for line in str(result).splitlines() if saving in line]
    assert "at most that much of an excess cost" in quoting
    most = re.search(r"mixing saves at most (\S+) over the cheapest single", str(result))
    assert float(most[1]) == pytest.approx(excess, rel=1e-5)


@pytest.mark.parametrize("policy", ["optimal", qrgap.QRPolicy(1, 1, 0, r2=-1)], ids=str)
def test_only_a_cheaper_policy_that_meets_the_target_bounds_what_mixing_saves(policy):
    assert "cheapest single" not in str(qrgap.compare(TARGET, [policy], best_qr=False))


def test_a_bound_on_rules_with_the_top_up_is_not_claimed_for_those_without():
    model = TARGET.replace(secondary_lead_time=0.05, expiry_rate=0.3)
    result = qrgap.compare(model)
    (without,) = rule_classes(model, qrgap.QRPolicy(2, 7, 3, r2=-1, top_up=False))
    assert without.fill_rate > 0.95
    assert without.cost < result.best_qr.lower_bound
    assert "no rule with top-up that meets the target costs less" in str(result)
    assert "try --no-top-up" in str(result)


@pytest.mark.parametrize(
    "model",
    [BASE.replace(capacity=4, cv_down=2), BASE.replace(lost_sale_cost=1, primary_fixed_cost=3)],
    ids=["simple", "both searched"],
)
def test_the_top_up_needs_no_note_elsewhere(model):
    assert "--no-top-up" not in str(qrgap.compare(model))


@pytest.mark.parametrize("keys", [{}, {"backorder_cost": 4, "fixed_lead_time": 0.1}], ids=str)
def test_stages_of_no_random_lead_time_are_said_to_have_no_effect(keys):
    model = BASE.replace(**keys)
    assert "has no effect" not in str(qrgap.solve(model))
    assert "lead_time_stages has no effect" in str(qrgap.solve(model.replace(lead_time_stages=3)))


def test_a_negative_stock_window_is_sent_to_the_position(cli, folder):
    qrgap.save_model(BASE.replace(backorder_cost=4), "model.toml")
    arguments = "graph", "model.toml", "--output", "graph.json"
    assert "--window position=-5:20" in cli(*arguments, "--stock", "-5..20").err
    assert "Wrote" in cli(*arguments, "--window", "position=-5:20").err


def test_a_rule_past_the_limit_is_refused_before_a_box_is_built(monkeypatch, general_engine):
    monkeypatch.setattr(fitting, "tabulate", lambda _: pytest.fail("A box was built."))
    with pytest.raises(qrgap.InputError, match="reaches a stock of 10,000 or more"):
        qrgap.evaluate(BASE.replace(primary_lead_time=0.1), qrgap.QRPolicy(5000, 1, 5000))


@pytest.mark.parametrize(("sizes", "rule"), [({1: 1}, (9000, 3, 0)), ({3: 1}, (9000, 3, 2))])
def test_a_level_that_a_rule_never_reaches_is_not_counted(sizes, rule):
    model = BASE.replace(primary_lead_time=0.1, demand_sizes=sizes)
    assert bind(model, qrgap.QRPolicy(*rule, top_up=False)).surely_reaches == 0


def test_a_model_past_the_limit_is_refused_before_a_method_runs(monkeypatch):
    monkeypatch.setattr(comparison, "method_result", lambda *_: pytest.fail("A method ran."))
    with pytest.raises(qrgap.InputError, match="the limit is 10,000,000"):
        qrgap.compare(BASE.replace(demand_rate=1e6, primary_lead_time=0.1), ["heuristic"])


def test_a_far_reaching_rule_leaves_the_optimum_on_its_own_box():
    model = BASE.replace(backorder_cost=6, fixed_lead_time=0.2)
    result = qrgap.compare(model, [qrgap.QRPolicy(3, 3, 3, r2=-999)], best_qr=False)
    assert result.optimal._optimum.size == qrgap.solve(model)._optimum.size < 999

import pytest

import qrgap
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.mdp.skip_free import survey
from qrgap.mdp.skip_free.survey import needs_more_than
from qrgap.policies import named
from support import paper_model, random_model


def test_a_grid_that_is_ruled_out_does_cost_more():
    ruled_out = 0
    for model in map(random_model, range(150)):
        model = model.replace(secondary_fixed_cost=100 * model.secondary_fixed_cost)
        d = dynamics_of(model)
        levels = [n for n in range(2, 200) if needs_more_than(d, n)]
        if levels:
            ruled_out += 1
            held = model.replace(capacity=max(levels) - model.allow_empty)
            assert qrgap.solve(held).lower_bound > qrgap.solve(model).upper_bound, model
    assert ruled_out > 20


def test_no_outages_or_brief_ones_rule_nothing_out():
    for keys in ({"disruption_rate": 0}, {"disruption_rate": 1e15, "recovery_rate": 1e15}):
        model = paper_model(demand_rate=1e15, secondary_fixed_cost=1e15, **keys)
        assert not needs_more_than(dynamics_of(model), 5_000_000)


@pytest.mark.parametrize("policies", [[], ["heuristic"]])
def test_a_model_far_past_the_limit_is_refused_before_any_kernel_runs(monkeypatch, policies):
    monkeypatch.setattr(survey, "policy_iteration", None)
    monkeypatch.setitem(named.METHODS, "heuristic", lambda model: pytest.fail("It ran."))
    with pytest.raises(qrgap.InputError, match="limit is 10,000,000 states"):
        qrgap.compare(paper_model(demand_rate=1e15, secondary_fixed_cost=1e15), policies)


def test_shares_that_underflow_rule_nothing_out():
    # In a row of phases, the shares fall by 1e-80 five times and then rise by 1e80 six times. So
    # nearly all time is spent in the last phase, which is available, and the optimum holds 1 unit.
    onward = [1e-40] * 5 + [1e40] * 6
    rates = [{} for _ in range(12)]
    for e, rate in enumerate(onward):
        rates[e][f"p{e + 1}"], rates[e + 1][f"p{e}"] = rate, 1e-40 if rate > 1 else 1e40
    phases = [qrgap.Phase(name=f"p{e}", available=e > 0, rates=rates[e]) for e in range(12)]
    model = qrgap.Model(demand_rate=1e9, holding_cost=1, secondary_fixed_cost=1e9, phases=phases)
    assert not needs_more_than(dynamics_of(model), 800_000)

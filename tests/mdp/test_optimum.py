import itertools
import math
import pickle
import re

import pytest

import qrgap
from support import (
    EDGE_CASES,
    REFERENCE,
    ample_stock,
    brute_force,
    close,
    exact,
    linear_program,
    paper_model,
    random_model,
    seeds,
    sufficient_stock,
    toolbox_optimum,
)

METHODS = ["policy-iteration", "value-iteration"]
ENTRIES = REFERENCE["paper_model"] + REFERENCE["extensions"]


def assert_proves(solution, true):
    assert solution.cost == close(true)
    assert solution.lower_bound <= true <= solution.upper_bound
    assert solution.upper_bound - solution.lower_bound <= 1e-9 * solution.cost
    assert not solution.limited_by_rounding
    assert qrgap.evaluate(solution.model, solution.policy).cost == close(solution.cost, 1e-10)


def assert_both_methods_match_a_linear_program(model):
    solutions = [qrgap.solve(model, method=method) for method in METHODS]
    true = linear_program(model, ample_stock(model))
    for solution in solutions:
        assert solution.cost == close(true, abs=1e-12)
        assert_proves(solution, exact(model, solution.policy).cost)


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_reference_optimum_lies_inside_tight_bounds(entry):
    assert_proves(qrgap.solve(qrgap.Model(**entry["model"])), entry["optimal_cost"])


@pytest.mark.parametrize("entry", [ENTRIES[0], ENTRIES[1], ENTRIES[3], ENTRIES[-3], ENTRIES[-1]])
def test_plain_updates_reach_the_reference_optimum(entry):
    solution = qrgap.solve(qrgap.Model(**entry["model"]), method="value-iteration")
    assert_proves(solution, entry["optimal_cost"])
    assert solution.method == "value-iteration"
    assert solution.iterations > 100


@pytest.mark.parametrize("seed", seeds(50))
def test_the_optimum_equals_a_linear_programs(seed):
    assert_both_methods_match_a_linear_program(random_model(seed))


@pytest.mark.parametrize("name", EDGE_CASES)
def test_every_valid_edge_case_solves(name):
    assert_both_methods_match_a_linear_program(paper_model(**EDGE_CASES[name]))


@pytest.mark.parametrize("changes", [{}, {"allow_empty": True}, {"disruption_rate": 0}])
def test_a_large_lot_is_found_where_no_small_one_pays(changes):
    # Single units from the secondary supplier beat every primary lot of up to 15.
    keys = {"primary_fixed_cost": 30, "secondary_fixed_cost": 0, "secondary_unit_cost": 2}
    model = paper_model(holding_cost=0.1, **keys, **changes)
    assert linear_program(model, 15) == close(linear_program(model, 1))
    assert_both_methods_match_a_linear_program(model)


@pytest.mark.parametrize("seed", seeds(12, 60))
def test_the_optimum_is_the_least_of_all_policies(seed):
    empty = seed % 3 == 0
    phases, capacity = (1, 3 - empty) if seed % 2 else (2, 2 - empty)
    model = random_model(seed, phases, capacity=capacity, allow_empty=empty)
    if len(model.phase_names) > phases:
        model = model.replace(capacity=capacity - 1)
    assert_proves(qrgap.solve(model), brute_force(model, model.capacity))


@pytest.mark.parametrize("seed", seeds(10, 60))
def test_the_optimum_equals_pymdptoolboxs(seed):
    pytest.importorskip("mdptoolbox")
    model = random_model(seed, 3)
    true = toolbox_optimum(model, sufficient_stock(model))
    assert qrgap.solve(model).cost == close(true, abs=1e-9)


@pytest.mark.parametrize("demand", [2, 3600, 10**6])
def test_without_disruptions_the_optimum_is_the_economic_order_quantity(demand):
    model = paper_model(
        demand_rate=demand, disruption_rate=0, primary_fixed_cost=20, secondary_fixed_cost=1e4
    )
    near = math.isqrt(40 * demand)
    assert_proves(qrgap.solve(model), min((q + 1) / 2 + 20 * demand / q for q in (near, near + 1)))


def test_a_costly_transient_phase_does_not_blur_the_bounds():
    keys = {"demand_rate": 3600, "recovery_rate": 12, "secondary_fixed_cost": 1e4}
    assert_proves(qrgap.solve(paper_model(disruption_rate=0, **keys)), 1)


def test_64_phases_that_act_as_two_give_the_same_optimum():
    phases = [
        {"name": f"{side}{i}", "available": side == "u", "rates": {f"{to}{(i + step) % 32}": 1}}
        for i in range(32)
        for side, to, step in (("u", "d", 0), ("d", "u", 1))
    ]
    assert qrgap.solve(paper_model(phases=phases)).cost == close(linear_program(paper_model(), 20))


@pytest.mark.parametrize("method", METHODS)
def test_with_tied_suppliers_the_policy_costs_what_is_reported(method):
    assert_proves(qrgap.solve(paper_model(primary_fixed_cost=10), method=method), 41 / 6)


def test_an_optimum_below_rounding_says_so():
    solution = qrgap.solve(paper_model(holding_cost=0, capacity=400))
    assert solution.limited_by_rounding
    assert 0 <= solution.lower_bound <= solution.cost <= solution.upper_bound < 1e-20


@pytest.mark.parametrize(("method", "cap"), [("value-iteration", 10), ("policy-iteration", 1)])
def test_running_out_of_iterations_raises_with_the_bounds_reached(method, cap):
    with pytest.raises(qrgap.ConvergenceError, match=f"after {cap} iteration") as caught:
        qrgap.solve(paper_model(), method=method, max_iterations=cap)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, qrgap.QRGapError)
    assert 0 <= error.lower_bound < linear_program(paper_model(), 20) < error.upper_bound < math.inf
    low, high = map(float, re.findall(r"(\S+) ≤ optimal cost ≤ (\S+)\. ", str(error))[0])
    assert low <= error.lower_bound == close(low, 1e-10)
    assert high >= error.upper_bound == close(high, 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_the_history_closes_in_on_the_optimum(method):
    entry, reports = ENTRIES[3], []
    solution = qrgap.solve(qrgap.Model(**entry["model"]), method=method, progress=reports.append)
    assert len(solution.history) == len(reports) == solution.iterations > 1
    for before, after in itertools.pairwise(solution.history):
        assert before.lower <= after.lower <= entry["optimal_cost"] <= after.upper <= before.upper


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tolerance", [0.3, 1e-3, 1e-12])
def test_the_bounds_hold_the_optimum_and_the_policy_at_any_tolerance(method, tolerance):
    for model in map(random_model, seeds(10)):
        found = qrgap.solve(model, method=method, tolerance=tolerance)
        least, own = (exact(model, each.policy).cost for each in (qrgap.solve(model), found))
        assert found.lower_bound <= min(least, own) <= own <= found.upper_bound
        assert found.cost == close(own, 1e-12)
        assert found.upper_bound - found.lower_bound <= tolerance * found.cost


@pytest.mark.parametrize(
    "option", [{"method": "lp"}, {"tolerance": 0}, {"tolerance": 1}, {"max_iterations": 0}]
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(qrgap.InputError, match=f"^{next(iter(option))} is "):
        qrgap.solve(paper_model(), **option)


def test_an_optimum_past_the_limit_on_states_is_refused():
    with pytest.raises(qrgap.InputError, match="limit is 10,000,000"):
        qrgap.solve(paper_model(demand_rate=1e12, secondary_fixed_cost=1e9))

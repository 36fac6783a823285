"""The Bellman update beside a plain version, and the bounds that it proves for any W."""

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.decisions import compact_table
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.mdp.iteration import policy_iteration
from qrgap.mdp.skip_free.bellman import all_actions, bellman_update
from qrgap.mdp.skip_free.problem import GridProblem, uniform_rate
from qrgap.mdp.stopping import Status, StoppingRule
from qrgap.policies.kinds.table import table_policy
from support import (
    Definition,
    close,
    controller_of,
    exact,
    linear_program,
    paper_model,
    random_model,
    random_table,
    recurrent_classes,
    seeds,
)
from support.plain import by_state, least_drifts, policy_drifts, random_values, recurring


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("seed", seeds(25))
def test_the_update_of_any_values_equals_a_search_of_all_choices(seed, pairs):
    model = random_model(seed)
    d = dynamics_of(model)
    values = random_values(model, seed, min(8, d.ceiling), pairs)
    excess = np.zeros(values.shape)
    swept = bellman_update(d, all_actions(d), values, 0.5, excess)
    true = least_drifts(model, by_state(model, values))
    greedy, _ = controller_of(model, table_policy(compact_table(model, swept.greedy).bands))
    least = min(recurring(model, true))
    most = max(recurring(model, policy_drifts(model, greedy, by_state(model, values))))
    slack = 1e-10 + np.abs(values).max() * (1e-27 if pairs else 1e-13)
    assert least - slack <= swept.lower <= least
    assert most <= swept.upper <= max(recurring(model, true)) + slack
    assert by_state(model, excess) == {s: close(b - 0.5, 0, slack) for s, b in true.items()}


@pytest.mark.parametrize("seed", seeds(20))
def test_one_level_above_the_grid_stands_for_all_the_rest(seed):
    model = random_model(seed, capacity=None)
    d, values = dynamics_of(model), random_values(model, seed, 5, pairs=True)
    swept = bellman_update(d, all_actions(d), values)
    flat = np.vstack([values, *6 * [values[-1:]]])
    least = min(recurring(model, least_drifts(model, by_state(model, flat))))
    assert least - 1e-9 <= min(swept.lower, swept.beyond) <= least


@pytest.mark.parametrize("seed", seeds(25))
def test_no_policy_beats_the_lower_bound_of_any_values(seed):
    model = random_model(seed)
    d, solution = dynamics_of(model), qrgap.solve(model)
    tables = [solution.policy, *(random_table(model, (seed, i), top=6) for i in range(3))]
    least = min(c.cost for t in tables for c in recurrent_classes(model, *controller_of(model, t)))
    assert solution.lower_bound <= least
    # Values near the optimal ones give the bounds that come closest to being wrong.
    optimal = np.pad(solution.relative_values.array, ((1, 0), (0, 0)))
    for top in range(1, len(optimal)):
        for scale in (0, 1e-13, 1e-3, 1):
            values = optimal[: top + 1] + scale * random_values(model, seed, top)
            swept = bellman_update(d, all_actions(d), values)
            assert min(swept.lower, swept.beyond) <= least


def test_lower_bound_holds_when_the_grid_is_too_small():
    misleading = 0
    for seed in seeds(25):
        model = random_model(seed, capacity=None, holding_cost=0.25)
        least = exact(model, qrgap.solve(model).policy).cost
        for capacity in (1, 2, 4):
            cramped = qrgap.solve(model.replace(capacity=capacity))
            values = np.pad(cramped.relative_values.array, ((1, 0), (0, 0)))
            d = dynamics_of(model)
            swept = bellman_update(d, all_actions(d), values)
            assert min(swept.lower, swept.beyond) <= least
            misleading += swept.lower > least
    assert misleading >= 25


@pytest.mark.parametrize("seed", seeds(25))
def test_iteration_grows_a_small_grid_from_any_policy(seed):
    model = random_model(seed, capacity=None)
    start = random_table(model, seed, top=4, orders=0.7, reach=1).decisions(model)
    d, history = dynamics_of(model), []
    problem = GridProblem(d, all_actions(d), start.top)
    outcome = policy_iteration(problem, start, StoppingRule(1e-9, 100, history.append))
    true = linear_program(model, max(25, outcome.policy.top + 5))
    assert outcome.status is Status.CONVERGED
    assert outcome.gain == close(true, abs=1e-12)
    assert all(b.lower - 1e-10 <= true <= b.upper + 1e-10 for b in history)


def test_the_uniform_rate_is_strictly_above_every_exit_rate():
    for model in [paper_model(), *map(random_model, seeds(30))]:
        spec = Definition(model)
        busiest = max(sum(rate for rate, _ in spec.events(*state)) for state in spec.states(30))
        assert uniform_rate(dynamics_of(model), 30 + model.allow_empty) > busiest

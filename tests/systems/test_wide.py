"""Systems whose state wanders widely: sparse factors, their reuse, sweeps and early bounds."""

import numpy as np
import pytest
import scipy.stats

import qrgap
from benchmarks.sections.wide import rationing, tandem
from qrgap.ctmc.general import factors, solver
from qrgap.ctmc.general.markov import SparseChain
from qrgap.mdp.general import problem
from support.models import seeds
from support.systems import Literal, Refused, lost_sales_system, random_system


@pytest.fixture
def all_are_wide(monkeypatch):
    """Send even a tiny system down the path of a large and wide one."""
    for name, value in {"_FEW_CUTS": 0, "_PATIENCE": 1, "_WORTH_BORROWING": 0}.items():
        monkeypatch.setattr(solver, name, value)
    monkeypatch.setattr(solver, "_FEW_CHANGES", 1)
    monkeypatch.setattr(problem, "_SMALL", 0)
    monkeypatch.setattr(problem, "_SLOW_ROUNDS", 0)
    monkeypatch.setattr(problem, "_SETTLED", 0.5)


def assert_solved(system, least):
    steps = []
    assert qrgap.solve(system, progress=steps.append).cost == pytest.approx(least, 1e-8, 1e-9)
    slack = 1e-8 * least + 1e-9
    assert all(step.lower_bound - slack <= least <= step.upper_bound + slack for step in steps)


@pytest.mark.parametrize("system", [tandem(9), rationing(5)], ids=["tandem", "rationing"])
def test_a_wide_optimum_and_its_early_bounds_agree_with_a_linear_program(system, all_are_wide):
    assert_solved(system, min(Literal(system).least_costs().values()))


@pytest.mark.parametrize("seed", seeds(100, 2000))
def test_so_do_those_of_a_random_system(seed, all_are_wide):
    system = random_system(seed)
    try:
        costs = Literal(system).least_costs().values()
    except Refused:
        return
    if max(costs) - min(costs) <= 1e-7:
        assert_solved(system, min(costs))


@pytest.mark.parametrize("root", [0, 299], ids=["common root", "root with a share of 1e-90"])
def test_sparse_factors_give_a_queues_closed_form(root):
    # An M/M/1 queue at half load, and one more state that leads into it.
    length = np.arange(300)
    up_and_down = np.column_stack([np.minimum(length + 1, 299), np.maximum(length - 1, 0)])
    to = np.append(up_and_down.ravel(), 3).astype(np.int32)
    rate, costs = np.append(np.tile([1.0, 2.0], 300), 4.0), np.append(length, 9.0)
    chain = SparseChain(np.append(np.arange(0, 601, 2), 601), to, rate, costs)
    found = factors.sparse_factors(chain, np.array([root]), np.zeros(301, np.int32), 0.0)
    gains, values = found.values(costs)
    values -= values[0]
    assert gains == pytest.approx([1.0])
    assert found.times[:40] / found.times.sum() == pytest.approx(0.5 ** (length[:40] + 1))
    assert values[:200] == pytest.approx(length[:200] * (length[:200] + 1) / 2)
    assert values[299] - values[298] == pytest.approx((299 - 1) / 2)
    assert values[300] == pytest.approx((9 - 1) / 4 + 6)


def test_sweeps_spare_a_round_for_each_state_that_a_threshold_moves():
    assert qrgap.solve(rationing(100)).iterations <= 20  # Plain policy iteration takes 48.


def test_a_wide_system_proves_a_useful_bound_early_and_reuses_its_factors(monkeypatch):
    made, factored = [], factors._factored
    monkeypatch.setattr(factors, "_factored", lambda matrix: made.append(1) or factored(matrix))
    steps = []
    found = qrgap.solve(tandem(200), progress=steps.append)
    assert 0.7 * found.cost < steps[2].lower_bound < found.cost
    assert len(made) < found.iterations


def test_a_large_chain_with_draws_is_not_factored_for_want_of_patience(monkeypatch):
    system = lost_sales_system(3, 30, 12, scipy.stats.poisson(5))
    monkeypatch.setattr(solver, "_PATIENCE", 1)
    monkeypatch.setattr(solver, "sparse_factors", lambda *_: pytest.fail("It was factored."))
    assert qrgap.solve(system).cost == pytest.approx(4.60, abs=0.005)  # Zipkin (2008)

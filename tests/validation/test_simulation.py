"""The simulator against exact fractions, closed forms and the definition of each policy."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import qrgap
from qrgap import Duration, QRPolicy, simulate
from qrgap.validation.simulation import batches
from qrgap.validation.simulation.durations import law_of
from support import (
    EDGE_CASES,
    FULL,
    Definition,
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

RULE = QRPolicy(3, 5, 2)
EVERYTHING = paper_model(
    phases=[
        {"name": "normal", "available": True, "rates": {"warning": 1, "down": 0.25}},
        {"name": "warning", "available": True, "rates": {"down": 3, "normal": 1}},
        {"name": "down", "available": False, "demand_rate": 4, "rates": {"normal": 1}},
    ],
    expiry_rate=0.25,
    waste_cost=2,
    primary_fixed_cost=1.5,
    secondary_unit_cost=0.5,
)


def near(estimate, expected):
    return abs(estimate.cost - expected) <= 5 * estimate.standard_error + 1e-9


def policies_of(model, seed):
    optimal, table = qrgap.solve(model), random_table(model, seed)
    single = len(recurrent_classes(model, *controller_of(model, table))) == 1
    listed = [random_rule(model, seed), optimal.policy, optimal.reorder_policy, single and table]
    return [policy for policy in listed if policy]


def check_model(model, seed):
    spec = Definition(model)
    for found in simulate(model, policies_of(model, seed), horizon=4e4, path=300).policies:
        controller, _ = controller_of(model, found.policy)
        for before, step in itertools.pairwise(found.path):
            met = before.stock - (step.event != "phase change")
            recovered = spec.available[step.phase] and not spec.available[before.phase]
            point = met, step.phase, recovered
            assert point in [point for _, point in spec.events(before.stock, before.phase)]
            assert (step.stock, step.supplier) == (controller(*point) or (met, None))
            assert step.quantity == step.stock - met
            assert step.time > before.time
        truth = exact(model, found.policy)
        assert near(found, truth.cost) or found.interval[0] <= truth.cost <= found.interval[1]
        assert found.holding_cost + found.waste_cost + found.ordering_cost == close(found.cost)
        for key in ("mean_stock", "primary_order_rate", "secondary_order_rate"):
            assert getattr(found, key) == close(getattr(truth, key), 0.06, 0.01)


@pytest.mark.parametrize("seed", seeds(30))
def test_paths_obey_the_definition_and_costs_are_near_the_exact_ones(seed):
    check_model(random_model(seed), seed)


@pytest.mark.parametrize("name", EDGE_CASES)
def test_edge_cases_are_simulated_as_defined(name):
    check_model(paper_model(**EDGE_CASES[name]), 1)


def test_the_lower_of_two_reorder_points_holds():
    rows = [("available", "primary", 3, 4), ("available", "secondary", 1, 7)]
    rows.append(("unavailable", "secondary", 0, 2))
    keys = "phase", "supplier", "reorder_point", "up_to"
    policy = qrgap.ReorderPolicy(qrgap.Reorder(**dict(zip(keys, r, strict=True))) for r in rows)
    assert near(simulate(paper_model(), policy, horizon=1e5), exact(paper_model(), policy).cost)


@pytest.mark.parametrize("model", [paper_model(), EVERYTHING], ids=["paper", "everything"])
def test_intervals_cover_the_exact_costs_and_their_difference_95_times_in_100(model):
    rules, runs = [RULE, QRPolicy(1, 3, 2, top_up=False)], 2000 if FULL else 200
    first, second = (float(exact(model, rule).cost) for rule in rules)
    covered = np.zeros(3)
    for seed in range(runs):
        run = simulate(model, rules, seed=seed, horizon=5000)
        pairs = zip((*run.policies, *run.differences), (first, second, second - first), strict=True)
        covered += [found.interval[0] <= truth <= found.interval[1] for found, truth in pairs]
    # Too many is a fault as well: the intervals would be wider than they need be.
    low, high = stats.binom.interval(0.998, runs, 0.95)
    assert ((low <= covered) & (covered <= high)).all(), covered


def test_the_constants_of_the_interval_are_those_of_their_distributions():
    assert close(stats.t.ppf(0.975, batches.BATCHES - 1)) == batches.T_QUANTILE
    for count in range(26):
        upper = stats.chi2.ppf(0.975, 2 * count + 2) / 2
        assert upper - count <= batches.allowance(count, 1.0) <= 1.35 * (upper - count)


def test_a_seed_fixes_the_run_and_companions_do_not_change_it():
    alone = simulate(EVERYTHING, RULE, seed=7, horizon=3e4)
    assert (
        simulate(EVERYTHING, ["optimal", RULE], seed=7, horizon=3e4).policies[1]
        == alone.policies[0]
    )
    assert simulate(EVERYTHING, RULE, seed=8, horizon=3e4).cost != alone.cost


def test_policies_meet_the_same_demands_and_outages_even_with_expiry():
    run = simulate(EVERYTHING, [RULE, QRPolicy(9, 9, 9)], horizon=2e3, path=10**5)
    one, other = ([s for s in found.path if s.event != "expiry"] for found in run.policies)
    assert [step[1:3] for step in one] == [step[1:3] for step in other]
    assert np.allclose([step.time for step in one], [step.time for step in other], atol=1e-8)
    assert len(run.policies[0].path) == run.policies[0].events + 1


def test_pairing_makes_a_difference_sharper_than_independent_runs_would():
    run = simulate(paper_model(), [RULE, QRPolicy(3, 6, 2)], horizon=1e5)
    unpaired = math.hypot(*(found.standard_error for found in run.policies))
    assert run.differences[0].standard_error < unpaired / 2


@pytest.mark.parametrize(
    ("changes", "rule", "settings", "words"),
    [
        ({}, RULE, {"horizon": 100}, 'entries into phase "unavailable"'),
        ({"disruption_rate": 1e-9}, RULE, {"horizon": 1e4}, '"unavailable": 0,'),
        (
            {"secondary_fixed_cost": 1e9},
            QRPolicy(1, 5, 60),
            {"horizon": 1e4},
            "secondary orders: 0",
        ),
        ({"disruption_rate": 0}, QRPolicy(5000, 1, 0), {"horizon": 1e4}, "primary orders"),
        ({"expiry_rate": 1e-9, "waste_cost": 1e9}, RULE, {"horizon": 1e4}, "expiries: 0"),
        ({}, RULE, {"horizon": 1e4, "down": Duration("lognormal", 5)}, "490,000 are needed"),
    ],
)
def test_a_run_that_is_too_short_gives_the_reason_and_no_interval(changes, rule, settings, words):
    run = simulate(paper_model(**changes), [rule, RULE], **settings)
    assert run.interval is None
    assert words in run.policies[0].doubts[0]
    assert run.differences[0].interval is None


def test_slowly_drifting_slices_are_doubted_and_independent_ones_are_not():
    noise = np.random.default_rng(0).normal(size=batches.SLICES)
    assert not list(batches.slow_drift(noise, 1.0))
    assert list(batches.slow_drift(noise.cumsum(), 1.0))


def test_an_interval_allows_for_a_costly_order_that_the_run_never_saw():
    model, rule = paper_model(secondary_fixed_cost=100), QRPolicy(1, 5, 80)
    run = simulate(model, rule, horizon=1e4)
    assert run.policies[0].secondary_order_rate == 0
    assert run.interval[1] - run.cost > 2.04 * run.standard_error + 3 * 100 / 1e4


def test_a_difference_that_never_varied_has_no_interval():
    optimal = qrgap.solve(paper_model())
    (same,) = simulate(paper_model(), [optimal.policy, "best-qr"], horizon=1e4).differences
    assert (same.cost, same.interval) == (0, None)


def test_the_default_run_grows_until_it_is_long_enough():
    shares = []
    run = simulate(paper_model(disruption_rate=1e-5), QRPolicy(1, 1, 0), progress=shares.append)
    assert run.horizon == 4e7
    assert run.interval is not None
    assert len(shares) > 1000
    assert shares.count(1) == 2


@pytest.mark.parametrize("cv", [0.05, 0.5, 1.5])
@pytest.mark.parametrize("kind", ["gamma", "lognormal", "weibull"])
def test_a_duration_has_the_mean_the_cv_and_the_family_asked_for(kind, cv):
    from scipy.optimize import brentq

    family = {"gamma": stats.gamma, "lognormal": stats.lognorm, "weibull": stats.weibull_min}[kind]
    ends = (0.01, 3) if kind == "lognormal" else (0.2, 1000)
    shape = brentq(lambda s: family.std(s) / family.mean(s) - cv, *ends)
    truth, law = family(shape, scale=3 / family.mean(shape)), law_of("up", Duration(kind, cv), 3.0)
    assert stats.kstest(law.draw(np.random.default_rng(1), 20_000), truth.cdf).pvalue > 1e-3
    assert law.skewness == close(truth.stats("s"), 1e-5)


def test_gamma_times_cost_what_erlang_stages_do():
    phases = qrgap.phases_from_durations(mean_up=2, mean_down=1, cv_up=0.5**0.5, cv_down=0.5)
    staged = paper_model(phases=phases, primary_fixed_cost=1)
    model = paper_model(disruption_rate=0.5, primary_fixed_cost=1)
    times = {"up": Duration("gamma", 0.5**0.5), "down": Duration("gamma", 0.5)}
    run = simulate(model, RULE, horizon=2e5, **times)
    assert near(run, exact(staged, RULE).cost)
    assert not near(run, exact(model, RULE).cost)


@pytest.mark.parametrize("down", ["deterministic", [0.25, 0.25, 4.0]])
def test_fixed_and_observed_outages_match_a_renewal_argument(down):
    # (1, 1, 1) holds 2 units, until an outage's first demand. Each later one costs K.
    lengths = np.array([1.0] if down == "deterministic" else down)
    hit = 1 - np.exp(-2 * lengths)
    outage = lengths + hit / 2 + 10 * (2 * lengths - hit)
    expected = (2 * 1 + outage.mean()) / (1 + lengths.mean())
    down_first = paper_model(phases=paper_model().all_phases[::-1])
    assert near(simulate(down_first, QRPolicy(1, 1, 1), down=down, horizon=2e5), expected)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"seed": -1}, "seed is -1"),
        ({"horizon": 0}, "above 0"),
        ({"horizon": 1e30}, "the limit is 1e"),
        ({"path": 10**9}, "the limit is 1,000,000"),
        ({"policies": []}, "empty"),
        ({"policies": 3}, "Give a policy"),
        ({"down": []}, "empty list"),
        ({"down": [1, -2]}, "duration 2 is -2"),
        ({"down": [0, 0]}, "mean duration"),
        ({"down": 3}, "Give a qrgap.Duration"),
        ({"down": "gamma"}, "needs a cv"),
        ({"down": "wiebull"}, 'Did you mean "weibull"'),
        ({"model": EVERYTHING, "up": "deterministic"}, "one available and one unavailable"),
        ({"model": paper_model(disruption_rate=0), "up": [1]}, "above 0"),
        ({"model": paper_model(capacity=4)}, "above the capacity"),
    ],
)
def test_bad_input_is_refused(settings, words):
    with pytest.raises(qrgap.InputError, match=words):
        simulate(**{"model": paper_model(), "policies": RULE} | settings)


def test_a_table_with_several_recurrent_classes_is_refused():
    model = paper_model(recovery_rate=0)
    orders = {(0, "available"): 1, (0, "unavailable"): 1, (4, "unavailable"): 1}
    with pytest.raises(qrgap.InputError, match="recurrent classes"):
        simulate(model, qrgap.TablePolicy.from_quantities(orders, model))

"""The best rule with lead times, stock-outs, batch demand and packs."""

import math
import random

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.tables.build import tabulate
from qrgap.mdp.general.bellman import update_from
from qrgap.policies.optimal import optimum_view
from qrgap.policies.search import general_search
from qrgap.policies.search.best_rule import search
from qrgap.policies.search.general_bounds import Relaxer
from qrgap.policies.search.general_tables import RuleTables
from qrgap.policies.search.incumbent import Incumbent
from qrgap.policies.search.regions import AXES, root_region
from support.models import FULL, close, seeds
from support.supply import rule_classes, supply_model
from support.supply_rules import least_cost, rough_figures, rules_up_to

pytestmark = pytest.mark.usefixtures("general_engine")

SMALL = {"demand_rate": 6, "disruption_rate": 1, "recovery_rate": 2, "holding_cost": 1}
SERVED = qrgap.Model(
    **SMALL,
    secondary_fixed_cost=15,
    primary_lead_time=0.3,
    primary_fixed_cost=2,
    capacity=12,
    expiry_rate=0.1,
    waste_cost=2,
)
LOST = qrgap.Model(
    **SMALL,
    secondary_fixed_cost=8,
    primary_lead_time=0.2,
    secondary_lead_time=0.1,
    lost_sale_cost=9,
    capacity=10,
)
WAITING = qrgap.Model(**SMALL, secondary_fixed_cost=8, backorder_cost=2, fixed_lead_time=0.25)


def check_against(model, rules, **options):
    """Compare the search with the enumeration of `rules`, which need not hold the best."""
    least = least_cost(model, rough_figures(model, rules)) if rules else math.inf
    if least == math.inf:
        try:
            best = qrgap.best_qr(model, **options)
        except qrgap.InputError as error:
            if "may exist" in str(error):
                raise
            return
    else:
        best = qrgap.best_qr(model, **options)
    (own,) = rule_classes(model, best.policy)
    assert best.proved
    assert best.cost == close(own.cost, abs=1e-12)
    assert own.fill_rate >= (model.fill_rate_target or 0) - 1e-9
    assert best.cost * (1 - 1e-9) - 1e-12 <= best.lower_bound <= least + 1e-12
    assert options.get("case") in (None, best.policy.case)
    if best.policy in rules:
        assert best.cost == close(least, abs=1e-12)


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_the_best_rule_is_that_of_enumeration(seed):
    model, top_up = supply_model(seed, most_states=150), seed % 5 > 0
    if target := model.fill_rate_target:  # `solve` cannot prove that a target is met exactly.
        model = model.replace(fill_rate_target=target - 1e-7)
    case = (None, None, None, None, 1, 2, 3)[seed % 7]
    rules = rules_up_to(model, 7 if model.backorder_cost else 8, top_up=top_up)
    check_against(model, [r for r in rules if case in (None, r.case)], case=case, top_up=top_up)


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_branch_and_bound_finds_the_best_rule_for_a_target_without_local_search(seed, monkeypatch):
    monkeypatch.setattr(Incumbent, "search_locally", lambda *_, **__: None)
    model = supply_model(2000 + seed, "target", most_states=150, fill_rate_target=0.83)
    check_against(model, rules_up_to(model, 7))


@pytest.mark.parametrize("seed", seeds(6, 40))
def test_the_best_rule_within_limits_is_that_of_enumeration(seed):
    model, rng = supply_model(1000 + seed, most_states=150), random.Random(seed)
    rules = rules_up_to(model, 7)
    one = rng.choice(rules)
    limits = {
        key: (getattr(one, key), rng.choice([getattr(one, key), getattr(one, key) + 2, None]))
        for key in rng.sample(["q1", "q2", "r1", "r2"], 2)
    }

    def allowed(rule):
        ends = (
            (a, getattr(rule, key), 10**9 if b is None else b) for key, (a, b) in limits.items()
        )
        return all(first <= own <= last for first, own, last in ends)

    check_against(model, list(filter(allowed, rules)), **limits)
    if model.fill_rate_target is None:
        assert allowed(qrgap.best_qr(model, **limits).policy)


@pytest.mark.parametrize(
    ("model", "rule", "cost"),
    [
        (SERVED, qrgap.QRPolicy(6, 11, 4), 13.062854365924315),
        (LOST, qrgap.QRPolicy(3, 7, 5, r2=1), 7.836757592123266),
    ],
)
def test_the_best_rules_of_an_independent_enumeration(model, rule, cost):
    best = qrgap.best_qr(model)
    assert (best.policy, best.cost, best.proved) == (rule, close(cost), True)


@pytest.mark.parametrize(
    ("keys", "known"),
    [
        ({"secondary_lead_time": 1 / 120, "lost_sale_cost": 50}, 19.535891441329508),
        ({"primary_lead_time": 14 / 360, "lead_time_stages": 4}, 21.37149240302676),
    ][: 1 + FULL],
)
def test_a_demand_of_144_with_one_lead_time_is_proved(keys, known):
    rates = {"demand_rate": 144, "disruption_rate": 1, "recovery_rate": 12}
    model = qrgap.Model(**rates, holding_cost=1, secondary_fixed_cost=10, **keys)
    best = qrgap.best_qr(model, time_limit=math.inf)
    assert (best.cost, best.proved) == (close(known), True)


def drifts_of(tables, region, values, plain):
    """Return the least drift of a region's problem, and the drift by row."""
    part = tables.part_for(region)
    choice = part.greedy_orders(region, values[part.kept], plain)
    update, drift = update_from(
        part.policy_of(choice), part.rows, values[part.kept], choice.best, 0.0
    )
    return min(update.lower, update.beyond), part, drift


@pytest.mark.parametrize("seed", seeds(24, 200))
def test_no_state_far_beyond_the_tables_has_a_lower_drift_than_its_image(seed):
    rng = random.Random(seed)
    model = supply_model(seed, capacity=rng.choice([None, None, 9]), allow_empty=False)
    small, large = (RuleTables(model, n, tabulate(family_of(model).at(n))) for n in (3, 22))
    root = root_region(model, None, True)
    states = {name: large.tables.row_states[name] for name in large.tables.grid.ranges}
    if (floor := small.floor) is not None:
        y = states["position"]
        states["position"] = np.where(y < floor, floor + (y - floor) % model.pack_size, y)
    images = small.tables.rows_like(states)
    for _ in range(8):
        region = root
        for axis in rng.sample(AXES, 3):
            ends = (
                rng.choice([-(2**60), rng.randint(-9, 9)]),
                rng.choice([2**60, rng.randint(-9, 12)]),
            )
            region = region if region.cut(axis, *ends).is_empty else region.cut(axis, *ends)
        point = region.nearest([rng.randint(-12, 14) for _ in AXES])
        values = np.array([rng.uniform(0, 30) for _ in range(small.tables.size)])
        bound, part, relaxed = drifts_of(small, region, values, False)
        _, own, drift = drifts_of(large, root.only(point), values[images], True)
        by_row = np.full(small.tables.size, np.nan)
        by_row[part.kept] = relaxed - part.rows.cost_rate[: len(relaxed)]
        assert drift.min() >= bound
        # The other rows are covered by the boundary, for which there is only the least drift.
        stock = large.stock[own.rows.state[: own.tables.size]]
        inner = stock <= (small.cap or math.inf)
        inner &= floor is None or model.pack_size == 1 or stock >= floor
        of_events = drift - own.rows.cost_rate[: len(drift)]
        assert (of_events >= by_row[images[own.kept]] - 1e-9)[inner].all()


@pytest.mark.parametrize("price", [0.0, 3.0, 300.0])
def test_no_price_on_lost_units_lifts_a_bound_above_a_rule_that_meets_the_target(price):
    model = LOST.replace(capacity=5, lost_sale_cost=None, fill_rate_target=0.8)
    least = least_cost(model, rough_figures(model, rules_up_to(model, 5)))
    root = root_region(model, None, True)
    part = RuleTables(model, 5, tabulate(family_of(model).at(5))).part_for(root)
    relaxer = Relaxer(part, root, 1.001 * least, 0.2 * model.demand_rate)
    assert 0 < relaxer.run(np.zeros(part.tables.size), price).bound <= least


@pytest.mark.parametrize("seed", seeds(6, 100))
def test_the_search_for_large_tables_finds_the_best_rule_of_enumeration(seed, monkeypatch):
    monkeypatch.setattr(general_search, "_MANY_ROWS", 0)
    test_the_best_rule_is_that_of_enumeration(seed)


def test_on_large_tables_a_good_rule_comes_before_any_bound_and_from_small_tables(monkeypatch):
    model = LOST.replace(demand_rate=20, capacity=None, pack_size=2)
    best = qrgap.best_qr(model)
    optimal = qrgap.solve(model)
    sizes = []

    def counted(description):
        tables = tabulate(description)
        sizes.append(tables.size)
        return tables

    def out_of_time(*_):
        raise clock.OutOfTime

    monkeypatch.setattr(general_search, "_MANY_ROWS", 0)
    monkeypatch.setattr("qrgap.ctmc.general.fitting.tabulate", counted)
    monkeypatch.setattr(Relaxer, "run", out_of_time)
    found = search(root_region(model, None, True), optimal, math.inf, None)
    assert not found.proved
    assert best.cost <= found.cost * (1 + 1e-9) < 1.01 * best.cost
    assert max(sizes) < optimum_view(optimal).proof.policy.tables.size / 2
    assert found.cost == close(qrgap.evaluate(model, found.policy).cost)


def test_a_rule_that_in_effect_never_buys_ends_the_search():
    model = WAITING.replace(secondary_unit_cost=500)
    best = qrgap.best_qr(model)
    (deeper,) = rule_classes(model, qrgap.QRPolicy(best.policy.q1, 1, best.policy.r1, r2=-200))
    assert (best.cost, best.proved) == (close(deeper.cost), True)
    assert best.policy.r2 < -40


def test_parameters_that_do_not_matter_are_the_least():
    model = LOST.replace(disruption_rate=0, capacity=None, primary_fixed_cost=3)
    best = qrgap.best_qr(model)
    assert (best.policy.q2, best.policy.r2, best.proved) == (1, 0, True)


def test_of_rules_that_order_the_same_packs_the_smallest_q1_wins():
    model = LOST.replace(pack_size=4, primary_lead_time=0, secondary_lead_time=0, capacity=None)
    best = qrgap.best_qr(model, top_up=False)
    figures = rough_figures(model, rules_up_to(model, 9, top_up=False))
    tied = [rule for rule, (cost, _) in figures.items() if cost < best.cost * (1 + 1e-6)]
    assert len(tied) > 1
    assert best.policy == min(tied, key=lambda rule: (rule.q1, rule.r1, rule.q2))


def test_an_unfinished_search_bounds_the_gap_of_the_best_rule():
    best, cut = (qrgap.compare(LOST, time_limit=limit).best_qr for limit in (math.inf, 0))
    assert best.proved
    assert not cut.proved
    assert cut.lower_bound < best.cost <= cut.cost
    assert cut.best_gap_bounds[0] < best.gap <= cut.best_gap_bounds[1] == cut.gap_bounds[1]
    assert best.best_gap_bounds == pytest.approx((best.gap, best.gap), abs=3e-9)


def test_no_time_limit_means_the_default_only_where_the_model_is_not_simple(monkeypatch):
    monkeypatch.setattr(general_search, "DEFAULT_SECONDS", 0.0)
    assert not qrgap.best_qr(LOST).proved
    assert qrgap.best_qr(qrgap.Model(**SMALL, secondary_fixed_cost=30), case=1).proved


def test_progress_reports_bounds_that_hold():
    seen = []
    best = qrgap.best_qr(SERVED, progress=seen.append)
    assert seen[-1].count == best.nodes
    assert all(each.lower_bound <= best.cost * (1 + 1e-9) for each in seen)
    assert all(each.upper_bound >= best.cost * (1 - 1e-9) for each in seen)


def test_progress_names_the_search_before_it_prices_a_rule():
    seen = []
    result = qrgap.compare(SERVED, top_up=False, time_limit=1e-9, progress=seen.append)
    first, *_, last = (each for each in seen if each.task == "best rule")
    assert first == qrgap.Progress("best rule", 0, result.optimal.lower_bound, math.inf)
    assert result.best_qr.cost <= last.upper_bound < math.inf


def test_a_target_that_only_other_policies_meet_gives_no_rule_and_the_reason():
    model = LOST.replace(capacity=4, lost_sale_cost=None, fill_rate_target=0.5)
    most = max(rate for _, rate in rough_figures(model, rules_up_to(model, 4)).values())
    assert qrgap.compare(model.replace(fill_rate_target=most - 1e-4)).no_rule_reason is None
    model = model.replace(fill_rate_target=most + 1e-4)
    found = qrgap.compare(model)
    assert found.best_qr is None
    assert found.no_rule_reason.startswith("No rule of the kind asked for meets")
    assert "though one may exist" in qrgap.compare(model, time_limit=0).no_rule_reason
    with pytest.raises(qrgap.InputError, match="within the capacity of 4"):
        qrgap.best_qr(model)
    with pytest.raises(qrgap.InputError, match="within the capacity of 4"):
        qrgap.compare(model, ["best-qr"])


def test_backorders_allow_limits_with_no_lower_end():
    best = qrgap.best_qr(WAITING, r1=(None, -2))
    assert (best.policy.r1, best.limits, best.proved) == (-2, {"r1": (None, -2)}, True)
    assert "R1 at most -2" in str(best)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SERVED, {"r2": 1}, "demand is always served"),
        (qrgap.Model(**SMALL, secondary_fixed_cost=3), {"r2": (2, 5)}, "demand is always served"),
        (LOST, {"r2": -2}, "-1 or more"),
        (LOST, {"r1": -1}, "0 or more"),
        (LOST, {"r2": 4, "q2": 7}, "Raise the capacity to 11"),
        (LOST, {"case": 1, "r1": 3, "r2": 2}, r"Case 1 needs R2 \+ Q2 < R1"),
        (WAITING, {"case": 3, "q1": 5, "r1": 0, "q2": 2, "r2": (None, 3)}, "Case 3 needs"),
        (WAITING, {"r2": -(10**12)}, "limit"),
        (WAITING, {"q1": 10**30}, "limit"),
        (LOST, {"time_limit": -math.inf}, "time_limit"),
    ],
)
def test_limits_that_leave_no_rule_are_refused(model, options, message):
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.best_qr(model, **options)

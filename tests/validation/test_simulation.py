"""The simulator on every kind of system, against exact costs, closed forms and definitions."""

import dataclasses
import functools
import itertools
import math
import random

import numpy as np
import pytest
from scipy import stats

import qrgap
from qrgap import Action, Duration, Event, FunctionPolicy, Model, QRPolicy, System, simulate
from qrgap.ctmc.tables import build
from qrgap.validation.simulation import answers, batches, many_paths, runs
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
from support.sites import random_sharing_rule, sharing_cost, tiny_network
from support.systems import Literal, random_system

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
ONE_SUPPLIER = {"disruption_rate": 0, "recovery_rate": 1, "secondary_fixed_cost": 1e4}
LOST = Model(
    **ONE_SUPPLIER,
    demand_rate=5,
    holding_cost=1,
    primary_fixed_cost=10,
    lost_sale_cost=10,
    primary_lead_time=1,
)
OUTAGES = {"disruption_rate": 0.5, "recovery_rate": 1, "secondary_fixed_cost": 8}
BASE = Model(**OUTAGES, demand_rate=3, holding_cost=1, primary_fixed_cost=2, secondary_unit_cost=1)
STAGED = BASE.replace(
    lost_sale_cost=9, primary_lead_time=1, secondary_lead_time=0.3, lead_time_stages=3, capacity=12
)
WAITING = BASE.replace(backorder_cost=6, fixed_lead_time=8, demand_sizes={1: 0.6, 3: 0.4})
KEYS = {"expiry_rate": 0.25, "waste_cost": 2, "primary_fixed_cost": 1.5, "secondary_unit_cost": 0.5}
MODEL = paper_model(**KEYS)
AFTER = {"demand": (2, 1), "expiry": (3, 0), "recovery": (1, 2), "phase change": (0, 4)}
SHELF = System(
    variables={"stock": range(13), "up": range(2)},
    events=[
        Event(
            "demand",
            3,
            lambda s: {"stock": np.maximum(s.stock - 1, 0)},
            lambda s: 4 * (s.stock < 1),
        ),
        Event("demand", 1, {"stock": lambda s: np.maximum(s.stock - 2, 0)}, 0.5),
        Event("outage", rate=lambda s: 1.0 * s.up, to={"up": 0}),
        Event("recovery", rate=lambda s: 2 * (1 - s.up), to={"up": 1}),
    ],
    actions=[
        Action("buy", {"stock": 1}, when=lambda s: s.up == 1, fixed_cost=2),
        Action("rush", {"stock": 2}, fixed_cost=lambda s: 3 + s.stock, unit_cost=0.5, most=2),
    ],
    cost_rate={"holding": lambda s: s.stock, "rush": lambda s: 2 * (1 - s.up)},
    start={"stock": 12, "up": 1},
)
NO_ACTION = FunctionPolicy(lambda s: {})


def pair(**keys):
    sites = [{"name": "a", "demand_rate": 3, "expiry_rate": 0.3}, {"name": "b", "holding_cost": 2}]
    costs = {"holding_cost": 1, "secondary_fixed_cost": 9, "waste_cost": 2, "demand_rate": 1}
    moving = {"transfer_fixed_cost": 0.5, "transfer_unit_cost": 0.25, "secondary_unit_cost": 1}
    return qrgap.Network(sites=sites, disruption_rate=1, recovery_rate=2, **costs | moving | keys)


def pooled(s, level):
    """The first site buys for both. It goes by the event too, as a table by state cannot."""
    total, up = s.a_stock + s.b_stock, s.available
    order = np.where((total <= 1) | s.recovered, np.maximum(level - total, 0), 0)
    return {
        "a_primary": order * up,
        "a_secondary": order * ~up,
        "a_to_b": (s.b_stock == 0) | ((s.event == "b demand") & (s.a_stock > 3)),
        "b_to_a": (s.a_stock + order == 0) * 1,
    }


def by_event(s):
    primary, secondary = (
        np.select([s.event == name for name in AFTER], units)
        for units in zip(*AFTER.values(), strict=True)
    )
    low = s["stock"] <= 2
    return {
        "primary": primary * low * s.available,
        "secondary": np.where(~s.available & (s.position <= 0), 5, secondary * low),
    }


def by_stage(s):
    late = (s.primary_stage == 2) | (s.event == "primary stage")
    urgent = (s.secondary_in_transit == 0) & (s.stock <= 1) & ~late & (s.position <= 4)
    due = s.available & (s.primary_in_transit == 0) & (s.position <= 3 + s.recovered)
    return {"primary": 5 * due, "secondary": 3 * urgent}


def by_position(s):
    low = s.position < 40
    return {"primary": 5 * (low & s.available), "secondary": 4 * (s.stock < 30)}


def restock(s):
    is_due = (s.up == 1) & ((s.stock <= 2) | (s.event == "recovery"))
    return {"buy": is_due * np.maximum(7 - s.stock, 0), "rush": 2 * ((s.up == 0) & (s.stock == 1))}


# For each kind of system: one, a policy's function, an action, and a horizon for errors of 0.5%.
KINDS = {
    "simple": (MODEL, by_event, "secondary", 5e4),
    "may be empty": (MODEL.replace(allow_empty=True, capacity=6), by_event, "secondary", 5e4),
    "lead times": (STAGED, by_stage, "secondary", 1e5),
    "backorders": (WAITING, by_position, "secondary", 2e5),
    "network": (pair(), functools.partial(pooled, level=20), "a_to_b", 1e5),
    "system": (SHELF, restock, "rush", 2e4),
}
each_kind = pytest.mark.parametrize(
    ("system", "function", "action", "horizon"), KINDS.values(), ids=KINDS
)


def near(estimate, expected):
    return abs(estimate.cost - expected) <= 5 * estimate.standard_error + 1e-9


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def interval_is_near(interval, value):
    """Return whether `value` is within about four standard errors, which are small."""
    low, high = interval
    return abs((low + high) / 2 - value) <= high - low + 1e-12 < 0.2 * max(value, 1)


@each_kind
def test_a_function_and_its_table_have_the_exact_cost_and_parts(system, function, action, horizon):
    mine = FunctionPolicy(function)
    truth = qrgap.evaluate(system, mine)
    found, table = simulate(system, [mine, mine.to_table(system)], horizon=horizon).policies
    assert isinstance(table.policy, qrgap.StatePolicy)
    assert table.cost == found.cost
    assert interval_is_near(found.interval, truth.cost)
    assert sum(found.parts.values()) == close(found.cost)
    for figures in ("parts", "means", "action_rates"):
        own = {name: value for name, value in getattr(found, figures).items() if value}
        expected = {name: getattr(truth, figures)[name] for name in own}
        assert own == pytest.approx(expected, rel=0.05, abs=0.02)
    assert found.action_rates[action] > 0
    if found.holding_cost is not None:
        named = found.holding_cost + found.waste_cost + found.ordering_cost
        assert named + found.stock_out_cost + found.transfer_cost == close(found.cost)


@each_kind
def test_a_seed_fixes_the_run_and_a_sample_path_does_not_change_it(
    system, function, action, horizon
):
    run = functools.partial(simulate, system, FunctionPolicy(function), horizon=horizon / 50)
    first, traced = run(seed=7).policies[0], run(seed=7, path=10**5).policies[0]
    assert (traced.cost, traced.events) == (close(first.cost), first.events)
    assert run(seed=8).cost != first.cost
    times = [step.time for step in traced.path]
    assert (traced.path[0].event, times[0], times) == ("start", 0, sorted(times))
    assert len(run(path=9).policies[0].path) == 9


@each_kind
def test_the_text_has_the_cost_and_its_parts(system, function, action, horizon):
    run = simulate(system, {"mine": FunctionPolicy(function)}, horizon=horizon / 50)
    headline, *tables = str(run).split("\n\n")
    assert float(headline.split()[3]) == close(run.cost, 0.05)
    (parts,) = (table for table in tables if table.startswith("Part of the cost"))
    printed = dict(line.rsplit(maxsplit=1) for line in parts.splitlines()[1:])
    expected = {name: cost for name, cost in run.policies[0].parts.items() if cost}
    assert {name: float(cost) for name, cost in printed.items()} == pytest.approx(expected, 0.01)
    assert ("Fill rate" in str(run)) == (system in (STAGED, WAITING))


def assigning(s):
    s.event = 0


SLIPS = {
    "two calls differ": lambda s: np.random.default_rng().integers(1000, size=len(s)),
    "changes with the other states": lambda s: np.max(np.arange(len(s))),
    "read-only": assigning,
    'no name is "recovry"': lambda s: s.event == "recovry",
}


@each_kind
@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_in_a_policy_is_refused(system, function, action, horizon, words):
    policy = FunctionPolicy(lambda s: function(s) | {action: SLIPS[words](s)})
    with pytest.raises(qrgap.InputError, match=words):
        simulate(system, policy, horizon=10)


@pytest.mark.parametrize("policy", [NO_ACTION, "optimal"])
@pytest.mark.parametrize("words", list(SLIPS)[:3])
def test_a_slip_in_a_system_is_refused(words, policy):
    system = System(SHELF.variables, SHELF.events, cost_rate=SLIPS[words])
    with pytest.raises(qrgap.InputError, match=words):
        simulate(system, policy, horizon=10)


def test_a_systems_function_that_needs_other_states_in_the_call_is_refused():
    def cost(s):
        return 0 * s.stock[len(SHELF.variables["stock"])]

    drain = Event("drain", 0.01, {"stock": 0}, cost)
    system = System(SHELF.variables, [*SHELF.events, drain], SHELF.actions)
    with pytest.raises(qrgap.InputError, match=r"A function of the system fails with .*IndexError"):
        simulate(system, FunctionPolicy(restock), horizon=1000)


@each_kind
@pytest.mark.parametrize("units", [-1, 0.5, 1000])
def test_an_illegal_answer_is_refused_without_the_engines_help(
    system, function, action, horizon, units, monkeypatch
):
    if system in (MODEL, WAITING) and units > 1:
        action = "primary"  # With no capacity, it is illegal only during an outage.
    monkeypatch.setattr(runs, "evaluate", lambda *_: None)
    monkeypatch.setattr(many_paths, "chain", lambda *_: qrgap.chain(SHELF, "optimal"))
    policy = FunctionPolicy(lambda s: function(s) | {action: units})
    with pytest.raises(qrgap.InputError, match="actions are illegal"):
        simulate(system, policy, horizon=10)


@pytest.mark.parametrize(
    ("function", "changes"),
    [
        (lambda s: {"buy": s.stock == 0}, {}),
        (lambda s: {"rush": 3 * (s.stock == 0)}, {}),
        (lambda s: {}, {"rests": lambda s: s.stock > 0}),
        (lambda s: {}, {"valid": lambda s: s.stock > 0}),
    ],
    ids=["when", "most", "rests", "valid"],
)
def test_a_systems_rules_are_checked_without_the_engines_help(function, changes, monkeypatch):
    monkeypatch.setattr(runs, "_checked", lambda _, __, policy: policy)
    monkeypatch.setattr(many_paths, "chain", lambda *_: qrgap.chain(SHELF, "optimal"))
    with pytest.raises(qrgap.InputError, match="actions are illegal"):
        simulate(dataclasses.replace(SHELF, **changes), FunctionPolicy(function), horizon=10)


@pytest.mark.parametrize("kind", ["simple", "lead times", "network"])
def test_a_function_need_only_work_in_states_that_can_occur(kind, monkeypatch):
    system, function, *_ = KINDS[kind]

    def narrow(s):
        if (s["a_stock" if kind == "network" else "stock"] > 25).any():
            raise IndexError
        return function(s)

    expected = simulate(system, FunctionPolicy(function), horizon=200).cost
    monkeypatch.setattr(runs, "evaluate", lambda *_: None)
    assert simulate(system, FunctionPolicy(narrow), horizon=200).cost == close(expected)


def test_forgetting_answers_changes_nothing(monkeypatch):
    kept = simulate(STAGED, FunctionPolicy(by_stage), horizon=100).cost
    monkeypatch.setattr(answers, "_MOST_ANSWERS", 2**12)
    assert simulate(STAGED, FunctionPolicy(by_stage), horizon=100).cost == kept


# Each kind against its definition.


def policies_of(model, seed):
    optimal, table = qrgap.solve(model), random_table(model, seed)
    single = len(recurrent_classes(model, *controller_of(model, table))) == 1
    listed = [random_rule(model, seed), optimal.policy, optimal.reorder_policy, single and table]
    return [policy for policy in listed if policy]


def check_model(model, seed):
    spec = Definition(model)
    for found in simulate(model, policies_of(model, seed), horizon=2e5, path=300).policies:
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


def test_both_suppliers_at_once_cost_what_renewal_theory_says():
    # Stock falls from 5 to 1 at a rate of 4, so a cycle lasts 5/4 and holds 3 units on average.
    keys = {"demand_rate": 4, "disruption_rate": 0, "holding_cost": 1, "secondary_fixed_cost": 10}
    model = paper_model(**keys, primary_fixed_cost=2, secondary_unit_cost=1)
    both = FunctionPolicy(
        lambda s: {
            "primary": 2 * (s.stock == 0) * s.available,
            "secondary": 3 * (s.stock == 0),
        }
    )
    low, high = simulate(model, both, horizon=1e5).interval
    assert low < 3 + (2 + 10 + 3) * 4 / 5 < high < 1.01 * low


def test_the_path_starts_from_stock_1_and_follows_the_function():
    path = simulate(MODEL, FunctionPolicy(by_event), horizon=2000, path=3000).policies[0].path
    assert path[0][1:] == ("start", "available", 1, 0, None)
    seen = set()
    for before, step in itertools.pairwise(path):
        up, changed = step.phase == "available", step.event == "phase change"
        event, stock = "recovery" if changed and up else step.event, before.stock - (not changed)
        primary, secondary = AFTER[event] if stock <= 2 else (0, 0)
        primary, secondary = primary * up, 5 if stock == 0 and not up else secondary
        assert (step.stock, step.quantity) == (stock + primary + secondary, primary + secondary)
        assert (step.supplier == "both") == bool(primary and secondary)
        seen.add((event, step.quantity > 0))
    assert seen >= {(event, True) for event in AFTER}


def test_a_rule_written_as_a_function_merges_with_the_rule():
    def rule(s):
        tops_up = s.available & ((s.stock <= 2) | s.recovered)
        return {
            "primary": tops_up * np.maximum(5 - s.stock, 0),
            "secondary": 5 * (~s.available & (s.stock == 0)),
        }

    first, second = simulate(
        paper_model(), [QRPolicy(3, 5, 2), FunctionPolicy(rule)], horizon=1e4
    ).policies
    assert first.cost == pytest.approx(second.cost, rel=1e-12)


def mixed_case(seed):
    """Return a small model that mixes the keys, and a rule for it."""
    pick = random.Random(seed).choice
    form = ("served", "lost", "backordered")[seed % 3]
    keys = {
        "demand_sizes": pick([{1: 1}, {1: 0.6, 3: 0.4}, {1: 0.2, 2: 0.5, 5: 0.3}]),
        "pack_size": pick([1, 1, 2, 3]),
        "capacity": pick([None, 9]),
        "cv_down": pick([1, 1, 0.75, 1.5]),
        "cv_up": pick([1, 1, 0.75]),
    }
    if form == "backordered":
        keys |= {"backorder_cost": pick([2, 9]), "fixed_lead_time": pick([0, 0.4, 1.5])}
    else:
        keys |= {"primary_lead_time": pick([0, 0.3, 1]), "lead_time_stages": pick([1, 2, 3])}
        keys |= {"expiry_rate": pick([0, 0.2]), "waste_cost": 2}
    if form == "lost":
        keys |= {"lost_sale_cost": pick([4, 15]), "secondary_lead_time": pick([0, 0.2])}
    if form == "served":
        keys["allow_empty"] = pick([False, True])
        if keys["primary_lead_time"] and keys["capacity"]:
            keys["pack_size"] = 1
    r1 = pick([-2, 1, 4] if form == "backordered" else [0, 2, 4])
    r2 = pick({"served": [0], "lost": [-1, 0, 2], "backordered": [-4, 0, 3]}[form])
    if BASE.replace(**keys).is_simple:
        keys["pack_size"] = 2
    return BASE.replace(**keys), QRPolicy(pick([1, 5]), pick([1, 6]), r1, pick([True, False]), r2)


@pytest.mark.parametrize("seed", range(18))
def test_the_rule_and_the_optimum_cost_what_the_solver_says(seed):
    model, rule = mixed_case(seed)
    for found in simulate(model, [rule, "optimal"], horizon=1.5e5, seed=seed).policies:
        exact = qrgap.evaluate(model, found.policy)
        assert interval_is_near(found.interval, exact.cost)
        assert interval_is_near(found.fill_rate_interval, exact.fill_rate)
        assert interval_is_near(found.stock_out_cost_interval, exact.stock_out_cost)
        parts = found.holding_cost, found.waste_cost, found.ordering_cost, found.stock_out_cost
        assert sum(parts) == pytest.approx(found.cost)


def test_backorders_cost_the_textbook_value():
    # Snyder and Shen's (r, Q) example with Poisson demand, as computed by stockpyl.
    keys = {"holding_cost": 20, "backorder_cost": 150, "primary_fixed_cost": 100}
    model = Model(**ONE_SUPPLIER, **keys, demand_rate=1.5, fixed_lead_time=2)
    run = simulate(model, QRPolicy(5, 1, 3), horizon=1e6)
    assert abs(run.cost - 107.9235806) < 4 * run.standard_error < 0.6


def test_each_order_arrives_after_exactly_the_fixed_lead_time():
    path = simulate(WAITING, QRPolicy(1, 1, 40, r2=38), horizon=2000, path=5000).policies[0].path
    placed = [(s.time + 8, s.quantity, f"{s.supplier} delivery") for s in path if s.quantity]
    arrived = [s for s in path if s.delivered]
    assert len(placed) > len(arrived) + 16 > 1000
    assert [(s.delivered, s.event) for s in arrived] == [p[1:] for p in placed[: len(arrived)]]
    assert np.allclose([s.time for s in arrived], [p[0] for p in placed[: len(arrived)]])
    assert any(s.backorders for s in path)
    for a, b in itertools.pairwise(path):
        assert b.stock - b.backorders == a.stock - a.backorders + b.delivered - b.demanded
        assert b.unserved == max(b.demanded - a.stock, 0)
        moving = [s.primary_in_transit + s.secondary_in_transit for s in (a, b)]
        assert moving[1] == moving[0] + b.quantity - b.delivered


def test_an_optimum_that_mixes_is_shown_as_its_two_policies():
    model = BASE.replace(fill_rate_target=0.9, primary_lead_time=0.5)
    rules = [QRPolicy(9, 9, 9, r2=3), QRPolicy(1, 1, 0, r2=-1)]
    run = simulate(model, ["optimal", *rules], horizon=1e5)
    first, ample, scant, second = run.policies
    assert (first.name, second.name) == ("optimal (1 of 2)", "optimal (2 of 2)")
    assert (ample.meets_target, scant.meets_target) == (True, False)
    for found, part in zip((first, second), qrgap.solve(model).mixture, strict=True):
        assert interval_is_near(found.interval, part.cost)
        assert interval_is_near(found.fill_rate_interval, part.fill_rate)
    assert "mixes two policies" in run.notes[-1]


@pytest.mark.parametrize("seed", range(200) if FULL else (0, 2, 5, 7, 9, 14))
def test_the_rule_and_the_optimum_cost_what_literal_models_say(seed):
    network = tiny_network(seed)
    rule = random_sharing_rule(network, seed)
    by_rule, optimal = simulate(network, [rule, "optimal"], seed=seed, horizon=3e4).policies
    assert near(by_rule, sharing_cost(network, rule))
    assert near(optimal, qrgap.solve(network).cost)
    assert optimal.standard_error < 0.01 * optimal.cost + 1e-12


@pytest.mark.parametrize("seed", seeds(40))
def test_a_random_system_follows_its_definition_at_the_optimal_cost(seed):
    try:
        solution = qrgap.solve(system := random_system(seed))
    except qrgap.InputError:
        with pytest.raises(qrgap.InputError):
            simulate(random_system(seed), "optimal")
        return
    (found,) = simulate(system, solution.policy, horizon=1500, path=50).policies
    literal = Literal(system)
    least = max(literal.least_costs()[start] for start in literal.starts)
    assert abs(found.cost - least) <= 5 * found.standard_error + 1e-6 or found.doubts
    for before, step in itertools.pairwise(found.path):
        events = literal.events[tuple(before.state.values())]
        points = [point for name, _, point, _ in events if name == step.event]
        options = [literal.options[point].get(tuple(step.actions.values())) for point in points]
        assert tuple(step.state.values()) in [option[0] for option in options if option]


def test_a_fault_in_the_tables_does_not_reach_a_systems_run(monkeypatch):
    mine = FunctionPolicy(restock)
    truth, transitions = qrgap.evaluate(SHELF, mine).cost, build.transitions

    def twice_as_fast(*arguments):
        listed = transitions(*arguments)
        return listed._replace(rate=2 * listed.rate)

    monkeypatch.setattr(build, "transitions", twice_as_fast)
    assert qrgap.evaluate(SHELF, mine).cost > 1.2 * truth
    assert interval_is_near(simulate(SHELF, mine, horizon=1e4).interval, truth)


# Common random numbers.


def test_policies_meet_the_same_demands_and_outages_even_with_expiry():
    run = simulate(EVERYTHING, [RULE, QRPolicy(9, 9, 9)], horizon=2e3, path=10**5)
    one, other = ([s for s in found.path if s.event != "expiry"] for found in run.policies)
    assert [step[1:3] for step in one] == [step[1:3] for step in other]
    assert np.allclose([step.time for step in one], [step.time for step in other], atol=1e-8)
    assert len(run.policies[0].path) == run.policies[0].events + 1


def test_policies_meet_the_same_demands_at_each_site():
    rules = [random_sharing_rule(pair(), seed) for seed in (1, 3)]
    run = simulate(pair(), rules, horizon=100, path=400)
    first, second = ([s for s in p.path if "expiry" not in s.event][:150] for p in run.policies)
    assert [step.event for step in first] == [step.event for step in second]
    assert [s.time for s in first] == pytest.approx([s.time for s in second])


def test_other_policies_do_not_change_a_run():
    (alone,) = simulate(EVERYTHING, RULE, horizon=3e4).policies
    assert simulate(EVERYTHING, ["optimal", RULE], horizon=3e4).policies[1] == alone


@pytest.mark.parametrize(
    ("system", "policies"),
    [
        (paper_model(), [RULE, QRPolicy(3, 6, 2)]),
        (SHELF, [FunctionPolicy(restock), FunctionPolicy(lambda s: restock(s) | {"rush": 0})]),
    ],
    ids=["model", "system"],
)
def test_pairing_makes_a_difference_sharper_than_independent_runs_would(system, policies):
    run = simulate(system, policies, horizon=1e4)
    unpaired = math.hypot(*(found.standard_error for found in run.policies))
    assert run.differences[0].standard_error < 0.7 * unpaired


# Intervals.


def sharing(r1):
    return qrgap.SharingRule([qrgap.SiteRule(site, 2, 4, r1, lender_min=3) for site in "ab"])


RULES = [RULE, QRPolicy(1, 3, 2, top_up=False)]
LEAN_POLICIES = [
    FunctionPolicy(lambda s, level: {"buy": level * s.up * (s.stock == 0)}, {"level": level})
    for level in (4, 6)
]
COVERAGE = {
    "paper": (paper_model(), RULES, 5000, 150),
    "lead times": (STAGED, [QRPolicy(6, 4, 4, r2=1), QRPolicy(3, 2, 1)], 5000, 30),
    "backorders": (
        WAITING.replace(fixed_lead_time=1),
        [QRPolicy(5, 5, 4), QRPolicy(2, 9, 1)],
        5000,
        60,
    ),
    "network": (pair(), [sharing(1), sharing(3)], 15000, 40),
    "system": (SHELF, LEAN_POLICIES, 2500, 25),
}


@pytest.mark.parametrize(
    ("system", "policies", "horizon", "count"), COVERAGE.values(), ids=COVERAGE
)
def test_intervals_hold_exact_costs_and_differences_95_times_in_100(
    system, policies, horizon, count
):
    count *= 10 if FULL else 1
    first, second = (qrgap.evaluate(system, policy) for policy in policies)
    truths = first.cost, second.cost, second.cost - first.cost
    held, errors = [], []
    for seed in range(count):
        run = simulate(system, policies, seed=seed, horizon=horizon)
        pairs = list(zip((*run.policies, *run.differences), truths, strict=True))
        # By chance a run in a thousand gets no interval, which counts as a miss.
        held.append([bool(each.interval) and holds(each.interval, truth) for each, truth in pairs])
        errors.append([(found.cost - truth) / found.standard_error for found, truth in pairs])
        if first.fill_rate is not None:
            held[-1].append(holds(run.policies[0].fill_rate_interval, first.fill_rate))
    assert (np.sum(held, axis=0) >= stats.binom.ppf(0.001, count, 0.95)).all()
    # Standard errors that are too large are a fault as well.
    assert (np.std(errors, axis=0) > 1 - 3 / math.sqrt(2 * count)).all()


def test_the_constants_of_the_interval_are_those_of_their_distributions():
    assert close(stats.t.ppf(0.975, batches.BATCHES - 1)) == batches.T_QUANTILE
    for count in range(26):
        upper = stats.chi2.ppf(0.975, 2 * count + 2) / 2
        allowance = batches.RareEvents(np.ones(count), 1.0).allowance
        assert upper - count <= allowance <= 1.35 * (upper - count)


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
        (
            {"secondary_fixed_cost": 1e9, "disruption_rate": 0.05},
            QRPolicy(1, 5, 3000),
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


def coin(*events, cost_rate, size=2):
    """Return a system with a coin that is flipped often, and a variable y for `events`."""
    flip = Event("flip", 1, lambda s: {"x": 1 - s.x})
    return System({"x": range(2), "y": range(size)}, [flip, *events], cost_rate=cost_rate)


def fall(rate):
    return Event("fall", lambda s: rate * (s.y > 0), lambda s: {"y": s.y - 1})


def rise(rate, top):
    return Event("rise", lambda s: rate * (s.y < top), lambda s: {"y": s.y + 1})


MISLEADING = {
    # The cost shows no sign of the slow season, whose share of the paths is wrong throughout.
    'the variable "y" drifts slowly': coin(
        rise(1e-7, 1), fall(9e-7), cost_rate=lambda s: 30 * s.x + s.y
    ),
    # Most paths start far up a queue, and have only just come down when the warm-up ends.
    "had not settled": coin(rise(0.1, 129), fall(1), cost_rate=lambda s: s.x + s.y / 50, size=130),
    "large payments": coin(
        rise(0.1, 9), fall(1), cost_rate=lambda s: 1 + 1e9 * (s.y == 9), size=10
    ),
    "bursts of the event": coin(
        Event("crash", 1e-7, {"y": 99}), fall(50), cost_rate=lambda s: 1e-2 + s.y, size=100
    ),
}


@pytest.mark.parametrize("words", MISLEADING)
def test_a_system_whose_short_paths_would_mislead_gets_no_interval(words):
    run = simulate(MISLEADING[words], NO_ACTION, horizon=2e4)
    assert run.interval is None
    assert words in " ".join(run.policies[0].doubts)


def test_paths_do_not_all_start_at_one_point_of_a_long_cycle():
    # Stock falls evenly from 100 to 1, which paths that started together would take ages to forget.
    demand = Event("demand", 1, lambda s: {"stock": (s.stock - 2) % 100 + 1})
    system = System(
        {"stock": range(1, 101)}, [demand], cost_rate=lambda s: s.stock, start={"stock": 100}
    )
    run = simulate(system, NO_ACTION, horizon=2e4, path=1)
    assert run.policies[0].path[0].state == {"stock": 100}
    assert interval_is_near(run.interval, 50.5)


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
    assert run.horizon == close(4e7, 0.05)
    assert run.interval is not None
    assert len(shares) > 1000
    assert sum(share == close(1, 1e-12) for share in shares) == 2


def test_an_order_in_a_state_that_is_never_reached_raises_no_doubt():
    def climbs(s):
        return {"primary": 2 * (s.stock < 50), "secondary": 9 * (s.stock == 53)}

    model = paper_model(phases=[{"name": "up", "available": True, "rates": {}}])
    found = simulate(model, FunctionPolicy(climbs), horizon=1e4).policies[0]
    assert found.doubts == ()
    assert found.mean_stock == pytest.approx(50.5, abs=0.05)


def test_stock_outs_that_were_never_seen_still_widen_the_interval():
    rule, model = QRPolicy(11, 1, 17), LOST.replace(lead_time_stages=30)
    (found,) = simulate(model, rule, primary_lead="fixed", horizon=2e4).policies
    assert found.fill_rate_interval[0] < 1 - 1e-4 < found.fill_rate
    dear = simulate(model.replace(lost_sale_cost=1e6), rule, primary_lead="fixed", horizon=2e4)
    assert dear.interval is None
    assert "stock-outs" in dear.policies[0].doubts[0]


def test_a_horizon_of_few_lead_times_gives_no_interval():
    (found,) = simulate(WAITING, QRPolicy(1, 1, 40, r2=38), horizon=2000).policies
    assert found.doubts == ("the horizon is 250 lead times, where 640 are needed",)
    assert found.fill_rate_interval is found.stock_out_cost_interval is None


# Other laws of times.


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


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("times", ["fixed", [1.0]])
def test_a_fixed_lead_time_with_lost_sales_costs_what_renewal_theory_says(stages, times):
    # With Q > r, a cycle is a lead time, and then the fall from Q + (r − D)⁺ to r.
    model = LOST.replace(lead_time_stages=stages)
    run = simulate(model, QRPolicy(11, 1, 7, r2=-1), primary_lead=times, horizon=1e6)
    assert abs(run.cost - 13.64529329) < 4 * run.standard_error < 0.03


def test_under_another_law_stages_go_by_age_and_the_table_lacks_no_state():
    times = {"primary_lead": [0.2, 1.8], "secondary_lead": Duration("lognormal", 1)}
    run = simulate(STAGED, "optimal", **times, horizon=3000, path=20000)
    assert "sees the order's age" in run.notes[1]
    (found,) = run.policies
    rows = set(zip(*(c.tolist() for c in found.policy.states.values()), strict=True))
    names, ages, placed, stage = list(found.policy.states), set(), 0, {"primary": 0, "secondary": 0}
    for a, b in itertools.pairwise(found.path):
        state = {"stock": b.stock, "phase": b.phase}
        for who in stage:
            arrives = b.event == f"{who} delivery"
            stage[who] = 0 if arrives else stage[who] + (b.event == f"{who} stage")
            state[f"{who}_stage"] = stage[who]
            state[f"{who}_in_transit"] = getattr(a, f"{who}_in_transit") * (not arrives)
        assert tuple(state[name] for name in names) in rows
        if b.event.startswith("primary"):
            ages.add((stage["primary"], round(b.time - placed, 3)))
        placed = b.time if b.supplier in ("primary", "both") else placed
    assert ages == {(1, 0.2), (2, 0.2), (0, 0.2), (1, 0.333), (2, 0.667), (0, 1.8)}


def test_gamma_lead_times_are_erlang_ones_to_the_rule():
    rule, shape = QRPolicy(6, 4, 4, r2=1), Duration("gamma", 1 / math.sqrt(3))
    model = STAGED.replace(lead_time_stages=1)
    run = simulate(model, rule, primary_lead=shape, secondary_lead=shape, horizon=2e5)
    assert interval_is_near(run.interval, qrgap.evaluate(STAGED, rule).cost)
    assert not interval_is_near(run.interval, qrgap.evaluate(model, rule).cost)


def test_a_network_takes_other_outages():
    rule = random_sharing_rule(pair(), 1)
    path = simulate(pair(), rule, horizon=20, path=99, down="fixed").policies[0].path
    changes = [step for step in path if step.event == "phase change"]
    assert changes[1].time - changes[0].time == pytest.approx(0.5)


def test_observed_lead_times_in_another_unit_get_a_notice():
    with pytest.warns(UserWarning, match="observed primary lead times average 30"):
        simulate(LOST, QRPolicy(11, 1, 7), primary_lead=[20, 40], horizon=10)


# Refusals.


@pytest.mark.parametrize(
    ("model", "times", "words"),
    [
        (BASE, {"primary_lead": "fixed"}, "has no primary_lead_time"),
        (LOST, {"secondary_lead": [1]}, "has no secondary_lead_time"),
        (WAITING, {"primary_lead": "exponential"}, "exactly fixed_lead_time"),
        (BASE.replace(cv_down=2), {"up": "fixed"}, "Remove the cvs"),
        (pair(), {"primary_lead": "fixed"}, "orders arrive at once"),
        *(
            (SHELF, {key: "fixed"}, "no suppliers")
            for key in ("up", "down", "primary_lead", "secondary_lead")
        ),
    ],
)
def test_times_that_would_be_ignored_are_refused(model, times, words):
    with pytest.raises(qrgap.InputError, match=words):
        simulate(model, QRPolicy(3, 3, 3), **times)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"seed": -1}, "seed is -1"),
        ({"horizon": 0}, "above 0"),
        ({"horizon": 1e30}, "the limit is 1e"),
        ({"path": 10**9}, "the limit is 1,000,000"),
        ({"policies": []}, "empty"),
        ({"model": "drug.toml"}, "Build one with"),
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


@pytest.mark.parametrize(
    ("model", "policy", "words"),
    [
        (BASE.replace(primary_lead_time=1), QRPolicy(3, 3, 3, r2=1), "r2 is 1"),
        (STAGED, QRPolicy(9, 3, 9), "above the capacity"),
        (STAGED, qrgap.StatePolicy({"stock": [0]}, {"primary": [1]}), "has the variables"),
        (STAGED, FunctionPolicy(lambda s: {"primary": 1}), "primary"),
        (MODEL, FunctionPolicy(lambda s: {"secondary": s.phase == "unavailble"}), "Did you mean"),
        (SHELF, RULE, "FunctionPolicy"),
        (SHELF, FunctionPolicy(lambda s: {"rush": 3}), "the most is 2"),
        (coin(cost_rate=lambda s: s.y), NO_ACTION, "2 closed classes"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(model, policy, words):
    with pytest.raises(qrgap.InputError, match=words):
        simulate(model, policy, horizon=10)


def test_a_table_with_several_recurrent_classes_is_refused():
    model = paper_model(recovery_rate=0)
    orders = {(0, "available"): 1, (0, "unavailable"): 1, (4, "unavailable"): 1}
    with pytest.raises(qrgap.InputError, match="recurrent classes"):
        simulate(model, qrgap.TablePolicy.from_quantities(orders, model))


def test_a_rule_whose_cost_depends_on_the_start_is_refused():
    keys = {"backorder_cost": 5, "demand_sizes": {3: 1}, "pack_size": 2, "disruption_rate": 0}
    with pytest.raises(qrgap.InputError, match="class"):
        simulate(BASE.replace(**keys), QRPolicy(5, 1, 0), horizon=10)

"""The general engine's optimum, against a literal linear program and against the fast path."""

import numpy as np
import pytest

import qrgap
from qrgap import Action, Event, System
from qrgap.ctmc.description import Description
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.tables.build import tabulate
from qrgap.mdp.general.bellman import bellman_update
from qrgap.mdp.general.engine import GeneralEngine
from qrgap.mdp.iteration import Settings
from qrgap.policies.optimal import solve_with
from support.models import EDGE_CASES, close, paper_model, random_model, seeds
from support.systems import Literal, Refused, paper_system, random_system

METHODS = ("policy-iteration", "value-iteration")


def on_the_general_engine(model, **settings):
    return solve_with(GeneralEngine(model), model, Settings(**settings))


@pytest.mark.parametrize("seed", seeds(500, 5000))
def test_the_optimum_is_a_linear_programs_or_the_system_is_rightly_refused(seed):
    system, method = random_system(seed), METHODS[seed % 5 == 0]
    try:
        costs = Literal(system).least_costs().values()
        refusal = "depends on where" if max(costs) - min(costs) > 1e-7 else None
    except Refused as reason:
        # A system with two faults may be refused for either.
        refusal = "start is|No state" if "start" in str(reason) else "Event .* leads from"
    if refusal:
        with pytest.raises(qrgap.InputError, match=refusal):
            qrgap.solve(system, method=method)
        return
    found = qrgap.solve(system, method=method)
    assert found.cost == close(min(costs), 1e-8, 1e-9)
    assert found.upper_bound - found.lower_bound <= 1e-9 * found.cost
    assert qrgap.evaluate(system, found.policy).cost == close(min(costs), 1e-8, 1e-9)


@pytest.mark.parametrize("case", [*seeds(200), *EDGE_CASES])
def test_the_two_engines_bounds_overlap(case):
    model = paper_model(**EDGE_CASES[case]) if case in EDGE_CASES else random_model(case)
    fast, general = qrgap.solve(model), on_the_general_engine(model)
    assert max(fast.lower_bound, general.lower_bound) <= min(fast.upper_bound, general.upper_bound)
    assert general.limited_by_rounding == fast.limited_by_rounding
    assert qrgap.evaluate(model, general.policy).cost == close(fast.cost, 2e-9, 1e-15)


@pytest.mark.parametrize("method", METHODS)
def test_every_iterations_bounds_hold_while_the_box_grows(method):
    model = paper_model(demand_rate=30, secondary_fixed_cost=200)
    exact, found = (
        qrgap.solve(model).cost,
        on_the_general_engine(model, method=method, max_iterations=10**5),
    )
    assert max(stock for stock, _ in found.relative_values) > family_of(model).first_size()
    assert all(each.lower <= exact <= each.upper for each in found.history)


@pytest.mark.parametrize("seed", seeds(60))
def test_the_update_is_the_formulas_for_any_values(seed):
    system = random_system(seed)
    try:
        literal = Literal(system)
    except Refused:
        return
    tables = tabulate(Description(system))
    values = np.random.default_rng(seed).integers(-4, 5, tables.size) / 2
    w = dict(zip(sorted(literal.events), values, strict=True))
    v = {p: min(paid + w[end] for end, paid in o.values()) for p, o in literal.options.items()}
    plain = [
        literal.cost_rate(s) + sum(r * (c + v[p] - w[s]) for _, r, p, c in literal.events[s])
        for s in w
    ]
    for precision in (values, values.astype(complex)):
        update, drifts = bellman_update(tables, precision)
        assert drifts.tolist() == plain
        assert update.lower <= min(plain) <= update.lower + 1e-11
        assert update.upper >= max(plain) >= update.upper - 1e-11
        chain = update.greedy.chain
        changes = chain.rate * (values[chain.to] - values.repeat(np.diff(chain.first)))
        sums = [changes[a:b].sum() for a, b in zip(chain.first, chain.first[1:], strict=False)]
        assert (chain.running.real + sums).tolist() == plain


def test_the_papers_model_as_a_system_has_its_cost_and_policy():
    found = qrgap.solve(paper_system())
    assert found.cost == close(305.469447018762)
    assert not found.range_ends
    table = found.policy.to_frame().set_index(["stock", "up"])
    assert table.loc[0, 0].to_dict() == {"primary": 0, "secondary": 317}
    assert table.loc[200, 1].to_dict() == {"primary": 71, "secondary": 0}


def test_a_range_that_is_too_short_is_reported():
    assert qrgap.solve(paper_system(top=300)).range_ends == {"stock": (300,)}


@pytest.mark.parametrize(("values", "is_warned"), [(2, False), (3, True)])
def test_a_switch_gets_no_warning_about_its_range(values, is_warned):
    system = qrgap.System(
        {"on": range(values)},
        [qrgap.Event("fails", 1, {"on": 0})],
        [qrgap.Action("start", {"on": 1})],
        cost_rate=lambda s: 5 - s.on,
    )
    solution = qrgap.solve(system)
    assert solution.range_ends == {"on": (values - 1,)}
    assert ("the end of a range" in str(solution)) == is_warned


def test_a_cost_of_zero_is_exact_only_if_nothing_is_ever_paid():
    def cycle(cost):
        turn = Event("turn", 1, lambda s: {"x": 1 - s.x}, lambda s: cost * s.x)
        return qrgap.solve(System({"x": range(2)}, [turn]))

    assert cycle(0).upper_bound == 0
    assert 0 < cycle(1e-200).lower_bound <= 0.5e-200 <= cycle(1e-200).upper_bound


def test_double_doubles_close_bounds_that_float64_cannot():
    # Half the time is spent in each of two pairs of states, and the pairs swap once in an age.
    events = [
        Event("fast", 1e4, lambda s: {"x": 1 - s.x}),
        Event("slow", 1e-5, lambda s: {"y": 1 - s.y}),
    ]
    found = qrgap.solve(System({"x": range(2), "y": range(2)}, events, [], lambda s: s.x + 3 * s.y))
    assert found.lower_bound <= 2 <= found.upper_bound <= found.lower_bound * (1 + 1e-9)


def test_a_long_queue_has_its_closed_form():
    events = [
        Event("arrival", lambda s: 1.0 * (s.q < 1499), lambda s: {"q": s.q + 1}),
        Event("service", lambda s: 1.0 * (s.q > 0), lambda s: {"q": s.q - 1}),
    ]
    queue = System({"q": range(1500)}, events, cost_rate=lambda s: s.q)
    assert qrgap.solve(queue).cost == close(1499 / 2)
    shares = qrgap.evaluate(queue, "optimal").distribution
    assert shares[0] == close(1 / 1500, 1e-7) and shares[(1499,)] == close(1 / 1500, 1e-7)


def test_a_state_with_no_event_costs_its_rate_for_ever():
    fail = Event("fail", lambda s: s.x == 0, {"x": 1}, cost=100)
    parts = {"variables": {"x": range(3)}, "events": [fail], "start": {"x": 0}}
    scrap = Action("scrap", {"x": 1}, fixed_cost=1000)
    assert qrgap.solve(System(**parts, cost_rate=lambda s: 7 - s.x)).cost == close(6)
    with pytest.raises(qrgap.InputError, match=r"From \(x=2\) a policy costs 5, and from \(x=1"):
        qrgap.solve(System(**parts, actions=[scrap], cost_rate=lambda s: 7 - s.x))


def test_running_out_of_iterations_raises_with_true_bounds():
    with pytest.raises(qrgap.ConvergenceError) as caught:
        qrgap.solve(paper_system(), max_iterations=2)
    assert caught.value.lower_bound < 305.4694 < 305.4695 < caught.value.upper_bound

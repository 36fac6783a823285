"""Policies as functions and as tables of states, and the search over a class."""

import itertools
import random

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qrgap
from qrgap import FunctionPolicy
from support.definition import rule_controller
from support.exact import recurrent_classes
from support.models import close, paper_model, random_model, random_rule, seeds
from support.systems import Literal, Refused, paper_system, random_system, two_levels


def random_function(literal, seed):
    """Return a legal policy that tells events apart, for one state and as a FunctionPolicy."""

    def choose(point, event):
        options = sorted(literal.options.get(point, [(0,) * len(literal.system.actions)]))
        return random.Random(f"{seed} {point} {event}").choice(options)

    def function(s):
        points = zip(*(s[name].tolist() for name in literal.names), strict=True)
        steps = np.array([choose(*each) for each in zip(points, s.event.tolist(), strict=True)])
        return {action.name: steps[:, i] for i, action in enumerate(literal.system.actions)}

    return choose, FunctionPolicy(function)


# The optimum of the further seeds is 0, which ends iteration before W has settled.
@pytest.mark.parametrize("seed", sorted({*seeds(150, 2000), 304, 518, 601, 1439, 1574, 1725}))
def test_a_function_has_the_chain_and_the_cost_of_its_definition(seed):
    try:
        literal = Literal(system := random_system(seed))
    except Refused:
        return
    choose, policy = random_function(literal, seed)
    states, generator, costs = literal.chain(choose)
    chain = qrgap.chain(system, policy)
    assert chain.states == states
    assert np.allclose(chain.generator.toarray(), generator) and np.allclose(
        chain.cost_rates, costs
    )
    if nx.number_attracting_components(nx.DiGraph(generator > 0)) > 1:
        with pytest.raises(qrgap.InputError, match=r"closed classes.*\(x=.*\(x="):
            qrgap.evaluate(system, policy)
        return
    equations = np.vstack([generator.T, np.ones(len(states))])
    shares = np.linalg.lstsq(equations, np.eye(len(equations))[-1])[0]
    found = qrgap.evaluate(system, policy)
    assert found.lower_bound - 1e-12 <= shares @ costs <= found.upper_bound + 1e-12
    assert [found.distribution[state] for state in states] == pytest.approx(shares, abs=1e-11)
    assert sum(found.parts.values()) == close(shares @ costs, abs=1e-11)
    assert qrgap.evaluate(system, policy.to_table(system)).cost == close(shares @ costs, abs=1e-11)
    least = literal.least_costs().values()
    if max(least) - min(least) < 1e-7:
        regret = sum(mistake.cost for mistake in qrgap.explain(system, policy).mistakes)
        assert regret == close(shares @ costs - min(least), 1e-6, 1e-7)


def rule(s, q1, q2, r1, top_up=True):
    orders = s.available & ((s.position <= r1) | (s.recovered & top_up))
    return {
        "primary": np.where(orders, np.maximum(q1 + r1 - s.stock, 0), 0),
        "secondary": np.where(~s.available & (s.stock <= 0), q2, 0),
    }


def exact_rule_cost(model, q1, q2, r1, top_up=True):
    controller = rule_controller(model, q1, q2, r1, top_up)
    (only,) = recurrent_classes(model, controller, max(q1 + r1, q2))
    return only.cost


@pytest.mark.parametrize("seed", seeds(40))
def test_on_a_model_the_rule_as_a_function_has_its_exact_cost(seed):
    model = random_model(seed)
    own = random_rule(model, seed)
    numbers = {"q1": own.q1, "q2": own.q2, "r1": own.r1, "top_up": own.top_up}
    exact, policy = exact_rule_cost(model, **numbers), FunctionPolicy(rule, numbers)
    assert qrgap.evaluate(model, policy).cost == close(exact)
    assert qrgap.evaluate(model, policy.to_table(model)).cost == close(exact)


def test_on_a_model_a_function_may_use_both_suppliers_and_has_no_ceiling():
    # Never disrupted: stock runs from 500 down to 1, and each cycle pays both fixed costs.
    model = paper_model(phases=[{"name": "up", "available": True}], primary_fixed_cost=3)
    both = FunctionPolicy(lambda s: dict.fromkeys(("primary", "secondary"), 250 * (s.stock == 0)))
    found = qrgap.evaluate(model, both)
    assert found.cost == close(250.5 + 13 * 2 / 500)
    assert found.mean_stock == close(250.5) and found.secondary_unit_rate == close(1)
    assert found.distribution[500, "up"] == close(1 / 500)
    regret = sum(mistake.cost for mistake in qrgap.explain(model, both).mistakes)
    assert regret == close(found.cost - 4)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: {}, r'\(stock=0, phase="available"\) after "demand".*cannot rest'),
        (
            lambda s: {"primary": s.stock == 0},
            r'phase="unavailable".*"primary", which is not allowed',
        ),
        (lambda s: {"secondary": 1 - 2 * s.stock}, r'stock=1.*gives -1 for "secondary"'),
        (lambda s: {"secondary": 1.5}, r'stock=0.*gives 1.5 for "secondary"'),
        (lambda s: {"secondary": 99 * (s.stock == 0)}, r"stock=0.*only 50 fit"),
        (lambda s: {"Secondary": 1}, r'"Secondary" at \(stock=0.*mean "secondary"'),
        (lambda s: {"secondary": s.up}, r'fails at \(stock=0.*no "up"'),
        (lambda s: {"secondary": s.event == "demands"}, r'no name is "demands".*mean "demand"'),
        (lambda s: {"secondary": s.phase != "down"}, r'no name is "down"'),
        (lambda s: 3, r"gives 3 at \(stock=0.*Return a dict"),
    ],
)
def test_an_illegal_policy_is_refused_with_a_state(function, message):
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.evaluate(paper_model(capacity=50), FunctionPolicy(function))


def test_what_is_never_reached_may_be_illegal():
    careless = FunctionPolicy(
        lambda s: {"secondary": np.where(s.stock > 4, -1, 4 * (s.stock == 0))}
    )
    assert qrgap.evaluate(paper_model(), careless).cost == close(2.5 + 10 * 2 / 4)


def test_a_policy_past_the_limit_on_states_is_refused():
    huge = FunctionPolicy(lambda s: {"secondary": 10**12 * (s.stock == 0)})
    with pytest.raises(qrgap.InputError, match=r"reaches \(stock=1.*limit of 10,000,000"):
        qrgap.evaluate(paper_model(), huge)


def test_the_optimal_policy_is_a_table_that_pandas_takes():
    policy = qrgap.solve(paper_system()).policy
    frame = pd.DataFrame(policy)
    assert list(frame) == ["stock", "up", "primary", "secondary"]
    assert frame.equals(policy.to_frame())
    assert qrgap.StatePolicy(frame[["stock", "up"]], frame[["primary", "secondary"]]) == policy
    with pytest.raises(qrgap.InputError, match="has no stock of 301"):
        qrgap.evaluate(paper_system(top=300), policy)


def test_compare_takes_a_function_from_model_to_policy():
    def square_root(model):
        return qrgap.QRPolicy(
            1, round((2 * model.secondary_fixed_cost * model.demand_rate) ** 0.5), 0
        )

    (found,) = qrgap.compare(paper_model(), square_root).policies
    assert (found.name, found.cost) == (
        "square_root",
        close(exact_rule_cost(paper_model(), 1, 6, 0)),
    )
    with pytest.raises(qrgap.InputError, match="Wrap one that takes states"):
        qrgap.compare(paper_model(), lambda s: {"primary": s.stock})


def test_a_class_that_meets_the_optimum_is_proved_without_being_covered():
    ranges = {"level": range(1, 400), "q2": range(1, 400)}
    best = qrgap.best_in_class(paper_system(), two_levels, ranges)
    assert (best.parameters, best.proved, best.gap) == ({"level": 271, "q2": 317}, True, 0)
    assert best.evaluations < 1000


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_the_best_of_a_covered_class_is_enumerations(seed):
    model, ranges = (
        random_model(seed, 2, capacity=4),
        {"q1": range(1, 5), "q2": [1, 3, 4], "r1": range(3)},
    )
    fitting = [each for each in itertools.product(*ranges.values()) if each[0] + each[2] <= 4]
    exact = min(exact_rule_cost(model, *each) for each in fitting)
    best = qrgap.best_in_class(model, rule, ranges)
    assert best.proved and best.cost == close(exact)
    assert exact * (1 - 3e-9) <= best.lower_bound <= exact


def test_an_unfinished_search_is_not_proved_and_keeps_a_true_bound():
    ranges = {"level": range(1, 100), "q2": range(1, 400)}
    found = qrgap.best_in_class(paper_system(), two_levels, ranges, time_limit=0)
    assert not found.proved and found.lower_bound == close(305.469447018762)


def test_a_class_with_no_legal_member_is_refused_with_the_first_reason():
    with pytest.raises(qrgap.InputError, match=r"None of the 2 .*only 400 fit"):
        qrgap.best_in_class(paper_system(), two_levels, {"level": 9, "q2": [401, 402]})

"""Slips in a user's numpy functions are refused or warned of, and right functions pass quietly."""

import itertools

import numpy as np
import pytest

import qrgap
from qrgap import Action, Event, FunctionPolicy, System
from support.models import close, paper_model

MIXED, RANDOM = "changes with the other states in the call", "two calls differ"
pytestmark = pytest.mark.filterwarnings("error")


def fall(s):
    return {"stock": np.maximum(s.stock - 1, 0)}


def shelf(demands=None, top=60, **changes):
    keys = {
        "variables": {"stock": range(top + 1), "up": range(2)},
        "events": [
            *(demands or [Event("demand", 40, fall, lambda s: 50 * (s.stock == 0))]),
            Event("outage", rate=lambda s: 2 * s.up, to={"up": 0}),
            Event("recovery", rate=lambda s: 6 * (1 - s.up), to={"up": 1}),
        ],
        "actions": [Action("buy", step={"stock": 1}, fixed_cost=2)],
        "cost_rate": lambda s: s.stock,
    }
    return System(**keys | changes)


def as_cost_rate(function):
    return qrgap.solve(shelf(cost_rate=function))


def as_part(function):
    return qrgap.solve(shelf(cost_rate={"rent": 1, "holding": function}))


def as_rate(function):
    return qrgap.solve(shelf([Event("demand", lambda s: 1 + function(s), fall)]))


def as_event_cost(function):
    return qrgap.solve(shelf([Event("demand", 40, fall, function)]))


def as_fixed_cost(function):
    return qrgap.solve(shelf(actions=[Action("buy", {"stock": 1}, fixed_cost=function)]))


def as_policy(function):
    def order(s):
        return {"buy": np.minimum(1 + (100 * function(s)).astype(int) % 7, 60 - s.stock)}

    return qrgap.evaluate(shelf(), FunctionPolicy(order))


def slips():
    random, counter = np.random.default_rng(1), itertools.count()
    return {
        "np.max": (lambda s: s.stock + np.max(s.stock - 10, 0) / 100 + 0.101, MIXED),
        "np.vectorize": (lambda s: np.vectorize(lambda x: 0.35 * x if x else 0)(s.stock), MIXED),
        "a mean": (lambda s: np.abs(s.stock - s.stock.mean()) / 7, MIXED),
        "a running sum": (lambda s: np.cumsum(s.up) / 100, MIXED),
        "the first state": (lambda s: s.stock[0] / 100 + 0 * s.stock + 0.001, MIXED),
        "random numbers": (lambda s: random.random(len(s)), RANDOM),
        "a counter": (lambda s: s.stock + next(counter) / 100 + 0.001, RANDOM),
    }


@pytest.mark.parametrize("slip", slips())
@pytest.mark.parametrize(
    "use", [as_cost_rate, as_part, as_rate, as_event_cost, as_fixed_cost, as_policy]
)
def test_what_is_no_function_of_the_state_is_refused(use, slip):
    function, message = slips()[slip]
    with pytest.raises(qrgap.InputError, match=rf"at \(stock=\d+, up=\d\).*{message}"):
        use(function)


def test_a_random_jump_is_refused_in_a_system_that_is_tabulated_in_blocks():
    random = np.random.default_rng(1)
    jump = Event("demand", 9, lambda s: {"stock": (s.stock - random.poisson(2, len(s))).clip(0)})
    with pytest.raises(qrgap.InputError, match=f'"demand": to .* for "stock".*{RANDOM}'):
        qrgap.solve(shelf([jump], top=50_000))


@pytest.mark.parametrize(
    "condition",
    [
        lambda s: np.all([s.up == 1, s.stock < 20]),
        lambda s: (s.up == 1) & np.any([s.stock < 20, s.stock > 40]),
        lambda s: np.where(np.all([s.stock > 5, s.stock < 15]), s.up >= 0, False),
    ],
)
def test_one_truth_value_for_all_states_is_refused(condition):
    with pytest.raises(qrgap.InputError, match=MIXED):
        qrgap.solve(shelf(cost_rate=lambda s: 1 + condition(s)))


@pytest.mark.parametrize("stock", [7, 1501, 2993])
def test_a_slip_in_one_state_of_thousands_is_refused(stock):
    def cost_rate(s):
        return s.stock + ((s.stock == stock) & (s.up == 0)) * s.stock.std()

    with pytest.raises(qrgap.InputError, match=MIXED):
        qrgap.solve(shelf(top=3000, cost_rate=cost_rate))


def assigning(s):
    s.stock = s.stock + 1


def assigning_by_name(s):
    s["stock"] = s.stock + 1


def adding_in_place(s):
    s.stock += 1


def writing_into(s):
    s.stock[s.stock < 0] = 0


@pytest.mark.parametrize("slip", [assigning, assigning_by_name, adding_in_place, writing_into])
@pytest.mark.parametrize("use", [as_cost_rate, as_rate, as_policy])
def test_changing_the_states_is_refused(use, slip):
    with pytest.raises(qrgap.InputError, match="tries to change s, which is read-only"):
        use(slip)


def test_events_that_share_a_loops_variable_are_warned_of():
    with pytest.warns(UserWarning, match="read n, which was 1 when they were made and is 6 now"):
        shelf([Event("demand", n, lambda s: {"stock": (s.stock - n).clip(0)}) for n in (1, 6)])  # noqa: B023
    with pytest.warns(UserWarning, match="read price, which was 5 .* is 50 now"):
        shelf([Event("demand", 3, fall, lambda s: price * (s.stock == 0)) for price in (5, 50)])  # noqa: B023
    jumps = [lambda s: {"stock": (s.stock - n).clip(0)} for n in (1, 6)]  # noqa: B023
    with pytest.warns(UserWarning, match="one function body and the same effect"):
        shelf([Event("small", 30, jumps[0]), Event("large", 2, jumps[1])])


@pytest.mark.parametrize("row", [lambda n: {0: n}, lambda n: (n,), lambda n: np.array([n, 0])])
def test_events_that_share_a_loops_row_are_warned_of(row):
    rows = [row(1), row(6)]
    with pytest.warns(UserWarning, match="read size, which was"):
        shelf([Event("demand", 3, lambda s: {"stock": s.stock // size[0]}) for size in rows])  # noqa: B023
    first = rows[0]
    shelf([Event("demand", 3, lambda s: {"stock": s.stock // first[0]})])


def test_a_tilde_on_a_whole_number_is_warned_of_where_it_changes_the_result():
    with pytest.warns(UserWarning, match="cost_rate uses ~ on whole numbers"):
        as_cost_rate(lambda s: np.where(~s.up, 3, 1) * s.stock)
    with pytest.warns(UserWarning, match="cost_rate uses ~ on whole numbers"):
        as_cost_rate(lambda s: np.where(np.invert(s.up), 3, 1) * s.stock)
    with pytest.warns(UserWarning, match="The policy uses ~ on whole numbers"):
        as_policy(lambda s: np.where(~s.up, 0.011, 0.0))


def test_right_functions_pass_without_a_word():
    demands = [
        Event("demand", rate, lambda s, n=n: {"stock": (s.stock - n).clip(0)}, 1)
        for n, rate in {1: 30, 2: 8}.items()
    ]
    table = np.linspace(0, 1, 61)
    for cost_rate in (
        lambda s: s.stock + ((s.stock == 0) & ~s.up),
        lambda s: np.where(~(s.up == 1), 3, 1) * np.exp(s.stock / 7) ** 0.3,
        lambda s: np.vectorize(lambda x: 0.35 * x if x else 0, otypes=[float])(s.stock),
        lambda s: table[s.stock] + np.column_stack([s.stock, s.up]) @ [0.1, 0.7],
        lambda s: 2,
    ):
        assert qrgap.solve(shelf(demands, cost_rate=cost_rate)).cost > 0

    def rule(s):
        down = np.isin(s.phase, {"unavailable"}) & ~s.available
        down &= np.not_equal(s.phase, "available")
        return {"primary": 4 * (s.stock == 0) * ~down, "secondary": 4 * (s.stock == 0) * down}

    expected = qrgap.evaluate(paper_model(), qrgap.QRPolicy(4, 4, 0, top_up=False)).cost
    assert qrgap.evaluate(paper_model(), FunctionPolicy(rule)).cost == close(expected)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda s: s.phase == 0, "no name is 0"),
        (lambda s: s.phase != True, "no name is True"),  # noqa: E712
        (lambda s: np.isin(s.phase, ["available", "unavailble"]), 'mean "unavailable"'),
        (lambda s: np.isin(s.event, ("demands",)), 'mean "demand"'),
        (lambda s: np.equal(s.phase, "availble"), 'mean "available"'),
        (lambda s: np.not_equal("availble", s.phase), 'mean "available"'),
        (lambda s: s.available == "True", 'with the text "True"'),
        (lambda s: s.stock == "0", 'compares a number with the text "0"'),
    ],
)
def test_a_comparison_that_is_never_true_is_refused(condition, message):
    policy = FunctionPolicy(lambda s: {"secondary": (s.stock <= 0) * (1 + condition(s))})
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.evaluate(paper_model(), policy)

"""Events with `draws` and `every`, against the same systems with one event for each outcome."""

import itertools
import math
import random
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import qrgap
from qrgap.ctmc.draws import checked_law
from qrgap.ctmc.inputs.errors import LimitError
from support import close, seeds
from support.systems import lost_sales_system

METHODS = "policy-iteration", "value-iteration"
COIN = {0: 0.5, 1: 0.5}


def random_law(rng, values):
    weights = {value: rng.random() for value in rng.sample(values, rng.randint(2, len(values)))}
    return {value: weight / sum(weights.values()) for value, weight in weights.items()}


def twins(seed):
    """Return a system with three draws, and the same with an event for each outcome."""
    rng = random.Random(seed)
    period, top = rng.choice([None, 0.5, 7]), rng.randint(4, 9)
    demand = {mode: random_law(rng, [0, 1, 2, 5]) for mode in (0, 1)}
    returns, modes = random_law(rng, [-1, 0]), random_law(rng, [0, 1])
    frequency = 3 if period is None else 1 / period

    def to(s):
        return {"stock": np.clip(s.stock - s.demand + s.back, 0, top), "mode": s.next}

    def cost(s):
        return 6 * np.maximum(s.demand - s.stock, 0) + s.next

    def outcome(units, back, mode):
        def seeing(function):
            drawn = {"demand": units, "back": back, "next": mode}
            return lambda s: function(SimpleNamespace(stock=s.stock, **drawn))

        chances = np.array([demand[each].get(units, 0) for each in (0, 1)])
        rates = frequency * chances * returns[back] * modes[mode]
        return qrgap.Event("day", lambda s: rates[s.mode], seeing(to), seeing(cost))

    timing = {"rate": frequency} if period is None else {"every": period}
    draws = {"demand": {"mode": demand}, "back": returns, "next": modes}
    drawing = qrgap.System(
        {"stock": range(top + 1), "mode": range(2)},
        [qrgap.Event("day", to=to, cost=cost, draws=draws, **timing)],
        [qrgap.Action("order", {"stock": 1}, fixed_cost=lambda s: 1 + 3 * s.mode)],
        cost_rate=lambda s: 0.4 * frequency * s.stock,
    )
    events = itertools.starmap(outcome, itertools.product([0, 1, 2, 5], returns, modes))
    return drawing, drawing.replace(events=list(events))


@pytest.mark.parametrize("seed", seeds(6, 100))
def test_draws_give_what_an_event_for_each_outcome_gives(seed):
    drawing, listed = twins(seed)
    expected = qrgap.solve(listed)
    for method in METHODS:
        assert qrgap.solve(drawing, method=method).cost == close(expected.cost)
    ours, theirs = (qrgap.evaluate(system, expected.policy) for system in (drawing, listed))
    assert ours.parts == pytest.approx(dict(theirs.parts), rel=1e-9, abs=1e-12)
    run = qrgap.simulate(drawing, expected.policy, horizon=1e5 * (drawing.events[0].every or 0.3))
    assert abs(run.cost - expected.cost) <= 4.5 * run.standard_error


@pytest.mark.parametrize("method", METHODS)
def test_the_lost_sales_model_has_its_reference_cost_and_says_that_the_law_was_cut(method):
    solution = qrgap.solve(lost_sales_system(2, 26, 12, stats.poisson(5)), method=method)
    assert solution.cost == close(4.395295135100694)
    assert "cut off" in str(solution) and "once in each period" in str(solution)
    assert "cut off" not in str(qrgap.solve(lost_sales_system(1, 4, 2, COIN)))


def test_a_tail_is_cut_where_less_than_1e_minus_15_remains():
    law = checked_law("law", stats.geom(0.5))  # P(X > n) = 2⁻ⁿ, and 2⁻⁵⁰ is the first below 1e-15.
    assert law.values == tuple(range(1, 51))
    assert law.probabilities[-2:] == (close(2.0**-49, 1e-12),) * 2
    assert checked_law("law", stats.randint(-2, 2)) == ((-2, -1, 0, 1), (0.25,) * 4, False)


def test_the_simulator_keeps_the_true_clock():
    system = lost_sales_system(1, 4, 2, COIN)
    system = system.replace(events=[system.events[0].replace(every=0.7)])
    (run,) = qrgap.simulate(system, "optimal", horizon=20_000, path=40).policies
    assert [step.time for step in run.path] == [close(0.7 * n) for n in range(40)]


def test_the_limit_counts_the_valid_states():
    """The box has 16 million cells, and a random walk is spread evenly over four of them."""
    moves = [
        qrgap.Event("up", lambda s: 1.0 * (s.a < 3), lambda s: {"a": s.a + 1}),
        qrgap.Event("down", lambda s: 1.0 * (s.a > 0), lambda s: {"a": s.a - 1}),
    ]
    box = {"a": range(4000), "b": range(4000)}
    few = qrgap.System(box, moves, cost_rate=lambda s: s.a, valid=lambda s: (s.a < 4) & (s.b == 0))
    assert qrgap.solve(few).cost == close(1.5)
    with pytest.raises(LimitError, match="valid states"):
        qrgap.solve(few.replace(valid=lambda s: s.a > 0))
    with pytest.raises(LimitError, match="valid or not"):
        few.replace(variables=box | {"c": range(7)})


def test_too_many_transitions_are_refused_from_a_sample():
    step = qrgap.Event(
        "step",
        every=1,
        draws={"size": stats.randint(0, 5000)},
        to=lambda s: {"x": (s.x + s.size) % 50_000},
    )
    with pytest.raises(LimitError, match="pairs of a state and an event"):
        qrgap.solve(qrgap.System({"x": range(50_000)}, [step]))


def day(**changes):
    parts = {"every": 1, "draws": {"demand": COIN}, "to": lambda s: {"x": s.demand}}
    return qrgap.Event("day", **parts | changes)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (lambda: [day(draws={"demand": {0: 0.5, 1: 0.4}})], "add up to 0.9"),
        (lambda: [day(draws={"demand": {0: 1.5, 1: -0.5}})], "negative"),
        (lambda: [day(draws={"demand": {0.5: 1}})], "whole number"),
        (lambda: [day(draws={"x": COIN})], "name of a variable"),
        (lambda: [day(), qrgap.Event("other", 1, {"x": 0})], "must be the only event"),
        (lambda: [day(rate=1)], "both rate and every"),
        (lambda: [day(every=None)], "neither rate nor every"),
        (lambda: [day(every=0)], "above 0"),
        (lambda: [day(draws={"demand": stats.norm()})], "no law on the whole numbers"),
        (lambda: [day(draws={"demand": stats.poisson})], "parameters are missing"),
        (lambda: [day(draws={"demand": stats.poisson(-1)})], "out of range"),
        (lambda: [day(draws={"demand": stats.poisson(1, loc=0.5)})], "not whole numbers"),
        (lambda: [day(draws={"demand": stats.zipf(3)})], "10,000 outcomes"),
        (lambda: [day(draws=dict.fromkeys("ab", stats.randint(0, 101)))], "draws together"),
        (lambda: [day(draws={"demand": {"y": {0: COIN}}})], "no variable"),
        (lambda: [day(draws={"demand": {"x": {0: COIN}}})], "no law where x is 1"),
        (lambda: [day(draws={"demand": {0: 0.5, 2: 0.5}})], r"\(x=0\) with demand=2 to \(x=2\)"),
        (lambda: [day(every=None, rate=lambda s: s.demand)], 'has no "demand"'),
        (lambda: [day(cost=lambda s: np.max(s.demand))], "with the other states"),
        (lambda: [day(cost=lambda s: math.sqrt(s.demand))], "as arrays"),
    ],
)
def test_a_slip_is_refused_with_its_cause(events, words):
    with pytest.raises(qrgap.InputError, match=words):
        qrgap.solve(qrgap.System({"x": range(2)}, events()))


@pytest.mark.parametrize("chance", [1e-10, 0.5])
def test_a_scipy_table_keeps_a_value_far_from_the_others(chance):
    table = stats.rv_discrete(values=([0, 10**6], [1 - chance, chance]))
    for law, mean in (table, 10**6 * chance), (table(loc=3), 3 + 10**6 * chance):
        day = qrgap.Event("day", every=1, draws={"d": law}, to={"x": 0}, cost=lambda s: s.d)
        system = qrgap.System({"x": range(2)}, [day], [qrgap.Action("order", step={"x": 1})])
        assert qrgap.solve(system).cost == close(mean)

"""A fault in a user's system is told with its place, and a state."""

import tracemalloc

import numpy as np
import pytest

import qrgap
from qrgap import Action, Event, System
from support.models import close
from support.systems import paper_system


def one_less(s):
    return {"stock": s.stock - 1}


def with_event(*fields, **more):
    return {"events": [*paper_system().events, Event("theft", *fields, **more)]}


def with_action(**fields):
    return {"actions": [*paper_system().actions, Action("borrow", {"stock": 2}, **fields)]}


TABLE = np.ones(123)
FAULTS = {
    "raises in one state": (
        with_event(lambda s: TABLE[s.stock], one_less),
        r'Event "theft": rate fails at \(stock=123, up=0\) with IndexError',
    ),
    "plain if": (
        with_event(lambda s: 1 if s.up else 0, one_less),
        r'"theft": rate fails at \(stock=.*np\.where',
    ),
    "misspelt variable": (with_event(lambda s: s.stok, one_less), r'"theft".*stock=.*mean "stock"'),
    "writes to the state": (with_event(lambda s: s.stock.__isub__(1), one_less), "read-only"),
    "wrong shape": (
        with_event(lambda s: np.ones(3), one_less),
        r'"theft": rate gives an array of shape \(3,\).*\(stock=1, up=0\)',
    ),
    "a column": (with_event(lambda s: s.stock[:, None], one_less), r'"theft".*shape \(800, 1\)'),
    "returns nothing": (with_event(lambda s: None, one_less), r'"theft": rate gives None at \('),
    "NaN rate": (
        with_event(lambda s: np.sqrt(300 - s.stock), one_less),
        r'"theft": rate is nan at \(stock=301, up=0\)',
    ),
    "overflow": (
        {"cost_rate": lambda s: 0.5 * 4 ** np.minimum(s.stock, 40)},
        r"cost_rate is 0 at \(stock=32, up=0\), but 9.2233\d+e\+18 if the variables are floats",
    ),
    "infinite rate": (with_event(lambda s: 1 / s.up, one_less), r"rate is inf at \(stock=1, up=0"),
    "negative cost": (
        with_event(1, one_less, lambda s: 9 - s.stock),
        r'"theft": cost is -1.0 at \(stock=10, up=0\)',
    ),
    "to is no dict": (with_event(1, lambda s: s.stock - 1), r'"theft": to gives .*Return a dict'),
    "to names no variable": (with_event(1, lambda s: {"Stock": 1}), r'"theft".*stock=1.*"Stock"'),
    "to is fractional": (
        with_event(1, lambda s: {"stock": s.stock / 2}),
        r'"theft" leads from \(stock=1, up=0\) to \(stock=0.5, up=0\)',
    ),
    "leaves the box": (
        with_event(1, lambda s: {"stock": s.stock - 2}),
        r'"theft" leads from \(stock=1, up=0\) to \(stock=-1, up=0\), which is outside the box',
    ),
    "leads to an invalid state": (
        {"valid": lambda s: s.stock != 7},
        r'"demand" leads from \(stock=8, up=0\) to \(stock=7, up=0\), which is not valid',
    ),
    "cannot come to rest": (
        {"actions": paper_system().actions[:1]},
        r'"demand" leads from \(stock=1, up=0\) to \(stock=0, up=0\), from which no action',
    ),
    "when raises": (with_action(when=lambda s: TABLE[s.stock]), r'"borrow": when fails at \(stock'),
    "when is no truth": (with_action(when=lambda s: ~s.up), r'"borrow": when gives -1 at \(stock'),
    "NaN fixed cost": (
        with_action(fixed_cost=lambda s: s.up / s.up),
        r'"borrow": fixed_cost is nan at \(stock=0, up=0\)',
    ),
    "negative cost rate": ({"cost_rate": lambda s: s.stock - 2}, r"cost_rate is -1.0 at \(stock=1"),
    "nothing rests": ({"rests": False}, r"No state rests, not even \(stock=0, up=0\)"),
    "start does not rest": ({"start": {"stock": 0, "up": 1}}, r"start is \(stock=0, up=1\), which"),
    "depends on the start": (
        {"events": paper_system().events[:1]},
        r"depends on where.*From \(stock=\d+, up=1\).*from \(stock=\d+, up=0\)",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_names_its_place_and_a_state(fault):
    changes, message = FAULTS[fault]
    with pytest.raises(qrgap.InputError, match=message):
        qrgap.solve(paper_system(**changes))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: System({"x": range(0, 9, 2)}), "step 1"),
        (lambda: System({"x": range(0)}), "at least one value"),
        (lambda: System({"x": [0, 1]}), "Give a range"),
        (lambda: System({}), "Give ranges by name"),
        (lambda: System({"event": range(2)}), "Rename it"),
        (lambda: System({"x": range(2)}, [("a", 1)]), "qrgap.Event"),
        (lambda: System({"x": range(2)}, [Event("a", 1, {"y": 0})]), 'Event "a".*"y"'),
        (lambda: System({"x": range(2)}, [], [Action("a", {"y": 1})]), 'Action "a".*"y"'),
        (lambda: System({"x": range(2)}, [], [Action("a", {"x": 1})] * 2), "Two actions"),
        (lambda: System({"x": range(2)}, start={"x": 2}), "outside its range"),
        (lambda: System({"x": range(2)}, start={}), 'lacks "x"'),
        (lambda: Event("a", -1, {}), 'Event "a": rate is -1'),
        (lambda: Event("a", float("nan"), {}), 'Event "a": rate is nan'),
        (lambda: Action("a", {"x": 0}), 'Action "a": step changes nothing'),
        (lambda: Action("a", {"x": 0.5}), "whole number"),
        (lambda: Action("a", {"x": 1}, most=0), 'Action "a": most is 0'),
        (lambda: Action("a", {"x": 1}, unit_cost=lambda s: 1), "must be a constant"),
    ],
)
def test_a_part_of_the_wrong_form_is_refused_when_it_is_built(build, message):
    with pytest.raises(qrgap.InputError, match=message):
        build()


@pytest.mark.parametrize("lengths", [(10**7 + 1,), (4000, 4000), (10**30, 10**30)])
def test_a_box_past_the_limit_is_refused_before_memory_is_taken(lengths):
    tracemalloc.start()
    with pytest.raises(qrgap.InputError, match="limit is 10,000,000"):
        System({f"x{i}": range(n) for i, n in enumerate(lengths)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_a_start_leaves_out_the_faults_and_costs_of_states_that_cannot_be_reached():
    theft = Event("theft", lambda s: np.where(s.up, 0, np.nan), lambda s: {"stock": -5})
    system = paper_system(events=[paper_system().events[0], theft], start={"stock": 9, "up": 1})
    assert qrgap.solve(system).cost == close(1)


def test_named_parts_add_up():
    system = paper_system(cost_rate={"holding": lambda s: s.stock, "worry": lambda s: 7 - 7 * s.up})
    found = qrgap.evaluate(system, "optimal")
    assert found.parts["worry"] == close(3)
    assert sum(found.parts.values()) == close(308.469447018762)


def test_parts_of_one_name_are_kept_apart():
    found = qrgap.evaluate(paper_system(cost_rate={"secondary": lambda s: s.stock}), "optimal")
    assert found.parts["secondary"] == close(found.means["stock"])
    assert found.parts["secondary (action)"] == close(1000 * found.action_rates["secondary"])

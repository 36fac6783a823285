"""A table in words. Each clause is parsed back, and held to every row."""

import re

import numpy as np

import qrgap
from qrgap.ctmc.action_table import ActionTable
from qrgap.policies.kinds.patterns import clauses_of
from support.systems import paper_system, random_system


def words(function, **changes):
    system = paper_system(40, **changes)
    return qrgap.FunctionPolicy(function).to_table(system).clauses()


def test_the_papers_optimum_is_two_levels():
    assert qrgap.solve(paper_system()).policy.clauses() == [
        "where stock ≤ 270 and up = 1, primary raises stock to 271",
        "where stock = 0 and up = 0, secondary raises stock to 317",
        "nothing else is done",
    ]


def test_a_fixed_quantity_is_no_level():
    found = words(lambda s: {"secondary": 7 * (s.stock <= 3)})
    assert found[:2] == ["primary is never taken", "where stock ≤ 3, secondary takes 7 steps"]


def test_a_level_counts_the_action_before_it():
    def both(s):
        first = 2 * (s.up == 1) * (s.stock <= 3)
        return {"primary": first, "secondary": (9 - s.stock - first) * (s.stock <= 3)}

    assert "where stock ≤ 3, secondary raises stock to 9" in words(both)


def test_packs_end_in_a_window():
    packs = [qrgap.Action("pack", {"stock": 5})]
    found = words(lambda s: {"pack": np.maximum(24 - s.stock, 0) // 5}, actions=packs)
    assert found[0] == "where stock ≤ 19, pack raises stock to between 20 and 24"


def test_a_level_may_be_for_a_sum():
    system = qrgap.System(
        {"a": range(9), "b": range(9)},
        [qrgap.Event(k, 1, lambda s, k=k: {k: np.maximum(s[k] - 1, 0)}) for k in "ab"],
        [qrgap.Action("buy", {"b": 1})],
    )
    policy = qrgap.FunctionPolicy(lambda s: {"buy": (8 - s.a - s.b) * (s.a + s.b <= 5)})
    assert policy.to_table(system).clauses()[0] == "where a + b ≤ 5, buy raises a + b to 8"


def test_one_odd_row_is_not_glossed_over():
    stock = np.arange(20)
    n = 20 + stock % 7 * (stock != 9) - 20 * (stock == 9)
    assert clauses_of(ActionTable({"stock": stock}, {"buy": n}))[0].startswith(
        "in 19 of the table's 20 rows, buy takes 20 to 26 steps, by no simple rule"
    )


def holds(condition, state):
    if condition == "in every state":
        return True
    text = condition.removeprefix("where ").replace("≤", "<=").replace("≥", ">=")
    return eval(text.replace(" = ", " == "), {}, dict(state))


def check_row(system, clauses, row):
    state = {name: row[name] for name in system.variables}
    after = dict(state)
    for action in system.actions:
        n = row[action.name]
        after = {k: v + n * action.step.get(k, 0) for k, v in after.items()}
        own = [c.split(f", {action.name} ") for c in clauses if f", {action.name} " in c]
        if own and "of the table's" in own[0][0]:
            continue
        effects = [effect for condition, effect in own if holds(condition, state)]
        assert len(effects) == (n > 0)
        for effect in effects:
            numbers = [int(each) for each in re.findall(r"-?\d+", effect)]
            moved = re.match(r"(raises|lowers) (.*) to ", effect)
            assert numbers[0] <= (eval(moved[2], {}, dict(after)) if moved else n) <= numbers[-1]
            if moved:
                rise = sum(action.step.get(k, 0) for k in moved[2].split(" + "))
                assert (rise > 0) == (moved[1] == "raises")


def test_every_clause_is_true_of_every_row():
    checked = 0
    for seed in range(150):
        try:
            policy = qrgap.solve(system := random_system(seed)).policy
        except qrgap.InputError:
            continue
        clauses = policy.clauses()
        checked += sum(clause.startswith("where") for clause in clauses)
        for row in policy:
            check_row(system, clauses, row)
    assert checked > 50


def test_the_event_is_named_where_it_matters():
    events = np.array(["demand", "other"])
    table = ActionTable({"x": np.array([0, 0])}, {"buy": np.array([3, 0])}, events)
    assert clauses_of(table)[0] == 'where the event is "demand", buy takes 3 steps'

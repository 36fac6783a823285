"""The words for a policy are true of the states that recur, and lead with the usual order."""

import pickle
import re

import numpy as np
import pytest

import qrgap
from qrgap.mdp.engines import engine_for
from support.models import close, paper_model, seeds
from support.sources import ROOT
from support.supply import rule_classes, supply_model, supply_rule
from support.systems import paper_system

CLAUSE = re.compile(
    r"(?P<rest>otherwise, )?while (?P<phases>[^,]+)(?:, after (?P<events>[^,]+))?"
    r"(?:, with (?P<transit>[^,]+) in transit)?(?:, where (?P<tests>[^,]+))?, (?P<rough>usually )?"
    r"(?:keep (?P<kept>\w+) at (?P<at>-?\d+)|order(?: (?P<units>\d+)(?: to \d+)?)?) "
    r"from the (?P<supplier>\w+) supplier"
    r"(?: up to a (?P<of>\w+) of (?:at least )?(?P<level>-?\d+)[^(]*?)? "
    r"\((?:[^;]+; )?(?:over )?(?P<share>[\d.e-]+)% of \w+ orders\)"
)


def meeting(said, columns):
    """Return the rows that meet a clause's condition, read literally."""
    rows = np.isin(columns["phase"], said["phases"].split(" or "))
    if said["events"]:
        rows &= np.isin(columns["event"], said["events"].replace('"', "").split(" or "))
    for amount, supplier in re.findall(r"(a|no) (\w+) order", said["transit"] or ""):
        rows &= (columns[f"{supplier}_in_transit"] > 0) == (amount == "a")
    tests = re.sub(r"the (\w+) order in transit", r"\1_in_transit", said["tests"] or "")
    for name, first, last, side in re.findall(r"(\w+) is (-?\d+)(?: to (-?\d+)| or (\w+))?", tests):
        rows &= (columns[name] >= int(first)) | (side == "less")
        rows &= (columns[name] <= int(last or first)) | (side == "more")
    if said["kept"]:
        rows &= columns[said["kept"]] < int(said["at"])
    return rows


def check_words(model, policy):
    table, flows, position = engine_for(model).run(policy).flows()
    columns = {"position": position, **table.states, "event": table.events}
    clauses = policy.clauses()
    told = dict.fromkeys(table.steps, 0.0)
    for clause in clauses[:-1]:
        if clause.startswith("never"):
            assert not table.steps[clause.split()[-2]].any()
            continue
        said = CLAUSE.fullmatch(clause)
        assert said, clause
        supplier, rows = said["supplier"], meeting(said, columns)
        units, total = table.steps[supplier], flows[table.steps[supplier] > 0].sum()
        told[supplier] += float(said["share"]) / 100
        if said["rough"]:
            continue
        right = units == int(said["units"] or -1)
        if measure := said["of"] or said["kept"]:
            earlier = list(table.steps)[: list(table.steps).index(supplier) + 1]
            is_counted = [
                measure == "position" or f"{s}_in_transit" not in columns for s in earlier
            ]
            after = columns[measure] + np.dot(is_counted, [table.steps[s] for s in earlier])
            above = after - int(said["level"] or said["at"])
            right = (units > 0) & (above >= 0) & (above < model.pack_size)
        wrong = flows[rows & ~right].sum() / total
        assert wrong <= (1e-4 if "rare exceptions" in clauses[-1] else 0), clause
        assert flows[rows & right].sum() / total >= 0.995 * float(said["share"]) / 100, clause
    for supplier, units in table.steps.items():
        assert not units.any() or told[supplier] <= 1.01
        if units.any() and "rare exceptions" not in clauses[-1]:
            assert told[supplier] >= 0.99


@pytest.mark.parametrize("form", ["served", "lost", "backordered"])
@pytest.mark.parametrize("seed", seeds(12, 200))
def test_every_clause_is_true_of_the_states_that_recur(seed, form):
    model = supply_model(seed, form)
    if isinstance(policy := qrgap.solve(model).policy, qrgap.StatePolicy):
        check_words(model, policy)
    else:
        assert model.is_simple


@pytest.mark.parametrize("seed", seeds(8))
def test_the_flows_give_the_orders_of_an_independent_chain(seed):
    model = supply_model(seed, "lost", pack_size=1, fill_rate_target=None)
    rule = supply_rule(model, seed)
    free = model.replace(
        holding_cost=0,
        waste_cost=0,
        lost_sale_cost=0,
        secondary_unit_cost=0,
        capacity=model.capacity or 99,
    )
    expected = rule_classes(free.replace(primary_fixed_cost=1, secondary_fixed_cost=100), rule)[0]
    table, flows, _ = engine_for(model).run(rule).flows()
    orders = [flows[units > 0].sum() for units in table.steps.values()]
    assert np.dot(orders, [1, 100]) == close(expected.cost, 1e-8, 1e-12)


def test_start_up_states_do_not_hide_a_simple_policy():
    usual, after_a_recovery, shortage, rest = qrgap.solve(
        qrgap.load_model(ROOT / "examples/lost-sales.toml")
    ).policy.clauses()
    assert "no secondary order in transit, keep stock at 7" in usual
    assert "a secondary order in transit, keep stock at 2" in after_a_recovery
    assert "where stock is 5 or less, order 28 from the secondary supplier (100%" in shortage
    assert rest == "wait in every other state that recurs"


def test_a_system_is_described_in_its_own_names():
    optimal = qrgap.solve(paper_system())
    assert optimal.describe() == optimal.policy.describe()
    primary, secondary, _ = optimal.policy.clauses()
    assert primary.startswith("where stock is 270 or less and up is 1, primary raises stock to 271")
    assert "stock is 0" in secondary and "secondary takes 317 steps" in secondary


def test_a_level_may_be_for_a_sum():
    def day(demand):
        def to(s):
            return {"stock": np.maximum(s.stock - demand, 0) + s.due, "due": s.new, "new": 0}

        return qrgap.Event("day", 1, to)

    system = qrgap.System(
        {"stock": range(10), "due": range(10), "new": range(10)},
        [day(demand) for demand in range(4)],
        [qrgap.Action("order", {"new": 1})],
        valid=lambda s: s.stock + s.due + s.new <= 9,
    )
    base_stock = qrgap.FunctionPolicy(lambda s: {"order": (8 - s.stock - s.due).clip(0)})
    assert (
        base_stock.to_table(system)
        .clauses()[0]
        .startswith(
            "where stock + due + new is 7 or less, order raises stock + due + new to 8 (100%"
        )
    )


def test_a_table_with_no_system_is_summed_up_and_survives_pickling():
    found = qrgap.solve(paper_system()).policy
    copy = pickle.loads(pickle.dumps(found))
    assert copy == found and "takes 317 in 1 state, where stock is 0 and up is 0" in str(copy)
    late = qrgap.solve(paper_model(primary_lead_time=0.3)).policy
    assert str(pickle.loads(pickle.dumps(late))) == str(late)

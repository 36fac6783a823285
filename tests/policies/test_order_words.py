"""The words for a model's policy, read back literally, give its table."""

import re

import numpy as np
import pytest

import qrgap
from support import seeds
from support.supply import supply_model, supply_rule

CLAUSE = re.compile(
    r"while (?P<phases>.+?)(?: with (?P<transit>[^,]+) in transit)?, "
    r"(?P<where>at|in some states with) a (?P<measure>\w+) of (?P<point>-?\d+)(?P<less> or less)?"
    r"(?: \(in all with a \w+ of (?P<sure>-?\d+)[^)]*\))?, "
    r"order (?:(?P<least>\d+)(?: to (?P<most>\d+))? )?from the (?P<supplier>\w+) supplier"
    r"(?: up to a (?P<of>\w+) of (?P<level>-?\d+)(?P<packs>, rounded up to whole packs)?)?"
    r"(?:, up to a (?P<span>\w+) between (?P<low>-?\d+) and (?P<high>-?\d+))?"
)
SUPPLIERS = "primary", "secondary"


def check(model, policy):
    table = policy.table
    busy = {each: table.get(f"{each}_in_transit", 0 * table[each]) for each in SUPPLIERS}
    stock = table.get("stock", table.get("position"))
    before = {"stock": stock, "position": stock + sum(busy.values())}
    at_once = sum(table[each] for each in SUPPLIERS if f"{each}_in_transit" not in table)
    after = {"stock": stock + at_once, "position": before["position"] + table["primary"]}
    after["position"] = after["position"] + table["secondary"]
    covered = {each: np.zeros(len(stock), bool) for each in SUPPLIERS}
    clauses = policy.clauses()
    for clause in (each for each in clauses if each.startswith("while")):
        said = CLAUSE.fullmatch(clause)
        assert said, clause
        supplier, units = said["supplier"], table[said["supplier"]]
        rows = np.isin(table["phase"], said["phases"].split(" or "))
        if transit := said["transit"]:
            other = busy[SUPPLIERS[supplier == "primary"]]
            rows &= busy[supplier] == 0
            if not transit.startswith("no "):
                rows &= (other == 0) == (transit == "nothing")
        measure, point = before[said["measure"]], int(said["point"])
        rows &= (measure <= point) if said["less"] else (measure == point)
        if said["where"] != "at":
            assert not said["sure"] or units[rows & (measure <= int(said["sure"]))].all()
            rows &= units > 0
        assert rows.any()
        assert units[rows].all()
        covered[supplier] |= rows
        if said["least"]:
            ends = int(said["least"]), int(said["most"] or said["least"])
            assert (units[rows].min(), units[rows].max()) == ends
        if said["level"]:
            over = after[said["of"]][rows] - int(said["level"])
            assert over.min() == 0
            assert over.max() < (model.pack_size if said["packs"] else 1)
        if said["span"]:
            levels = after[said["span"]][rows]
            assert (levels.min(), levels.max()) == (int(said["low"]), int(said["high"]))
    if {"order nothing else", "order nothing"} & set(clauses):
        assert all((covered[each] == (table[each] > 0)).all() for each in SUPPLIERS)
    else:
        assert any(each.endswith("more such") for each in clauses)


@pytest.mark.parametrize("form", ["served", "lost", "backordered"])
@pytest.mark.parametrize("seed", seeds(12))
def test_every_clause_is_true_of_every_row(seed, form):
    model = supply_model(seed, form)
    check(model, qrgap.solve(model).policy)
    rule = supply_rule(model, seed)
    check(model, qrgap.FunctionPolicy(rule.chooser_in(model)).to_table(model))


BASE = qrgap.Model(
    demand_rate=12, disruption_rate=2, recovery_rate=4, holding_cost=1, secondary_fixed_cost=20
)
LEADS = {"primary_lead_time": 0.1, "secondary_lead_time": 0.05, "lost_sale_cost": 15}


def test_a_simple_policy_with_two_orders_in_transit_is_recognized():
    model = BASE.replace(**LEADS, pack_size=3)
    rule = qrgap.QRPolicy(q1=5, q2=7, r1=6, r2=2, top_up=False)
    assert qrgap.FunctionPolicy(rule.chooser_in(model)).to_table(model).clauses()[:3] == [
        "while available with no primary order in transit, at a position of 6 or less, order from "
        "the primary supplier up to a position of 11, rounded up to whole packs",
        "while unavailable with no secondary order in transit, at a position of 2 or less, order "
        "from the secondary supplier up to a position of 9, rounded up to whole packs",
        "order nothing else",
    ]


@pytest.mark.parametrize(
    ("keys", "r2", "words"),
    [
        ({"primary_lead_time": 0.1}, 0, "in any phase, at a stock of 0 or less order from the sec"),
        ({"lost_sale_cost": 1}, -1, "never order from the secondary supplier"),
        ({"pack_size": 3}, 0, "round each order up to whole packs of 3"),
        (LEADS, 2, "no secondary order in transit, at a position of 2 or less order from the sec"),
        ({"backorder_cost": 1}, -4, "of -4 or less order from the secondary supplier up to 3"),
    ],
)
def test_a_rule_s_words_follow_the_model(keys, r2, words):
    assert words in qrgap.QRPolicy(q1=5, q2=7, r1=6, r2=r2).describe(BASE.replace(**keys))
